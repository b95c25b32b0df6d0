//! System D, which is ISDB-S (ITU-R BO.1408): slots, frames and superframes.

mod receive;
mod sync;
mod tmcc;
mod transmit;

pub(crate) use receive::Receiver;
pub(crate) use sync::find;
pub use tmcc::{Assignment, Modulation, Tmcc};
pub use transmit::{Transmitter, headers};

use std::sync::LazyLock;

use crate::code::Code;
use crate::prbs::{PRBS_15, mask};
use crate::unconfirmed::{D_BURSTS, D_FIRST_BURST, d_main_sequence, d_tmcc_sequence};

pub const SLOTS: usize = 48;
pub const FRAMES: usize = 8;
pub const STREAMS: usize = 8;
/// In symbols, as are the next.
pub const FRAME_LEN: usize = HEADER_LEN + BURSTS * SPACING;
const HEADER_LEN: usize = 192;
const BURST_LEN: usize = 4;
const SPACING: usize = 203 + BURST_LEN;
const BURSTS: usize = 192;

/// Of a slot, which sends all but the first.
const WORD_LEN: usize = 204;
const HALF: Code = Code::of_x_and_y("XY");

pub const W1: [u8; 2] = [0x1B, 0x95];
/// Ends the header of a superframe's first frame, and its inverse those of the others.
pub const W2: [u8; 2] = [0xA3, 0x40];
/// The first bits of a word flush the encoder, and leave the rest of its symbols fixed.
const FIXED: std::ops::Range<usize> = 12..32;

/// The phase of each value of W, Y and X, in eighths of a turn.
const EIGHTHS: [u8; 8] = [0, 1, 3, 2, 4, 5, 7, 6];

/// One slot in each frame.
type Column = [[u8; WORD_LEN]; FRAMES];

static SEQUENCE: LazyLock<Vec<u8>> =
    LazyLock::new(|| PRBS_15.bytes().take(FRAMES * SLOTS * WORD_LEN).collect());

/// Each with its place in the frame, and its four signs.
static BURST_SIGNS: LazyLock<Vec<(usize, [f32; BURST_LEN])>> = LazyLock::new(|| {
    let mut signs = D_BURSTS.bits().map(sign);
    let burst = |index: usize| {
        (HEADER_LEN + D_FIRST_BURST + index * SPACING, std::array::from_fn(|_| signs.next().unwrap_or(1.0)))
    };
    (0..BURSTS).map(burst).collect()
});

fn sign(bit: u8) -> f32 {
    1.0 - 2.0 * f32::from(bit)
}

/// The places of the main symbols of a frame.
fn main_places() -> impl Iterator<Item = usize> {
    (HEADER_LEN..FRAME_LEN)
        .filter(|place| (place - HEADER_LEN + SPACING - D_FIRST_BURST) % SPACING >= BURST_LEN)
}

/// The coded bits of a sync word that do not depend on what came before.
pub fn fixed_bits(word: [u8; 2]) -> Vec<u8> {
    let mut coded = Vec::new();
    HALF.encode(&mut 0, crate::code::bits_of(&word), |bit| coded.push(bit));
    coded[FIXED].into()
}

fn randomise(column: &mut Column, slot: usize) {
    (0..)
        .zip(column)
        .for_each(|(frame, word)| mask(&mut word[1..], &SEQUENCE[d_main_sequence(frame, slot)..]));
}

fn randomise_tmcc(word: &mut [u8; 8 * FRAMES]) {
    (0..).zip(word.chunks_mut(8)).for_each(|(frame, part)| mask(part, &SEQUENCE[d_tmcc_sequence(frame)..]));
}

/// For each byte of a column but the sync bytes: its frame and its place, before the interleaver and after.
fn interleaving() -> impl Iterator<Item = [(usize, usize); 2]> {
    (0..FRAMES * (WORD_LEN - 1)).map(|order| {
        [(order % FRAMES, 1 + order / FRAMES), (order / (WORD_LEN - 1), 1 + order % (WORD_LEN - 1))]
    })
}
