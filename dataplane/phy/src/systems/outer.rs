//! All that lies between packets and the convolutional code in Systems A, B and C.

use gsehub_wire::ts;

use crate::interleaver::Interleaver;
use crate::kernels::Kernels;
use crate::prbs::mask;
use crate::reed_solomon::{PARITY, ReedSolomon};

/// Its fields are in the order of a transmitter's steps. One that is empty is no step.
#[derive(Debug, Clone)]
pub struct Outer {
    pub packet_len: usize,
    /// The packets after which all repeats.
    pub cycle: usize,
    /// For each of them: where its sync byte goes, and what it becomes.
    pub moved: Vec<(usize, u8)>,
    /// Added to the packets of a cycle.
    pub before: Vec<u8>,
    pub first_root: usize,
    pub reverses_bits: bool,
    /// Its branches, and the delay that each adds.
    pub interleaver: [usize; 2],
    /// Added to the interleaved words of a cycle.
    pub after: Vec<u8>,
    /// A byte that joins each of them, with its place.
    pub added: Option<(usize, u8)>,
    /// The bytes of a cycle that a receiver finds it by, with their places.
    pub marks: Vec<(usize, u8)>,
}

impl Outer {
    pub(super) fn plain(packet_len: usize, interleaver: [usize; 2]) -> Self {
        Self {
            packet_len,
            cycle: 1,
            moved: Vec::new(),
            before: Vec::new(),
            first_root: 0,
            reverses_bits: false,
            interleaver,
            after: Vec::new(),
            added: None,
            marks: Vec::new(),
        }
    }

    /// What a packet comes to.
    pub fn block_len(&self) -> usize {
        self.packet_len + PARITY + usize::from(self.added.is_some())
    }

    /// The blocks of these packets, from the start of a cycle.
    pub fn encode(&self, packets: &[u8]) -> Vec<u8> {
        let mut encoder = OuterEncoder::new(self.clone(), Kernels::detect());
        packets.chunks(self.packet_len).flat_map(|packet| encoder.encode(packet).to_vec()).collect()
    }

    fn parts(&self, kernels: Kernels) -> (ReedSolomon, Interleaver) {
        let (len, [branches, delay]) = (self.packet_len + PARITY, self.interleaver);
        (ReedSolomon::new(len, self.first_root, kernels), Interleaver::new(len, branches, delay))
    }

    fn in_bit_order<T>(&self, word: &mut [u8], work: impl FnOnce(&mut [u8]) -> T) -> T {
        let reverse = |word: &mut [u8]| {
            word.iter_mut().take_while(|_| self.reverses_bits).for_each(|byte| *byte = byte.reverse_bits())
        };
        reverse(word);
        let outcome = work(word);
        reverse(word);
        outcome
    }
}

fn mask_nth(bytes: &mut [u8], cycle: &[u8], index: usize) {
    mask(bytes, cycle.get(index * bytes.len()..).unwrap_or_default());
}

#[derive(Debug)]
pub(crate) struct OuterEncoder {
    outer: Outer,
    code: ReedSolomon,
    interleaver: Interleaver,
    index: usize,
    block: Vec<u8>,
}

impl OuterEncoder {
    pub fn new(outer: Outer, kernels: Kernels) -> Self {
        let (code, interleaver) = outer.parts(kernels);
        Self { outer, code, interleaver, index: 0, block: Vec::new() }
    }

    pub fn encode(&mut self, packet: &[u8]) -> &[u8] {
        let Self { outer, block, index, .. } = self;
        packet.clone_into(block);
        if let Some(&(place, sync)) = outer.moved.get(*index) {
            block.copy_within(1..=place, 0);
            block[place] = sync;
        }
        mask_nth(block, &outer.before, *index);
        block.resize(outer.packet_len + PARITY, 0);
        outer.in_bit_order(block, |word| self.code.encode(word));
        self.interleaver.interleave(block);
        mask_nth(block, &outer.after, *index);
        outer.added.into_iter().for_each(|(place, sync)| block.insert(place, sync));
        *index = (*index + 1) % outer.cycle;
        block
    }
}

#[derive(Debug)]
pub(crate) struct OuterDecoder {
    pub outer: Outer,
    code: ReedSolomon,
    interleaver: Interleaver,
    /// The blocks that are still to come before a word is whole.
    filling: usize,
    index: usize,
    word: Vec<u8>,
}

impl OuterDecoder {
    /// The first block will be this one of a cycle.
    pub fn new(outer: Outer, index: usize, kernels: Kernels) -> Self {
        let (code, interleaver) = outer.parts(kernels);
        Self { filling: interleaver.depth(), outer, code, interleaver, index, word: Vec::new() }
    }

    /// The packet that a block completes, with the bits that were mended unless it is beyond repair.
    pub fn decode(&mut self, block: &[u8]) -> Option<(&mut [u8], Option<u32>)> {
        let Self { outer, word, .. } = self;
        block.clone_into(word);
        let is_marked = outer.added.is_some_and(|(place, sync)| word.remove(place) == sync);
        mask_nth(word, &outer.after, self.index);
        self.interleaver.deinterleave(word);
        let index = (self.index + self.interleaver.depth() * (outer.cycle - 1)) % outer.cycle;
        self.index = (self.index + 1) % outer.cycle;
        if self.filling > 0 {
            self.filling -= 1;
            return None;
        }
        // Zeros are a word of the code, and are what silence decodes to.
        let mended = outer
            .in_bit_order(word, |word| self.code.decode(word))
            .filter(|_| is_marked || word.iter().any(|&byte| byte != 0));
        let packet = &mut word[..outer.packet_len];
        mask_nth(packet, &outer.before, index);
        if let Some(&(place, _)) = outer.moved.get(index) {
            packet.copy_within(..place, 1);
            packet[0] = ts::SYNC;
        }
        let is_packet = outer.added.is_some() || packet[0] == ts::SYNC;
        Some((packet, mended.filter(|_| is_packet)))
    }
}
