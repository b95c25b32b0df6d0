//! What a packet costs, and the two kinds of account that limit it: a rate, and a cap on priority.

use super::config::{Limit, Rate};
use super::wheel::TICK;
use crate::{MILLISECOND, Nanos, SECOND};

/// Air time is counted in this many parts of a symbol.
pub(super) const AIR_UNITS: u64 = 256;
/// Where bytes have to stand for symbols, they are taken to be sent at one bit a symbol.
const AIR_A_BYTE: u64 = 8 * AIR_UNITS;
/// What a burst keeps for priority: a little more than the largest usual packet overdraws it by.
pub(super) const RESERVE_BYTES: u32 = 2000;

#[derive(Debug, Clone, Copy)]
pub(super) struct Cost {
    pub bytes: u64,
    pub air: u64,
    /// In what is shared out fairly: `air`, or `bytes` on a like scale.
    pub share: u64,
}

/// A token bucket, kept as the time at which it will be full again. It may be overdrawn by a packet.
#[derive(Debug, Clone, Copy)]
pub(super) struct Meter {
    full_at: Nanos,
    /// Nanoseconds for a byte or a unit of air, over 2^32.
    price: u64,
    burst: Nanos,
    /// The burst less a reserve, which is kept so that priority need not wait behind a large packet.
    ordinary_burst: Nanos,
    /// Of a nanosecond, over 2^32.
    fraction: u32,
    in_symbols: bool,
}

impl Meter {
    pub fn new(Limit { rate, burst }: Limit, frame_time: Nanos) -> Self {
        let second = u128::from(SECOND) << 32;
        let (price, units_a_byte) = match rate {
            Rate::Bits(rate) => (8 * second / u128::from(rate.get()), 1),
            Rate::Symbols(rate) => (second / u128::from(AIR_UNITS) / u128::from(rate.get()), AIR_A_BYTE),
        };
        let time_for = |bytes: u64| ((u128::from(bytes * units_a_byte) * price) >> 32) as Nanos;
        let burst = burst.unwrap_or(time_for(6000).max(20 * MILLISECOND));
        let reserve = (time_for(RESERVE_BYTES.into()) + MILLISECOND).min(burst / 2);
        // Packets are admitted only between frames, and sleepers woken only on a tick.
        let ordinary_burst = (burst - reserve).max(3 * frame_time + 2 * TICK);
        Self {
            full_at: 0,
            price: price.try_into().unwrap_or(u64::MAX),
            burst: ordinary_burst + reserve,
            ordinary_burst,
            fraction: 0,
            in_symbols: matches!(rate, Rate::Symbols(_)),
        }
    }

    /// Keeps what `old` has spent, up to our own burst.
    pub fn succeeding(self, old: Option<Self>, now: Nanos) -> Self {
        Self { full_at: old.map_or(0, |old| old.full_at.min(now + self.burst)), ..self }
    }

    #[inline]
    pub fn allows(&self, now: Nanos) -> bool {
        self.full_at < now + self.ordinary_burst
    }

    #[inline]
    pub fn allows_priority(&self, now: Nanos) -> bool {
        self.full_at < now + self.burst
    }

    /// Whether what is sent stays well below the rate.
    #[inline]
    pub fn has_plenty(&self, now: Nanos) -> bool {
        self.full_at < now + self.ordinary_burst / 2
    }

    /// When it has refilled enough to be worth a turn.
    pub fn refilled_at(&self) -> Nanos {
        (self.full_at + (self.ordinary_burst / 4).min(5 * MILLISECOND)).saturating_sub(self.ordinary_burst)
    }

    /// Returns how long the rate takes to earn that.
    #[inline]
    pub fn charge(&mut self, now: Nanos, cost: &Cost) -> Nanos {
        let units = if self.in_symbols { cost.air } else { cost.bytes };
        let scaled = u128::from(units) * u128::from(self.price) + u128::from(self.fraction);
        self.fraction = scaled as u32;
        self.full_at =
            std::hint::select_unpredictable(self.full_at > now, self.full_at, now) + (scaled >> 32) as Nanos;
        (scaled >> 32) as Nanos
    }
}

/// Holds priority to a percentage of all service, once it has had a head start.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Cap {
    /// How far priority is ahead of its percentage, in hundredths.
    lead: u64,
}

impl Cap {
    #[inline]
    pub fn allows(&self, percent: u8, head_start: u64) -> bool {
        percent > 0 && self.lead <= u64::from(100u8.saturating_sub(percent)) * head_start
    }

    #[inline]
    pub fn count_priority(&mut self, percent: u8, amount: u64) {
        self.lead += amount * u64::from(100u8.saturating_sub(percent));
    }

    #[inline]
    pub fn count_other(&mut self, percent: u8, amount: u64) {
        self.lead = self.lead.saturating_sub(amount * u64::from(percent));
    }
}
