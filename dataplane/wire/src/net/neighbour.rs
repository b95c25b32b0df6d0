//! Address resolution: ARP (RFC 826) and neighbour discovery (RFC 4861) as one kind of message.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{MacAddr, array, ethernet, icmp, set_word, word};
use crate::DropReason;

/// Ethernet, IPv4, and the lengths of their addresses.
const ARP_PREAMBLE: [u8; 6] = [0, 1, 8, 0, 6, 4];
const ARP_LEN: usize = 28;
const DISCOVERY_LEN: usize = 72;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
/// Proves that a message has crossed no router.
const ON_LINK_TTL: u8 = 255;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xFF02, 0, 0, 0, 0, 0, 0, 1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Who has `target`?
    Request,
    /// To `target`: the sender is at its MAC address.
    Reply,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    /// Unspecified when a host probes for a duplicate of its own address.
    pub sender: IpAddr,
    pub sender_mac: MacAddr,
    pub target: IpAddr,
}

impl Message {
    pub fn parse_arp(bytes: &[u8]) -> Result<Self, DropReason> {
        let arp = bytes
            .first_chunk::<ARP_LEN>()
            .filter(|arp| arp.starts_with(&ARP_PREAMBLE))
            .ok_or(DropReason::Malformed)?;
        let kind = match word(arp, 6) {
            1 => Kind::Request,
            2 => Kind::Reply,
            _ => return Err(DropReason::Unhandled),
        };
        Ok(Self {
            kind,
            sender: array::<4>(arp, 14).into(),
            sender_mac: MacAddr(array(arp, 8)),
            target: array::<4>(arp, 24).into(),
        })
    }

    /// Reads a valid solicitation or advertisement. `link_source` stands in for a missing option.
    pub fn parse_discovery(message: &icmp::Message<'_>, ttl: u8, link_source: MacAddr) -> Option<Self> {
        let (fixed, mut options) = message.bytes.split_first_chunk::<24>()?;
        let subject = IpAddr::from(array::<16>(fixed, 8));
        if ttl != ON_LINK_TTL || fixed[1] != 0 || subject.is_multicast() || message.source.is_ipv4() {
            return None;
        }
        let (kind, sender, target, mac_option) = match fixed[0] {
            SOLICITATION => (Kind::Request, message.source, subject, 1),
            ADVERTISEMENT => (Kind::Reply, subject, message.destination, 2),
            _ => return None,
        };
        let mut sender_mac = link_source;
        while let [option_kind, eights, ..] = *options {
            let (option, rest) = options.split_at_checked(8 * usize::from(eights)).filter(|_| eights > 0)?;
            if option_kind == mac_option {
                sender_mac = MacAddr(array(option, 2));
            }
            options = rest;
        }
        Some(Self { kind, sender, sender_mac, target })
    }

    /// The answer of the station at `mac` to this request.
    pub fn reply(&self, mac: MacAddr) -> Self {
        let target = if self.sender == Ipv6Addr::UNSPECIFIED { ALL_NODES.into() } else { self.sender };
        Self { kind: Kind::Reply, sender: self.target, sender_mac: mac, target }
    }

    /// Tells the whole link, unasked, that `address` is at `mac`.
    pub fn announcement(address: IpAddr, mac: MacAddr) -> Self {
        match address {
            IpAddr::V4(_) => Self { kind: Kind::Request, sender: address, sender_mac: mac, target: address },
            IpAddr::V6(_) => {
                Self { kind: Kind::Reply, sender: address, sender_mac: mac, target: ALL_NODES.into() }
            }
        }
    }

    /// The group that the message goes to, unless it is a reply to one station.
    pub fn group(&self) -> Option<MacAddr> {
        MacAddr::for_group(self.destination())
    }

    fn destination(&self) -> IpAddr {
        match (self.kind, self.target) {
            (Kind::Reply, target) => target,
            (Kind::Request, IpAddr::V4(_)) => Ipv4Addr::BROADCAST.into(),
            (Kind::Request, IpAddr::V6(target)) => {
                let solicited_node = Ipv6Addr::new(0xFF02, 0, 0, 0, 0, 1, 0xFF00, 0);
                Ipv6Addr::from_bits(solicited_node.to_bits() | target.to_bits() & 0xFF_FFFF).into()
            }
        }
    }

    pub fn ethertype(&self) -> u16 {
        if self.target.is_ipv4() { ethernet::ARP } else { ethernet::IPV6 }
    }

    pub fn written_len(&self) -> usize {
        if self.target.is_ipv4() { ARP_LEN } else { DISCOVERY_LEN }
    }

    /// Fills `packet`, which is [`Self::written_len`] long and will be sent to the station `to`.
    pub fn write(&self, packet: &mut [u8], to: MacAddr) {
        let is_request = self.kind == Kind::Request;
        match (self.sender, self.target) {
            (IpAddr::V4(sender), IpAddr::V4(target)) => {
                packet[..6].copy_from_slice(&ARP_PREAMBLE);
                set_word(packet, 6, if is_request { 1 } else { 2 });
                packet[8..14].copy_from_slice(&self.sender_mac.0);
                packet[14..18].copy_from_slice(&sender.octets());
                packet[18..24].copy_from_slice(&if is_request { [0; 6] } else { to.0 });
                packet[24..28].copy_from_slice(&target.octets());
            }
            (IpAddr::V6(sender), IpAddr::V6(target)) => {
                const ROUTER_AND_OVERRIDE: u8 = 0xA0;
                const SOLICITED: u8 = 0x40;
                let (kind, flags, subject, option) = match self.kind {
                    Kind::Request => (SOLICITATION, 0, target, 1),
                    Kind::Reply if target.is_multicast() => (ADVERTISEMENT, ROUTER_AND_OVERRIDE, sender, 2),
                    Kind::Reply => (ADVERTISEMENT, ROUTER_AND_OVERRIDE | SOLICITED, sender, 2),
                };
                let mut body = [0; 24];
                body[..16].copy_from_slice(&subject.octets());
                body[16..18].copy_from_slice(&[option, 1]);
                body[18..].copy_from_slice(&self.sender_mac.0);
                let header = [kind, 0, 0, 0, flags, 0, 0, 0];
                icmp::Outgoing {
                    source: self.sender,
                    destination: self.destination(),
                    ttl: ON_LINK_TTL,
                    header,
                    body: &body,
                }
                .write(packet, 0);
            }
            // No message mixes families.
            _ => packet.fill(0),
        }
    }
}
