//! The MODCODs of one carrier, in the order of their thresholds.

use gsehub_wire::modcod::{FrameLength, Modcod, ModcodName};

/// What a terminal may be sent: frames whose threshold is not above that of `modcod`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reach {
    pub modcod: Modcod,
    /// Also the short frame of the same name, although its threshold is a little higher.
    pub both_lengths: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ladder {
    pilots: bool,
    /// In hundredths of a decibel, by [`Modcod::index`].
    thresholds: [i16; Modcod::COUNT],
    /// From the most robust up.
    allowed: Vec<Modcod>,
    /// Those of them that are more efficient than all before.
    rungs: Vec<Modcod>,
}

impl Ladder {
    /// `overrides` replace the ideal thresholds. `None` if nothing is allowed.
    pub fn new(
        pilots: bool,
        allowed: impl IntoIterator<Item = Modcod>,
        overrides: impl IntoIterator<Item = (Modcod, i16)>,
    ) -> Option<Self> {
        let mut thresholds = [0; Modcod::COUNT];
        for (modcod, threshold) in Modcod::all().map(|modcod| (modcod, modcod.threshold())).chain(overrides) {
            thresholds[modcod.index()] = threshold;
        }
        let mut allowed = Vec::from_iter(allowed);
        allowed.sort_by(|a, b| {
            let by_efficiency = b.efficiency(pilots).total_cmp(&a.efficiency(pilots));
            thresholds[a.index()].cmp(&thresholds[b.index()]).then(by_efficiency)
        });
        let mut rungs = allowed.clone();
        rungs.dedup_by(|next, kept| next.efficiency(pilots) <= kept.efficiency(pilots));
        (!rungs.is_empty()).then_some(Self { pilots, thresholds, allowed, rungs })
    }

    #[inline]
    pub fn pilots(&self) -> bool {
        self.pilots
    }

    /// From the most robust up.
    #[inline]
    pub fn allowed(&self) -> &[Modcod] {
        &self.allowed
    }

    /// Those that link adaptation chooses among: no other beats them on both threshold and efficiency.
    pub fn rungs(&self) -> &[Modcod] {
        &self.rungs
    }

    /// In hundredths of a decibel.
    #[inline]
    pub fn threshold(&self, modcod: Modcod) -> i16 {
        self.thresholds[modcod.index()]
    }

    pub fn threshold_db(&self, modcod: Modcod) -> f64 {
        f64::from(self.threshold(modcod)) / 100.0
    }

    pub fn most_robust(&self) -> Modcod {
        self.rungs[0]
    }

    pub fn most_efficient(&self) -> Modcod {
        self.rungs[self.rungs.len() - 1]
    }

    /// The most efficient MODCOD whose threshold is met.
    pub fn best_at(&self, esn0_db: f64) -> Option<Modcod> {
        let met = self.rungs.partition_point(|&rung| self.threshold_db(rung) <= esn0_db + 1e-6);
        self.rungs[..met].last().copied()
    }

    /// The short frame in which a terminal is sent less than fills a normal one.
    pub fn short_frame(&self, Reach { modcod, both_lengths }: Reach) -> Option<Modcod> {
        let twin = ModcodName::from(modcod).at(FrameLength::Short).filter(|_| both_lengths);
        let is_reached = |short: &Modcod| {
            short.frame_length() == FrameLength::Short
                && (Some(*short) == twin || self.threshold(*short) <= self.threshold(modcod))
        };
        let efficiency = |short: &Modcod| short.efficiency(self.pilots);
        self.allowed.iter().copied().filter(is_reached).max_by(|a, b| efficiency(a).total_cmp(&efficiency(b)))
    }
}
