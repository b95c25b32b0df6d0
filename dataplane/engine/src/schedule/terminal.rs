//! What a carrier knows of each terminal.

use gsehub_wire::gse::Label;
use gsehub_wire::modcod::Modcod;

use super::roster::Links;
use crate::classify::Class;
use crate::queue::Queue;

/// A place in a carrier's [`TerminalTable`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TerminalId(pub u32);

impl TerminalId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TerminalConfig {
    /// An index into the carrier's streams.
    pub stream: u8,
    pub label: Label,
    /// The least robust MODCOD that it decodes.
    pub modcod: Modcod,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct TerminalCounters {
    /// PDUs wholly sent.
    pub packets: u64,
    pub bytes: u64,
    /// PDUs that its queues refused.
    pub dropped: u64,
    pub queued: u64,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Terminal {
    /// `None` while the place is vacant.
    pub config: Option<TerminalConfig>,
    pub links: [Links; 2],
    /// Whether it is in the rosters.
    pub enrolled: bool,
    /// A bit for each class that has packets.
    pub waiting: u8,
    /// The class whose turn it is.
    pub class: Class,
    /// The front packet of `class` is partly sent.
    pub fragmenting: bool,
    pub packets: u64,
    pub bytes: u64,
    pub dropped: u64,
    pub queues: [Queue; Class::COUNT],
}

impl Terminal {
    /// After a packet has left, passes the turn to the next class that has any.
    #[inline]
    pub fn next_class(&mut self) {
        let current = self.class.index() as u32;
        if self.queues[self.class.index()].len() == 0 {
            self.waiting &= !(1 << current);
        }
        self.class =
            Class::new((current + 1 + self.waiting.rotate_right(current + 1).trailing_zeros()) as u8);
    }

    pub fn counters(&self) -> TerminalCounters {
        let queued = self.queues.iter().map(|queue| u64::from(queue.len())).sum();
        TerminalCounters { packets: self.packets, bytes: self.bytes, dropped: self.dropped, queued }
    }
}

/// Room for a carrier's terminals. It is made apart, so that a worker can be handed a larger one.
#[derive(Debug, Default)]
pub struct TerminalTable(pub(super) Box<[Terminal]>);

impl TerminalTable {
    pub fn with_places(places: usize) -> Self {
        Self(vec![Terminal::default(); places].into())
    }
}
