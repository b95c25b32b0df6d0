//! The CRC-8 of baseband frames, and the CRC-32/MPEG-2 of GSE, ULE and sections.

use crc::{CRC_8_DVB_S2, CRC_32_MPEG_2, Crc, Table};

use crate::Simd;

static CRC8: Crc<u8, Table<16>> = Crc::<u8, Table<16>>::new(&CRC_8_DVB_S2);
static CRC32: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_MPEG_2);

/// EN 302 307-1 clause 5.1.4.
pub fn crc8(bytes: &[u8]) -> u8 {
    CRC8.checksum(bytes)
}

/// A running CRC-32/MPEG-2. It is not reflected, so it is not Ethernet's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Crc32(u32);

impl Crc32 {
    pub const START: Self = Self(u32::MAX);
    pub(crate) const ZERO: Self = Self(0);

    #[inline]
    #[must_use]
    pub fn update(self, simd: Simd, bytes: &[u8]) -> Self {
        Self(simd.crc32(self.0, bytes))
    }

    /// Copies `source` into `target`, which has the same length, in the pass that sums it.
    #[inline]
    #[must_use]
    pub fn update_copying(self, simd: Simd, target: &mut [u8], source: &[u8]) -> Self {
        Self(simd.copy_crc32(self.0, target, source))
    }

    pub fn value(self) -> u32 {
        self.0
    }
}

/// Fills the last four bytes with the CRC of those before.
#[inline]
pub fn seal(simd: Simd, bytes: &mut [u8]) {
    if let Some((covered, crc)) = bytes.split_last_chunk_mut() {
        *crc = Crc32::START.update(simd, covered).value().to_be_bytes();
    }
}

/// Whether the last four bytes are the CRC of those before.
#[inline]
pub fn is_sealed(simd: Simd, bytes: &[u8]) -> bool {
    Crc32::START.update(simd, bytes) == Crc32::ZERO
}

/// The portable twin of the carry-less-multiply kernels.
pub(crate) fn crc32_by_table(state: u32, bytes: &[u8]) -> u32 {
    let mut digest = CRC32.digest_with_initial(state);
    digest.update(bytes);
    digest.finalize()
}
