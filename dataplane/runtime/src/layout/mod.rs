//! Turns a [`Spec`] into numbered parts, and finds what in it does not fit together.

mod carriers;
mod directory;
mod finding;
mod ports;
mod receivers;
mod tables;
mod workers;

pub(crate) use carriers::{CarrierPlan, Output, OutputPath};
pub(crate) use directory::Directory;
pub(crate) use finding::Place;
pub use finding::{Finding, nearest};
pub(crate) use ports::{Interface, InterfaceId, PortId, PortPlan};
pub(crate) use receivers::{InputPath, ReceiverPlan};
pub(crate) use tables::{Tables, Target, TerminalPlan};
pub(crate) use workers::{WorkerId, Workers};

use std::collections::BTreeMap;
use std::sync::Arc;

use gsehub_engine::classify::Vrf;
use gsehub_wire::modcod::Modcod;

use crate::spec::Spec;

const DEFAULT_VRF: &str = "default";
const MAX_PORTS: usize = 32;
const MAX_CARRIERS: usize = 256;
pub(crate) const MAX_RECEIVERS: usize = 256;

/// All that stays the same while a hub runs.
#[derive(Debug, Clone)]
pub(crate) struct Layout {
    pub workers: Workers,
    vrfs: Vec<String>,
    /// The configured ports, then their twins.
    pub ports: Vec<PortPlan>,
    pub interfaces: Vec<Interface>,
    pub carriers: Vec<CarrierPlan>,
    pub receivers: Vec<ReceiverPlan>,
    plans: Vec<String>,
}

impl Layout {
    pub fn new(spec: &Spec) -> Result<Self, Finding> {
        let twins = spec.ports.values().filter(|port| port.twin.is_some()).count();
        for (key, count, limit) in [
            ("ports", spec.ports.len() + twins, MAX_PORTS),
            ("carriers", spec.carriers.len(), MAX_CARRIERS),
            ("receivers", spec.receivers.len(), MAX_RECEIVERS),
        ] {
            Place::new(key)
                .ensure(count <= limit, || format!("there are {count}, and the limit is {limit}"))?;
        }
        let mut layout = Self {
            workers: Workers::new(spec)?,
            vrfs: vec![DEFAULT_VRF.into()],
            ports: Vec::new(),
            interfaces: Vec::new(),
            carriers: Vec::new(),
            receivers: Vec::new(),
            plans: spec.plans.keys().cloned().collect(),
        };
        layout.add_ports(&spec.ports)?;
        spec.carriers.iter().try_for_each(|(name, carrier)| layout.add_carrier(name, carrier))?;
        layout.add_receivers(&spec.receivers)?;
        Ok(layout)
    }

    #[inline]
    pub fn port(&self, id: PortId) -> &PortPlan {
        &self.ports[id.index()]
    }

    #[inline]
    pub fn interface(&self, id: InterfaceId) -> &Interface {
        &self.interfaces[id.index()]
    }

    fn find_port(&self, name: &str, place: &Place) -> Result<PortId, Finding> {
        let configured = self.ports.iter().filter(|port| port.twin_of.is_none());
        place.find("port", name, configured.map(|port| port.name.as_str())).map(|index| PortId(index as u16))
    }

    fn find_vrf(&self, name: Option<&str>, place: &Place) -> Result<Vrf, Finding> {
        let names = self.vrfs.iter().map(String::as_str);
        place.at("vrf").find("VRF", name.unwrap_or(DEFAULT_VRF), names).map(|index| Vrf(index as u16))
    }
}

/// What a valid [`Spec`] amounts to.
#[derive(Debug, Clone)]
pub struct Survey {
    pub uses_dpdk: bool,
    pub carriers: BTreeMap<String, CarrierSummary>,
    pub warnings: Vec<Finding>,
}

#[derive(Debug, Clone)]
pub struct CarrierSummary {
    /// All that it can send.
    pub modcods: Vec<Modcod>,
    /// How many terminals are at each.
    pub terminals: BTreeMap<Modcod, usize>,
}

/// Checks a spec without touching the machine.
pub fn survey(spec: &Spec) -> Result<Survey, Finding> {
    let layout = Arc::new(Layout::new(spec)?);
    let terminals = Directory::new(&layout, &spec.terminals)?.terminals;
    Tables::new(layout.clone(), &terminals)?;

    let mut carriers: Vec<CarrierSummary> = layout
        .carriers
        .iter()
        .map(|carrier| CarrierSummary { modcods: carrier.modcods().collect(), terminals: BTreeMap::new() })
        .collect();
    for terminal in terminals.values() {
        *carriers[usize::from(terminal.destination.carrier)]
            .terminals
            .entry(terminal.config.modcod)
            .or_default() += 1;
    }
    let carriers = spec.carriers.keys().cloned().zip(carriers).collect();
    Ok(Survey { uses_dpdk: layout.workers.uses_dpdk(), carriers, warnings: warnings(spec, &layout) })
}

fn warnings(spec: &Spec, layout: &Layout) -> Vec<Finding> {
    let mut warnings = Vec::new();
    if spec.carriers.is_empty() && spec.receivers.is_empty() {
        warnings.push(
            Place::new("carriers")
                .finding("there are no carriers and no receivers, so nothing crosses the air"),
        );
    }
    if !spec.plans.is_empty() {
        warnings.push(
            Place::new("plans")
                .finding("this version does not enforce plans: terminals share the air by round robin"),
        );
    }
    if let Some(name) = spec.terminals.iter().find_map(|(name, terminal)| {
        (terminal.routes.is_empty() && terminal.bridge.is_empty()).then_some(name)
    }) {
        warnings.push(
            Place::new("terminals")
                .at(name)
                .finding("it has no `routes` and no `bridge`, so nothing will be sent to it"),
        );
    }
    let queued = layout.queue_buffers();
    if spec.workers.buffers.is_some_and(|buffers| u64::from(buffers.get()) <= queued) {
        warnings.push(
            Place::new("workers")
                .at("buffers")
                .finding(format!("the carriers may queue {queued}, which leaves none for reception")),
        );
    }
    warnings
}
