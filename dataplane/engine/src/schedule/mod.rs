//! Schedules and encapsulates in one step (GOST R 56451 annex A). `docs/scheduler.md` explains it.
//!
//! Packets wait per terminal and class. When the symbol clock allows a frame, `shares` says whose
//! turn it is, and that terminal's packets are *admitted* to the lane of its MODCOD, until a lane
//! holds a frame or a wait limit is due. Only then do they become GSE, SNDUs or sections.

mod admit;
mod carrier;
mod clock;
mod config;
mod counters;
mod enqueue;
mod fill;
mod frame;
mod framed;
mod lanes;
mod level;
mod meter;
mod plain;
mod refill;
mod seat;
mod shares;
mod stream;
mod succession;
mod terminal;
mod wheel;

pub use carrier::{Carrier, TerminalTable};
pub use clock::{Pacing, SymbolClock};
pub use config::{
    CarrierConfig, ClassConfig, Fairness, FramedConfig, FramedContent, Limit, MAX_GROUPS, Rate, Service,
    StreamConfig, TerminalConfig, TerminalId,
};
pub use counters::{CarrierCounters, Waits};
pub use frame::BuiltFrame;
pub use terminal::TerminalCounters;

/// What a carrier keeps of each terminal.
pub const BYTES_A_TERMINAL: usize =
    size_of::<seat::Seat>() + size_of::<terminal::Terminal>() + size_of::<level::Account>();
