//! System A, which is DVB-S.

use super::Outer;
use crate::code::Code;
use crate::prbs::PRBS_15;

pub const CODES: [Code; 5] = [
    Code::of_x_and_y("XY"),
    Code::of_x_and_y("XY Y"),
    Code::of_x_and_y("XY Y X"),
    Code::of_x_and_y("XY Y X Y X"),
    Code::of_x_and_y("XY Y Y Y X Y X"),
];

pub fn outer() -> Outer {
    // The first sync byte of eight is inverted, and the sequence passes over the others.
    let mut before: Vec<u8> = [0].into_iter().chain(PRBS_15.bytes()).take(8 * 188).collect();
    before.iter_mut().step_by(188).zip([0xFF, 0, 0, 0, 0, 0, 0, 0]).for_each(|(byte, mask)| *byte = mask);
    Outer {
        cycle: 8,
        before,
        marks: (0..8).map(|block| (204 * block, if block == 0 { 0xB8 } else { 0x47 })).collect(),
        ..Outer::plain(188, [12, 204])
    }
}
