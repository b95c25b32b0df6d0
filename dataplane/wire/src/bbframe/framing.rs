//! The bytes that stand before a BBHEADER when frames travel over IP or in a file.

use std::fmt;
use std::str::FromStr;

use crate::modcod::Modcod;
use crate::text::ParseError;

const SYNC: u8 = 0xB8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Framing {
    /// Nothing.
    L1,
    /// B8, ACM (EN 302 307-1 annex I.2).
    L2,
    /// B8, ACM, CNI, frame number.
    L3,
    /// ACM, CNI, frame number.
    L4,
    /// A lone B8.
    B8,
    /// So many bytes of an unknown format.
    Vendor(u8),
}

/// What the framing says about a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Adaptation {
    pub acm: Option<u8>,
    pub cni: Option<u8>,
    pub frame_number: Option<u8>,
}

impl Adaptation {
    /// The MODCOD, and whether pilots were on.
    pub fn modcod(&self) -> Option<(Modcod, bool)> {
        Modcod::from_acm_byte(self.acm?)
    }

    /// Carrier to noise plus interference; `None` also while the demodulator is unlocked.
    pub fn cni_db(&self) -> Option<f64> {
        self.cni.filter(|&cni| cni != 0).map(|cni| (f64::from(cni) - 9.0) / 8.0)
    }

    /// The byte that a locked demodulator gives for a level.
    pub fn cni_for(level_db: f64) -> u8 {
        ((8.0 * level_db + 9.0).round() as u8).max(1)
    }
}

impl Framing {
    /// Those that start with B8 come first: that byte is evidence, and the others have none.
    pub(super) const KNOWN: [Self; 5] = [Self::L3, Self::L2, Self::B8, Self::L1, Self::L4];

    #[inline]
    pub fn prefix_len(self) -> usize {
        match self {
            Self::L1 => 0,
            Self::B8 => 1,
            Self::L2 => 2,
            Self::L4 => 3,
            Self::L3 => 4,
            Self::Vendor(length) => length.into(),
        }
    }

    /// Fills the first [`Self::prefix_len`] bytes. A sender measures no CNI, so it says "unlocked".
    pub fn write(self, target: &mut [u8], acm: u8, frame_number: u8) {
        let target = &mut target[..self.prefix_len()];
        let l3 = [SYNC, acm, 0, frame_number];
        match self {
            Self::L1 | Self::B8 | Self::L2 | Self::L3 => target.copy_from_slice(&l3[..target.len()]),
            Self::L4 => target.copy_from_slice(&l3[1..]),
            Self::Vendor(_) => target.fill(0),
        }
    }

    /// `None` if `bytes` cannot start with this framing.
    #[inline]
    pub(super) fn read(self, bytes: &[u8]) -> Option<Adaptation> {
        match (self, bytes.get(..self.prefix_len())?) {
            (Self::L1 | Self::Vendor(_), _) | (Self::B8, [SYNC]) => Some(Adaptation::default()),
            (Self::L2, &[SYNC, acm]) => Some(Adaptation { acm: Some(acm), ..Adaptation::default() }),
            (Self::L3, &[SYNC, acm, cni, number]) | (Self::L4, &[acm, cni, number]) => {
                Some(Adaptation { acm: Some(acm), cni: Some(cni), frame_number: Some(number) })
            }
            _ => None,
        }
    }
}

impl FromStr for Framing {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let name = text.trim().replace('.', "");
        Self::KNOWN
            .into_iter()
            .find(|framing| framing.to_string().eq_ignore_ascii_case(&name))
            .ok_or_else(|| ParseError::new(text, "a framing; use l1, l2, l3, l4 or b8"))
    }
}

impl fmt::Display for Framing {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::L1 => formatter.pad("l1"),
            Self::L2 => formatter.pad("l2"),
            Self::L3 => formatter.pad("l3"),
            Self::L4 => formatter.pad("l4"),
            Self::B8 => formatter.pad("b8"),
            Self::Vendor(length) => formatter.pad(&format!("{length} vendor bytes")),
        }
    }
}

crate::serde_as_text!(Framing, "l2");
