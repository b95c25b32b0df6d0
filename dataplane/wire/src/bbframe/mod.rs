//! Baseband frames (EN 302 307-1 clause 5.1), and the ways in which they travel over IP.

mod deframer;
mod framing;
mod header;
mod roll_off;
mod transport;

pub use deframer::{Deframer, DeframerCounters};
pub use framing::{Adaptation, Framing};
pub use header::{BbHeader, HeaderError, StreamFormat};
pub use roll_off::{RollOff, RollOffReader, RollOffSignaller};
pub use transport::{TsDeframer, TsField, TsFramer, TsOptions};

/// The data field of the smallest frame: QPSK 1/4, short.
pub const MIN_DATA_FIELD: usize = 374;
/// The data field of the largest frame: rate 9/10, normal.
pub const MAX_DATA_FIELD: usize = 7264;
/// The largest frame, with its BBHEADER and the longest of L.1 to L.4.
pub const MAX_FRAMED_LEN: usize = 4 + BbHeader::LEN + MAX_DATA_FIELD;

/// One whole frame, as it was received.
#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    pub framing: Framing,
    pub adaptation: Adaptation,
    pub header: BbHeader,
    bytes: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Reads the frame whose BBHEADER starts `bytes`, and ignores what follows it.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, HeaderError> {
        let header = BbHeader::parse(bytes)?;
        let bytes = bytes.get(..header.frame_len()).ok_or(HeaderError::Truncated)?;
        Ok(Self { framing: Framing::L1, adaptation: Adaptation::default(), header, bytes })
    }

    /// The BBHEADER and the data field.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub fn data_field(&self) -> &'a [u8] {
        &self.bytes[BbHeader::LEN..]
    }
}
