//! The receiver of Systems A, B and C, once a search has found how to read the symbols.

use crate::carrier::Carrier;
use crate::code::{Code, Depuncturer};
use crate::kernels::Kernels;
use crate::report::{Lock, Tally};
use crate::systems::OuterDecoder;
use crate::viterbi::Viterbi;
use crate::{Sample, System};

/// After so many failures in a row, the lock is lost. One burst of noise can cause half as many.
const PATIENCE: usize = 26;
/// Of those, so many were in the interleaver when the signal went. The others never were packets.
const IN_FLIGHT: usize = 12;

/// One way of taking coded bits from symbols.
#[derive(Debug, Clone, Copy)]
pub struct Reading {
    pub code: Code,
    /// The coded bit of a period that comes first.
    pub phase: usize,
    pub starts_with_q: bool,
    /// Of the first axis and of the second. In split mode the second is not read, and has 0.
    pub signs: [i8; 2],
}

impl Reading {
    pub fn is_split(&self) -> bool {
        self.signs[1] == 0
    }

    pub fn bits_per_symbol(&self) -> usize {
        2 - usize::from(self.is_split())
    }

    pub fn softs(&self, symbols: &[[i8; 2]]) -> Vec<i8> {
        let (first, signs) = (usize::from(self.starts_with_q), self.signs);
        match self.is_split() {
            true => symbols.iter().map(|axes| axes[first] * signs[0]).collect(),
            false if self.starts_with_q => {
                Vec::from_iter(symbols.iter().map(|[i, q]| [q * signs[0], i * signs[1]])).into_flattened()
            }
            false => {
                Vec::from_iter(symbols.iter().map(|[i, q]| [i * signs[0], q * signs[1]])).into_flattened()
            }
        }
    }

    pub fn symbols_for(&self, bytes: usize) -> usize {
        let [steps, bits] = self.code.period();
        8 * bytes * bits / steps / self.bits_per_symbol()
    }
}

/// A stream that a search has found.
#[derive(Debug, Clone, Copy)]
pub struct Found {
    pub stream: usize,
    pub reading: Reading,
    /// Added to each decoded byte.
    pub inversion: u8,
    /// Where in its cycle the first decoded bit is.
    pub bit: usize,
}

#[derive(Debug)]
struct Branch {
    found: Found,
    depuncturer: Depuncturer,
    viterbi: Viterbi,
    bytes: Vec<u8>,
    outer: OuterDecoder,
    /// Since the last good packet, or `None` before the first.
    failed: Option<Vec<Vec<u8>>>,
}

#[derive(Debug)]
pub struct Receiver {
    system: System,
    carrier: Carrier,
    softs: Vec<[i8; 2]>,
    branches: Vec<Branch>,
    /// The symbols within which the first good packet has to come.
    grace: usize,
}

impl Receiver {
    pub fn new(system: System, frequency: f64, streams: &[Found], grace: usize, kernels: Kernels) -> Self {
        let branch = |&found: &Found| {
            let (outer, mut viterbi) =
                (system.outer(found.stream), Viterbi::new(found.reading.code, kernels));
            let block_bits = 8 * outer.block_len();
            viterbi.steps.resize(found.bit % block_bits, [0; 4]);
            let (depuncturer, outer) = (
                Depuncturer::new(found.reading.code, found.reading.phase),
                OuterDecoder::new(outer, found.bit / block_bits, kernels),
            );
            Branch { found, depuncturer, viterbi, bytes: Vec::new(), outer, failed: None }
        };
        Self {
            system,
            carrier: Carrier::new(frequency),
            softs: Vec::new(),
            branches: streams.iter().map(branch).collect(),
            grace,
        }
    }

    /// If the lock is lost: how many symbols ago.
    pub fn push(&mut self, symbols: &[Sample], is_last: bool, tally: &mut Tally<'_>) -> Option<usize> {
        self.softs.clear();
        self.carrier.push(symbols, is_last, &mut self.softs);
        self.grace = self.grace.saturating_sub(self.softs.len());
        self.branches.iter_mut().for_each(|branch| branch.push(&self.softs, is_last, tally));
        if self.branches.iter().all(|branch| branch.failed.is_none()) {
            return (self.grace == 0).then_some(0);
        }
        tally.note_lock(|| {
            let Reading { starts_with_q, signs, .. } = self.branches[0].found.reading;
            let name = |Found { reading, stream, .. }: Found| {
                format!(
                    "QPSK {}{}",
                    reading.code.rate(),
                    if reading.is_split() { [" on I", " on Q"][stream] } else { "" }
                )
            };
            let is_mirrored = signs[1] != 0 && starts_with_q == (signs[0] == signs[1]);
            Lock::new(
                self.system,
                self.branches.iter().map(|branch| name(branch.found)).collect(),
                is_mirrored,
                self.carrier.frequency,
            )
        });
        let patience = if is_last { IN_FLIGHT + 1 } else { PATIENCE };
        let lost_at = self.branches.iter().map(|branch| branch.lost_at(patience)).min().flatten();
        for branch in &mut self.branches {
            // One axis may fail for ever while the other goes on.
            let kept = if is_last || lost_at.is_some() { 0 } else { 2 * PATIENCE };
            branch
                .failed
                .iter_mut()
                .filter(|_| lost_at.is_some())
                .for_each(|failed| failed.truncate(IN_FLIGHT));
            branch.commit(kept, tally);
        }
        lost_at.map(|symbols| symbols + self.carrier.held())
    }
}

impl Branch {
    fn push(&mut self, symbols: &[[i8; 2]], is_last: bool, tally: &mut Tally<'_>) {
        self.depuncturer.push(
            self.found.reading.softs(symbols).into_iter(),
            is_last,
            &mut self.viterbi.steps,
        );
        let start = self.bytes.len();
        let mismatch = self.viterbi.decode(is_last, &mut self.bytes);
        self.bytes[start..].iter_mut().for_each(|byte| *byte ^= self.found.inversion);
        let (len, was_sound) =
            (self.outer.outer.block_len(), self.failed.as_ref().is_some_and(Vec::is_empty));
        for block in self.bytes.chunks_exact(len) {
            match (self.outer.decode(block), &mut self.failed) {
                // What a transmitter's interleaver held when it started.
                (Some((packet, _)), None) if packet.iter().all(|&byte| byte == 0) => {}
                (Some((packet, Some(mended))), failed) => {
                    failed
                        .get_or_insert_default()
                        .drain(..)
                        .for_each(|mut packet| tally.deliver(self.found.stream, &mut packet, None));
                    tally.deliver(self.found.stream, packet, Some(mended));
                }
                (Some((packet, None)), Some(failed)) => failed.push(packet.into()),
                _ => {}
            }
        }
        self.bytes.drain(..self.bytes.len() / len * len);
        if was_sound && self.failed.as_ref().is_some_and(|failed| failed.len() < IN_FLIGHT) {
            tally.note_mismatch(mismatch);
        }
    }

    /// The symbols since the damage that made the first of its failures, if they are so many.
    fn lost_at(&self, patience: usize) -> Option<usize> {
        let count = self.failed.as_ref().map_or(PATIENCE, Vec::len);
        let bytes =
            (count + 1) * self.outer.outer.block_len() + self.bytes.len() + self.viterbi.steps.len() / 8;
        (count >= patience).then(|| self.found.reading.symbols_for(bytes))
    }

    /// Delivers its failures but the last so many.
    fn commit(&mut self, kept: usize, tally: &mut Tally<'_>) {
        if let Some(failed) = &mut self.failed {
            failed
                .drain(..failed.len().saturating_sub(kept))
                .for_each(|mut packet| tally.deliver(self.found.stream, &mut packet, None));
        }
    }
}
