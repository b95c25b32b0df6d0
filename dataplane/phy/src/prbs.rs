//! Sequences from shift registers.

#[derive(Debug, Clone, Copy)]
pub struct Prbs {
    /// Stage 1 is the lowest bit, as in the next.
    taps: u32,
    state: u32,
}

/// Of Systems A and D.
pub const PRBS_15: Prbs = Prbs::new(&[14, 15], "100101010000000");

impl Prbs {
    /// The seed lists stage 1 first.
    pub const fn new(stages: &[u32], seed: &str) -> Self {
        let (mut taps, mut state, mut index) = (0, 0, 0);
        while index < seed.len() {
            state |= ((seed.as_bytes()[index] & 1) as u32) << index;
            taps |= if index < stages.len() { 1 << (stages[index] - 1) } else { 0 };
            index += 1;
        }
        Self { taps, state }
    }

    pub fn bits(mut self) -> impl Iterator<Item = u8> {
        std::iter::repeat_with(move || {
            self.state = self.state << 1 | (self.state & self.taps).count_ones() & 1;
            self.state as u8 & 1
        })
    }

    pub fn bytes(self) -> impl Iterator<Item = u8> {
        let mut bits = self.bits();
        std::iter::repeat_with(move || bits.by_ref().take(8).fold(0, |byte, bit| byte << 1 | bit))
    }
}

pub(crate) fn mask(bytes: &mut [u8], sequence: &[u8]) {
    bytes.iter_mut().zip(sequence).for_each(|(byte, other)| *byte ^= other);
}
