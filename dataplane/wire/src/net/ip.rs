//! IPv4 (RFC 791) and IPv6 (RFC 8200) behind one view.

use std::net::{IpAddr, Ipv4Addr};

use super::{array, checksum, ethernet, set_word, word};
use crate::DropReason;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
pub(super) const FRAGMENT: u8 = 44;

pub const V4_HEADER_LEN: usize = 20;
pub const V6_HEADER_LEN: usize = 40;
/// What every IPv6 link takes.
pub const V6_MIN_MTU: u16 = 1280;
pub const DEFAULT_TTL: u8 = 64;

const ECN: u8 = 0b11;
pub(super) const DONT_FRAGMENT: u16 = 0x4000;
pub(super) const MORE_FRAGMENTS: u16 = 0x2000;
pub(super) const FRAGMENT_OFFSET: u16 = 0x1FFF;

/// A packet whose version and lengths are consistent, without any padding that followed it.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a>(&'a [u8]);

/// What follows the IP header and its extensions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Transport<'a> {
    pub protocol: u8,
    pub bytes: &'a [u8],
    /// Set if `bytes` is only a part of the datagram.
    pub fragment: Option<Fragment>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fragment {
    pub id: u32,
    /// In bytes.
    pub offset: usize,
    pub more: bool,
}

impl<'a> Packet<'a> {
    /// The IPv4 header checksum is left to [`Self::has_good_checksum`], since a NIC may have checked it.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, DropReason> {
        let len = match *bytes {
            [first @ 0x45..=0x4F, _, high, low, ..] => Some(usize::from(u16::from_be_bytes([high, low])))
                .filter(|&len| len >= 4 * usize::from(first & 0x0F)),
            [0x60..=0x6F, _, _, _, high, low, ..] => {
                Some(V6_HEADER_LEN + usize::from(u16::from_be_bytes([high, low])))
            }
            _ => None,
        };
        len.and_then(|len| bytes.get(..len)).map(Self).ok_or(DropReason::Malformed)
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub fn is_v4(self) -> bool {
        is_v4(self.0)
    }

    #[inline]
    pub fn ethertype(self) -> u16 {
        ethertype(self.0)
    }

    #[inline]
    pub(super) fn header_len(self) -> usize {
        if self.is_v4() { 4 * usize::from(self.0[0] & 0x0F) } else { V6_HEADER_LEN }
    }

    #[inline]
    pub fn has_good_checksum(self) -> bool {
        match self.0.first_chunk::<V4_HEADER_LEN>() {
            // A constant length lets the usual header be summed without a loop.
            Some(header @ [0x45, ..]) => checksum::of(header) == 0,
            _ => !self.is_v4() || checksum::of(&self.0[..self.header_len()]) == 0,
        }
    }

    #[inline]
    pub fn source(self) -> IpAddr {
        if self.is_v4() { array::<4>(self.0, 12).into() } else { array::<16>(self.0, 8).into() }
    }

    #[inline]
    pub fn destination(self) -> IpAddr {
        if self.is_v4() { array::<4>(self.0, 16).into() } else { array::<16>(self.0, 24).into() }
    }

    /// The TTL, or the hop limit.
    #[inline]
    pub fn ttl(self) -> u8 {
        self.0[if self.is_v4() { 8 } else { 7 }]
    }

    #[inline]
    pub fn dscp(self) -> u8 {
        traffic_class(self.0) >> 2
    }

    /// Whether a router may fragment it.
    pub fn may_fragment(self) -> bool {
        self.is_v4() && word(self.0, 6) & DONT_FRAGMENT == 0
    }

    pub fn transport(self) -> Result<Transport<'a>, DropReason> {
        let mut bytes = &self.0[self.header_len()..];
        if self.is_v4() {
            let flags = word(self.0, 6);
            let fragment = Fragment {
                id: word(self.0, 4).into(),
                offset: 8 * usize::from(flags & FRAGMENT_OFFSET),
                more: flags & MORE_FRAGMENTS != 0,
            };
            return Ok(Transport { protocol: self.0[9], bytes, fragment: fragment.unless_whole() });
        }
        let mut protocol = self.0[6];
        // Hop-by-hop options, routing, and destination options.
        while matches!(protocol, 0 | 43 | 60) {
            let &[next, eights, ..] = bytes else { return Err(DropReason::Malformed) };
            (protocol, bytes) =
                (next, bytes.get(8 + 8 * usize::from(eights)..).ok_or(DropReason::Malformed)?);
        }
        if protocol != FRAGMENT {
            return Ok(Transport { protocol, bytes, fragment: None });
        }
        let (header, bytes) = bytes.split_first_chunk::<8>().ok_or(DropReason::Malformed)?;
        let fragment = Fragment {
            id: u32::from_be_bytes(array(header, 4)),
            offset: usize::from(word(header, 2) & !7),
            more: header[3] & 1 != 0,
        };
        Ok(Transport { protocol: header[0], bytes, fragment: fragment.unless_whole() })
    }
}

/// An IPv4 packet without options, whose fields are then read with no further checks.
#[derive(Debug, Clone, Copy)]
pub struct Plain<'a> {
    header: &'a [u8; V4_HEADER_LEN],
    bytes: &'a [u8],
}

impl<'a> Plain<'a> {
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header = bytes.first_chunk::<V4_HEADER_LEN>().filter(|header| header[0] == 0x45)?;
        Some(Self {
            header,
            bytes: bytes.get(..word(header, 2).into()).filter(|bytes| bytes.len() >= V4_HEADER_LEN)?,
        })
    }

    #[inline(always)]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    #[inline(always)]
    pub fn packet(self) -> Packet<'a> {
        Packet(self.bytes)
    }

    #[inline(always)]
    pub fn dscp(self) -> u8 {
        self.header[1] >> 2
    }

    #[inline(always)]
    pub fn ttl(self) -> u8 {
        self.header[8]
    }

    #[inline(always)]
    pub fn source(self) -> Ipv4Addr {
        array::<4>(self.header, 12).into()
    }

    #[inline(always)]
    pub fn destination(self) -> Ipv4Addr {
        array::<4>(self.header, 16).into()
    }

    #[inline(always)]
    pub fn has_good_checksum(self) -> bool {
        checksum::of(self.header) == 0
    }
}

impl Fragment {
    fn unless_whole(self) -> Option<Self> {
        (self.more || self.offset != 0).then_some(self)
    }
}

#[inline]
fn is_v4(packet: &[u8]) -> bool {
    packet[0] >> 4 == 4
}

/// The EtherType of a packet that has been parsed before.
#[inline]
pub fn ethertype(packet: &[u8]) -> u16 {
    if is_v4(packet) { ethernet::IPV4 } else { ethernet::IPV6 }
}

/// The same as [`decrement_ttl`] for IPv4. The checksum goes up as the TTL goes down (RFC 1141).
#[inline(always)]
pub fn decrement_v4_ttl(packet: &mut [u8]) {
    let fields = &mut packet[8..12];
    if let Some(ttl) = fields[0].checked_sub(1) {
        let checksum = u32::from(word(fields, 2)) + 0x100;
        fields[0] = ttl;
        set_word(fields, 2, (checksum + u32::from(checksum >= 0xFFFF)) as u16);
    }
}

/// Takes one from the TTL of a packet that has been parsed before.
#[inline]
pub fn decrement_ttl(packet: &mut [u8]) {
    if is_v4(packet) {
        decrement_v4_ttl(packet);
    } else {
        packet[7] = packet[7].saturating_sub(1);
    }
}

/// The DSCP, then the two bits of ECN.
#[inline]
fn traffic_class(packet: &[u8]) -> u8 {
    if is_v4(packet) { packet[1] } else { (word(packet, 0) >> 4) as u8 }
}

fn set_traffic_class(packet: &mut [u8], value: u8) {
    let old = word(packet, 0);
    if is_v4(packet) {
        packet[1] = value;
        set_word(packet, 10, checksum::adjust(word(packet, 10), old, word(packet, 0)));
    } else {
        set_word(packet, 0, old & 0xF00F | u16::from(value) << 4);
    }
}

/// Sets the DSCP of a packet that has been parsed before.
pub fn set_dscp(packet: &mut [u8], dscp: u8) {
    set_traffic_class(packet, dscp << 2 | traffic_class(packet) & ECN);
}

/// Marks "congestion experienced" (RFC 3168), unless this is no packet or its ends would not understand.
#[must_use]
pub fn mark_congestion(packet: &mut [u8]) -> bool {
    let is_capable = Packet::parse(packet).is_ok() && traffic_class(packet) & ECN != 0;
    if is_capable {
        set_traffic_class(packet, traffic_class(packet) | ECN);
    }
    is_capable
}

/// The header of a packet of our own. Both addresses are of one family.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub ttl: u8,
    /// IPv4 only.
    pub id: u16,
}

impl Header {
    /// The bytes that [`Self::write`] fills.
    pub fn written_len(&self) -> usize {
        header_len_for(self.destination)
    }

    pub fn pseudo_header(&self, payload_len: usize) -> checksum::Sum {
        checksum::Sum::pseudo_header(self.source, self.destination, self.protocol, payload_len)
    }

    /// Writes the front of `packet`, which is exactly as long as the packet.
    #[inline]
    pub fn write(&self, packet: &mut [u8]) {
        let len = packet.len();
        if let (IpAddr::V4(source), IpAddr::V4(destination)) = (self.source, self.destination) {
            let start = [0x4500 << 16 | u32::from(len as u16), u32::from(self.id) << 16];
            let hop = u32::from_be_bytes([self.ttl, self.protocol, 0, 0]);
            let mut words = [start[0], start[1], hop, source.to_bits(), destination.to_bits()];
            let sum = words.iter().fold(checksum::Sum::default(), |sum, word| sum.with(&word.to_be_bytes()));
            words[2] |= u32::from(sum.checksum());
            packet[..V4_HEADER_LEN].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
        } else {
            let [high, low] = ((len - V6_HEADER_LEN) as u16).to_be_bytes();
            packet[..8].copy_from_slice(&[0x60, 0, 0, 0, high, low, self.protocol, self.ttl]);
            for (field, address) in
                packet[8..V6_HEADER_LEN].chunks_exact_mut(16).zip([self.source, self.destination])
            {
                let wide = match address {
                    IpAddr::V4(address) => address.to_ipv6_mapped(),
                    IpAddr::V6(address) => address,
                };
                field.copy_from_slice(&wide.octets());
            }
        }
    }
}

/// The length of a header without options, for packets to `destination`.
pub fn header_len_for(destination: IpAddr) -> usize {
    if destination.is_ipv4() { V4_HEADER_LEN } else { V6_HEADER_LEN }
}
