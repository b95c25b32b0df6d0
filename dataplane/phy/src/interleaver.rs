//! The convolutional interleavers of Systems A, B and C, which all delay byte n by d · (n mod P).

/// More than the longest delay and a word.
const RING: usize = 4096;

#[derive(Debug, Clone)]
pub struct Interleaver {
    /// Where each byte of a word goes, from the word's start.
    places: Vec<usize>,
    depth: usize,
    ring: Box<[u8; RING]>,
    at: usize,
}

impl Interleaver {
    pub fn new(word_len: usize, branches: usize, delay: usize) -> Self {
        let places = Vec::from_iter((0..word_len).map(|at| at + delay * (at % branches)));
        let depth = places.iter().max().map_or(0, |last| last / word_len);
        Self { places, depth, ring: Box::new([0; _]), at: 0 }
    }

    /// The words by which [`Self::deinterleave`] lags.
    pub fn depth(&self) -> usize {
        self.depth
    }

    pub fn interleave(&mut self, word: &mut [u8]) {
        self.places.iter().zip(&*word).for_each(|(place, &byte)| self.ring[(self.at + place) % RING] = byte);
        (self.at..).zip(&mut *word).for_each(|(at, byte)| *byte = self.ring[at % RING]);
        self.at = (self.at + word.len()) % RING;
    }

    pub fn deinterleave(&mut self, word: &mut [u8]) {
        (self.at..).zip(&*word).for_each(|(at, &byte)| self.ring[at % RING] = byte);
        let start = self.at + RING - self.depth * word.len();
        self.places
            .iter()
            .zip(&mut *word)
            .for_each(|(place, byte)| *byte = self.ring[(start + place) % RING]);
        self.at = (self.at + word.len()) % RING;
    }
}
