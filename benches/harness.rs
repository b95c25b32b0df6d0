//! Times rivals in alternation, so that a change in the machine's speed hits them all alike.

use std::time::{Duration, Instant};

const ROUNDS: usize = 41;
const TURN: Duration = Duration::from_millis(8);

/// Nanoseconds an item, in each round.
pub struct Timing(Vec<f64>);

impl Timing {
    pub fn median(&self) -> f64 {
        quartiles(self.0.clone())[1]
    }

    /// The median of the ratios round by round, with their lower and upper quartiles.
    pub fn over(&self, baseline: &Self) -> String {
        let [low, median, high] =
            quartiles(self.0.iter().zip(&baseline.0).map(|(own, other)| own / other).collect());
        format!("{median:.2} ({low:.2}-{high:.2})")
    }
}

fn quartiles(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
}

/// Each call of a rival handles `items` items.
pub fn race<const N: usize>(items: usize, mut rivals: [&mut dyn FnMut(); N]) -> [Timing; N] {
    let mut timings = [(); N].map(|()| Timing(Vec::new()));
    for _ in 0..ROUNDS {
        for (rival, timing) in rivals.iter_mut().zip(&mut timings) {
            // Once untimed, to bring its data back into the cache.
            rival();
            let (start, mut calls) = (Instant::now(), 0);
            while start.elapsed() < TURN {
                rival();
                calls += 1;
            }
            timing.0.push(start.elapsed().as_nanos() as f64 / (calls * items) as f64);
        }
    }
    timings
}

/// A repeatable stream of numbers (xorshift).
pub fn noise(mut state: u64) -> impl Iterator<Item = u64> {
    std::iter::repeat_with(move || {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        state
    })
}

pub fn processor() -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model =
        info.lines().find(|line| line.starts_with("model name")).and_then(|line| line.split_once(": "));
    model.map_or("unknown processor", |(_, name)| name).to_owned()
}
