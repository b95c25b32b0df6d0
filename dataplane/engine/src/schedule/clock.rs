//! The symbol clock, which says when the next frame may leave.

use std::num::NonZeroU64;

use crate::{MILLISECOND, Nanos, SECOND};

/// Counts air time in whole nanoseconds and carries the remainder, so that none is rounded away.
#[derive(Debug, Clone)]
pub struct SymbolClock {
    symbols_per_second: NonZeroU64,
    free_at: Nanos,
    /// In nanoseconds divided by the symbol rate.
    remainder: u64,
    idle: bool,
}

impl SymbolClock {
    /// A caller that comes late may make up this much, which the modulator's buffer must absorb.
    pub const CATCH_UP: Nanos = 10 * MILLISECOND;

    pub fn new(symbols_per_second: NonZeroU64) -> Self {
        Self { symbols_per_second, free_at: 0, remainder: 0, idle: true }
    }

    /// When the last frame ends.
    #[inline]
    pub fn free_at(&self) -> Nanos {
        self.free_at
    }

    /// Books a frame, and says when it starts on air.
    pub fn spend(&mut self, now: Nanos, symbols: u32) -> Nanos {
        let earliest = if self.idle { now } else { now.saturating_sub(Self::CATCH_UP) };
        let start = self.free_at.max(earliest);
        let scaled = u64::from(symbols) * SECOND + self.remainder;
        self.free_at = start.saturating_add(scaled / self.symbols_per_second);
        self.remainder = scaled % self.symbols_per_second;
        self.idle = false;
        start
    }

    /// Nothing waits, so the time until the next frame is not owed to anyone.
    pub fn rest(&mut self) {
        self.idle = true;
    }
}
