//! Header compression from end to end, with flows that do all that flows can do.

use gsehub_engine::compress::{
    Channel, Compressor, CompressorConfig, Decompressor, DecompressorConfig, Scheme,
};
use gsehub_engine::{MILLISECOND, Nanos, SECOND};
use gsehub_wire::DropReason::{self, *};
use gsehub_wire::gse::Label;
use gsehub_wire::net::checksum;
use gsehub_wire::rohc;
use proptest::collection::vec;
use proptest::prelude::*;

#[derive(Debug, Clone, Default)]
struct Ip {
    is_v6: bool,
    tos: u8,
    ttl: u8,
    dont_fragment: bool,
    counter: u16,
    /// Rising, swapped, random, constant, or rising in leaps.
    behaviour: u8,
    /// A bit for each of hop-by-hop options, routing, AH and, before another IP header, GRE.
    extensions: u8,
}

#[derive(Debug, Clone, Default)]
struct Flow {
    port: u16,
    /// From the inner one out.
    ips: Vec<Ip>,
    /// UDP, RTP or ESP.
    kind: u8,
    sn: u32,
    ts: u32,
    stride: u32,
    rtp: [u8; 2],
    csrcs: Vec<u8>,
    lacks_checksum: bool,
    tunnel_sn: u32,
}

fn hash(number: u32) -> u32 {
    (number ^ number >> 7).wrapping_mul(0x9E37_79B1).rotate_left(13).wrapping_mul(0x85EB_CA6B)
}

impl Flow {
    fn voice(port: u16) -> Self {
        Self { port, ips: vec![Ip::default()], kind: 1, stride: 160, ..Self::default() }
    }

    fn next(&mut self) -> Vec<u8> {
        (self.sn, self.ts, self.tunnel_sn) =
            (self.sn.wrapping_add(1), self.ts.wrapping_add(self.stride), self.tunnel_sn.wrapping_add(1));
        let (noise, port) = (hash(self.sn).to_be_bytes(), self.port.to_be_bytes());
        let mut payload = vec![7; 1 + usize::from(noise[0] % 9)];
        if self.kind == 1 {
            let flags = [0x80 | self.rtp[0] & 0x30 | self.csrcs.len() as u8, self.rtp[1] & 0x9F];
            let csrcs = Vec::from_iter(self.csrcs.iter().flat_map(|&csrc| [csrc; 4]));
            payload = [
                &flags[..],
                &self.sn.to_be_bytes()[2..],
                &self.ts.to_be_bytes(),
                &[1, 2, 3, 4],
                &csrcs,
                &payload,
            ]
            .concat();
            self.rtp[1] &= 0x7F;
        }
        let addresses = vec![9; if self.ips[0].is_v6 { 32 } else { 8 }];
        let (mut next, mut bytes) = (50, [&port[..], &port, &self.sn.to_be_bytes(), &payload].concat());
        if self.kind < 2 {
            let len = (bytes.len() as u16).to_be_bytes();
            bytes[4..8].copy_from_slice(&[len[0], len[1], 0, 0]);
            let sum = checksum::of(&[&addresses[..], &[0, 17], &len, &bytes].concat());
            bytes[6..8].copy_from_slice(
                &if self.lacks_checksum {
                    0
                } else if sum == 0 {
                    0xFFFF
                } else {
                    sum
                }
                .to_be_bytes(),
            );
            next = 17;
        }
        for ip in &mut self.ips {
            let sequence = self.tunnel_sn.to_be_bytes();
            let ethertype = if next == 4 { [8, 0] } else { [0x86, 0xDD] };
            for (bit, protocol) in [(8, 47), (4, 51), (2, 43), (1, 0)] {
                if ip.extensions & bit == 0 || (protocol == 47 && !matches!(next, 4 | 41)) {
                    continue;
                }
                let header = match protocol {
                    47 if ip.extensions & 1 == 0 => [[0, 0], ethertype].concat(),
                    47 => [&[0xB0, 0][..], &ethertype, &noise[2..], &[0, 0, 5, 5, 5, 5], &sequence].concat(),
                    51 => [&[next, 2, 0, 0, 0, 0, 0, 1][..], &sequence, &noise].concat(),
                    _ => vec![next, 0, 1, 4, 0, 0, 0, ip.ttl],
                };
                (next, bytes) = (protocol, [header, bytes].concat());
            }
            ip.counter = ip
                .counter
                .wrapping_add([1, 1, 0, 0, 1 + u16::from(noise[1] % 40)][usize::from(ip.behaviour % 5)]);
            let id = match ip.behaviour % 5 {
                1 => ip.counter.to_le_bytes(),
                2 => [noise[2], noise[3]],
                _ => ip.counter.to_be_bytes(),
            };
            let len = (bytes.len() as u16 + if ip.is_v6 { 0 } else { 20 }).to_be_bytes();
            let mut header = match ip.is_v6 {
                true => [&[0x60 | ip.tos >> 4, ip.tos << 4 | 1, 2, 3][..], &len, &[next, ip.ttl], &[9; 32]]
                    .concat(),
                false => [
                    &[0x45, ip.tos][..],
                    &len,
                    &id,
                    &[u8::from(ip.dont_fragment) << 6, 0, ip.ttl, next, 0, 0],
                    &[9; 8],
                ]
                .concat(),
            };
            if !ip.is_v6 {
                let sum = checksum::of(&header);
                header[10..12].copy_from_slice(&sum.to_be_bytes());
            }
            (next, bytes) = (if ip.is_v6 { 41 } else { 4 }, [header, bytes].concat());
        }
        bytes
    }

    fn change(&mut self, what: u8, by: u32) {
        let (count, small) = (self.ips.len(), by >> (by % 32));
        let ip = &mut self.ips[(by >> 8) as usize % count];
        match what {
            0 => ip.tos = by as u8,
            1 => ip.ttl = by as u8,
            2 => ip.dont_fragment = !ip.dont_fragment,
            3 => ip.behaviour = by as u8,
            4 => ip.counter = ip.counter.wrapping_add(small as u16),
            5 => ip.extensions = by as u8,
            6 => self.sn = self.sn.wrapping_add(small),
            7 => self.ts = self.ts.wrapping_add(small),
            // A silence.
            8 => {
                (self.ts, self.rtp[1]) =
                    (self.ts.wrapping_add(self.stride.wrapping_mul(small % 5000)), self.rtp[1] | 0x80)
            }
            9 => self.stride = small,
            10 => self.rtp = [by as u8, (by >> 8) as u8],
            11 => self.csrcs = (0..by % 16).map(|index| hash(index + by % 3) as u8).collect(),
            12 => self.lacks_checksum = !self.lacks_checksum,
            13 => self.tunnel_sn = self.tunnel_sn.wrapping_add(small),
            // Loss before the compressor.
            _ => (0..by % 20).for_each(|_| drop(self.next())),
        }
    }
}

fn flow() -> impl Strategy<Value = Flow> {
    let near_wrap = || {
        prop_oneof![
            any::<u32>(),
            (0..5000u32).prop_map(u32::wrapping_neg),
            (0..40u32).prop_map(u32::wrapping_neg)
        ]
    };
    let ip = (any::<(bool, bool)>(), near_wrap(), 0u8..5, prop_oneof![3 => Just(0), 1 => 0u8..16]).prop_map(
        |((is_v6, dont_fragment), counter, behaviour, extensions)| Ip {
            is_v6,
            dont_fragment,
            counter: counter as u16,
            behaviour,
            extensions,
            ..Ip::default()
        },
    );
    (prop_oneof![vec(ip.clone(), 1), vec(ip, 1..3)], 0u8..3, near_wrap(), near_wrap())
        .prop_map(|(ips, kind, sn, ts)| Flow { ips, kind, sn, ts, ..Flow::voice(0) })
}

struct Link {
    scheme: Scheme,
    compressor: Compressor,
    decompressor: Decompressor,
    now: Nanos,
    drops: Vec<DropReason>,
}

impl Link {
    fn new(scheme: Scheme, config: CompressorConfig) -> Self {
        let decompressor = Decompressor::new(DecompressorConfig::default());
        Self { scheme, compressor: Compressor::new(config), decompressor, now: 0, drops: Vec::new() }
    }

    fn compress(&mut self, label: Label, packet: &[u8]) -> (u16, Vec<u8>) {
        let new =
            self.compressor.compress(self.scheme, (Channel::new(0, label), 0), self.now, packet, [65_535, 0]);
        new.map_or((0x0800, packet.to_vec()), |new| {
            (new.protocol, [new.header, &packet[new.old_len..]].concat())
        })
    }

    fn decompress(&mut self, label: Label, (protocol, pdu): &(u16, Vec<u8>)) -> Option<Vec<u8>> {
        if !self.decompressor.takes(*protocol) {
            return Some(pdu.clone());
        }
        self.decompressor
            .decompress(Channel::new(0, label), self.now, (*protocol, pdu), |reason| self.drops.push(reason))
            .map(Vec::from)
    }

    /// The bytes that stand for the headers, if it comes back.
    #[track_caller]
    fn cross(&mut self, flow: &mut Flow) -> usize {
        let packet = flow.next();
        let pdu = self.compress(Label::NONE, &packet);
        self.now += 20 * MILLISECOND;
        assert_eq!(self.decompress(Label::NONE, &pdu).as_ref(), Some(&packet));
        pdu.1.len() + 40 - packet.len()
    }
}

/// HCfB fills in a UDP checksum that was zero.
fn is_same(scheme: Scheme, sent: &[u8], received: &[u8]) -> bool {
    let is_filled =
        scheme == Scheme::Hcfb && sent[0] == 0x45 && sent[26..28] == [0; 2] && sent.len() == received.len();
    sent == received || (is_filled && sent[..26] == received[..26] && sent[28..] == received[28..])
}

proptest! {
    #[test]
    fn packets_come_back_whatever_flows_do_and_loss_within_the_window_costs_no_other(
        scheme in prop::sample::select(vec![Scheme::Rohc, Scheme::Rohc, Scheme::Rohc, Scheme::Hcfb]),
        mut flows in prop_oneof![vec(flow(), 1..4), vec(flow(), 1..40)],
        (window, contexts, large_cids, is_strict) in (prop_oneof![0u8..5, 0..=rohc::MAX_WINDOW], 1u32..30, any::<bool>(), any::<bool>()),
        (calm, loss) in (prop::sample::select(vec![15u32, 60, 400]), prop::sample::select(vec![0u8, 50, 240])),
        events in vec(any::<(u32, u32, u8)>(), 600),
    ) {
        let defaults = CompressorConfig::default();
        let options = rohc::Options { window, is_strict, ..defaults.options };
        let mut link = Link::new(scheme, CompressorConfig { contexts, large_cids, options, ..defaults });
        // A flow may have several contexts, whose losses in a row are counted apart by their CIDs.
        let (mut held, mut lost, count) = (vec![None; flows.len()], std::collections::BTreeMap::new(), flows.len());
        for (choice, by, fate) in events {
            let (index, what) = ((choice >> 16) as usize % count, choice % calm);
            let (flow, label) = (&mut flows[index], Label::three([0, 0, (index % 2) as u8]));
            flow.port = 5000 + 2 * index as u16;
            link.now += if what == 8 { u64::from(by % 8) * SECOND } else { u64::from(by % 4) * MILLISECOND };
            if what < 15 {
                flow.change(what as u8, by);
            }
            // Reordering before the compressor.
            let Some(packet) = (if hash(by).is_multiple_of(calm) { held[index].replace(flow.next()) } else { Some(flow.next()) }) else { continue };
            let pdu = link.compress(label, &packet);
            let cid = match pdu.0 {
                rohc::ETHERTYPE => rohc::Packet::parse(&pdu.1, large_cids).unwrap().cid,
                0x0800 => continue,
                _ => u16::from_be_bytes([pdu.1[0], pdu.1[1]]) >> 4,
            };
            let (owner, in_a_row, heard_at) = lost.entry((label, cid)).or_insert((index, 0, 0));
            // HCfB forgets a context that it has not heard of for long, however few packets that is.
            let is_forgotten = scheme == Scheme::Hcfb && link.now > *heard_at + 2 * SECOND && *owner == index;
            if fate < loss && *in_a_row < window && !is_forgotten {
                *in_a_row += 1;
                continue;
            }
            (*owner, *in_a_row, *heard_at) = (index, 0, link.now);
            let back = link.decompress(label, &pdu);
            prop_assert!(back.as_ref().is_some_and(|back| is_same(scheme, &packet, back)), "{:?}\n{:02x?}\n{:02x?}\n{:02x?}", link.drops, pdu, packet, back);
        }
    }
}

#[test]
fn each_change_takes_the_smallest_packet_for_the_length_of_the_window() {
    // With the two bytes of the UDP checksum.
    for (what, by, len) in [
        (8, 32 * 5 + 3, 4),
        (4, 32 * 4 + 3, 4),
        (4, 32 * 20 + 2, 5),
        (8, 32 * 100, 8),
        (1, 9, 8),
        (10, 0x0800, 8),
        (7, 32 * 2, 7),
    ] {
        let (mut link, mut flow) = (Link::new(Scheme::Rohc, CompressorConfig::default()), Flow::voice(5004));
        assert_eq!([(); 7].map(|()| link.cross(&mut flow)), [40, 41, 41, 41, 10, 3, 3]);
        flow.change(what, by);
        assert_eq!([(); 5].map(|()| link.cross(&mut flow)), [len, len, len, len, 3], "{what} by {by}");
    }
}

#[test]
fn every_behaviour_of_the_ip_id_is_learnt() {
    let (mut link, mut flow) = (Link::new(Scheme::Rohc, CompressorConfig::default()), Flow::voice(5004));
    for (behaviour, len) in [(1, 3), (2, 5), (3, 3), (0, 3), (2, 5), (0, 3)] {
        flow.ips[0].behaviour = behaviour;
        let lens = [(); 15].map(|()| link.cross(&mut flow));
        assert_eq!(lens[10..].iter().min(), Some(&len), "{behaviour}: {lens:?}");
    }
}

#[test]
fn a_receiver_that_joins_late_recovers_within_the_refresh_time() {
    for scheme in [Scheme::Rohc, Scheme::Hcfb] {
        let (mut link, mut flow) = (Link::new(scheme, CompressorConfig::default()), Flow::voice(5004));
        (0..4).for_each(|_| _ = link.cross(&mut flow));
        link.decompressor = Decompressor::new(DecompressorConfig::default());
        for _ in 0..99 {
            let pdu = link.compress(Label::NONE, &flow.next());
            assert_eq!(link.decompress(Label::NONE, &pdu), None);
            link.now += 20 * MILLISECOND;
        }
        (0..300).for_each(|_| _ = link.cross(&mut flow));
        assert_eq!(link.drops, [CompressionNoContext; 99]);
    }
}

#[test]
fn lone_packets_leave_cids_for_a_call_and_idle_contexts_give_way() {
    let mut link = Link::new(Scheme::Rohc, CompressorConfig::default());
    for port in 0..1000 {
        link.compress(Label::NONE, &Flow { kind: 0, ..Flow::voice(port) }.next());
    }
    let mut calls = Vec::from_iter((0..16).map(|call| Flow::voice(5000 + 2 * call)));
    let mut compressed = |link: &mut Link| {
        link.now += 20 * MILLISECOND;
        calls
            .iter_mut()
            .filter_map(|call| (link.compress(Label::NONE, &call.next()).0 == rohc::ETHERTYPE).then_some(()))
            .count()
    };
    let counts = [(); 120].map(|()| compressed(&mut link));
    assert_eq!([counts[20], counts[119]], [8, 16]);
    assert_eq!(
        [0, 11].map(|seconds| link.compressor.counters(link.now + seconds * SECOND).contexts),
        [16, 0]
    );
}

#[test]
fn a_cid_of_hcfb_rests_until_the_receiver_has_forgotten_it() {
    let mut link = Link::new(Scheme::Hcfb, CompressorConfig { contexts: 1, ..CompressorConfig::default() });
    let (mut old, mut new) = (Flow::voice(5004), Flow::voice(6000));
    (0..5).for_each(|_| _ = link.cross(&mut old));
    while link.compress(Label::NONE, &new.next()).0 == 0x0800 {
        link.now += 20 * MILLISECOND;
    }
    // All its full headers are lost.
    let pdus = [(); 4].map(|()| link.compress(Label::NONE, &new.next()));
    assert_eq!((pdus[3].1[2], link.decompress(Label::NONE, &pdus[3])), (0x21, None));
}

#[test]
fn segments_are_joined_for_each_channel_and_checked() {
    let (mut link, packet) = (Link::new(Scheme::Rohc, CompressorConfig::default()), Flow::voice(5004).next());
    let (_, ir) = link.compress(Label::NONE, &packet);
    // The FCS-32 of RFC 1662.
    let bits = ir.iter().flat_map(|byte| (0..8).map(move |bit| u32::from(byte >> bit & 1)));
    let unit = [
        &ir[..],
        &(!bits.fold(!0, |state: u32, bit| (state >> 1) ^ (((state ^ bit) & 1) * 0xEDB8_8320))).to_le_bytes(),
    ]
    .concat();
    let [first, last] = [(0xFE, &unit[..9]), (0xFF, &unit[9..])]
        .map(|(kind, bytes)| (rohc::ETHERTYPE, [&[0xE0, kind], bytes].concat()));
    let (whole, other) = ((rohc::ETHERTYPE, ir), Label::BROADCAST.to_mac().0.map(|_| 2));
    let (one, two) = (Label::NONE, Label::six(other).unwrap());
    let steps = [(one, &first), (two, &first), (one, &last), (two, &whole), (two, &last)];
    assert_eq!(
        steps.map(|(label, pdu)| link.decompress(label, pdu) == Some(packet.clone())),
        [false, false, true, true, false]
    );
    assert_eq!(link.drops, [CompressionSegment; 2]);
}

/// Prints the table of `docs/compression.md`.
#[test]
fn loss_beyond_the_window_costs_few_packets_more() {
    for (scheme, lacks_checksum) in [(Scheme::Rohc, false), (Scheme::Rohc, true), (Scheme::Hcfb, false)] {
        for (one_in, burst) in [(100, 1), (10, 1), (200, 3), (200, 10), (500, 50)] {
            let (mut link, mut flow) = (
                Link::new(scheme, CompressorConfig::default()),
                Flow { lacks_checksum, ..Flow::voice(5004) },
            );
            let (mut lost, mut extra, mut wrong, mut left) = (0, 0, 0, 0);
            for number in 0..100_000 {
                if hash(!number).is_multiple_of(100) {
                    let pause = hash(number) % 100;
                    (flow.ts, flow.rtp[1], link.now) =
                        (flow.ts + 160 * pause, 0x80, link.now + 20 * MILLISECOND * u64::from(pause));
                }
                let packet = flow.next();
                let pdu = link.compress(Label::NONE, &packet);
                left = if left == 0 && hash(number + 1).is_multiple_of(one_in) {
                    burst + u32::from(burst > 1)
                } else {
                    left
                };
                link.now += 20 * MILLISECOND;
                let is_lost = left > u32::from(burst > 1);
                left = left.saturating_sub(1);
                match (!is_lost).then(|| link.decompress(Label::NONE, &pdu)) {
                    None => lost += 1,
                    Some(None) => extra += 1,
                    Some(Some(back)) => wrong += u32::from(back != packet),
                }
            }
            println!(
                "{scheme:?}, checksum {}, bursts of {burst}: lost {lost}, extra {extra}, wrong {wrong}",
                !lacks_checksum
            );
            assert!(extra < lost && 5 * wrong < lost && (burst != 3 || extra + wrong == 0));
        }
    }
}
