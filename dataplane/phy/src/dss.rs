//! The packets of System B, and what a multiplex of them has to keep to.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::unconfirmed::B_BYTES_AT_ONCE;

pub const PACKET_LEN: usize = 130;
pub const SYMBOLS_PER_SECOND: f64 = 20e6;
/// Of the receiver's buffer for a service, in bytes.
const BUFFER: f64 = 508.0;
const TICKS_PER_SECOND: f64 = 27e6;

/// The control flag, which says that a packet is not scrambled.
const CLEAR: u8 = 0x20;
const BASIC: u8 = 0b0100;
const VALID_GROUP: u8 = 0x40;

pub type Bytes = [u8; PACKET_LEN];

/// Table 10 of the Recommendation, whose spectrum is flat.
#[rustfmt::skip]
pub const NULL_BLOCK: [u8; 128] = [
    0x04, 0x09, 0xB4, 0x06, 0x95, 0xF0, 0xA7, 0x58, 0xA9, 0x06, 0x4E, 0xAF, 0xAC, 0x81, 0x86, 0xB9,
    0xA2, 0xB5, 0x89, 0x76, 0x08, 0x95, 0x39, 0xC6, 0x93, 0x61, 0x02, 0x53, 0x40, 0x26, 0x29, 0x14,
    0x30, 0x7C, 0x79, 0x1A, 0xB3, 0x80, 0x58, 0x71, 0xDF, 0x52, 0x4B, 0x70, 0x12, 0xF2, 0xF9, 0xAC,
    0x70, 0xC7, 0xD6, 0x32, 0x5D, 0x9F, 0xDA, 0xB4, 0xDF, 0x41, 0x8D, 0x7B, 0x40, 0xB8, 0x00, 0x36,
    0x26, 0x89, 0x63, 0x39, 0x71, 0x92, 0xBF, 0xF5, 0x47, 0xC2, 0x9F, 0xD4, 0x37, 0x9A, 0xEB, 0xE3,
    0x81, 0xC8, 0xC5, 0x0D, 0xE6, 0x70, 0x13, 0xF6, 0x56, 0x80, 0xB6, 0x7A, 0x7F, 0xC5, 0xB0, 0xE9,
    0x7D, 0x89, 0xD4, 0x3D, 0xBB, 0x60, 0xC0, 0x8D, 0x45, 0x0F, 0x6C, 0x50, 0xB8, 0x6A, 0x9F, 0xE7,
    0xE0, 0x9D, 0xC5, 0xC6, 0x39, 0x3C, 0x86, 0x3D, 0x0B, 0xDA, 0x64, 0x32, 0xD6, 0x5F, 0x35, 0xB8,
];

/// `block` is filled up with zeros.
fn packet(framing: bool, scid: u16, block: &[u8]) -> Bytes {
    let (mut bytes, [high, low]) = ([0; PACKET_LEN], scid.to_be_bytes());
    bytes[..2].copy_from_slice(&[u8::from(framing) << 7 | CLEAR | high & 15, low]);
    bytes[2..][..block.len()].copy_from_slice(block);
    bytes
}

pub fn null_packet(framing: bool) -> Bytes {
    packet(framing, 0, &NULL_BLOCK)
}

/// An auxiliary packet with a count of the 27 MHz clock.
pub fn time_stamp_packet(framing: bool, scid: u16, ticks: u32) -> Bytes {
    packet(framing, scid, &[&[0, VALID_GROUP, 5, 0][..], &ticks.to_be_bytes()].concat())
}

#[derive(Debug, Clone, Copy)]
pub struct Packet<'a>(pub &'a Bytes);

/// Of an auxiliary packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Group<'a> {
    pub time_stamp: Option<u32>,
    pub control_word: Option<&'a [u8]>,
}

impl<'a> Packet<'a> {
    /// 0 is a null packet, whatever it holds.
    pub fn scid(self) -> u16 {
        u16::from_be_bytes([self.0[0] & 15, self.0[1]])
    }

    pub fn counter(self) -> u8 {
        self.0[2] >> 4
    }

    pub fn is_scrambled(self) -> bool {
        self.0[0] & CLEAR == 0
    }

    pub fn is_auxiliary(self) -> bool {
        !self.is_scrambled() && self.0[2] == 0
    }

    /// Up to the first that is not valid or not whole. Those of a reserved kind hold nothing.
    pub fn groups(self) -> impl Iterator<Item = Group<'a>> {
        let mut rest = if self.is_auxiliary() { &self.0[3..] } else { &[] };
        std::iter::from_fn(move || {
            let &[kind, len] = rest.split_off(..2)? else { return None };
            let data = rest.split_off(..len.into()).filter(|_| kind & VALID_GROUP != 0)?;
            let stamp = || data[1..].first_chunk().map(|ticks| u32::from_be_bytes(*ticks));
            Some(match (kind & 0x3F, len) {
                (0, 5) => Group { time_stamp: stamp(), control_word: None },
                (1, 120) => Group { time_stamp: None, control_word: Some(data) },
                (3, 125) => Group { time_stamp: stamp(), control_word: Some(&data[5..]) },
                _ => Group { time_stamp: None, control_word: None },
            })
        })
        .fuse()
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Service {
    pub packets: u64,
    pub auxiliary_packets: u64,
    pub time_stamps: u64,
    pub control_words: u64,
    pub continuity_errors: u64,
    /// Of the buffer, if its elementary rate is known; and the number of the first packet to cause one, from 1.
    pub overflows: Option<u64>,
    pub first_overflow: Option<u64>,
    #[serde(skip)]
    counter: Option<u8>,
    /// The bytes in the buffer, after the packet of this number.
    #[serde(skip)]
    buffer: (f64, u64),
}

/// Counts the packets of each SCID, and checks them against the buffer of 508 bytes.
#[derive(Debug, Default)]
pub struct Census {
    pub services: BTreeMap<u16, Service>,
    /// By SCID: the bytes that drain in the time of a packet.
    drains: BTreeMap<u16, f64>,
    count: u64,
}

impl Census {
    /// Both in bits a second: the elementary rate of some SCIDs, and the rate of all packets.
    pub fn new(rates: impl Iterator<Item = (u16, f64)>, net_rate: f64) -> Self {
        Self {
            drains: rates.map(|(scid, rate)| (scid, rate / net_rate * PACKET_LEN as f64)).collect(),
            ..Self::default()
        }
    }

    pub fn push(&mut self, packet: Packet<'_>) {
        self.count += 1;
        let service = self.services.entry(packet.scid()).or_default();
        service.packets += 1;
        if packet.scid() == 0 {
            return;
        }
        if packet.is_auxiliary() {
            service.auxiliary_packets += 1;
            for group in packet.groups() {
                service.time_stamps += u64::from(group.time_stamp.is_some());
                service.control_words += u64::from(group.control_word.is_some());
            }
        } else if !packet.is_scrambled() {
            let last = service.counter.replace(packet.counter());
            service.continuity_errors +=
                u64::from(last.is_some_and(|last| (last + 1) % 16 != packet.counter()));
        }
        if let Some(drain) = self.drains.get(&packet.scid()) {
            let level = (service.buffer.0 - drain * (self.count - service.buffer.1) as f64).max(0.0)
                + B_BYTES_AT_ONCE;
            *service.overflows.get_or_insert(0) += u64::from(level > BUFFER);
            service.first_overflow = service.first_overflow.or((level > BUFFER).then_some(self.count));
            service.buffer = (level.min(BUFFER), self.count);
        }
    }
}

/// System B cannot carry transport packets, so this is our own way: two of them in three packets of this SCID.
/// Each payload starts with its number among the three.
pub const TRANSPORT_SCID: u16 = 0xF47;
const PART_LEN: usize = PACKET_LEN - 4;
/// A time stamp goes before every so many pairs.
const PAIRS_A_STAMP: u64 = 256;

#[derive(Debug)]
pub struct Wrapper {
    ticks_a_packet: f64,
    packets: u64,
    pairs: u64,
}

impl Wrapper {
    /// That of all packets, in bits a second.
    pub fn new(net_rate: f64) -> Self {
        Self { ticks_a_packet: TICKS_PER_SECOND * (8 * PACKET_LEN) as f64 / net_rate, packets: 0, pairs: 0 }
    }

    /// Of one transport packet or two.
    pub fn wrap(&mut self, pair: &[u8], out: &mut impl Extend<Bytes>) {
        let ticks = (self.packets as f64 * self.ticks_a_packet) as u64 as u32;
        let mut framing = || {
            self.packets += 1;
            self.packets.is_multiple_of(2)
        };
        out.extend(
            self.pairs
                .is_multiple_of(PAIRS_A_STAMP)
                .then(|| time_stamp_packet(framing(), TRANSPORT_SCID, ticks)),
        );
        for part in 0..3 {
            let head = [((3 * self.pairs + part as u64) as u8) << 4 | BASIC, part as u8];
            out.extend([packet(
                framing(),
                TRANSPORT_SCID,
                &[&head, pair.chunks(PART_LEN).nth(part).unwrap_or_default()].concat(),
            )]);
        }
        self.pairs += 1;
    }
}

#[derive(Debug, Default)]
pub struct Unwrapper {
    /// The bytes so far of a pair, and the counter of the last part.
    pair: Vec<u8>,
    counter: u8,
}

impl Unwrapper {
    /// The transport packet that it completes. One that lacks a part is left out.
    pub fn push(&mut self, packet: Packet<'_>) -> Option<&[u8]> {
        let part = (packet.scid() == TRANSPORT_SCID && !packet.is_auxiliary())
            .then_some(usize::from(packet.0[3]))?;
        let follows = std::mem::replace(&mut self.counter, packet.counter()) == (packet.counter() + 15) % 16
            && self.pair.len() == part * PART_LEN;
        if !follows {
            // Zeros are no sync byte.
            self.pair.clear();
            self.pair.resize(part.min(3) * PART_LEN, 0);
        }
        self.pair.extend_from_slice(&packet.0[4..]);
        self.pair.chunks_exact(188).nth(part.checked_sub(1)?).filter(|packet| packet[0] == 0x47)
    }
}
