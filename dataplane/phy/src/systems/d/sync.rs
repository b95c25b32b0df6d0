//! Finds frames and the carrier by the bursts and the sync words, which are the same under every modulation.

use std::f64::consts::TAU;

use super::*;
use crate::Sample;
use crate::carrier::{periodogram, turned};
use crate::smoother::smoothed;

/// Aliases of the frequency that are tried either way: to 4% of the symbol rate.
const ALIASES: i32 = 8;
/// The bursts on either side that give a symbol its phase.
const REACH: usize = 24;
/// Over what noise gives at one place on average.
const THRESHOLD: f32 = 22.0;

#[derive(Debug, Clone, Copy)]
pub struct Start {
    /// Of the first frame.
    pub symbol: usize,
    /// In turns a symbol.
    pub frequency: f64,
}

/// The sum of each burst without its signs.
fn pilots(frame: &[Sample]) -> Vec<Sample> {
    BURST_SIGNS
        .iter()
        .map(|(place, signs)| frame[*place..].iter().zip(signs).map(|(symbol, sign)| symbol * sign).sum())
        .collect()
}

/// Looks for a frame that starts within the length of one.
pub fn find(symbols: &[Sample]) -> Option<Start> {
    let frames = (symbols.len() / FRAME_LEN).checked_sub(1)?.min(2);
    // From one symbol to the next, the carrier turns by the same angle everywhere.
    let unit = |symbol: &Sample| symbol / (symbol.norm_sqr().sqrt() + f32::MIN_POSITIVE);
    let units = Vec::from_iter(symbols.iter().map(unit));
    let steps = Vec::from_iter(units.windows(2).map(|pair| pair[1] * pair[0].conj()));
    let w1 = Vec::from_iter(fixed_bits(W1).into_iter().map(sign));
    let known =
        || BURST_SIGNS.iter().map(|(place, signs)| (*place, &signs[..])).chain([(FIXED.start, &w1[..])]);
    let terms = Vec::from_iter((0..frames).flat_map(|frame| {
        known().flat_map(move |(place, signs)| {
            (place..)
                .zip(signs.windows(2))
                .map(move |(place, pair)| (frame * FRAME_LEN + place, pair[0] * pair[1]))
        })
    }));
    let mut sums = vec![Sample::ZERO; FRAME_LEN];
    for (start, sums) in (0..).step_by(1024).zip(sums.chunks_mut(1024)) {
        terms.iter().for_each(|&(place, sign)| {
            sums.iter_mut().zip(&steps[start + place..]).for_each(|(sum, step)| *sum += step * sign)
        });
    }
    let (symbol, best) = sums.iter().map(Sample::norm_sqr).enumerate().max_by(|a, b| a.1.total_cmp(&b.1))?;
    if best <= THRESHOLD * terms.len() as f32 {
        return None;
    }

    let frames = Vec::from_iter(symbols[symbol..].chunks_exact(FRAME_LEN).map(units_of));
    let spectra = frames.iter().map(|frame| periodogram(&pilots(frame), 4096));
    let power = spectra.reduce(|all, one| all.iter().zip(one).map(|(sum, power)| sum + power).collect())?;
    let peak = (0..power.len()).max_by(|&a, &b| power[a].total_cmp(&power[b]))?;
    // The bursts cannot tell frequencies apart that differ by their own rate, but the header can.
    let aliases = (-ALIASES - 1..=ALIASES)
        .map(|alias| (f64::from(alias) + peak as f64 / power.len() as f64) / SPACING as f64);
    let fit = |frequency: f64| frames.iter().map(|frame| header_fit(frame, frequency, &w1)).sum::<f32>();
    let mut fits = Vec::from_iter(aliases.map(|frequency| (fit(frequency), frequency)));
    fits.sort_by(|a, b| b.0.total_cmp(&a.0));
    // None stands out if the signal starts after the last header.
    (fits[0].0 > 1.08 * fits[1].0).then_some(Start { symbol, frequency: fits[0].1 })
}

/// With a power of 1.
fn units_of(frame: &[Sample]) -> Vec<Sample> {
    let power = frame.iter().map(|symbol| f64::from(symbol.norm_sqr())).sum::<f64>() / frame.len() as f64;
    let gain = if power > 0.0 { power.sqrt().recip() as f32 } else { 0.0 };
    frame.iter().map(|symbol| symbol * gain).collect()
}

fn header_fit(frame: &[Sample], frequency: f64, w1: &[f32]) -> f32 {
    let frame = turned(frame, -frequency);
    let phase = pilots(&frame)[..2 * REACH].iter().sum::<Sample>().conj();
    let values = frame[..HEADER_LEN].iter().map(|symbol| (symbol * phase).re).enumerate();
    values
        .map(|(place, value)| {
            place.checked_sub(FIXED.start).and_then(|at| w1.get(at)).map_or(value.abs(), |sign| sign * value)
        })
        .sum()
}

/// Gives a frame a power of 1 and takes the carrier out. If its bursts are there, also follows the frequency.
pub fn level(frame: &[Sample], frequency: &mut f64) -> (Vec<Sample>, bool) {
    let mut frame = turned(&units_of(frame), -*frequency);
    let pilots = pilots(&frame);
    let phases = Vec::from_iter((0..BURSTS).map(|burst| smoothed(pilots.iter().copied(), burst, REACH)));
    let power = |sums: &[Sample]| sums.iter().map(Sample::norm_sqr).sum::<f32>();
    let is_there = power(&phases) > 0.15 * power(&pilots);
    if is_there {
        let slope: Sample =
            pilots.iter().zip(&pilots[2 * REACH..]).map(|(early, late)| late * early.conj()).sum();
        *frequency += 0.5 * f64::from(slope.arg()) / (TAU * (2 * REACH * SPACING) as f64);
    }
    for (index, part) in frame.chunks_mut(SPACING).enumerate() {
        let correction = Sample::from_polar(1.0, -phases[index.saturating_sub(1).min(BURSTS - 1)].arg());
        part.iter_mut().for_each(|symbol| *symbol *= correction);
    }
    (frame, is_there)
}

/// Whether a levelled frame has W2.
pub fn is_first(frame: &[Sample]) -> bool {
    let signs = fixed_bits(W2).into_iter().map(sign);
    frame[HEADER_LEN - FIXED.len()..].iter().zip(signs).map(|(symbol, sign)| symbol.re * sign).sum::<f32>()
        > 0.0
}
