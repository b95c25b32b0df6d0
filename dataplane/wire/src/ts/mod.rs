//! The MPEG-2 transport stream (ITU-T H.222.0), and the ways in which IP travels in it (ITU-R BT.1887).
//!
//! SNDUs and sections are both *units*: they state their own length, and a pointer marks the first
//! that starts in a packet. [`Packetiser`] and [`Depacketiser`] serve both.

mod continuity;
mod depacketiser;
mod packet;
mod packetiser;
pub mod pes;
pub mod rtp;
mod sender;
mod sync;
pub mod tuner;

pub use continuity::{Continuity, Step};
pub use depacketiser::Depacketiser;
pub use packet::{NULL_PACKET, PCR_HZ, PCR_WRAP, Packet, Pid, pcr_packet};
pub use packetiser::Packetiser;
pub use sender::{Encapsulation, Format};
pub use sync::{Synchroniser, is_stream};

use crate::{psi, ule};

pub const PACKET_LEN: usize = 188;
pub const PACKET_BITS: u64 = 8 * PACKET_LEN as u64;
pub const HEADER_LEN: usize = 4;
pub const PAYLOAD_LEN: usize = PACKET_LEN - HEADER_LEN;
pub const SYNC: u8 = 0x47;
/// As many as fit an Ethernet frame.
pub const PACKETS_A_DATAGRAM: usize = 7;
/// What fills a payload after its last unit.
const STUFFING: u8 = 0xFF;

pub type PacketBytes = [u8; PACKET_LEN];

/// The kind of unit that a PID carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Units {
    Sndus,
    Sections,
}

impl Units {
    pub fn longest(self) -> usize {
        match self {
            Self::Sndus => ule::MAX_LEN,
            Self::Sections => psi::MAX_PRIVATE_LEN,
        }
    }

    /// The first bytes, which end with the length.
    #[inline]
    fn start_len(self) -> usize {
        match self {
            Self::Sndus => 2,
            Self::Sections => 3,
        }
    }

    /// Of the whole unit, if so much of it is there.
    #[inline]
    pub fn stated_len(self, start: &[u8]) -> Option<usize> {
        match (self, start) {
            (Self::Sndus, &[high, low, ..]) => Some(4 + usize::from(u16::from_be_bytes([high & 0x7F, low]))),
            (Self::Sections, &[_, high, low, ..]) => {
                Some(3 + usize::from(u16::from_be_bytes([high & 0x0F, low])))
            }
            _ => None,
        }
    }
}
