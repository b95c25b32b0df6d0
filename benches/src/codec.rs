//! The GSE codec in memory, beside a plain copy of the same packets into or out of frames.

use std::hint::black_box;

use anyhow::ensure;
use gsehub_engine::reassemble::{Receiver, ReceiverConfig};
use gsehub_wire::Simd;
use gsehub_wire::bbframe::{BbHeader, Frame, MAX_DATA_FIELD};
use gsehub_wire::gse::{Label, Pdu, Put, Sender, SenderOptions};

use crate::{Row, Size, noise, race};

const FRAME_LEN: usize = BbHeader::LEN + MAX_DATA_FIELD;
/// With as much again for the output, this fits a level 2 cache, where a copy is hard to match.
const INPUT_BYTES: usize = 200_000;

pub type FrameBuffer = [u8; FRAME_LEN];

/// Packets, back to back.
pub struct Input {
    pub bytes: Vec<u8>,
    pub lengths: Vec<u16>,
}

impl Input {
    pub fn new(size: Size) -> Self {
        let lengths = size.lengths(INPUT_BYTES / size.mean_len());
        let total = lengths.iter().copied().map(usize::from).sum();
        let mut bytes: Vec<u8> = noise(1).map(|number| number as u8).take(total).collect();
        let mut rest = &mut bytes[..];
        for len in &lengths {
            // A section leaves it to IP to say where its packet ends.
            let [high, low] = len.to_be_bytes();
            rest.split_off_mut(..(*len).into()).expect("bytes for every packet")[..4]
                .copy_from_slice(&[0x45, 0, high, low]);
        }
        Self { bytes, lengths }
    }

    /// Each has another six-byte label than the one before, so that none is re-used.
    pub(crate) fn pdus(&self) -> Vec<Pdu<'_>> {
        let mut bytes = &self.bytes[..];
        let pdu = |(index, &len): (usize, &u16)| Pdu {
            protocol: 0x0800,
            label: Label::six([2, 0, 0, 0, 0, index as u8]).expect("not all zeros"),
            data: bytes.split_off(..len.into()).expect("bytes for every packet"),
        };
        self.lengths.iter().enumerate().map(pdu).collect()
    }

    pub fn frames(&self) -> Vec<FrameBuffer> {
        let mut frames = vec![[0; FRAME_LEN]; 2 * INPUT_BYTES / FRAME_LEN];
        let count = encapsulate(
            &mut Sender::new(SenderOptions::default(), Simd::detect()),
            &self.pdus(),
            &mut frames,
        );
        frames.truncate(count);
        frames
    }
}

pub fn measure(size: Size) -> anyhow::Result<[Row; 2]> {
    let (input, simd) = (Input::new(size), Simd::detect());
    let (pdus, count) = (input.pdus(), input.frames().len());
    let [mut frames, mut plain] = [(); 2].map(|()| vec![[0; FRAME_LEN]; count]);
    let mut sender = Sender::new(SenderOptions::default(), simd);
    let [copy_in, encap] = race(
        pdus.len(),
        [&mut || copy_into(black_box(&pdus), black_box(plain.as_flattened_mut())), &mut || {
            _ = encapsulate(&mut sender, black_box(&pdus), black_box(&mut frames))
        }],
    );

    let [mut copied, mut decapsulated] = [(); 2].map(|()| vec![0; input.bytes.len()]);
    let mut receiver = Receiver::new(ReceiverConfig::default(), simd);
    let [copy_out, decap] = race(
        pdus.len(),
        [
            &mut || {
                copy_out_of(
                    black_box(plain.as_flattened()),
                    black_box(&input.lengths),
                    black_box(&mut copied),
                )
            },
            &mut || decapsulate(&mut receiver, simd, black_box(&frames), black_box(&mut decapsulated)),
        ],
    );
    ensure!(
        copied == input.bytes && decapsulated == input.bytes,
        "the codec gave other bytes than it was given"
    );
    ensure!(receiver.counters().reassembled > 0, "no packet was fragmented, so the CRC never ran");

    let working_set = input.bytes.len() + count * FRAME_LEN;
    Ok([("codec-encap", encap, copy_in), ("codec-decap", decap, copy_out)]
        .map(|(name, own, copy)| Row::new(name, size, &own, ("a plain copy", &copy), working_set)))
}

#[inline(never)]
pub(crate) fn copy_into(pdus: &[Pdu<'_>], mut rest: &mut [u8]) {
    for pdu in pdus {
        rest.split_off_mut(..pdu.data.len()).expect("room").copy_from_slice(pdu.data);
    }
}

#[inline(never)]
pub(crate) fn copy_out_of(mut rest: &[u8], lengths: &[u16], mut output: &mut [u8]) {
    for len in lengths.iter().map(|&len| usize::from(len)) {
        output.split_off_mut(..len).expect("room").copy_from_slice(rest.split_off(..len).expect("input"));
    }
}

/// Returns the number of frames.
#[inline(never)]
pub(crate) fn encapsulate(sender: &mut Sender, mut pdus: &[Pdu<'_>], frames: &mut [FrameBuffer]) -> usize {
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
pub fn decapsulate(receiver: &mut Receiver, simd: Simd, frames: &[FrameBuffer], mut output: &mut [u8]) {
    for frame in frames {
        receiver.handle_frame(&Frame::parse(frame).expect("a frame"), |received| {
            let data = received.payload.data;
            simd.copy(output.split_off_mut(..data.len()).expect("room"), data);
        });
    }
}
