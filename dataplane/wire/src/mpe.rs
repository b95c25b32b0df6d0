//! The datagram section of DVB (EN 301 192 clause 7.1), and the addressable section of ATSC, which has its layout.

use crate::gse::extension::FIRST_ETHERTYPE;
use crate::gse::{Label, Pdu};
use crate::net::{ethernet, ip};
use crate::ts::{Encapsulation, Format};
use crate::{DropReason, Quirk, Simd, crc};

const DVB_TABLE: u8 = 0x3E;
const ATSC_TABLE: u8 = 0x3F;
const HEADER_LEN: usize = 12;
const CRC_LEN: usize = 4;
/// LLC, and the OUI of SNAP that announces an EtherType.
const SNAP: [u8; 6] = [0xAA, 0xAA, 0x03, 0, 0, 0];
const SNAP_LEN: usize = SNAP.len() + 2;

const SYNTAX_INDICATOR: u8 = 0x80;
/// DVB's private_indicator, and ATSC's error_detection_type.
const HAS_CHECKSUM: u8 = 0x40;
const SCRAMBLED: u8 = 0x3C;
const HAS_SNAP: u8 = 0x02;

/// The most that the sections of one datagram may hold together: any IP packet in LLC/SNAP.
pub const MAX_JOINED_LEN: usize = SNAP_LEN + ip::V6_HEADER_LEN + 65_535;

#[inline]
pub fn overhead(has_snap: bool) -> usize {
    HEADER_LEN + CRC_LEN + if has_snap { SNAP_LEN } else { 0 }
}

#[inline]
pub fn needs_snap(format: Format, protocol: u16) -> bool {
    format.llc_snap || !matches!(protocol, ethernet::IPV4 | ethernet::IPV6)
}

/// The encapsulation whose table a section is of.
#[inline]
pub fn encapsulation_of(section: &[u8]) -> Option<Encapsulation> {
    match *section.first()? {
        DVB_TABLE => Some(Encapsulation::Mpe),
        ATSC_TABLE => Some(Encapsulation::Atsc),
        _ => None,
    }
}

/// Fills `section`, which is longer than the PDU by its [`overhead`].
///
/// A section always has an address. For no label it is that of the packet's group, or else all zeros.
#[inline]
pub fn write(simd: Simd, section: &mut [u8], format: Format, Pdu { protocol, label, data }: Pdu<'_>) {
    let address = if label == Label::NONE { group_of(protocol, data) } else { Some(label) };
    let [a, b, c, d, e, f] = address.map_or([0; 6], |label| label.to_mac().0);
    let (table, flags) = match format.encapsulation {
        Encapsulation::Atsc if !format.syntax_indicator => (ATSC_TABLE, 0x30),
        Encapsulation::Atsc => (ATSC_TABLE, SYNTAX_INDICATOR | 0x30),
        _ => (DVB_TABLE, SYNTAX_INDICATOR | 0x30),
    };
    let ([high, low], has_snap) = (((section.len() - 3) as u16).to_be_bytes(), needs_snap(format, protocol));
    let control = 0xC1 | if has_snap { HAS_SNAP } else { 0 };
    section[..HEADER_LEN].copy_from_slice(&[table, flags | high, low, f, e, control, 0, 0, d, c, b, a]);
    if has_snap {
        section[HEADER_LEN..][..SNAP.len()].copy_from_slice(&SNAP);
        section[HEADER_LEN + SNAP.len()..][..2].copy_from_slice(&protocol.to_be_bytes());
    }
    simd.copy(&mut section[overhead(has_snap) - CRC_LEN..][..data.len()], data);
    crc::seal(simd, section);
}

/// The label of the group that an IP packet is for.
#[inline]
pub fn group_of(protocol: u16, data: &[u8]) -> Option<Label> {
    let packet = ip::Packet::parse(data).ok().filter(|packet| packet.ethertype() == protocol)?;
    Label::for_group(packet.destination())
}

/// A section that has passed its check.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Section<'a> {
    /// An address of all zeros is no label.
    pub label: Label,
    pub has_snap: bool,
    pub number: u8,
    pub last_number: u8,
    pub payload: &'a [u8],
    /// The checksum that it had in place of a CRC.
    pub checksum: Option<Quirk>,
}

impl<'a> Section<'a> {
    /// Reads exactly one section of either table.
    #[inline]
    pub fn parse(simd: Simd, section: &'a [u8]) -> Result<Self, DropReason> {
        let (header, rest) = section.split_first_chunk::<HEADER_LEN>().ok_or(DropReason::LengthInvalid)?;
        let (payload, &trailer) = rest.split_last_chunk::<CRC_LEN>().ok_or(DropReason::LengthInvalid)?;
        let &[table, flags, _, f, e, control, number, last_number, d, c, b, a] = header;
        let has_checksum = flags & HAS_CHECKSUM != 0;
        if table == DVB_TABLE && has_checksum == (flags & SYNTAX_INDICATOR != 0) {
            return Err(DropReason::SectionMalformed);
        }
        let checksum = if has_checksum {
            Some(checksum_form(&section[..section.len() - CRC_LEN], u32::from_be_bytes(trailer))?)
        } else if crc::is_sealed(simd, section) {
            None
        } else {
            return Err(DropReason::CrcMismatch);
        };
        if control & SCRAMBLED != 0 {
            return Err(DropReason::Scrambled);
        }
        if number > last_number {
            return Err(DropReason::SectionMalformed);
        }
        let label = Label::six([a, b, c, d, e, f]).unwrap_or(Label::NONE);
        Ok(Self { label, has_snap: control & HAS_SNAP != 0, number, last_number, payload, checksum })
    }
}

/// BT.1887 names both ways of combining the words, so either passes.
#[cold]
fn checksum_form(covered: &[u8], field: u32) -> Result<Quirk, DropReason> {
    let words = covered.chunks(4).map(|bytes| {
        bytes.iter().zip([24, 16, 8, 0]).fold(0, |word, (&byte, shift)| word | u32::from(byte) << shift)
    });
    let (xor, sum) = words.fold((0, 0u32), |(xor, sum), word| {
        let (sum, carry) = sum.overflowing_add(word);
        (xor ^ word, sum + u32::from(carry))
    });
    let as_sent = |combined: u32| if combined == u32::MAX { u32::MAX } else { !combined };
    match field {
        0 => Ok(Quirk::ChecksumAbsent),
        _ if field == as_sent(xor) => Ok(Quirk::ChecksumXor),
        _ if field == as_sent(sum) => Ok(Quirk::ChecksumSum),
        _ => Err(DropReason::SectionChecksum),
    }
}

/// The EtherType and the packet in the payload of a datagram's sections, without any stuffing after IP.
#[inline]
pub fn datagram(has_snap: bool, payload: &[u8]) -> Result<(u16, &[u8]), DropReason> {
    if !has_snap {
        let packet = ip::Packet::parse(payload).or(Err(DropReason::SectionMalformed))?;
        return Ok((packet.ethertype(), packet.bytes()));
    }
    let typed = payload.strip_prefix(&SNAP).and_then(<[u8]>::split_first_chunk);
    match typed.map(|(&ethertype, data)| (u16::from_be_bytes(ethertype), data)) {
        Some((protocol @ (ethernet::IPV4 | ethernet::IPV6), data)) => {
            Ok((protocol, ip::Packet::parse(data).map_or(data, ip::Packet::bytes)))
        }
        Some((protocol @ FIRST_ETHERTYPE.., data)) => Ok((protocol, data)),
        _ => Err(DropReason::SectionMalformed),
    }
}
