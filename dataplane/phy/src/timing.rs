//! The matched filter and timing recovery, by the line at the symbol rate in the power of the signal (Oerder and Meyr).

use std::f64::consts::TAU;

use rayon::prelude::*;

use crate::Sample;
use crate::kernels::Kernels;
use crate::pulse::{Pulse, SPAN, Taps};
use crate::smoother::Smoother;

/// The filter gives so many values a symbol, whatever it is given.
const FINE: usize = 4;
/// Of those: the ones that share an estimate.
const BLOCK: usize = 256 * FINE;
/// In blocks. The estimate fades once the clocks drift by half a symbol in that time, at about 250 ppm.
const REACH: usize = 8;
/// The symbols of silence that are put at either end, so that no real one is lost there.
const MARGIN: usize = 24;

/// From samples to symbols.
#[derive(Debug)]
pub struct FrontEnd {
    samples_per_symbol: usize,
    /// For each of the values of a symbol.
    taps: [Taps; FINE],
    samples: Vec<Sample>,
    /// From one symbol before the next block.
    fine: Vec<Sample>,
    measured: usize,
    smoother: Smoother,
    /// Of the next symbol, in `fine`.
    position: f64,
    kernels: Kernels,
}

impl FrontEnd {
    pub fn new(pulse: Pulse, samples_per_symbol: usize, kernels: Kernels) -> Self {
        let (response, len) =
            (pulse.response(), if samples_per_symbol > 1 { SPAN * samples_per_symbol } else { 0 });
        let taps = std::array::from_fn(|phase| {
            let time = |tap: usize| {
                tap as f64 / samples_per_symbol as f64 - (SPAN / 2) as f64 - phase as f64 / FINE as f64
            };
            Taps::new((0..len).map(|tap| response.at(time(tap)) / samples_per_symbol as f64))
        });
        Self {
            samples_per_symbol,
            taps,
            samples: vec![Sample::ZERO; MARGIN * samples_per_symbol],
            fine: vec![Sample::ZERO; FINE],
            measured: FINE,
            smoother: Smoother::new(REACH),
            position: FINE as f64,
            kernels,
        }
    }

    /// About how many symbols it has not yet passed on.
    pub fn held(&self) -> usize {
        self.samples.len() / self.samples_per_symbol + self.fine.len() / FINE
    }

    pub fn push(&mut self, samples: &[Sample], is_last: bool, out: &mut Vec<Sample>) {
        self.samples.extend_from_slice(samples);
        self.samples.extend(std::iter::repeat_n(
            Sample::ZERO,
            usize::from(is_last) * MARGIN * self.samples_per_symbol,
        ));
        if self.samples_per_symbol == 1 {
            return out.append(&mut self.samples);
        }
        self.filter();
        let end = self.fine.len();
        if is_last {
            self.fine.resize(FINE + end.next_multiple_of(BLOCK) + FINE, Sample::ZERO);
        }
        while let Some(block) = self.fine.get(self.measured..self.measured + BLOCK) {
            let line =
                block.as_chunks().0.iter().map(|[a, b, c, d]| {
                    Sample::new(a.norm_sqr() - c.norm_sqr(), b.norm_sqr() - d.norm_sqr())
                });
            self.smoother.push(line.sum());
            self.measured += BLOCK;
        }
        let mut done = 0;
        while let Some(line) = self.smoother.pop(is_last) {
            let error = f64::from(line.arg()) / TAU - self.position / FINE as f64;
            self.position += if error.is_finite() { FINE as f64 * (error - error.round()) } else { 0.0 };
            done += BLOCK;
            while self.position < (FINE + done).min(end) as f64 {
                out.push(interpolate(
                    &self.fine[self.position as usize - 1..][..4],
                    self.position.fract() as f32,
                ));
                self.position += FINE as f64;
            }
            self.position = self.position.max((FINE + done) as f64);
        }
        self.fine.drain(..done);
        (self.measured, self.position) = (self.measured - done, self.position - done as f64);
    }

    fn filter(&mut self) {
        let Self { samples_per_symbol, taps, samples, fine, kernels, .. } = self;
        let (count, start) = ((samples.len() / *samples_per_symbol).saturating_sub(SPAN - 1), fine.len());
        fine.resize(start + count * FINE, Sample::ZERO);
        fine[start..].par_chunks_mut(FINE).with_min_len(1024).enumerate().for_each(|(symbol, values)| {
            let window = &samples[symbol * *samples_per_symbol..];
            values.iter_mut().zip(&*taps).for_each(|(value, taps)| *value = taps.apply(window, *kernels));
        });
        samples.drain(..count * *samples_per_symbol);
    }
}

/// Between the second and the third, by a cubic through all four.
fn interpolate(near: &[Sample], at: f32) -> Sample {
    let [before, after, last] = [at + 1.0, at - 1.0, at - 2.0];
    near[0] * (-at * after * last / 6.0) + near[1] * (before * after * last / 2.0)
        - near[2] * (before * at * last / 2.0)
        + near[3] * (before * at * after / 6.0)
}
