//! A transport stream in baseband frames (EN 302 307-1 clauses 5.1.2 to 5.1.5, and annex D).
//!
//! The CRC-8 of each packet stands where the next one's sync byte was. Here it is taken for the
//! end of its own packet, and sent without waiting for the next, so that a stream may pause anywhere.

use std::ops::Range;

use super::{BbHeader, Frame, StreamFormat};
use crate::DropReason;
use crate::crc::crc8;
use crate::ts::{NULL_PACKET, PACKET_LEN, Packet, PacketBytes, Pid, SYNC};

const ISSY_LEN: usize = 3;
const LONGEST_UNIT: usize = PACKET_LEN + ISSY_LEN + 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct TsOptions {
    /// Null packets are deleted, and counted in a byte after the next packet.
    pub npd: bool,
    /// Each packet gets its time of arrival, in the long form.
    pub issy: bool,
}

impl TsOptions {
    /// The bytes that a packet takes in a frame.
    pub fn unit_len(self) -> usize {
        PACKET_LEN + ISSY_LEN * usize::from(self.issy) + usize::from(self.npd)
    }
}

/// The sender of one stream.
#[derive(Debug, Clone)]
pub struct TsFramer {
    options: TsOptions,
    deleted: u8,
    /// The last packet without its sync byte, then its ISSY, its DNP and its CRC.
    unit: [u8; LONGEST_UNIT],
    unsent: Range<usize>,
    has_begun: bool,
}

impl TsFramer {
    pub fn new(options: TsOptions) -> Self {
        Self { options, deleted: 0, unit: [0; LONGEST_UNIT], unsent: 0..0, has_begun: false }
    }

    /// The bytes of a packet that the last frame had no room for.
    pub fn unsent_len(&self) -> usize {
        self.unsent.len()
    }

    /// Starts the next frame's data field, of at least [`super::MIN_DATA_FIELD`] bytes.
    pub fn begin<'a>(&'a mut self, field: &'a mut [u8]) -> TsField<'a> {
        let first_crc = match self.unsent.len() {
            _ if !self.has_begun => 0,
            0 => self.options.unit_len() - 1,
            unsent => unsent - 1,
        };
        let mut writer = TsField { framer: self, field, used: 0, first_crc };
        writer.write_unsent();
        writer
    }
}

#[derive(Debug)]
pub struct TsField<'a> {
    framer: &'a mut TsFramer,
    field: &'a mut [u8],
    used: usize,
    first_crc: usize,
}

impl TsField<'_> {
    pub fn room(&self) -> usize {
        self.field.len() - self.used
    }

    /// Only while there is room. What does not fit leads the next frame. `clock` counts symbols.
    pub fn put(&mut self, packet: &PacketBytes, clock: u32) {
        let is_deleted = self.framer.options.npd && Packet(packet).pid() == Pid::NULL;
        match self.framer.deleted.checked_add(1).filter(|_| is_deleted) {
            Some(deleted) => self.framer.deleted = deleted,
            None => self.send(packet, clock),
        }
    }

    /// Ends the stream, whose last null packets only a packet after them can tell of. Only while there is room.
    pub fn flush(&mut self, clock: u32) {
        if let Some(others) = self.framer.deleted.checked_sub(1) {
            self.framer.deleted = others;
            self.send(&NULL_PACKET, clock);
        }
    }

    fn send(&mut self, packet: &PacketBytes, clock: u32) {
        let TsFramer { options, deleted, unit, unsent, has_begun } = self.framer;
        if !std::mem::replace(has_begun, true) {
            // In the place of the CRC of a packet before the first.
            self.field[self.used] = 0;
            self.used += 1;
        }
        let crc_at = options.unit_len() - 1;
        unit[..PACKET_LEN - 1].copy_from_slice(&packet[1..]);
        unit[PACKET_LEN - 1..][..ISSY_LEN]
            .copy_from_slice(&(0x80_0000 | clock & 0x3F_FFFF).to_be_bytes()[1..]);
        if options.npd {
            unit[crc_at - 1] = std::mem::take(deleted);
        }
        unit[crc_at] = crc8(&unit[..crc_at]);
        *unsent = 0..crc_at + 1;
        self.write_unsent();
    }

    fn write_unsent(&mut self) {
        let unsent = &self.framer.unit[self.framer.unsent.clone()];
        let len = unsent.len().min(self.room());
        self.field[self.used..][..len].copy_from_slice(&unsent[..len]);
        self.used += len;
        self.framer.unsent.start += len;
    }

    /// The header of a single ACM stream; set the ISI, CCM and roll-off on it.
    pub fn finish(self) -> BbHeader {
        let options = self.framer.options;
        BbHeader {
            format: StreamFormat::TransportStream,
            issyi: options.issy,
            npd_or_lite: options.npd,
            upl: 8 * options.unit_len() as u16,
            data_field_len: self.used as u16,
            sync: SYNC,
            syncd: if self.first_crc < self.used {
                8 * self.first_crc as u16
            } else {
                BbHeader::NO_PACKET_START
            },
            ..BbHeader::GSE
        }
    }
}

/// The receiver of one stream.
#[derive(Debug, Clone)]
pub struct TsDeframer {
    /// A sync byte, then what has come of a packet with its ISSY and DNP.
    unit: [u8; LONGEST_UNIT],
    /// Of `unit`, or 0 until a frame has shown where a packet starts.
    filled: usize,
    unit_len: usize,
}

impl Default for TsDeframer {
    fn default() -> Self {
        Self { unit: [SYNC; LONGEST_UNIT], filled: 0, unit_len: 0 }
    }
}

impl TsDeframer {
    /// Gives each packet whose CRC-8 is in this frame, after any null packets that were deleted before it.
    pub fn push(&mut self, frame: &Frame<'_>, mut each: impl FnMut(Result<&PacketBytes, DropReason>)) {
        let (header, mut field) = (&frame.header, frame.data_field());
        let unit_len = usize::from(header.upl / 8);
        let issy_len = unit_len.checked_sub(PACKET_LEN + usize::from(header.npd_or_lite));
        if !matches!((header.issyi, issy_len, header.upl % 8), (false, Some(0), 0) | (true, Some(2 | 3), 0)) {
            return each(Err(DropReason::NotGse));
        }
        let first_crc = usize::from(header.syncd / 8).min(field.len());
        let goes_on = self.filled > 0
            && self.unit_len == unit_len
            && first_crc == (unit_len - self.filled).min(field.len());
        if !goes_on {
            if self.filled > 0 {
                each(Err(DropReason::SliceLost));
            }
            (self.filled, self.unit_len) = (usize::from(first_crc < field.len()), unit_len);
            field = field.get(first_crc + 1..).unwrap_or_default();
        }
        while !field.is_empty() {
            let (part, after) = field.split_at((unit_len - self.filled).min(field.len()));
            self.unit[self.filled..][..part.len()].copy_from_slice(part);
            self.filled += part.len();
            let Some((&crc, after)) = after.split_first() else { break };
            (field, self.filled) = (after, 1);
            match self.unit.first_chunk().filter(|_| crc8(&self.unit[1..unit_len]) == crc) {
                None => each(Err(DropReason::TsCrcMismatch)),
                Some(packet) => {
                    let deleted = if header.npd_or_lite { self.unit[unit_len - 1] } else { 0 };
                    (0..deleted).for_each(|_| each(Ok(&NULL_PACKET)));
                    each(Ok(packet));
                }
            }
        }
    }

    /// Ends the input, and says whether that was inside a packet other than a null one.
    pub fn finish(&mut self) -> bool {
        let filled = std::mem::take(&mut self.filled);
        filled > 1 && (filled < 3 || Pid::new(u16::from_be_bytes([self.unit[1], self.unit[2]])) != Pid::NULL)
    }
}
