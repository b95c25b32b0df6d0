//! Extension headers (RFC 4326 section 5, RFC 5163), which GSE shares with ULE.
//!
//! A type below 1536 announces one. Below 256 it is mandatory, and ends the chain; from there up it
//! is optional, gives its own length, and ends in the next type.

use crate::net::ethernet;
use crate::{DropReason, ts};

pub const TEST: u16 = 0x0000;
/// The PDU is an Ethernet frame without its FCS.
pub const BRIDGED: u16 = 0x0001;
/// The PDU is whole packets of a transport stream.
pub const TS_CONCAT: u16 = 0x0002;
pub const PDU_CONCAT: u16 = 0x0003;
/// DVB's link-layer signalling.
pub const LLC: u16 = 0x0087;
pub const TIMESTAMP: u16 = 0x0301;
pub const FIRST_ETHERTYPE: u16 = 1536;

/// RFC 5163 section 3.2.
pub const MAX_CONCATENATED_LEN: usize = 32_757;

/// What is left of a PDU without its extension headers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Payload<'a> {
    /// An EtherType, [`BRIDGED`] or [`TS_CONCAT`].
    pub protocol: u16,
    pub data: &'a [u8],
    /// Microseconds past the hour, UTC, at which it was encapsulated.
    pub timestamp: Option<u32>,
}

/// Gives each payload of a PDU, or the reason to discard it. Only PDU-Concat holds more than one.
pub fn unwrap<'a>(protocol: u16, data: &'a [u8], mut each: impl FnMut(Result<Payload<'a>, DropReason>)) {
    match skip_optional(Payload { protocol, data, timestamp: None }) {
        Ok(outer) if outer.protocol == PDU_CONCAT => match concatenated(outer.data) {
            Some((protocol, parts)) => parts.for_each(|data| {
                each(skip_optional(Payload { protocol, data, ..outer }).and_then(check_mandatory))
            }),
            None => each(Err(DropReason::ConcatMismatch)),
        },
        single => each(single.and_then(check_mandatory)),
    }
}

fn skip_optional(mut payload: Payload<'_>) -> Result<Payload<'_>, DropReason> {
    while (0x0100..FIRST_ETHERTYPE).contains(&payload.protocol) {
        let len = 2 * usize::from(payload.protocol >> 8);
        let (header, rest) = payload.data.split_at_checked(len).ok_or(DropReason::ExtensionMalformed)?;
        if payload.protocol == TIMESTAMP {
            payload.timestamp = header.first_chunk().copied().map(u32::from_be_bytes);
        }
        payload.protocol = u16::from_be_bytes([header[len - 2], header[len - 1]]);
        payload.data = rest;
    }
    Ok(payload)
}

fn check_mandatory(payload: Payload<'_>) -> Result<Payload<'_>, DropReason> {
    match payload.protocol {
        FIRST_ETHERTYPE.. => Ok(payload),
        BRIDGED => match ethernet::Header::parse(payload.data) {
            // A type field this low is the length of an LLC frame.
            Ok((header, body))
                if header.ethertype >= FIRST_ETHERTYPE || usize::from(header.ethertype) <= body.len() =>
            {
                Ok(payload)
            }
            _ => Err(DropReason::BridgedMalformed),
        },
        TS_CONCAT if payload.data.len().is_multiple_of(ts::PACKET_LEN) => Ok(payload),
        TS_CONCAT => Err(DropReason::TsConcatMismatch),
        TEST => Err(DropReason::TestPdu),
        LLC => Err(DropReason::LlcSignalling),
        PDU_CONCAT => Err(DropReason::ConcatMismatch),
        _ => Err(DropReason::ExtensionUnknown),
    }
}

/// The common type and the parts, if their lengths add up exactly.
fn concatenated(data: &[u8]) -> Option<(u16, impl Iterator<Item = &[u8]>)> {
    fn next_part<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
        let (length, after) = rest.split_first_chunk()?;
        let (part, after) = after.split_at_checked(usize::from(u16::from_be_bytes(*length) & 0x7FFF))?;
        *rest = after;
        Some(part)
    }
    let (protocol, mut parts) = data.split_first_chunk()?;
    let mut unchecked = parts;
    loop {
        next_part(&mut unchecked)?;
        if unchecked.is_empty() {
            return Some((u16::from_be_bytes(*protocol), std::iter::from_fn(move || next_part(&mut parts))));
        }
    }
}

/// An optional extension header to send.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Optional {
    /// Microseconds past the hour, UTC.
    Timestamp(u32),
    /// So many 16-bit words, held to between 1 and 5.
    Padding(u8),
}

/// Appends a chain of headers for a payload of type `protocol`, which the caller appends next.
/// Returns the Protocol_Type to send.
pub fn write_chain(target: &mut Vec<u8>, headers: &[Optional], protocol: u16) -> u16 {
    let type_at = |index: usize| match headers.get(index) {
        Some(Optional::Timestamp(_)) => TIMESTAMP,
        Some(Optional::Padding(words)) => u16::from((*words).clamp(1, 5)) << 8,
        None => protocol,
    };
    for (index, header) in headers.iter().enumerate() {
        match header {
            Optional::Timestamp(microseconds) => target.extend(microseconds.to_be_bytes()),
            Optional::Padding(_) => {
                target.extend(std::iter::repeat_n(0, 2 * usize::from(type_at(index) >> 8) - 2))
            }
        }
        target.extend(type_at(index + 1).to_be_bytes());
    }
    type_at(0)
}

/// Appends the body of a [`PDU_CONCAT`] whose parts are all of type `protocol`.
pub fn write_concat(
    target: &mut Vec<u8>,
    protocol: u16,
    parts: &[impl AsRef<[u8]>],
) -> Result<(), DropReason> {
    if parts.iter().any(|part| part.as_ref().len() > MAX_CONCATENATED_LEN) {
        return Err(DropReason::TooBig);
    }
    target.extend(protocol.to_be_bytes());
    for part in parts.iter().map(AsRef::as_ref) {
        target.extend((part.len() as u16).to_be_bytes());
        target.extend(part);
    }
    Ok(())
}
