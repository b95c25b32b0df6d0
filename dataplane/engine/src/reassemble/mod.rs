//! The receiving side: frames to PDUs, and IP fragments to datagrams, all in bounded memory.

mod fragments;
mod ip;
mod receiver;

pub use ip::{IpReassembler, Reassembled};
pub use receiver::{Received, Receiver, ReceiverConfig, ReceiverCounters};
