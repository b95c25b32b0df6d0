//! Joins a datagram that came in several sections. They carry no number of their datagram, so only neighbours are joined.

use gsehub_wire::gse::Label;
use gsehub_wire::mpe::{self, Section};
use gsehub_wire::{DropReason, Quirk};

use super::ReceiverCounters;

/// LLC and SNAP.
const SNAP_LEN: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Expected {
    label: Label,
    number: u8,
    last_number: u8,
}

#[derive(Debug)]
pub(super) struct Joiner {
    expected: Option<Expected>,
    has_snap: bool,
    /// It never outgrows its first capacity.
    bytes: Vec<u8>,
}

impl Joiner {
    pub fn new() -> Self {
        Self { expected: None, has_snap: false, bytes: Vec::with_capacity(mpe::MAX_JOINED_LEN) }
    }

    /// Forgets the open datagram, and says whether there was one.
    pub fn abandon(&mut self) -> bool {
        self.expected.take().is_some()
    }

    /// The datagram that this section completes: whether it is in LLC/SNAP, and its bytes.
    #[inline]
    pub fn push<'a>(
        &'a mut self,
        section: Section<'a>,
        counters: &mut ReceiverCounters,
    ) -> Option<(bool, &'a [u8])> {
        let Section { label, has_snap, number, last_number, mut payload, .. } = section;
        if last_number == 0 && self.expected.is_none_or(|open| open.label != label) {
            return Some((has_snap, payload));
        }
        let expected = self.expected.take();
        if number == 0 {
            counters.drops.add(DropReason::SectionMissing, expected.is_some().into());
            self.has_snap = has_snap;
            self.bytes.clear();
        } else if expected != Some(Expected { label, number, last_number }) {
            counters.drops.count(DropReason::SectionMissing);
            return None;
        } else if has_snap && self.has_snap {
            // The standard does not say whether each section repeats it.
            payload =
                self.bytes.get(..SNAP_LEN).and_then(|snap| payload.strip_prefix(snap)).unwrap_or(payload);
        }
        if self.bytes.len() + payload.len() > mpe::MAX_JOINED_LEN {
            counters.drops.count(DropReason::PduTooLong);
            return None;
        }
        self.bytes.extend_from_slice(payload);
        if number < last_number {
            self.expected = Some(Expected { label, number: number + 1, last_number });
            return None;
        }
        counters.reassembled += u64::from(number > 0);
        counters.quirks.add(Quirk::MultiSection, (number > 0).into());
        Some((self.has_snap, &self.bytes))
    }
}
