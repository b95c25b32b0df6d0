//! One source of datagrams or bytes, which may hold baseband frames or a transport stream.

use gsehub_wire::bbframe::{Deframer, Frame, Framing};
use gsehub_wire::ts::{self, Continuity, Packet, PacketBytes, Step, Synchroniser, tuner};
use gsehub_wire::{Drops, Simd};

use super::delivery::{ReceiverCounters, Sink};
use super::receiver::{Receiver, ReceiverConfig};

/// Finds out which it is, and again whenever the source changes.
#[derive(Debug)]
pub struct Decoder {
    synchroniser: Synchroniser,
    is_transport: bool,
    layers: Layers,
}

/// All that is above the search for transport packets.
#[derive(Debug)]
struct Layers {
    deframer: Deframer,
    /// Of the packets in which a tuner card wraps frames, once a frame has started in one.
    wrapping: Option<Continuity>,
    receiver: Receiver,
}

impl Decoder {
    /// `framing` is tried first.
    pub fn new(config: ReceiverConfig, framing: Option<Framing>, simd: Simd) -> Self {
        let layers = Layers {
            deframer: Deframer::new(framing),
            wrapping: None,
            receiver: Receiver::new(config, simd),
        };
        Self { synchroniser: Synchroniser::default(), is_transport: false, layers }
    }

    #[inline]
    pub fn handle_datagram(&mut self, datagram: &[u8], sink: &mut impl Sink) {
        self.recognise(datagram, sink);
        let Layers { deframer, receiver, .. } = &mut self.layers;
        if self.is_transport {
            self.handle_transport_datagram(datagram, sink);
        } else {
            deframer.push_datagram(datagram, |frame| read_frame(receiver, &frame, sink));
        }
    }

    #[inline(never)]
    fn handle_transport_datagram(&mut self, datagram: &[u8], sink: &mut impl Sink) {
        self.synchroniser.push_datagram(datagram, |packet| self.layers.handle_packet(packet, sink));
    }

    /// Takes the next bytes of a file or a TCP connection.
    pub fn handle_bytes(&mut self, bytes: &[u8], sink: &mut impl Sink) {
        self.recognise(bytes, sink);
        let Layers { deframer, receiver, .. } = &mut self.layers;
        if self.is_transport {
            self.synchroniser.push_bytes(bytes, |packet| self.layers.handle_packet(packet, sink));
        } else {
            deframer.push_bytes(bytes, |frame| read_frame(receiver, &frame, sink));
        }
    }

    /// Bytes are missing here, or the input ends: delivers what is whole.
    pub fn handle_gap(&mut self, sink: &mut impl Sink) {
        self.synchroniser.finish(|packet| self.layers.handle_packet(packet, sink));
        let Layers { deframer, receiver, .. } = &mut self.layers;
        deframer.finish(|frame| read_frame(receiver, &frame, sink));
    }

    #[inline]
    fn recognise(&mut self, bytes: &[u8], sink: &mut impl Sink) {
        let deframer = &self.layers.deframer;
        let is_other = match self.is_transport {
            true => !self.synchroniser.is_continued_by(bytes) && deframer.is_started_by(bytes),
            false => !deframer.is_continued_by(bytes) && ts::is_stream(bytes),
        };
        if is_other {
            self.handle_gap(sink);
            self.is_transport = !self.is_transport;
        }
    }

    /// Goes on with the counters of `old`, and with what it has begun if their source is the same.
    pub fn take_over(&mut self, old: &mut Self, is_same_source: bool) {
        self.layers.receiver.take_over(&mut old.layers.receiver);
        if is_same_source {
            std::mem::swap(&mut self.synchroniser, &mut old.synchroniser);
            std::mem::swap(&mut self.layers.deframer, &mut old.layers.deframer);
            (self.is_transport, self.layers.wrapping) = (old.is_transport, old.layers.wrapping.take());
        }
    }

    pub fn receiver(&self) -> &Receiver {
        &self.layers.receiver
    }

    pub fn receiver_mut(&mut self) -> &mut Receiver {
        &mut self.layers.receiver
    }

    /// Those of the receiver, with what was lost before frames and packets were found.
    pub fn counters(&self) -> ReceiverCounters {
        let Layers { receiver, deframer, .. } = &self.layers;
        let mut counters =
            ReceiverCounters { compression: receiver.compression(), ..receiver.counters().clone() };
        counters += deframer.counters();
        ReceiverCounters { drops: self.drops(), ..counters }
    }

    /// That part of them, which is quick to gather.
    pub fn drops(&self) -> Drops {
        let mut drops = self.layers.receiver.counters().drops.clone();
        drops += &self.layers.deframer.counters().drops;
        drops += self.synchroniser.drops();
        drops
    }

    /// Those that were no part of a frame or a packet.
    pub fn skipped_bytes(&self) -> u64 {
        self.layers.deframer.counters().skipped_bytes + self.synchroniser.skipped_bytes()
    }

    /// The bytes from one transport packet to the next, if it has found any outside frames.
    pub fn packet_stride(&self) -> Option<usize> {
        self.synchroniser.stride()
    }
}

#[inline(always)]
fn read_frame(receiver: &mut Receiver, frame: &Frame<'_>, sink: &mut impl Sink) {
    sink.frame(frame);
    receiver.read_frame(frame, sink);
    sink.progress(receiver.counters());
}

impl Layers {
    #[inline]
    fn handle_packet(&mut self, bytes: &PacketBytes, sink: &mut impl Sink) {
        match tuner::unwrap(Packet(bytes)) {
            Some((starts_frame, part)) => self.unwrap(Packet(bytes), starts_frame, part, sink),
            None => {
                self.receiver.read_packet(bytes, sink);
                sink.progress(self.receiver.counters());
            }
        }
    }

    /// The wrapping has no check of its own, so a frame that lacks a packet must not be made up from the next.
    #[inline(never)]
    fn unwrap(&mut self, packet: Packet<'_>, starts_frame: bool, part: &[u8], sink: &mut impl Sink) {
        let Self { deframer, wrapping, receiver } = self;
        let step = wrapping.as_mut().map_or(Step::Gap, |continuity| continuity.observe(packet));
        if step == Step::Duplicate {
            return;
        }
        if starts_frame || step != Step::Next || packet.has_error() {
            deframer.finish(|frame| read_frame(receiver, &frame, sink));
            *wrapping = (starts_frame && !packet.has_error()).then(Continuity::default);
            wrapping.iter_mut().for_each(|continuity| _ = continuity.observe(packet));
        }
        if wrapping.is_some() {
            deframer.push_bytes(part, |frame| read_frame(receiver, &frame, sink));
        }
    }
}
