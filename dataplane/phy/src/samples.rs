//! Samples as bytes: I and then Q, little-endian.

use std::f32::consts::FRAC_1_SQRT_2;

use crate::Sample;

/// Far above any signal, and low enough that sums of powers stay finite.
const LARGEST: f32 = 1e15;
/// The root mean square of a sample in a format of integers, as a part of their range.
const LEVEL: f32 = 0.28;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Cf32,
    Cs16,
    Cu8,
    /// The sign of each, with 1 for negative and the highest bit first.
    Bits,
}

impl Format {
    pub const ALL: [Self; 4] = [Self::Cf32, Self::Cs16, Self::Cu8, Self::Bits];

    pub fn name(self) -> &'static str {
        ["cf32", "cs16", "cu8", "bits"][self as usize]
    }

    /// The fewest bytes that hold whole samples.
    pub fn unit_len(self) -> usize {
        [8, 4, 2, 1][self as usize]
    }

    /// Of whole units. What is not a number counts as silence.
    pub fn read(self, bytes: &[u8], out: &mut Vec<Sample>) {
        let (bytes, start) = (&bytes[..bytes.len() / self.unit_len() * self.unit_len()], out.len());
        out.resize(
            start + if self == Self::Bits { 4 * bytes.len() } else { bytes.len() / self.unit_len() },
            Sample::ZERO,
        );
        let values: &mut [f32] = bytemuck::cast_slice_mut(&mut out[start..]);
        let sane = |value: f32| if value.abs() < LARGEST { value } else { 0.0 };
        match self {
            Self::Cf32 => values
                .iter_mut()
                .zip(bytes.as_chunks().0)
                .for_each(|(value, &bytes)| *value = sane(f32::from_le_bytes(bytes))),
            Self::Cs16 => values
                .iter_mut()
                .zip(bytes.as_chunks().0)
                .for_each(|(value, &bytes)| *value = i16::from_le_bytes(bytes).into()),
            Self::Cu8 => {
                values.iter_mut().zip(bytes).for_each(|(value, &byte)| *value = f32::from(byte) - 127.5)
            }
            Self::Bits => values
                .iter_mut()
                .zip(crate::code::bits_of(bytes))
                .for_each(|(value, bit)| *value = [FRAC_1_SQRT_2, -FRAC_1_SQRT_2][usize::from(bit)]),
        }
    }

    /// `power` is the mean of the samples. Hard bits are padded with zeros to a whole byte.
    pub fn write(self, samples: &[Sample], power: f64, out: &mut Vec<u8>) {
        let (values, gain): (&[f32], _) = (bytemuck::cast_slice(samples), LEVEL / power.sqrt() as f32);
        match self {
            Self::Cf32 => out.extend(values.iter().flat_map(|value| value.to_le_bytes())),
            Self::Cs16 => out.extend(
                values.iter().flat_map(|value| ((value * gain * 32_767.0).round() as i16).to_le_bytes()),
            ),
            Self::Cu8 => out.extend(values.iter().map(|value| (value * gain * 127.5 + 128.0) as u8)),
            Self::Bits => out.extend(values.chunks(8).map(|values| {
                (0..8).fold(0, |byte, at| {
                    byte << 1 | u8::from(values.get(at).is_some_and(|value| *value < 0.0))
                })
            })),
        }
    }
}
