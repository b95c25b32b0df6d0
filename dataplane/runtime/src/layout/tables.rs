//! The tables that lead packets to terminals. These change while a hub runs.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use gsehub_engine::classify::{BridgeTable, Destination, RouteTable};
use gsehub_wire::gse::Label;
use ipnet::IpNet;

use super::{Directory, Finding, InputPath, InterfaceId, Layout, Occupant, Place, TerminalPlan};
use crate::spec::BridgeSpec;

/// Where a route leads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Target {
    Terminal {
        destination: Destination,
        mtu: u16,
    },
    /// The destination itself is the next hop.
    Link(InterfaceId),
    Gateway(InterfaceId, IpAddr),
    /// This machine.
    Local,
}

/// Built off the workers, which share it and only read it.
#[derive(Debug)]
pub(crate) struct Tables {
    pub layout: Arc<Layout>,
    pub routes: RouteTable<Target>,
    pub bridge: BridgeTable,
}

impl Tables {
    pub fn new(layout: Arc<Layout>, directory: &Directory) -> Result<Self, Finding> {
        let mut tables = Self { layout, routes: RouteTable::default(), bridge: BridgeTable::default() };
        tables.add_ground_routes()?;
        let (terminals, mut labels) = (&directory.terminals, HashMap::new());
        for (name, terminal) in terminals {
            let TerminalPlan { occupant: Occupant { destination, config, .. }, vrf, .. } = *terminal;
            let place = || Place::new("terminals").at(name);
            if !config.label.is_group()
                && let Some(other) = labels.insert((destination.carrier, config.label), name)
            {
                return Err(place()
                    .at("label")
                    .finding(format!("terminal {other:?} on the same carrier has this label already")));
            }

            let carrier = &tables.layout.carriers[usize::from(destination.carrier)];
            // Sized for a six-byte label, which a packet to a group gets whatever the terminal has.
            let longest = carrier.config.streams[usize::from(config.stream)]
                .options
                .limits()
                .longest_pdu(Label::BROADCAST);
            let target = Target::Terminal { destination, mtu: carrier.mtu.min(longest as u16) };
            for (index, prefix) in terminal.routes.iter().enumerate() {
                if let Some(other) =
                    tables.routes.insert(vrf, prefix.0, target).filter(|&other| other != target)
                {
                    return Err(place().at("routes").at(index).finding(format!(
                        "{prefix} already leads to {}",
                        tables.describe(other, terminals)
                    )));
                }
            }

            for (index, BridgeSpec { vlan, macs }) in terminal.bridge.iter().enumerate() {
                let vlan = vlan.map_or(0, |vlan| vlan.as_u16());
                for mac in macs {
                    if let Some(other) = tables.bridge.add_station(vrf, vlan, *mac, destination) {
                        let other =
                            tables.describe(Target::Terminal { destination: other, mtu: 0 }, terminals);
                        return Err(place()
                            .at("bridge")
                            .at(index)
                            .finding(format!("{mac} is already behind {other} on this VLAN")));
                    }
                }
            }
        }
        for (segment, flood) in &directory.floods {
            let destination = Destination { carrier: segment.carrier, terminal: flood.terminal };
            tables.bridge.add_flood(segment.vrf, segment.vlan, destination);
        }
        Ok(tables)
    }

    fn add_ground_routes(&mut self) -> Result<(), Finding> {
        let layout = self.layout.clone();
        for (id, interface) in (0..).map(InterfaceId).zip(&layout.interfaces) {
            let is_link_local =
                |prefix: &IpNet| matches!(prefix, IpNet::V6(prefix) if prefix.addr().is_unicast_link_local());
            let is_tun = layout.port(interface.port).is_tun();
            let addresses = interface.addresses.iter().filter(|own| !is_link_local(own));
            let connected = addresses
                .clone()
                .filter(|own| is_tun || own.prefix_len() < own.max_prefix_len())
                .map(|own| (own.trunc(), Target::Link(id)));
            let own = addresses.filter(|_| !is_tun).map(|own| (own.addr().into(), Target::Local));
            let listed = interface
                .routes
                .iter()
                .map(|&(prefix, via)| (prefix, via.map_or(Target::Link(id), |via| Target::Gateway(id, via))));
            let groups = layout.inputs().filter_map(|input| match input {
                InputPath::Port { port, listen } if port == interface.port => {
                    listen.address.filter(IpAddr::is_multicast)
                }
                _ => None,
            });
            for (prefix, target) in
                connected.chain(own).chain(listed).chain(groups.map(|group| (group.into(), Target::Local)))
            {
                if let Some(other) =
                    self.routes.insert(interface.vrf, prefix, target).filter(|&other| other != target)
                {
                    let other = self.describe(other, &BTreeMap::new());
                    return Err(interface.place.finding(format!(
                        "{prefix} already leads to {other}; to keep both, put them in different VRFs"
                    )));
                }
            }
        }
        Ok(())
    }

    fn describe(&self, target: Target, terminals: &BTreeMap<String, TerminalPlan>) -> String {
        match target {
            Target::Terminal { destination, .. } => {
                let name = terminals
                    .iter()
                    .find(|(_, terminal)| terminal.occupant.destination == destination)
                    .map(|(name, _)| name.as_str());
                format!("terminal {:?}", name.unwrap_or_default())
            }
            Target::Link(id) | Target::Gateway(id, _) => {
                format!("port {:?}", self.layout.port(self.layout.interface(id).port).name)
            }
            Target::Local => "an address of the hub itself".into(),
        }
    }
}
