//! Header compression for broadcasting (ITU-R BT.1869), for UDP alone.
//!
//! The text of the Recommendation was not at hand: the layout is that which receivers of Japanese broadcasts read.

use std::ops::Range;

use arrayvec::ArrayVec;

use crate::DropReason::{self, CompressionMalformed, CompressionNoContext};
use crate::net::checksum::Sum;

pub const ETHERTYPE: u16 = 0x22F2;
pub const CIDS: u16 = 4096;

const UDP: u8 = 17;
/// The header types. That of the short form is one more.
const FULL_V4: u8 = 0x20;
const FULL_V6: u8 = 0x60;

/// The IP and UDP headers, and the parts of them that a full header has.
const V4_LEN: usize = 28;
const V6_LEN: usize = 48;
const V4_PARTS: &[Range<usize>] = &[0..2, 4..10, 12..24];
const V6_PARTS: &[Range<usize>] = &[0..4, 6..44];

/// The longest header, which is shorter than the ones that it stands for.
pub type Compressed = ArrayVec<u8, 45>;

/// The IP and UDP headers, with zeros for their lengths, their checksums and the IP-ID.
///
/// Whole words are loaded, changed and stored, as a processor stalls on bytes that it has just stored one by one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Context([u64; 6]);

/// A field of 16 bits in its place in a word.
#[inline(always)]
fn field(value: u16, at: usize) -> u64 {
    u64::from(value.swap_bytes()) << (8 * at)
}

#[inline(always)]
fn sum(words: &[u64]) -> Sum {
    words.iter().fold(Sum::default(), |sum, word| sum.with(&word.to_le_bytes()))
}

impl Context {
    /// If the packet comes back from it as it was, but for a UDP checksum of zero, which comes back filled in.
    #[inline(always)]
    pub fn of(packet: &[u8]) -> Option<Self> {
        let number = |at: usize| u16::from_be_bytes([packet[at], packet[at + 1]]);
        let is_length = |at: usize, from: usize| usize::from(number(at)) == packet.len() - from;
        if let Some(header @ [0x45, ..]) = packet.first_chunk::<V4_LEN>() {
            let context = Self::of_v4(header);
            let is_plain =
                header[9] == UDP && number(6) & 0x3FFF == 0 && is_length(2, 0) && is_length(24, 20);
            let is_sound = is_plain
                && number(10) == context.v4_checksum(number(2), number(4))
                && (number(26) == 0 || number(26) == context.udp_checksum(number(24), &packet[V4_LEN..]));
            is_sound.then_some(context)
        } else {
            let header = packet.first_chunk().filter(|header| header[0] >> 4 == 6 && header[6] == UDP)?;
            let context = Self::of_v6(header);
            (is_length(4, 40)
                && is_length(44, 40)
                && number(46) == context.udp_checksum(number(44), &packet[V6_LEN..]))
            .then_some(context)
        }
    }

    #[inline(always)]
    fn of_v4(header: &[u8; V4_LEN]) -> Self {
        let [first, second, third] =
            std::array::from_fn(|index| u64::from_le_bytes(header.as_chunks().0[index]));
        Self([first & !(field(!0, 2) | field(!0, 4)), second & !field(!0, 2), third, 0, 0, 0])
    }

    #[inline(always)]
    fn of_v6(header: &[u8; V6_LEN]) -> Self {
        let [first, a, b, c, d, last] =
            std::array::from_fn(|index| u64::from_le_bytes(header.as_chunks().0[index]));
        Self([first & !field(!0, 4), a, b, c, d, last & 0xFFFF_FFFF])
    }

    #[inline(always)]
    fn is_v4(&self) -> bool {
        self.0[0] as u8 == 0x45
    }

    /// The bytes of the headers that it stands for.
    #[inline(always)]
    pub fn header_len(&self) -> usize {
        if self.is_v4() { V4_LEN } else { V6_LEN }
    }

    /// The addresses and the ports.
    #[inline(always)]
    fn flow(&self) -> [u64; 5] {
        let [_, second, a, b, c, d] = self.0;
        [if self.is_v4() { second >> 32 } else { second }, a, b, c, d]
    }

    /// Those in two words, which are all of them in IPv4.
    #[inline(always)]
    pub fn flow_digest(&self) -> (u64, u64) {
        let [first, second, rest @ ..] = self.flow();
        let mix =
            |digest: u64, word: u64| (digest ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29);
        if self.is_v4() { (first, second) } else { (mix(first, rest[0]), mix(mix(second, rest[1]), rest[2])) }
    }

    #[inline(always)]
    fn v4_checksum(&self, total: u16, id: u16) -> u16 {
        sum(&[self.0[0] | field(total, 2) | field(id, 4), self.0[1], self.0[2] & 0xFFFF_FFFF]).checksum()
    }

    #[inline(always)]
    fn udp_checksum(&self, length: u16, payload: &[u8]) -> u16 {
        let rest = field(UDP.into(), 0) | field(length, 2) | field(length, 4);
        let headers = sum(&self.flow()).with(&rest.to_le_bytes());
        // Vectors pay for the call to them only with more bytes than a voice packet has.
        match if payload.len() < 64 { headers.with(payload) } else { headers.with_payload(payload) }
            .checksum()
        {
            0 => 0xFFFF,
            checksum => checksum,
        }
    }

    /// Writes the header of `packet`, whose context it is. `number` counts the packets of the CID.
    #[inline(always)]
    pub fn write(&self, packet: &[u8], cid: u16, number: u8, is_full: bool, out: &mut Compressed) {
        let [high, low] = (cid << 4 | u16::from(number & 15)).to_be_bytes();
        let (kind, parts) = if self.is_v4() { (FULL_V4, V4_PARTS) } else { (FULL_V6, V6_PARTS) };
        let mut append =
            |bytes: &[u8]| out.try_extend_from_slice(bytes).expect("it has room for the longest");
        append(&[high, low, kind + u8::from(!is_full)]);
        match (is_full, self.is_v4()) {
            (true, _) => parts.iter().for_each(|part| append(&packet[part.clone()])),
            (false, true) => append(&packet[4..6]),
            (false, false) => {}
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packet<'a> {
    pub cid: u16,
    /// Of a full header: its fields.
    full: Option<&'a [u8]>,
    /// Of IPv4.
    id: Option<u16>,
    payload: &'a [u8],
}

impl<'a> Packet<'a> {
    #[inline(always)]
    pub fn parse(pdu: &'a [u8]) -> Result<Self, DropReason> {
        let (&[high, low, kind], rest) = pdu.split_first_chunk().ok_or(CompressionMalformed)?;
        let (len, id) = match (kind & !1, kind & 1 == 0, rest) {
            (FULL_V4, false, &[high, low, ..]) => (2, Some([high, low])),
            (FULL_V6, false, _) => (0, None),
            (FULL_V4, true, &[0x45, _, high, low, ..]) => (20, Some([high, low])),
            (FULL_V6, true, [0x60..0x70, ..]) => (42, None),
            _ => return Err(CompressionMalformed),
        };
        let (fields, payload) = rest.split_at_checked(len).ok_or(CompressionMalformed)?;
        let (cid, full) = (u16::from_be_bytes([high, low]) >> 4, (kind & 1 == 0).then_some(fields));
        Ok(Self { cid, full, id: id.map(u16::from_be_bytes), payload })
    }

    /// That which a full header sets.
    #[inline(always)]
    pub fn context(&self) -> Option<Context> {
        fn spread<const N: usize>(mut fields: &[u8], parts: &[Range<usize>]) -> [u8; N] {
            let mut header = [0; N];
            for part in parts {
                header[part.clone()]
                    .copy_from_slice(fields.split_off(..part.len()).expect("they are as long as the parts"));
            }
            header
        }
        self.full.map(|fields| match self.id {
            Some(_) => Context::of_v4(&spread(fields, V4_PARTS)),
            None => Context::of_v6(&spread(fields, V6_PARTS)),
        })
    }

    /// Appends the IP packet to `out`.
    #[inline(always)]
    pub fn restore(&self, context: &Context, out: &mut Vec<u8>) -> Result<(), DropReason> {
        let length = |more: usize| u16::try_from(self.payload.len() + more).or(Err(CompressionMalformed));
        let (udp_length, [first, second, third, a, b, last]) = (length(8)?, context.0);
        let udp = field(udp_length, 0) | field(context.udp_checksum(udp_length, self.payload), 2);
        match (context.is_v4(), self.id) {
            (true, Some(id)) => {
                let total = length(V4_LEN)?;
                let words = [
                    first | field(total, 2) | field(id, 4),
                    second | field(context.v4_checksum(total, id), 2),
                    third,
                ];
                words.iter().for_each(|word| out.extend_from_slice(&word.to_le_bytes()));
                out.extend_from_slice(&(udp as u32).to_le_bytes());
            }
            (false, None) => {
                let words = [first | field(udp_length, 4), second, third, a, b, last | udp << 32];
                words.iter().for_each(|word| out.extend_from_slice(&word.to_le_bytes()));
            }
            _ => return Err(CompressionNoContext),
        }
        out.extend_from_slice(self.payload);
        Ok(())
    }
}
