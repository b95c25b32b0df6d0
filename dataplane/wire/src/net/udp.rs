//! UDP (RFC 768).

use std::net::{IpAddr, SocketAddr};

use super::checksum::Sum;
use super::{ip, set_word, word};
use crate::DropReason;

pub const HEADER_LEN: usize = 8;

/// A datagram whose length field fits the bytes.
#[derive(Debug, Clone, Copy)]
pub struct Datagram<'a>(&'a [u8]);

impl<'a> Datagram<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, DropReason> {
        let header = bytes.first_chunk::<HEADER_LEN>().ok_or(DropReason::Malformed)?;
        bytes
            .get(..word(header, 4).into())
            .filter(|datagram| datagram.len() >= HEADER_LEN)
            .map(Self)
            .ok_or(DropReason::Malformed)
    }

    pub fn destination_port(self) -> u16 {
        word(self.0, 2)
    }

    pub fn payload(self) -> &'a [u8] {
        &self.0[HEADER_LEN..]
    }

    /// Over IPv4 a checksum of zero means that none was sent.
    pub fn has_good_checksum(self, source: IpAddr, destination: IpAddr) -> bool {
        match word(self.0, 6) {
            0 => source.is_ipv4(),
            _ => {
                Sum::pseudo_header(source, destination, ip::UDP, self.0.len()).with_payload(self.0).checksum()
                    == 0
            }
        }
    }
}

/// Who computes the checksum of a datagram that we send.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Checksum {
    Computed,
    /// The field gets the sum of the pseudo-header, from which a NIC goes on.
    Offloaded,
}

/// The two ends of datagrams of our own. Both are of one family.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Flow {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Flow {
    /// The IP and UDP headers together.
    pub fn headers_len(&self) -> usize {
        ip::header_len_for(self.destination.ip()) + HEADER_LEN
    }

    /// Writes both headers before the payload that `packet` ends with.
    pub fn write(&self, packet: &mut [u8], id: u16, checksum: Checksum) {
        let header = ip::Header {
            source: self.source.ip(),
            destination: self.destination.ip(),
            protocol: ip::UDP,
            ttl: ip::DEFAULT_TTL,
            id,
        };
        header.write(packet);
        let datagram = &mut packet[header.written_len()..];
        for (at, value) in
            [(0, self.source.port()), (2, self.destination.port()), (4, datagram.len() as u16), (6, 0)]
        {
            set_word(datagram, at, value);
        }
        let pseudo_header = header.pseudo_header(datagram.len());
        let field = match checksum {
            Checksum::Offloaded => !pseudo_header.checksum(),
            Checksum::Computed => Some(pseudo_header.with_payload(datagram).checksum())
                .filter(|&sum| sum != 0)
                .unwrap_or(0xFFFF),
        };
        set_word(datagram, 6, field);
    }
}
