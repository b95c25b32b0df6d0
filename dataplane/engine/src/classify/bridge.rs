//! Bridged mode: Ethernet frames go to terminals by VLAN and MAC address.

use gsehub_wire::gse::Label;
use gsehub_wire::modcod::Modcod;
use gsehub_wire::net::MacAddr;
use rustc_hash::FxHashMap;

use super::{Destination, Vrf};

/// A terminal's membership of a VLAN.
#[derive(Debug, Clone, Copy)]
pub struct Attachment<'a> {
    pub destination: Destination,
    pub stream: u8,
    pub modcod: Modcod,
    /// The stations known to be behind it.
    pub macs: &'a [MacAddr],
}

/// One copy of a frame to queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Delivery {
    pub destination: Destination,
    /// In place of the terminal's own label.
    pub group_label: Option<Label>,
}

/// The entries are static: a forward link hears nothing from which to learn them.
#[derive(Debug, Clone, Default)]
pub struct BridgeTable {
    stations: FxHashMap<(Vrf, u16, MacAddr), Delivery>,
    floods: FxHashMap<(Vrf, u16), Flood>,
}

/// One copy for each stream that has members, in the queue of its weakest.
#[derive(Debug, Clone, Default)]
struct Flood {
    deliveries: Vec<Delivery>,
    /// The stream and threshold of each delivery.
    links: Vec<(u8, i16)>,
}

impl BridgeTable {
    /// `vlan` is 0 for untagged frames.
    pub fn attach(
        &mut self,
        vrf: Vrf,
        vlan: u16,
        Attachment { destination, stream, modcod, macs }: Attachment<'_>,
    ) {
        let alone = Delivery { destination, group_label: None };
        self.stations.extend(macs.iter().map(|&mac| ((vrf, vlan, mac), alone)));

        let flood = self.floods.entry((vrf, vlan)).or_default();
        let mut copies = flood.deliveries.iter_mut().zip(&mut flood.links);
        match copies
            .find(|(delivery, link)| delivery.destination.carrier == destination.carrier && link.0 == stream)
        {
            Some((delivery, (_, threshold))) => {
                delivery.group_label = Some(Label::BROADCAST);
                if modcod.threshold() < *threshold {
                    (delivery.destination, *threshold) = (destination, modcod.threshold());
                }
            }
            None => {
                flood.deliveries.push(alone);
                flood.links.push((stream, modcod.threshold()));
            }
        }
    }

    /// A known station's terminal; for any other address, every member of the VLAN.
    pub fn lookup(&self, vrf: Vrf, vlan: u16, destination: MacAddr) -> &[Delivery] {
        match self.stations.get(&(vrf, vlan, destination)) {
            Some(delivery) => std::slice::from_ref(delivery),
            None => self.floods.get(&(vrf, vlan)).map_or(&[], |flood| &flood.deliveries),
        }
    }
}
