//! Finds a packet's terminal, label and class.

mod bridge;
mod routes;

pub use bridge::{Attachment, BridgeTable, Delivery};
pub use routes::{Match, RouteTable};

use gsehub_wire::net::ip;

use crate::schedule::TerminalId;

/// One of the routing tables, so that customers' addresses may overlap.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Vrf(pub u16);

/// A terminal, among those of all carriers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Destination {
    pub carrier: u16,
    pub terminal: TerminalId,
}

/// One of a terminal's queues.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Class(u8);

impl Class {
    pub const COUNT: usize = 8;

    /// Takes the lowest three bits.
    #[inline]
    pub fn new(number: u8) -> Self {
        Self(number % Self::COUNT as u8)
    }

    /// The precedence bits of the DSCP.
    #[inline]
    pub fn of_packet(packet: ip::Packet<'_>) -> Self {
        Self::new(packet.dscp() >> 3)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }
}
