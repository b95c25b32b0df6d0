//! The MODCOD of one link: down at once, and up only when the link has held.

use gsehub_wire::modcod::Modcod;

use super::Ladder;
use super::forecast::Forecast;
use crate::{MILLISECOND, Nanos, SECOND, seconds};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct AcmConfig {
    /// A MODCOD is left when the link is less than this above its threshold.
    pub margin_down_db: f64,
    /// A MODCOD is taken when the link is this much above its threshold, and the hysteresis besides.
    pub margin_up_db: f64,
    pub hysteresis_db: f64,
    /// How long the link must allow a step up.
    pub hold: Nanos,
    pub stale_after: Nanos,
    /// The most that the adaptive margin adds to the others. Zero turns it off.
    pub adaptive_limit_db: f64,
    /// From a terminal's measurement until a frame that heeds it arrives there.
    pub loop_delay: Nanos,
}

impl Default for AcmConfig {
    fn default() -> Self {
        Self {
            margin_down_db: 0.2,
            margin_up_db: 0.2,
            hysteresis_db: 0.3,
            hold: SECOND,
            stale_after: 5 * SECOND,
            adaptive_limit_db: 3.0,
            loop_delay: 520 * MILLISECOND,
        }
    }
}

/// The MODCODs that a terminal may be given, by threshold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Range {
    pub lowest: Modcod,
    pub highest: Modcod,
}

impl Range {
    /// The most efficient one whose threshold is met, or else the lowest.
    pub fn best_at(self, ladder: &Ladder, esn0_db: f64) -> Modcod {
        let efficiency = |modcod: Modcod| modcod.efficiency(ladder.pilots());
        let best = ladder.best_at(esn0_db.min(ladder.threshold_db(self.highest)));
        let is_above = |&best: &Modcod| {
            ladder.threshold(best) >= ladder.threshold(self.lowest)
                && efficiency(best) > efficiency(self.lowest)
        };
        best.filter(is_above).unwrap_or(self.lowest)
    }
}

/// What is known of a link whose reports are fresh.
#[derive(Debug, Clone, Copy)]
pub(super) struct Link {
    pub esn0_db: f64,
    pub adaptive_margin_db: f64,
    pub reported_at: Nanos,
    forecast: Forecast,
    /// The step up that every report has allowed since that time.
    rise: Option<(Modcod, Nanos)>,
}

impl Link {
    pub fn new(esn0_db: f64, now: Nanos) -> Self {
        Self {
            esn0_db,
            adaptive_margin_db: 0.0,
            reported_at: now,
            forecast: Forecast::new(esn0_db),
            rise: None,
        }
    }

    pub fn observe(&mut self, config: &AcmConfig, esn0_db: f64, now: Nanos) {
        let elapsed = seconds(now.saturating_sub(self.reported_at));
        self.forecast.observe(esn0_db, elapsed);
        // What is chosen now must last until the next report has gone round the loop.
        let floor = self.forecast.floor(seconds(config.loop_delay) + elapsed);
        self.adaptive_margin_db = (esn0_db - floor).clamp(0.0, config.adaptive_limit_db);
        (self.esn0_db, self.reported_at) = (esn0_db, now);
    }

    /// After a first report, which has nothing to hold against.
    pub fn first_choice(&self, config: &AcmConfig, ladder: &Ladder, range: Range) -> Modcod {
        let margin = config.margin_up_db.max(config.margin_down_db);
        range.best_at(ladder, self.esn0_db - self.adaptive_margin_db - margin)
    }

    pub fn next_choice(
        &mut self,
        config: &AcmConfig,
        ladder: &Ladder,
        range: Range,
        current: Modcod,
        now: Nanos,
    ) -> Modcod {
        let best = |margin: f64| range.best_at(ladder, self.esn0_db - self.adaptive_margin_db - margin);
        let lower = |a: Modcod, b: Modcod| std::cmp::min_by_key(a, b, |&modcod| ladder.threshold(modcod));
        let kept = lower(current, best(config.margin_down_db));
        let higher = best((config.margin_up_db + config.hysteresis_db).max(config.margin_down_db));
        self.rise = (ladder.threshold(higher) > ladder.threshold(current))
            .then(|| self.rise.map_or((higher, now), |(allowed, since)| (lower(allowed, higher), since)));
        self.rise_if_held(config, now).unwrap_or(kept)
    }

    /// Forgets any step up that it was waiting for.
    pub fn start_over(&mut self) {
        self.rise = None;
    }

    pub fn rise_if_held(&mut self, config: &AcmConfig, now: Nanos) -> Option<Modcod> {
        self.rise.take_if(|(_, since)| now >= *since + config.hold).map(|(modcod, _)| modcod)
    }
}
