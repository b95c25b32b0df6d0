//! The receiving side: frames and transport packets to PDUs, and IP fragments to datagrams, all in bounded memory.

mod decoder;
mod delivery;
mod demultiplexer;
mod fragments;
mod ip;
mod receiver;
mod sections;

pub use decoder::Decoder;
pub use delivery::{Received, ReceiverCounters, Sink};
pub use demultiplexer::DataPid;
pub use ip::{IpReassembler, Reassembled};
pub use receiver::{Receiver, ReceiverConfig};
