//! Roll-off signalling. Two bits name three factors; alternating with 11 they name three more.

use serde::{Deserialize, Serialize};

use crate::modcod::{Modcod, Standard};

const LOW_RANGE: u8 = 0b11;
const PERCENTS: [u8; 6] = [35, 25, 20, 15, 10, 5];

/// One of 0.35, 0.25, 0.20, 0.15, 0.10 and 0.05.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct RollOff(u8);

impl RollOff {
    pub fn factor(self) -> f64 {
        f64::from(PERCENTS[usize::from(self.0)]) / 100.0
    }

    /// The first standard that has it.
    pub fn standard(self) -> Standard {
        if self.0 < 3 { Standard::S2 } else { Standard::S2x }
    }
}

impl TryFrom<f64> for RollOff {
    type Error = String;

    fn try_from(factor: f64) -> Result<Self, String> {
        (0..6)
            .map(Self)
            .find(|known| (known.factor() - factor).abs() < 1e-6)
            .ok_or_else(|| format!("{factor} is not a roll-off; use 0.35, 0.25, 0.20, 0.15, 0.10 or 0.05"))
    }
}

impl From<RollOff> for f64 {
    fn from(roll_off: RollOff) -> Self {
        roll_off.factor()
    }
}

/// Gives the roll-off bits of one stream's frames.
#[derive(Debug, Clone)]
pub struct RollOffSignaller {
    roll_off: RollOff,
    /// A bit for each MODCOD, because a terminal may decode only some of them.
    marked: u128,
}

impl RollOffSignaller {
    pub fn new(roll_off: RollOff) -> Self {
        Self { roll_off, marked: 0 }
    }

    pub fn next_bits(&mut self, modcod: Modcod) -> u8 {
        let bit = 1 << modcod.index();
        self.marked ^= bit;
        match self.roll_off.0 {
            high @ 0..3 => high,
            _ if self.marked & bit != 0 => LOW_RANGE,
            low => low - 3,
        }
    }
}

/// Works out the roll-off from the frames of a stream.
#[derive(Debug, Clone, Default)]
pub struct RollOffReader {
    bits: Option<u8>,
    low_range: bool,
}

impl RollOffReader {
    pub fn observe(&mut self, bits: u8) {
        match bits & 0b11 {
            LOW_RANGE => self.low_range = true,
            bits => self.bits = Some(bits),
        }
    }

    pub fn roll_off(&self) -> Option<RollOff> {
        Some(RollOff(self.bits? + if self.low_range { 3 } else { 0 }))
    }
}

crate::schema_as!(RollOff, { "type": "number", "examples": [0.2], "minimum": 0.04, "maximum": 0.36 });
