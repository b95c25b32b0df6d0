//! The encodings of section 4.5: least significant bits, and values that tell their own length.

use super::{Compressed, MALFORMED, Result};

/// The lowest bits of a value.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Bits {
    pub value: u32,
    pub count: u8,
}

impl Bits {
    /// Adds less significant ones.
    #[inline(always)]
    pub fn append(&mut self, value: u32, count: u8) {
        self.value = (u64::from(self.value) << count | u64::from(value & mask(count))) as u32;
        self.count += count;
    }

    /// Takes away the most significant ones.
    #[inline(always)]
    pub fn take(&mut self, count: u8) -> u32 {
        self.count -= count;
        (u64::from(self.value) >> self.count) as u32 & mask(count)
    }

    /// The first value from `lowest` on that ends in these bits.
    #[inline(always)]
    pub fn from(self, lowest: u32) -> u32 {
        lowest.wrapping_add(self.value.wrapping_sub(lowest) & mask(self.count))
    }
}

#[inline(always)]
fn mask(count: u8) -> u32 {
    ((1u64 << count) - 1) as u32
}

/// How an interpretation interval lies around its reference.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Interval {
    /// Of a sequence number that the compressor makes.
    Rising,
    /// Of one that may be reordered before it.
    Sequence,
    Timestamp,
    /// Of a time stamp that the receiver estimates by its clock.
    Timed,
    Offset,
}

impl Interval {
    /// The RFC's p.
    #[inline(always)]
    pub fn shift(self, count: u8) -> i64 {
        match self {
            Self::Rising => -1,
            Self::Sequence if count <= 4 => 1,
            Self::Sequence => (1 << (count - 5)) - 1,
            Self::Timestamp => (1 << count >> 2) - 1,
            Self::Timed => (1 << count >> 1) - 1,
            Self::Offset => 0,
        }
    }

    #[inline(always)]
    pub fn decode(self, bits: Bits, reference: u32) -> u32 {
        bits.from(reference.wrapping_sub(self.shift(bits.count) as u32))
    }
}

/// How far a value is from each of the references that a receiver may hold.
#[derive(Debug, Clone, Copy)]
pub struct Span {
    least: i64,
    most: i64,
}

impl Span {
    #[inline(always)]
    pub fn of(distances: impl Iterator<Item = i64>) -> Self {
        distances.fold(Self { least: i64::MAX, most: i64::MIN }, |span, distance| Self {
            least: span.least.min(distance),
            most: span.most.max(distance),
        })
    }

    #[inline(always)]
    pub fn fits(self, interval: Interval, count: u8) -> bool {
        let shift = interval.shift(count);
        count >= 32 || (self.least >= -shift && self.most < (1 << count) - shift)
    }
}

/// The bits that a self-describing value of one to four bytes holds.
pub const VARIABLE_BITS: [u8; 4] = [7, 14, 21, 29];

/// `count` is one of [`VARIABLE_BITS`].
pub fn write_bits(out: &mut Compressed, value: u32, count: u8) {
    let (prefix, len) = match count {
        7 => (0, 1),
        14 => (0x8000, 2),
        21 => (0xC0_0000, 3),
        _ => (0xE000_0000, 4),
    };
    out.extend((prefix | value & mask(count)).to_be_bytes().into_iter().skip(4 - len));
}

pub fn write_variable(out: &mut Compressed, value: u32) {
    write_bits(out, value, VARIABLE_BITS.into_iter().find(|count| value >> count == 0).unwrap_or(29));
}

/// Takes fields from the front of a packet.
pub trait Reader<'a> {
    fn bytes(&mut self, len: usize) -> Result<&'a [u8]>;

    /// Of up to four bytes.
    #[inline(always)]
    fn number(&mut self, len: usize) -> Result<u32> {
        self.bytes(len).map(number)
    }

    #[inline(always)]
    fn byte(&mut self) -> Result<u8> {
        Ok(self.bytes(1)?[0])
    }

    #[inline(always)]
    fn byte_if(&mut self, is_present: bool) -> Result<Option<u8>> {
        is_present.then(|| self.byte()).transpose()
    }

    fn variable(&mut self) -> Result<Bits> {
        let first = self.byte()?;
        let more = first.leading_ones().min(3) as usize;
        let count = VARIABLE_BITS[more];
        Ok(Bits { value: (u32::from(first) << (8 * more) | self.number(more)?) & mask(count), count })
    }

    fn variable_if(&mut self, is_present: bool) -> Result<Option<u32>> {
        is_present.then(|| Ok(self.variable()?.value)).transpose()
    }
}

impl<'a> Reader<'a> for &'a [u8] {
    #[inline(always)]
    fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.split_off(..len).ok_or(MALFORMED)
    }
}

#[inline(always)]
fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u32::from(byte))
}
