//! When a tester's packets are due.

use std::time::Duration;

/// A tester that was held up makes up for so many packets, as a NIC's own queue would let it.
const MOST_OWED: u64 = 128;
const BURST: u64 = 32;

pub(super) struct Pacer {
    packets_per_second: f64,
    duration: Duration,
    /// Sent or forgiven.
    settled: u64,
}

impl Pacer {
    pub(super) fn new(packets_per_second: f64, duration: Duration) -> Self {
        Self { packets_per_second, duration, settled: 0 }
    }

    /// The sizes of the bursts to send at `now` since the start.
    pub(super) fn bursts_due(&mut self, now: Duration) -> impl Iterator<Item = u64> + use<> {
        let due = (now.min(self.duration).as_secs_f64() * self.packets_per_second) as u64;
        let owed = due.saturating_sub(std::mem::replace(&mut self.settled, due)).min(MOST_OWED);
        (0..owed).step_by(BURST as usize).map(move |done| (owed - done).min(BURST))
    }
}
