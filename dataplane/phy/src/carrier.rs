//! Gain control and carrier recovery for QPSK, whose fourth power has no modulation.

use std::f64::consts::TAU;

use rustfft::FftPlanner;

use crate::Sample;
use crate::code::soft;
use crate::smoother::Smoother;

/// The symbols that share a gain and a phase.
const BLOCK: usize = 128;
/// In blocks.
const REACH: usize = 16;
/// Of a line over the mean of a spectrum. Noise passes it once in some thousand times.
const THRESHOLD: f32 = 18.0;
/// Noise passes this one once in some 10^11 times.
const CERTAIN: f32 = 36.0;

fn turn(turns: f64) -> Sample {
    Sample::from_polar(1.0, (TAU * turns.fract()) as f32)
}

/// By so many turns a symbol.
pub fn turned(symbols: &[Sample], frequency: f64) -> Vec<Sample> {
    let within: [Sample; BLOCK] = std::array::from_fn(|at| turn(frequency * at as f64));
    let mut all = symbols.to_vec();
    for (index, block) in all.chunks_mut(BLOCK).enumerate() {
        let first = turn(frequency * (index * BLOCK) as f64);
        block.iter_mut().zip(&within).for_each(|(symbol, step)| *symbol *= first * step);
    }
    all
}

/// With zeros after them up to `len`.
pub fn periodogram(values: &[Sample], len: usize) -> Vec<f32> {
    let mut bins = values.to_vec();
    bins.resize(len, Sample::ZERO);
    FftPlanner::new().plan_fft_forward(len).process(&mut bins);
    bins.iter().map(Sample::norm_sqr).collect()
}

/// Four times the phase, with only twice the size in decibels, which weighs noisy symbols better.
#[inline(always)]
fn fourth_power(symbol: Sample) -> Sample {
    let square = symbol * symbol;
    square * square * (symbol.norm_sqr() + 1e-6).recip()
}

fn gain(block: &[Sample]) -> f32 {
    let (quads, mut sums) = (block.as_chunks::<4>().0, [0.0; 4]);
    quads.iter().for_each(|quad| sums = std::array::from_fn(|lane| sums[lane] + quad[lane].norm_sqr()));
    let power = sums.iter().sum::<f32>() / block.len() as f32;
    if power.is_normal() { power.sqrt().recip() } else { 0.0 }
}

/// What QPSK leaves in the spectrum of its fourth power.
pub struct Line {
    /// Of the carrier, in turns a symbol, up to an eighth either way.
    pub frequency: f64,
    pub is_certain: bool,
}

pub fn find_line(symbols: &[Sample]) -> Option<Line> {
    let levelled = |block: &[Sample]| {
        let gain = gain(block);
        Vec::from_iter(block.iter().map(|symbol| fourth_power(symbol * gain)))
    };
    let len = 2 * symbols.len().next_power_of_two();
    let power = periodogram(&Vec::from_iter(symbols.chunks(BLOCK).flat_map(levelled)), len);
    let peak = (0..len).max_by(|&a, &b| power[a].total_cmp(&power[b]))?;
    let turns = peak as f64 / len as f64;
    let height = power[peak] * len as f32 / power.iter().sum::<f32>();
    (height > THRESHOLD)
        .then(|| Line { frequency: (turns - turns.round()) / 4.0, is_certain: height > CERTAIN })
}

#[derive(Debug)]
pub struct Carrier {
    pub frequency: f64,
    /// For a block, at the frequency that it started with or has last been brought up to.
    within: ([Sample; BLOCK], f64),
    /// What is taken out of the next block to come, and what is then left in the next to go. In turns.
    phases: [f64; 2],
    /// The first `levelled` have their gain and are without the frequency.
    waiting: Vec<Sample>,
    levelled: usize,
    smoother: Smoother,
}

impl Carrier {
    pub fn new(frequency: f64) -> Self {
        Self {
            frequency,
            within: ([Sample::ONE; _], 0.0),
            phases: [0.0; 2],
            waiting: Vec::new(),
            levelled: 0,
            smoother: Smoother::new(REACH),
        }
    }

    /// The symbols that it has not yet passed on.
    pub fn held(&self) -> usize {
        self.waiting.len()
    }

    /// Appends the soft I and Q of each symbol, which may be turned by any number of quarters.
    pub fn push(&mut self, symbols: &[Sample], is_last: bool, out: &mut Vec<[i8; 2]>) {
        self.waiting.extend_from_slice(symbols);
        let mut done = 0;
        while done < self.waiting.len() {
            let (end, is_drained) =
                ((self.levelled + BLOCK).min(self.waiting.len()), self.levelled == self.waiting.len());
            if let Some(mean) = self.smoother.pop(is_last && is_drained) {
                let (correction, end) = (self.follow(mean), (done + BLOCK).min(self.waiting.len()));
                out.extend(
                    self.waiting[done..end]
                        .iter()
                        .map(|symbol| symbol * correction)
                        .map(|symbol| [soft(symbol.re), soft(symbol.im)]),
                );
                done = end;
            } else if end == self.levelled + BLOCK || is_last {
                self.level(end);
            } else {
                break;
            }
        }
        self.waiting.drain(..done);
        self.levelled -= done;
    }

    fn level(&mut self, end: usize) {
        if (self.frequency - self.within.1).abs() > 1e-5 {
            self.within = (std::array::from_fn(|at| turn(-self.frequency * at as f64)), self.frequency);
        }
        let block = &mut self.waiting[std::mem::replace(&mut self.levelled, end)..end];
        let first = turn(-self.phases[0]) * gain(block);
        block.iter_mut().zip(&self.within.0).for_each(|(symbol, step)| *symbol *= first * step);
        // Apart from the sum, so that each loop vectorises.
        let mut powers = [Sample::ZERO; BLOCK];
        powers.iter_mut().zip(&*block).for_each(|(power, &symbol)| *power = fourth_power(symbol));
        let add = |sums: [Sample; 8], row: &[Sample; 8]| std::array::from_fn(|lane| sums[lane] + row[lane]);
        let sums = powers.as_chunks().0.iter().fold([Sample::ZERO; 8], add);
        self.smoother.push(sums.iter().sum::<Sample>() / BLOCK as f32);
        self.phases[0] = (self.phases[0] + self.frequency * BLOCK as f64).fract();
    }

    /// What brings the next block's points to where I and Q are about 1.
    fn follow(&mut self, mean: Sample) -> Sample {
        let step =
            (f64::from((-mean).arg()) / TAU - 4.0 * self.phases[1] + 0.5).rem_euclid(1.0) / 4.0 - 0.125;
        self.phases[1] = (self.phases[1] + step).rem_euclid(1.0);
        // Noise alone must not lead the frequency away, nor the jump to the first phase.
        if mean.norm() > 0.07 && step.abs() < 0.01 {
            self.frequency += step / (256 * BLOCK) as f64;
        }
        turn(-self.phases[1]) * std::f32::consts::SQRT_2
    }
}
