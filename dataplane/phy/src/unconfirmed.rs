//! Every point of Systems B, C and D that decides interoperability, and that no second source has confirmed.
//!
//! A loop through our own code cannot settle any of them. `docs/channel-coding.md` lists them too.

use crate::prbs::Prbs;

/// The order of I and Q at rate 6/7. The first is sent, and both are tried.
pub const B_SIX_SEVENTHS: [&str; 2] = ["XY Y Y X Y X YX Y Y X Y X", "XY Y Y X Y X"];
/// The interleaver's branches, and the delay that each adds.
pub const B_INTERLEAVER: [usize; 2] = [146, 12];
/// The bytes of an interleaved word that come before the sync byte.
pub const B_SYNC_PLACE: usize = 0;
/// So many bytes of a packet enter the buffer of its service at once.
pub const B_BYTES_AT_ONCE: f64 = 127.0;

/// Which end holds the 1 of the seed, and the form of the register.
pub const C_RANDOMISER: Prbs = Prbs::new(&[1, 3, 12, 16], "0000000000000001");
/// Whether the Reed-Solomon code takes the first bit sent as the lowest of a symbol.
pub const C_REVERSES_BITS: bool = false;
/// All but 5/11 and 3/4 come from one source, and 7/8 is corrected by its distance alone.
pub const C_PATTERNS: [&str; 8] =
    ["jk jk ik ijk ik", "jk", "k jk ik", "i ik", "ik k j", "k i ij i", "k k i i ik", "k k k k k k jk"];
/// In the ten pairs of sync bytes that are reserved.
pub const C_RESERVED: u8 = 0;
/// The sync words of I and of Q. In split mode each axis is taken to have a whole chain of its own.
pub const C_SYNC: [[u8; 2]; 2] = [[0x5A, 0x36], [0x7E, 0xA4]];
/// The symbols by which Q then lags.
pub const C_Q_DELAY: usize = 1;
/// The last two points of the truncated filter's mask, which are printed one row higher.
pub const C_TRUNCATED_TAIL: [[f64; 2]; 2] = [[0.75, -31.8], [1.0, -40.0]];

/// The byte of the main randomiser that meets byte 1 of a slot. It runs on over sync bytes and dummy slots.
pub const fn d_main_sequence(frame: usize, slot: usize) -> usize {
    (48 * frame + slot) * 204
}
/// The same for the first TMCC byte of a frame. It runs on over the sync words.
pub const fn d_tmcc_sequence(frame: usize) -> usize {
    12 * frame
}
pub const D_BURSTS: Prbs = Prbs::new(&[4, 9], "111101101");
/// The main symbols between the header and the first burst.
pub const D_FIRST_BURST: usize = 203;
pub const D_TMCC_FIRST_ROOT: usize = 0;
/// The superframes by which the TMCC goes ahead of what it describes.
pub const D_TMCC_LEAD: usize = 2;
