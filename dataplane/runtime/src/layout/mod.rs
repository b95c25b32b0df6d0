//! Turns a [`Spec`] into numbered parts, and finds what in it does not fit together.

mod carriers;
mod directory;
mod finding;
mod listeners;
mod modcods;
mod ports;
mod receivers;
mod services;
mod survey;
mod tables;
mod terminals;
mod workers;

pub(crate) use carriers::{CarrierPlan, Output, OutputPath};
pub(crate) use directory::{Directory, Occupant};
pub use finding::{Finding, Place, nearest};
pub(crate) use listeners::{Listener, Purpose, ReportPath, ReportPlan};
pub(crate) use ports::{Interface, InterfaceId, PortId, PortPlan};
pub(crate) use receivers::{InputPath, ReceiverPlan};
pub use survey::{CarrierSummary, Survey, survey};
pub(crate) use tables::{Tables, Target};
pub(crate) use terminals::TerminalPlan;
pub(crate) use workers::{WorkerId, Workers};

use gsehub_engine::classify::Vrf;

use crate::spec::{Spec, VlanId};
use services::Services;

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
    pub listeners: Vec<Listener>,
    pub services: Services,
}

impl Layout {
    pub fn new(spec: &Spec) -> Result<Self, Finding> {
        let twins = spec.ports.values().filter(|port| port.twin.is_some()).count();
        for (key, count, limit) in [
            ("ports", spec.ports.len() + twins, MAX_PORTS),
            ("carriers", spec.carriers.len(), MAX_CARRIERS),
            ("receivers", spec.receivers.len(), MAX_RECEIVERS),
        ] {
            Place::new(key).ensure_at_most(count, limit)?;
        }
        let mut layout = Self {
            workers: Workers::new(spec)?,
            vrfs: vec![DEFAULT_VRF.into()],
            ports: Vec::new(),
            interfaces: Vec::new(),
            carriers: Vec::new(),
            receivers: Vec::new(),
            listeners: Vec::new(),
            services: Services::new(spec)?,
        };
        layout.add_ports(&spec.ports)?;
        for (name, carrier) in &spec.carriers {
            layout.add_carrier(name, carrier, services::groups_on(spec, name)?)?;
        }
        layout.add_receivers(&spec.receivers)?;
        layout.add_listeners(spec)?;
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

    /// The interface that the keys `port` and `vlan` name, or `None` for a socket of the kernel.
    fn find_interface(
        &self,
        port: Option<&str>,
        vlan: Option<VlanId>,
        place: &Place,
    ) -> Result<Option<InterfaceId>, Finding> {
        let Some(name) = port else {
            return place.at("vlan").ensure(vlan.is_none(), || "a VLAN needs a `port`".into()).map(|()| None);
        };
        let interface =
            self.port(self.find_port(name, &place.at("port"))?).interface(vlan.map_or(0, VlanId::as_u16));
        let missing = || place.at("vlan").finding(format!("name one of the VLANs that port {name:?} routes"));
        interface.ok_or_else(missing).map(Some)
    }

    fn find_vrf(&self, name: Option<&str>, place: &Place) -> Result<Vrf, Finding> {
        let names = self.vrfs.iter().map(String::as_str);
        place.at("vrf").find("VRF", name.unwrap_or(DEFAULT_VRF), names).map(|index| Vrf(index as u16))
    }
}
