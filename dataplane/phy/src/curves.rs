//! Error rates of the whole receiver, beside the figures of the Recommendation.

use rand::{Rng, SeedableRng};
use rayon::prelude::*;
use serde::Serialize;

use crate::kernels::Kernels;
use crate::{Channel, Demodulator, Expectation, Impairments, Mode, Modulator, Report, System};

/// After Viterbi. Reed-Solomon then leaves about one error an hour.
pub const TARGET: f64 = 2e-4;
/// From the reference, in decibels.
const OFFSETS: [f64; 8] = [-2.0, -1.6, -1.2, -0.8, -0.4, 0.0, 0.4, 0.8];
const SAMPLES_PER_SYMBOL: usize = 2;

/// What the receiver has to cope with at every point.
pub const LINK: Impairments = Impairments {
    esn0_db: None,
    phase_degrees: 37.0,
    frequency_offset: 0.01,
    clock_ppm: 100.0,
    inverts_spectrum: false,
    seed: 0,
};

/// In the order of [`Mode::all`]. System A has limits of Eb/N0 for a modem. The others have their C/N of table 2.
fn figures(system: System) -> &'static [f64] {
    match system {
        System::A => &[4.5, 5.0, 5.5, 6.0, 6.4],
        System::B => &[3.8, 5.0, 7.6],
        System::C => &[2.8, 3.3, 4.5, 5.1, 6.0, 6.6, 7.0, 7.7],
        System::D => &[0.2, 3.2, 4.9, 5.9, 6.8, 7.4, 8.4],
    }
}

/// Each mode with its figure as an Es/N0.
pub fn references(system: System) -> impl Iterator<Item = (Mode, f64)> {
    Mode::all(system).into_iter().zip(figures(system)).map(move |(mode, &figure)| {
        let esn0_db = figure + if system == System::A { 10.0 * mode.bits_per_symbol().log10() } else { 0.0 };
        (mode, esn0_db)
    })
}

#[derive(Debug, Clone, Serialize)]
pub struct Point {
    pub esn0_db: f64,
    pub ber_before_viterbi: f64,
    pub ber_after_viterbi: f64,
}

#[derive(Debug, Clone, Serialize)]
pub struct Curve {
    pub system: System,
    pub mode: String,
    pub reference_esn0_db: f64,
    /// At which the [`TARGET`] is met.
    pub esn0_db: Option<f64>,
    /// Errors are counted in the packets that are mended, so only points at which 98% are.
    pub points: Vec<Point>,
}

/// Sends so many packets of noise through the whole chain.
pub fn trial(mode: &Mode, impairments: Impairments, packets: u64) -> Report {
    let (kernels, system) = (Kernels::detect(), mode.system());
    let mut channel = Channel::new(system.pulse(false), SAMPLES_PER_SYMBOL, impairments, kernels);
    let mut demodulator = Demodulator::new(
        Expectation { system: Some(system), ..Expectation::any(SAMPLES_PER_SYMBOL) },
        kernels,
    );
    let (mut modulator, mut random) =
        (Modulator::new(mode, kernels), rand_pcg::Pcg64Mcg::seed_from_u64(!impairments.seed));
    let (mut left, mut signal) = (0..packets, Vec::new());
    let mut source = |_, packet: &mut [u8]| {
        random.fill_bytes(packet);
        packet[0] = 0x47;
        left.next().is_some()
    };
    loop {
        signal.clear();
        let has_more = modulator.next(&mut source, &mut signal);
        channel.pass(&mut signal, !has_more);
        demodulator.push(&signal, |_| ());
        if !has_more {
            return demodulator.finish(|_| ());
        }
    }
}

/// `progress` is told of each point, of which a curve has [`POINTS`].
pub fn sweep(mode: &Mode, reference_esn0_db: f64, packets: u64, progress: &(dyn Fn() + Sync)) -> Curve {
    let point = |(seed, offset): (usize, &f64)| {
        let esn0_db = reference_esn0_db + offset;
        let report = trial(mode, Impairments { esn0_db: Some(esn0_db), seed: seed as u64, ..LINK }, packets);
        let [ber_before_viterbi, ber_after_viterbi] = report.bit_error_rates();
        progress();
        (report.packets as f64 >= 0.98 * packets as f64 && 50 * report.failed_packets <= packets)
            .then_some(Point { esn0_db, ber_before_viterbi, ber_after_viterbi })
    };
    let points: Vec<Point> = OFFSETS.par_iter().enumerate().filter_map(point).collect();
    let crossing = points
        .windows(2)
        .rfind(|pair| pair[0].ber_after_viterbi > TARGET && pair[1].ber_after_viterbi <= TARGET);
    let esn0_db = crossing.map(|pair| {
        let [above, below] =
            [&pair[0], &pair[1]].map(|point| (point.ber_after_viterbi.max(1e-7) / TARGET).ln());
        pair[0].esn0_db + (pair[1].esn0_db - pair[0].esn0_db) * above / (above - below)
    });
    Curve { system: mode.system(), mode: mode.to_string(), reference_esn0_db, esn0_db, points }
}

pub const POINTS: usize = OFFSETS.len();
