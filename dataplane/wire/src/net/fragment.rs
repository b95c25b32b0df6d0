//! Cuts an IP packet to fit an MTU.

use super::ip::{self, DONT_FRAGMENT, FRAGMENT_OFFSET, MORE_FRAGMENTS};
use super::{checksum, set_word, word};

const V6_FRAGMENT_HEADER_LEN: usize = 8;

/// One fragment, ready to be written.
#[derive(Debug, Clone, Copy)]
pub struct Piece<'a> {
    packet: ip::Packet<'a>,
    data: &'a [u8],
    offset: usize,
    more: bool,
    id: u32,
}

/// The fragments of `packet`, or `None` if the MTU or the offset field cannot hold them.
///
/// Only its source may fragment an IPv6 packet, so one given here has no extension headers, and
/// `id` identifies it. An IPv4 packet keeps the identification that it has.
pub fn split(packet: ip::Packet<'_>, mtu: usize, id: u32) -> Option<impl Iterator<Item = Piece<'_>>> {
    let step = mtu.checked_sub(overhead(packet))? & !7;
    let payload = &packet.bytes()[packet.header_len()..];
    let flags = if packet.is_v4() { word(packet.bytes(), 6) } else { 0 };
    let base = 8 * usize::from(flags & FRAGMENT_OFFSET);
    (step > 0 && base + payload.len() <= 65_535).then(|| {
        payload.chunks(step).enumerate().map(move |(index, data)| {
            let more = (index + 1) * step < payload.len() || flags & MORE_FRAGMENTS != 0;
            Piece { packet, data, offset: base + index * step, more, id }
        })
    })
}

fn overhead(packet: ip::Packet<'_>) -> usize {
    packet.header_len() + if packet.is_v4() { 0 } else { V6_FRAGMENT_HEADER_LEN }
}

impl Piece<'_> {
    pub fn written_len(&self) -> usize {
        overhead(self.packet) + self.data.len()
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.written_len()];
        self.write(&mut bytes);
        bytes
    }

    /// Fills `target`, which is [`Self::written_len`] long.
    pub fn write(&self, target: &mut [u8]) {
        let (original, header_len) = (self.packet.bytes(), self.packet.header_len());
        let (header, data) = target.split_at_mut(overhead(self.packet));
        header[..header_len].copy_from_slice(&original[..header_len]);
        data.copy_from_slice(self.data);
        if self.packet.is_v4() {
            if self.offset != 0 {
                blank_uncopied_options(&mut header[ip::V4_HEADER_LEN..]);
            }
            let more = if self.more { MORE_FRAGMENTS } else { 0 };
            set_word(header, 2, self.written_len() as u16);
            set_word(header, 6, word(original, 6) & DONT_FRAGMENT | more | (self.offset / 8) as u16);
            set_word(header, 10, 0);
            set_word(header, 10, checksum::of(header));
        } else {
            set_word(header, 4, (self.written_len() - header_len) as u16);
            (header[6], header[40], header[41]) = (ip::FRAGMENT, original[6], 0);
            set_word(header, 42, self.offset as u16 | u16::from(self.more));
            header[44..].copy_from_slice(&self.id.to_be_bytes());
        }
    }
}

/// RFC 791: only options with the top bit set go into later fragments.
fn blank_uncopied_options(mut options: &mut [u8]) {
    const NO_OPERATION: u8 = 1;
    while let [kind @ 1..=u8::MAX, ref rest @ ..] = *options {
        let stated =
            if kind == NO_OPERATION { 1 } else { rest.first().map_or(1, |&len| usize::from(len).max(2)) };
        let (option, after) = options.split_at_mut(stated.min(options.len()));
        if kind & 0x80 == 0 {
            option.fill(NO_OPERATION);
        }
        options = after;
    }
}
