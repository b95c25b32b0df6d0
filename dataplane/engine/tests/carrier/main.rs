//! The scheduler, in virtual time.

mod beam;
mod clock;
mod frames;
mod priority;
mod properties;
mod queues;
mod rates;
