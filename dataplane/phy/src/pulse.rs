//! The shapes of symbols, and the masks that their spectra have to keep within. Frequencies are parts of the symbol rate.

use std::f64::consts::{PI, TAU};
use std::sync::OnceLock;

use crate::Sample;
use crate::kernels::{Kernels, LANES};
use crate::unconfirmed::C_TRUNCATED_TAIL;

/// The symbols that a filter covers.
pub const SPAN: usize = 32;
/// The points that a response has for each symbol, and a spectrum up to the symbol rate.
const RESOLUTION: usize = 256;

/// Of System C: a frequency, and the middles of the masks there for the standard filter and the truncated one.
const DECIBELS: [&[[f64; 2]]; 2] = [
    &[
        [0.0, 0.0],
        [0.25, -0.02],
        [0.3125, -0.1],
        [0.375, -0.45],
        [0.4375, -1.35],
        [0.5, -3.25],
        [0.5625, -6.5],
        [0.625, -10.9],
        [0.6875, -16.05],
        [0.75, -22.55],
        [0.8125, -32.8],
        [0.875, -50.0],
        [1.0, -110.0],
    ],
    &[
        [0.0, 0.0],
        [0.25, -0.02],
        [0.3125, -0.25],
        [0.375, -0.45],
        [0.4375, -1.1],
        [0.5, -3.15],
        [0.5625, -7.9],
        [0.625, -17.1],
        [0.654, -25.0],
        [0.75, -60.0],
        [1.0, -160.0],
    ],
];
/// The same for the group delay in symbols, whose masks allow 0.03 either way.
pub const DELAYS: [&[[f64; 2]]; 2] = [
    &[
        [0.0, 0.0],
        [0.05, 0.0],
        [0.1, 0.0],
        [0.15, -0.02],
        [0.2, -0.045],
        [0.25, -0.095],
        [0.3, -0.165],
        [0.35, -0.255],
        [0.4, -0.325],
        [0.45, -0.345],
        [0.5, -0.305],
        [0.55, -0.19],
        [0.575, -0.095],
        [0.6, 0.005],
        [0.625, 0.105],
    ],
    &[
        [0.0, 0.0],
        [0.05, 0.02],
        [0.1, 0.05],
        [0.15, 0.03],
        [0.2, -0.03],
        [0.25, -0.09],
        [0.3, -0.15],
        [0.35, -0.21],
        [0.4, -0.27],
        [0.45, -0.31],
        [0.5, -0.31],
        [0.55, -0.24],
        [0.575, -0.165],
        [0.6, -0.04],
        [0.625, 0.26],
    ],
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pulse {
    RootCosine35,
    RootCosine20,
    /// No transfer function is given for these two, so they are made from their masks.
    Butterworth,
    Truncated,
}

/// Frequencies, with the decibels that the spectrum may have there at most and at least.
#[derive(Debug, Clone)]
pub struct Mask {
    pub upper: Vec<[f64; 2]>,
    pub lower: Vec<[f64; 2]>,
}

impl Pulse {
    pub const ALL: [Self; 4] = [Self::RootCosine35, Self::RootCosine20, Self::Butterworth, Self::Truncated];

    pub fn name(self) -> &'static str {
        ["Systems A and D", "System B", "System C, standard", "System C, truncated"][self as usize]
    }

    /// Its amplitude and its group delay.
    fn spectrum(self, frequency: f64) -> [f64; 2] {
        let root_cosine =
            |roll_off: f64| (0.5 + 0.5 * (PI * ((0.5 - frequency) / roll_off).clamp(-0.5, 0.5)).sin()).sqrt();
        let of_c = |filter: usize| {
            [10f64.powf(spline(DECIBELS[filter], frequency) / 20.0), spline(DELAYS[filter], frequency)]
        };
        match self {
            Self::RootCosine35 => [root_cosine(0.35), 0.0],
            Self::RootCosine20 => [root_cosine(0.2), 0.0],
            Self::Butterworth => of_c(0),
            Self::Truncated => of_c(1),
        }
    }

    pub(crate) fn response(self) -> &'static Response {
        static RESPONSES: [OnceLock<Response>; 4] = [const { OnceLock::new() }; 4];
        RESPONSES[self as usize].get_or_init(|| {
            let (step, mut phase) = (1.0 / RESOLUTION as f64, 0.0);
            let line = |index: usize| {
                let frequency = (index as f64 + 0.5) * step;
                let [amplitude, delay] = self.spectrum(frequency);
                phase += delay * step;
                (frequency, amplitude, phase - delay * step / 2.0)
            };
            let lines = Vec::from_iter((0..RESOLUTION).map(line));
            let energy = (2.0 * step * lines.iter().map(|line| line.1 * line.1).sum::<f64>()).sqrt();
            let at = |time: f64| {
                lines
                    .iter()
                    .map(|(frequency, amplitude, phase)| amplitude * (TAU * (frequency * time - phase)).cos())
                    .sum::<f64>()
            };
            Response(
                (0..=SPAN * RESOLUTION)
                    .map(|index| 2.0 * step / energy * at(index as f64 * step - (SPAN / 2) as f64))
                    .collect(),
            )
        })
    }

    pub fn mask(self) -> Mask {
        let scaled = |points: &[[f64; 2]], unit: f64| {
            points.iter().map(|&[frequency, level]| [frequency / unit, level]).collect()
        };
        let of_c = |rows: &[[f64; 3]], tail: &[[f64; 2]]| Mask {
            upper: rows.iter().map(|row| [row[0], row[1]]).chain(tail.iter().copied()).collect(),
            lower: rows.iter().map(|row| [row[0], row[2]]).collect(),
        };
        match self {
            Self::RootCosine35 => Mask {
                upper: scaled(
                    &[
                        [0.0, 0.25],
                        [0.2, 0.25],
                        [0.4, 0.25],
                        [0.8, 0.15],
                        [0.9, -0.5],
                        [1.0, -2.0],
                        [1.2, -8.0],
                        [1.4, -16.0],
                        [1.6, -24.0],
                        [1.8, -35.0],
                        [2.12, -40.0],
                    ],
                    2.0,
                ),
                lower: scaled(
                    &[[0.0, -0.25], [0.2, -0.4], [0.4, -0.4], [0.8, -1.1], [1.0, -4.0], [1.2, -11.0]],
                    2.0,
                ),
            },
            // The last lower point, -10 dB at 11.25 MHz, is left out, as the ideal filter itself has -10.7 there.
            Self::RootCosine20 => Mask {
                upper: scaled(
                    &[
                        [0.05, 0.2],
                        [3.5, 0.25],
                        [7.0, 0.3],
                        [8.5, 0.3],
                        [10.0, -2.5],
                        [11.75, -10.0],
                        [13.0, -30.0],
                        [16.0, -40.0],
                    ],
                    20.0,
                ),
                lower: scaled(&[[0.05, -0.2], [3.5, -0.25], [7.0, -0.3], [10.0, -3.5]], 20.0),
            },
            Self::Butterworth => of_c(
                &[
                    [0.0, 0.1, -0.1],
                    [0.25, 0.1, -0.1],
                    [0.3125, 0.0, -0.2],
                    [0.375, -0.35, -0.55],
                    [0.4375, -1.25, -1.45],
                    [0.5, -3.0, -3.5],
                    [0.5625, -5.85, -6.85],
                    [0.625, -10.25, -11.25],
                    [0.6875, -15.55, -16.55],
                    [0.75, -22.05, -23.05],
                    [0.8125, -32.3, -33.3],
                ],
                &[[1.0, -40.0]],
            ),
            Self::Truncated => of_c(
                &[
                    [0.0, 0.1, -0.1],
                    [0.25, 0.1, -0.1],
                    [0.3125, -0.15, -0.35],
                    [0.375, -0.35, -0.55],
                    [0.4375, -1.0, -1.2],
                    [0.5, -2.9, -3.4],
                    [0.5625, -7.4, -8.4],
                    [0.625, -16.6, -17.6],
                    [0.654, -24.5, -25.5],
                ],
                &C_TRUNCATED_TAIL,
            ),
        }
    }
}

/// A smooth curve through the points, which goes on straight beyond the last.
fn spline(points: &[[f64; 2]], x: f64) -> f64 {
    let next = points.partition_point(|point| point[0] <= x).min(points.len() - 1);
    let ([x0, y0], [x1, y1]) = (points[next - 1], points[next]);
    let slope = |at: usize| {
        let (before, after) = (points[at.saturating_sub(1)], points[(at + 1).min(points.len() - 1)]);
        if at == 0 { 0.0 } else { (after[1] - before[1]) / (after[0] - before[0]) * (x1 - x0) }
    };
    let t = (x - x0) / (x1 - x0);
    if t > 1.0 {
        return y0 + (y1 - y0) * t;
    }
    y0 + (y1 - y0) * t * t * (3.0 - 2.0 * t)
        + slope(next - 1) * t * (1.0 - t) * (1.0 - t)
        + slope(next) * t * t * (t - 1.0)
}

/// A pulse over time, with an energy of 1.
#[derive(Debug)]
pub(crate) struct Response(Vec<f64>);

impl Response {
    /// In symbols from its middle.
    pub fn at(&self, time: f64) -> f64 {
        let place = (time + (SPAN / 2) as f64) * RESOLUTION as f64;
        match self.0.get(place as usize..).filter(|_| place >= 0.0) {
            Some([one, next, ..]) => one + (next - one) * place.fract(),
            _ => 0.0,
        }
    }
}

/// A multiple of 16 of them.
#[derive(Debug)]
pub(crate) struct Taps(Vec<[f32; LANES]>);

impl Taps {
    pub fn new(taps: impl Iterator<Item = f64>) -> Self {
        Self(Vec::from_iter(taps.flat_map(|tap| [tap as f32; 2])).as_chunks().0.into())
    }

    /// To the first of `samples`.
    #[inline]
    pub fn apply(&self, samples: &[Sample], kernels: Kernels) -> Sample {
        kernels.filter(&self.0, &samples[..self.0.len() * LANES / 2])
    }
}
