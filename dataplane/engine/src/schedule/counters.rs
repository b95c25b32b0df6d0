//! What a carrier counts.

use gsehub_wire::modcod::Modcod;

use super::meter::AIR_UNITS;
use crate::Nanos;
use crate::classify::Class;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CarrierCounters {
    /// PDUs wholly sent.
    pub packets: u64,
    pub bytes: u64,
    pub symbols: u64,
    pub(super) useful_air: u128,
    /// PDUs that its queues refused or gave up.
    pub dropped: u64,
    /// PDUs marked by ECN.
    pub marked: u64,
    /// Those with nothing in them, which are among `frames` too.
    pub idle_frames: u64,
    /// Indexed by [`Modcod::index`], as is the next.
    pub frames: [u64; Modcod::COUNT],
    pub symbols_by_modcod: [u64; Modcod::COUNT],
    /// Indexed by [`Class::index`].
    pub waits: [Waits; Class::COUNT],
}

impl Default for CarrierCounters {
    fn default() -> Self {
        Self {
            packets: 0,
            bytes: 0,
            symbols: 0,
            useful_air: 0,
            dropped: 0,
            marked: 0,
            idle_frames: 0,
            frames: [0; Modcod::COUNT],
            symbols_by_modcod: [0; Modcod::COUNT],
            waits: Default::default(),
        }
    }
}

impl CarrierCounters {
    /// What the bytes sent would need at their terminals' own MODCODs, with no headers.
    pub fn useful_symbols(&self) -> u64 {
        (self.useful_air / u128::from(AIR_UNITS)) as u64
    }
}

/// From each packet's arrival until its last frame is built.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Waits {
    pub total: u128,
    /// Each holds those up to its [`Self::limit`], and the last all that are longer.
    pub buckets: [u64; Self::BUCKETS],
}

impl Waits {
    pub const BUCKETS: usize = 18;
    const SHORTEST: Nanos = 125_000;

    pub fn limit(bucket: usize) -> Option<Nanos> {
        (bucket < Self::BUCKETS - 1).then(|| Self::SHORTEST << bucket)
    }

    #[inline]
    pub(super) fn record(&mut self, wait: Nanos) {
        // The exponent of a float is a logarithm that every x86-64 processor takes quickly.
        let steps = (wait.saturating_sub(1) / Self::SHORTEST).min(1 << (Self::BUCKETS - 2)) as i32;
        self.buckets[((2 * steps + 1) as f32).to_bits() as usize / (1 << 23) - 127] += 1;
        self.total += u128::from(wait);
    }
}
