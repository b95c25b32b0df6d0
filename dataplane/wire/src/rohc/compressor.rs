//! The compressor of one flow (section 5.3.1). Its IR, FO and SO states are the changes that it still has to repeat.

use std::hash::{Hash, Hasher};

use super::Compressed;
use super::chains::Refresh;
use super::changes::{Change, Changes};
use super::choice::{Choice, Extension, Needs, Reference};
use super::encoding::{Bits, Span};
use super::formats::{Field, Fields, NONE};
use super::framework::Cid;
use super::header::{
    Control, Header, IdMode, Profile, RTP_EXTENSION, RTP_MARKER, RTP_PADDING, Shape, Template, UDP,
};
use super::list::CSRCS;
use super::update::Announcement;

/// The most by which a compressed header is longer than the original.
pub const MAX_GROWTH: usize = 64;
/// The shortest packet can tell of no more.
pub const MAX_WINDOW: u8 = 13;

const REFERENCES: usize = 16;
/// An IP-ID that gains more than this on the sequence number is cheaper sent whole.
const MOST_ID_STEP: u16 = 16;
/// So many packets in a row show a new behaviour.
const PROOF: u8 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Options {
    /// So many packets of a flow may be lost in a row without harm to the next. Changes are sent once more than that.
    pub window: u8,
    /// Every so many packets one is an IR packet, and also when the last is `refresh_time` old.
    pub refresh_packets: u16,
    pub refresh_time: u64,
    /// The same for an IR-DYN packet, which mends a context after longer loss.
    pub repair_packets: u16,
    /// Keep to the letter of RFC 3095, which lacks the SID flag for an IP-ID that stays the same.
    pub is_strict: bool,
}

impl Options {
    /// Up to a quarter early, so that flows which start together do not all refresh in the same frame.
    pub fn refresh_after(&self, phase: u8) -> u64 {
        self.refresh_time - self.refresh_time / 1024 * u64::from(phase)
    }
}

/// A packet that a profile fits. Its hash is that of the fields which stay the same within a context.
#[derive(Debug, Clone, Copy)]
pub struct Flow<'a>(Header<&'a [u8]>);

impl<'a> Flow<'a> {
    /// As UDP or ESP.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header = Header { shape: Shape::parse(bytes)?, bytes };
        header.is_rebuildable().then_some(Self(header))
    }

    /// The short way to [`Self::parse`] and [`Self::as_rtp`] for plain IPv4. `each` is compiled for each shape.
    #[inline(always)]
    pub fn with_commonest<T>(bytes: &'a [u8], mut each: impl FnMut(Self) -> T) -> Option<T> {
        let udp = Header { shape: Shape::V4_UDP, bytes };
        let start = bytes
            .first_chunk::<29>()
            .filter(|start| start[0] == 0x45 && start[9] == UDP && udp.is_rebuildable())?;
        let rtp = Self(Header { shape: Shape::V4_RTP, bytes });
        match start[28] {
            first if first >> 6 != 2 => Some(each(Self(udp))),
            first if first & 15 == 0 && bytes.len() > 40 && !rtp.is_rtcp() => Some(each(rtp)),
            _ => None,
        }
    }

    #[inline(always)]
    fn is_rtcp(&self) -> bool {
        (72..=79).contains(&self.payload_type())
    }

    /// If it could be RTP, and is not RTCP.
    #[inline(always)]
    pub fn as_rtp(&self) -> Option<Self> {
        let Header { shape, bytes } = self.0;
        let rtp = Self(Header { shape: shape.with_rtp(bytes)?, bytes });
        (!rtp.is_rtcp()).then_some(rtp)
    }

    /// The bytes that a compressed header stands for.
    #[inline(always)]
    pub fn header_len(&self) -> usize {
        self.0.shape.len()
    }

    /// Of UDP: the source's, and the destination's.
    pub fn ports(&self) -> [u16; 2] {
        [0, 2].map(|offset| self.0.word(self.0.shape.transport(offset)))
    }

    /// Of RTP.
    #[inline(always)]
    pub fn payload_type(&self) -> u8 {
        self.0.byte(self.0.shape.rtp(1)) & !RTP_MARKER
    }

    /// Of RTP.
    pub fn has_csrcs(&self) -> bool {
        !self.0.csrcs().is_empty()
    }

    /// Of RTP.
    pub fn ssrc(&self) -> u32 {
        self.0.long(self.0.shape.rtp(8))
    }
}

/// Gives `each` the fields of the static chain.
#[inline(always)]
fn visit_static(header: &Header<impl AsRef<[u8]>>, mut each: impl FnMut(u64)) {
    let shape = &header.shape;
    for &ip in shape.ips() {
        header.get(ip.addresses()).as_chunks().0.iter().for_each(|word| each(u64::from_ne_bytes(*word)));
        if !ip.is_v4 {
            each((header.long(ip.at(0)) & 0xF_FFFF).into());
        }
    }
    let ssrc = if shape.profile == Profile::Rtp { header.long(shape.rtp(8)) } else { 0 };
    each(u64::from(header.long(shape.transport(0))) << 32 | u64::from(ssrc));
}

impl Hash for Flow<'_> {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u8(self.0.shape.profile as u8);
        visit_static(&self.0, |word| hasher.write_u64(word));
    }
}

#[derive(Debug, Clone)]
#[repr(C)]
pub struct Compressor {
    changes: Changes,
    control: Control,
    /// All that it has sent.
    packets: u64,
    refresh_at: u64,
    /// For [`Options::refresh_after`].
    phase: u8,
    /// The packets in a row that have [followed](Self::follows) from the one before.
    run: u8,
    since_refresh: u16,
    since_repair: u16,
    generations: [u8; 3],
    /// For each IP-ID, another behaviour, and the packets in a row that have shown it.
    rival_ids: [(IdMode, u8); 2],
    /// The same for the absence of a UDP checksum.
    without_checksum: u8,
    /// The last step of the time stamp, and how often it has come.
    ts_step: (u32, u8),
    /// By the number of the packet.
    references: [Reference; REFERENCES],
    last: Template,
}

impl Compressor {
    pub fn new(flow: &Flow<'_>, phase: u8, options: &Options) -> Self {
        let (header, mut last, mut changes) = (&flow.0, Template::EMPTY, Changes::default());
        let mut control = Control { has_checksum: header.udp_checksum() != 0, ..Control::INITIAL };
        for (mode, &ip) in control.ids.iter_mut().zip(header.shape.ips()) {
            if !options.is_strict && header.dont_fragment(ip) && header.id(ip) == 0 {
                *mode = IdMode::Constant;
            }
        }
        last.copy_from(header);
        changes.note(Change::Static, true, options.window + 1);
        Self {
            changes,
            control,
            packets: 0,
            refresh_at: 0,
            phase,
            run: 0,
            since_refresh: 0,
            since_repair: 0,
            generations: [0; 3],
            rival_ids: Default::default(),
            without_checksum: 0,
            ts_step: (0, 0),
            references: Default::default(),
            last,
        }
    }

    /// Whether the packet is of its flow.
    #[inline(always)]
    pub fn takes(&self, Flow(new): &Flow<'_>) -> bool {
        if self.has_shape(&new.shape) {
            is_same_flow(&self.last.seen_as(new.shape), new)
        } else {
            self.takes_other_shape(new.shape, new.bytes)
        }
    }

    /// This and the other slow ways take a header in parts, so that the quick way can keep it in registers.
    #[inline(never)]
    fn takes_other_shape(&self, shape: Shape, bytes: &[u8]) -> bool {
        is_same_flow(&self.last.seen_as(self.last.shape), &Header { shape, bytes })
    }

    #[inline(always)]
    fn has_shape(&self, shape: &Shape) -> bool {
        if shape.is(Shape::V4_RTP) || shape.is(Shape::V4_UDP) {
            self.last.shape.is(*shape)
        } else {
            self.last.shape == *shape
        }
    }

    /// Writes what takes the place of the headers of a packet that it [takes](Self::takes).
    #[inline(always)]
    pub fn compress(
        &mut self,
        Flow(header): &Flow<'_>,
        cid: Cid,
        now: u64,
        options: &Options,
        out: &mut Compressed,
    ) {
        let (shape, ips) = (&header.shape, header.shape.ips());
        let new = Reference {
            sn: header.sequence().unwrap_or(self.packets as u16 as u32),
            ts: header.timestamp(),
            ids: [header.id(ips[0]), header.id(ips[shape.inner()])],
        };
        let has_static = self.changes.has(Change::Static)
            || self.since_refresh >= options.refresh_packets
            || now >= self.refresh_at;
        let is_refresh = has_static || self.since_repair >= options.repair_packets;
        let old = self.references[(self.packets as usize + REFERENCES - 1) % REFERENCES];
        let is_same =
            self.has_shape(shape) && !shape.has_lists && !differs(&self.last.seen_as(*shape), header);
        // While each packet follows from the last, there is nothing to learn, and the window need not be searched.
        self.run = if self.follows(shape, &old, &new) { self.run.saturating_add(1) } else { 0 };
        let is_known =
            is_same && self.run > PROOF && self.control.has_checksum == (header.udp_checksum() != 0);
        if is_known {
            self.without_checksum = 0;
        } else if self.packets > 0 {
            self.observe(*shape, header.bytes, old, new, options);
        }
        if self.run > options.window && !is_refresh && self.changes.is_empty() && !has_marker(header) {
            cid.write((new.sn as u8 & 15) << 3 | header.digest().crc(3), out);
            self.write_tail(header, out);
        } else {
            self.write_other(
                Header { shape: *shape, bytes: header.bytes },
                Reference { ..new },
                cid,
                [is_refresh, has_static],
                options,
                out,
            );
            if has_static {
                (self.since_refresh, self.refresh_at) =
                    (0, now.saturating_add(options.refresh_after(self.phase)));
            }
        }
        (self.since_refresh, self.since_repair) = (self.since_refresh + 1, self.since_repair + 1);
        self.references[self.packets as usize % REFERENCES] = new;
        self.packets += 1;
        self.last.copy_from(header);
    }

    #[inline(never)]
    fn write_other(
        &mut self,
        header: Header<&[u8]>,
        new: Reference,
        cid: Cid,
        [is_refresh, has_static]: [bool; 2],
        options: &Options,
        out: &mut Compressed,
    ) {
        if let Some(choice) = (!is_refresh).then(|| self.choose(&header, &new, options)).flatten() {
            self.write(&header, &new, choice, cid, out);
            self.write_tail(&header, out);
        } else {
            // The checksum in these packets sets the context.
            self.set_checksum(header.udp_checksum() != 0, options);
            Refresh { cid, has_static, sn: new.sn, control: &self.control, generations: self.generations }
                .write(&header, out);
            self.since_repair = 0;
        }
        self.changes.count_packet();
    }

    /// Those that the receiver may have had last, from the newest.
    #[inline(always)]
    fn window(&self, options: &Options) -> impl Iterator<Item = &Reference> + Clone {
        let newest = self.packets as usize + REFERENCES - 1;
        (0..usize::from(options.window) + 1).map(move |back| &self.references[(newest - back) % REFERENCES])
    }

    /// Notes how the packet differs from the one before.
    #[inline(never)]
    fn observe(&mut self, shape: Shape, bytes: &[u8], old: Reference, new: Reference, options: &Options) {
        let (header, repeats) = (Header { shape, bytes }, options.window + 1);
        let distance = shape.profile.distance(old.sn, new.sn);
        self.observe_fields(&header, distance, repeats);
        for (index, _) in shape.ips().iter().enumerate().filter(|(_, ip)| ip.is_v4) {
            self.observe_id(index, [old.ids[index], new.ids[index]], distance, options);
        }
        // A zero can be sent in the field for a while, which is cheaper than changing to and fro.
        self.without_checksum =
            if header.udp_checksum() == 0 { self.without_checksum.saturating_add(1) } else { 0 };
        if self.without_checksum == 0 || self.without_checksum > 4 * repeats {
            self.set_checksum(self.without_checksum == 0, options);
        }
        if shape.profile == Profile::Rtp && distance == 1 {
            self.observe_ts(new.ts.wrapping_sub(old.ts), repeats);
        }
    }

    /// Those that seldom change.
    fn observe_fields(&mut self, header: &Header<&[u8]>, distance: i32, repeats: u8) {
        let shape = &header.shape;
        for (index, &ip) in shape.ips().iter().enumerate() {
            let (last, before) = (&self.last, self.last.shape.ips()[index]);
            self.changes.note(Change::Tos(index), last.tos(before) != header.tos(ip), repeats);
            self.changes.note(
                Change::Ttl(index),
                last.byte(before.ttl_at()) != header.byte(ip.ttl_at()),
                repeats,
            );
            self.changes.note(
                Change::DontFragment(index),
                last.dont_fragment(before) != header.dont_fragment(ip),
                repeats,
            );
        }
        if shape.has_lists || self.last.shape.has_lists {
            self.observe_lists(header, distance, repeats);
        }
        if shape.profile == Profile::Rtp {
            let [first, second] =
                (self.last.word(self.last.shape.rtp(0)) ^ header.word(shape.rtp(0))).to_be_bytes();
            self.changes.note(Change::RtpFlags, first & (RTP_PADDING | RTP_EXTENSION) != 0, repeats);
            self.changes.note(Change::PayloadType, second & !RTP_MARKER != 0, repeats);
            if header.csrcs() != self.last.csrcs() {
                self.note_list(CSRCS, repeats);
            }
        }
    }

    fn set_checksum(&mut self, has_checksum: bool, options: &Options) {
        self.changes.note(Change::Dynamic, has_checksum != self.control.has_checksum, options.window + 1);
        self.control.has_checksum = has_checksum;
    }

    fn observe_id(&mut self, index: usize, [old, new]: [u16; 2], distance: i32, options: &Options) {
        let follows = |mode: IdMode| {
            mode.ordered(new).wrapping_sub(mode.ordered(old)).wrapping_sub(distance as u16) <= MOST_ID_STEP
        };
        let current = self.control.ids[index];
        let shown = match current {
            IdMode::Sequential | IdMode::Swapped if follows(current) => current,
            _ if old == new && !options.is_strict => IdMode::Constant,
            _ => [IdMode::Sequential, IdMode::Swapped]
                .into_iter()
                .find(|&mode| follows(mode))
                .unwrap_or(IdMode::Random),
        };
        let (rival, count) = &mut self.rival_ids[index];
        (*rival, *count) = (
            shown,
            if shown == current {
                0
            } else if shown == *rival {
                *count + 1
            } else {
                1
            },
        );
        if shown != current && (*count >= PROOF || current == IdMode::Constant || self.packets == 1) {
            let needs_chain = current == IdMode::Constant || shown == IdMode::Constant;
            (self.control.ids[index], *count) = (shown, 0);
            self.changes.note(
                if needs_chain { Change::Dynamic } else { Change::IdMode(index) },
                true,
                options.window + 1,
            );
        }
    }

    /// Video has steps of zero, and silence those of many strides. Neither changes the stride.
    fn observe_ts(&mut self, step: u32, repeats: u8) {
        if (1..1 << 29).contains(&step) {
            let is_first = self.ts_step.0 == 0;
            self.ts_step = (step, if step == self.ts_step.0 { self.ts_step.1.saturating_add(1) } else { 1 });
            if step != self.control.ts_stride && (is_first || self.ts_step.1 >= PROOF) {
                self.control.ts_stride = step;
                self.changes.note(Change::Stride, true, repeats);
            }
        }
    }

    fn observe_lists(&mut self, header: &Header<&[u8]>, distance: i32, repeats: u8) {
        let mut expected = self.last;
        expected.advance_lists(distance);
        for (index, &ip) in header.shape.ips().iter().enumerate() {
            let (before, items) = (expected.shape.ips()[index], header.items(ip));
            let is_irregular = |at: &usize| items.iter().any(|item| item.irregular.contains(at));
            let is_same = expected.byte(before.protocol_at()) == header.byte(ip.protocol_at())
                && before.list().len() == ip.list().len()
                && before
                    .list()
                    .zip(ip.list())
                    .all(|(old, new)| expected.byte(old) == header.byte(new) || is_irregular(&new));
            if !is_same {
                self.note_list(index, repeats);
            }
        }
    }

    fn note_list(&mut self, list: usize, repeats: u8) {
        self.generations[list] = self.generations[list].wrapping_add(1);
        self.changes.note(Change::List(list), true, repeats);
    }

    /// Whether all that changes has moved on by one step.
    #[inline(always)]
    fn follows(&self, shape: &Shape, old: &Reference, new: &Reference) -> bool {
        // A plain loop, as closures were not all inlined, and so lost sight of the shape.
        let mut follows = shape.profile.distance(old.sn, new.sn) == 1 && self.is_linear(shape, old, new);
        for (index, ip) in shape.ips().iter().enumerate() {
            follows &= match self.control.ids[index] {
                _ if !ip.is_v4 => true,
                IdMode::Constant => old.ids[index] == new.ids[index],
                // It may have become any other.
                IdMode::Random => {
                    new.ids[index].wrapping_sub(old.ids[index]) > 1 + MOST_ID_STEP
                        && new.ids[index].swap_bytes().wrapping_sub(old.ids[index].swap_bytes())
                            > 1 + MOST_ID_STEP
                }
                mode => old.id_offset(index, mode) == new.id_offset(index, mode),
            };
        }
        follows
    }

    /// Not across a wrap-around, which changes the offset (RFC 4815, 4.4.2).
    #[inline(always)]
    fn is_linear(&self, shape: &Shape, old: &Reference, new: &Reference) -> bool {
        let expected = i64::from(shape.profile.distance(old.sn, new.sn)) * i64::from(self.control.ts_stride);
        shape.profile != Profile::Rtp || i64::from(new.ts) - i64::from(old.ts) == expected
    }

    fn choose(&self, header: &Header<&[u8]>, new: &Reference, options: &Options) -> Option<Choice> {
        let (shape, window, stride) = (&header.shape, self.window(options), self.control.ts_stride);
        let has_stride = !self.changes.has(Change::Stride);
        let is_scalable = has_stride && window.clone().all(|old| old.ts % stride == new.ts % stride);
        let ts_span = |unit: u32| {
            Span::of(window.clone().map(|old| ((new.ts / unit).wrapping_sub(old.ts / unit) as i32).into()))
        };
        let id_bits = |index: usize| match self.control.ids[index] {
            _ if !shape.ips()[index].is_v4 => 0,
            IdMode::Random | IdMode::Constant => 0,
            _ if self.changes.has(Change::IdMode(index)) => 16,
            mode => {
                let gains = window
                    .clone()
                    .map(|old| new.id_offset(index, mode).wrapping_sub(old.id_offset(index, mode)));
                (16 - gains.max().unwrap_or(0).leading_zeros()) as u8
            }
        };
        let holder = self.control.id_holder(shape);
        let needs = Needs {
            profile: shape.profile,
            sn: Span::of(window.clone().map(|old| shape.profile.distance(old.sn, new.sn).into())),
            is_linear: has_stride && window.clone().all(|old| self.is_linear(shape, old, new)),
            scaled: is_scalable.then(|| ts_span(stride)),
            unscaled: ts_span(1),
            id: holder.map(id_bits),
            outer_id: if holder == Some(1) { id_bits(0) } else { 0 },
            has_marker: has_marker(header),
            has_changes: !self.changes.is_empty(),
        };
        needs.choose().filter(|_| !self.changes.has(Change::Dynamic))
    }

    fn write(&self, header: &Header<&[u8]>, new: &Reference, choice: Choice, cid: Cid, out: &mut Compressed) {
        let is_unscaled = matches!(choice.extension, Extension::Third { is_unscaled: true, .. });
        let offset = |index: usize| new.id_offset(index, self.control.ids[index]).into();
        let mut fields = Fields::default();
        for (field, value) in [
            (Field::Sn, new.sn),
            (Field::Ts, if is_unscaled { new.ts } else { new.ts / self.control.ts_stride }),
            (Field::Id, self.control.id_holder(&header.shape).map_or(0, offset)),
            (Field::OuterId, offset(0)),
            (Field::Marker, has_marker(header).into()),
            (Field::More, (!matches!(choice.extension, Extension::Short(&NONE))).into()),
            (Field::Crc, header.digest().crc(choice.base.count(Field::Crc)).into()),
        ] {
            fields[field] = Bits { value, count: choice.count(field) };
        }
        choice.base.write(&mut fields, Some(cid), out);
        match choice.extension {
            Extension::Short(format) => format.write(&mut fields, None, out),
            Extension::Third { .. } => {
                let Self { control, changes, generations, .. } = self;
                Announcement { header, control, changes: *changes, generations: *generations, is_unscaled }
                    .write(&mut fields, out)
            }
        }
    }

    /// The fields that are sent as they are.
    #[inline(always)]
    fn write_tail(&self, header: &Header<&[u8]>, out: &mut Compressed) {
        for (index, &ip) in header.shape.ips().iter().enumerate() {
            if ip.is_v4 && self.control.ids[index] == IdMode::Random {
                append(out, header.id(ip));
            }
            if header.shape.has_lists && !self.changes.has(Change::List(index)) {
                header
                    .items(ip)
                    .into_iter()
                    .for_each(|item| out.extend(header.get(item.irregular).iter().copied()));
            }
        }
        if self.control.has_checksum {
            append(out, header.udp_checksum());
        }
    }
}

#[inline(always)]
fn append(out: &mut Compressed, field: u16) {
    out.try_extend_from_slice(&field.to_be_bytes()).expect("it has room for the longest header");
}

#[inline(always)]
fn has_marker(header: &Header<&[u8]>) -> bool {
    header.shape.profile == Profile::Rtp && header.byte(header.shape.rtp(1)) & RTP_MARKER != 0
}

#[inline(always)]
fn is_same_flow(old: &Header<&[u8]>, new: &Header<&[u8]>) -> bool {
    let (before, after) = (&old.shape, &new.shape);
    let mut is_same = (before.profile, before.inner()) == (after.profile, after.inner());
    for (&one, &other) in before.ips().iter().zip(after.ips()) {
        is_same = is_same
            && old.get(one.addresses()) == new.get(other.addresses())
            && (one.is_v4 || (old.long(one.at(0)) ^ new.long(other.at(0))) & 0xF_FFFF == 0);
    }
    is_same
        && old.long(before.transport(0)) == new.long(after.transport(0))
        && (after.profile != Profile::Rtp || old.long(before.rtp(8)) == new.long(after.rtp(8)))
}

/// Whether two headers of one shape may differ in a field that seldom changes.
#[inline(always)]
fn differs(old: &Header<&[u8]>, new: &Header<&[u8]>) -> bool {
    let (shape, mut changed) = (&new.shape, 0);
    for ip in shape.ips() {
        for at in [ip.at(0), ip.at(6), ip.ttl_at() & !1] {
            changed |= old.word(at) ^ new.word(at);
        }
    }
    changed != 0
        || (shape.profile == Profile::Rtp
            && (old.word(shape.rtp(0)) != new.word(shape.rtp(0)) || !new.csrcs().is_empty()))
}
