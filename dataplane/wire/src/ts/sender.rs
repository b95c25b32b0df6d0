//! A PDU's way into a PID, in any of the three encapsulations.

use std::fmt;

use serde::Serialize;

use super::{Packetiser, Units};
use crate::gse::{Label, Pdu};
use crate::{DropReason, Simd, mpe, ule};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Encapsulation {
    Ule,
    Mpe,
    Atsc,
}

impl Encapsulation {
    pub const ALL: [Self; 3] = [Self::Ule, Self::Mpe, Self::Atsc];

    pub fn units(self) -> Units {
        if self == Self::Ule { Units::Sndus } else { Units::Sections }
    }
}

impl fmt::Display for Encapsulation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(["ULE", "MPE", "ATSC"][*self as usize])
    }
}

/// An encapsulation with its options, which only sections have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Format {
    pub encapsulation: Encapsulation,
    /// IP goes in LLC/SNAP, as any other protocol must.
    pub llc_snap: bool,
    /// Set the section_syntax_indicator of ATSC sections.
    pub syntax_indicator: bool,
}

impl From<Encapsulation> for Format {
    fn from(encapsulation: Encapsulation) -> Self {
        Self { encapsulation, llc_snap: false, syntax_indicator: false }
    }
}

impl Format {
    /// What it adds to an IP packet.
    pub fn overhead(self, label: Label) -> usize {
        match self.encapsulation {
            Encapsulation::Ule => ule::overhead(label),
            _ => mpe::overhead(self.llc_snap),
        }
    }

    /// What it adds besides to a PDU that is not IP.
    pub fn toll(self) -> usize {
        Self { llc_snap: true, ..self }.overhead(Label::NONE) - self.overhead(Label::NONE)
    }

    pub fn longest_pdu(self, label: Label) -> usize {
        match self.encapsulation {
            Encapsulation::Ule => ule::longest_pdu(label),
            _ => Units::Sections.longest() - self.overhead(label),
        }
    }

    /// Of the SNDU or section that holds a PDU.
    #[inline]
    pub fn unit_len(self, pdu: Pdu<'_>) -> usize {
        pdu.data.len()
            + match self.encapsulation {
                Encapsulation::Ule => ule::overhead(pdu.label),
                _ => mpe::overhead(mpe::needs_snap(self, pdu.protocol)),
            }
    }

    /// Appends a PDU to a packetiser that [wants more](Packetiser::wants_more).
    #[inline]
    pub fn put(self, simd: Simd, pdu: Pdu<'_>, packetiser: &mut Packetiser) -> Result<(), DropReason> {
        let len = self.unit_len(pdu);
        if self.encapsulation == Encapsulation::Ule {
            let fits = pdu.data.len() <= ule::longest_pdu(pdu.label);
            fits.then(|| packetiser.append(len)).flatten().map(|unit| ule::write(simd, unit, pdu))
        } else {
            let unit = (len <= Units::Sections.longest()).then(|| packetiser.append(len)).flatten();
            unit.map(|unit| mpe::write(simd, unit, self, pdu))
        }
        .ok_or(DropReason::TooBig)
    }
}
