//! Times rivals in alternation, so that a change in the machine's speed hits them all alike.

use std::fmt;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

const ROUNDS: usize = 41;
const TURN: Duration = Duration::from_millis(8);
/// Before each turn, to bring the rival's data back into the cache.
const WARM_UP: Duration = Duration::from_millis(2);

/// A value from each round.
pub struct Timing(pub(crate) Vec<f64>);

/// The part of a call that counts, and the items that it got through.
pub type Lap = (Duration, u64);

/// Quartiles.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Spread {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

impl fmt::Display for Spread {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:.2} ({:.2}-{:.2})", self.median, self.low, self.high)
    }
}

impl Timing {
    pub fn spread(&self) -> Spread {
        let mut values = self.0.clone();
        values.sort_by(f64::total_cmp);
        let [low, median, high] = [1, 2, 3].map(|quarter| values[values.len() * quarter / 4]);
        Spread { low, median, high }
    }

    pub fn median(&self) -> f64 {
        self.spread().median
    }

    /// Round by round.
    pub fn ratios(&self, baseline: &Self) -> Self {
        Self(self.0.iter().zip(&baseline.0).map(|(own, other)| own / other).collect())
    }

    pub fn over(&self, baseline: &Self) -> Spread {
        self.ratios(baseline).spread()
    }
}

/// Nanoseconds an item, where each call of a rival handles `items` of them.
pub fn race<const N: usize>(items: usize, rivals: [&mut dyn FnMut(); N]) -> [Timing; N] {
    let mut timed = rivals.map(|rival| {
        move || {
            let start = Instant::now();
            rival();
            (start.elapsed(), items as u64)
        }
    });
    race_laps(timed.each_mut().map(|rival| rival as _))
}

/// Nanoseconds an item, for rivals that time themselves.
pub fn race_laps<const N: usize>(mut rivals: [&mut dyn FnMut() -> Lap; N]) -> [Timing; N] {
    let mut timings = [(); N].map(|()| Timing(Vec::new()));
    for _ in 0..ROUNDS {
        for (rival, timing) in rivals.iter_mut().zip(&mut timings) {
            laps_for(WARM_UP, &mut *rival);
            let (time, items) = laps_for(TURN, rival);
            timing.0.push(time.as_nanos() as f64 / items.max(1) as f64);
        }
    }
    timings
}

/// One at least.
pub(crate) fn laps_for(time: Duration, mut lap: impl FnMut() -> Lap) -> Lap {
    let (start, mut total) = (Instant::now(), lap());
    while start.elapsed() < time {
        let (time, items) = lap();
        total = (total.0 + time, total.1 + items);
    }
    total
}
