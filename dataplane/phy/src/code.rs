//! Punctured convolutional codes of constraint length 7.

use std::fmt;
use std::str::FromStr;

use crate::Error;
use crate::kernels::Step;

/// Each with its letter in a pattern. The highest bit taps the newest input.
pub type Generators = &'static [(char, u8)];

/// Of Systems A, B and D.
pub const X_AND_Y: Generators = &[('X', 0o171), ('Y', 0o133)];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate(pub usize, pub usize);

impl Rate {
    pub fn value(self) -> f64 {
        self.0 as f64 / self.1 as f64
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.0, self.1)
    }
}

impl FromStr for Rate {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let numbers = text
            .split_once(['/', '_'])
            .and_then(|(top, bottom)| top.trim().parse().ok().zip(bottom.trim().parse().ok()));
        numbers
            .map(|(top, bottom)| Self(top, bottom))
            .ok_or_else(|| Error(format!("{text:?} is no code rate, such as 3/4")))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Code {
    pub generators: Generators,
    /// For each input bit, the generators that are sent, in their order.
    pub pattern: &'static str,
}

impl Code {
    pub const fn of_x_and_y(pattern: &'static str) -> Self {
        Self { generators: X_AND_Y, pattern }
    }

    /// For each coded bit of a period: its input bit, and its generator.
    pub fn order(&self) -> Vec<(usize, usize)> {
        let generator = |letter: char| {
            self.generators.iter().position(|&(own, _)| own == letter).expect("patterns name generators")
        };
        let steps = self.pattern.split(' ').enumerate();
        steps
            .flat_map(|(step, letters)| letters.chars().map(move |letter| (step, generator(letter))))
            .collect()
    }

    /// Its input bits, and its coded ones.
    pub fn period(&self) -> [usize; 2] {
        [self.pattern.split(' ').count(), self.pattern.chars().filter(char::is_ascii_alphabetic).count()]
    }

    pub fn rate(&self) -> Rate {
        let [steps, bits] = self.period();
        let common = (1..=steps).rfind(|factor| steps % factor == 0 && bits % factor == 0).unwrap_or(1);
        Rate(steps / common, bits / common)
    }

    /// Inverting what is sent then only inverts what is decoded.
    pub fn is_transparent(&self) -> bool {
        self.generators.iter().all(|(_, taps)| taps.count_ones() % 2 == 1)
    }

    /// The newest input is the lowest bit of `register`.
    pub fn output(&self, generator: usize, register: usize) -> u8 {
        let taps = self.generators.get(generator).map_or(0, |(_, taps)| taps.reverse_bits() >> 1);
        (register as u8 & taps).count_ones() as u8 & 1
    }

    /// Bit by bit, from the start of the pattern.
    pub fn encode(&self, register: &mut usize, bits: impl IntoIterator<Item = u8>, mut send: impl FnMut(u8)) {
        let (order, [steps, _]) = (self.order(), self.period());
        let mut sent = order.iter().cycle().peekable();
        for (bit, step) in bits.into_iter().zip((0..steps).cycle()) {
            *register = (*register << 1 | usize::from(bit)) & 0x7F;
            for _ in 0..order.len() {
                let Some(&(_, generator)) = sent.next_if(|(own, _)| *own == step) else { break };
                send(self.output(generator, *register));
            }
        }
    }
}

/// The highest first.
pub fn bits_of(bytes: &[u8]) -> impl Iterator<Item = u8> {
    bytes.iter().flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1))
}

/// The same as [`Code::encode`], a byte at a time.
#[derive(Debug)]
pub struct Encoder {
    /// By the place in the pattern at which a byte starts.
    phases: Vec<Phase>,
    phase: usize,
    last: u8,
    /// Coded bits that make no whole byte yet, and how many.
    spare: (u64, u32),
}

/// The code is linear, so the bits of a byte are those that it causes plus those that the byte before does.
#[derive(Debug)]
struct Phase {
    of_last: [u32; 64],
    of_own: [u32; 256],
    count: u32,
    next: usize,
}

impl Encoder {
    pub fn new(code: Code) -> Self {
        let (order, [steps, _]) = (code.order(), code.period());
        let phase = |start: usize| {
            let sent = |bit: usize| {
                order
                    .iter()
                    .filter(move |(step, _)| *step == (start + bit) % steps)
                    .map(move |&(_, generator)| (bit, generator))
            };
            let sent = Vec::from_iter((0..8).flat_map(sent));
            let coded = |bytes: usize| {
                sent.iter().fold(0, |all, &(bit, generator)| {
                    all << 1 | u32::from(code.output(generator, bytes >> (7 - bit)))
                })
            };
            Phase {
                of_last: std::array::from_fn(|last| coded(last << 8)),
                of_own: std::array::from_fn(coded),
                count: sent.len() as u32,
                next: (start + 8) % steps,
            }
        };
        Self { phases: (0..steps).map(phase).collect(), phase: 0, last: 0, spare: (0, 0) }
    }

    /// Appends coded bits in words of four bytes, and keeps the rest.
    pub fn encode(&mut self, bytes: &[u8], out: &mut Vec<u8>) {
        let (mut index, mut last, (mut bits, mut count)) = (self.phase, self.last, self.spare);
        for &byte in bytes {
            let phase = &self.phases[index];
            bits = bits << phase.count
                | u64::from(phase.of_last[usize::from(last & 63)] ^ phase.of_own[usize::from(byte)]);
            (index, last, count) = (phase.next, byte, count + phase.count);
            if count >= 32 {
                count -= 32;
                out.extend_from_slice(&((bits >> count) as u32).to_be_bytes());
            }
        }
        (self.phase, self.last, self.spare) = (index, last, (bits, count));
    }
}

/// Puts soft values in the places of their bits.
#[derive(Debug)]
pub struct Depuncturer {
    /// Of several periods, in the flattened steps.
    places: Vec<usize>,
    steps: usize,
    waiting: Vec<i8>,
}

impl Depuncturer {
    /// The first value to come is that of this coded bit of a period.
    pub fn new(code: Code, phase: usize) -> Self {
        let (order, [steps, bits]) = (code.order(), code.period());
        let periods = 64usize.div_ceil(bits);
        let of_period = |period: usize| {
            order.iter().map(move |(step, generator)| 4 * (period * steps + step) + generator)
        };
        Self {
            places: (0..periods).flat_map(of_period).collect(),
            steps: periods * steps,
            waiting: vec![0; phase],
        }
    }

    /// With `is_last` it keeps none back, and may add steps that say nothing.
    pub fn push(&mut self, softs: impl Iterator<Item = i8>, is_last: bool, out: &mut Vec<Step>) {
        self.waiting.extend(softs);
        let groups = if is_last {
            self.waiting.len().div_ceil(self.places.len())
        } else {
            self.waiting.len() / self.places.len()
        };
        let start = out.len();
        out.resize(start + groups * self.steps, [0; 4]);
        for (steps, softs) in out[start..].chunks_mut(self.steps).zip(self.waiting.chunks(self.places.len()))
        {
            let steps = steps.as_flattened_mut();
            self.places.iter().zip(softs).for_each(|(&place, &soft)| steps[place] = soft);
        }
        self.waiting.drain(..self.waiting.len().min(groups * self.places.len()));
    }
}

/// Of a value whose usual size is 1.
#[inline(always)]
pub fn soft(value: f32) -> i8 {
    // The sum leaves the rounded value in the lowest bits of the float, which vectorises where a cast would not.
    let rounded = ((value * 40.0 - 0.5).clamp(-127.0, 126.0) + 12_582_912.0).to_bits();
    rounded as i8 | 1
}
