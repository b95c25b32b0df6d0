//! What a demodulator delivers, and what it tells of the signal.

use serde::Serialize;

use crate::System;
use crate::reed_solomon::PARITY;
use crate::systems::d::Tmcc;
use crate::viterbi::Mismatch;

/// The locks that a report lists.
const MOST_LISTED: usize = 64;

#[derive(Debug)]
pub struct Decoded<'a> {
    /// Relative in System D. In split mode, 1 is that of Q.
    pub stream: usize,
    pub packet: &'a mut [u8],
    /// If not, Reed-Solomon could not mend it, and it has errors.
    pub is_good: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Lock {
    pub system: System,
    /// One for each modulation, or for each axis that is split.
    pub modes: Vec<String>,
    /// It cannot be told of BPSK, nor in split mode.
    pub spectrum_inverted: bool,
    /// As a part of the symbol rate.
    pub frequency_offset: f64,
    /// Where the search started that found it.
    pub sample: u64,
}

impl Lock {
    pub(crate) fn new(
        system: System,
        modes: Vec<String>,
        spectrum_inverted: bool,
        frequency_offset: f64,
    ) -> Self {
        Self { system, modes, spectrum_inverted, frequency_offset, sample: 0 }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Report {
    pub samples: u64,
    /// The first of them.
    pub locks: Vec<Lock>,
    pub lock_count: u64,
    /// While packets came.
    pub esn0_db: Option<f64>,
    /// Good ones, of all streams.
    pub packets: u64,
    /// Those of them that Reed-Solomon mended.
    pub corrected_packets: u64,
    pub failed_packets: u64,
    /// Into Viterbi, and those of them that it overruled.
    pub coded_bits: u64,
    pub coded_bit_errors: u64,
    /// Out of Viterbi in good packets, and those of them that Reed-Solomon overruled.
    pub decoded_bits: u64,
    pub decoded_bit_errors: u64,
    /// Of System D: the last one, and those that could not be read.
    pub tmcc: Option<Tmcc>,
    pub tmcc_failures: u64,
    /// Whether a search saw QPSK, be it of no known code.
    pub saw_qpsk: bool,
}

impl Report {
    /// Before Viterbi, and after.
    pub fn bit_error_rates(&self) -> [f64; 2] {
        [(self.coded_bit_errors, self.coded_bits), (self.decoded_bit_errors, self.decoded_bits)]
            .map(|(wrong, all)| wrong as f64 / all.max(1) as f64)
    }
}

/// Where the receiver of a lock reports to.
pub(crate) struct Tally<'a> {
    pub report: &'a mut Report,
    /// Where the lock started, until it has been noted.
    pub unnoted: &'a mut Option<u64>,
    pub sink: &'a mut dyn FnMut(Decoded<'_>),
}

impl Tally<'_> {
    pub fn note_lock(&mut self, lock: impl FnOnce() -> Lock) {
        if let Some(sample) = self.unnoted.take() {
            self.report.lock_count += 1;
            self.report
                .locks
                .extend((self.report.locks.len() < MOST_LISTED).then(|| Lock { sample, ..lock() }));
        }
    }

    pub fn note_mismatch(&mut self, Mismatch { bits, wrong }: Mismatch) {
        self.report.coded_bits += bits;
        self.report.coded_bit_errors += wrong;
    }

    pub fn deliver(&mut self, stream: usize, packet: &mut [u8], mended: Option<u32>) {
        if let Some(bits) = mended {
            self.report.packets += 1;
            self.report.corrected_packets += u64::from(bits > 0);
            self.report.decoded_bits += 8 * (packet.len() + PARITY) as u64;
            self.report.decoded_bit_errors += u64::from(bits);
        } else {
            self.report.failed_packets += 1;
        }
        (self.sink)(Decoded { stream, packet, is_good: mended.is_some() });
    }
}
