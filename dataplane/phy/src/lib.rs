//! The channel coding of ITU-R BO.1516: Systems A (DVB-S), B (DSS), C (DigiCipher II) and D (ISDB-S).
//!
//! A [`Modulator`] makes symbols of packets, and a [`Channel`] makes samples of those. A [`Demodulator`] goes all the way back.
//! Each system is a short description in [`systems`] over the same codes and filters.
//!
//! Only System A has met another implementation. What is in doubt of the others is set in [`unconfirmed`].
//! `unsafe` is confined to [`kernels`].

mod carrier;
mod channel;
pub mod code;
mod continuous;
pub mod curves;
mod demodulator;
pub mod dss;
pub mod interleaver;
pub mod kernels;
mod modulator;
pub mod prbs;
pub mod pulse;
pub mod reed_solomon;
mod report;
pub mod samples;
mod search;
mod smoother;
pub mod systems;
mod timing;
pub mod unconfirmed;
pub mod viterbi;

pub use channel::{Channel, Impairments};
pub use demodulator::{Demodulator, Expectation};
pub use modulator::{Mode, Modulator};
pub use num_complex::Complex32 as Sample;
pub use report::{Decoded, Lock, Report};
pub use systems::System;

/// More would only cost memory.
pub const MAX_SAMPLES_PER_SYMBOL: usize = 32;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);
