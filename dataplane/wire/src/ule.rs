//! The SNDU of Unidirectional Lightweight Encapsulation (RFC 4326 section 4).
//!
//! Its extension headers are those of [`crate::gse::extension`].

use crate::gse::{Label, Pdu};
use crate::ts::Units;
use crate::{DropReason, Simd, crc};

/// The D bit and Length, and Type.
const HEADER_LEN: usize = 4;
const ADDRESS_LEN: usize = 6;
const CRC_LEN: usize = 4;
const NO_ADDRESS: u16 = 0x8000;

pub const MIN_LEN: usize = HEADER_LEN + 1 + CRC_LEN;
pub const MAX_LEN: usize = HEADER_LEN + 0x7FFF;

#[inline]
pub fn overhead(label: Label) -> usize {
    HEADER_LEN + CRC_LEN + if label == Label::NONE { 0 } else { ADDRESS_LEN }
}

/// Without an address, the longest Length would read as the End Indicator.
#[inline]
pub fn longest_pdu(label: Label) -> usize {
    MAX_LEN - overhead(label) - usize::from(label == Label::NONE)
}

/// Fills `sndu`, which is longer than the PDU by its [`overhead`].
#[inline]
pub fn write(simd: Simd, sndu: &mut [u8], Pdu { protocol, label, data }: Pdu<'_>) {
    let (start, length) = (overhead(label) - CRC_LEN, (sndu.len() - HEADER_LEN) as u16);
    if label == Label::NONE {
        sndu[..2].copy_from_slice(&(NO_ADDRESS | length).to_be_bytes());
    } else {
        sndu[..2].copy_from_slice(&length.to_be_bytes());
        sndu[HEADER_LEN..][..ADDRESS_LEN].copy_from_slice(&label.to_mac().0);
    }
    sndu[2..HEADER_LEN].copy_from_slice(&protocol.to_be_bytes());
    simd.copy(&mut sndu[start..][..data.len()], data);
    crc::seal(simd, sndu);
}

/// Reads exactly one SNDU, and checks its CRC.
#[inline]
pub fn parse(simd: Simd, sndu: &[u8]) -> Result<Pdu<'_>, DropReason> {
    let &[first, _, high, low, ref body @ .., _, _, _, _] = sndu else {
        return Err(DropReason::LengthInvalid);
    };
    if Units::Sndus.stated_len(sndu) != Some(sndu.len()) {
        return Err(DropReason::LengthInvalid);
    }
    if !crc::is_sealed(simd, sndu) {
        return Err(DropReason::CrcMismatch);
    }
    let protocol = u16::from_be_bytes([high, low]);
    if first & 0x80 != 0 {
        return Ok(Pdu { protocol, label: Label::NONE, data: body });
    }
    let (&address, data) = body.split_first_chunk().ok_or(DropReason::LengthInvalid)?;
    Ok(Pdu { protocol, label: Label::six(address).ok_or(DropReason::LabelZero)?, data })
}
