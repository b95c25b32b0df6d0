//! The management plane, through real processes and sockets.

#[path = "../common/mod.rs"]
mod common;

mod access;
mod clients;
#[cfg(feature = "dpdk")]
mod dashboard;
mod hub;
mod load;
mod parsers;
mod rest;
mod state;
#[cfg(feature = "dpdk")]
mod traffic;
mod watching;
