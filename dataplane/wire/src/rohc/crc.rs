//! The CRCs of section 5.9.

use crc::{CRC_3_ROHC, CRC_7_ROHC, CRC_8_ROHC, Crc};

static CRC_3: Crc<u8> = Crc::<u8>::new(&CRC_3_ROHC);
static CRC_7: Crc<u8> = Crc::<u8>::new(&CRC_7_ROHC);
static CRC_8: Crc<u8> = Crc::<u8>::new(&CRC_8_ROHC);

pub fn crc8(parts: &[&[u8]]) -> u8 {
    let mut digest = CRC_8.digest();
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize()
}

const PERIOD: usize = 7;

/// Both short polynomials divide x^56 + 1. So bytes that are seven apart can be added before any is looked up.
#[derive(Debug, Clone, Copy)]
pub struct Digest {
    /// Seven lanes, of which the lowest takes the next byte.
    sum: u64,
    len: usize,
}

impl Digest {
    pub const EMPTY: Self = Self { sum: 0, len: 0 };

    #[inline(always)]
    pub fn push(&mut self, bytes: &[u8]) {
        let (whole, rest) = bytes.as_chunks::<PERIOD>();
        for piece in whole {
            self.sum ^= word(piece);
        }
        self.sum = turn(self.sum ^ word(rest), rest.len());
        self.len += bytes.len();
    }

    /// Of 3 or 7 bits.
    #[inline(always)]
    pub fn crc(self, bits: u8) -> u8 {
        let lanes = self.sum ^ turn((1 << bits) - 1, self.len % PERIOD);
        if bits == 3 {
            // That one divides x^7 + 1 too, so the same goes for bits.
            let folded = [28, 14, 7].into_iter().fold(lanes, |sum, shift| sum ^ sum >> shift);
            // A zero before the seven bits makes them a byte, and changes nothing.
            return CRC_3.table()[0][usize::from((folded as u8) << 1)];
        }
        lanes.to_le_bytes()[..PERIOD]
            .iter()
            .fold(0, |state, byte| CRC_7.table()[0][usize::from(state ^ byte)])
    }
}

/// Of up to seven bytes, in at most two loads.
#[inline(always)]
fn word(bytes: &[u8]) -> u64 {
    match (bytes.first_chunk(), bytes.last_chunk()) {
        (Some(first), Some(last)) => {
            u64::from(u32::from_le_bytes(*first))
                | u64::from(u32::from_le_bytes(*last)) << (8 * (bytes.len() - 4))
        }
        _ => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

#[inline(always)]
fn turn(lanes: u64, by: usize) -> u64 {
    (lanes >> (8 * by) | lanes << (8 * (PERIOD - by))) & (u64::MAX >> 8)
}
