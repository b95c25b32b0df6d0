//! The GSE codec with header compression, beside the same without.

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::time::Instant;

use anyhow::ensure;
use gsehub_engine::compress::{Channel, Compressor, CompressorConfig, Scheme, copy_header};
use gsehub_engine::reassemble::{Receiver, ReceiverConfig};
use gsehub_engine::{MILLISECOND, Nanos};
use gsehub_wire::Simd;
use gsehub_wire::gse::{Label, Pdu, Sender, SenderOptions};
use gsehub_wire::net::{ethernet, udp};

use crate::codec::{FrameBuffer, decapsulate, encapsulate};
use crate::{Lap, Row, Size, race_laps};

const FLOWS: usize = 1000;
const FLOWS_A_LABEL: usize = 4;
/// What a frame of 64 bytes holds.
const LEN: usize = 46;
const PACKET: Range<usize> = 128 - LEN..128;

/// Calls in RTP, with the default refreshes. Each lap takes the next packet of every one.
struct Calls {
    scheme: Scheme,
    count: u32,
    buffers: Vec<[u8; PACKET.end]>,
    compressor: Compressor,
    sender: Sender,
    frames: Vec<FrameBuffer>,
    receiver: Receiver,
    sent: Vec<u8>,
    received: Vec<u8>,
    is_intact: bool,
}

pub fn measure() -> anyhow::Result<Vec<Row>> {
    let (mut rows, [mut plain, mut rohc, mut hcfb]) = (Vec::new(), Scheme::ALL.map(Calls::new));
    for (way, index) in [("encap", 0), ("decap", 1)] {
        let [baseline, own @ ..] =
            race_laps([&mut || plain.lap()[index], &mut || rohc.lap()[index], &mut || hcfb.lap()[index]]);
        for (scheme, own) in [Scheme::Rohc, Scheme::Hcfb].into_iter().zip(own) {
            let (name, working_set) = (format!("{}-{way}", scheme.name()), FLOWS * (PACKET.end + 2 * LEN));
            rows.push(Row::new(
                &name,
                Size::USUAL[0],
                &own,
                ("the uncompressed codec", &baseline),
                working_set,
            ));
        }
    }
    ensure!(
        [&plain, &rohc, &hcfb].iter().all(|calls| calls.is_intact),
        "a codec gave other bytes than it was given"
    );
    let is_whole =
        |calls: &Calls| calls.receiver.compression().packets == u64::from(calls.count) * FLOWS as u64;
    ensure!(is_whole(&rohc) && is_whole(&hcfb), "some packets were not compressed");
    Ok(rows)
}

impl Calls {
    fn new(scheme: Scheme) -> Self {
        Self {
            scheme,
            count: 0,
            buffers: vec![[0; _]; FLOWS],
            compressor: Compressor::new(CompressorConfig::default()),
            sender: Sender::new(SenderOptions::default(), Simd::detect()),
            frames: vec![[0; _]; 10],
            receiver: Receiver::new(ReceiverConfig::default(), Simd::detect()),
            sent: Vec::new(),
            received: vec![0; FLOWS * LEN],
            is_intact: true,
        }
    }

    fn make_packets(&mut self) {
        self.count += 1;
        self.sent.clear();
        for (flow, buffer) in (0u32..).zip(&mut self.buffers) {
            let (packet, number) = (&mut buffer[PACKET], self.count + 97 * flow);
            packet[28..40].copy_from_slice(
                [0x8012_0000 | number & 0xFFFF, 160 * number, flow].map(u32::to_be_bytes).as_flattened(),
            );
            packet[40..].fill(number as u8);
            let [source, destination] = [0xC000_0201, 0x0A00_0000 + flow]
                .map(|host| SocketAddr::from((Ipv4Addr::from_bits(host), 16_384 + 2 * flow as u16)));
            udp::Flow { source, destination }.write(packet, number as u16, udp::Checksum::Computed);
            self.sent.extend_from_slice(packet);
        }
    }

    /// Its two halves.
    fn lap(&mut self) -> [Lap; 2] {
        self.make_packets();
        let (now, mut pdus) = (Nanos::from(self.count) * 20 * MILLISECOND, Vec::with_capacity(FLOWS));
        let start = Instant::now();
        for (flow, buffer) in black_box(&mut self.buffers).iter_mut().enumerate() {
            let label =
                Label::six([2, 0, 0, 0, 0, (flow % (FLOWS / FLOWS_A_LABEL)) as u8]).expect("not all zeros");
            let (mut protocol, mut from) = (ethernet::IPV4, PACKET.start);
            if let Some(new) = self.compressor.compress(
                self.scheme,
                (Channel::new(0, label), 0),
                now,
                &buffer[PACKET],
                [usize::MAX, 0],
            ) {
                (protocol, from) = (new.protocol, from + new.old_len - new.header.len());
                copy_header(&mut buffer[from..], new.header);
            }
            pdus.push(Pdu { protocol, label, data: &buffer[from..] });
        }
        let count = encapsulate(&mut self.sender, &pdus, &mut self.frames);
        let middle = Instant::now();
        self.receiver.set_time(now);
        decapsulate(
            &mut self.receiver,
            Simd::detect(),
            black_box(&self.frames[..count]),
            black_box(&mut self.received),
        );
        let times = [middle - start, middle.elapsed()];
        self.is_intact &= self.received == self.sent;
        times.map(|time| (time, FLOWS as u64))
    }
}
