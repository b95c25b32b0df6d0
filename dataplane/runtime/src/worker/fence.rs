//! In a cluster: what each carrier may do on this node, and for which floating addresses it answers.
//!
//! The workers and the sentry share lone atomics, so that neither waits for the other. A carrier sends only while our
//! own advertisements of VRRP are seen to leave, which a worker can tell by itself even after the whole process has hung.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use gsehub_engine::Nanos;
use gsehub_wire::DropReason;
use gsehub_wire::net::neighbour::Message;
use gsehub_wire::net::{MacAddr, ethernet, ip};

use super::Router;
use crate::io::Pool;
use crate::layout::{InterfaceId, Layout, MAX_SLOTS, PortId};

const VRRP: u8 = 112;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Gate {
    /// It takes no packets, and its frames are dropped.
    Shut,
    /// It takes packets, and keeps them.
    Holding,
    Open,
    /// It sends what it has, and takes no more.
    Emptying,
}

#[derive(Default)]
pub struct CarrierFence {
    gate: AtomicU8,
    /// It has been seen so, while emptying.
    pub is_empty: AtomicBool,
}

#[derive(Default)]
pub struct FloatingFence {
    /// When others may take the address, for want of an advertisement. Once that has passed, only the sentry sets it back to 0.
    pub advertised_until: AtomicU64,
    /// Whether it answers for the address, and for its services.
    pub answers: [AtomicBool; 2],
}

#[derive(Default)]
#[repr(align(128))]
pub struct Pulse(pub AtomicU64);

pub struct Fence {
    /// By slot.
    pub carriers: Vec<CarrierFence>,
    pub floating: Vec<FloatingFence>,
    /// The time of each worker's last turn.
    pub pulses: Vec<Pulse>,
    /// Rises when the addresses are to be announced.
    pub announcements: AtomicU32,
    /// For how long an advertisement holds.
    validity: Nanos,
    epoch: Instant,
}

impl CarrierFence {
    fn gate(&self) -> Gate {
        [Gate::Shut, Gate::Holding, Gate::Open, Gate::Emptying][usize::from(self.gate.load(Relaxed))]
    }

    pub fn set(&self, gate: Gate) {
        if self.gate() != gate {
            self.is_empty.store(false, Relaxed);
            self.gate.store(gate as u8, Relaxed);
        }
    }
}

impl Fence {
    pub fn new(layout: &Layout, advert: Duration, epoch: Instant) -> Self {
        fn many<T: Default>(count: usize) -> Vec<T> {
            std::iter::repeat_with(T::default).take(count).collect()
        }
        Self {
            carriers: many(MAX_SLOTS),
            floating: many(layout.floating.len()),
            pulses: many(layout.workers.count()),
            announcements: AtomicU32::new(0),
            validity: 3 * advert.as_nanos() as Nanos,
            epoch,
        }
    }

    pub fn now(&self) -> Nanos {
        self.epoch.elapsed().as_nanos() as Nanos
    }

    pub(super) fn answers(&self, floating: usize, is_service: bool, now: Nanos) -> bool {
        let FloatingFence { advertised_until, answers } = &self.floating[floating];
        let until = advertised_until.load(Relaxed);
        answers[usize::from(is_service)].load(Relaxed) && (until == 0 || now < until)
    }

    /// Of a frame from the twin of `port`. An advertisement that comes too late would only unseat our successor.
    pub(super) fn lets_out(&self, layout: &Layout, port: PortId, frame: &[u8]) -> bool {
        let Some([_, id, priority]) = advertisement(frame) else { return true };
        let Some(index) = layout.floating.iter().position(|own| (own.port, own.id) == (port, id)) else {
            return true;
        };
        // The turn's own time may be from before a hang.
        let (now, until) = (self.now(), &self.floating[index].advertised_until);
        let is_timely = !(1..=now).contains(&until.load(Relaxed));
        if is_timely && priority > 0 {
            until.store(now + self.validity, Relaxed);
        }
        is_timely
    }
}

/// Its version and type, its virtual router and its priority.
fn advertisement(frame: &[u8]) -> Option<[u8; 3]> {
    let (_, body) = ethernet::Header::parse(frame)
        .ok()
        .filter(|(header, _)| (header.ethertype, header.vlan) == (ethernet::IPV4, 0))?;
    let transport = ip::Packet::parse(body).ok()?.transport().ok()?;
    transport.bytes.first_chunk().copied().filter(|_| transport.protocol == VRRP)
}

impl<P: Pool> Router<P> {
    /// At the start of each turn.
    #[inline(never)]
    pub(super) fn heed_fence(&mut self) {
        let Self { fence: Some(fence), uplinks, outlet, now, .. } = self else { return };
        fence.pulses[outlet.worker.index()].0.store(*now, Relaxed);
        for turn in 0..uplinks.count() {
            let slot = uplinks.slot(turn);
            let (own, Some(uplink)) = (&fence.carriers[slot], uplinks.get_mut(slot)) else { continue };
            let has_lapsed = uplink
                .floating
                .is_some_and(|index| fence.floating[index].advertised_until.load(Relaxed) <= *now);
            uplink.set_gate(match own.gate() {
                Gate::Open | Gate::Emptying if has_lapsed => Gate::Shut,
                gate => gate,
            });
            if uplink.gate == Gate::Emptying && uplink.carrier.queued() + uplink.carrier.unsent_bytes() == 0 {
                own.is_empty.store(true, Relaxed);
            }
        }
        let announcements = fence.announcements.load(Relaxed);
        if outlet.worker.index() == 0
            && std::mem::replace(&mut self.announcements, announcements) != announcements
        {
            self.announce_floating();
        }
    }

    fn announce_floating(&mut self) {
        let layout = self.layout.clone();
        for (id, interface) in (0..).map(InterfaceId).zip(&layout.interfaces) {
            for own in &interface.floating {
                if self
                    .fence
                    .as_ref()
                    .is_some_and(|fence| fence.answers(own.floating, own.is_service, self.now))
                {
                    let message = Message::announcement(own.address, layout.port(interface.port).mac());
                    self.send_resolution(id, message, MacAddr::BROADCAST);
                }
            }
        }
    }

    /// Passes on what the kernel sends through a twin.
    pub(super) fn pass_from_twin(&mut self, port: PortId, frame: P::Buffer) {
        match self.fence.as_ref().is_none_or(|fence| fence.lets_out(&self.layout, port, frame.as_ref())) {
            true => self.outlet.transmit(port, frame),
            false => self.outlet.discard(frame, DropReason::Standby),
        }
    }
}
