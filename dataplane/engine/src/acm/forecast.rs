//! How far a link may fall before the next report can act, from its slope and its variance.

/// The time constants of the estimates, in seconds.
const LEVEL_TIME: f64 = 0.5;
const SLOPE_TIME: f64 = 1.5;
/// Roughness is believed sooner than calm.
const ROUGHENING_TIME: f64 = 2.0;
const CALMING_TIME: f64 = 4.0;
/// The standard deviations that the margin covers.
const CONFIDENCE: f64 = 3.0;
/// What is assumed of a link of which nothing is known, in square decibels.
const FIRST_VARIANCE: f64 = 0.01;

/// Holt's smoothing of level and trend, for reports at any intervals.
#[derive(Debug, Clone, Copy)]
pub(super) struct Forecast {
    level: f64,
    /// In decibels a second.
    slope: f64,
    /// Of the reports, about what was forecast for them.
    variance: f64,
}

impl Forecast {
    pub fn new(esn0_db: f64) -> Self {
        Self { level: esn0_db, slope: 0.0, variance: FIRST_VARIANCE }
    }

    /// Takes a report that came `elapsed` seconds after the last.
    pub fn observe(&mut self, esn0_db: f64, elapsed: f64) {
        let gain = |time: f64| elapsed / (elapsed + time);
        let expected = self.level + self.slope * elapsed;
        let error = esn0_db - expected;
        self.level = expected + gain(LEVEL_TIME) * error;
        self.slope += gain(LEVEL_TIME) * error / (elapsed + SLOPE_TIME);
        let time = if error * error > self.variance { ROUGHENING_TIME } else { CALMING_TIME };
        self.variance += gain(time) * (error * error - self.variance);
    }

    /// The Es/N0 that the link is unlikely to fall below within `horizon` seconds. A rise is not counted on.
    pub fn floor(&self, horizon: f64) -> f64 {
        self.level + self.slope.min(0.0) * horizon - CONFIDENCE * self.variance.sqrt()
    }
}
