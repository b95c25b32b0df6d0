//! Estimates that look as far ahead as back. Unlike a loop they need no time to settle, so the first symbol is as good as any.

use std::collections::VecDeque;

use crate::Sample;

/// The mean around one of `values`, weighted by a triangle that reaches so many either way.
pub fn smoothed(values: impl Iterator<Item = Sample>, centre: usize, reach: usize) -> Sample {
    let near = values.enumerate().take(centre + reach + 1).skip(centre.saturating_sub(reach));
    let (sum, weights) = near.fold((Sample::ZERO, 0.0), |(sum, weights), (index, value)| {
        let weight = (reach + 1 - index.abs_diff(centre)) as f32;
        (sum + value * weight, weights + weight)
    });
    sum / weights
}

/// The same for each value of a stream in turn.
#[derive(Debug)]
pub struct Smoother {
    values: VecDeque<Sample>,
    next: usize,
    reach: usize,
}

impl Smoother {
    pub fn new(reach: usize) -> Self {
        Self { values: VecDeque::new(), next: 0, reach }
    }

    pub fn push(&mut self, value: Sample) {
        self.values.push_back(value);
    }

    /// Once enough have followed it, or no more will.
    pub fn pop(&mut self, is_last: bool) -> Option<Sample> {
        let mean = (self.next + if is_last { 0 } else { self.reach } < self.values.len())
            .then(|| smoothed(self.values.iter().copied(), self.next, self.reach))?;
        if self.next == self.reach {
            _ = self.values.pop_front()
        } else {
            self.next += 1
        }
        Some(mean)
    }
}
