//! One stream of a carrier: its GSE sender, and its waiting terminals sorted by MODCOD.

use std::sync::LazyLock;

use gsehub_wire::Simd;
use gsehub_wire::bbframe::{RollOff, RollOffSignaller};
use gsehub_wire::gse::{Sender, SenderOptions};
use gsehub_wire::modcod::Modcod;

use super::roster::Lane;
use super::terminal::{Terminal, TerminalId};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct StreamConfig {
    /// `None` for the only stream of a carrier.
    pub isi: Option<u8>,
    pub options: SenderOptions,
}

#[derive(Debug)]
pub(super) struct Stream {
    pub isi: Option<u8>,
    pub sender: Sender,
    pub roll_off: RollOffSignaller,
    pub lanes: Lanes,
    /// The terminal that must decode the next frame, which holds the rest of its GSE-HEM packet.
    pub sliced_for: Option<TerminalId>,
}

impl Stream {
    pub fn new(config: StreamConfig, roll_off: RollOff, simd: Simd) -> Self {
        Self {
            isi: config.isi,
            sender: Sender::new(config.options, simd),
            roll_off: RollOffSignaller::new(roll_off),
            lanes: Lanes { ranks: *RANKS, lanes: [Lane::default(); Modcod::COUNT], occupied: 0 },
            sliced_for: None,
        }
    }
}

/// Each MODCOD's place when they are sorted from the most robust up.
static RANKS: LazyLock<[u8; Modcod::COUNT]> = LazyLock::new(|| {
    let mut sorted: Vec<Modcod> = Modcod::all().collect();
    sorted.sort_by_key(|modcod| modcod.threshold());
    let mut ranks = [0; Modcod::COUNT];
    for (rank, modcod) in sorted.iter().enumerate() {
        ranks[modcod.index()] = rank as u8;
    }
    ranks
});

/// A lane for each MODCOD, with a bitmap that finds the next occupied one in a step.
#[derive(Debug)]
pub(super) struct Lanes {
    ranks: [u8; Modcod::COUNT],
    /// By rank.
    lanes: [Lane; Modcod::COUNT],
    occupied: u128,
}

impl Lanes {
    #[inline]
    fn rank(&self, modcod: Modcod) -> usize {
        self.ranks[modcod.index()].into()
    }

    #[inline]
    pub fn lane(&mut self, modcod: Modcod) -> &mut Lane {
        &mut self.lanes[self.rank(modcod)]
    }

    #[inline]
    pub fn join(&mut self, terminals: &mut [Terminal], id: TerminalId, modcod: Modcod) {
        self.lane(modcod).push_back(terminals, id);
        self.occupied |= 1 << self.rank(modcod);
    }

    #[inline]
    pub fn leave(&mut self, terminals: &mut [Terminal], id: TerminalId, modcod: Modcod) {
        self.lane(modcod).remove(terminals, id);
        if self.lane(modcod).front().is_none() {
            self.occupied &= !(1 << self.rank(modcod));
        }
    }

    /// Whose turn it is among the weakest links that decode `modcod`.
    #[inline]
    pub fn next_decoding(&self, modcod: Modcod) -> Option<TerminalId> {
        let rank = self.rank(modcod);
        self.lanes.get(rank + (self.occupied >> rank).trailing_zeros() as usize)?.front()
    }

    #[inline]
    pub fn has_better_than(&self, modcod: Modcod) -> bool {
        self.occupied >> self.rank(modcod) > 1
    }
}
