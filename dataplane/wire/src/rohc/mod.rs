//! Robust header compression in unidirectional mode: RFC 3095, as RFC 4815 corrects it.
//!
//! A [`Compressor`] or a [`Decompressor`] is the context of one flow. The caller keeps them by their CIDs.

mod chains;
mod changes;
mod choice;
mod compressor;
mod crc;
mod decompressor;
mod encoding;
mod formats;
mod framework;
mod header;
mod list;
mod rebuild;
mod update;

pub use compressor::{Compressor, Flow, MAX_GROWTH, MAX_WINDOW, Options};
pub use decompressor::Decompressor;
pub use framework::{Cid, Element, Packet, unseal};

use crate::DropReason;

pub const ETHERTYPE: u16 = 0x22F1;

/// Room for the longest header that a [`Compressor`] writes.
pub type Compressed = arrayvec::ArrayVec<u8, { header::MAX_LEN + MAX_GROWTH }>;

type Result<T> = std::result::Result<T, DropReason>;

const MALFORMED: DropReason = DropReason::CompressionMalformed;
const UNSUPPORTED: DropReason = DropReason::CompressionUnsupported;

/// The value of the Mode fields.
const UNIDIRECTIONAL: u8 = 1;

/// Reliable mode has other packets under the same type bits.
fn check_mode(mode: u8) -> Result<()> {
    if mode & 3 == 3 { Err(UNSUPPORTED) } else { Ok(()) }
}

/// The bit at `place`, if `is_set`.
#[inline(always)]
fn flag(is_set: bool, place: u8) -> u8 {
    u8::from(is_set) << place
}
