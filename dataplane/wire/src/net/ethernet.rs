//! Ethernet II, with at most one 802.1Q tag.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use super::{array, set_word, word};
use crate::DropReason;
use crate::text::{ParseError, parse_hex, write_hex};

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const VLAN: u16 = 0x8100;
pub const IPV6: u16 = 0x86DD;

/// Without a tag.
pub const HEADER_LEN: usize = 14;
pub const TAGGED_HEADER_LEN: usize = 18;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct MacAddr(pub [u8; 6]);

impl MacAddr {
    pub const BROADCAST: Self = Self([0xFF; 6]);

    /// The address of a multicast group (RFC 1112, RFC 2464) or of the limited broadcast.
    #[inline]
    pub fn for_group(destination: IpAddr) -> Option<Self> {
        match destination {
            IpAddr::V4(group) if group.is_multicast() => {
                let [_, b, c, d] = group.octets();
                Some(Self([0x01, 0x00, 0x5E, b & 0x7F, c, d]))
            }
            IpAddr::V4(address) if address.is_broadcast() => Some(Self::BROADCAST),
            IpAddr::V6(group) if group.is_multicast() => {
                let [.., a, b, c, d] = group.octets();
                Some(Self([0x33, 0x33, a, b, c, d]))
            }
            _ => None,
        }
    }

    /// Multicast or broadcast.
    #[inline]
    pub fn is_group(self) -> bool {
        self.0[0] & 1 != 0
    }

    /// RFC 4291 appendix A.
    pub fn link_local(self) -> Ipv6Addr {
        let [a, b, c, d, e, f] = self.0;
        Ipv6Addr::from([0xFE, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xFF, 0xFE, d, e, f])
    }
}

impl FromStr for MacAddr {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        parse_hex(text)
            .map(Self)
            .ok_or_else(|| ParseError::new(text, "a MAC address; write six bytes, such as 02:00:00:00:00:01"))
    }
}

impl fmt::Display for MacAddr {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_hex(formatter, &self.0)
    }
}

impl fmt::Debug for MacAddr {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

crate::serde_as_text!(MacAddr, "02:00:00:00:00:aa");

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub destination: MacAddr,
    pub source: MacAddr,
    /// 0 for none, as in a tag that carries only a priority.
    pub vlan: u16,
    pub ethertype: u16,
}

impl Header {
    /// The header, and what follows it.
    #[inline]
    pub fn parse(frame: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let (fixed, mut body) = frame.split_first_chunk::<HEADER_LEN>().ok_or(DropReason::Malformed)?;
        let mut header = Self {
            destination: MacAddr(array(fixed, 0)),
            source: MacAddr(array(fixed, 6)),
            vlan: 0,
            ethertype: word(fixed, 12),
        };
        if header.ethertype == VLAN {
            let (tag, rest) = body.split_first_chunk::<4>().ok_or(DropReason::Malformed)?;
            (header.vlan, header.ethertype, body) = (word(tag, 0) & 0x0FFF, word(tag, 2), rest);
        }
        Ok((header, body))
    }

    /// The bytes that [`Self::write`] fills.
    #[inline]
    pub fn written_len(&self) -> usize {
        if self.vlan == 0 { HEADER_LEN } else { TAGGED_HEADER_LEN }
    }

    #[inline]
    pub fn write(&self, target: &mut [u8]) {
        target[..6].copy_from_slice(&self.destination.0);
        target[6..12].copy_from_slice(&self.source.0);
        if self.vlan != 0 {
            set_word(target, 12, VLAN);
            set_word(target, 14, self.vlan);
        }
        set_word(target, self.written_len() - 2, self.ethertype);
    }
}
