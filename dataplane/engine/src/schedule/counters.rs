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
        let bucket = Nanos::BITS - (wait.saturating_sub(1) / Self::SHORTEST).leading_zeros();
        self.buckets[(bucket as usize).min(Self::BUCKETS - 1)] += 1;
        self.total += u128::from(wait);
    }
}
