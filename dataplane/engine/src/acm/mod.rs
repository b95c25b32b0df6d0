//! Link adaptation: from reports of Es/N0 to the MODCOD of each terminal.
//!
//! This runs beside the scheduler and not on its worker, so it may allocate.

mod adapter;
mod forecast;
mod ladder;
mod link;

pub use adapter::{Adapter, LinkChange, LinkState, Source};
pub use ladder::{Ladder, Reach};
pub use link::{AcmConfig, Range};
