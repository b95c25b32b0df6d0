//! The logic of the hub: where a packet goes, when it leaves, and how it is put together again.
//!
//! There is no I/O here, no clock and no thread. Time is an argument and packets are any
//! [`queue::Buffer`], so the same code serves live ports, files and the simulator. `handle_*` methods
//! take input and `poll_*` methods give output; outside [`acm`], neither allocates or frees.
//!
//! # Example
//!
#![doc = concat!("```\n", include_str!("../examples/link.rs"), "```")]

pub mod acm;
pub mod classify;
pub mod compress;
mod lists;
pub mod multiplex;
pub mod queue;
pub mod reassemble;
pub mod schedule;

/// Nanoseconds from a start of the caller's choice.
pub type Nanos = u64;

pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000_000_000;

/// For arithmetic that need not be exact.
pub fn seconds(nanos: Nanos) -> f64 {
    nanos as f64 / SECOND as f64
}
