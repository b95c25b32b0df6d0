//! Bridged mode: Ethernet frames go to terminals by VLAN and MAC address.

use gsehub_wire::net::MacAddr;
use rustc_hash::FxHashMap;

use super::{Destination, Vrf};

/// The entries are static: a forward link hears nothing from which to learn them. VLAN 0 is untagged.
#[derive(Debug, Clone, Default)]
pub struct BridgeTable {
    stations: FxHashMap<(Vrf, u16, MacAddr), Destination>,
    floods: FxHashMap<(Vrf, u16), Vec<Destination>>,
}

impl BridgeTable {
    pub fn station(&self, vrf: Vrf, vlan: u16, mac: MacAddr) -> Option<Destination> {
        self.stations.get(&(vrf, vlan, mac)).copied()
    }

    /// `None` removes it.
    pub fn set_station(&mut self, vrf: Vrf, vlan: u16, mac: MacAddr, to: Option<Destination>) {
        match to {
            Some(to) => self.stations.insert((vrf, vlan, mac), to),
            None => self.stations.remove(&(vrf, vlan, mac)),
        };
    }

    /// Whether `to` gets a copy of the frames that are for no known station.
    pub fn set_flood(&mut self, vrf: Vrf, vlan: u16, to: Destination, gets_copy: bool) {
        let flood = self.floods.entry((vrf, vlan)).or_default();
        flood.retain(|&other| other != to);
        flood.extend(gets_copy.then_some(to));
    }

    pub fn lookup(&self, vrf: Vrf, vlan: u16, destination: MacAddr) -> &[Destination] {
        match self.stations.get(&(vrf, vlan, destination)) {
            Some(known) => std::slice::from_ref(known),
            None => self.floods.get(&(vrf, vlan)).map_or(&[], Vec::as_slice),
        }
    }
}
