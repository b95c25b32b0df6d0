//! The tables that describe a transport stream: PAT and PMT (H.222.0), SDT and NIT (EN 300 468), INT (EN 301 192).
//!
//! Reading allocates nothing, and stops at the first entry that overruns its loop.

mod service;
mod tables;

pub use service::{Component, GenericStream, Service, Table};
pub use tables::{Descriptor, Descriptors, Device, ElementaryStream, ServiceEntry, Transport};

use crate::ts::Units;
use crate::{DropReason, Simd, crc};

/// Of a section of PAT, PMT, SDT or NIT.
pub const MAX_LEN: usize = 1024;
pub const MAX_PRIVATE_LEN: usize = 4096;
const HEADER_LEN: usize = 8;
const CRC_LEN: usize = 4;

/// Values of table_id.
pub mod table {
    pub const PAT: u8 = 0x00;
    pub const CAT: u8 = 0x01;
    pub const PMT: u8 = 0x02;
    pub const NIT: u8 = 0x40;
    pub const NIT_OTHER: u8 = 0x41;
    pub const SDT: u8 = 0x42;
    pub const SDT_OTHER: u8 = 0x46;
    pub const BAT: u8 = 0x4A;
    pub const INT: u8 = 0x4C;
    pub const STUFFING: u8 = 0x72;
}

/// Values of descriptor_tag.
pub mod tag {
    pub const REGISTRATION: u8 = 0x05;
    pub const MAXIMUM_BITRATE: u8 = 0x0E;
    pub const NETWORK_NAME: u8 = 0x40;
    pub const SERVICE_LIST: u8 = 0x41;
    pub const SERVICE: u8 = 0x48;
    pub const LINKAGE: u8 = 0x4A;
    pub const STREAM_IDENTIFIER: u8 = 0x52;
    pub const DATA_BROADCAST: u8 = 0x64;
    pub const DATA_BROADCAST_ID: u8 = 0x66;
    /// ATSC's.
    pub const MULTIPROTOCOL: u8 = 0xA7;

    /// Those below 0x40 mean something else inside an INT.
    pub mod int {
        pub const PLATFORM_NAME: u8 = 0x0C;
        pub const PROVIDER_NAME: u8 = 0x0D;
        pub const IPV4_SLASH: u8 = 0x0F;
        pub const IPV6_SLASH: u8 = 0x11;
        pub const STREAM_LOCATION: u8 = 0x13;
        pub const GENERIC_STREAM_LOCATION: u8 = 0x15;
    }
}

/// Values of data_broadcast_id.
pub const BROADCAST_MPE: u16 = 0x0005;
pub const BROADCAST_INT: u16 = 0x000B;
/// The linkage_type that names the service with the INT.
pub const LINKAGE_INT: u8 = 0x0B;
const ULE_STREAM: u8 = 0x91;
const ULE_FORMAT: [u8; 4] = *b"ULE1";

/// A section of the long form, whose CRC is right.
#[derive(Debug, Clone, Copy)]
pub struct Section<'a> {
    pub table_id: u8,
    /// The table_id_extension: the number of a stream, programme or network.
    pub id: u16,
    pub version: u8,
    pub is_current: bool,
    pub number: u8,
    pub last_number: u8,
    /// Between the header and the CRC.
    pub body: &'a [u8],
}

impl<'a> Section<'a> {
    /// Reads exactly one. A section of the short form has no CRC, and gives `None`.
    pub fn parse(simd: Simd, section: &'a [u8]) -> Result<Option<Self>, DropReason> {
        match *section {
            _ if Units::Sections.stated_len(section) != Some(section.len()) => Err(DropReason::LengthInvalid),
            [_, 0x00..=0x7F, ..] => Ok(None),
            _ if !crc::is_sealed(simd, section) => Err(DropReason::CrcMismatch),
            [table_id, _, _, high, low, version, number, last_number, ref body @ .., _, _, _, _] => {
                let (id, is_current) = (u16::from_be_bytes([high, low]), version & 1 != 0);
                Ok(Some(Self {
                    table_id,
                    id,
                    version: version >> 1 & 0x1F,
                    is_current,
                    number,
                    last_number,
                    body,
                }))
            }
            _ => Err(DropReason::LengthInvalid),
        }
    }

    /// Replaces the contents of `out` with this section, whose body `write_body` goes on with.
    pub fn write(&self, simd: Simd, out: &mut Vec<u8>, write_body: impl FnOnce(&mut Vec<u8>)) {
        let [high, low] = self.id.to_be_bytes();
        let version = 0xC0 | (self.version & 0x1F) << 1 | u8::from(self.is_current);
        out.clear();
        out.extend([self.table_id, 0, 0, high, low, version, self.number, self.last_number]);
        out.extend_from_slice(self.body);
        write_body(out);
        out.extend([0; CRC_LEN]);
        // MPEG's own tables have a zero where DVB's reserve a bit.
        let flags = if self.table_id < table::NIT { 0xB000 } else { 0xF000 };
        let length = flags | (out.len() - 3) as u16;
        out[1..3].copy_from_slice(&length.to_be_bytes());
        crc::seal(simd, out);
    }

    /// With its header and its CRC.
    pub fn whole_len(&self) -> usize {
        HEADER_LEN + self.body.len() + CRC_LEN
    }
}
