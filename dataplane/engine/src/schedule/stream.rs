//! One stream of a carrier: what its frames remember from one to the next.

use gsehub_wire::Simd;
use gsehub_wire::bbframe::{RollOff, RollOffSignaller};
use gsehub_wire::gse::Sender;

use super::config::{StreamConfig, TerminalId};
use super::lanes::Deadline;

#[derive(Debug)]
#[repr(align(128))]
pub(super) struct Stream {
    pub config: StreamConfig,
    pub sender: Sender,
    pub roll_off: RollOffSignaller,
    /// The terminal that must decode the next frame, which holds the rest of its GSE-HEM packet.
    pub sliced_for: Option<(TerminalId, Deadline)>,
}

impl Stream {
    pub fn new(config: StreamConfig, roll_off: RollOff, simd: Simd) -> Self {
        Self {
            config,
            sender: Sender::new(config.options, simd),
            roll_off: RollOffSignaller::new(roll_off),
            sliced_for: None,
        }
    }
}
