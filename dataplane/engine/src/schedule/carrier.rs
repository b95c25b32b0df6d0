//! A carrier and its terminals. Its other methods are in `enqueue`, `admit`, `frame` and `fill`.

use std::sync::Arc;

use gsehub_wire::Simd;
use gsehub_wire::gse::COMPLETE_HEADER_LEN;
use gsehub_wire::modcod::Modcod;

use super::clock::SymbolClock;
use super::config::{CarrierConfig, Fairness, Service, TerminalConfig, TerminalId};
use super::counters::CarrierCounters;
use super::lanes::{Deadline, LaneId, Lanes, Load};
use super::level::Account;
use super::shares::Shares;
use super::stream::Stream;
use super::terminal::{Classes, LENGTH, Profile, SEATED, Terminal, TerminalCounters, URGENT};
use crate::acm::{Ladder, Reach};
use crate::lists::{Lists, grow};
use crate::queue::{Backlog, CodelConfig, Longest, QueueLimits, Store};
use crate::{MILLISECOND, Nanos};

/// Room for a carrier's terminals. It is made apart, so that a worker can be handed a larger one.
/// Places that were never used take no memory but addresses.
#[derive(Debug)]
pub struct TerminalTable(Vec<Terminal>, Vec<Account>);

impl TerminalTable {
    pub fn with_places(places: usize) -> Self {
        Self(Vec::with_capacity(places), Vec::with_capacity(places))
    }
}

/// Packets that leave it go to a `release` function, with a reason if they were not sent.
#[derive(Debug)]
pub struct Carrier<B> {
    pub(super) clock: SymbolClock,
    pub(super) ladder: Arc<Ladder>,
    pub(super) streams: Box<[Stream]>,
    pub(super) terminals: Vec<Terminal>,
    pub(super) store: Store<B>,
    pub(super) longest: Longest<LENGTH>,
    /// One list: the terminals that have got packets with priority since the last frame.
    pub(super) urgent: Lists<URGENT>,
    pub(super) shares: Shares,
    pub(super) lanes: Lanes,
    /// The packets in all lanes.
    pub(super) admitted: Backlog,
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
    pub(super) counters: CarrierCounters,
}

impl<B> Carrier<B> {
    pub fn new(config: &CarrierConfig, places: usize, simd: Simd) -> Self {
        let modcod = config.ladder.most_robust();
        Self {
            clock: SymbolClock::new(config.symbols_per_second, config.pacing),
            ladder: config.ladder.clone(),
            streams: config
                .streams
                .iter()
                .map(|&stream| Stream::new(stream, config.roll_off, simd))
                .collect(),
            terminals: Vec::with_capacity(places),
            store: Store::new(config.queue.carrier.packets),
            longest: Longest::new(config.queue.carrier),
            urgent: Lists::new(1),
            shares: Shares::new(config, places),
            lanes: Lanes::new(config),
            admitted: Backlog::default(),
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
            counters: CarrierCounters::default(),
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

    pub fn counters_of(&self, id: TerminalId) -> TerminalCounters {
        self.terminals.get(id.index()).map(Terminal::counters).unwrap_or_default()
    }

    /// The counters of each place that has been used, in the order of the ids.
    pub fn terminal_counters(&self) -> impl Iterator<Item = TerminalCounters> {
        self.terminals.iter().map(Terminal::counters)
    }

    /// The packets that wait, or are partly sent.
    pub fn queued(&self) -> u64 {
        self.store.backlog.packets.into()
    }

    /// Moves the terminals into a larger table, and leaves the old memory there.
    pub fn grow(&mut self, larger: &mut TerminalTable) {
        grow(&mut self.terminals, &mut larger.0);
        self.shares.terminals.grow(&mut larger.1);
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
        let options = self.streams[usize::from(config.stream)].config.options;
        let label_len = config.label.byte_len() as u8;
        let run_overhead = if options.reuse_labels { label_len } else { 0 };
        let profile = Profile {
            label: config.label,
            lane: self.lanes.id(config.stream.into(), reach.modcod),
            longest_pdu: options.limits().longest_pdu(config.label) as u32,
            pdu_overhead: COMPLETE_HEADER_LEN as u8 + label_len - run_overhead,
            run_overhead,
            priority_cap: config.priority_cap,
            both_lengths: reach.both_lengths,
            is_signalling: config.is_signalling,
        };
        if self.terminals.len() <= id.index() {
            self.terminals.resize_with(id.index() + 1, Terminal::default);
            self.shares.terminals.extend_to(id.index() + 1);
        }
        self.shares.withdraw(id);
        self.shares.configure(id, config.group, &config.service);
        self.change_profile(id, Some(profile));
        if self.terminals[id.index()].waiting != 0 {
            self.shares.enrol(id);
        }
    }

    /// Holds from the next frame, also for the rest of a PDU that is partly sent.
    ///
    /// # Panics
    /// If the carrier has no such MODCOD.
    pub fn set_reach(&mut self, id: TerminalId, Reach { modcod, both_lengths }: Reach) {
        if let Some(profile) = self.terminals.get(id.index()).and_then(|terminal| terminal.profile) {
            let lane = self.lanes.id(profile.lane.stream(), modcod);
            self.change_profile(id, Some(Profile { lane, both_lengths, ..profile }));
        }
    }

    /// Vacates a place, and gives back the packets that were queued there.
    pub fn remove_terminal(&mut self, id: TerminalId, mut release: impl FnMut(B)) {
        if id.index() >= self.terminals.len() {
            return;
        }
        self.shares.withdraw(id);
        self.shares.terminals.forget(id.0);
        self.urgent.remove(&mut self.terminals, id.0);
        self.longest.remove(&mut self.terminals, id.0);
        self.change_profile(id, None);
        let terminal = &mut self.terminals[id.index()];
        self.admitted.packets -= terminal.foremost.backlog.packets + terminal.admitted.backlog.packets;
        self.admitted.bytes -= terminal.foremost.backlog.bytes + terminal.admitted.backlog.bytes;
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

    /// Moves a terminal between lanes. Unless it stays on its stream, a partly sent PDU starts over.
    fn change_profile(&mut self, id: TerminalId, new: Option<Profile>) {
        let terminal = &mut self.terminals[id.index()];
        let Some(old) = std::mem::replace(&mut terminal.profile, new) else { return };
        let (is_waiting, is_seated) = (terminal.waiting != 0, terminal.is_in::<SEATED>());
        self.lanes.standby.remove(&mut self.terminals, old.lane, id);
        if let Some(new) = new.filter(|_| is_waiting) {
            self.lanes.standby.move_to_back(&mut self.terminals, new.lane, id);
        }
        if !is_seated {
            return;
        }
        if new.is_none_or(|new| new.lane.stream() != old.lane.stream()) {
            let stream = &mut self.streams[old.lane.stream()];
            self.terminals[id.index()].is_fragmenting = false;
            stream.sender.abandon(id.0);
            stream.sliced_for.take_if(|(owner, _)| *owner == id);
        }
        self.lanes.seated.remove(&mut self.terminals, old.lane, id);
        self.recount(old.lane);
        if let Some(new) = new.filter(|_| self.load_of(id).bytes > 0) {
            self.lanes.seated.move_to_front(&mut self.terminals, new.lane, id);
            self.recount(new.lane);
        }
        self.lanes.summarise(self.now);
    }

    /// After packets have left a lane. It holds about a frame at most, so this is quick.
    pub(super) fn recount(&mut self, lane: LaneId) {
        let mut load = Load::EMPTY;
        self.lanes.seated.iter(&self.terminals, lane).for_each(|id| load.add(self.load_of(id)));
        self.lanes.set_load(lane, load);
    }

    /// What a terminal has left to send of what was admitted.
    pub(super) fn load_of(&self, id: TerminalId) -> Load {
        let terminal = &self.terminals[id.index()];
        let Some(profile) = terminal.profile else { return Load::EMPTY };
        let stream = &self.streams[profile.lane.stream()];
        let mut load = Load { due_for: id, both_lengths: profile.both_lengths, ..Load::EMPTY };
        if let Some((_, deadline)) = stream.sliced_for.filter(|&(owner, _)| owner == id) {
            (load.bytes, load.deadline) = (stream.sender.slice_len() as u32, deadline);
        }
        let mut rest = terminal.is_fragmenting.then(|| stream.sender.rest_len(id.0)).flatten();
        let mut label = u32::from(profile.run_overhead);
        for node in self.store.iter(&terminal.foremost).chain(self.store.iter(&terminal.admitted)) {
            let whole = || node.len + u32::from(profile.pdu_overhead) + std::mem::take(&mut label);
            load.bytes += rest.take().map_or_else(whole, |rest| rest as u32);
            load.deadline = load.deadline.and(Deadline { at: node.due, has_late: node.is_late });
        }
        load
    }
}
