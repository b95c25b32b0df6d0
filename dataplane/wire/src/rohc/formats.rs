//! The base headers of sections 5.7 and 5.11.3, and extensions 0 to 2, as tables that are both read and written.

use super::encoding::{Bits, Reader};
use super::framework::{Cid, Packet};
use super::header::Profile;
use super::{Compressed, Result};
use Field::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    /// The bits that tell a format from the others.
    Kind,
    Sn,
    Ts,
    Id,
    OuterId,
    Marker,
    /// An extension follows.
    More,
    Crc,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Fields([Bits; 8]);

impl std::ops::Index<Field> for Fields {
    type Output = Bits;

    #[inline(always)]
    fn index(&self, field: Field) -> &Bits {
        &self.0[field as usize]
    }
}

impl std::ops::IndexMut<Field> for Fields {
    #[inline(always)]
    fn index_mut(&mut self, field: Field) -> &mut Bits {
        &mut self.0[field as usize]
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Format {
    /// All its [`Field::Kind`] bits, in a row.
    kind: u8,
    parts: &'static [(Field, u8)],
    /// By field.
    counts: [u8; 8],
    pub len: usize,
}

const fn format(kind: u8, parts: &'static [(Field, u8)]) -> Format {
    let (mut counts, mut bits, mut index) = ([0; 8], 0, 0);
    while index < parts.len() {
        counts[parts[index].0 as usize] += parts[index].1;
        bits += parts[index].1 as usize;
        index += 1;
    }
    Format { kind, parts, counts, len: bits / 8 }
}

pub const NONE: Format = format(0, &[]);
pub const UO_0: Format = format(0b0, &[(Kind, 1), (Sn, 4), (Crc, 3)]);
pub const UO_1: Format = format(0b10, &[(Kind, 2), (Ts, 6), (Marker, 1), (Sn, 4), (Crc, 3)]);
pub const UO_1_ID: Format = format(0b100, &[(Kind, 3), (Id, 5), (More, 1), (Sn, 4), (Crc, 3)]);
pub const UO_1_TS: Format = format(0b101, &[(Kind, 3), (Ts, 5), (Marker, 1), (Sn, 4), (Crc, 3)]);
pub const UOR_2: Format = format(0b110, &[(Kind, 3), (Ts, 6), (Marker, 1), (Sn, 6), (More, 1), (Crc, 7)]);
pub const UOR_2_ID: Format =
    format(0b1100, &[(Kind, 3), (Id, 5), (Kind, 1), (Marker, 1), (Sn, 6), (More, 1), (Crc, 7)]);
pub const UOR_2_TS: Format =
    format(0b1101, &[(Kind, 3), (Ts, 5), (Kind, 1), (Marker, 1), (Sn, 6), (More, 1), (Crc, 7)]);
/// Of UDP and ESP.
pub const PLAIN_UO_1: Format = format(0b10, &[(Kind, 2), (Id, 6), (Sn, 5), (Crc, 3)]);
pub const PLAIN_UOR_2: Format = format(0b110, &[(Kind, 3), (Sn, 5), (More, 1), (Crc, 7)]);

/// Extensions 0 to 2, by what the base header makes of their +T and -T.
macro_rules! extensions {
    ($plus:ident, $minus:ident, $long_plus:ident) => {
        [
            format(0, &[(Kind, 2), (Sn, 3), ($plus, 3)]),
            format(1, &[(Kind, 2), (Sn, 3), ($plus, 3), ($minus, 8)]),
            format(2, &[(Kind, 2), (Sn, 3), ($long_plus, 11), ($minus, 8)]),
        ]
    };
}
pub const OF_TS: [Format; 3] = extensions!(Ts, Ts, Ts);
pub const OF_TS_AND_ID: [Format; 3] = extensions!(Ts, Id, Ts);
pub const OF_ID_AND_TS: [Format; 3] = extensions!(Id, Ts, Id);
pub const OF_IDS: [Format; 3] = extensions!(Id, Id, OuterId);

impl Format {
    /// `has_id` says that the context has an IPv4 header whose ID is not random.
    #[inline(always)]
    pub fn of(packet: &Packet<'_>, profile: Profile, has_id: bool) -> &'static Self {
        let has_ts = |byte: Option<&u8>| byte.is_some_and(|byte| byte & 0x80 != 0);
        match (packet.kind, profile == Profile::Rtp, has_id) {
            (..0x80, ..) => &UO_0,
            (..0xC0, false, _) => &PLAIN_UO_1,
            (_, false, _) => &PLAIN_UOR_2,
            (..0xC0, _, false) => &UO_1,
            (_, _, false) => &UOR_2,
            (..0xA0, ..) => &UO_1_ID,
            (..0xC0, ..) => &UO_1_TS,
            _ if has_ts(packet.body.first()) => &UOR_2_TS,
            _ => &UOR_2_ID,
        }
    }

    /// Those that may follow this base header.
    pub fn extensions(&self) -> &'static [Self; 3] {
        match (self.count(Ts), self.count(Id)) {
            (0, 0) => &OF_IDS,
            (0, _) => &OF_ID_AND_TS,
            (5, _) => &OF_TS_AND_ID,
            _ => &OF_TS,
        }
    }

    #[inline(always)]
    pub fn count(&self, field: Field) -> u8 {
        self.counts[field as usize]
    }

    /// Its first byte has been taken from `rest` already.
    #[inline(always)]
    pub fn read(&self, first: u8, rest: &mut &[u8], fields: &mut Fields) -> Result<()> {
        let more = self.len - 1;
        let mut bits =
            Bits { value: u32::from(first) << (8 * more) | rest.number(more)?, count: 8 * self.len as u8 };
        self.parts.iter().for_each(|&(field, count)| fields[field].append(bits.take(count), count));
        Ok(())
    }

    /// Takes the highest bits of each field. A base header gets the CID.
    #[inline(always)]
    pub fn write(&self, fields: &mut Fields, cid: Option<Cid>, out: &mut Compressed) {
        fields[Kind] = Bits { value: self.kind.into(), count: self.count(Kind) };
        let mut bits = Bits::default();
        self.parts.iter().for_each(|&(field, count)| bits.append(fields[field].take(count), count));
        if let Some(cid) = cid {
            cid.write(bits.take(8) as u8, out);
        }
        while bits.count > 0 {
            out.push(bits.take(8) as u8);
        }
    }
}
