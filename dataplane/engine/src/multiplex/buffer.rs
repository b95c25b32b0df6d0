//! The transport buffer of a receiver, as the T-STD has it (H.222.0 clause 2.4.2).

use gsehub_wire::ts::{PACKET_BITS, PACKET_LEN};

use crate::{Nanos, SECOND};

const SIZE: u64 = 512;

/// It must never overflow, and must empty once a second. A packet is taken to arrive all at once.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct TransportBuffer {
    /// The time in which a packet leaks out, or 0 for no limit.
    packet_time: Nanos,
    filled_at: Nanos,
    empty_at: Nanos,
}

impl TransportBuffer {
    pub fn new(leak_rate: Option<u64>) -> Self {
        Self {
            packet_time: leak_rate.map_or(0, |rate| (PACKET_BITS * SECOND).div_ceil(rate.max(1))),
            ..Self::default()
        }
    }

    pub fn take_over(&mut self, old: &Self) {
        (self.filled_at, self.empty_at) = (old.filled_at, old.empty_at);
    }

    #[inline]
    pub fn has_room(&self, time: Nanos) -> bool {
        let empty_at = self.empty_at + self.packet_time;
        time > self.empty_at
            || self.packet_time == 0
            || ((empty_at - time) * PACKET_LEN as u64 <= SIZE * self.packet_time
                && empty_at < self.filled_at + SECOND)
    }

    #[inline]
    pub fn add_packet(&mut self, time: Nanos) {
        if time > self.empty_at {
            (self.filled_at, self.empty_at) = (time, time);
        }
        self.empty_at += self.packet_time;
    }
}
