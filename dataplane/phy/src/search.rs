//! Finds the code, its phase, the rotation and the start of a cycle in soft symbols.
//!
//! The readings that Viterbi likes best are decoded, sync bytes suggest where blocks start, and Reed-Solomon decides.

use crate::System;
use crate::code::{Code, Depuncturer, Rate};
use crate::continuous::{Found, Reading};
use crate::kernels::Kernels;
use crate::systems::{Outer, OuterDecoder};
use crate::viterbi::Viterbi;

/// The symbols that each reading is judged by, and those before them, where an interleaver may still have been empty.
const TRIAL: usize = 2048;
const LEAD_IN: usize = 8192;
/// A reading is decoded if it has to overrule less than this part of what most others do.
const PROMISE: f64 = 0.9;
/// Enough for a whole word and for a sync word, wherever they start.
const BLOCKS: usize = 20;
/// The starts of a cycle that are tried.
const GUESSES: usize = 8;

pub struct Search<'a> {
    pub symbols: &'a [[i8; 2]],
    /// Where to look. What is found is told as from the first symbol.
    pub from: usize,
    pub rate: Option<Rate>,
    pub kernels: Kernels,
}

impl Search<'_> {
    /// One stream, or in split mode up to two.
    pub fn run(&self, system: System) -> Vec<Found> {
        let codes =
            || system.codes().into_iter().filter(|code| self.rate.is_none_or(|rate| code.rate() == rate));
        let find = |axis: Option<bool>| {
            codes()
                .flat_map(|code| self.promising(code, axis))
                .find_map(|reading| self.confirm(system, reading))
        };
        match find(None) {
            None if system == System::C => {
                let mut axes = Vec::from_iter([false, true].into_iter().filter_map(|is_q| find(Some(is_q))));
                axes.sort_by_key(|found| found.stream);
                axes
            }
            whole => whole.into_iter().collect(),
        }
    }

    /// With `axis`, those of split mode that read Q, or I.
    fn promising(&self, code: Code, axis: Option<bool>) -> Vec<Reading> {
        let [_, bits] = code.period();
        let signs: &[[i8; 2]] = match (axis, code.is_transparent()) {
            (Some(_), _) => &[[1, 0], [-1, 0]],
            (None, true) => &[[1, 1], [1, -1]],
            (None, false) => &[[1, 1], [1, -1], [-1, 1], [-1, -1]],
        };
        let (phases, mut ranked) =
            ((0..bits).step_by(if axis.is_none() && bits % 2 == 0 { 2 } else { 1 }), Vec::new());
        for (phase, &signs) in phases.flat_map(|phase| signs.iter().map(move |signs| (phase, signs))) {
            for starts_with_q in
                [false, true].into_iter().filter(|&is_q| axis.is_none_or(|axis| axis == is_q))
            {
                let reading = Reading { code, phase, starts_with_q, signs };
                let (mut viterbi, _) =
                    self.load(reading, self.from + LEAD_IN.min((self.symbols.len() - self.from) / 2), TRIAL);
                let total: i64 = viterbi.steps.as_flattened().iter().map(|&soft| i64::from(soft).abs()).sum();
                ranked.push((total - viterbi.advance(), reading));
            }
        }
        ranked.sort_by_key(|&(overruled, _)| overruled);
        let usual = ranked[ranked.len() * 3 / 4].0 as f64;
        ranked
            .into_iter()
            .take(4)
            .take_while(|&(overruled, _)| (overruled as f64) < PROMISE * usual)
            .map(|(_, reading)| reading)
            .collect()
    }

    /// From the start of a period at about `from`. Also returns the steps before that.
    fn load(&self, reading: Reading, from: usize, count: usize) -> (Viterbi, usize) {
        let ([steps, bits], mut viterbi) = (reading.code.period(), Viterbi::new(reading.code, self.kernels));
        let symbols = &self.symbols[from / bits * bits..];
        let softs = reading.softs(&symbols[..count.min(symbols.len())]);
        Depuncturer::new(reading.code, reading.phase).push(softs.into_iter(), true, &mut viterbi.steps);
        (viterbi, from / bits * reading.bits_per_symbol() * steps)
    }

    fn confirm(&self, system: System, reading: Reading) -> Option<Found> {
        let ((mut viterbi, skipped), mut bytes) =
            (self.load(reading, self.from, reading.symbols_for(BLOCKS * 204)), Vec::new());
        viterbi.decode(true, &mut bytes);
        // Other codes have a reading of their own for each sign.
        let inversions: &[u8] = if reading.code.is_transparent() { &[0, 0xFF] } else { &[0] };
        (0..3 - reading.bits_per_symbol()).find_map(|stream| {
            let outer = system.outer(stream);
            let (len, cycle_bits) = (outer.block_len(), 8 * outer.cycle * outer.block_len());
            let is_right = |&(shift, inversion, start): &(usize, u8, usize)| {
                let first = (outer.cycle - start / len) % outer.cycle;
                let mut decoder = OuterDecoder::new(outer.clone(), first, self.kernels);
                let mut blocks = Vec::from_iter(shifted(&bytes, shift, inversion).skip(start % len));
                blocks
                    .chunks_exact_mut(len)
                    .any(|block| decoder.decode(block).is_some_and(|(_, mended)| mended.is_some()))
            };
            let (shift, inversion, start) = guesses(&bytes, &outer, inversions).into_iter().find(is_right)?;
            Some(Found {
                stream,
                reading,
                inversion,
                bit: (cycle_bits - (skipped + shift + 8 * start) % cycle_bits) % cycle_bits,
            })
        })
    }
}

fn shifted(bytes: &[u8], shift: usize, inversion: u8) -> impl Iterator<Item = u8> {
    bytes
        .windows(2)
        .map(move |pair| (u16::from_be_bytes([pair[0], pair[1]]) >> (8 - shift)) as u8 ^ inversion)
}

/// The bits to skip, what to add to each byte, and the byte at which a cycle then starts; the likeliest first.
fn guesses(bytes: &[u8], outer: &Outer, inversions: &[u8]) -> Vec<(usize, u8, usize)> {
    let (cycle, mut all) = (outer.cycle * outer.block_len(), Vec::new());
    let fewest = (bytes.len() * outer.marks.len() / cycle / 2).max(2);
    for (shift, inversion) in
        (0..8).flat_map(|shift| inversions.iter().map(move |&inversion| (shift, inversion)))
    {
        let mut votes = vec![0; cycle];
        for (at, byte) in shifted(bytes, shift, inversion).enumerate() {
            outer
                .marks
                .iter()
                .filter(|(_, mark)| *mark == byte)
                .for_each(|(place, _)| votes[(at + cycle - place) % cycle] += 1);
        }
        all.extend(
            votes
                .into_iter()
                .enumerate()
                .filter(|&(_, votes)| votes >= fewest)
                .map(|(start, votes)| (votes, (shift, inversion, start))),
        );
    }
    all.sort_by_key(|&(votes, _)| std::cmp::Reverse(votes));
    all.into_iter().take(GUESSES).map(|(_, guess)| guess).collect()
}
