//! A receiver at work: from datagrams or bytes, through frames, to PDUs.

use gsehub_engine::reassemble::{Received, Receiver, ReceiverCounters};
use gsehub_wire::Simd;
use gsehub_wire::bbframe::{Deframer, Frame, Framing};

use crate::io::socket::{Arrival, FrameSource};
use crate::layout::{InputPath, ReceiverPlan};

pub struct Downlink {
    input: (InputPath, Option<Framing>),
    deframer: Deframer,
    receiver: Receiver,
    /// Of the last frame that gave one, since it was last taken.
    pub(super) cni_db: Option<f64>,
    /// `None` if its frames come through a port.
    pub(super) socket: Option<FrameSource>,
}

impl Downlink {
    pub fn new(plan: &ReceiverPlan, socket: Option<FrameSource>) -> Self {
        Self {
            input: (plan.input, plan.framing),
            deframer: Deframer::new(plan.framing),
            receiver: Receiver::new(plan.config.clone(), Simd::detect()),
            cni_db: None,
            socket,
        }
    }

    #[inline]
    #[allow(clippy::redundant_closure, reason = "a call through a reference is not inlined")]
    pub(super) fn handle(&mut self, arrival: Arrival<'_>, mut deliver: impl FnMut(Received<'_>)) {
        let each = |frame: Frame<'_>| {
            self.cni_db = frame.adaptation.cni_db().or(self.cni_db);
            self.receiver.handle_frame(
                &frame,
                #[inline(always)]
                |pdu| deliver(pdu),
            );
        };
        match arrival {
            Arrival::Datagram(datagram) => self.deframer.push_datagram(datagram, each),
            Arrival::Bytes(bytes) => self.deframer.push_bytes(bytes, each),
            Arrival::Closed => self.deframer.finish(each),
        }
    }

    /// A connection to the same source stays up, and its frames go on.
    pub(super) fn take_over(&mut self, old: &mut Self) {
        self.receiver.take_over(&mut old.receiver);
        if self.input == old.input {
            std::mem::swap(&mut self.deframer, &mut old.deframer);
            std::mem::swap(&mut self.socket, &mut old.socket);
        }
    }

    pub(super) fn finish(&mut self) {
        self.receiver.finish();
    }

    /// Those of the receiver, with what was lost before frames were found.
    pub(super) fn counters(&self) -> ReceiverCounters {
        let mut counters = self.receiver.counters().clone();
        counters += self.deframer.counters();
        counters
    }
}
