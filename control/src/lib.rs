//! The `gsehub` program. It is a library only so that tests and fuzzers can reach its parsers.
#![doc(hidden)]

pub mod analyse;
pub mod capture;
pub mod cli;
mod commands;
pub mod config;
pub mod decode;
pub mod input;
mod log;
pub mod manage;
mod output;
mod page;
mod plot;
mod report;
mod service;
mod signals;
pub mod simulate;
mod spreadsheet;
mod table;
mod ts_reader;

pub use commands::ctl::import::Sheet;
