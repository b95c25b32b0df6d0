//! The four systems. A, B and C are each an [`Outer`] code and a list of inner ones; D has frames.

pub mod a;
pub mod b;
pub mod c;
pub mod d;
mod outer;

pub use outer::Outer;
pub(crate) use outer::{OuterDecoder, OuterEncoder};

use std::fmt;

use serde::Serialize;

use crate::Error;
use crate::code::{Code, Rate};
use crate::pulse::Pulse;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub enum System {
    A,
    B,
    C,
    D,
}

impl System {
    pub const ALL: [Self; 4] = [Self::A, Self::B, Self::C, Self::D];

    pub fn packet_len(self) -> usize {
        if self == Self::B { crate::dss::PACKET_LEN } else { 188 }
    }

    /// Of QPSK. Where two have one rate, the first is sent.
    pub fn codes(self) -> Vec<Code> {
        match self {
            Self::A | Self::D => a::CODES.into(),
            Self::B => b::CODES.into(),
            Self::C => c::codes().into(),
        }
    }

    pub fn rates(self) -> Vec<Rate> {
        let mut rates = Vec::from_iter(self.codes().iter().map(Code::rate));
        rates.dedup();
        rates
    }

    pub fn code(self, rate: Rate) -> Result<Code, Error> {
        self.codes().into_iter().find(|code| code.rate() == rate).ok_or_else(|| {
            let rates = Vec::from_iter(self.rates().iter().map(Rate::to_string));
            Error(format!("System {self} has no rate {rate}; it has {}", rates.join(", ")))
        })
    }

    /// `is_truncated` chooses between the two of System C.
    pub fn pulse(self, is_truncated: bool) -> Pulse {
        match self {
            Self::A | Self::D => Pulse::RootCosine35,
            Self::B => Pulse::RootCosine20,
            Self::C if is_truncated => Pulse::Truncated,
            Self::C => Pulse::Butterworth,
        }
    }

    /// That of each stream of a continuous system. Only split mode has the second.
    pub(crate) fn outer(self, stream: usize) -> Outer {
        match self {
            Self::B => b::outer(),
            Self::C => c::outer(stream),
            Self::A | Self::D => a::outer(),
        }
    }
}

impl fmt::Display for System {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, out)
    }
}
