//! The uncompressed headers that the profiles cover, as bytes.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::crc::Digest;
use super::encoding::Interval;
use super::{MALFORMED, Result, UNSUPPORTED};
use crate::net::checksum::{self, Sum};

/// Of all headers together. Offsets then fit a byte.
pub const MAX_LEN: usize = 255;
/// Of a list.
pub const MAX_ITEMS: usize = 15;

pub const IPV4: u8 = 4;
pub const UDP: u8 = 17;
pub const IPV6: u8 = 41;
pub const FRAGMENT: u8 = 44;
pub const GRE: u8 = 47;
pub const ESP: u8 = 50;
pub const AH: u8 = 51;
pub const MINE: u8 = 55;

/// The flags of GRE that add a field: the checksum, the key and the sequence number.
pub const GRE_FIELDS: u8 = 0xB0;
pub const DONT_FRAGMENT: u8 = 0x40;
pub const RTP_PADDING: u8 = 0x20;
pub const RTP_EXTENSION: u8 = 0x10;
pub const RTP_MARKER: u8 = 0x80;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Profile {
    #[default]
    Uncompressed,
    Rtp,
    Udp,
    Esp,
}

impl Profile {
    pub(super) fn parse(number: u8) -> Result<Self> {
        [Self::Uncompressed, Self::Rtp, Self::Udp, Self::Esp]
            .get(usize::from(number))
            .copied()
            .ok_or(UNSUPPORTED)
    }

    #[inline(always)]
    pub(super) fn interval(self) -> Interval {
        if self == Self::Udp { Interval::Rising } else { Interval::Sequence }
    }

    /// From one sequence number to another. Those of ESP have 32 bits, and the others 16.
    #[inline(always)]
    pub(super) fn distance(self, from: u32, to: u32) -> i32 {
        if self == Self::Esp { to.wrapping_sub(from) as i32 } else { (to.wrapping_sub(from) as i16).into() }
    }
}

/// Where an IP header is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Ip {
    at: u8,
    /// That of its extension headers.
    end: u8,
    pub is_v4: bool,
}

impl Ip {
    #[inline(always)]
    pub fn at(self, offset: usize) -> usize {
        usize::from(self.at) + offset
    }

    #[inline(always)]
    pub fn list(self) -> Range<usize> {
        self.at(if self.is_v4 { 20 } else { 40 })..self.end.into()
    }

    #[inline(always)]
    pub fn protocol_at(self) -> usize {
        self.at(if self.is_v4 { 9 } else { 6 })
    }

    #[inline(always)]
    pub fn ttl_at(self) -> usize {
        self.at(if self.is_v4 { 8 } else { 7 })
    }

    #[inline(always)]
    pub fn addresses(self) -> Range<usize> {
        self.at(if self.is_v4 { 12 } else { 8 })..self.list().start
    }
}

/// Where the headers of a packet are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Shape {
    pub profile: Profile,
    /// The outer one is first. A lone one is both.
    ips: [Ip; 2],
    has_two: bool,
    pub has_lists: bool,
    len: u8,
}

impl Shape {
    /// Code that is inlined for one of these has no offsets to compute or check.
    pub const V4_UDP: Self = Self {
        profile: Profile::Udp,
        ips: [Ip { at: 0, end: 20, is_v4: true }; 2],
        has_two: false,
        has_lists: false,
        len: 28,
    };
    pub const V4_RTP: Self = Self { profile: Profile::Rtp, len: 40, ..Self::V4_UDP };

    /// A quick comparison with one of those: any other IP header or list would add to the length.
    #[inline(always)]
    pub fn is(&self, commonest: Self) -> bool {
        (self.profile, self.len) == (commonest.profile, commonest.len)
    }

    /// Up to UDP or ESP.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (outer, next) = parse_ip(bytes, 0)?;
        let (inner, transport) = match next {
            IPV4 | IPV6 => parse_ip(bytes, outer.end).filter(|(inner, _)| inner.is_v4 == (next == IPV4))?,
            _ => (outer, next),
        };
        let profile = match transport {
            UDP => Profile::Udp,
            ESP => Profile::Esp,
            _ => return None,
        };
        let len = inner.end.checked_add(8).filter(|&len| usize::from(len) <= bytes.len())?;
        let has_lists = !outer.list().is_empty() || !inner.list().is_empty();
        Some(Self { profile, ips: [outer, inner], has_two: inner != outer, has_lists, len })
    }

    /// If UDP holds something with the version and the length of RTP.
    #[inline(always)]
    pub fn with_rtp(self, bytes: &[u8]) -> Option<Self> {
        let first =
            *bytes.get(self.len()).filter(|&first| first >> 6 == 2 && self.profile == Profile::Udp)?;
        let len =
            self.len.checked_add(12 + 4 * (first & 15)).filter(|&len| usize::from(len) <= bytes.len())?;
        Some(Self { profile: Profile::Rtp, len, ..self })
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len.into()
    }

    #[inline(always)]
    pub fn ips(&self) -> &[Ip] {
        &self.ips[..1 + usize::from(self.has_two)]
    }

    /// The index of the last of [`Self::ips`].
    #[inline(always)]
    pub fn inner(&self) -> usize {
        self.has_two.into()
    }

    #[inline(always)]
    pub fn transport(&self, offset: usize) -> usize {
        usize::from(self.ips[1].end) + offset
    }

    #[inline(always)]
    pub fn rtp(&self, offset: usize) -> usize {
        self.transport(8 + offset)
    }

    /// The protocol that follows an IP header and its list.
    pub fn protocol_after(&self, index: usize) -> u8 {
        match self.ips().get(index + 1) {
            Some(next) if next.is_v4 => IPV4,
            Some(_) => IPV6,
            None if self.profile == Profile::Esp => ESP,
            None => UDP,
        }
    }
}

/// With the protocol that follows its list.
#[inline(always)]
fn parse_ip(bytes: &[u8], at: u8) -> Option<(Ip, u8)> {
    let is_v4 = match *bytes.get(usize::from(at))? {
        0x45 => true,
        0x60..0x70 => false,
        _ => return None,
    };
    let ip = Ip { at, end: at.checked_add(if is_v4 { 20 } else { 40 })?, is_v4 };
    match *bytes.get(ip.protocol_at())? {
        next @ (UDP | ESP | IPV4 | IPV6) => Some((ip, next)),
        next => parse_list(bytes, ip, next),
    }
}

fn parse_list(bytes: &[u8], mut ip: Ip, mut next: u8) -> Option<(Ip, u8)> {
    let mut seen = ArrayVec::<u8, MAX_ITEMS>::new();
    while !matches!(next, UDP | ESP | IPV4 | IPV6) {
        // The formats have room for the sequence number of only one.
        seen.try_push(next).ok().filter(|()| next != AH || !seen[..seen.len() - 1].contains(&AH))?;
        let (len, after) = extension(next, bytes.get(ip.end.into()..)?)?;
        (ip.end, next) = (ip.end.checked_add(len.try_into().ok()?)?, after);
    }
    Some((ip, next))
}

/// The length of an extension header of this protocol, and the protocol after it.
pub fn extension(protocol: u8, bytes: &[u8]) -> Option<(usize, u8)> {
    let [first, second, ref rest @ ..] = *bytes else { return None };
    let (len, next) = match (protocol, rest) {
        (0 | 43 | FRAGMENT | 60 | 135, _) => (8 * usize::from(second) + 8, first),
        (AH, _) if second > 0 => (4 * usize::from(second) + 8, first),
        (MINE, _) => (if second & 0x80 == 0 { 8 } else { 12 }, first),
        (GRE, [0x08, 0x00, ..] | [0x86, 0xDD, ..]) => {
            (4 + 4 * (first & GRE_FIELDS).count_ones() as usize, if rest[0] == 8 { IPV4 } else { IPV6 })
        }
        _ => return None,
    };
    (len <= bytes.len()).then_some((len, next))
}

/// An extension header in its place.
#[derive(Debug, Clone)]
pub struct Item {
    pub protocol: u8,
    pub range: Range<usize>,
    /// Of its sequence number, which keeps its distance from ours.
    pub sequence_at: Option<usize>,
    /// What differs in each packet, and is sent as it is.
    pub irregular: Range<usize>,
}

#[derive(Debug, Clone, Copy)]
pub struct Header<B> {
    pub shape: Shape,
    pub bytes: B,
}

/// As a context keeps it.
pub type Template = Header<[u8; MAX_LEN + 1]>;

impl<B: AsRef<[u8]>> Header<B> {
    /// With a shape that is known to be its own, perhaps when it is compiled.
    #[inline(always)]
    pub fn seen_as(&self, shape: Shape) -> Header<&[u8]> {
        Header { shape, bytes: self.bytes.as_ref() }
    }

    #[inline(always)]
    pub fn get(&self, range: Range<usize>) -> &[u8] {
        &self.bytes.as_ref()[range]
    }

    #[inline(always)]
    pub fn byte(&self, at: usize) -> u8 {
        self.bytes.as_ref()[at]
    }

    #[inline(always)]
    pub fn word(&self, at: usize) -> u16 {
        u16::from_be_bytes(self.get(at..at + 2).as_chunks().0[0])
    }

    #[inline(always)]
    pub fn long(&self, at: usize) -> u32 {
        u32::from_be_bytes(self.get(at..at + 4).as_chunks().0[0])
    }

    #[inline(always)]
    pub fn tos(&self, ip: Ip) -> u8 {
        (self.word(ip.at(0)) >> if ip.is_v4 { 0 } else { 4 }) as u8
    }

    #[inline(always)]
    pub fn id(&self, ip: Ip) -> u16 {
        if ip.is_v4 { self.word(ip.at(4)) } else { 0 }
    }

    #[inline(always)]
    pub fn dont_fragment(&self, ip: Ip) -> bool {
        ip.is_v4 && self.byte(ip.at(6)) & DONT_FRAGMENT != 0
    }

    /// Zero in ESP.
    #[inline(always)]
    pub fn udp_checksum(&self) -> u16 {
        if self.shape.profile == Profile::Esp { 0 } else { self.word(self.shape.transport(6)) }
    }

    /// UDP has none of its own.
    #[inline(always)]
    pub fn sequence(&self) -> Option<u32> {
        match self.shape.profile {
            Profile::Rtp => Some(self.word(self.shape.rtp(2)).into()),
            Profile::Esp => Some(self.long(self.shape.transport(4))),
            _ => None,
        }
    }

    /// Zero but in RTP.
    #[inline(always)]
    pub fn timestamp(&self) -> u32 {
        if self.shape.profile == Profile::Rtp { self.long(self.shape.rtp(4)) } else { 0 }
    }

    /// Only of RTP.
    #[inline(always)]
    pub fn csrcs(&self) -> &[u8] {
        self.get(self.shape.rtp(12)..self.shape.len())
    }

    pub fn items(&self, ip: Ip) -> ArrayVec<Item, MAX_ITEMS> {
        let (mut items, mut protocol, mut rest) = (ArrayVec::new(), self.byte(ip.protocol_at()), ip.list());
        while let Some((len, next)) = extension(protocol, self.get(rest.clone())) {
            let (start, end, flags) = (rest.start, rest.start + len, self.byte(rest.start));
            let (sequence_at, irregular) = match protocol {
                AH => (Some(start + 8), start + 12..end),
                GRE if flags & 0x80 == 0 => ((flags & 0x10 != 0).then_some(end - 4), end..end),
                GRE => ((flags & 0x10 != 0).then_some(end - 4), start + 4..start + 6),
                _ => (None, end..end),
            };
            items.push(Item { protocol, range: start..end, sequence_at, irregular });
            (protocol, rest.start) = (next, end);
        }
        items
    }

    /// Of the CRC-STATIC bytes, and then the CRC-DYNAMIC ones (sections 5.7.7 and 5.8.7).
    #[inline(always)]
    pub fn digest(&self) -> Digest {
        let (mut digest, shape) = (Digest::EMPTY, &self.shape);
        let transport = &self.get(shape.transport(0)..shape.transport(8))[..8];
        let rtp = if shape.profile == Profile::Rtp {
            self.get(shape.rtp(0)..shape.len()).first_chunk::<12>()
        } else {
            None
        };
        for &ip in shape.ips() {
            let bytes = self.get(ip.at(0)..ip.list().start);
            if let Some(bytes) = bytes.first_chunk::<40>() {
                digest.push(&bytes[..4]);
                digest.push(&bytes[6..]);
            } else {
                digest.push(&bytes[..2]);
                digest.push(&bytes[6..10]);
                digest.push(&bytes[12..20]);
            }
            if shape.has_lists {
                digest = self.digest_list(digest, ip, false);
            }
        }
        digest.push(&transport[..4]);
        if let Some(rtp) = rtp {
            digest.push(&rtp[..1]);
            digest.push(&rtp[8..]);
            digest.push(self.csrcs());
        }
        for &ip in shape.ips() {
            let bytes = &self.get(ip.at(0)..ip.at(12))[..12];
            if ip.is_v4 {
                digest.push(&bytes[2..6]);
                digest.push(&bytes[10..]);
            } else {
                digest.push(&bytes[4..6]);
            }
            if shape.has_lists {
                digest = self.digest_list(digest, ip, true);
            }
        }
        digest.push(&transport[4..]);
        if let Some(rtp) = rtp {
            digest.push(&rtp[1..8]);
        }
        digest
    }

    #[inline(never)]
    fn digest_list(&self, mut digest: Digest, ip: Ip, wants_dynamic: bool) -> Digest {
        for Item { protocol, range, sequence_at, irregular } in self.items(ip) {
            let is_dynamic = |at: &usize| {
                protocol == AH || irregular.contains(at) || sequence_at.is_some_and(|start| *at >= start)
            };
            range.filter(|at| is_dynamic(at) == wants_dynamic).for_each(|at| digest.push(&[self.byte(at)]));
        }
        digest
    }

    /// If `bytes` are a whole packet: whether all that is left out is as the decompressor will make it.
    #[inline(always)]
    pub fn is_rebuildable(&self) -> bool {
        let (total, shape) = (self.bytes.as_ref().len(), &self.shape);
        let mut is_sound = shape.profile == Profile::Esp
            || usize::from(self.word(shape.transport(4))) == total - shape.transport(0);
        for &ip in shape.ips() {
            is_sound &= if ip.is_v4 {
                usize::from(self.word(ip.at(2))) == total - ip.at(0)
                    && self.word(ip.at(6)) & !0x4000 == 0
                    && checksum::of(&self.get(ip.at(0)..ip.at(20))[..20]) == 0
                    && self.word(ip.at(10)) != 0xFFFF
            } else {
                usize::from(self.word(ip.at(4))) == total - ip.at(40)
            };
            is_sound &= !shape.has_lists || self.is_list_rebuildable(ip);
        }
        is_sound
    }

    #[inline(never)]
    fn is_list_rebuildable(&self, ip: Ip) -> bool {
        self.items(ip).iter().all(|Item { protocol, range, irregular, .. }| match *protocol {
            GRE => {
                self.word(range.start) & !(u16::from(GRE_FIELDS) << 8 | 7) == 0
                    && (irregular.is_empty() || self.word(irregular.end) == 0)
            }
            other => other != FRAGMENT,
        })
    }

    /// Whether it has a UDP checksum, and that is right.
    #[inline(always)]
    pub fn has_right_checksum(&self, payload: &[u8]) -> bool {
        let (start, end) = (self.shape.transport(0), self.shape.len());
        let pseudo = Sum::default().with(self.get(self.shape.ips[1].addresses())).with(&[0, UDP]);
        let sum = pseudo.with(self.get(start + 4..start + 6)).with(self.get(start..end));
        self.udp_checksum() != 0 && sum.with_payload(payload).checksum() == 0
    }
}

impl Template {
    pub const EMPTY: Self = Self {
        shape: Shape {
            profile: Profile::Uncompressed,
            ips: [Ip { at: 0, end: 0, is_v4: false }; 2],
            has_two: false,
            has_lists: false,
            len: 0,
        },
        bytes: [0; _],
    };

    #[inline(always)]
    pub fn copy_from(&mut self, other: &Header<impl AsRef<[u8]>>) {
        self.shape = other.shape;
        self.set(0, other.get(0..other.shape.len()));
    }

    #[inline(always)]
    pub fn set(&mut self, at: usize, bytes: &[u8]) {
        self.bytes[at..][..bytes.len()].copy_from_slice(bytes);
    }

    #[inline(always)]
    pub fn set_flag(&mut self, at: usize, flag: u8, is_set: bool) {
        self.bytes[at] = self.bytes[at] & !flag | if is_set { flag } else { 0 };
    }

    pub fn set_tos(&mut self, ip: Ip, tos: u8) {
        let shift = if ip.is_v4 { 0 } else { 4 };
        self.set(ip.at(0), &(self.word(ip.at(0)) & !(0xFF << shift) | u16::from(tos) << shift).to_be_bytes());
    }

    /// Moves the sequence numbers of extension headers on.
    pub fn advance_lists(&mut self, distance: i32) {
        for &ip in self.shape.clone().ips() {
            for at in self.items(ip).into_iter().filter_map(|item| item.sequence_at) {
                self.set(at, &self.long(at).wrapping_add_signed(distance).to_be_bytes());
            }
        }
    }

    /// Finds the headers in `bytes` anew.
    pub fn reshape(&mut self, profile: Profile) -> Result<()> {
        let shape = Shape::parse(&self.bytes);
        let shape =
            if profile == Profile::Rtp { shape.and_then(|shape| shape.with_rtp(&self.bytes)) } else { shape };
        self.shape = shape.filter(|shape| shape.profile == profile).ok_or(MALFORMED)?;
        Ok(())
    }

    /// The bytes around `range` already describe what takes its place.
    pub fn splice(&mut self, range: Range<usize>, new: &[u8]) -> Result<()> {
        if self.shape.len() - range.len() + new.len() > MAX_LEN {
            return Err(UNSUPPORTED);
        }
        self.bytes.copy_within(range.end..self.shape.len(), range.start + new.len());
        self.set(range.start, new);
        let had_two = self.shape.has_two;
        self.reshape(self.shape.profile)?;
        (self.shape.has_two == had_two).then_some(()).ok_or(MALFORMED)
    }

    /// Fills in the lengths and the header checksums.
    #[inline(always)]
    pub fn seal(&mut self, payload_len: usize) -> Result<()> {
        let (shape, total) = (self.shape, self.shape.len() + payload_len);
        let length = |from: usize| u16::try_from(total - from).map(u16::to_be_bytes).or(Err(MALFORMED));
        for &ip in shape.ips() {
            if ip.is_v4 {
                let (length, bytes) = (length(ip.at(0))?, &self.get(ip.at(0)..ip.at(20))[..20]);
                // From the parts, so that no load has to wait for several smaller stores.
                let sum = Sum::default().with(&bytes[..2]).with(&length).with(&bytes[4..6]);
                let sum = sum.with(&bytes[6..10]).with(&bytes[12..]);
                self.set(ip.at(2), &length);
                self.set(ip.at(10), &sum.checksum().to_be_bytes());
            } else {
                self.set(ip.at(4), &length(ip.at(40))?);
            }
        }
        if shape.profile != Profile::Esp {
            self.set(shape.transport(4), &length(shape.transport(0))?);
        }
        Ok(())
    }
}

/// How the IP-ID of an IPv4 header goes from packet to packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum IdMode {
    #[default]
    Sequential,
    /// The same, with its bytes exchanged.
    Swapped,
    Random,
    /// The SID flag of RFC 3843, which other implementations use in these profiles too.
    Constant,
}

impl IdMode {
    pub fn of(is_random: bool, is_in_network_order: bool) -> Self {
        match (is_random, is_in_network_order) {
            (true, _) => Self::Random,
            (false, true) => Self::Sequential,
            (false, false) => Self::Swapped,
        }
    }

    /// From the field to the counter, or back.
    #[inline(always)]
    pub fn ordered(self, id: u16) -> u16 {
        if self == Self::Swapped { id.swap_bytes() } else { id }
    }
}

/// What both ends know of a flow besides its last header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Control {
    /// As [`Shape::ips`].
    pub ids: [IdMode; 2],
    pub has_checksum: bool,
    pub ts_stride: u32,
    /// In milliseconds.
    pub time_stride: u32,
}

impl Control {
    pub const INITIAL: Self =
        Self { ids: [IdMode::Sequential; 2], has_checksum: false, ts_stride: 1, time_stride: 0 };

    /// The header that IP-ID fields are about: the innermost of IPv4 whose ID is not random.
    #[inline(always)]
    pub fn id_holder(&self, shape: &Shape) -> Option<usize> {
        let holds = |index: usize| shape.ips[index].is_v4 && self.ids[index] != IdMode::Random;
        if holds(shape.inner()) { Some(shape.inner()) } else { holds(0).then_some(0) }
    }
}
