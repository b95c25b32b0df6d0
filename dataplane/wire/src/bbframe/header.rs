//! The BBHEADER (EN 302 307-1 clause 5.1.6).

use super::MAX_DATA_FIELD;
use crate::crc::crc8;

/// The TS/GS field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum StreamFormat {
    GenericPacketized = 0b00,
    /// What GSE travels in.
    GenericContinuous = 0b01,
    GseHem = 0b10,
    TransportStream = 0b11,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    #[error("the frame is shorter than its BBHEADER says")]
    Truncated,
    #[error("the BBHEADER fails its CRC-8")]
    Crc,
    #[error("DFL is not a whole number of bytes, or exceeds the largest frame")]
    DataFieldLength,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BbHeader {
    pub format: StreamFormat,
    /// `None` on a carrier with a single stream.
    pub isi: Option<u8>,
    pub ccm: bool,
    pub issyi: bool,
    /// Null-packet deletion in a transport stream, GSE-Lite otherwise.
    pub npd_or_lite: bool,
    /// The two bits as sent; [`super::RollOffReader`] gives their meaning.
    pub roll_off: u8,
    /// In bits.
    pub upl: u16,
    /// DFL, in bytes.
    pub data_field_len: u16,
    pub sync: u8,
    /// In bits, or [`Self::NO_PACKET_START`].
    pub syncd: u16,
}

impl BbHeader {
    pub const LEN: usize = 10;
    pub const NO_PACKET_START: u16 = 0xFFFF;

    /// An empty GSE frame of a single ACM stream.
    pub const GSE: Self = Self {
        format: StreamFormat::GenericContinuous,
        isi: None,
        ccm: false,
        issyi: false,
        npd_or_lite: false,
        roll_off: 0,
        upl: 0,
        data_field_len: 0,
        sync: 0,
        syncd: 0,
    };

    /// Reads the first ten bytes.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Result<Self, HeaderError> {
        let header = Self::parse_without_crc(bytes)?;
        if bytes[9] == header.format.crc(&bytes[..9]) { Ok(header) } else { Err(HeaderError::Crc) }
    }

    /// Like [`Self::parse`], but only for what senders really emit. One header in 256 passes a
    /// CRC-8 by chance, so a search through unknown bytes needs this stronger test.
    #[inline]
    pub fn parse_typical(bytes: &[u8]) -> Option<Self> {
        Self::parse_without_crc(bytes).ok().filter(Self::is_typical)?;
        Self::parse(bytes).ok()
    }

    /// The first typical header in `bytes`, and its position.
    pub fn find(bytes: &[u8]) -> Option<(usize, Self)> {
        // Every typical UPL is below 0x0700 and no typical TS/GS is 00, which turns most positions away.
        let mut likely =
            bytes.windows(Self::LEN).enumerate().filter(|(_, window)| window[2] < 7 && window[0] >= 0x40);
        likely.find_map(|(position, window)| Some((position, Self::parse_typical(window)?)))
    }

    #[inline]
    fn parse_without_crc(bytes: &[u8]) -> Result<Self, HeaderError> {
        let bytes: &[u8; Self::LEN] = bytes.first_chunk().ok_or(HeaderError::Truncated)?;
        let word = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        let (matype, dfl) = (bytes[0], word(4));
        if dfl % 8 != 0 || usize::from(dfl / 8) > MAX_DATA_FIELD {
            return Err(HeaderError::DataFieldLength);
        }
        Ok(Self {
            format: match matype >> 6 {
                0b00 => StreamFormat::GenericPacketized,
                0b01 => StreamFormat::GenericContinuous,
                0b10 => StreamFormat::GseHem,
                _ => StreamFormat::TransportStream,
            },
            isi: (matype & 0x20 == 0).then_some(bytes[1]),
            ccm: matype & 0x10 != 0,
            issyi: matype & 0x08 != 0,
            npd_or_lite: matype & 0x04 != 0,
            roll_off: matype & 0x03,
            upl: word(2),
            data_field_len: dfl / 8,
            sync: bytes[6],
            syncd: word(7),
        })
    }

    #[inline]
    pub(super) fn is_typical(&self) -> bool {
        let points_inside = self.syncd == Self::NO_PACKET_START
            || (self.syncd.is_multiple_of(8) && self.syncd / 8 <= self.data_field_len);
        match self.format {
            StreamFormat::GenericContinuous => self.upl == 0 && self.sync <= 1 && self.syncd == 0,
            StreamFormat::GseHem => self.upl == 0 && self.sync == 0 && points_inside,
            // 188 bytes, and up to four for ISSY and the count of deleted null packets.
            StreamFormat::TransportStream => {
                self.sync == 0x47 && (188 * 8..=192 * 8).contains(&self.upl) && points_inside
            }
            StreamFormat::GenericPacketized => false,
        }
    }

    #[inline]
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        let matype = (self.format as u8) << 6
            | u8::from(self.isi.is_none()) << 5
            | u8::from(self.ccm) << 4
            | u8::from(self.issyi) << 3
            | u8::from(self.npd_or_lite) << 2
            | self.roll_off & 0x03;
        let [upl, dfl, syncd] = [self.upl, self.data_field_len << 3, self.syncd].map(u16::to_be_bytes);
        let mut bytes =
            [matype, self.isi.unwrap_or(0), upl[0], upl[1], dfl[0], dfl[1], self.sync, syncd[0], syncd[1], 0];
        bytes[9] = self.format.crc(&bytes[..9]);
        bytes
    }

    /// The BBHEADER and the data field together.
    #[inline]
    pub fn frame_len(&self) -> usize {
        Self::LEN + usize::from(self.data_field_len)
    }
}

impl StreamFormat {
    /// High-efficiency mode marks itself by inverting the lowest bit.
    #[inline]
    fn crc(self, bytes: &[u8]) -> u8 {
        crc8(bytes) ^ u8::from(self == Self::GseHem)
    }
}
