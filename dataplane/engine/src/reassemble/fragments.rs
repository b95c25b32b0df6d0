//! Puts GSE fragments together. Each stream has its own Frag_IDs; all share a fixed set of buffers.

use gsehub_wire::crc::Crc32;
use gsehub_wire::gse::{Label, LabelField, MAX_TOTAL_LENGTH, Pdu, REASSEMBLY_FRAMES, header_crc};
use gsehub_wire::{DropReason, Drops, Quirk, Simd};

use super::ReceiverCounters;

pub const STREAMS: usize = 256;
const FRAG_IDS: usize = 256;
/// Not a power of two, or the starts of all buffers would compete for the same cache sets.
const STRIDE: usize = MAX_TOTAL_LENGTH + 1 + 1600;

/// The header of a first fragment that passed the label filter.
#[derive(Debug, Clone, Copy)]
pub struct Start {
    pub total_length: u16,
    pub protocol: u16,
    pub field: LabelField,
    pub label: Label,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum FragId {
    Closed,
    /// Its PDU has been counted as dropped, so the remaining fragments are not.
    Ignored,
    Open {
        buffer: u16,
    },
}

#[derive(Debug, Clone)]
struct Stream {
    frag_ids: [FragId; FRAG_IDS],
    frame: u64,
    /// No PDU times out before this frame.
    next_check: u64,
}

#[derive(Debug, Clone, Copy)]
struct Partial {
    stream: u8,
    frag_id: u8,
    protocol: u16,
    label: Label,
    expected: usize,
    len: usize,
    crc: Crc32,
    last_frame: u64,
    /// Orders PDUs of all streams by age.
    serial: u64,
}

#[derive(Debug)]
pub struct Fragments {
    streams: Box<[Stream]>,
    partials: Box<[Option<Partial>]>,
    free: Vec<u16>,
    /// The pages of a buffer take up memory only once a PDU has reached them.
    bytes: Box<[u8]>,
    started: u64,
    lenient: bool,
    simd: Simd,
}

impl Fragments {
    pub fn new(buffers: u16, lenient: bool, simd: Simd) -> Self {
        let buffers = buffers.max(1);
        Self {
            streams: vec![
                Stream { frag_ids: [FragId::Closed; FRAG_IDS], frame: 0, next_check: u64::MAX };
                STREAMS
            ]
            .into(),
            partials: vec![None; buffers.into()].into(),
            free: (0..buffers).rev().collect(),
            bytes: vec![0; usize::from(buffers) * STRIDE].into(),
            started: 0,
            lenient,
            simd,
        }
    }

    pub fn is_like(&self, other: &Self) -> bool {
        (self.partials.len(), self.lenient) == (other.partials.len(), other.lenient)
    }

    pub fn open(&self) -> usize {
        self.partials.len() - self.free.len()
    }

    /// Discards every open PDU, and says how many there were.
    pub fn clear(&mut self) -> usize {
        (0..self.partials.len() as u16).filter_map(|buffer| self.close(buffer, FragId::Closed)).count()
    }

    #[inline]
    pub fn next_frame(&mut self, stream: u8, drops: &mut Drops) {
        let state = &mut self.streams[usize::from(stream)];
        state.frame += 1;
        if state.frame > state.next_check {
            self.expire(stream, drops);
        }
    }

    /// Takes a first fragment, or the reason why its PDU is not wanted.
    pub fn start(
        &mut self,
        stream: u8,
        frag_id: u8,
        start: Result<Start, DropReason>,
        data: &[u8],
        counters: &mut ReceiverCounters,
    ) {
        if let FragId::Open { buffer } = std::mem::replace(self.frag_id(stream, frag_id), FragId::Ignored) {
            self.close(buffer, FragId::Ignored);
            counters.drops.count(DropReason::FragIdReopened);
        }
        let Start { total_length, protocol, field, label } = match start {
            Ok(start) => start,
            Err(reason) => return counters.drops.count(reason),
        };
        let Some(expected) = usize::from(total_length).checked_sub(2 + field.len_as_sent()) else {
            return counters.drops.count(DropReason::PduTooLong);
        };
        let Some(buffer) = self.free.pop().or_else(|| self.evict_oldest(&mut counters.drops)) else { return };

        let state = &mut self.streams[usize::from(stream)];
        let last_frame = state.frame + REASSEMBLY_FRAMES;
        state.next_check = state.next_check.min(last_frame);
        state.frag_ids[usize::from(frag_id)] = FragId::Open { buffer };
        self.started += 1;
        let crc = header_crc(self.simd, total_length, protocol, field);
        self.partials[usize::from(buffer)] = Some(Partial {
            stream,
            frag_id,
            protocol,
            label,
            expected,
            len: 0,
            crc,
            last_frame,
            serial: self.started,
        });
        self.append(stream, frag_id, data, None, counters);
    }

    /// Takes a later fragment. The last comes with its `crc`, and may complete the PDU.
    pub fn append(
        &mut self,
        stream: u8,
        frag_id: u8,
        data: &[u8],
        crc: Option<u32>,
        counters: &mut ReceiverCounters,
    ) -> Option<Pdu<'_>> {
        let when_dropped = if crc.is_some() { FragId::Closed } else { FragId::Ignored };
        let buffer = match *self.frag_id(stream, frag_id) {
            FragId::Open { buffer } => buffer,
            FragId::Ignored => {
                *self.frag_id(stream, frag_id) = when_dropped;
                return None;
            }
            FragId::Closed => {
                counters.drops.count(DropReason::FragIdUnknown);
                return None;
            }
        };
        let partial = self.partials[usize::from(buffer)].as_mut()?;
        if partial.len + data.len() > partial.expected {
            self.close(buffer, when_dropped);
            counters.drops.count(DropReason::PduTooLong);
            return None;
        }
        let start = usize::from(buffer) * STRIDE;
        partial.crc =
            partial.crc.update_copying(self.simd, &mut self.bytes[start + partial.len..][..data.len()], data);
        partial.len += data.len();

        let crc = crc?;
        let partial = self.close(buffer, FragId::Closed)?;
        match (partial.expected - partial.len, partial.crc.value() == crc) {
            (0, true) => {}
            (2, true) if self.lenient => counters.quirks.count(Quirk::TotalLengthHigh),
            (missing, crc_is_right) => {
                counters.drops.count(match (missing, crc_is_right) {
                    (0, _) => DropReason::CrcMismatch,
                    (2, true) => DropReason::TotalLengthHigh,
                    _ => DropReason::PduTooShort,
                });
                return None;
            }
        }
        counters.reassembled += 1;
        Some(Pdu {
            protocol: partial.protocol,
            label: partial.label,
            data: &self.bytes[start..][..partial.len],
        })
    }

    fn frag_id(&mut self, stream: u8, frag_id: u8) -> &mut FragId {
        &mut self.streams[usize::from(stream)].frag_ids[usize::from(frag_id)]
    }

    fn close(&mut self, buffer: u16, next: FragId) -> Option<Partial> {
        let partial = self.partials[usize::from(buffer)].take()?;
        *self.frag_id(partial.stream, partial.frag_id) = next;
        self.free.push(buffer);
        Some(partial)
    }

    fn evict_oldest(&mut self, drops: &mut Drops) -> Option<u16> {
        let oldest = (0..self.partials.len())
            .min_by_key(|&buffer| self.partials[buffer].map(|partial| partial.serial))?;
        self.close(oldest as u16, FragId::Ignored);
        drops.count(DropReason::ReassemblyFull);
        self.free.pop()
    }

    #[cold]
    fn expire(&mut self, stream: u8, drops: &mut Drops) {
        let now = self.streams[usize::from(stream)].frame;
        let mut next_check = u64::MAX;
        for frag_id in 0..=u8::MAX {
            let FragId::Open { buffer } = *self.frag_id(stream, frag_id) else { continue };
            match self.partials[usize::from(buffer)] {
                Some(partial) if partial.last_frame >= now => next_check = next_check.min(partial.last_frame),
                _ => {
                    self.close(buffer, FragId::Closed);
                    drops.count(DropReason::ReassemblyTimeout);
                }
            }
        }
        self.streams[usize::from(stream)].next_check = next_check;
    }
}
