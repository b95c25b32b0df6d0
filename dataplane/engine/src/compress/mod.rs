//! Header compression for all flows of a carrier or a receiver, in bounded memory.

mod compressor;
mod contexts;
mod decompressor;
mod index;

pub use compressor::{Compressor, CompressorConfig, Replacement};
pub use contexts::Channel;
pub use decompressor::{Decompressor, DecompressorConfig};

use std::ops::AddAssign;

use gsehub_wire::{hcfb, rohc};
use serde::{Deserialize, Serialize};

use crate::{Nanos, SECOND};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    #[default]
    None,
    Rohc,
    Hcfb,
}

impl Scheme {
    pub const ALL: [Self; 3] = [Self::None, Self::Rohc, Self::Hcfb];

    pub fn name(self) -> &'static str {
        ["none", "rohc", "hcfb"][self as usize]
    }
}

/// Puts a new header at the start of `target`.
///
/// A short one has just been stored byte by byte. A wide load would have to wait until all before it is done.
#[inline(always)]
pub fn copy_header(target: &mut [u8], header: &[u8]) {
    match (target.first_chunk_mut::<6>(), header.len()) {
        (Some(start), ..=6) => {
            (0..6).for_each(|at| header.get(at).into_iter().for_each(|&byte| start[at] = byte))
        }
        (_, len) => target[..len].copy_from_slice(header),
    }
}

/// What the two ends of a link have to agree on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Agreement {
    pub rohc_type: u16,
    pub hcfb_type: u16,
    /// A receiver forgets a context of HCfB that has been idle for so long. Its CID rests for a quarter more.
    pub timeout: Nanos,
}

impl Default for Agreement {
    fn default() -> Self {
        Self { rohc_type: rohc::ETHERTYPE, hcfb_type: hcfb::ETHERTYPE, timeout: 10 * SECOND }
    }
}

/// A receiver's failures are among its drops.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct CompressionCounters {
    /// Compressed, or restored.
    pub packets: u64,
    /// Less what the packets that set up contexts added.
    pub saved_bytes: i64,
    /// Those used within the timeout.
    pub contexts: u64,
    /// Packets that went as they were, as the scheme does not fit them.
    pub unfit: u64,
    /// The same, for want of a context or a CID.
    pub without_context: u64,
}

impl AddAssign for CompressionCounters {
    fn add_assign(&mut self, other: Self) {
        self.packets += other.packets;
        self.saved_bytes += other.saved_bytes;
        self.contexts += other.contexts;
        self.unfit += other.unfit;
        self.without_context += other.without_context;
    }
}
