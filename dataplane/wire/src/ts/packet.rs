//! One transport packet (H.222.0 clauses 2.4.3.2 to 2.4.3.5).

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize};

use super::{HEADER_LEN, PACKET_LEN, PAYLOAD_LEN, PacketBytes, STUFFING, SYNC};
use crate::DropReason;
use crate::text::{ParseError, number_or_text, whole_number};

pub const PCR_HZ: u64 = 27_000_000;
pub const PCR_WRAP: u64 = 300 << 33;

const HAS_ADAPTATION: u8 = 0x20;
const HAS_PAYLOAD: u8 = 0x10;
const DISCONTINUITY: u8 = 0x80;
const HAS_PCR: u8 = 0x10;

pub const NULL_PACKET: PacketBytes = stuffed(header(Pid::NULL, false, 0));

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Pid(u16);

impl Pid {
    pub const COUNT: usize = 1 << 13;
    pub const PAT: Self = Self(0);
    pub const NIT: Self = Self(0x10);
    pub const SDT: Self = Self(0x11);
    pub const NULL: Self = Self(0x1FFF);

    /// Takes the lowest 13 bits.
    #[inline]
    pub const fn new(bits: u16) -> Self {
        Self(bits & 0x1FFF)
    }

    #[inline]
    pub const fn get(self) -> u16 {
        self.0
    }

    /// Whether MPEG, DVB and ATSC all leave it to services.
    pub fn is_free(self) -> bool {
        (0x20..0x1FF0).contains(&self.0)
    }
}

impl FromStr for Pid {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let pid = whole_number(text).filter(|&number| number < Self::NULL.0.into());
        pid.map(|number| Self(number as u16))
            .ok_or_else(|| ParseError::new(text, "a PID from 0 to 8190, such as 1001 or 0x3E9"))
    }
}

impl fmt::Display for Pid {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl<'de> Deserialize<'de> for Pid {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        number_or_text(deserializer)
    }
}

crate::schema_as!(Pid, { "type": ["integer", "string"], "minimum": 0, "maximum": 8190, "examples": [1001] });

#[derive(Debug, Clone, Copy)]
pub struct Packet<'a>(pub &'a PacketBytes);

impl<'a> Packet<'a> {
    #[inline]
    pub fn pid(self) -> Pid {
        Pid::new(u16::from_be_bytes([self.0[1], self.0[2]]))
    }

    /// The transport_error_indicator.
    #[inline]
    pub fn has_error(self) -> bool {
        self.0[1] & 0x80 != 0
    }

    /// The payload_unit_start_indicator.
    #[inline]
    pub fn starts_unit(self) -> bool {
        self.0[1] & 0x40 != 0
    }

    #[inline]
    pub fn is_scrambled(self) -> bool {
        self.0[3] & 0xC0 != 0
    }

    #[inline]
    pub fn has_adaptation(self) -> bool {
        self.0[3] & HAS_ADAPTATION != 0
    }

    #[inline]
    pub fn has_payload(self) -> bool {
        self.0[3] & HAS_PAYLOAD != 0
    }

    /// The continuity_counter.
    #[inline]
    pub fn counter(self) -> u8 {
        self.0[3] & 0x0F
    }

    /// Empty in a packet that has only an adaptation field.
    #[inline]
    pub fn payload(self) -> Result<&'a [u8], DropReason> {
        match (self.has_adaptation(), self.has_payload()) {
            (false, true) => Some(&self.0[HEADER_LEN..]),
            (true, true) => self.0.get(HEADER_LEN + 1 + usize::from(self.0[HEADER_LEN])..),
            (true, false) => Some(&[][..]),
            (false, false) => None,
        }
        .ok_or(DropReason::TsMalformed)
    }

    /// From its flags on.
    fn adaptation(self) -> &'a [u8] {
        let len = if self.has_adaptation() { self.0[HEADER_LEN].into() } else { 0 };
        self.0[HEADER_LEN + 1..].get(..len).unwrap_or_default()
    }

    /// It excuses a jump of the counter and of the PCR.
    pub fn is_discontinuous(self) -> bool {
        self.adaptation().first().is_some_and(|flags| flags & DISCONTINUITY != 0)
    }

    /// In ticks of [`PCR_HZ`].
    pub fn pcr(self) -> Option<u64> {
        let &[flags, a, b, c, d, e, f] = self.adaptation().first_chunk()?;
        let bits = u64::from_be_bytes([0, 0, a, b, c, d, e, f]);
        (flags & HAS_PCR != 0).then_some(((bits >> 15) * 300 + (bits & 0x1FF)) % PCR_WRAP)
    }
}

/// Of a packet with a payload and no adaptation field.
#[inline]
pub(super) const fn header(pid: Pid, starts_unit: bool, counter: u8) -> [u8; HEADER_LEN] {
    let [high, low] = pid.0.to_be_bytes();
    [SYNC, (starts_unit as u8) << 6 | high, low, HAS_PAYLOAD | counter & 0x0F]
}

const fn stuffed(header: [u8; HEADER_LEN]) -> PacketBytes {
    let mut packet = [STUFFING; PACKET_LEN];
    [packet[0], packet[1], packet[2], packet[3]] = header;
    packet
}

/// A packet that holds only a PCR, for a PID that has no others.
pub fn pcr_packet(pid: Pid, ticks: u64, is_discontinuous: bool) -> PacketBytes {
    let (mut packet, ticks) = (stuffed(header(pid, false, 0)), ticks % PCR_WRAP);
    let flags = HAS_PCR | if is_discontinuous { DISCONTINUITY } else { 0 };
    packet[3..6].copy_from_slice(&[HAS_ADAPTATION, PAYLOAD_LEN as u8 - 1, flags]);
    packet[6..12].copy_from_slice(&((ticks / 300) << 15 | 0x7E00 | (ticks % 300)).to_be_bytes()[2..]);
    packet
}
