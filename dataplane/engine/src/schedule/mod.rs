//! Schedules and encapsulates in one step (GOST R 56451 annex A).
//!
//! Packets wait per terminal and class, and become GSE only when a frame is built. Terminals take
//! turns to lead a frame, and the leader sets its MODCOD. The frame fills with the packets of all
//! terminals at that MODCOD, then with those of better links, and the last is fragmented to fit.

mod carrier;
mod clock;
mod roster;
mod stream;
mod terminal;

pub use carrier::{BuiltFrame, Carrier, CarrierConfig, CarrierCounters, Refused};
pub use clock::SymbolClock;
pub use stream::StreamConfig;
pub use terminal::{TerminalConfig, TerminalCounters, TerminalId, TerminalTable};
