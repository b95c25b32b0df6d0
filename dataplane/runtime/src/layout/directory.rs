//! The terminals by name, and which places of each carrier they take.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use gsehub_engine::acm::{Adapter, Reach, Source};
use gsehub_engine::classify::{Destination, Vrf};
use gsehub_engine::schedule::{Carrier, CarrierConfig, TerminalConfig, TerminalId};
use gsehub_wire::Simd;
use gsehub_wire::gse::Label;

use super::listeners::SIGNALLING;
use super::{Finding, Layout, Place, TerminalPlan};
use crate::spec::TerminalSpec;

#[derive(Debug, Clone)]
pub(crate) struct Directory {
    pub terminals: BTreeMap<String, TerminalPlan>,
    pub floods: BTreeMap<Segment, Flood>,
    /// By carrier.
    places: Vec<Places>,
}

/// The part of a bridged VLAN that one stream reaches.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Segment {
    pub vrf: Vrf,
    pub vlan: u16,
    pub carrier: u16,
    stream: u8,
}

/// Where a segment's frames for unknown and group addresses are queued.
#[derive(Debug, Clone)]
pub(crate) struct Flood {
    pub terminal: TerminalId,
    /// Set if that is a place of its own, which follows the weakest of these.
    members: Option<Arc<[TerminalId]>>,
}

/// Whatever takes a place on a carrier: a terminal, a flood or signalling.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Occupant {
    pub destination: Destination,
    pub config: TerminalConfig,
    pub source: Source,
}

#[derive(Debug, Clone, Default)]
struct Places {
    count: u32,
    vacant: VecDeque<TerminalId>,
}

impl Places {
    fn take(&mut self) -> TerminalId {
        self.vacant.pop_front().unwrap_or_else(|| {
            let first = self.count;
            self.count = first + (first / 4).max(16);
            self.vacant.extend((first + 1..self.count).map(TerminalId));
            TerminalId(first)
        })
    }
}

/// The directory after a change, and how it differs from the one before.
pub(crate) struct Change {
    pub directory: Directory,
    pub set: Vec<Occupant>,
    pub removed: Vec<Destination>,
}

impl Directory {
    pub fn new(layout: &Layout, specs: &BTreeMap<String, TerminalSpec>) -> Result<Self, Finding> {
        let mut places = vec![Places::default(); layout.carriers.len()];
        for (places, _) in
            places.iter_mut().zip(&layout.carriers).filter(|(_, plan)| plan.signalling.is_some())
        {
            assert_eq!(places.take(), SIGNALLING);
        }
        let mut directory = Self { terminals: BTreeMap::new(), floods: BTreeMap::new(), places };
        directory.put(layout, specs)?;
        Ok(directory)
    }

    pub fn places(&self, carrier: usize) -> usize {
        self.places[carrier].count as usize
    }

    pub fn change(
        &self,
        layout: &Layout,
        put: &BTreeMap<String, TerminalSpec>,
        delete: &[String],
    ) -> Result<Change, Finding> {
        let mut directory = self.clone();
        for name in delete {
            let missing = || Place::new("terminals").at(name).finding("there is no such terminal to delete");
            directory.terminals.remove(name).ok_or_else(missing)?;
        }
        directory.put(layout, put)?;

        let mut old: BTreeMap<Destination, Occupant> =
            self.occupants(layout).map(|occupant| (occupant.destination, occupant)).collect();
        let is_new =
            |occupant: &Occupant| old.remove(&occupant.destination).is_none_or(|old| old != *occupant);
        let set = directory.occupants(layout).filter(is_new).collect();
        // Vacated last, so that no place changes hands while packets may be on their way to it.
        for Destination { carrier, terminal } in old.keys() {
            directory.places[usize::from(*carrier)].vacant.push_back(*terminal);
        }
        Ok(Change { directory, set, removed: old.into_keys().collect() })
    }

    fn put(&mut self, layout: &Layout, specs: &BTreeMap<String, TerminalSpec>) -> Result<(), Finding> {
        for (name, spec) in specs {
            let old = self.terminals.get(name).map(|terminal| terminal.occupant.destination);
            let plan = layout.terminal(name, spec, |carrier| match old {
                Some(old) if old.carrier == carrier => old.terminal,
                _ => self.places[usize::from(carrier)].take(),
            })?;
            self.terminals.insert(name.clone(), plan);
        }
        self.find_members()?;
        self.find_floods();
        Ok(())
    }

    fn find_members(&mut self) -> Result<(), Finding> {
        let followers = self.terminals.iter().filter(|(_, plan)| !plan.members.is_empty());
        let found = followers.map(|(name, plan)| Ok((name.clone(), self.members_of(name, plan)?)));
        for (name, members) in found.collect::<Result<Vec<_>, Finding>>()? {
            self.terminals.entry(name).and_modify(|plan| plan.occupant.source = Source::Members(members));
        }
        Ok(())
    }

    fn members_of(&self, name: &str, plan: &TerminalPlan) -> Result<Arc<[TerminalId]>, Finding> {
        let stream = |plan: &TerminalPlan| (plan.occupant.destination.carrier, plan.occupant.config.stream);
        let find = |(index, member): (usize, &String)| {
            let place = || Place::new("terminals").at(name).at("members").at(index);
            match self.terminals.get(member) {
                None => Err(place().missing("terminal", member, self.terminals.keys().map(String::as_str))),
                Some(found) if !found.members.is_empty() => {
                    Err(place().finding(format!("{member:?} has members itself")))
                }
                Some(found) if stream(found) != stream(plan) => Err(place()
                    .finding(format!("{member:?} is on another carrier or stream, and would not hear it"))),
                Some(found) => Ok(found.occupant.destination.terminal),
            }
        };
        plan.members.iter().enumerate().map(find).collect()
    }

    fn find_floods(&mut self) {
        let mut segments: BTreeMap<Segment, Vec<&TerminalPlan>> = BTreeMap::new();
        for plan @ TerminalPlan { occupant, vrf, .. } in self.terminals.values() {
            for bridge in &plan.bridge {
                let (carrier, stream) = (occupant.destination.carrier, occupant.config.stream);
                let vlan = bridge.vlan.map_or(0, |vlan| vlan.as_u16());
                segments.entry(Segment { vrf: *vrf, vlan, carrier, stream }).or_default().push(plan);
            }
        }
        let old = std::mem::take(&mut self.floods);
        for (segment, plans) in segments {
            let id = |plan: &&TerminalPlan| plan.occupant.destination.terminal;
            let flood = match plans.iter().find(|plan| plans.len() == 1 || !plan.members.is_empty()) {
                Some(plan) => Flood { terminal: id(plan), members: None },
                None => {
                    let kept = old.get(&segment).filter(|flood| flood.members.is_some());
                    let places = &mut self.places[usize::from(segment.carrier)];
                    let terminal = kept.map_or_else(|| places.take(), |flood| flood.terminal);
                    Flood { terminal, members: Some(plans.iter().map(id).collect()) }
                }
            };
            self.floods.insert(segment, flood);
        }
    }

    fn occupants(&self, layout: &Layout) -> impl Iterator<Item = Occupant> {
        let signalling = (0..).zip(&layout.carriers).filter_map(|(carrier, plan)| {
            let source =
                Source::Fixed(Reach { modcod: plan.config.ladder.most_robust(), both_lengths: false });
            Some(Occupant {
                destination: Destination { carrier, terminal: SIGNALLING },
                config: plan.signalling?,
                source,
            })
        });
        let floods = self.floods.iter().filter_map(|(&Segment { carrier, stream, .. }, flood)| {
            Some(Occupant {
                destination: Destination { carrier, terminal: flood.terminal },
                config: TerminalConfig { stream, ..TerminalConfig::new(Label::BROADCAST) },
                source: Source::Members(flood.members.clone()?),
            })
        });
        signalling.chain(self.terminals.values().map(|plan| plan.occupant.clone())).chain(floods)
    }

    /// The links of each carrier, before any report.
    pub fn adapters(&self, layout: &Layout) -> Vec<Adapter> {
        let mut adapters: Vec<Adapter> = (layout.carriers.iter().enumerate())
            .map(|(index, plan)| {
                Adapter::new(plan.modcods.acm, plan.config.ladder.clone(), self.places(index))
            })
            .collect();
        for Occupant { destination, source, .. } in self.occupants(layout) {
            adapters[usize::from(destination.carrier)].set(destination.terminal, source);
        }
        for adapter in &mut adapters {
            while adapter.poll_change().is_some() {}
        }
        adapters
    }

    /// A carrier of the engine, with its terminals in their places.
    pub fn carrier<B>(
        &self,
        layout: &Layout,
        index: usize,
        config: &CarrierConfig,
        links: &Adapter,
    ) -> Carrier<B> {
        let mut carrier = Carrier::new(config, self.places(index), Simd::detect());
        for Occupant { destination, config, .. } in self.occupants(layout) {
            if usize::from(destination.carrier) == index
                && let Some(reach) = links.reach(destination.terminal)
            {
                carrier.set_terminal(destination.terminal, &config, reach);
            }
        }
        carrier
    }
}
