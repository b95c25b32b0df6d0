//! Packets written by hand from the figures of RFC 3095, of the kinds that the corpus lacks.

use gsehub_wire::DropReason::{self, *};
use gsehub_wire::hcfb;
use gsehub_wire::net::checksum;
use gsehub_wire::rohc::{Decompressor, Element, Packet};
use proptest::collection::vec;
use proptest::prelude::*;

const PAYLOAD: &[u8] = b"voice";
const SOURCE: [u8; 4] = [192, 0, 2, 1];
const MILLISECOND: u64 = 1_000_000;

/// Bit by bit, as in appendix A of RFC 4815.
fn crc(width: u32, bytes: &[u8]) -> u32 {
    let polynomial =
        [0b110, 0b111_1001, 0b1110_0000][[3, 7, 8].iter().position(|&own| own == width).unwrap()];
    let bits = bytes.iter().flat_map(|byte| (0..8).map(move |bit| u32::from(byte >> bit & 1)));
    bits.fold((1 << width) - 1, |state, bit| (state >> 1) ^ (((state ^ bit) & 1) * polynomial))
}

/// Each value with its number of bits.
fn pack(fields: &[(u32, u32)]) -> Vec<u8> {
    let bits = Vec::from_iter(
        fields.iter().flat_map(|&(value, count)| (0..count).rev().map(move |bit| (value >> bit & 1) as u8)),
    );
    assert_eq!(bits.len() % 8, 0);
    bits.chunks(8).map(|byte| byte.iter().fold(0, |all, bit| all << 1 | bit)).collect()
}

/// With whether each of its bytes is CRC-DYNAMIC.
type Header = (Vec<u8>, fn(usize) -> bool);

/// IPv4 in an optional outer IPv4, then UDP without a checksum, then optional RTP.
#[derive(Clone, Default)]
struct Flow {
    outer_id: Option<u32>,
    id: u32,
    ttl: u8,
    /// The whole of an authentication header.
    ah: Vec<u8>,
    is_rtp: bool,
    sn: u32,
    ts: u32,
    second_byte: u8,
    csrcs: Vec<u8>,
}

impl Flow {
    fn rtp() -> Self {
        Self { id: 5000, ttl: 64, is_rtp: true, sn: 100, ts: 16_007, ..Self::default() }
    }

    fn headers(&self) -> Vec<Header> {
        let mut headers = Vec::<Header>::new();
        let len = |headers: &[(Vec<u8>, _)]| {
            (PAYLOAD.len() + headers.iter().map(|header| header.0.len()).sum::<usize>()) as u32
        };
        if self.is_rtp {
            let fixed = pack(&[
                (0x80 + self.csrcs.len() as u32, 8),
                (self.second_byte.into(), 8),
                (self.sn, 16),
                (self.ts, 32),
                (0xABCD, 32),
            ]);
            headers.push((
                fixed.into_iter().chain(self.csrcs.iter().flat_map(|&csrc| [csrc; 4])).collect(),
                |at| (1..8).contains(&at),
            ));
        }
        headers.push((pack(&[(5004, 16), (5006, 16), (8 + len(&headers), 16), (0, 16)]), |at| at >= 4));
        headers.push((self.ah.clone(), |_| true));
        for (id, protocol) in [(Some(self.id), if self.ah.is_empty() { 17 } else { 51 }), (self.outer_id, 4)]
        {
            let Some(id) = id else { break };
            let start = pack(&[
                (0x4500, 16),
                (20 + len(&headers), 16),
                (id, 16),
                (0, 16),
                (self.ttl.into(), 8),
                (protocol, 8),
                (0, 16),
            ]);
            let mut ip = [&start[..], &SOURCE, &SOURCE].concat();
            let sum = checksum::of(&ip);
            ip[10..12].copy_from_slice(&sum.to_be_bytes());
            headers.push((ip, |at| matches!(at, 2..6 | 10..12)));
        }
        headers.into_iter().rev().collect()
    }

    fn packet(&self) -> Vec<u8> {
        self.headers().into_iter().flat_map(|header| header.0).chain(PAYLOAD.to_vec()).collect()
    }

    fn crc(&self, width: u32) -> (u32, u32) {
        let part = |wanted: bool| {
            self.headers().into_iter().flat_map(move |(bytes, is_dynamic)| {
                (0..).zip(bytes).filter(move |&(at, _)| is_dynamic(at) == wanted)
            })
        };
        (crc(width, &Vec::from_iter(part(false).chain(part(true)).map(|(_, byte)| byte))), width)
    }

    fn static_chain(&self) -> Vec<u8> {
        let ip = |protocol: u8| [&[0x40, protocol][..], &SOURCE, &SOURCE].concat();
        let ssrc = if self.is_rtp { pack(&[(0xABCD, 32)]) } else { vec![] };
        [self.outer_id.map_or(vec![], |_| ip(4)), ip(17), pack(&[(5004, 16), (5006, 16)]), ssrc].concat()
    }

    /// With a stride of 160.
    fn dynamic_chain(&self, id_flags: u32) -> Vec<u8> {
        let ip = |id: u32| pack(&[(0, 8), (self.ttl.into(), 8), (id, 16), (id_flags, 8)]);
        let list = if self.ah.is_empty() { vec![0] } else { [&[0x21, 1, 0x80, 51], &self.ah[1..]].concat() };
        let top = match self.is_rtp {
            true => pack(&[
                (0x90, 8),
                (self.second_byte.into(), 8),
                (self.sn, 16),
                (self.ts, 32),
                (0, 8),
                (0b0101, 8),
                (0x8000 | 160, 16),
            ]),
            false => pack(&[(self.sn, 16)]),
        };
        [self.outer_id.map_or(vec![], |id| [ip(id), vec![0]].concat()), ip(self.id), list, vec![0, 0], top]
            .concat()
    }

    fn sealed(&self, kind: u8, chains: &[u8]) -> Vec<u8> {
        let mut bytes = [&[kind, if self.is_rtp { 1 } else { 2 }, 0], chains].concat();
        bytes[2] = crc(8, &bytes) as u8;
        bytes
    }

    /// Moves on by so many packets, and then by so many more strides and IP-IDs.
    fn step(&mut self, packets: u32, strides: u32, ids: u32) {
        (self.sn, self.ts, self.id) =
            (self.sn + packets, self.ts + 160 * (packets + strides), self.id + packets + ids);
        self.outer_id = self.outer_id.map(|id| id + packets);
    }

    fn scaled(&self) -> u32 {
        self.ts / 160
    }

    fn offset(&self) -> u32 {
        self.id.wrapping_sub(self.sn)
    }

    fn uo_0(&self) -> Vec<u8> {
        pack(&[(0, 1), (self.sn, 4), self.crc(3)])
    }

    /// A UOR-2-TS whose extension has no bits of its fields.
    fn before_extension_3(&self) -> Vec<u8> {
        pack(&[(0b110, 3), (self.scaled(), 5), (1, 1), (0, 1), (self.sn, 6), (1, 1), self.crc(7)])
    }
}

#[derive(Default)]
struct Link {
    context: Decompressor,
    now: u64,
}

impl Link {
    fn after_ir(flow: &Flow, id_flags: u32) -> Self {
        let mut link = Self::default();
        link.expect(flow, &flow.sealed(0xFD, &[flow.static_chain(), flow.dynamic_chain(id_flags)].concat()));
        link
    }

    fn send(&mut self, header: &[u8]) -> Result<Vec<u8>, DropReason> {
        let (pdu, mut out) = ([header, PAYLOAD].concat(), Vec::new());
        let Element::Packet(bytes) = Element::parse(&pdu)? else { panic!("no packet") };
        self.now += 20 * MILLISECOND;
        self.context.decompress(&Packet::parse(bytes, false)?, self.now, &mut out).map(|()| out)
    }

    #[track_caller]
    fn expect(&mut self, flow: &Flow, header: &[u8]) {
        assert_eq!(self.send(header), Ok(flow.packet()));
    }

    /// The context has taken all that came before.
    #[track_caller]
    fn expect_steady(&mut self, flow: &mut Flow) {
        flow.step(1, 0, 0);
        self.expect(flow, &flow.uo_0());
    }
}

const IN_ORDER: u32 = 0x20;

#[test]
fn every_base_header_and_short_extension_of_rtp_is_read() {
    type Case = ([u32; 3], fn(&Flow) -> Vec<(u32, u32)>);
    let cases: [Case; 10] = [
        ([2, 0, 30], |f| vec![(0b100, 3), (f.offset(), 5), (0, 1), (f.sn, 4), f.crc(3)]),
        ([14, 10, 0], |f| vec![(0b101, 3), (f.scaled(), 5), (0, 1), (f.sn, 4), f.crc(3)]),
        ([60, 0, 31], |f| vec![(0b110, 3), (f.offset(), 5), (0, 2), (f.sn, 6), (0, 1), f.crc(7)]),
        ([100, 0, 255], |f| {
            vec![
                (0b100, 3),
                (f.offset() >> 3, 5),
                (1, 1),
                (f.sn >> 3, 4),
                f.crc(3),
                (0, 2),
                (f.sn, 3),
                (f.offset(), 3),
            ]
        }),
        ([1, 150, 200], |f| {
            vec![
                (0b100, 3),
                (f.offset() >> 3, 5),
                (1, 1),
                (f.sn >> 3, 4),
                f.crc(3),
                (1, 2),
                (f.sn, 3),
                (f.offset(), 3),
                (f.scaled(), 8),
            ]
        }),
        ([400, 0, 200], |f| {
            vec![
                (0b110, 3),
                (f.offset() >> 3, 5),
                (0, 2),
                (f.sn >> 3, 6),
                (1, 1),
                f.crc(7),
                (0, 2),
                (f.sn, 3),
                (f.offset(), 3),
            ]
        }),
        ([9, 9, 40_000], |f| {
            vec![
                (0b110, 3),
                (f.offset() >> 11, 5),
                (0, 2),
                (f.sn >> 3, 6),
                (1, 1),
                f.crc(7),
                (2, 2),
                (f.sn, 3),
                (f.offset(), 11),
                (f.scaled(), 8),
            ]
        }),
        ([90, 90, 0], |f| {
            vec![
                (0b110, 3),
                (f.scaled() >> 3, 5),
                (2, 2),
                (f.sn >> 3, 6),
                (1, 1),
                f.crc(7),
                (0, 2),
                (f.sn, 3),
                (f.scaled(), 3),
            ]
        }),
        ([1, 190, 255], |f| {
            vec![
                (0b110, 3),
                (f.scaled() >> 3, 5),
                (2, 2),
                (f.sn >> 3, 6),
                (1, 1),
                f.crc(7),
                (1, 2),
                (f.sn, 3),
                (f.scaled(), 3),
                (f.offset(), 8),
            ]
        }),
        ([1, 49_000, 7], |f| {
            vec![
                (0b110, 3),
                (f.scaled() >> 11, 5),
                (2, 2),
                (f.sn >> 3, 6),
                (1, 1),
                f.crc(7),
                (2, 2),
                (f.sn, 3),
                (f.scaled(), 11),
                (f.offset(), 8),
            ]
        }),
    ];
    for ([packets, strides, ids], fields) in cases {
        let mut flow = Flow::rtp();
        let mut link = Link::after_ir(&flow, IN_ORDER);
        flow.step(packets, strides, ids);
        link.expect(&flow, &pack(&fields(&flow)));
        link.expect_steady(&mut flow);
    }
}

#[test]
fn with_a_random_ip_id_both_fields_of_an_extension_are_the_time_stamp() {
    let mut flow = Flow::rtp();
    let mut link = Link::after_ir(&flow, 0x40);
    for (kind, bits, strides) in [(0, 3, 300), (1, 11, 90_000), (2, 19, 9_000_000)] {
        flow.step(1, strides, 777);
        let base = [(0b110, 3), (flow.scaled() >> bits, 6), (0, 1), (flow.sn >> 3, 6), (1, 1), flow.crc(7)];
        link.expect(
            &flow,
            &[pack(&base), pack(&[(kind, 2), (flow.sn, 3), (flow.scaled(), bits), (flow.id, 16)])].concat(),
        );
    }
}

#[test]
fn udp_has_its_own_extensions_with_a_field_for_the_outer_ip_id() {
    let mut flow = Flow { outer_id: Some(9), is_rtp: false, ..Flow::rtp() };
    let mut link = Link::after_ir(&flow, IN_ORDER);
    for (kind, ids, outer_ids) in [(0, 7, 0), (1, 2000, 0), (2, 255, 2047)] {
        flow.step(256, 0, ids);
        flow.outer_id = flow.outer_id.map(|id| id + outer_ids);
        let outer = flow.outer_id.unwrap().wrapping_sub(flow.sn);
        let choices =
            [vec![(flow.offset(), 3)], vec![(flow.offset(), 11)], vec![(outer, 11), (flow.offset(), 8)]];
        let fields = &choices[kind as usize][..];
        link.expect(
            &flow,
            &pack(
                &[&[(0b110, 3), (flow.sn >> 3, 5), (1, 1), flow.crc(7), (kind, 2), (flow.sn, 3)], fields]
                    .concat(),
            ),
        );
        link.expect_steady(&mut flow);
    }
}

#[test]
fn extension_3_after_a_short_crc_holds_for_one_packet() {
    let mut flow = Flow::rtp();
    let mut link = Link::after_ir(&flow, IN_ORDER);
    flow.step(1, 0, 3);
    let once = Flow { ttl: 9, second_byte: 0x80 | 13, ..flow.clone() };
    let base = pack(&[(0b100, 3), (flow.offset(), 5), (1, 1), (flow.sn, 4), once.crc(3)]);
    link.expect(&once, &[&base[..], &[0b1100_1011, 0b0100_0100, 9, 0b0111_0000, 13]].concat());
    link.expect_steady(&mut flow);
}

#[test]
fn a_new_random_flag_changes_what_its_own_base_header_is() {
    let mut flow = Flow::rtp();
    let mut link = Link::after_ir(&flow, IN_ORDER);
    flow.step(1, 41, 999);
    let base = pack(&[(0b110, 3), (flow.scaled(), 6), (0, 1), (flow.sn, 6), (1, 1), flow.crc(7)]);
    link.expect(&flow, &[base, pack(&[(0b1100_1010, 8), (0b0000_0110, 8), (flow.id, 16)])].concat());
}

#[test]
fn csrc_lists_are_read_in_all_four_encodings() {
    let mut flow = Flow::rtp();
    let mut link = Link::after_ir(&flow, IN_ORDER);
    let items = |csrcs: &[u8]| Vec::from_iter(csrcs.iter().flat_map(|&csrc| [csrc; 4]));
    let lists: [(&[u8], Vec<u8>); 6] = [
        (&[1, 2, 3], [vec![0b0010_0011, 1, 0x89, 0xA0], items(&[1, 2, 3])].concat()),
        (&[4, 1, 2, 5, 3], [vec![0b0110_1011, 2, 1, 0b0100_1000, 0xC0], items(&[4, 5])].concat()),
        (&[1, 5], vec![0b1010_0101, 3, 2, 0b0101_0111]),
        (
            &[2, 3, 6],
            [vec![0b1111_0000, 4, 1, 0b1100_1111, 0xFF, 0b1001_0000, 0, 0x80 | 100], items(&[6])].concat(),
        ),
        // Indexes alone, and then with no generation.
        (&[6, 4], vec![0b0011_0010, 5, 100, 3]),
        (&[5], vec![0b0000_0001, 0x40]),
    ];
    for (csrcs, list) in lists {
        flow.step(1, 0, 0);
        let sent = Flow { csrcs: csrcs.into(), ..flow.clone() };
        link.expect(&sent, &[&sent.before_extension_3()[..], &[0b1100_1001, 0b0100_0100], &list].concat());
        flow.csrcs = if list[0] & 0x20 == 0 { flow.csrcs } else { sent.csrcs };
        link.expect_steady(&mut flow);
    }
    let unknown =
        [&flow.before_extension_3()[..], &[0b1100_1001, 0b0100_0100, 0b1010_0001, 9, 77, 0x7F]].concat();
    assert_eq!(link.send(&unknown), Err(CompressionNoContext));
}

#[test]
fn an_authentication_header_sends_its_data_and_at_times_its_sequence_number() {
    let ah =
        |sequence: u32, data: u32| pack(&[(17, 8), (2, 8), (0, 16), (77, 32), (sequence, 32), (data, 32)]);
    let mut flow = Flow { ah: ah(0x1000, 1), ..Flow::rtp() };
    let mut link = Link::after_ir(&flow, IN_ORDER);
    for (sequence, field) in [
        (0x1002, vec![]),
        (0x1050, vec![0x50]),
        (0x7654_3210, pack(&[(1, 1), (0x7654_3210, 31)])),
        (0x7654_3212, vec![]),
    ] {
        flow.step(2, 0, 0);
        flow.ah = ah(sequence, !sequence);
        let header = if field.is_empty() {
            flow.uo_0()
        } else {
            [flow.before_extension_3(), vec![0b1100_1010, 0b0000_1100, 0x40], field].concat()
        };
        link.expect(&flow, &[header, pack(&[(!sequence, 32)])].concat());
    }
}

#[test]
fn with_a_time_stride_the_clock_bridges_a_silence() {
    let mut flow = Flow::rtp();
    let mut link = Link::after_ir(&flow, IN_ORDER);
    flow.step(1, 0, 0);
    link.expect(&flow, &[&flow.before_extension_3()[..], &[0b1100_1001, 0b0100_0001, 20]].concat());
    flow.step(1, 500, 0);
    link.now += 497 * 20 * MILLISECOND;
    link.expect(&flow, &pack(&[(0b101, 3), (flow.scaled(), 5), (0, 1), (flow.sn, 4), flow.crc(3)]));
}

#[test]
fn the_chains_may_come_apart_after_padding_and_feedback_and_rtp_may_become_udp() {
    let (mut flow, mut link) = (Flow::rtp(), Link::default());
    assert_eq!(link.send(&flow.sealed(0xF8, &flow.dynamic_chain(IN_ORDER))), Err(CompressionNoContext));
    assert_eq!(link.send(&flow.sealed(0xFC, &flow.static_chain())), Ok(vec![]));
    assert_eq!(link.send(&flow.uo_0()), Err(CompressionNoContext));
    link.expect(
        &flow,
        &[&[0xE0, 0xE0, 0xF2, 1, 2, 0xF0, 1, 9][..], &flow.sealed(0xF8, &flow.dynamic_chain(IN_ORDER))]
            .concat(),
    );
    link.expect_steady(&mut flow);
    flow.is_rtp = false;
    link.expect(&flow, &flow.sealed(0xF8, &flow.dynamic_chain(IN_ORDER)));
    link.expect_steady(&mut flow);
    assert_eq!(Element::parse(&[0xF1, 0, 0xE0]), Ok(Element::Nothing));
}

#[test]
fn failures_lower_the_state_step_by_step() {
    let mut flow = Flow::rtp();
    let mut link = Link::after_ir(&flow, IN_ORDER);
    let long =
        |flow: &Flow| pack(&[(0b110, 3), (flow.scaled(), 5), (2, 2), (flow.sn, 6), (0, 1), flow.crc(7)]);
    let fail = |link: &mut Link, mut header: Vec<u8>, times: usize| {
        *header.last_mut().unwrap() ^= 1;
        (0..times).for_each(|_| assert_eq!(link.send(&header), Err(CompressionCrc)));
    };
    fail(&mut link, flow.uo_0(), 1);
    link.expect_steady(&mut flow);
    fail(&mut link, flow.uo_0(), 2);
    assert_eq!(link.send(&flow.uo_0()), Err(CompressionNoContext));
    link.expect(&flow, &long(&flow));
    link.expect_steady(&mut flow);
    fail(&mut link, long(&flow), 6);
    assert_eq!(link.send(&long(&flow)), Err(CompressionNoContext));
}

#[test]
fn both_repairs_cost_two_packets() {
    for is_by_clock in [true, false] {
        let mut flow = Flow::rtp();
        let mut link = Link::after_ir(&flow, IN_ORDER);
        (0..5).for_each(|_| link.expect_steady(&mut flow));
        if is_by_clock {
            flow.step(50, 0, 0);
            link.now += 50 * 20 * MILLISECOND;
        } else {
            // As if damage had passed the CRC.
            let mut wrong = flow.clone();
            wrong.step(9, 0, 0);
            link.expect(&wrong, &wrong.uo_0());
        }
        for _ in 0..2 {
            flow.step(1, 0, 0);
            assert_eq!(link.send(&flow.uo_0()), Err(CompressionRepair), "{is_by_clock}");
        }
        link.expect_steady(&mut flow);
    }
}

#[test]
fn hcfb_has_its_four_headers() {
    let bytes = |text: &str| {
        Vec::from_iter((0..text.len() / 2).map(|at| u8::from_str_radix(&text[2 * at..][..2], 16).unwrap()))
    };
    let v6 = "20010db8000000000000000000000001ff0e0000000000000000000000000001";
    let examples = [
        (
            1,
            0,
            "450000201234400040117c9ac0000201e9fc00011388138a000c67fe".into(),
            "0010204500123440004011c0000201e9fc00011388138a".into(),
        ),
        (1, 1, "450000201235400040117c99c0000201e9fc00011388138a000c67fe".into(), "0011211235".into()),
        (2, 0, format!("60000000000c1140{v6}1388138a000ce733"), format!("002060600000001140{v6}1388138a")),
        (2, 1, format!("60000000000c1140{v6}1388138a000ce733"), "002161".to_owned()),
    ];
    for (cid, number, ip, header) in examples {
        let [ip, pdu] = [ip, header].map(|text: String| bytes(&(text + "61626364")));
        let (context, mut written, mut restored) =
            (hcfb::Context::of(&ip).unwrap(), hcfb::Compressed::new(), Vec::new());
        context.write(&ip, cid, number, number == 0, &mut written);
        let packet = hcfb::Packet::parse(&pdu).unwrap();
        packet.restore(&context, &mut restored).unwrap();
        assert_eq!(
            (&written[..], packet.cid, packet.context(), restored),
            (&pdu[..pdu.len() - 4], cid, (number == 0).then_some(context), ip)
        );
    }
}

proptest! {
    #[test]
    fn any_bytes_in_any_context_are_read_without_a_panic(
        (is_rtp, has_two, has_large_cid) in any::<(bool, bool, bool)>(),
        pdus in vec((prop::sample::select(vec![&[][..], &[0xC0, 0, 0x80], &[0xC0, 0x80], &[0xF8, 1], &[0xFD, 1, 0, 0x40, 17]]), vec(prop_oneof![any::<u8>(), 0xC0u8.., 0u8..64], 0..60)), 40),
    ) {
        let link = Link::after_ir(&Flow { is_rtp, outer_id: has_two.then_some(1), ..Flow::rtp() }, IN_ORDER);
        for (start, rest) in pdus {
            let (pdu, mut out) = ([start, &rest].concat(), Vec::new());
            if let Ok(packet) = Packet::parse(&pdu, has_large_cid) && link.context.clone().decompress(&packet, u64::MAX, &mut out).is_ok() {
                prop_assert!(out.len() < pdu.len() + 256);
            }
            if let Ok(packet) = hcfb::Packet::parse(&[&[0, 0, 0x20, 0x45], &rest[..]].concat()) && let Some(context) = packet.context() {
                prop_assert_eq!(packet.restore(&context, &mut out), Ok(()));
            }
        }
    }
}
