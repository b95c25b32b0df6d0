//! A carrier and its terminals. Its other methods are in `enqueue`, `admit`, `seat`, `frame`, `fill`, `framed`, `plain` and `refill`.

use std::sync::Arc;

use gsehub_wire::Simd;
use gsehub_wire::modcod::Modcod;

use super::clock::SymbolClock;
use super::config::{CarrierConfig, Fairness, Service, TerminalConfig, TerminalId};
use super::counters::CarrierCounters;
use super::lanes::{LaneId, Lanes};
use super::level::Account;
use super::plain::Plain;
use super::seat::{Profile, Seat};
use super::shares::Shares;
use super::stream::Stream;
use super::terminal::{Classes, LENGTH, Terminal, TerminalCounters, URGENT};
use crate::acm::{Ladder, Reach};
use crate::compress::{CompressionCounters, Compressor};
use crate::lists::{Lists, grow};
use crate::queue::{Backlog, CodelConfig, Longest, QueueLimits, Store};
use crate::{MILLISECOND, Nanos};

/// Room for a carrier's terminals. It is made apart, so that a worker can be handed a larger one.
/// Places that were never used take no memory but addresses.
#[derive(Debug)]
pub struct TerminalTable(Vec<Terminal>, Vec<Account>, Vec<Seat>);

impl TerminalTable {
    pub fn with_places(places: usize) -> Self {
        Self(Vec::with_capacity(places), Vec::with_capacity(places), Vec::with_capacity(places))
    }
}

/// Packets that leave it go to a `release` function, with a reason if they were not sent.
#[derive(Debug)]
pub struct Carrier<B> {
    pub(super) clock: SymbolClock,
    pub(super) ladder: Arc<Ladder>,
    pub(super) streams: Box<[Stream]>,
    /// If it is a plain transport stream. Taken out while its packets are written.
    pub(super) plain: Option<Box<Plain>>,
    /// When a transport stream in its frames next has tables to send.
    pub(super) tables_at: Nanos,
    pub(super) seats: Vec<Seat>,
    pub(super) terminals: Vec<Terminal>,
    pub(super) store: Store<B>,
    pub(super) longest: Longest<LENGTH>,
    /// One list: the terminals that have got packets with priority since the last frame.
    pub(super) urgent: Lists<URGENT>,
    pub(super) shares: Shares,
    pub(super) lanes: Lanes,
    /// The packets in all lanes.
    pub(super) admitted: Backlog,
    /// The last packet had to queue, and so the next probably will.
    pub(super) is_backlogged: bool,
    pub(super) classes: Classes,
    pub(super) limits: QueueLimits,
    pub(super) codel: CodelConfig,
    pub(super) fairness: Fairness,
    pub(super) ccm: bool,
    pub(super) idle_frames: Option<Nanos>,
    pub(super) idle_modcod: Modcod,
    /// Of its longest frame.
    pub(super) frame_time: Nanos,
    /// How long a congested carrier may put off what is late already.
    pub(super) patience: Nanos,
    /// The latest time that it has been told.
    pub(super) now: Nanos,
    pub(super) late_at: Option<Nanos>,
    pub(super) counters: CarrierCounters,
    pub(super) compressor: Box<Compressor>,
}

impl<B> Carrier<B> {
    pub fn new(config: &CarrierConfig, places: usize, simd: Simd) -> Self {
        let (modcod, lanes) = (config.ladder.most_robust(), Lanes::new(config));
        Self {
            clock: SymbolClock::new(config.symbols_per_second, config.pacing),
            ladder: config.ladder.clone(),
            streams: (0..config.streams.len())
                .map(|index| Stream::new(config, index, &lanes, simd))
                .collect(),
            plain: config.multiplex.as_ref().map(|multiplex| Plain::new(multiplex, simd).into()),
            tables_at: if config.streams.iter().any(|stream| stream.framed.is_some()) {
                0
            } else {
                Nanos::MAX
            },
            seats: Vec::with_capacity(places),
            terminals: Vec::with_capacity(places),
            store: Store::new(config.queue.carrier.packets),
            longest: Longest::new(config.queue.carrier),
            urgent: Lists::new(1),
            shares: Shares::new(config, places),
            lanes,
            admitted: Backlog::default(),
            is_backlogged: false,
            classes: Classes::new(config.classes),
            limits: config.queue,
            codel: config.codel,
            fairness: config.fairness,
            ccm: config.ccm,
            idle_frames: config.idle_frames,
            idle_modcod: config.ladder.short_frame(Reach { modcod, both_lengths: true }).unwrap_or(modcod),
            frame_time: config.frame_time(),
            patience: (100 * MILLISECOND).max(32 * config.frame_time()),
            now: 0,
            late_at: None,
            counters: CarrierCounters::default(),
            compressor: Compressor::new(config.compressor.clone()).into(),
        }
    }

    pub fn pilots(&self) -> bool {
        self.ladder.pilots()
    }

    pub fn clock(&self) -> &SymbolClock {
        &self.clock
    }

    /// Takes the air time that the modulator holds.
    pub fn handle_buffer_level(&mut self, now: Nanos, level: Nanos) {
        self.clock.handle_buffer_level(now, level);
    }

    pub fn counters(&self) -> &CarrierCounters {
        &self.counters
    }

    /// The other counters have the lengths of packets as they are sent.
    pub fn compression(&self) -> CompressionCounters {
        self.compressor.counters(self.now)
    }

    /// Those of header compression.
    pub fn forget_contexts(&mut self) {
        self.compressor.forget();
    }

    pub fn counters_of(&self, id: TerminalId) -> TerminalCounters {
        self.terminals
            .get(id.index())
            .map(|terminal| terminal.counters(&self.seats[id.index()]))
            .unwrap_or_default()
    }

    /// The counters of each place that has been used, in the order of the ids.
    pub fn terminal_counters(&self) -> impl Iterator<Item = TerminalCounters> {
        self.terminals.iter().zip(&self.seats).map(|(terminal, seat)| terminal.counters(seat))
    }

    /// The packets that wait, or are partly sent.
    pub fn queued(&self) -> u64 {
        self.store.backlog.packets.into()
    }

    /// The bytes of packets that count as sent, but whose end a later frame has to carry.
    pub fn unsent_bytes(&self) -> u64 {
        let of_streams: usize = self.streams.iter().map(Stream::unsent_len).sum();
        (of_streams + self.multiplex().map_or(0, |multiplex| multiplex.unsent_len())) as u64
    }

    /// Moves the terminals into a larger table, and leaves the old memory there.
    pub fn grow(&mut self, larger: &mut TerminalTable) {
        grow(&mut self.terminals, &mut larger.0);
        self.shares.terminals.grow(&mut larger.1);
        grow(&mut self.seats, &mut larger.2);
    }

    /// Adds or changes a group, up to [`MAX_GROUPS`](super::MAX_GROUPS).
    pub fn set_group(&mut self, group: u16, service: &Service) {
        self.shares.set_group(group, service);
    }

    /// Adds or changes a terminal. Its packets stay queued, and the change holds from the next frame.
    ///
    /// It allocates only if the table has no such place.
    ///
    /// # Panics
    /// If the carrier has no such stream, group or MODCOD.
    pub fn set_terminal(&mut self, id: TerminalId, config: &TerminalConfig, reach: Reach) {
        let stream = &self.streams[usize::from(config.stream)];
        let profile = Profile {
            label: config.label,
            lane: self.lane_for(config.stream.into(), reach.modcod),
            longest_pdu: stream.longest_pdu(config.label) as u16,
            overhead: stream.overhead(config.label),
            priority_cap: config.priority_cap,
            both_lengths: reach.both_lengths,
            is_signalling: config.is_signalling,
            compression: config.compression,
        };
        if self.terminals.len() <= id.index() {
            self.terminals.resize_with(id.index() + 1, Terminal::default);
            self.seats.resize_with(id.index() + 1, Seat::default);
            self.shares.terminals.extend_to(id.index() + 1);
        }
        self.shares.withdraw(id);
        self.shares.configure(id, config.group, &config.service);
        self.change_profile(id, profile);
        if self.terminals[id.index()].waiting != 0 {
            self.shares.enrol(id);
        }
    }

    /// Holds from the next frame, also for the rest of a PDU that is partly sent.
    ///
    /// # Panics
    /// If the carrier has no such MODCOD.
    pub fn set_reach(&mut self, id: TerminalId, Reach { modcod, both_lengths }: Reach) {
        if let Some(profile) = self.profile(id) {
            let lane = self.lane_for(profile.lane.stream(), modcod);
            self.change_profile(id, Profile { lane, both_lengths, ..profile });
        }
    }

    fn lane_for(&self, stream: usize, modcod: Modcod) -> LaneId {
        self.lanes
            .id(stream, self.streams[stream].config.framed.as_ref().map_or(modcod, |framed| framed.modcod))
    }

    /// Vacates a place, and gives back the packets that were queued there.
    pub fn remove_terminal(&mut self, id: TerminalId, mut release: impl FnMut(B)) {
        let Some(Profile { lane, .. }) = self.profile(id) else { return };
        self.shares.withdraw(id);
        self.shares.terminals.forget(id.0);
        self.urgent.remove(&mut self.terminals, id.0);
        self.longest.remove(&mut self.terminals, id.0);
        for mut row in self.unseat(id, lane, false).into_iter().filter(|row| !row.is_empty()) {
            while let Some(packet) = self.store.pop(&mut row) {
                self.admitted.subtract(self.store.node(&packet).len);
                self.store.free(packet, &mut release);
            }
            self.recount(lane);
            self.lanes.summarise(self.now);
        }
        self.seats[id.index()] = Seat::default();
        let terminal = &mut self.terminals[id.index()];
        while let Some(packet) = terminal.pop_any(&mut self.store) {
            self.store.free(packet, &mut release);
        }
        *terminal = Terminal::default();
    }

    /// Removes every terminal.
    pub fn clear(&mut self, mut release: impl FnMut(B)) {
        for id in 0..self.terminals.len() {
            self.remove_terminal(TerminalId(id as u32), &mut release);
        }
    }

    #[inline(always)]
    pub(super) fn profile(&self, id: TerminalId) -> Option<Profile> {
        self.seats.get(id.index())?.profile
    }
}
