//! A lane for each stream and MODCOD: the terminals whose admitted packets will share its next frame.

use gsehub_wire::bbframe::BbHeader;
use gsehub_wire::modcod::Modcod;

use super::config::{CarrierConfig, TerminalId};
use super::meter::AIR_UNITS;
use super::terminal::{SEATED, STANDBY};
use crate::Nanos;
use crate::acm::Reach;
use crate::lists::{Lists, Member};

/// What fragmenting a PDU between two frames adds: two headers, a CRC, and a label sent again.
pub(super) const FRAGMENTATION_OVERHEAD: u32 = 16;
const RANKS: usize = 128;

/// A stream, and a MODCOD's rank from the most robust up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct LaneId(u16);

impl LaneId {
    #[inline]
    fn new(stream: usize, rank: u32) -> Self {
        Self((stream * RANKS) as u16 + rank as u16)
    }

    #[inline]
    pub fn stream(self) -> usize {
        self.index() / RANKS
    }

    #[inline]
    pub fn rank(self) -> usize {
        self.index() % RANKS
    }

    #[inline]
    fn index(self) -> usize {
        self.0.into()
    }
}

/// When admitted packets have to leave.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Deadline {
    pub at: Nanos,
    /// One has missed its limit in a congested carrier, and leaves as soon as nothing else can be admitted.
    pub has_late: bool,
}

impl Deadline {
    pub const NONE: Self = Self { at: Nanos::MAX, has_late: false };

    #[inline]
    pub fn and(self, other: Self) -> Self {
        Self { at: self.at.min(other.at), has_late: self.has_late | other.has_late }
    }
}

/// What is the same for a MODCOD on every stream.
#[derive(Debug, Clone, Copy)]
pub(super) struct Rank {
    pub modcod: Modcod,
    pub capacity: u32,
    /// Units of air for a byte, over 256.
    pub air_price: u64,
    /// The same, if a frame had no header.
    pub ideal_price: u64,
    /// Its short frame: for all terminals, and for those that take both lengths.
    short: [Option<Modcod>; 2],
}

/// What waits in a lane, or a part of that.
#[derive(Debug, Clone, Copy)]
pub(super) struct Load {
    /// With their headers.
    pub bytes: u32,
    pub deadline: Deadline,
    /// Whose deadline that is.
    pub due_for: TerminalId,
    /// All its terminals take both lengths.
    pub both_lengths: bool,
}

impl Load {
    pub const EMPTY: Self =
        Self { bytes: 0, deadline: Deadline::NONE, due_for: TerminalId(0), both_lengths: true };

    #[inline]
    pub fn add(&mut self, more: Self) {
        if more.deadline.at < self.deadline.at {
            self.due_for = more.due_for;
        }
        self.bytes += more.bytes;
        self.deadline = self.deadline.and(more.deadline);
        self.both_lengths &= more.both_lengths;
    }
}

/// A list of terminals for each lane, with bitmaps that find the lanes in use.
#[derive(Debug)]
pub(super) struct LaneLists<const KIND: usize> {
    lists: Lists<KIND>,
    /// By stream, with a bit for each rank.
    occupied: Box<[u128]>,
}

impl<const KIND: usize> LaneLists<KIND> {
    fn new(streams: usize) -> Self {
        Self { lists: Lists::new(streams * RANKS), occupied: vec![0; streams].into() }
    }

    #[inline]
    pub fn front(&self, lane: LaneId) -> Option<TerminalId> {
        self.lists.front(lane.index()).map(TerminalId)
    }

    #[inline(always)]
    pub fn move_to_back(&mut self, terminals: &mut [impl Member<KIND>], lane: LaneId, id: TerminalId) {
        self.lists.move_to_back(terminals, lane.index(), id.0);
        self.occupied[lane.stream()] |= 1 << lane.rank();
    }

    #[inline(always)]
    pub fn move_to_front(&mut self, terminals: &mut [impl Member<KIND>], lane: LaneId, id: TerminalId) {
        self.lists.move_to_front(terminals, lane.index(), id.0);
        self.occupied[lane.stream()] |= 1 << lane.rank();
    }

    pub fn iter(&self, terminals: &[impl Member<KIND>], lane: LaneId) -> impl Iterator<Item = TerminalId> {
        self.lists.iter(terminals, lane.index()).map(TerminalId)
    }

    #[inline(always)]
    pub fn remove(&mut self, terminals: &mut [impl Member<KIND>], lane: LaneId, id: TerminalId) {
        self.lists.remove(terminals, id.0);
        if self.front(lane).is_none() {
            self.occupied[lane.stream()] &= !(1 << lane.rank());
        }
    }

    /// The lanes of a stream that are in use now, from `rank` up.
    #[inline]
    pub fn lanes_from(&self, stream: usize, rank: usize) -> impl Iterator<Item = LaneId> + use<KIND> {
        let first = Some(self.occupied[stream] & (u128::MAX << rank)).filter(|&bits| bits != 0);
        std::iter::successors(first, |bits| Some(bits & (bits - 1)).filter(|&bits| bits != 0))
            .map(move |bits| LaneId::new(stream, bits.trailing_zeros()))
    }
}

#[derive(Debug)]
pub(super) struct Lanes {
    ranks: Box<[Rank]>,
    /// By MODCOD: its own rank, and the lowest that decodes it.
    rank_of: [u8; Modcod::COUNT],
    first_decoding: [u8; Modcod::COUNT],
    loads: Box<[Load]>,
    /// Terminals with admitted packets, those with foremost ones at the front.
    pub seated: LaneLists<SEATED>,
    /// Terminals that may have more to fill a frame with. One that has none leaves only when it is asked.
    pub standby: LaneLists<STANDBY>,
    /// Over all lanes.
    pub deadline: Deadline,
    pub has_full: bool,
}

impl Lanes {
    pub fn new(config: &CarrierConfig) -> Self {
        let (ladder, allowed) = (&config.ladder, config.ladder.allowed());
        let rank = |&modcod: &Modcod| {
            let capacity = modcod.data_field_len() as u32;
            let air = 256 * AIR_UNITS * u64::from(modcod.symbols(ladder.pilots()));
            let short = [false, true].map(|both_lengths| ladder.short_frame(Reach { modcod, both_lengths }));
            Rank {
                modcod,
                capacity,
                air_price: air / u64::from(capacity - FRAGMENTATION_OVERHEAD),
                ideal_price: air / u64::from(capacity + BbHeader::LEN as u32),
                short,
            }
        };
        let (mut rank_of, mut first_decoding) = ([u8::MAX; Modcod::COUNT], [0; Modcod::COUNT]);
        for (index, &modcod) in allowed.iter().enumerate() {
            rank_of[modcod.index()] = index as u8;
            first_decoding[modcod.index()] =
                allowed.partition_point(|&other| ladder.threshold(other) < ladder.threshold(modcod)) as u8;
        }
        Self {
            ranks: allowed.iter().map(rank).collect(),
            rank_of,
            first_decoding,
            loads: vec![Load::EMPTY; config.streams.len() * RANKS].into(),
            seated: LaneLists::new(config.streams.len()),
            standby: LaneLists::new(config.streams.len()),
            deadline: Deadline::NONE,
            has_full: false,
        }
    }

    /// # Panics
    /// If the carrier does not allow the MODCOD.
    pub fn id(&self, stream: usize, modcod: Modcod) -> LaneId {
        let rank = self.rank_of[modcod.index()];
        assert!(usize::from(rank) < self.ranks.len(), "the carrier does not allow {modcod}");
        LaneId::new(stream, rank.into())
    }

    #[inline]
    pub fn load(&self, lane: LaneId) -> &Load {
        &self.loads[lane.index()]
    }

    #[inline]
    pub fn rank(&self, lane: LaneId) -> &Rank {
        &self.ranks[lane.rank()]
    }

    /// The bytes that it lacks to fill a frame.
    #[inline]
    pub fn room(&self, lane: LaneId) -> u32 {
        self.rank(lane).capacity.saturating_sub(self.load(lane).bytes)
    }

    /// The short frame that its seated terminals decode. Unless they are `alone` in it, better links must too.
    pub fn short_frame(&self, lane: LaneId, is_alone: bool) -> Option<Modcod> {
        self.rank(lane).short[usize::from(self.load(lane).both_lengths && is_alone)]
    }

    /// The lowest rank whose terminals all decode `modcod`.
    #[inline]
    pub fn first_decoding(&self, modcod: Modcod) -> usize {
        self.first_decoding[modcod.index()].into()
    }

    /// Every lane with admitted packets.
    #[inline]
    pub fn in_use(&self) -> impl Iterator<Item = LaneId> {
        (0..self.seated.occupied.len()).flat_map(|stream| self.seated.lanes_from(stream, 0))
    }

    /// Whether a terminal with a better link has packets, or had some lately.
    pub fn has_better_than(&self, lane: LaneId) -> bool {
        (self.seated.occupied[lane.stream()] | self.standby.occupied[lane.stream()]) >> lane.rank() > 1
    }

    /// For a terminal that is seated.
    #[inline]
    pub fn add(&mut self, lane: LaneId, more: Load, now: Nanos) {
        self.loads[lane.index()].add(more);
        self.note(lane, now);
    }

    /// Call [`Self::summarise`] afterwards.
    #[inline]
    pub fn set_load(&mut self, lane: LaneId, load: Load) {
        self.loads[lane.index()] = load;
    }

    pub fn summarise(&mut self, now: Nanos) {
        (self.deadline, self.has_full) = (Deadline::NONE, false);
        for stream in 0..self.seated.occupied.len() {
            self.seated.lanes_from(stream, 0).for_each(|lane| self.note(lane, now));
        }
    }

    #[inline]
    fn note(&mut self, lane: LaneId, now: Nanos) {
        let is_full = self.room(lane) == 0;
        let deadline = &mut self.loads[lane.index()].deadline;
        if is_full {
            deadline.at = deadline.at.min(now);
        }
        (self.deadline, self.has_full) = (self.deadline.and(*deadline), self.has_full | is_full);
    }
}
