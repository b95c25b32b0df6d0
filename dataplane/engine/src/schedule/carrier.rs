//! A carrier: the queues of its terminals, and the builder of its frames.

use std::num::NonZeroU64;

use gsehub_wire::bbframe::{BbHeader, RollOff};
use gsehub_wire::gse::{FieldSummary, Pdu, Put};
use gsehub_wire::modcod::Modcod;
use gsehub_wire::{DropReason, Simd};

use super::clock::SymbolClock;
use super::roster::Leaders;
use super::stream::{Lanes, Stream, StreamConfig};
use super::terminal::{Terminal, TerminalConfig, TerminalCounters, TerminalId, TerminalTable};
use crate::Nanos;
use crate::classify::Class;
use crate::queue::{Packet, QueueLimits, Store};

#[derive(Debug, Clone, PartialEq)]
pub struct CarrierConfig {
    pub symbols_per_second: NonZeroU64,
    pub pilots: bool,
    pub roll_off: RollOff,
    pub streams: Vec<StreamConfig>,
    pub queue: QueueLimits,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CarrierCounters {
    /// PDUs wholly sent.
    pub packets: u64,
    pub bytes: u64,
    pub symbols: u64,
    /// Indexed by [`Modcod::index`].
    pub frames: [u64; Modcod::COUNT],
}

impl Default for CarrierCounters {
    fn default() -> Self {
        Self { packets: 0, bytes: 0, symbols: 0, frames: [0; Modcod::COUNT] }
    }
}

/// A packet that was not queued, given back.
#[derive(Debug)]
pub struct Refused<B> {
    pub reason: DropReason,
    pub buffer: B,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BuiltFrame {
    /// The bytes written: the BBHEADER and the data field.
    pub len: usize,
    pub modcod: Modcod,
    pub on_air_at: Nanos,
}

#[derive(Debug)]
pub struct Carrier<B> {
    clock: SymbolClock,
    pilots: bool,
    streams: Vec<Stream>,
    terminals: Box<[Terminal]>,
    leaders: Leaders,
    store: Store<B>,
    counters: CarrierCounters,
}

impl<B: AsRef<[u8]>> Carrier<B> {
    pub fn new(config: &CarrierConfig, terminals: TerminalTable, simd: Simd) -> Self {
        Self {
            clock: SymbolClock::new(config.symbols_per_second),
            pilots: config.pilots,
            streams: config
                .streams
                .iter()
                .map(|&stream| Stream::new(stream, config.roll_off, simd))
                .collect(),
            terminals: terminals.0,
            leaders: Leaders::default(),
            store: Store::new(config.queue),
            counters: CarrierCounters::default(),
        }
    }

    pub fn pilots(&self) -> bool {
        self.pilots
    }

    pub fn counters(&self) -> &CarrierCounters {
        &self.counters
    }

    /// The counters of each place, in the order of the ids.
    pub fn terminal_counters(&self) -> impl Iterator<Item = TerminalCounters> {
        self.terminals.iter().map(Terminal::counters)
    }

    /// The packets that wait, or are partly sent.
    pub fn queued(&self) -> u64 {
        self.store.len().into()
    }

    /// Moves the terminals into a larger table, and returns the old one.
    pub fn grow(&mut self, mut larger: TerminalTable) -> TerminalTable {
        larger.0[..self.terminals.len()].swap_with_slice(&mut self.terminals);
        TerminalTable(std::mem::replace(&mut self.terminals, larger.0))
    }

    /// Adds or changes a terminal. Its packets stay queued, and the change holds from the next frame.
    ///
    /// # Panics
    /// If the table has no such place, or the carrier no such stream.
    pub fn set_terminal(&mut self, id: TerminalId, config: TerminalConfig) {
        assert!(usize::from(config.stream) < self.streams.len());
        let was_enrolled = self.terminals[id.index()].enrolled;
        self.withdraw(id, Some(config.stream));
        self.terminals[id.index()].config = Some(config);
        if was_enrolled {
            self.enrol_if_busy(id, config);
        }
    }

    /// Vacates a place, and gives back the packets that were queued there.
    pub fn remove_terminal(&mut self, id: TerminalId, mut release: impl FnMut(B)) {
        self.withdraw(id, None);
        for queue in &mut std::mem::take(&mut self.terminals[id.index()]).queues {
            while let Some(buffer) = self.store.pop(queue) {
                release(buffer);
            }
        }
    }

    /// Removes every terminal.
    pub fn clear(&mut self, mut release: impl FnMut(B)) {
        for id in 0..self.terminals.len() {
            self.remove_terminal(TerminalId(id as u32), &mut release);
        }
    }

    #[inline]
    pub fn handle_packet(
        &mut self,
        id: TerminalId,
        class: Class,
        packet: Packet<B>,
    ) -> Result<(), Refused<B>> {
        let Some(terminal @ &mut Terminal { config: Some(config), .. }) = self.terminals.get_mut(id.index())
        else {
            return Err(Refused { reason: DropReason::TerminalRemoved, buffer: packet.buffer });
        };
        let len = packet.buffer.as_ref().len();
        let longest = self.streams[usize::from(config.stream)]
            .sender
            .limits()
            .longest_pdu(packet.group_label.unwrap_or(config.label));
        let queue = &mut terminal.queues[class.index()];
        if let Some(reason) = (len > longest).then_some(DropReason::TooBig).or(self.store.refusal(queue, len))
        {
            terminal.dropped += 1;
            return Err(Refused { reason, buffer: packet.buffer });
        }
        self.store.push(queue, packet);
        if terminal.waiting == 0 {
            terminal.class = class;
        }
        terminal.waiting |= 1 << class.index();
        if !terminal.enrolled {
            self.enrol_if_busy(id, config);
        }
        Ok(())
    }

    /// The earliest time for the next frame, or `None` while there is nothing to send.
    #[inline]
    pub fn next_frame_at(&self) -> Option<Nanos> {
        self.leaders.front().map(|_| self.clock.free_at())
    }

    /// Writes the next frame, if one is due, into `target`, which has room for the largest.
    /// Packets that leave their queues go to `release`, with a reason if they were not sent.
    pub fn poll_frame(
        &mut self,
        now: Nanos,
        target: &mut [u8],
        mut release: impl FnMut(B, Option<DropReason>),
    ) -> Option<BuiltFrame> {
        // A frame stays empty only if its first PDU has to wait for an open one, which then leads.
        while self.next_frame_at()? <= now {
            let (index, modcod) = self.choose()?;
            let field = &mut target[BbHeader::LEN..][..modcod.data_field_len()];
            let FieldSummary { len, header } = self.fill(index, modcod, field, &mut release);
            if len == 0 {
                continue;
            }
            let stream = &mut self.streams[index];
            let header = BbHeader { isi: stream.isi, roll_off: stream.roll_off.next_bits(modcod), ..header };
            target[..BbHeader::LEN].copy_from_slice(&header.to_bytes());

            let symbols = modcod.symbols(self.pilots);
            let on_air_at = self.clock.spend(now, symbols);
            if self.leaders.front().is_none() {
                self.clock.rest();
            }
            self.counters.symbols += u64::from(symbols);
            self.counters.frames[modcod.index()] += 1;
            return Some(BuiltFrame { len: header.frame_len(), modcod, on_air_at });
        }
        None
    }

    /// The policy: the stream and MODCOD of the next frame.
    fn choose(&mut self) -> Option<(usize, Modcod)> {
        let leader = &self.terminals[self.leaders.front()?.index()];
        self.leaders.turn_past(leader);
        let TerminalConfig { stream: index, mut modcod, .. } = leader.config?;
        let stream = &mut self.streams[usize::from(index)];
        let modcod_of = |id: TerminalId| Some(self.terminals[id.index()].config?.modcod);

        if let Some(overdue) = stream.sender.overdue().map(TerminalId) {
            modcod = modcod_of(overdue)?;
            stream.lanes.lane(modcod).turn_to(overdue);
        }
        let weaker =
            stream.sliced_for.and_then(modcod_of).filter(|sliced| sliced.threshold() < modcod.threshold());
        Some((index.into(), weaker.unwrap_or(modcod)))
    }

    fn fill(
        &mut self,
        index: usize,
        modcod: Modcod,
        field: &mut [u8],
        release: &mut impl FnMut(B, Option<DropReason>),
    ) -> FieldSummary {
        let Self { streams, terminals, leaders, store, counters, .. } = self;
        let Stream { sender, lanes, sliced_for, .. } = &mut streams[index];
        let mut writer = sender.begin(field);
        if !writer.has_slice()
            && let Some(id) = sliced_for.take()
        {
            retire_if_idle(terminals, leaders, lanes, id);
        }

        while writer.room() > 0
            && let Some(id) = lanes.next_decoding(modcod)
        {
            let terminal = &mut terminals[id.index()];
            let queue = &mut terminal.queues[terminal.class.index()];
            let (Some(config), Some(packet)) = (terminal.config, store.front(queue)) else { break };
            let data = packet.buffer.as_ref();
            let put = if terminal.fragmenting {
                writer.resume(data, id.0)
            } else {
                // Slicing binds the next frame to this link, which must not hold back a better one.
                writer.allow_slicing(!lanes.has_better_than(config.modcod));
                writer.put(
                    Pdu {
                        protocol: packet.protocol,
                        label: packet.group_label.unwrap_or(config.label),
                        data,
                    },
                    id.0,
                )
            };
            terminal.fragmenting = put == Put::Part;
            let unsent = match put {
                Put::Part | Put::Nothing => break,
                Put::TooLong => Some(DropReason::TooBig),
                Put::Whole => None,
            };
            let (packets, bytes) = if unsent.is_none() { (1, data.len() as u64) } else { (0, 0) };
            (counters.packets, counters.bytes) = (counters.packets + packets, counters.bytes + bytes);
            (terminal.packets, terminal.bytes) = (terminal.packets + packets, terminal.bytes + bytes);
            terminal.dropped += 1 - packets;
            if let Some(buffer) = store.pop(queue) {
                release(buffer, unsent);
            }

            terminal.next_class();
            lanes.lane(config.modcod).turn_past(terminal);
            if writer.has_slice() {
                *sliced_for = Some(id);
            } else {
                retire_if_idle(terminals, leaders, lanes, id);
            }
        }
        writer.finish()
    }

    #[inline]
    fn enrol_if_busy(&mut self, id: TerminalId, config: TerminalConfig) {
        let stream = &mut self.streams[usize::from(config.stream)];
        if self.terminals[id.index()].waiting != 0 || stream.sliced_for == Some(id) {
            self.terminals[id.index()].enrolled = true;
            self.leaders.push_back(&mut self.terminals, id);
            stream.lanes.join(&mut self.terminals, id, config.modcod);
        }
    }

    /// Takes a terminal off the rosters. Unless it stays on its stream, a partly sent PDU starts over.
    fn withdraw(&mut self, id: TerminalId, next_stream: Option<u8>) {
        let terminal = &mut self.terminals[id.index()];
        let Some(config) = terminal.config.filter(|_| terminal.enrolled) else { return };
        let stream = &mut self.streams[usize::from(config.stream)];
        if next_stream != Some(config.stream) {
            terminal.fragmenting = false;
            stream.sender.abandon(id.0);
            stream.sliced_for.take_if(|sliced| *sliced == id);
        }
        retire(&mut self.terminals, &mut self.leaders, &mut stream.lanes, id, config.modcod);
    }
}

#[inline]
fn retire_if_idle(terminals: &mut [Terminal], leaders: &mut Leaders, lanes: &mut Lanes, id: TerminalId) {
    if let Terminal { waiting: 0, config: Some(config), .. } = terminals[id.index()] {
        retire(terminals, leaders, lanes, id, config.modcod);
    }
}

#[inline]
fn retire(
    terminals: &mut [Terminal],
    leaders: &mut Leaders,
    lanes: &mut Lanes,
    id: TerminalId,
    modcod: Modcod,
) {
    terminals[id.index()].enrolled = false;
    leaders.remove(terminals, id);
    lanes.leave(terminals, id, modcod);
}
