//! The receiver: takes frames or transport packets, and delivers PDUs. Its GSE is that of GOST R 56451 annex B.

use gsehub_wire::bbframe::{BbHeader, Frame, StreamFormat, TsDeframer};
use gsehub_wire::crc::Crc32;
use gsehub_wire::gse::{self, Label, LabelField, LabelFilter, MAX_PACKET_LEN, Packet, Pdu, Split};
use gsehub_wire::ts::{PacketBytes, Pid, Units};
use gsehub_wire::{DropReason, Quirk, Simd};

use super::delivery::{Delivery, OnlyPdus, Received, ReceiverCounters, Sink};
use super::demultiplexer::{DataPid, Demultiplexer, Reader};
use super::fragments::{Fragments, STREAMS, Start};
use crate::Nanos;
use crate::compress::{CompressionCounters, Decompressor, DecompressorConfig};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ReceiverConfig {
    /// Follow only this stream. The frames of a single-stream carrier count as ISI 0.
    pub isi: Option<u8>,
    /// In transport streams, follow only this PID.
    pub pid: Option<Pid>,
    pub filter: LabelFilter,
    /// Accept a Total_Length that is 2 too high.
    pub lenient: bool,
    /// The PDUs that can be open at once, over all streams. Each may come to use 64 KiB.
    pub buffers: u16,
    pub decompressor: DecompressorConfig,
}

impl Default for ReceiverConfig {
    fn default() -> Self {
        Self {
            isi: None,
            pid: None,
            filter: LabelFilter::default(),
            lenient: false,
            buffers: 256,
            decompressor: DecompressorConfig::default(),
        }
    }
}

#[derive(Debug)]
pub struct Receiver {
    isi: Option<u8>,
    pid: Option<Pid>,
    packets: PacketReader,
    /// For each stream, the start of a GSE-HEM packet whose end is in a later frame.
    slices: Box<[Slice]>,
    slice_bytes: Box<[u8]>,
    /// For each stream.
    deframers: Box<[TsDeframer]>,
    demultiplexer: Demultiplexer,
}

#[derive(Debug, Clone, Copy, Default)]
struct Slice {
    len: usize,
    /// The label that it may re-use, from the frame in which it started.
    reusable: Option<Label>,
}

impl Receiver {
    pub fn new(config: ReceiverConfig, simd: Simd) -> Self {
        let fragments = Fragments::new(config.buffers, config.lenient, simd);
        Self {
            isi: config.isi,
            pid: config.pid,
            packets: PacketReader {
                filter: config.filter,
                fragments,
                simd,
                delivery: Delivery { decompressor: Decompressor::new(config.decompressor), now: 0 },
                counters: ReceiverCounters::default(),
            },
            slices: vec![Slice::default(); STREAMS].into(),
            slice_bytes: vec![0; STREAMS * MAX_PACKET_LEN].into(),
            deframers: vec![TsDeframer::default(); STREAMS].into(),
            demultiplexer: Demultiplexer::new(),
        }
    }

    /// Without those of [`Self::compression`], which take a while to gather.
    pub fn counters(&self) -> &ReceiverCounters {
        &self.packets.counters
    }

    pub fn compression(&self) -> CompressionCounters {
        self.packets.delivery.decompressor.counters(self.packets.delivery.now)
    }

    /// Only header compression needs it: to forget old contexts, and to repair others after loss.
    #[inline]
    pub fn set_time(&mut self, now: Nanos) {
        self.packets.delivery.now = now;
    }

    /// Goes on with the counters of `old` and, if the two reassemble alike, with its open PDUs.
    pub fn take_over(&mut self, old: &mut Self) {
        std::mem::swap(&mut self.deframers, &mut old.deframers);
        std::mem::swap(&mut self.demultiplexer, &mut old.demultiplexer);
        if self.packets.fragments.is_like(&old.packets.fragments) {
            std::mem::swap(&mut self.packets.fragments, &mut old.packets.fragments);
            std::mem::swap(&mut self.slices, &mut old.slices);
            std::mem::swap(&mut self.slice_bytes, &mut old.slice_bytes);
        } else {
            old.finish();
        }
        self.packets.delivery.decompressor.take_over(&mut old.packets.delivery.decompressor);
        self.set_time(old.packets.delivery.now);
        self.packets.counters += &old.packets.counters;
    }

    /// The PDUs of which only a part has arrived.
    pub fn open(&self) -> usize {
        self.packets.fragments.open()
    }

    /// The PIDs that have been found to carry IP.
    pub fn data_pids(&self) -> impl Iterator<Item = DataPid> {
        self.demultiplexer.data_pids()
    }

    #[inline]
    pub fn handle_frame(&mut self, frame: &Frame<'_>, deliver: impl FnMut(Received<'_>)) {
        self.read_frame(frame, &mut OnlyPdus(deliver));
    }

    /// Takes a packet of a plain transport stream.
    #[inline]
    pub fn handle_packet(&mut self, packet: &PacketBytes, deliver: impl FnMut(Received<'_>)) {
        self.read_packet(packet, &mut OnlyPdus(deliver));
    }

    /// Takes a PDU that came in nothing, as on Ethernet.
    pub fn handle_pdu(&mut self, pdu: Pdu<'_>, deliver: impl FnMut(Received<'_>)) {
        let PacketReader { filter, delivery, counters, .. } = &mut self.packets;
        match filter.passes(pdu.label) {
            true => delivery.unwrap(0, pdu, counters, &mut OnlyPdus(deliver)),
            false => counters.drops.count(DropReason::LabelFiltered),
        }
    }

    /// Takes an SNDU or a section that came in no transport stream.
    pub fn handle_unit(&mut self, units: Units, unit: &[u8], deliver: impl FnMut(Received<'_>)) {
        self.demultiplexer.handle_unit(units, unit, &mut self.packets.reader(None, &mut OnlyPdus(deliver)));
    }

    #[inline]
    pub(super) fn read_packet(&mut self, packet: &PacketBytes, sink: &mut impl Sink) {
        self.demultiplexer.handle_packet(None, packet, &mut self.packets.reader(self.pid, sink));
    }

    #[inline(never)]
    fn read_transport_frame(&mut self, stream: u8, frame: &Frame<'_>, sink: &mut impl Sink) {
        let mut reader = self.packets.reader(self.pid, sink);
        self.deframers[usize::from(stream)].push(frame, |packet| match packet {
            Ok(packet) => self.demultiplexer.handle_packet(Some(stream), packet, &mut reader),
            Err(reason) => reader.counters.drops.count(reason),
        });
    }

    #[inline]
    pub(super) fn read_frame(&mut self, frame: &Frame<'_>, sink: &mut impl Sink) {
        let header = &frame.header;
        let stream = header.isi.unwrap_or(0);
        let counters = &mut self.packets.counters;
        counters.frames += 1;
        counters.quirks.add(Quirk::Multistream, header.isi.is_some().into());
        if self.isi.is_some_and(|chosen| chosen != stream) {
            return counters.drops.count(DropReason::StreamFiltered);
        }
        match header.format {
            StreamFormat::GenericContinuous | StreamFormat::GseHem => {}
            StreamFormat::TransportStream => return self.read_transport_frame(stream, frame, sink),
            StreamFormat::GenericPacketized => return counters.drops.count(DropReason::NotGse),
        }
        self.packets.fragments.next_frame(stream, &mut counters.drops);

        let is_hem = header.format == StreamFormat::GseHem;
        let field = if is_hem {
            self.continue_slice(stream, frame, sink)
        } else {
            self.lose_slice(stream);
            self.without_frame_crc(frame)
        };
        let mut reusable = None;
        let unread = self.packets.read(stream, field, &mut reusable, sink);
        if is_hem && !unread.is_empty() {
            slice_buffer(&mut self.slice_bytes, stream)[..unread.len()].copy_from_slice(unread);
            self.slices[usize::from(stream)] = Slice { len: unread.len(), reusable };
        } else if !unread.is_empty() {
            self.packets.counters.drops.count(DropReason::GseLengthOverrun);
        }
    }

    /// Ends the input, and counts what was left incomplete.
    pub fn finish(&mut self) {
        let slices = self.slices.iter_mut().map(std::mem::take).filter(|slice| slice.len > 0).count();
        let open = self.packets.fragments.clear();
        let cut = self.deframers.iter_mut().map(TsDeframer::finish).filter(|&is_cut| is_cut).count();
        let units = self.demultiplexer.finish(self.pid) + self.packets.delivery.decompressor.finish();
        self.packets.counters.drops.add(DropReason::Unfinished, (slices + open + cut + units) as u64);
    }

    /// Some modulators end the data field with a CRC-32, and say so with SYNC = 1.
    #[inline]
    fn without_frame_crc<'a>(&mut self, frame: &Frame<'a>) -> &'a [u8] {
        let Some((field, crc)) = frame.data_field().split_last_chunk().filter(|_| frame.header.sync == 1)
        else {
            return frame.data_field();
        };
        // What it covers is unconfirmed, so either reading passes.
        let with_header = &frame.bytes()[..BbHeader::LEN + field.len()];
        let covers =
            |bytes| Crc32::START.update(self.packets.simd, bytes).value() == u32::from_be_bytes(*crc);
        let quirk =
            if covers(field) || covers(with_header) { Quirk::FrameCrc } else { Quirk::FrameCrcMismatch };
        self.packets.counters.quirks.count(quirk);
        field
    }

    /// Deals with the bytes before SYNCD, and returns those from there on.
    fn continue_slice<'a>(&mut self, stream: u8, frame: &Frame<'a>, sink: &mut impl Sink) -> &'a [u8] {
        let field = frame.data_field();
        let starts_none = frame.header.syncd == BbHeader::NO_PACKET_START;
        let first_start = if starts_none { field.len() } else { usize::from(frame.header.syncd / 8) };
        let (continuation, packets) = field.split_at(first_start.min(field.len()));

        let mut slice = std::mem::take(&mut self.slices[usize::from(stream)]);
        if slice.len == 0 {
            let is_padding = starts_none && continuation.iter().all(|&byte| byte == 0);
            self.packets
                .counters
                .drops
                .add(DropReason::SliceLost, (!continuation.is_empty() && !is_padding).into());
            return packets;
        }
        let buffer = slice_buffer(&mut self.slice_bytes, stream);
        let taken = continuation.len().min(MAX_PACKET_LEN - slice.len);
        buffer[slice.len..][..taken].copy_from_slice(&continuation[..taken]);
        match gse::split(&buffer[..slice.len + taken]) {
            Split::Incomplete if starts_none => {
                self.slices[usize::from(stream)] = Slice { len: slice.len + taken, ..slice }
            }
            // Only padding may lie between its end and the next packet. Anything else means a missed frame.
            Split::Packet { packet, .. }
                if continuation[packet.len() - slice.len..].iter().all(|&byte| starts_none && byte == 0) =>
            {
                self.packets.read(stream, packet, &mut slice.reusable, sink);
            }
            _ => self.packets.counters.drops.count(DropReason::SliceLost),
        }
        packets
    }

    #[inline]
    fn lose_slice(&mut self, stream: u8) {
        if std::mem::take(&mut self.slices[usize::from(stream)].len) > 0 {
            self.packets.counters.drops.count(DropReason::SliceLost);
        }
    }
}

fn slice_buffer(all: &mut [u8], stream: u8) -> &mut [u8] {
    &mut all[usize::from(stream) * MAX_PACKET_LEN..][..MAX_PACKET_LEN]
}

/// The part of the receiver that sees whole GSE packets.
#[derive(Debug)]
struct PacketReader {
    filter: LabelFilter,
    fragments: Fragments,
    simd: Simd,
    delivery: Delivery,
    counters: ReceiverCounters,
}

impl PacketReader {
    #[inline]
    fn reader<'a, S>(&'a mut self, pid: Option<Pid>, sink: &'a mut S) -> Reader<'a, S> {
        Reader {
            pid,
            filter: &self.filter,
            simd: self.simd,
            counters: &mut self.counters,
            delivery: &mut self.delivery,
            sink,
        }
    }

    /// Handles the packets of `field`, and returns the start of one that runs past its end.
    #[inline(always)]
    fn read<'a>(
        &mut self,
        stream: u8,
        mut field: &'a [u8],
        reusable: &mut Option<Label>,
        sink: &mut impl Sink,
    ) -> &'a [u8] {
        loop {
            let packet = match gse::split(field) {
                Split::End => return &[],
                Split::Incomplete => return field,
                Split::Packet { packet, rest } => {
                    field = rest;
                    packet
                }
            };
            match Packet::parse(packet) {
                Ok(Packet::Complete { protocol, label, data }) => match self.admit(label, reusable) {
                    Ok(label) => self.delivery.unwrap(
                        stream.into(),
                        Pdu { protocol, label, data },
                        &mut self.counters,
                        sink,
                    ),
                    Err(reason) => self.counters.drops.count(reason),
                },
                Ok(Packet::First { frag_id, total_length, protocol, label, data }) => {
                    let start = self.admit(label, reusable).map(|admitted| Start {
                        total_length,
                        protocol,
                        field: label,
                        label: admitted,
                    });
                    self.fragments.start(stream, frag_id, start, data, &mut self.counters);
                }
                Ok(Packet::Later { frag_id, data, crc, odd_label_type }) => {
                    self.counters.quirks.add(Quirk::FragmentLabelType, odd_label_type.into());
                    if let Some(pdu) = self.fragments.append(stream, frag_id, data, crc, &mut self.counters) {
                        self.delivery.unwrap(stream.into(), pdu, &mut self.counters, sink);
                    }
                }
                Err(reason) => {
                    // Its label is unknown, and must not be mistaken for the one before.
                    *reusable = None;
                    self.counters.drops.count(reason);
                }
            }
        }
    }

    #[inline(always)]
    fn admit(&self, field: LabelField, reusable: &mut Option<Label>) -> Result<Label, DropReason> {
        let label = match field {
            LabelField::Reused => reusable.ok_or(DropReason::LabelReuseInvalid)?,
            LabelField::Sent(label) => {
                *reusable = (label != Label::NONE).then_some(label);
                label
            }
        };
        if self.filter.passes(label) { Ok(label) } else { Err(DropReason::LabelFiltered) }
    }
}
