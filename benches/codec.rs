//! GSE encapsulation and decapsulation in memory, beside a plain copy and the `dvb-gse` crate.

use std::hint::black_box;

use dvb_gse::bbframe::BBFrame;
use dvb_gse::gsepacket::GSEPacketDefrag;
use gsehub_benches::{noise, processor, race};
use gsehub_engine::reassemble::{Receiver, ReceiverConfig};
use gsehub_wire::Simd;
use gsehub_wire::bbframe::{BbHeader, Frame, MAX_DATA_FIELD};
use gsehub_wire::gse::{Label, Pdu, Put, Sender, SenderOptions};

const FRAME_LEN: usize = BbHeader::LEN + MAX_DATA_FIELD;
/// With as much again for the output, this fits a level 2 cache, where a copy is hard to match.
const INPUT_BYTES: usize = 200_000;
const IMIX: [usize; 12] = [46, 46, 46, 46, 46, 46, 46, 576, 576, 576, 576, 1500];

type FrameBuffer = [u8; FRAME_LEN];

fn main() {
    println!("{}, SIMD path {}", processor(), Simd::detect());
    println!("ns a packet; ratios are medians of alternating rounds, with their quartiles\n");
    println!("| frame | copy in | encap | over copy | copy out | decap | over copy | dvb-gse | over decap |");
    println!("|---|---|---|---|---|---|---|---|---|");
    for (name, sizes) in [("64", &[46][..]), ("IMIX", &IMIX), ("1518", &[1500])] {
        let lengths = packet_lengths(sizes);
        let bytes: Vec<u8> = noise(1).map(|number| number as u8).take(lengths.iter().sum()).collect();
        println!("| {name} | {} |", measure(&pdus(&bytes, &lengths), &bytes).join(" | "));
    }
}

/// Whole sets of `sizes`, shuffled.
fn packet_lengths(sizes: &[usize]) -> Vec<usize> {
    let mut keyed: Vec<(u64, usize)> =
        noise(2).zip(sizes.repeat(INPUT_BYTES / sizes.iter().sum::<usize>())).collect();
    keyed.sort_unstable();
    keyed.into_iter().map(|(_, len)| len).collect()
}

/// Each has another six-byte label than the one before, so that none is re-used.
fn pdus<'a>(mut bytes: &'a [u8], lengths: &[usize]) -> Vec<Pdu<'a>> {
    let pdu = |(index, &len): (usize, &usize)| Pdu {
        protocol: 0x0800,
        label: Label::six([2, 0, 0, 0, 0, index as u8]).expect("not all zeros"),
        data: bytes.split_off(..len).expect("bytes for every packet"),
    };
    lengths.iter().enumerate().map(pdu).collect()
}

fn measure(pdus: &[Pdu<'_>], all_bytes: &[u8]) -> [String; 8] {
    let simd = Simd::detect();
    let mut frames = vec![[0; FRAME_LEN]; 2 * INPUT_BYTES / FRAME_LEN];
    let mut plain = frames.clone();
    let mut sender = Sender::new(SenderOptions::default(), simd);
    let mut count = 0;
    let [copy_in, encap] = race(
        pdus.len(),
        [&mut || copy_into(black_box(pdus), black_box(&mut plain)), &mut || {
            count = encapsulate(&mut sender, black_box(pdus), black_box(&mut frames))
        }],
    );

    let frames = &frames[..count];
    let peer_frames: Vec<BBFrame> = frames
        .iter()
        .map(|frame| BBFrame::copy_from_slice(Frame::parse(frame).expect("a frame").bytes()))
        .collect();
    let lengths: Vec<u16> = pdus.iter().map(|pdu| pdu.data.len() as u16).collect();
    let (mut copied, mut decapsulated) = (vec![0; all_bytes.len()], vec![0; all_bytes.len()]);
    let (mut receiver, mut peer) = (Receiver::new(ReceiverConfig::default(), simd), GSEPacketDefrag::new());
    let [copy_out, decap, dvb_gse] = race(
        pdus.len(),
        [
            &mut || copy_out_of(black_box(&plain), black_box(&lengths), black_box(&mut copied)),
            &mut || decapsulate(&mut receiver, simd, black_box(frames), black_box(&mut decapsulated)),
            // It is spared the copy out that the other two make.
            &mut || peer_decapsulate(&mut peer, &peer_frames, |data| _ = black_box(data)),
        ],
    );

    let mut from_peer = Vec::new();
    peer_decapsulate(&mut peer, &peer_frames, |data| from_peer.extend_from_slice(data));
    assert!([copied, decapsulated, from_peer].iter().all(|output| output == all_bytes), "wrong output");
    assert!(receiver.counters().reassembled > 0, "no packet was fragmented, so the CRC never ran");

    let [copy_in_ns, encap_ns, copy_out_ns, decap_ns, dvb_gse_ns] =
        [&copy_in, &encap, &copy_out, &decap, &dvb_gse].map(|timing| format!("{:.1}", timing.median()));
    [
        copy_in_ns,
        encap_ns,
        encap.over(&copy_in),
        copy_out_ns,
        decap_ns,
        decap.over(&copy_out),
        dvb_gse_ns,
        dvb_gse.over(&decap),
    ]
}

#[inline(never)]
fn copy_into(pdus: &[Pdu<'_>], frames: &mut [FrameBuffer]) {
    let mut rest = frames.as_flattened_mut();
    for pdu in pdus {
        rest.split_off_mut(..pdu.data.len()).expect("room").copy_from_slice(pdu.data);
    }
}

#[inline(never)]
fn copy_out_of(frames: &[FrameBuffer], lengths: &[u16], mut output: &mut [u8]) {
    let mut rest = frames.as_flattened();
    for len in lengths.iter().map(|&len| usize::from(len)) {
        output.split_off_mut(..len).expect("room").copy_from_slice(rest.split_off(..len).expect("input"));
    }
}

/// Returns the number of frames.
#[inline(never)]
fn encapsulate(sender: &mut Sender, mut pdus: &[Pdu<'_>], frames: &mut [FrameBuffer]) -> usize {
    let (mut count, mut put) = (0, Put::Whole);
    while !pdus.is_empty() {
        let (header, field) = frames[count].split_at_mut(BbHeader::LEN);
        let mut writer = sender.begin(field);
        while let [pdu, rest @ ..] = pdus {
            put = if put == Put::Part { writer.resume(pdu.data, 0) } else { writer.put(*pdu, 0) };
            if put != Put::Whole {
                break;
            }
            pdus = rest;
        }
        header.copy_from_slice(&writer.finish().header.to_bytes());
        count += 1;
    }
    count
}

#[inline(never)]
fn decapsulate(receiver: &mut Receiver, simd: Simd, frames: &[FrameBuffer], mut output: &mut [u8]) {
    for frame in frames {
        receiver.handle_frame(&Frame::parse(frame).expect("a frame"), |received| {
            let data = received.payload.data;
            simd.copy(output.split_off_mut(..data.len()).expect("room"), data);
        });
    }
}

fn peer_decapsulate(peer: &mut GSEPacketDefrag, frames: &[BBFrame], mut deliver: impl FnMut(&[u8])) {
    for frame in frames {
        peer.defragment(frame).expect("a frame").for_each(|pdu| deliver(pdu.data()));
    }
}
