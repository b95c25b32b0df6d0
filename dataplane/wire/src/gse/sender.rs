//! What a GSE sender remembers from frame to frame: open PDUs, their deadlines, and a sliced packet.

use std::ops::Range;

use super::{FieldWriter, Label, MAX_PACKET_LEN, MAX_TOTAL_LENGTH, REASSEMBLY_FRAMES};
use crate::Simd;
use crate::bbframe::MIN_DATA_FIELD;
use crate::crc::Crc32;

/// Some receivers drop Frag_ID 255, so it stays unused.
const FRAG_IDS: u8 = 255;
/// The fixed bytes and the Frag_ID of a middle or last fragment.
pub(super) const LATER_HEADER_LEN: usize = 3;
pub(super) const CRC_LEN: usize = 4;

/// What the receivers of a stream can be relied on to take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    pub pdu_len: usize,
    pub packet_len: usize,
    pub fragments: u64,
    /// The frames that a PDU may span, counting its first.
    pub frames: u64,
}

impl Limits {
    pub const FULL: Self = Self {
        pdu_len: MAX_TOTAL_LENGTH,
        packet_len: MAX_PACKET_LEN,
        fragments: u64::MAX,
        frames: REASSEMBLY_FRAMES,
    };
    pub const LITE: Self = Self { pdu_len: 1800, packet_len: 1800, fragments: 6, frames: 64 };

    /// The longest PDU, extension headers included, that can be sent to `label`.
    #[inline]
    pub fn longest_pdu(&self, label: Label) -> usize {
        self.pdu_len.min(MAX_TOTAL_LENGTH - 2 - label.byte_len())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SenderOptions {
    /// GSE-HEM: slice the last packet across frames, where plain GSE fragments it.
    pub hem: bool,
    /// Keep to [`Limits::LITE`].
    pub lite: bool,
    pub reuse_labels: bool,
}

impl Default for SenderOptions {
    fn default() -> Self {
        Self { hem: false, lite: false, reuse_labels: true }
    }
}

impl SenderOptions {
    pub fn limits(&self) -> Limits {
        if self.lite { Limits::LITE } else { Limits::FULL }
    }
}

/// A PDU of which some fragments have been sent.
#[derive(Debug, Clone, Copy)]
pub(super) struct Open {
    pub owner: u32,
    pub label: Label,
    pub frag_id: u8,
    pub unsent: usize,
    pub crc: Crc32,
    pub fragments: u64,
    pub first_frame: u64,
}

/// The sender of one stream.
///
/// The caller keeps each PDU until it is wholly sent, and names it by an `owner` number of its own
/// choice. If it resumes the PDU that [`Sender::overdue`] names first in each frame, every PDU
/// finishes in time, whatever the sizes of the frames.
#[derive(Debug)]
pub struct Sender {
    pub(super) options: SenderOptions,
    pub(super) limits: Limits,
    pub(super) simd: Simd,
    /// Oldest first, and at most one a label, as the smallest legal receiver has one buffer.
    pub(super) open: Vec<Open>,
    /// A PDU could not start until an open one ends.
    blocked: bool,
    next_frag_id: u8,
    /// The number of the frame being written, or of the next.
    pub(super) frame: u64,
    pub(super) sliced: Box<[u8]>,
    pub(super) unsent_slice: Range<usize>,
}

impl Sender {
    pub fn new(options: SenderOptions, simd: Simd) -> Self {
        Self {
            options,
            limits: options.limits(),
            simd,
            open: Vec::with_capacity(FRAG_IDS.into()),
            blocked: false,
            next_frag_id: 0,
            frame: 0,
            sliced: vec![0; if options.hem { MAX_PACKET_LEN } else { 0 }].into(),
            unsent_slice: 0..0,
        }
    }

    #[inline]
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// Starts the next frame's data field, of at least [`MIN_DATA_FIELD`] bytes.
    #[inline]
    pub fn begin<'a>(&'a mut self, field: &'a mut [u8]) -> FieldWriter<'a> {
        FieldWriter::new(self, field)
    }

    /// Whether the next frame must carry the rest of a GSE-HEM packet.
    #[inline]
    pub fn has_slice(&self) -> bool {
        !self.unsent_slice.is_empty()
    }

    /// The bytes of that rest.
    pub fn slice_len(&self) -> usize {
        self.unsent_slice.len()
    }

    /// The bytes that the last fragment of `owner`'s open PDU would take.
    pub fn rest_len(&self, owner: u32) -> Option<usize> {
        self.position(owner).map(|index| LATER_HEADER_LEN + self.open[index].unsent + CRC_LEN)
    }

    /// The owner of the PDU that cannot wait for a later frame than the next.
    #[inline]
    pub fn overdue(&self) -> Option<u32> {
        self.open.first().filter(|_| self.blocked || !self.has_frames_to_spare(0)).map(|open| open.owner)
    }

    /// Forgets an open PDU. Receivers will time it out.
    pub fn abandon(&mut self, owner: u32) {
        if let Some(index) = self.position(owner) {
            self.close(index);
        }
    }

    pub(super) fn position(&self, owner: u32) -> Option<usize> {
        self.open.iter().position(|open| open.owner == owner)
    }

    pub(super) fn close(&mut self, index: usize) {
        self.open.remove(index);
        self.blocked = false;
    }

    /// Whether the open PDUs would finish in time after this frame and `more`, in the smallest frames.
    pub(super) fn has_frames_to_spare(&self, more: u64) -> bool {
        let Some(oldest) = self.open.first() else { return true };
        let owed: u64 = self.open.iter().map(|open| frames_to_finish(open.unsent)).sum();
        let slice = self.unsent_slice.len().div_ceil(MIN_DATA_FIELD) as u64;
        self.frame - oldest.first_frame + owed + slice + more < self.limits.frames
    }

    /// A Frag_ID for a PDU that may be opened now. They go round, so that a lost end harms nothing.
    pub(super) fn claim_frag_id(&mut self, label: Label, unsent: usize) -> Option<u8> {
        // Each open PDU is owed a frame, so the deadline also keeps a Frag_ID free.
        if self.open.iter().any(|open| open.label == label)
            || !self.has_frames_to_spare(frames_to_finish(unsent))
        {
            self.blocked = true;
            return None;
        }
        loop {
            let frag_id = self.next_frag_id;
            self.next_frag_id = (frag_id + 1) % FRAG_IDS;
            if self.open.iter().all(|open| open.frag_id != frag_id) {
                return Some(frag_id);
            }
        }
    }
}

/// The most frames that the rest of a PDU can need, if it goes first in each.
pub(super) fn frames_to_finish(unsent: usize) -> u64 {
    (unsent + CRC_LEN).div_ceil(MIN_DATA_FIELD - LATER_HEADER_LEN) as u64
}
