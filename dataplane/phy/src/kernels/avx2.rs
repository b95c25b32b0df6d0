//! The kernels in vectors of 256 bits.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{Kernels, LANES, Row, STATES, Signs, Step, dot};
use crate::Sample;
use crate::reed_solomon::PRODUCTS;

/// Proof that the processor has it.
#[derive(Clone, Copy)]
pub struct Avx2(());

impl Avx2 {
    #[inline]
    pub fn if_there(kernels: Kernels) -> Option<Self> {
        kernels.has_avx2.then_some(Self(()))
    }

    pub fn add_compare_select(
        self,
        signs: &Signs,
        metrics: &mut [i16; STATES],
        steps: &[Step],
        decisions: &mut [u64],
    ) {
        // SAFETY: `self` exists only where AVX2 was detected.
        unsafe { add_compare_select(signs, metrics, steps, decisions) }
    }

    pub fn combine(self, factors: &[u8], rows: &[Row]) -> [u8; 16] {
        // SAFETY: as above.
        unsafe { combine(factors, rows) }
    }

    #[inline]
    pub fn filter(self, taps: &[[f32; LANES]], samples: &[[f32; LANES]]) -> Sample {
        // SAFETY: as above.
        unsafe { filter(taps, samples) }
    }
}

#[target_feature(enable = "avx2")]
fn add_compare_select(signs: &Signs, metrics: &mut [i16; STATES], steps: &[Step], decisions: &mut [u64]) {
    let (signs, mut old): ([[__m256i; 2]; 2], [__m256i; 4]) = (cast(*signs), cast(*metrics));
    let (ones, upper_bytes) = (_mm256_set1_epi8(1), _mm256_set1_epi16(-256));
    for (&step, decision) in steps.iter().zip(decisions) {
        let [first, second]: [i16; 2] = cast(step);
        let (softs, mut new) = ([_mm256_set1_epi16(first), _mm256_set1_epi16(second)], old);
        let mut masks = [0; 2];
        for half in 0..2 {
            let part =
                |pair: usize| _mm256_maddubs_epi16(ones, _mm256_sign_epi8(softs[pair], signs[pair][half]));
            let branch = _mm256_add_epi16(part(0), part(1));
            let even = [_mm256_add_epi16(old[half], branch), _mm256_sub_epi16(old[half + 2], branch)];
            let odd = [_mm256_sub_epi16(old[half], branch), _mm256_add_epi16(old[half + 2], branch)];
            // A byte for each state, in their order.
            let chosen = _mm256_blendv_epi8(
                _mm256_cmpgt_epi16(even[1], even[0]),
                _mm256_cmpgt_epi16(odd[1], odd[0]),
                upper_bytes,
            );
            masks[half] = _mm256_movemask_epi8(chosen) as u32;
            let (even, odd) = (_mm256_max_epi16(even[0], even[1]), _mm256_max_epi16(odd[0], odd[1]));
            let (low, high) = (_mm256_unpacklo_epi16(even, odd), _mm256_unpackhi_epi16(even, odd));
            new[2 * half] = _mm256_permute2x128_si256::<0x20>(low, high);
            new[2 * half + 1] = _mm256_permute2x128_si256::<0x31>(low, high);
        }
        (old, *decision) = (new, u64::from(masks[1]) << 32 | u64::from(masks[0]));
    }
    *metrics = cast(old);
}

#[target_feature(enable = "avx2")]
fn combine(factors: &[u8], rows: &[Row]) -> [u8; 16] {
    let mut sum = _mm256_setzero_si256();
    for (&factor, &row) in factors.iter().zip(rows) {
        sum = _mm256_xor_si256(sum, _mm256_shuffle_epi8(cast(PRODUCTS[usize::from(factor)]), cast(row)));
    }
    cast(_mm_xor_si128(_mm256_castsi256_si128(sum), _mm256_extracti128_si256::<1>(sum)))
}

#[target_feature(enable = "avx2")]
fn filter(taps: &[[f32; LANES]], samples: &[[f32; LANES]]) -> Sample {
    dot(taps, samples)
}
