//! What is measured. The field names are those of the JSON report.

use serde::{Deserialize, Serialize};

use crate::{Size, Spread, Timing};

/// A subject beside its baseline. Times are medians over the rounds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Row {
    pub name: String,
    pub size: String,
    pub ns_per_packet: f64,
    pub baseline_ns_per_packet: f64,
    pub baseline: String,
    /// Of the subject's time over the baseline's, round by round.
    pub ratio: Spread,
    pub spread: Spread,
    pub baseline_spread: Spread,
    /// Of the subject, in Ethernet frames without their preamble and gap.
    pub gigabits_per_second: f64,
    pub working_set_bytes: usize,
}

impl Row {
    pub(crate) fn new(
        name: &str,
        size: Size,
        own: &Timing,
        (baseline, other): (&str, &Timing),
        working_set_bytes: usize,
    ) -> Self {
        Self {
            name: name.into(),
            size: size.to_string(),
            ns_per_packet: own.median(),
            baseline_ns_per_packet: other.median(),
            baseline: baseline.into(),
            ratio: own.over(other),
            spread: own.spread(),
            baseline_spread: other.spread(),
            gigabits_per_second: size.frame_bits() / own.median(),
            working_set_bytes,
        }
    }
}

/// A worker's time for a packet while a second one runs, over its time alone.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Scaling {
    pub slowdown: Spread,
    pub baseline_slowdown: Spread,
}

/// A carrier in real time, with more 64-byte frames offered than it can take.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FullCarrier {
    pub name: String,
    /// What is offered, over what it can carry.
    pub load: f64,
    pub packets_per_second: f64,
    pub frames_per_second: f64,
    /// Of its symbols, those that were sent; and of the data fields, what was used.
    pub air_time_percent: f64,
    pub filled_percent: f64,
}

/// RFC 2544's throughput and latency, for one size.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Throughput {
    pub size: String,
    /// The highest rate at which a trial lost nothing.
    pub packets_per_second: f64,
    pub gigabits_per_second: f64,
    /// Delivered while the tester offers all it can, and while it offers twice that.
    pub saturated_packets_per_second: f64,
    pub overloaded_packets_per_second: f64,
    pub latency: Vec<Latency>,
}

/// From the tester's sending a packet until it has read it out of a frame.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Latency {
    /// Of the throughput.
    pub load_percent: u8,
    pub lost: u64,
    pub p50_us: f64,
    pub p90_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub max_us: f64,
}
