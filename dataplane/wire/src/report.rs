//! The datagram in which a terminal reports its Es/N0, or a modulator its buffer level.
//!
//! ```text
//! "GH" | version | kind | time, u64 | value, f32 | name | tag, 16 bytes
//! ```
//!
//! Numbers are big-endian. The tag is the start of the HMAC-SHA-256 of all before it.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::Rejection;

const START: [u8; 3] = *b"GH\x01";
const HEADER_LEN: usize = 16;
const TAG_LEN: usize = 16;
pub const MAX_NAME_LEN: usize = 128;
pub const MAX_LEN: usize = HEADER_LEN + MAX_NAME_LEN + TAG_LEN;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    /// The name is a terminal's, and the value its Es/N0 in decibels.
    Link = 1,
    /// The name is a carrier's, and the value the milliseconds of air time that its modulator holds.
    BufferLevel = 2,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Report<'a> {
    pub kind: Kind,
    /// Microseconds since 1970.
    pub time: u64,
    pub value: f32,
    pub name: &'a str,
}

/// The hub's secret, or the key of one sender.
#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; 32]);

impl Key {
    /// Reads 64 hexadecimal digits, as any editor or shell saves them.
    pub fn from_file(bytes: &[u8]) -> Option<Self> {
        let marks: [&[u8]; 3] = [b"\xEF\xBB\xBF", b"\xFF\xFE", b"\xFE\xFF"];
        let text = marks.iter().find_map(|mark| bytes.strip_prefix(*mark)).unwrap_or(bytes);
        // UTF-16 has a zero beside each digit.
        let mut digits = text
            .iter()
            .filter(|byte| **byte != 0 && !byte.is_ascii_whitespace())
            .map(|&byte| char::from(byte).to_digit(16));
        let mut key = [0; 32];
        for byte in &mut key {
            *byte = (digits.next()?? << 4 | digits.next()??) as u8;
        }
        digits.next().is_none().then_some(Self(key))
    }

    pub fn to_hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// The key that this secret gives one sender, which then cannot speak for another.
    pub fn for_sender(&self, kind: Kind, name: &str) -> Self {
        Self(self.mac(&[kind as u8]).chain_update(name).finalize().into_bytes().into())
    }

    fn mac(&self, bytes: &[u8]) -> Hmac<Sha256> {
        Hmac::<Sha256>::new_from_slice(&self.0).expect("HMAC takes a key of any length").chain_update(bytes)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Key(..)")
    }
}

impl<'a> Report<'a> {
    /// Reads a report that was signed with the key that `secret` gives its sender.
    pub fn open(datagram: &'a [u8], secret: &Key) -> Result<Self, Rejection> {
        let (signed, tag) = datagram.split_last_chunk::<TAG_LEN>().ok_or(Rejection::Malformed)?;
        let report = Self::parse(signed).ok_or(Rejection::Malformed)?;
        let mac = secret.for_sender(report.kind, report.name).mac(signed);
        mac.verify_truncated_left(tag).map(|()| report).map_err(|_| Rejection::Unauthentic)
    }

    fn parse(signed: &'a [u8]) -> Option<Self> {
        let (kind, rest) = signed.strip_prefix(&START)?.split_first()?;
        let (time, rest) = rest.split_first_chunk()?;
        let (value, name) = rest.split_first_chunk()?;
        Some(Self {
            kind: [Kind::Link, Kind::BufferLevel].into_iter().find(|known| *known as u8 == *kind)?,
            time: u64::from_be_bytes(*time),
            value: f32::from_be_bytes(*value),
            name: str::from_utf8(name).ok().filter(|name| (1..=MAX_NAME_LEN).contains(&name.len()))?,
        })
    }

    /// The datagram, signed with the sender's own key.
    pub fn seal(&self, key: &Key) -> Vec<u8> {
        let (time, value) = (self.time.to_be_bytes(), self.value.to_be_bytes());
        let mut datagram = [&START[..], &[self.kind as u8], &time, &value, self.name.as_bytes()].concat();
        let tag = key.mac(&datagram).finalize().into_bytes();
        datagram.extend_from_slice(&tag[..TAG_LEN]);
        datagram
    }
}
