//! One GSE packet (TS 102 606 clause 4.2).

use super::Label;
use crate::DropReason;

pub(super) const START: u16 = 0x8000;
pub(super) const END: u16 = 0x4000;

/// What a starting packet says of its label.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LabelField {
    Sent(Label),
    /// The label of the previous packet in the frame.
    Reused,
}

impl LabelField {
    #[inline]
    pub fn len_as_sent(self) -> usize {
        match self {
            Self::Sent(label) => label.byte_len(),
            Self::Reused => 0,
        }
    }

    #[inline]
    pub(super) fn padded(self) -> [u8; 8] {
        match self {
            Self::Sent(label) => label.padded(),
            Self::Reused => [0; 8],
        }
    }

    /// The Label_Type bits, in their place in the first two bytes.
    #[inline]
    pub(super) fn type_bits(self) -> u16 {
        match self {
            Self::Sent(label) => label.type_bits(),
            Self::Reused => 0x3000,
        }
    }

    #[inline(always)]
    fn parse(first_byte: u8, bytes: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        match first_byte >> 4 & 0b11 {
            0b00 => {
                let (label, rest) = take(bytes)?;
                Ok((Self::Sent(Label::six(label).ok_or(DropReason::LabelZero)?), rest))
            }
            0b01 => take(bytes).map(|(label, rest)| (Self::Sent(Label::three(label)), rest)),
            0b10 => Ok((Self::Sent(Label::NONE), bytes)),
            _ => Ok((Self::Reused, bytes)),
        }
    }
}

/// What comes next in a data field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Split<'a> {
    Packet {
        packet: &'a [u8],
        rest: &'a [u8],
    },
    /// Nothing, or padding to the end of the frame.
    End,
    /// The packet runs past the bytes given. Only GSE-HEM may do that.
    Incomplete,
}

#[inline(always)]
pub fn split(field: &[u8]) -> Split<'_> {
    match *field {
        [] | [0x00..=0x0F, ..] => Split::End,
        [_] => Split::Incomplete,
        [high, low, ..] => {
            let gse_length = usize::from(u16::from_be_bytes([high, low]) & 0x0FFF);
            field
                .split_at_checked(2 + gse_length)
                .map_or(Split::Incomplete, |(packet, rest)| Split::Packet { packet, rest })
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Packet<'a> {
    Complete {
        protocol: u16,
        label: LabelField,
        data: &'a [u8],
    },
    First {
        frag_id: u8,
        total_length: u16,
        protocol: u16,
        label: LabelField,
        data: &'a [u8],
    },
    /// A middle fragment or, with its `crc`, the last. `odd_label_type` is any other than 11.
    Later {
        frag_id: u8,
        data: &'a [u8],
        crc: Option<u32>,
        odd_label_type: bool,
    },
}

impl<'a> Packet<'a> {
    /// Reads one packet, as [`split`] cut it.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, DropReason> {
        let (fixed, body) = take::<2>(bytes)?;
        let flags = u16::from_be_bytes(fixed);
        let (start, end) = (flags & START != 0, flags & END != 0);
        if start && end {
            let (protocol, rest) = take(body)?;
            let (label, data) = LabelField::parse(fixed[0], rest)?;
            return Ok(Self::Complete { protocol: u16::from_be_bytes(protocol), label, data });
        }
        let ([frag_id], body) = take(body)?;
        if start {
            let (total_length, rest) = take(body)?;
            let (protocol, rest) = take(rest)?;
            let (label, data) = LabelField::parse(fixed[0], rest)?;
            let [total_length, protocol] = [total_length, protocol].map(u16::from_be_bytes);
            return Ok(Self::First { frag_id, total_length, protocol, label, data });
        }
        let (data, crc) = if end {
            let (data, crc) = body.split_last_chunk().ok_or(DropReason::GseMalformed)?;
            (data, Some(u32::from_be_bytes(*crc)))
        } else {
            (body, None)
        };
        Ok(Self::Later { frag_id, data, crc, odd_label_type: flags & 0x3000 != 0x3000 })
    }
}

#[inline(always)]
fn take<const N: usize>(bytes: &[u8]) -> Result<([u8; N], &[u8]), DropReason> {
    bytes.split_first_chunk().map(|(field, rest)| (*field, rest)).ok_or(DropReason::GseMalformed)
}
