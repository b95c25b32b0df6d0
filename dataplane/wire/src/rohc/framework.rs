//! What all profiles share (section 5.2): padding, feedback, segments and CIDs.

use super::encoding::{Reader, write_variable};
use super::{Compressed, MALFORMED, Result, chains};

pub(super) const IR: u8 = 0xFC;
pub(super) const IR_DYN: u8 = 0xF8;
const ADD_CID: u8 = 0xE0;

/// What is left of a PDU without its padding and its feedback.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Element<'a> {
    Nothing,
    Segment { bytes: &'a [u8], is_last: bool },
    Packet(&'a [u8]),
}

impl<'a> Element<'a> {
    #[inline]
    pub fn parse(mut pdu: &'a [u8]) -> Result<Self> {
        loop {
            match *pdu {
                [] => return Ok(Self::Nothing),
                [ADD_CID, ref rest @ ..] => pdu = rest,
                [0xF0, size, ref rest @ ..] => pdu = rest.get(size.into()..).ok_or(MALFORMED)?,
                [code @ 0xF1..=0xF7, ref rest @ ..] => {
                    pdu = rest.get((code & 7).into()..).ok_or(MALFORMED)?
                }
                [kind @ (0xFE | 0xFF), ref bytes @ ..] => {
                    return Ok(Self::Segment { bytes, is_last: kind == 0xFF });
                }
                _ => return Ok(Self::Packet(pdu)),
            }
        }
    }
}

/// The packet that joined segments hold, if their FCS-32 is right.
pub fn unseal(unit: &[u8]) -> Option<&[u8]> {
    let (packet, fcs) = unit.split_last_chunk()?;
    (!packet.is_empty() && crc32fast::hash(packet) == u32::from_le_bytes(*fcs)).then_some(packet)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cid {
    /// Less than [`Self::count`].
    pub number: u16,
    pub is_large: bool,
}

impl Cid {
    pub const fn count(is_large: bool) -> u16 {
        if is_large { 1 << 14 } else { 16 }
    }

    /// Starts a packet whose first byte is `kind`.
    #[inline(always)]
    pub(super) fn write(self, kind: u8, out: &mut Compressed) {
        if !self.is_large && self.number > 0 {
            out.push(ADD_CID | self.number as u8);
        }
        out.push(kind);
        if self.is_large {
            write_variable(out, self.number.into());
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    pub cid: u16,
    /// The first byte, which a large CID parts from the others.
    pub(super) kind: u8,
    pub(super) body: &'a [u8],
    pub(super) whole: &'a [u8],
}

impl<'a> Packet<'a> {
    #[inline(always)]
    pub fn parse(whole: &'a [u8], has_large_cid: bool) -> Result<Self> {
        let mut body = whole;
        let (cid, kind) = match body.byte()? {
            kind if has_large_cid => (body.variable()?.value, kind),
            added @ ADD_CID..0xF0 => ((added & 15).into(), body.byte()?),
            kind => (0, kind),
        };
        let is_sound = matches!(kind, ..ADD_CID | IR_DYN | IR | 0xFD) && cid < Cid::count(true).into();
        is_sound.then_some(Self { cid: cid as u16, kind, body, whole }).ok_or(MALFORMED)
    }

    /// Whether it starts a context.
    #[inline]
    pub fn is_ir(&self) -> bool {
        self.kind & !1 == IR
    }

    /// An IR packet can be checked with no context, before one gives way to it.
    pub fn check_ir(&self) -> Result<()> {
        chains::read_ir(self).map(|_| ())
    }
}
