//! The sizes of packets, the MODCODs of terminals, and repeatable noise.

use std::fmt;

/// The header and the FCS.
const ETHERNET_OVERHEAD: u16 = 18;
const IMIX: [u16; 12] = [46, 46, 46, 46, 46, 46, 46, 576, 576, 576, 576, 1500];

pub const MODCODS: &[&str] = &[
    "QPSK 1/2",
    "QPSK 2/3",
    "QPSK 5/6",
    "8PSK 2/3",
    "8PSK 3/4",
    "16APSK 3/4",
    "16APSK 5/6",
    "32APSK 4/5",
    "32APSK 9/10",
];

/// Of Ethernet frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Size {
    Fixed(u16),
    Imix,
}

impl Size {
    pub const USUAL: [Self; 3] = [Self::Fixed(64), Self::Imix, Self::Fixed(1518)];

    fn set(self) -> Vec<u16> {
        match self {
            Self::Fixed(frame) => vec![frame - ETHERNET_OVERHEAD],
            Self::Imix => IMIX.into(),
        }
    }

    /// Of the IP packets.
    pub fn mean_len(self) -> usize {
        (self.frame_bits() / 8.0) as usize - usize::from(ETHERNET_OVERHEAD)
    }

    pub fn frame_bits(self) -> f64 {
        let set = self.set();
        8.0 * set.iter().map(|&len| f64::from(len + ETHERNET_OVERHEAD)).sum::<f64>() / set.len() as f64
    }

    /// Of so many IP packets, shuffled.
    pub fn lengths(self, count: usize) -> Vec<u16> {
        let mut keyed: Vec<(u64, u16)> = noise(2).zip(self.set().into_iter().cycle()).take(count).collect();
        keyed.sort_unstable();
        keyed.into_iter().map(|(_, len)| len).collect()
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(frame) => frame.fmt(out),
            Self::Imix => out.pad("imix"),
        }
    }
}

/// A repeatable stream of numbers (xorshift).
pub fn noise(mut state: u64) -> impl Iterator<Item = u64> {
    std::iter::repeat_with(move || {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        state
    })
}
