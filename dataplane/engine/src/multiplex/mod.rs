//! Makes a transport stream, or joins one: for each slot, a PCR, a table, data or nothing.
//!
//! Data comes from a `refill` function, which is given the number of a component, its [`Channel`], and
//! whether the room would otherwise go to waste. It puts PDUs there while the channel wants more.

mod buffer;
mod channel;
mod tables;

pub use channel::Channel;

use std::num::NonZeroU64;

use gsehub_wire::Simd;
use gsehub_wire::psi::Service;
use gsehub_wire::ts::{self, NULL_PACKET, PACKET_BITS, PCR_HZ, Packet, PacketBytes, Pid};
use serde::{Deserialize, Serialize};

use crate::{MILLISECOND, Nanos, SECOND};
use tables::Tables;

/// DVB's limit. That of H.222.0 is 100 ms.
const PCR_INTERVAL: Nanos = 40 * MILLISECOND;
/// For so long after a conflict, nothing is inserted.
const TRUCE: Nanos = SECOND;

/// Below this, the PCR and the tables would leave too little.
pub const MIN_BIT_RATE: u64 = 128_000;
pub const MIN_LEAK_RATE: u64 = 16_000;

/// What sets the pace of a multiplex.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    /// Our own bits a second, with a PCR.
    Constant(NonZeroU64),
    /// The bits a second of the multiplex that it joins.
    Borrowed(NonZeroU64),
    /// Baseband frames, which leave when there is something to send.
    Framed,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct MultiplexConfig {
    pub service: Service,
    pub timing: Timing,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct MultiplexCounters {
    pub packets: u64,
    /// Among them, as are the next.
    pub null_packets: u64,
    /// Those of a multiplex that it has joined, which stayed as they were.
    pub passed_packets: u64,
    /// Its null packets that were filled.
    pub inserted_packets: u64,
    /// Those in which that multiplex used one of our PIDs, or our service's number.
    pub conflicts: u64,
}

/// What a multiplex that we join uses already.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Conflict {
    Pid(Pid),
    Service(u16),
}

#[derive(Debug)]
pub struct Multiplex {
    timing: Timing,
    tables: Tables,
    channels: Box<[Channel]>,
    /// The channel that is asked first.
    turn: usize,
    /// The slots at this timing.
    position: u64,
    pcr_at: Option<Nanos>,
    /// The last, and its time.
    conflict: Option<(Conflict, Nanos)>,
    counters: MultiplexCounters,
}

impl Multiplex {
    pub fn new(MultiplexConfig { service, timing }: &MultiplexConfig, simd: Simd) -> Self {
        Self {
            timing: *timing,
            tables: Tables::new(service, *timing, simd),
            channels: service.components.iter().map(|component| Channel::new(component, simd)).collect(),
            turn: 0,
            position: 0,
            pcr_at: None,
            conflict: None,
            counters: MultiplexCounters::default(),
        }
    }

    /// Goes on with the continuity of `old`, and with a new version of any table that differs.
    pub fn take_over(&mut self, old: &mut Self) {
        let is_on_time = self.timing == old.timing;
        self.counters = old.counters;
        self.tables.take_over(&mut old.tables, is_on_time);
        if is_on_time {
            (self.position, self.pcr_at, self.conflict) = (old.position, old.pcr_at, old.conflict);
        }
        for channel in &mut self.channels {
            old.channels.iter_mut().for_each(|other| channel.take_over(other, is_on_time));
        }
    }

    pub fn counters(&self) -> &MultiplexCounters {
        &self.counters
    }

    pub fn last_conflict(&self) -> Option<Conflict> {
        self.conflict.map(|(conflict, _)| conflict)
    }

    /// The bytes of PDUs that it has taken and not wholly sent.
    pub fn unsent_len(&self) -> usize {
        self.channels.iter().map(Channel::unsent_len).sum()
    }

    /// When it next has a table to send, if it is [`Timing::Framed`].
    pub fn tables_at(&self) -> Nanos {
        self.tables.due_at()
    }

    /// The time of the next slot, from the first. In frames there are no slots, and it is `now`.
    pub fn time(&self, now: Nanos) -> Nanos {
        self.ticks(self.position, SECOND).unwrap_or(now)
    }

    fn ticks(&self, position: u64, hertz: u64) -> Option<u64> {
        let (Timing::Constant(rate) | Timing::Borrowed(rate)) = self.timing else { return None };
        Some((u128::from(position) * u128::from(PACKET_BITS * hertz) / u128::from(rate.get())) as u64)
    }

    /// Fills the next slot, and says whether with more than a null packet.
    #[inline]
    pub fn write_packet(
        &mut self,
        now: Nanos,
        packet: &mut PacketBytes,
        refill: &mut impl FnMut(usize, &mut Channel, bool),
    ) -> bool {
        let is_used = self.write_pcr(packet) || self.write_content(now, packet, refill);
        if !is_used {
            *packet = NULL_PACKET;
        }
        self.count(is_used)
    }

    /// Takes the next packet of another multiplex. It stays, unless it is a null packet or holds a table that we amend.
    pub fn insert_into(
        &mut self,
        now: Nanos,
        packet: &mut PacketBytes,
        refill: &mut impl FnMut(usize, &mut Channel, bool),
    ) -> bool {
        let (time, pid) = (self.time(now), Packet(packet).pid());
        if pid == Pid::NULL {
            let is_used = self.write_content(now, packet, refill);
            self.counters.inserted_packets += u64::from(is_used);
            return self.count(is_used);
        }
        let (is_sound, is_at_peace) = (!Packet(packet).has_error(), self.is_at_peace(time));
        let conflict = match is_sound.then(|| self.tables.amend(time, packet, is_at_peace)).flatten() {
            Some(outcome) => outcome.err(),
            None => {
                self.counters.passed_packets += 1;
                (is_sound && self.tables.service().pids().any(|own| own == pid)).then_some(Conflict::Pid(pid))
            }
        };
        if let Some(conflict) = conflict {
            self.conflict = Some((conflict, time));
            self.counters.conflicts += 1;
        }
        self.count(Packet(packet).pid() != Pid::NULL)
    }

    #[inline]
    fn count(&mut self, is_used: bool) -> bool {
        self.position += 1;
        self.counters.packets += 1;
        self.counters.null_packets += u64::from(!is_used);
        is_used
    }

    fn is_at_peace(&self, time: Nanos) -> bool {
        self.conflict.is_none_or(|(_, at)| time > at + TRUCE)
    }

    /// In the last slot that is in time. The first announces a new time base.
    #[inline]
    fn write_pcr(&mut self, packet: &mut PacketBytes) -> bool {
        let is_due = matches!(self.timing, Timing::Constant(_))
            && self.pcr_at.is_none_or(|at| self.ticks(self.position + 1, SECOND) >= Some(at + PCR_INTERVAL));
        if is_due && let Some(ticks) = self.ticks(self.position, PCR_HZ) {
            *packet = ts::pcr_packet(self.tables.service().pcr_pid(), ticks, self.pcr_at.is_none());
            self.pcr_at = Some(self.time(0));
        }
        is_due
    }

    #[inline]
    fn write_content(
        &mut self,
        now: Nanos,
        packet: &mut PacketBytes,
        refill: &mut impl FnMut(usize, &mut Channel, bool),
    ) -> bool {
        let time = self.time(now);
        if !self.is_at_peace(time) {
            return false;
        }
        if self.tables.write_packet(time, packet) {
            return true;
        }
        // A frame is leaving, so nothing would be gained by waiting.
        let now = if self.timing == Timing::Framed { Nanos::MAX } else { now };
        for is_spare in [false, true] {
            for index in (self.turn..self.channels.len()).chain(0..self.turn) {
                let channel = &mut self.channels[index];
                if channel.write_packet(now, time, packet, is_spare, |channel, is_spare| {
                    refill(index, channel, is_spare)
                }) {
                    self.turn = index + 1;
                    return true;
                }
            }
        }
        false
    }
}
