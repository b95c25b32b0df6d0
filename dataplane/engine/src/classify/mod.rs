//! Finds a packet's terminal, label and class.

mod bridge;
mod class;
mod routes;
mod slots;

pub use bridge::BridgeTable;
pub use class::{Class, Classifier, Rule};
pub use routes::{Match, RouteTable};

use crate::schedule::TerminalId;

/// One of the routing tables, so that customers' addresses may overlap.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Vrf(pub u16);

/// A terminal, among those of all carriers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Destination {
    pub carrier: u16,
    pub terminal: TerminalId,
}
