//! The Reed-Solomon code (255,239), shortened. Parity, syndromes and the search for errors are all sums of rows.

use crate::kernels::{Kernels, Row};

pub const PARITY: usize = 16;
const MOST_ERRORS: usize = PARITY / 2;

const POWERS: [u8; 512] = {
    let (mut powers, mut exponent) = ([1u8; 512], 1);
    while exponent < 512 {
        let last = powers[exponent - 1];
        powers[exponent] = last << 1 ^ if last & 0x80 == 0 { 0 } else { 0x1D };
        exponent += 1;
    }
    powers
};

const LOGARITHMS: [u8; 256] = {
    let (mut logarithms, mut exponent) = ([0; 256], 0);
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

/// For each factor: its products with the lower halves of a byte, and then with the upper ones.
pub(crate) static PRODUCTS: [[u8; 32]; 256] = {
    let (mut products, mut index) = ([[0; 32]; 256], 0);
    while index < 256 * 32 {
        let half = (index % 16) << ((index & 16) / 4);
        products[index / 32][index % 32] = times((index / 32) as u8, half as u8);
        index += 1;
    }
    products
};

const fn times(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        0
    } else {
        POWERS[LOGARITHMS[a as usize] as usize + LOGARITHMS[b as usize] as usize]
    }
}

fn over(a: u8, b: u8) -> u8 {
    times(a, POWERS[255 - usize::from(LOGARITHMS[usize::from(b)])])
}

fn power(exponent: usize) -> u8 {
    POWERS[exponent % 255]
}

fn row(element: impl Fn(usize) -> u8) -> Row {
    std::array::from_fn(|at| if at < 16 { element(at) & 15 } else { element(at - 16) >> 4 })
}

/// The lowest coefficient is first.
fn evaluate(polynomial: impl DoubleEndedIterator<Item = u8>, x: u8) -> u8 {
    polynomial.rev().fold(0, |sum, coefficient| times(sum, x) ^ coefficient)
}

#[derive(Debug, Clone)]
pub struct ReedSolomon {
    first_root: usize,
    /// For each byte of data, the parity of a 1 there.
    parity: Vec<Row>,
    /// For each byte of a word, the syndromes of a 1 there.
    syndromes: Vec<Row>,
    /// For each 16 bytes, the powers of the roots that errors there would give the locator.
    roots: Vec<[Row; MOST_ERRORS + 1]>,
    kernels: Kernels,
}

impl ReedSolomon {
    /// `len` counts the parity too, and is at most 255.
    pub fn new(len: usize, first_root: usize, kernels: Kernels) -> Self {
        let generator = Self::generator(first_root);
        let shifted = |last: &[u8; PARITY]| {
            Some(std::array::from_fn(|at| last.get(at + 1).unwrap_or(&0) ^ times(last[0], generator[at + 1])))
        };
        let remainders = std::iter::successors(Some(std::array::from_fn(|at| generator[at + 1])), shifted);
        let mut parity =
            Vec::from_iter(remainders.take(len - PARITY).map(|remainder| row(|at| remainder[at])));
        parity.reverse();
        let roots =
            |start: usize| std::array::from_fn(|degree| row(|at| power(degree * (256 - len + start + at))));
        Self {
            first_root,
            parity,
            syndromes: (0..len).rev().map(|degree| row(|root| power(degree * (first_root + root)))).collect(),
            roots: (0..len).step_by(16).map(roots).collect(),
            kernels,
        }
    }

    /// The highest coefficient is first.
    pub fn generator(first_root: usize) -> [u8; PARITY + 1] {
        (first_root..first_root + PARITY).fold(std::array::from_fn(|at| u8::from(at == 0)), |last, root| {
            std::array::from_fn(|at| {
                last[at] ^ at.checked_sub(1).map_or(0, |before| times(last[before], power(root)))
            })
        })
    }

    /// Fills in the last 16 bytes.
    pub fn encode(&self, word: &mut [u8]) {
        let (data, parity) = word.split_at_mut(self.parity.len());
        parity.copy_from_slice(&self.kernels.combine(data, &self.parity));
    }

    /// Returns the bits that it has mended. A word beyond repair stays as it is.
    pub fn decode(&self, word: &mut [u8]) -> Option<u32> {
        let syndromes = self.kernels.combine(word, &self.syndromes);
        if syndromes == [0; PARITY] {
            return Some(0);
        }
        let (locator, count) = locate(&syndromes)?;
        let (mut places, mut found) = ([0; MOST_ERRORS], 0);
        for (start, rows) in (0..).step_by(16).zip(&self.roots) {
            let values = self.kernels.combine(&locator[..=count], rows);
            for place in
                (start..word.len()).zip(values).filter_map(|(place, value)| (value == 0).then_some(place))
            {
                (*places.get_mut(found)?, found) = (place, found + 1);
            }
        }
        (found == count).then(|| {
            // Forney's formula.
            let term = |degree: usize| {
                (0..=degree).fold(0, |sum, at| sum ^ times(locator[at], syndromes[degree - at]))
            };
            let evaluator: [u8; MOST_ERRORS] = std::array::from_fn(term);
            places[..count].iter().fold(0, |bits, &place| {
                let exponent = 256 - word.len() + place;
                let slope = evaluate(locator[1..=count].iter().copied().step_by(2), power(2 * exponent));
                let scale = power(exponent * (254 + self.first_root));
                let error =
                    over(times(evaluate(evaluator[..count].iter().copied(), power(exponent)), scale), slope);
                word[place] ^= error;
                bits + error.count_ones()
            })
        })
    }
}

/// The error locator and its degree, by Berlekamp and Massey.
fn locate(syndromes: &[u8; PARITY]) -> Option<([u8; PARITY + 1], usize)> {
    let mut locator: [u8; PARITY + 1] = std::array::from_fn(|at| u8::from(at == 0));
    let (mut earlier, mut earlier_miss, mut age, mut degree) = (locator, 1, 1, 0);
    for step in 0..PARITY {
        let miss = (0..=degree).fold(0, |sum, at| sum ^ times(locator[at], syndromes[step - at]));
        if miss != 0 {
            let (before, factor) = (locator, over(miss, earlier_miss));
            locator[age..]
                .iter_mut()
                .zip(&earlier[..=degree])
                .for_each(|(own, &other)| *own ^= times(other, factor));
            if 2 * degree <= step {
                (earlier, earlier_miss, age, degree) = (before, miss, 0, step + 1 - degree);
            }
        }
        age += 1;
    }
    (degree <= MOST_ERRORS).then_some((locator, degree))
}
