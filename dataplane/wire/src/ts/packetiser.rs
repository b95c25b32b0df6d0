//! Packs units back to back into the packets of one PID (RFC 4326 section 6, H.222.0 clause 2.4.4).

use std::ops::Range;

use super::packet::header;
use super::{HEADER_LEN, PAYLOAD_LEN, PacketBytes, Pid, STUFFING, Units};

/// Unsent bytes move back to the front once they are this far in, so that the same cache lines serve again.
const SLACK: usize = 4096;

#[derive(Debug)]
pub struct Packetiser {
    pid: Pid,
    units: Units,
    counter: u8,
    /// It never outgrows its first capacity.
    bytes: Vec<u8>,
    unsent: Range<usize>,
    /// Those of the unsent bytes that end a unit which an earlier packet began.
    rest: usize,
}

impl Packetiser {
    pub fn new(pid: Pid, units: Units) -> Self {
        let bytes = Vec::with_capacity(2 * SLACK + units.longest());
        Self { pid, units, counter: 0, bytes, unsent: 0..0, rest: 0 }
    }

    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// For a PID that is taken over from another sender.
    pub fn set_counter(&mut self, next: u8) {
        self.counter = next;
    }

    #[inline]
    pub fn unsent_len(&self) -> usize {
        self.unsent.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.unsent.is_empty()
    }

    /// Whether one more unit could start in the next packet. If not, that packet gains nothing by waiting.
    #[inline]
    pub fn wants_more(&self) -> bool {
        self.can_start_at(self.unsent.len())
    }

    /// A unit's length is never cut in two: ULE forbids it, and some readers of sections trip over it.
    #[inline]
    fn can_start_at(&self, offset: usize) -> bool {
        offset + self.units.start_len() < PAYLOAD_LEN
    }

    /// The place for a unit of `len` bytes, which must state that length. There is always
    /// one while it [wants more](Self::wants_more), up to [`Units::longest`].
    #[inline]
    pub fn append(&mut self, len: usize) -> Option<&mut [u8]> {
        if self.unsent.start > SLACK {
            self.bytes.copy_within(self.unsent.clone(), 0);
            self.unsent = 0..self.unsent.len();
        }
        let (start, end) = (self.unsent.end, self.unsent.end + len);
        if end > self.bytes.capacity() {
            return None;
        }
        if end > self.bytes.len() {
            self.bytes.resize(end, 0);
        }
        self.unsent.end = end;
        Some(&mut self.bytes[start..end])
    }

    /// Writes the next packet, with stuffing after what there is.
    #[inline]
    pub fn write_packet(&mut self, packet: &mut PacketBytes) {
        let unsent = &self.bytes[self.unsent.clone()];
        let starts_unit = self.rest < unsent.len() && self.can_start_at(self.rest);
        packet[..HEADER_LEN].copy_from_slice(&header(self.pid, starts_unit, self.counter));
        packet[HEADER_LEN] = self.rest as u8;
        let mut end = self.rest;
        while self.can_start_at(end)
            && let Some(len) = unsent.get(end..).and_then(|start| self.units.stated_len(start))
        {
            end += len;
        }
        let payload = &mut packet[HEADER_LEN + usize::from(starts_unit)..];
        let (used, stuffing) = payload.split_at_mut(end.min(payload.len()));
        used.copy_from_slice(&unsent[..used.len()]);
        stuffing.fill(STUFFING);
        self.unsent.start += used.len();
        (self.rest, self.counter) = (end - used.len(), self.counter.wrapping_add(1));
    }
}
