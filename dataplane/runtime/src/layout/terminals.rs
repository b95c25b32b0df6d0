//! One terminal, as its carrier and the tables need it.

use gsehub_engine::classify::{Destination, Vrf};
use gsehub_engine::schedule::{TerminalConfig, TerminalId};
use gsehub_wire::gse::Label;

use super::{Finding, Layout, Occupant, Place};
use crate::spec::{BridgeSpec, Prefix, TerminalSpec};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct TerminalPlan {
    pub occupant: Occupant,
    pub(super) vrf: Vrf,
    pub(super) routes: Box<[Prefix]>,
    pub(super) bridge: Box<[BridgeSpec]>,
    pub(super) members: Box<[String]>,
}

impl Layout {
    /// `place_on` gives the terminal its id on the carrier of that number.
    pub(super) fn terminal(
        &self,
        name: &str,
        spec: &TerminalSpec,
        place_on: impl FnOnce(u16) -> TerminalId,
    ) -> Result<TerminalPlan, Finding> {
        let place = Place::named("terminals", name)?;
        let names = self.carriers.iter().map(|carrier| carrier.name.as_str());
        let index = place.at("carrier").find("carrier", &spec.carrier, names)?;
        let (carrier, plans, groups) = (&self.carriers[index], &self.services.plans, &self.services.groups);

        let mut config = TerminalConfig::new(spec.label.unwrap_or(Label::NONE));
        config.stream = carrier.stream(spec.stream.as_deref(), &place)?;
        if let Some(plan) = &spec.plan {
            let missing = || place.at("plan").missing("plan", plan, plans.keys().map(String::as_str));
            let &(service, priority_cap) = plans.get(plan).ok_or_else(missing)?;
            (config.service, config.priority_cap) = (service, priority_cap.unwrap_or(config.priority_cap));
        }
        if let Some(group) = &spec.group {
            let missing = |_| place.at("group").missing("group", group, groups.iter().map(String::as_str));
            config.group = 1 + groups.binary_search(group).map_err(missing)? as u16;
        }
        let source = carrier.modcods.source(spec, config.stream.into(), &place)?;
        let vrf = self.find_vrf(spec.vrf.as_deref(), &place)?;
        let destination = Destination { carrier: index as u16, terminal: place_on(index as u16) };
        Ok(TerminalPlan {
            occupant: Occupant { destination, config, source },
            vrf,
            routes: spec.routes[..].into(),
            bridge: spec.bridge[..].into(),
            members: spec.members[..].into(),
        })
    }
}
