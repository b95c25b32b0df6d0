//! The Viterbi decoder that all four systems share.

use crate::code::Code;
use crate::kernels::{Kernels, STATES, Signs, Step};

/// The steps behind a decision. Rate 7/8 gains nothing beyond about half of them.
const DEPTH: usize = 256;
/// The metrics cannot overflow in so many steps.
const STRIDE: usize = 64;
/// The lowest bit of each value of a step.
const IS_SENT: u32 = 0x0101_0101;

/// Coded bits, and those of them that differ from what the decoded ones would have sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Mismatch {
    pub bits: u64,
    pub wrong: u64,
}

#[derive(Debug)]
pub struct Viterbi {
    signs: Signs,
    /// By register, in the places of [`IS_SENT`].
    outputs: [u32; 2 * STATES],
    metrics: [i16; STATES],
    /// What has been taken from them all.
    offset: i64,
    /// Those that are not decided yet. A caller appends to them.
    pub steps: Vec<Step>,
    decisions: Vec<u64>,
    kernels: Kernels,
}

impl Viterbi {
    /// It starts in any state.
    pub fn new(code: Code, kernels: Kernels) -> Self {
        let sign = |generator: usize, pair: usize| 1 - 2 * code.output(generator, 2 * pair) as i8;
        Self {
            signs: [0, 2].map(|first| std::array::from_fn(|pair| [sign(first, pair), sign(first + 1, pair)])),
            outputs: std::array::from_fn(|register| {
                u32::from_le_bytes(std::array::from_fn(|generator| code.output(generator, register)))
            }),
            metrics: [0; STATES],
            offset: 0,
            steps: Vec::new(),
            decisions: Vec::new(),
            kernels,
        }
    }

    /// Returns how well the best path agrees with all steps so far.
    pub fn advance(&mut self) -> i64 {
        let done = self.decisions.len();
        self.decisions.resize(self.steps.len(), 0);
        for (steps, decisions) in
            self.steps[done..].chunks(STRIDE).zip(self.decisions[done..].chunks_mut(STRIDE))
        {
            self.kernels.add_compare_select(&self.signs, &mut self.metrics, steps, decisions);
            let first = self.metrics[0];
            (self.metrics, self.offset) =
                (self.metrics.map(|metric| metric - first), self.offset + i64::from(first));
        }
        self.offset + self.metrics.iter().max().map_or(0, |&best| i64::from(best))
    }

    /// Appends the bytes that are sure by now; with `is_last`, all whole ones.
    pub fn decode(&mut self, is_last: bool, out: &mut Vec<u8>) -> Mismatch {
        self.advance();
        let len = self.steps.len().saturating_sub(if is_last { 0 } else { DEPTH }) / 8;
        let register = |state: usize, decision: u64| state | ((decision >> state & 1) as usize * STATES);
        let best = (0..STATES).max_by_key(|&state| self.metrics[state]).unwrap_or(0);
        let mut state = self.decisions[8 * len..]
            .iter()
            .rev()
            .fold(best, |state, &decision| register(state, decision) >> 1);

        let (start, mut mismatch) = (out.len(), Mismatch::default());
        out.resize(start + len, 0);
        let groups = self.decisions.as_chunks::<8>().0.iter().zip(self.steps.as_chunks::<8>().0);
        for (byte, (decisions, steps)) in out[start..].iter_mut().zip(groups).rev() {
            let (mut sent, mut wrong) = (0, 0);
            for bit in 0..8 {
                let (register, step) = (
                    register(state, decisions[7 - bit]),
                    u32::from_le_bytes(steps[7 - bit].map(|soft| soft as u8)),
                );
                *byte |= (state as u8 & 1) << bit;
                sent += step & IS_SENT;
                wrong += (step >> 7 ^ self.outputs[register % (2 * STATES)]) & step & IS_SENT;
                state = register >> 1;
            }
            mismatch.bits += u64::from(sent.wrapping_mul(IS_SENT) >> 24);
            mismatch.wrong += u64::from(wrong.wrapping_mul(IS_SENT) >> 24);
        }
        self.steps.drain(..8 * len);
        self.decisions.drain(..8 * len);
        mismatch
    }
}
