//! A short cut for the usual packet: plain IPv4, from one host to another, that fits its way out.
//!
//! It takes only what [`super::forward`] would pass on unchanged but for its TTL, and leaves all else to that.

use std::net::Ipv4Addr;

use gsehub_engine::classify::{Destination, Match, Vrf};
use gsehub_engine::queue::Packet;
use gsehub_wire::net::{ethernet, ip};

use super::Router;
use crate::io::{Buffer, Burst, Pool};
use crate::layout::{Interface, InterfaceId, PortId, PortPlan, Tables, Target};

/// Where the usual packets of a turn last went from the air, with the link header that they got.
#[derive(Debug, Clone, Copy)]
pub struct LastHop {
    interface: InterfaceId,
    address: Ipv4Addr,
    header: ([u8; ethernet::TAGGED_HEADER_LEN], usize),
    port: PortId,
    mtu: u16,
}

/// Neither nowhere, loopback, link-local, a group nor reserved.
#[inline(always)]
fn is_host(address: Ipv4Addr) -> bool {
    let bits = address.to_bits();
    (0x0100_0000..0xE000_0000).contains(&bits) & (bits >> 24 != 127) & (bits >> 16 != 0xA9FE)
}

#[inline(always)]
fn usual<'a>(tables: &Tables, vrf: Vrf, bytes: &'a [u8]) -> Option<(ip::Plain<'a>, Match<Target>)> {
    let packet = ip::Plain::parse(bytes)?;
    let is_usual = (packet.ttl() > 1) & is_host(packet.source()) & is_host(packet.destination());
    let destination = is_usual.then_some(packet.destination().into())?;
    Some((
        packet,
        tables.routes.lookup(vrf, destination).filter(|found| !found.is_subnet_broadcast(destination))?,
    ))
}

/// Of a frame from a port. Its packet begins at `start`.
#[derive(Clone, Copy)]
struct Way {
    destination: Destination,
    mtu: u16,
    vlan: u16,
    start: u8,
}

#[inline(always)]
fn way_to_air(tables: &Tables, port: &PortPlan, frame: &[u8]) -> Option<Way> {
    let (header, body) = ethernet::Header::parse(frame).ok()?;
    let interface = port
        .interface(header.vlan)
        .filter(|_| header.ethertype == ethernet::IPV4 && header.destination == port.mac())?;
    let &Interface { vrf, mss_clamp: None, .. } = tables.layout.interface(interface) else { return None };
    let Target::Terminal { destination, mtu } = usual(tables, vrf, body)?.1.target else { return None };
    Some(Way { destination, mtu, vlan: header.vlan, start: (frame.len() - body.len()) as u8 })
}

impl<P: Pool> Router<P> {
    #[inline(never)]
    pub(super) fn handle_burst(&mut self, tables: &Tables, port_id: PortId, burst: &mut Burst<P::Buffer>) {
        // A NIC that checks headers has done so for the whole burst.
        let by_nic = burst.first().is_none_or(Buffer::ip_checksum_verified);
        let verified = if by_nic { 0 } else { self.simd.verify_ipv4_headers(burst) };
        let port = tables.layout.port(port_id);
        let is_open = port.twin_of.is_none() && !port.is_tun() && !self.draining;
        // All routes first, so that their misses of the cache overlap.
        let ways: Burst<Option<Way>> =
            burst.iter().map(|frame| way_to_air(tables, port, frame.as_ref())).collect();
        for (index, (mut frame, way)) in burst.drain(..).zip(&ways).enumerate() {
            let is_verified = verified >> index & 1 != 0;
            if is_open
                && let &Some(Way { destination, mtu, vlan, start }) = way
                && let Some(packet) = ip::Plain::parse(&frame.as_ref()[start.into()..])
                && packet.bytes().len() <= mtu.into()
                && (is_verified || frame.ip_checksum_verified() || packet.has_good_checksum())
            {
                let class = tables.layout.services.classifier.classify_plain(packet, vlan);
                let (len, hop) = (packet.bytes().len(), packet.after_hop());
                hop.write(&mut frame.as_mut()[start.into()..]);
                frame.select(start.into(), len);
                self.stage(
                    destination,
                    class,
                    Packet { buffer: frame, protocol: ethernet::IPV4, group_label: None },
                );
            } else {
                self.handle_frame(tables, port_id, frame, is_verified);
            }
        }
    }

    /// Sends a PDU that was for us alone on to the ground, and says so, if it is a usual packet.
    #[inline(always)]
    pub(super) fn pass_to_ground(&mut self, tables: &Tables, vrf: Vrf, pdu: &[u8]) -> bool {
        let Some((packet, found)) = usual(tables, vrf, pdu) else { return false };
        let (interface, address) = match found.target {
            Target::Link(interface) => (interface, packet.destination()),
            Target::Gateway(interface, std::net::IpAddr::V4(gateway)) => (interface, gateway),
            _ => return false,
        };
        if self.last_hop.as_ref().is_none_or(|last| (last.interface, last.address) != (interface, address)) {
            self.last_hop = self.find_hop(interface, address);
        }
        let bytes = packet.bytes();
        let Some(&LastHop { header: (header, header_len), port, .. }) = self
            .last_hop
            .as_ref()
            .filter(|last| bytes.len() <= last.mtu.into() && packet.has_good_checksum())
        else {
            return false;
        };
        if let Some(mut frame) = self.outlet.take_or_drop(header_len + bytes.len()) {
            let target = frame.as_mut();
            // Without a tag, the packet overwrites the end of this.
            target[..header.len()].copy_from_slice(&header);
            self.simd.copy(&mut target[header_len..], bytes);
            packet.after_hop().write(&mut target[header_len..]);
            self.outlet.transmit(port, frame);
        }
        true
    }

    #[inline(never)]
    fn find_hop(&mut self, id: InterfaceId, address: Ipv4Addr) -> Option<LastHop> {
        let &Interface { port: port_id, vlan, mss_clamp, .. } = self.layout.interface(id);
        let port = self.layout.port(port_id);
        let (source, mtu, mut bytes) = (port.mac(), port.mtu, [0; ethernet::TAGGED_HEADER_LEN]);
        let destination =
            (!port.is_tun() && mss_clamp.is_none()).then(|| self.known_mac(id, address.into()))??;
        let header = ethernet::Header { destination, source, vlan, ethertype: ethernet::IPV4 };
        header.write(&mut bytes);
        Some(LastHop { interface: id, address, header: (bytes, header.written_len()), port: port_id, mtu })
    }
}
