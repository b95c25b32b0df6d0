//! Generic Stream Encapsulation (ETSI TS 102 606, GOST R 56451).
//!
//! [`Sender`] writes PDUs into data fields. [`Packet`] reads them back; putting fragments together
//! needs state, and is the job of the engine's receiver.

pub mod extension;
mod label;
mod packet;
mod sender;
mod writer;

pub use label::{Label, LabelFilter};
pub use packet::{LabelField, Packet, Split, split};
pub use sender::{Limits, Sender, SenderOptions};
pub use writer::{COMPLETE_HEADER_LEN, FieldSummary, FieldWriter, Put};

use crate::Simd;
use crate::crc::Crc32;

/// The two fixed bytes, and the most that GSE_Length can count.
pub const MAX_PACKET_LEN: usize = 2 + 4095;
/// The most that Total_Length can count: Protocol_Type, the label as sent and the PDU.
pub const MAX_TOTAL_LENGTH: usize = 65_535;
/// A PDU is complete within this many frames of its stream.
pub const REASSEMBLY_FRAMES: u64 = 255;

/// A network packet, with any extension headers at the front of `data`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Pdu<'a> {
    /// An EtherType, or the type of the first extension header.
    pub protocol: u16,
    pub label: Label,
    pub data: &'a [u8],
}

/// The CRC over the fields that come before a fragmented PDU's data. A re-used label is not among them.
#[inline]
pub fn header_crc(simd: Simd, total_length: u16, protocol: u16, label: LabelField) -> Crc32 {
    let label_bits = 8 * label.len_as_sent() as u32;
    let label = u64::from_be_bytes(label.padded()).unbounded_shr(u64::BITS - label_bits);
    // One whole block for the vector kernels: zeros before a zero state change nothing, and the usual start inverts the first word.
    let first_word = !(u32::from(total_length) << 16 | u32::from(protocol));
    Crc32::ZERO.update(simd, &(u128::from(first_word) << label_bits | u128::from(label)).to_be_bytes())
}
