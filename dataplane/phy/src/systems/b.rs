//! System B, which is DSS. Its packets are in [`crate::dss`].

use super::Outer;
use crate::code::Code;
use crate::dss::PACKET_LEN;
use crate::unconfirmed::{B_INTERLEAVER, B_SIX_SEVENTHS, B_SYNC_PLACE};

const SYNC: u8 = 0x1D;

pub const CODES: [Code; 4] = [
    Code::of_x_and_y("XY"),
    Code::of_x_and_y("XY Y"),
    Code::of_x_and_y(B_SIX_SEVENTHS[0]),
    Code::of_x_and_y(B_SIX_SEVENTHS[1]),
];

pub fn outer() -> Outer {
    Outer {
        added: Some((B_SYNC_PLACE, SYNC)),
        marks: vec![(B_SYNC_PLACE, SYNC)],
        ..Outer::plain(PACKET_LEN, B_INTERLEAVER)
    }
}
