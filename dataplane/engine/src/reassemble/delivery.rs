//! What a receiver hands on, and what it counts.

use std::ops::AddAssign;

use gsehub_wire::bbframe::{DeframerCounters, Frame};
use gsehub_wire::gse::extension::{self, FIRST_ETHERTYPE, Payload};
use gsehub_wire::gse::{Label, Pdu};
use gsehub_wire::net::ethernet;
use gsehub_wire::ts::PacketBytes;
use gsehub_wire::{Drops, Quirks};
use serde::{Deserialize, Serialize};

use crate::Nanos;
use crate::compress::{Channel, CompressionCounters, Decompressor};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct ReceiverCounters {
    pub frames: u64,
    /// Those of transport streams, in frames or not.
    #[serde(default)]
    pub ts_packets: u64,
    /// Payloads delivered.
    pub pdus: u64,
    pub bytes: u64,
    /// PDUs that were put together from fragments or from several sections.
    pub reassembled: u64,
    #[serde(default)]
    pub compression: CompressionCounters,
    pub drops: Drops,
    pub quirks: Quirks,
}

impl AddAssign<&Self> for ReceiverCounters {
    fn add_assign(&mut self, other: &Self) {
        self.frames += other.frames;
        self.ts_packets += other.ts_packets;
        self.pdus += other.pdus;
        self.bytes += other.bytes;
        self.reassembled += other.reassembled;
        self.compression += other.compression;
        self.drops += &other.drops;
        self.quirks += &other.quirks;
    }
}

/// Adds what happened before the frames reached the receiver.
impl AddAssign<&DeframerCounters> for ReceiverCounters {
    fn add_assign(&mut self, deframer: &DeframerCounters) {
        self.drops += &deframer.drops;
        self.quirks += &deframer.quirks;
    }
}

/// A payload, and whom it was for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Received<'a> {
    pub label: Label,
    pub payload: Payload<'a>,
}

/// Takes the PDUs of a receiver, and may watch the layers below them.
pub trait Sink {
    fn pdu(&mut self, pdu: Received<'_>);

    /// Before it is read.
    fn frame(&mut self, _frame: &Frame<'_>) {}

    /// Before it is read. It has an ISI if it came in baseband frames; a single stream counts as 0.
    fn packet(&mut self, _isi: Option<u8>, _packet: &PacketBytes) {}

    /// After each frame, and each packet that came in none.
    fn progress(&mut self, _counters: &ReceiverCounters) {}
}

/// A function as a sink.
pub(super) struct OnlyPdus<F>(pub F);

impl<F: FnMut(Received<'_>)> Sink for OnlyPdus<F> {
    #[inline(always)]
    fn pdu(&mut self, pdu: Received<'_>) {
        self.0(pdu);
    }
}

/// The last step of a receiver, for PDUs of any encapsulation.
#[derive(Debug)]
pub(super) struct Delivery {
    pub decompressor: Decompressor,
    pub now: Nanos,
}

impl Delivery {
    /// Delivers what is behind a PDU's extension headers. `stream` tells ISIs and PIDs apart.
    #[inline(always)]
    pub fn unwrap(
        &mut self,
        stream: u32,
        Pdu { protocol, label, data }: Pdu<'_>,
        counters: &mut ReceiverCounters,
        sink: &mut impl Sink,
    ) {
        if protocol < FIRST_ETHERTYPE {
            self.unwrap_extensions(stream, label, protocol, data, counters, sink);
        } else if self.decompressor.takes(protocol) {
            self.restore(stream, label, (protocol, None), data, counters, sink);
        } else {
            accept(Received { label, payload: Payload { protocol, data, timestamp: None } }, counters, sink);
        }
    }

    #[inline(never)]
    fn unwrap_extensions(
        &mut self,
        stream: u32,
        label: Label,
        first: u16,
        data: &[u8],
        counters: &mut ReceiverCounters,
        sink: &mut impl Sink,
    ) {
        extension::unwrap(first, data, |payload| match payload {
            Ok(Payload { protocol, data, timestamp }) if self.decompressor.takes(protocol) => {
                self.restore(stream, label, (protocol, timestamp), data, counters, sink)
            }
            Ok(payload) => accept(Received { label, payload }, counters, sink),
            Err(reason) => counters.drops.count(reason),
        });
    }

    #[inline(never)]
    fn restore(
        &mut self,
        stream: u32,
        label: Label,
        (protocol, timestamp): (u16, Option<u32>),
        pdu: &[u8],
        counters: &mut ReceiverCounters,
        sink: &mut impl Sink,
    ) {
        let (channel, drop) = (Channel::new(stream, label), |reason| counters.drops.count(reason));
        if let Some(data) = self.decompressor.decompress(channel, self.now, (protocol, pdu), drop) {
            let protocol = if data[0] >> 4 == 6 { ethernet::IPV6 } else { ethernet::IPV4 };
            accept(Received { label, payload: Payload { protocol, data, timestamp } }, counters, sink);
        }
    }
}

#[inline(always)]
fn accept(received: Received<'_>, counters: &mut ReceiverCounters, sink: &mut impl Sink) {
    counters.pdus += 1;
    counters.bytes += received.payload.data.len() as u64;
    sink.pdu(received);
}
