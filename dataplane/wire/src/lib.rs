//! The formats of a satellite forward link, one module a standard.
//!
//! Nothing here does I/O or reads a clock, and nothing on a packet's way allocates.
//!
//! # Panics
//!
//! No input makes a parser panic: bad bytes give an error that says why. A function that writes
//! panics only if its caller passes a buffer shorter than its documentation asks for.
//!
//! `unsafe` is confined to the [`simd`] module.
//!
//! # Example
//!
#![doc = concat!("```\n", include_str!("../examples/frame.rs"), "```")]

pub mod bbframe;
pub mod counters;
pub mod crc;
pub mod gse;
pub mod hcfb;
pub mod modcod;
pub mod mpe;
pub mod net;
pub mod psi;
pub mod report;
pub mod rohc;
pub mod simd;
pub mod text;
pub mod ts;
pub mod ule;

pub use counters::{DropReason, Drops, Quirk, Quirks, Rejection, Rejections};
pub use simd::{Simd, prefetch};
