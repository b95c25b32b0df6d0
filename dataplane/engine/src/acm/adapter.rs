//! The links of one carrier: reports in, changes of MODCOD out.

use std::collections::{BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;

use gsehub_wire::Rejection;
use gsehub_wire::modcod::Modcod;

use super::link::Link;
use super::{AcmConfig, Ladder, Range, Reach};
use crate::Nanos;
use crate::schedule::TerminalId;

const PLAUSIBLE_DB: RangeInclusive<f64> = -30.0..=50.0;

/// Where a terminal's MODCOD comes from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Source {
    Fixed(Reach),
    /// `first` holds until the first report.
    Reports {
        range: Range,
        first: Modcod,
    },
    /// The weakest of these, none of which has members itself.
    Members(Arc<[TerminalId]>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LinkState {
    pub modcod: Modcod,
    /// The last report, while it is fresh.
    pub esn0_db: Option<f64>,
    pub adaptive_margin_db: f64,
    /// Reports came once, and have stopped.
    pub is_stale: bool,
    /// It follows reports of its own.
    pub is_adaptive: bool,
}

/// What has become of a link since it was last told of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LinkChange {
    pub terminal: TerminalId,
    pub reach: Reach,
    pub modcod_before: Modcod,
    /// Set if it has gone stale, or ceased to be.
    pub is_stale: Option<bool>,
}

#[derive(Debug)]
struct Entry {
    source: Source,
    modcod: Modcod,
    link: Option<Link>,
    is_stale: bool,
    /// The last MODCOD and staleness that the caller has been told of.
    told: (Modcod, bool),
}

#[derive(Debug)]
pub struct Adapter {
    config: AcmConfig,
    ladder: Arc<Ladder>,
    /// By terminal.
    entries: Vec<Option<Entry>>,
    /// Each member, with a terminal that follows it.
    followers: BTreeSet<(TerminalId, TerminalId)>,
    /// Followers with a member that has changed.
    unsettled: BTreeSet<TerminalId>,
    changed: VecDeque<TerminalId>,
}

impl Adapter {
    pub fn new(config: AcmConfig, ladder: Arc<Ladder>, places: usize) -> Self {
        Self {
            config,
            ladder,
            entries: Vec::with_capacity(places),
            followers: BTreeSet::new(),
            unsettled: BTreeSet::new(),
            changed: VecDeque::new(),
        }
    }

    /// Links stay known. Call [`Self::set`] for every terminal afterwards.
    pub fn reconfigure(&mut self, config: AcmConfig, ladder: Arc<Ladder>) {
        for entry in self.entries.iter_mut().flatten().filter(|_| ladder != self.ladder) {
            if let (&Source::Reports { range, .. }, Some(link)) = (&entry.source, &mut entry.link) {
                link.start_over();
                entry.modcod = link.first_choice(&config, &ladder, range);
            }
        }
        (self.config, self.ladder) = (config, ladder);
    }

    /// Adds or changes a terminal, and says what it may be sent. A link that is reporting stays known.
    pub fn set(&mut self, id: TerminalId, source: Source) -> Reach {
        let old = self.take(id);
        let modcod = self.ladder.most_robust();
        let mut entry = Entry { source, modcod, link: None, is_stale: false, told: (modcod, false) };
        match (&entry.source, old) {
            (Source::Reports { .. }, Some(old)) if old.source == entry.source => entry = old,
            (&Source::Reports { range, .. }, Some(Entry { link: Some(mut link), .. })) => {
                link.start_over();
                (entry.modcod, entry.link) =
                    (link.first_choice(&self.config, &self.ladder, range), Some(link));
            }
            (&Source::Reports { range, .. }, Some(Entry { is_stale: true, .. })) => {
                (entry.modcod, entry.is_stale) = (range.lowest, true);
            }
            (&(Source::Reports { first: modcod, .. } | Source::Fixed(Reach { modcod, .. })), _) => {
                entry.modcod = modcod;
            }
            (Source::Members(members), _) => {
                self.followers.extend(members.iter().map(|&member| (member, id)));
                entry.modcod = self.weakest(members);
            }
        }
        if self.entries.len() <= id.index() {
            self.entries.resize_with(id.index() + 1, || None);
        }
        entry.told = (entry.modcod, entry.is_stale);
        self.entries[id.index()].insert(entry).reach()
    }

    pub fn remove(&mut self, id: TerminalId) {
        self.take(id);
    }

    pub fn reach(&self, id: TerminalId) -> Option<Reach> {
        self.entry(id).map(Entry::reach)
    }

    pub fn ladder(&self) -> &Ladder {
        &self.ladder
    }

    /// What the terminal could be given at this level, with no margin.
    pub fn best_at(&self, id: TerminalId, esn0_db: f64) -> Modcod {
        match self.entry(id).map(|entry| &entry.source) {
            Some(Source::Fixed(reach)) => reach.modcod,
            Some(Source::Reports { range, .. }) => range.best_at(&self.ladder, esn0_db),
            Some(Source::Members(members)) => {
                self.weakest_of(members.iter().map(|&member| self.best_at(member, esn0_db)))
            }
            None => self.ladder.most_robust(),
        }
    }

    /// Looks at every link.
    pub fn stale_links(&self) -> usize {
        self.entries.iter().flatten().filter(|entry| entry.is_stale).count()
    }

    pub fn state(&self, id: TerminalId) -> Option<LinkState> {
        self.entry(id).map(|&Entry { ref source, modcod, link, is_stale, .. }| LinkState {
            is_adaptive: matches!(source, Source::Reports { .. }),
            modcod,
            esn0_db: link.map(|link| link.esn0_db),
            adaptive_margin_db: link.map_or(0.0, |link| link.adaptive_margin_db),
            is_stale,
        })
    }

    pub fn handle_report(&mut self, now: Nanos, id: TerminalId, esn0_db: f64) -> Result<(), Rejection> {
        let entry =
            self.entries.get_mut(id.index()).and_then(Option::as_mut).ok_or(Rejection::UnknownName)?;
        if !PLAUSIBLE_DB.contains(&esn0_db) {
            return Err(Rejection::Absurd);
        }
        let Source::Reports { range, .. } = entry.source else { return Err(Rejection::NotAdaptive) };
        entry.is_stale = false;
        let modcod = match &mut entry.link {
            None => {
                entry.link.insert(Link::new(esn0_db, now)).first_choice(&self.config, &self.ladder, range)
            }
            Some(link) => {
                link.observe(&self.config, esn0_db, now);
                link.next_choice(&self.config, &self.ladder, range, entry.modcod, now)
            }
        };
        self.change(id, modcod);
        Ok(())
    }

    /// Looks at every link, so call it a few times a second.
    pub fn handle_timeout(&mut self, now: Nanos) {
        for index in 0..self.entries.len() {
            let Some(Entry { source: Source::Reports { range, .. }, link, is_stale, .. }) =
                &mut self.entries[index]
            else {
                continue;
            };
            let next = if link.take_if(|link| now >= link.reported_at + self.config.stale_after).is_some() {
                *is_stale = true;
                Some(range.lowest)
            } else {
                link.as_mut().and_then(|link| link.rise_if_held(&self.config, now))
            };
            if let Some(modcod) = next {
                self.change(TerminalId(index as u32), modcod);
            }
        }
    }

    pub fn poll_change(&mut self) -> Option<LinkChange> {
        while let Some(follower) = self.unsettled.pop_first() {
            if let Some(Entry { source: Source::Members(members), .. }) = self.entry(follower) {
                self.change(follower, self.weakest(members));
            }
        }
        loop {
            let id = self.changed.pop_front()?;
            let Some(entry) = &mut self.entries[id.index()] else { continue };
            let (modcod_before, was_stale) =
                std::mem::replace(&mut entry.told, (entry.modcod, entry.is_stale));
            if entry.told != (modcod_before, was_stale) {
                let is_stale = (entry.is_stale != was_stale).then_some(entry.is_stale);
                return Some(LinkChange { terminal: id, reach: entry.reach(), modcod_before, is_stale });
            }
        }
    }

    fn entry(&self, id: TerminalId) -> Option<&Entry> {
        self.entries.get(id.index())?.as_ref()
    }

    fn take(&mut self, id: TerminalId) -> Option<Entry> {
        self.unsettle_followers(id);
        let entry = self.entries.get_mut(id.index())?.take()?;
        if let Source::Members(members) = &entry.source {
            members.iter().for_each(|&member| _ = self.followers.remove(&(member, id)));
        }
        Some(entry)
    }

    fn change(&mut self, id: TerminalId, modcod: Modcod) {
        if let Some(entry) = self.entries[id.index()]
            .as_mut()
            .filter(|entry| (entry.modcod, entry.told.1) != (modcod, entry.is_stale))
        {
            entry.modcod = modcod;
            self.changed.push_back(id);
            self.unsettle_followers(id);
        }
    }

    fn unsettle_followers(&mut self, member: TerminalId) {
        let pairs = self.followers.range((member, TerminalId(0))..=(member, TerminalId(u32::MAX)));
        self.unsettled.extend(pairs.map(|&(_, follower)| follower));
    }

    fn weakest(&self, members: &[TerminalId]) -> Modcod {
        self.weakest_of(members.iter().filter_map(|&member| self.entry(member)).map(|entry| entry.modcod))
    }

    fn weakest_of(&self, modcods: impl Iterator<Item = Modcod>) -> Modcod {
        modcods.min_by_key(|&modcod| self.ladder.threshold(modcod)).unwrap_or(self.ladder.most_robust())
    }
}

impl Entry {
    fn reach(&self) -> Reach {
        let both_lengths = matches!(self.source, Source::Fixed(Reach { both_lengths: true, .. }));
        Reach { modcod: self.modcod, both_lengths }
    }
}
