//! One module a command. Each returns a report, which is printed as text or as JSON.

pub mod bench;
pub mod check;
pub mod ctl;
pub mod decap;
#[cfg(feature = "dpdk")]
pub mod demo;
pub mod doctor;
pub mod encap;
pub mod generate;
pub mod init;
pub mod inspect;
pub mod key;
pub mod radio;
pub mod run;
pub mod simulate;
pub mod top;
