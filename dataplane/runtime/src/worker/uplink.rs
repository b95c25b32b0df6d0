//! A carrier at work: its frames, from the scheduler to the modulator.

use gsehub_engine::Nanos;
use gsehub_engine::queue::Arrival;
use gsehub_engine::schedule::Carrier;
use gsehub_wire::DropReason;
use gsehub_wire::bbframe::MAX_FRAMED_LEN;
use gsehub_wire::net::{ethernet, udp};

use super::egress::Exit;
use super::tap::Seen;
use super::{Outlet, Router};
use crate::io::socket::FrameSender;
use crate::io::{BURST, Buffer, Pool};
use crate::layout::{Output, OutputPath};

/// Bounds the time for which one carrier keeps the worker from its ports.
const FRAMES_A_TURN: usize = 8;
pub(super) const MOST_STAGED: usize = 2 * BURST;

#[repr(align(128))]
pub struct Uplink<B> {
    pub(super) carrier: Carrier<B>,
    /// Packets wait for the end of their burst, while their terminals are fetched from memory.
    pub(super) staged: Vec<Arrival<B>>,
    output: Output,
    /// `None` if its frames leave through a port.
    socket: Option<FrameSender>,
    frame_number: u8,
}

impl<B: Buffer> Uplink<B> {
    pub fn new(carrier: Carrier<B>, output: Output, socket: Option<FrameSender>) -> Self {
        Self { carrier, staged: Vec::with_capacity(MOST_STAGED), output, socket, frame_number: 0 }
    }

    /// Without sending a frame.
    #[inline(never)]
    pub(super) fn queue_staged<P: Pool<Buffer = B>>(&mut self, now: Nanos, outlet: &mut Outlet<P>) {
        let mut arrivals = self.staged.drain(..);
        while self
            .carrier
            .handle_arrivals(now, &mut arrivals, |buffer, reason| outlet.discard(buffer, reason))
        {}
    }

    /// A connection to the same modulator stays up.
    pub(super) fn take_over<P: Pool<Buffer = B>>(&mut self, old: &mut Self, outlet: &mut Outlet<P>) {
        self.carrier.take_over(&mut old.carrier, |buffer, reason| outlet.discard(buffer, reason));
        self.frame_number = old.frame_number;
        if self.output.path == old.output.path {
            std::mem::swap(&mut self.socket, &mut old.socket);
        }
    }

    /// Writes the frame that is due, with its framing, and says how long that came to.
    #[inline]
    fn build<P: Pool<Buffer = B>>(
        &mut self,
        slot: usize,
        now: Nanos,
        target: &mut [u8],
        outlet: &mut Outlet<P>,
    ) -> Option<usize> {
        let framing = self.output.framing;
        let release = |buffer, unsent| outlet.release(buffer, unsent);
        let frame = self.carrier.poll_frame(now, &mut target[framing.prefix_len()..], release)?;
        let acm = frame.modcod.acm_byte(self.carrier.pilots());
        outlet
            .capture(Seen::Frame { carrier: slot as u16, acm }, &target[framing.prefix_len()..][..frame.len]);
        framing.write(target, acm, self.frame_number);
        self.frame_number = self.frame_number.wrapping_add(1);
        Some(framing.prefix_len() + frame.len)
    }
}

impl<P: Pool> Router<P> {
    pub(super) fn next_frame_at(&self) -> Option<Nanos> {
        self.uplinks.iter().filter_map(|(_, uplink)| uplink.carrier.next_frame_at()).min()
    }

    /// Says whether any were due.
    #[inline]
    pub(super) fn send_due_frames(&mut self) -> bool {
        (0..self.uplinks.count())
            .fold(false, |busy, turn| busy | self.send_frames_of(self.uplinks.slot(turn)))
    }

    #[inline(never)]
    pub(super) fn send_frames_of(&mut self, carrier: usize) -> bool {
        let mut frames = 0;
        while frames < FRAMES_A_TURN
            && let Some(Uplink { carrier: scheduler, output, .. }) = self.uplinks.get_mut(carrier)
            && scheduler.is_frame_due(self.now, |buffer, unsent| self.outlet.release(buffer, unsent))
        {
            let output = *output;
            if !self.send_in_place(carrier, output) {
                self.send_in_pieces(carrier, output);
            }
            frames += 1;
        }
        frames > 0
    }

    /// Where any frame fits a datagram and a packet, the scheduler writes straight into the transmit buffer.
    #[inline]
    fn send_in_place(&mut self, carrier: usize, output: Output) -> bool {
        let OutputPath::Port { interface, next_hop, flow } = output.path else { return false };
        let id = self.fresh_ip_id() as u16;
        let (vlan, port) =
            (self.layout.interface(interface).vlan, self.layout.port(self.layout.interface(interface).port));
        let (headers_len, offloads) = (flow.headers_len(), port.offloads);
        if output.segment < MAX_FRAMED_LEN || usize::from(port.mtu) < headers_len + MAX_FRAMED_LEN {
            return false;
        }
        let (Some(uplink), Some(mut buffer)) =
            (self.uplinks.get_mut(carrier), self.outlet.take(headers_len + MAX_FRAMED_LEN))
        else {
            return false;
        };
        let Some(len) =
            uplink.build(carrier, self.now, &mut buffer.as_mut()[headers_len..], &mut self.outlet)
        else {
            self.outlet.give(buffer);
            return true;
        };
        buffer.select(0, headers_len + len);
        flow.write(
            buffer.as_mut(),
            id,
            if offloads { udp::Checksum::Offloaded } else { udp::Checksum::Computed },
        );
        if offloads {
            buffer.offload_udp_checksum(
                if vlan == 0 { ethernet::HEADER_LEN } else { ethernet::TAGGED_HEADER_LEN },
                flow.destination.is_ipv4(),
            );
        }
        self.outlet.ledger.generated += 1;
        self.emit(buffer, Exit::Hop { interface, next_hop });
        true
    }

    fn send_in_pieces(&mut self, carrier: usize, output: Output) {
        let mut scratch = std::mem::take(&mut self.scratch);
        let headers_len =
            if let OutputPath::Port { flow, .. } = output.path { flow.headers_len() } else { 0 };
        let built = self.uplinks.get_mut(carrier).and_then(|uplink| {
            uplink.build(carrier, self.now, &mut scratch[headers_len..], &mut self.outlet)
        });
        let len = built.unwrap_or(0);
        for start in (0..len).step_by(output.segment) {
            // Each datagram's headers overwrite the end of the piece before, which has been sent.
            let packet = &mut scratch[start..][..headers_len + output.segment.min(len - start)];
            if let OutputPath::Port { interface, next_hop, flow } = output.path {
                flow.write(packet, self.fresh_ip_id() as u16, udp::Checksum::Computed);
                self.emit_own(packet, Exit::on_link(&self.layout, interface, next_hop));
            } else if let Some(Uplink { socket: Some(socket), .. }) = self.uplinks.get_mut(carrier) {
                let ledger = &mut self.outlet.ledger;
                ledger.generated += 1;
                match socket.send(packet) {
                    Ok(()) => ledger.transmitted += 1,
                    Err(reason) => ledger.drops.count(reason),
                }
            } else {
                self.outlet.ledger.count_unsent(DropReason::OutputDown);
            }
        }
        self.scratch = scratch;
    }

    /// Keeps the way to each modulator open, so that no frame waits for ARP or a connection.
    pub(super) fn tend_outputs(&mut self) {
        for turn in 0..self.uplinks.count() {
            let carrier = self.uplinks.slot(turn);
            match self.uplinks.get_mut(carrier) {
                Some(Uplink { socket: Some(socket), .. }) => socket.keep_up(self.now),
                Some(&mut Uplink {
                    output: Output { path: OutputPath::Port { interface, next_hop, .. }, .. },
                    ..
                }) => self.watch_modulator(interface, next_hop),
                _ => {}
            }
        }
    }
}
