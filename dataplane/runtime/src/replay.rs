//! One carrier of a spec in virtual time, with the tables and the scheduler of a live hub.

use std::sync::Arc;

use gsehub_engine::Nanos;
use gsehub_engine::classify::{Class, Destination, Match, Vrf};
use gsehub_engine::queue::Packet;
use gsehub_engine::schedule::{BuiltFrame, Carrier};
use gsehub_wire::gse::extension;
use gsehub_wire::net::ip;
use gsehub_wire::{DropReason, Drops};

use crate::layout::{Directory, Finding, Layout, Place, Tables, Target};
use crate::spec::Spec;
use crate::worker::bridge_lookup;

/// Packets go through unchanged: no TTL is lowered and none is fragmented.
pub struct Replay {
    tables: Tables,
    index: u16,
    carrier: Carrier<Vec<u8>>,
    drops: Drops,
}

type Routed = (Destination, Class, Packet<Vec<u8>>);

impl Replay {
    /// `carrier` may be left out if the spec has only one.
    pub fn new(spec: &Spec, carrier: Option<&str>) -> Result<Self, Finding> {
        let (place, names) = (Place::new("carriers"), spec.carriers.keys().map(String::as_str));
        let index = match (carrier, spec.carriers.len()) {
            (Some(name), _) => place.find("carrier", name, names)?,
            (None, 1) => 0,
            (None, 0) => return Err(place.finding("there is none; add one with its `symbol_rate`")),
            (None, _) => {
                return Err(place.finding(format!(
                    "a file holds one carrier; choose among {:?} with --carrier",
                    Vec::from_iter(names)
                )));
            }
        };
        let layout = Arc::new(Layout::new(spec)?);
        let directory = Directory::new(&layout, &spec.terminals)?;
        let carrier = directory.carrier(&layout, index);
        Ok(Self {
            tables: Tables::new(layout, &directory.terminals)?,
            index: index as u16,
            carrier,
            drops: Drops::default(),
        })
    }

    /// Takes what was captured on `vlan`: an IP packet, an Ethernet frame, or the one inside the other.
    /// It is routed in the VRF that the ports give that VLAN, and bridged if no route takes it.
    pub fn handle_packet(&mut self, vlan: u16, packet: Option<ip::Packet<'_>>, frame: Option<&[u8]>) {
        let mut interfaces = self.tables.layout.interfaces.iter();
        let vrf = interfaces
            .find(|interface| vlan != 0 && interface.vlan == vlan)
            .map_or(Vrf::default(), |interface| interface.vrf);
        let mut copies = match packet.and_then(|packet| self.route(vrf, packet)) {
            Some(Ok(routed)) => vec![routed],
            Some(Err(reason)) => return self.drops.count(reason),
            None => frame.map(|frame| self.bridge(vrf, frame)).unwrap_or_default(),
        };
        copies.retain(|(destination, ..)| destination.carrier == self.index);
        self.drops.add(DropReason::NoRoute, copies.is_empty().into());
        for (destination, class, packet) in copies {
            if let Err(refused) = self.carrier.handle_packet(destination.terminal, class, packet) {
                self.drops.count(refused.reason);
            }
        }
    }

    fn route(&self, vrf: Vrf, packet: ip::Packet<'_>) -> Option<Result<Routed, DropReason>> {
        let address = packet.destination();
        let found = self
            .tables
            .routes
            .lookup(vrf, address)
            .filter(|found| !address.is_multicast() || found.is_multicast_route(address))?;
        let Match { target: Target::Terminal { destination, mtu }, .. } = found else { return None };
        let queued = Packet {
            buffer: packet.bytes().to_vec(),
            protocol: packet.ethertype(),
            group_label: found.group_label(address),
        };
        Some(if packet.bytes().len() > mtu.into() {
            Err(DropReason::TooBig)
        } else {
            Ok((destination, Class::of_packet(packet), queued))
        })
    }

    fn bridge(&self, vrf: Vrf, frame: &[u8]) -> Vec<Routed> {
        let Ok((len, class, deliveries)) = bridge_lookup(&self.tables, vrf, frame) else { return Vec::new() };
        let copy =
            |group_label| Packet { buffer: frame[..len].to_vec(), protocol: extension::BRIDGED, group_label };
        deliveries.iter().map(|delivery| (delivery.destination, class, copy(delivery.group_label))).collect()
    }

    /// The next frame, unless it would start at or after `limit`. `now` is the time of the last packet.
    pub fn poll_frame(&mut self, now: Nanos, limit: Option<Nanos>, target: &mut [u8]) -> Option<BuiltFrame> {
        let start = Some(self.carrier.next_frame_at()?.max(now))
            .filter(|&start| limit.is_none_or(|limit| start < limit))?;
        self.carrier.poll_frame(start, target, |_, unsent| {
            unsent.into_iter().for_each(|reason| self.drops.count(reason))
        })
    }

    pub fn carrier(&self) -> &Carrier<Vec<u8>> {
        &self.carrier
    }

    pub fn drops(&self) -> &Drops {
        &self.drops
    }
}
