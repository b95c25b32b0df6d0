//! Packet captures: their containers, and the link layers inside them.

mod link;
mod reader;
mod writer;

pub use link::{Captured, Packets};
pub(crate) use writer::PcapWriter;
