//! From symbols to samples: the pulse, and what a link would do to them.

use std::f64::consts::TAU;

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rayon::prelude::*;

use crate::Sample;
use crate::kernels::Kernels;
use crate::pulse::{Pulse, SPAN, Taps};

/// At least so many times between two symbols have taps of their own.
const PHASES: usize = 256;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Impairments {
    pub esn0_db: Option<f64>,
    pub phase_degrees: f64,
    /// As a part of the symbol rate.
    pub frequency_offset: f64,
    /// By so much the symbols come faster. Bare symbols cannot have one.
    pub clock_ppm: f64,
    pub inverts_spectrum: bool,
    pub seed: u64,
}

/// Its samples have a power of 1, without the noise.
#[derive(Debug)]
pub struct Channel {
    samples_per_symbol: usize,
    impairments: Impairments,
    /// None for bare symbols.
    bank: Vec<Taps>,
    symbols: Vec<Sample>,
    /// The symbols that have been dropped from those, and the samples made.
    counts: [u64; 2],
    random: rand_pcg::Pcg64Mcg,
    kernels: Kernels,
}

impl Channel {
    pub fn new(pulse: Pulse, samples_per_symbol: usize, impairments: Impairments, kernels: Kernels) -> Self {
        let phases = if samples_per_symbol > 1 { PHASES.next_multiple_of(samples_per_symbol) } else { 0 };
        let taps = |phase: usize| {
            let late = phase as f64 / phases as f64 + (SPAN / 2 - 1) as f64;
            Taps::new((0..SPAN).map(|symbol| pulse.response().at(late - symbol as f64)))
        };
        Self {
            samples_per_symbol,
            impairments,
            bank: (0..phases).map(taps).collect(),
            symbols: vec![Sample::ZERO; SPAN - 1],
            counts: [0; 2],
            random: SeedableRng::seed_from_u64(impairments.seed),
            kernels,
        }
    }

    /// Of a sample. A matched filter leaves one part in `samples_per_symbol` of it.
    pub fn noise_power(&self) -> f64 {
        self.impairments
            .esn0_db
            .map_or(0.0, |decibels| self.samples_per_symbol as f64 / 10f64.powf(decibels / 10.0))
    }

    /// Turns symbols into samples. With `is_last`, the last pulses run out.
    pub fn pass(&mut self, signal: &mut Vec<Sample>, is_last: bool) {
        if !self.bank.is_empty() {
            self.shape(signal, is_last);
        }
        let Impairments { phase_degrees, frequency_offset, inverts_spectrum, .. } = self.impairments;
        if inverts_spectrum {
            signal.iter_mut().for_each(|sample| *sample = sample.conj());
        }
        if (phase_degrees, frequency_offset) != (0.0, 0.0) {
            let step = frequency_offset / self.samples_per_symbol as f64;
            let first = Sample::from_polar(
                1.0,
                (TAU * (phase_degrees / 360.0 + step * self.counts[1] as f64).fract()) as f32,
            );
            *signal = crate::carrier::turned(signal, step).iter().map(|sample| sample * first).collect();
        }
        let deviation = (self.noise_power() / 2.0).sqrt() as f32;
        let mut noise = || deviation * self.random.sample::<f32, _>(StandardNormal);
        signal
            .iter_mut()
            .take_while(|_| deviation > 0.0)
            .for_each(|sample| *sample += Sample::new(noise(), noise()));
        self.counts[1] += signal.len() as u64;
    }

    fn shape(&mut self, signal: &mut Vec<Sample>, is_last: bool) {
        let Self { bank, symbols, counts: [dropped, made], kernels, .. } = self;
        symbols.append(signal);
        symbols.extend(std::iter::repeat_n(Sample::ZERO, if is_last { SPAN - 1 } else { 0 }));
        // In phases, which makes it a whole number if the clock is right.
        let step = (bank.len() / self.samples_per_symbol) as f64 * (1.0 + self.impairments.clock_ppm / 1e6);
        let time =
            |sample: u64| ((sample as f64 * step).round() as u64 - *dropped * bank.len() as u64) as usize;
        let whole = symbols.len().saturating_sub(SPAN - 1) * bank.len();
        let about = (whole.saturating_sub(time(*made)) as f64 / step) as usize;
        let count =
            (about.saturating_sub(1)..).find(|&count| time(*made + count as u64) >= whole).unwrap_or(0);
        let sample = |index: usize| {
            let time = time(*made + index as u64);
            bank[time % bank.len()].apply(&symbols[time / bank.len()..], *kernels)
        };
        (0..count).into_par_iter().with_min_len(4096).map(sample).collect_into_vec(signal);
        *dropped += symbols.drain(..whole / bank.len()).len() as u64;
    }
}

impl Pulse {
    /// As the filter really makes it: at each frequency the decibels, and the group delay in symbols, less those at 0.
    pub fn measure(self, frequencies: impl Iterator<Item = f64>) -> Vec<[f64; 3]> {
        const SAMPLES: usize = 8;
        let mut pulse = vec![Sample::ONE];
        Channel::new(self, SAMPLES, Impairments::default(), Kernels::detect()).pass(&mut pulse, true);
        let at = |frequency: f64| {
            let terms = pulse.iter().zip((0..).map(|index| f64::from(index) / SAMPLES as f64));
            let terms = terms.map(|(sample, time)| {
                (num_complex::Complex64::from_polar(sample.re.into(), -TAU * frequency * time), time)
            });
            let [sum, moment] = terms
                .fold([num_complex::Complex64::ZERO; 2], |[sum, moment], (term, time)| {
                    [sum + term, moment + term * time]
                });
            [20.0 * sum.norm().log10(), (moment / sum).re]
        };
        let [level, delay] = at(0.0);
        frequencies
            .map(|frequency| (frequency, at(frequency)))
            .map(|(frequency, own)| [frequency, own[0] - level, own[1] - delay])
            .collect()
    }

    /// The least by which it keeps within the points of its mask, in decibels.
    pub fn mask_margin(self) -> f64 {
        let mask = self.mask();
        let margins = [(&mask.upper, 1.0), (&mask.lower, -1.0)].into_iter().flat_map(|(points, sign)| {
            let measured = self.measure(points.iter().map(|point| point[0]));
            points.iter().zip(measured).map(move |(point, own)| sign * (point[1] - own[1]))
        });
        margins.fold(f64::INFINITY, f64::min)
    }
}
