//! Echo replies and error messages, for ICMP (RFC 792, RFC 1812) and ICMPv6 (RFC 4443).

use std::net::IpAddr;

use super::checksum::Sum;
use super::{MacAddr, ip, set_word};
use crate::DropReason;

const HEADER_LEN: usize = 8;

/// Why a packet could not be delivered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Problem {
    NoRoute,
    HostUnreachable,
    PortUnreachable,
    TimeExceeded,
    TooBig { mtu: u16 },
}

/// A received message whose checksum is right.
#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub(super) bytes: &'a [u8],
}

/// The protocol number of ICMP in the family of `address`.
pub fn protocol_for(address: IpAddr) -> u8 {
    if address.is_ipv4() { ip::ICMP } else { ip::ICMPV6 }
}

impl<'a> Message<'a> {
    pub fn parse(source: IpAddr, destination: IpAddr, bytes: &'a [u8]) -> Result<Self, DropReason> {
        if bytes.len() < HEADER_LEN {
            Err(DropReason::Malformed)
        } else if checksum(source, destination, bytes) != 0 {
            Err(DropReason::BadChecksum)
        } else {
            Ok(Self { source, destination, bytes })
        }
    }

    /// The answer, if this is an echo request.
    pub fn echo_reply(&self) -> Option<Outgoing<'a>> {
        let (request, reply) = if self.source.is_ipv4() { (8, 0) } else { (128, 129) };
        let (&(mut header), body) =
            self.bytes.split_first_chunk().filter(|(header, _)| header[0] == request)?;
        header[0] = reply;
        Some(Outgoing {
            source: self.destination,
            destination: self.source,
            ttl: ip::DEFAULT_TTL,
            header,
            body,
        })
    }
}

/// A message of our own, with its IP header.
#[derive(Debug, Clone, Copy)]
pub struct Outgoing<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub(super) ttl: u8,
    pub(super) header: [u8; HEADER_LEN],
    pub(super) body: &'a [u8],
}

impl<'a> Outgoing<'a> {
    /// The error about `offender`, unless the RFCs forbid one: about another error, a later
    /// fragment, or a packet from or to a group.
    pub fn error(problem: Problem, offender: ip::Packet<'a>, source: IpAddr) -> Option<Self> {
        let (v4, destination) = (offender.is_v4(), offender.source());
        let transport = offender.transport().ok()?;
        let is_error = transport.protocol == protocol_for(destination)
            && transport.bytes.first().is_none_or(|kind| {
                if v4 { matches!(kind, 3..=5 | 11 | 12) } else { matches!(kind, ..128 | 137) }
            });
        let is_to_group = MacAddr::for_group(offender.destination()).is_some()
            && (v4 || !matches!(problem, Problem::TooBig { .. }));
        let is_from_nobody = destination.is_unspecified()
            || destination.is_loopback()
            || MacAddr::for_group(destination).is_some();
        if is_error
            || is_to_group
            || is_from_nobody
            || transport.fragment.is_some_and(|fragment| fragment.offset != 0)
        {
            return None;
        }
        let (v4_code, v6_code, mtu) = match problem {
            Problem::NoRoute => ([3, 0], [1, 0], 0),
            Problem::HostUnreachable => ([3, 1], [1, 3], 0),
            Problem::PortUnreachable => ([3, 3], [1, 4], 0),
            Problem::TimeExceeded => ([11, 0], [3, 0], 0),
            Problem::TooBig { mtu } => ([3, 4], [2, 0], mtu),
        };
        let ([kind, code], every_link_takes) =
            if v4 { (v4_code, 576) } else { (v6_code, ip::V6_MIN_MTU.into()) };
        let [high, low] = mtu.to_be_bytes();
        let quoted =
            offender.bytes().len().min(every_link_takes - ip::header_len_for(destination) - HEADER_LEN);
        Some(Self {
            source,
            destination,
            ttl: ip::DEFAULT_TTL,
            header: [kind, code, 0, 0, 0, 0, high, low],
            body: &offender.bytes()[..quoted],
        })
    }

    pub fn written_len(&self) -> usize {
        ip::header_len_for(self.destination) + HEADER_LEN + self.body.len()
    }

    /// Fills `packet`, which is [`Self::written_len`] long.
    pub fn write(&self, packet: &mut [u8], id: u16) {
        let Self { source, destination, ttl, .. } = *self;
        let header = ip::Header { source, destination, protocol: protocol_for(destination), ttl, id };
        header.write(packet);
        let message = &mut packet[header.written_len()..];
        message[..HEADER_LEN].copy_from_slice(&self.header);
        message[HEADER_LEN..].copy_from_slice(self.body);
        set_word(message, 2, 0);
        set_word(message, 2, checksum(source, destination, message));
    }
}

/// Zero over a message that holds its right checksum.
pub fn checksum(source: IpAddr, destination: IpAddr, message: &[u8]) -> u16 {
    let start = if source.is_ipv4() {
        Sum::default()
    } else {
        Sum::pseudo_header(source, destination, ip::ICMPV6, message.len())
    };
    start.with(message).checksum()
}
