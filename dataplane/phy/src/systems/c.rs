//! System C, which is DigiCipher II.

use super::Outer;
use crate::code::{Code, Generators};
use crate::unconfirmed::{C_PATTERNS, C_RANDOMISER, C_RESERVED, C_REVERSES_BITS, C_SYNC};

const GENERATORS: Generators = &[('i', 0o117), ('j', 0o135), ('k', 0o161)];
const CYCLE: usize = 24;
/// From here the longest branch of the interleaver takes a sync byte to just before the next.
const ODD_SYNC_PLACE: usize = 143;

pub fn codes() -> [Code; 8] {
    C_PATTERNS.map(|pattern| Code { generators: GENERATORS, pattern })
}

pub fn outer(stream: usize) -> Outer {
    let ([first, second], len) = (C_SYNC[stream], CYCLE * 204);
    let marks = vec![(0, second), (len / 2 - 1, first), (len / 2, second), (len - 1, first)];
    let mut after: Vec<u8> = [0].into_iter().chain(C_RANDOMISER.bytes()).take(len).collect();
    marks.iter().for_each(|&(place, _)| after[place] = 0);
    let sync = |packet: usize| match packet % 12 {
        0 => (0, second),
        11 => (ODD_SYNC_PLACE, first),
        other => (other % 2 * ODD_SYNC_PLACE, C_RESERVED),
    };
    Outer {
        cycle: CYCLE,
        moved: (0..CYCLE).map(sync).collect(),
        first_root: 1,
        reverses_bits: C_REVERSES_BITS,
        after,
        marks,
        ..Outer::plain(188, [12, 228])
    }
}
