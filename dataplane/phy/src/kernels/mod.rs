//! The three loops in which the time goes, each with a portable twin that gives the same bits.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx2;

use gsehub_wire::Simd;

use crate::Sample;
use crate::reed_solomon::PRODUCTS;

pub const STATES: usize = 64;

/// For each generator, how sure its bit is to be 0. A bit that was not sent has 0, and every other an odd value.
pub type Step = [i8; 4];
/// For each pair of generators and each butterfly: 1 where its first branch sends a 0, and -1 where it sends a 1.
pub type Signs = [[[i8; 2]; STATES / 2]; 2];
/// Sixteen elements of GF(256): their lower halves, and then their upper ones.
pub type Row = [u8; 32];
/// The floats that a filter takes at once.
pub const LANES: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Kernels {
    has_avx2: bool,
}

impl Kernels {
    pub fn new(simd: Simd) -> Self {
        #[cfg(target_arch = "x86_64")]
        let is_there = is_x86_feature_detected!("avx2");
        #[cfg(not(target_arch = "x86_64"))]
        let is_there = false;
        Self { has_avx2: is_there && simd.name().starts_with("avx") }
    }

    pub fn detect() -> Self {
        Self::new(Simd::detect())
    }

    /// Takes the metrics through `steps`. Bit `s` of a decision says that state `s` came from the upper half.
    pub fn add_compare_select(
        self,
        signs: &Signs,
        metrics: &mut [i16; STATES],
        steps: &[Step],
        decisions: &mut [u64],
    ) {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = avx2::Avx2::if_there(self) {
            return avx2.add_compare_select(signs, metrics, steps, decisions);
        }
        for (step, decision) in steps.iter().zip(decisions) {
            let old = *metrics;
            *decision = 0;
            for (pair, new) in metrics.as_chunks_mut::<2>().0.iter_mut().enumerate() {
                let weights = [signs[0][pair], signs[1][pair]];
                let branch: i16 = weights
                    .as_flattened()
                    .iter()
                    .zip(step)
                    .map(|(&sign, &soft)| i16::from(sign) * i16::from(soft))
                    .sum();
                for (bit, branch) in [branch, -branch].into_iter().enumerate() {
                    let (lower, upper) = (old[pair] + branch, old[pair + STATES / 2] - branch);
                    new[bit] = lower.max(upper);
                    *decision |= u64::from(upper > lower) << (2 * pair + bit);
                }
            }
        }
    }

    /// The sum of the rows, each times its factor.
    pub fn combine(self, factors: &[u8], rows: &[Row]) -> [u8; 16] {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = avx2::Avx2::if_there(self) {
            return avx2.combine(factors, rows);
        }
        factors.iter().zip(rows).fold([0; 16], |sum, (&factor, row)| {
            let (lower, upper) = PRODUCTS[usize::from(factor)].split_at(16);
            std::array::from_fn(|at| {
                sum[at] ^ lower[usize::from(row[at] & 15)] ^ upper[usize::from(row[16 + at] & 15)]
            })
        })
    }

    /// Each tap stands twice, for I and for Q.
    #[inline]
    pub fn filter(self, taps: &[[f32; LANES]], samples: &[Sample]) -> Sample {
        let samples = bytemuck::cast_slice(samples).as_chunks().0;
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = avx2::Avx2::if_there(self) {
            return avx2.filter(taps, samples);
        }
        dot(taps, samples)
    }
}

/// The order of its sums is that of any width of vector.
#[inline(always)]
fn dot(taps: &[[f32; LANES]], samples: &[[f32; LANES]]) -> Sample {
    let mut sums = [0.0; LANES];
    for (taps, samples) in taps.iter().zip(samples) {
        sums = std::array::from_fn(|lane| sums[lane] + taps[lane] * samples[lane]);
    }
    let sums: [f32; 8] =
        std::array::from_fn(|lane| (sums[lane] + sums[lane + 8]) + (sums[lane + 16] + sums[lane + 24]));
    let sums: [f32; 4] = std::array::from_fn(|lane| sums[lane] + sums[lane + 4]);
    Sample::new(sums[0] + sums[2], sums[1] + sums[3])
}
