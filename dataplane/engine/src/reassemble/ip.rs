//! Puts IPv4 and IPv6 fragments together, for frames that crossed a network with a small MTU.

use std::net::IpAddr;

use gsehub_wire::net::ip::{self, Fragment, Transport};
use gsehub_wire::{DropReason, Drops};

use crate::{Nanos, SECOND};

const DATAGRAMS: usize = 64;
/// Far less than the RFCs allow: at high rates the identification of IPv4 comes round again soon.
const TIMEOUT: Nanos = 2 * SECOND;
const MAX_LEN: usize = 65_535;
const STRIDE: usize = ip::V6_HEADER_LEN + MAX_LEN + 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Key {
    link: u32,
    source: IpAddr,
    destination: IpAddr,
    id: u32,
    protocol: u8,
}

#[derive(Debug, Clone, Copy)]
struct Partial {
    key: Key,
    started: Nanos,
    fragments: u64,
    received: usize,
    /// The end of the furthest fragment, and whether that is the last.
    end: usize,
    has_last: bool,
}

/// A whole packet, under a fresh header without options.
#[derive(Debug, Clone, Copy)]
pub struct Reassembled<'a> {
    pub packet: ip::Packet<'a>,
    /// How many fragments it took.
    pub fragments: u64,
}

/// Holds up to 64 datagrams; the oldest gives way. Drops are counted in fragments.
#[derive(Debug)]
pub struct IpReassembler {
    partials: [Option<Partial>; DATAGRAMS],
    /// For each datagram, a bit for each eight bytes that have arrived.
    seen: Box<[[u64; 128]]>,
    bytes: Box<[u8]>,
}

impl Default for IpReassembler {
    fn default() -> Self {
        Self {
            partials: [None; DATAGRAMS],
            seen: vec![[0; 128]; DATAGRAMS].into(),
            bytes: vec![0; DATAGRAMS * STRIDE].into(),
        }
    }
}

impl IpReassembler {
    /// The fragments that wait for the rest of their datagram.
    pub fn held(&self) -> u64 {
        self.partials.iter().flatten().map(|partial| partial.fragments).sum()
    }

    /// Takes a packet that is a fragment. `link` keeps apart networks whose addresses may overlap.
    pub fn handle_fragment(
        &mut self,
        now: Nanos,
        link: u32,
        packet: ip::Packet<'_>,
        drops: &mut Drops,
    ) -> Option<Reassembled<'_>> {
        let (key, fragment, data) = match packet.transport() {
            Ok(Transport { protocol, bytes, fragment: Some(fragment) })
                if is_sound(packet, fragment, bytes.len()) =>
            {
                (
                    Key {
                        link,
                        source: packet.source(),
                        destination: packet.destination(),
                        id: fragment.id,
                        protocol,
                    },
                    fragment,
                    bytes,
                )
            }
            _ => {
                drops.count(DropReason::IpFragmentInvalid);
                return None;
            }
        };
        let slot = self.slot_for(now, key, drops);
        let partial = self.partials[slot].as_mut()?;
        let end = fragment.offset + data.len();
        let blocks = fragment.offset / 8..end.div_ceil(8);
        let seen = &mut self.seen[slot];
        let repeated = blocks.clone().filter(|block| seen[block / 64] >> (block % 64) & 1 != 0).count();
        let disputes_end = (partial.has_last && end > partial.end) || (!fragment.more && end < partial.end);
        if repeated > 0 || disputes_end {
            // Networks do repeat packets. Any other overlap spoils the datagram (RFC 5722).
            drops.count(DropReason::IpFragmentInvalid);
            if repeated < blocks.len() || disputes_end {
                self.discard(slot, DropReason::IpFragmentInvalid, drops);
            }
            return None;
        }
        blocks.for_each(|block| seen[block / 64] |= 1 << (block % 64));
        partial.fragments += 1;
        partial.received += data.len();
        partial.end = partial.end.max(end);
        partial.has_last |= !fragment.more;

        let header = ip::Header {
            source: key.source,
            destination: key.destination,
            protocol: key.protocol,
            ttl: packet.ttl(),
            id: key.id as u16,
        };
        let whole = &mut self.bytes[slot * STRIDE..][..header.written_len() + partial.end];
        whole[header.written_len() + fragment.offset..][..data.len()].copy_from_slice(data);
        let fragments = self.partials[slot]
            .take_if(|partial| partial.has_last && partial.received == partial.end)?
            .fragments;
        header.write(whole);
        Some(Reassembled { packet: ip::Packet::parse(whole).ok()?, fragments })
    }

    /// Gives up the datagrams that have waited too long.
    pub fn handle_timeout(&mut self, now: Nanos, drops: &mut Drops) {
        for slot in 0..DATAGRAMS {
            if self.partials[slot].is_some_and(|partial| partial.is_stale(now)) {
                self.discard(slot, DropReason::IpFragmentLost, drops);
            }
        }
    }

    /// Ends the input, and counts what was left incomplete.
    pub fn finish(&mut self, drops: &mut Drops) {
        (0..DATAGRAMS).for_each(|slot| self.discard(slot, DropReason::IpFragmentLost, drops));
    }

    fn slot_for(&mut self, now: Nanos, key: Key, drops: &mut Drops) -> usize {
        let known = self
            .partials
            .iter()
            .position(|partial| partial.as_ref().is_some_and(|partial| partial.key == key));
        if let Some(slot) =
            known.filter(|&slot| self.partials[slot].is_some_and(|partial| !partial.is_stale(now)))
        {
            return slot;
        }
        // A free slot sorts before the oldest datagram.
        let slot = known
            .or((0..DATAGRAMS).min_by_key(|&slot| self.partials[slot].map(|partial| partial.started)))
            .unwrap_or(0);
        self.discard(slot, DropReason::IpFragmentLost, drops);
        self.seen[slot].fill(0);
        self.partials[slot] =
            Some(Partial { key, started: now, fragments: 0, received: 0, end: 0, has_last: false });
        slot
    }

    fn discard(&mut self, slot: usize, reason: DropReason, drops: &mut Drops) {
        drops.add(reason, self.partials[slot].take().map_or(0, |partial| partial.fragments));
    }
}

impl Partial {
    fn is_stale(&self, now: Nanos) -> bool {
        now.saturating_sub(self.started) > TIMEOUT
    }
}

fn is_sound(packet: ip::Packet<'_>, fragment: Fragment, len: usize) -> bool {
    let counted_header = if packet.is_v4() { ip::V4_HEADER_LEN } else { 0 };
    len > 0 && (!fragment.more || len.is_multiple_of(8)) && counted_header + fragment.offset + len <= MAX_LEN
}
