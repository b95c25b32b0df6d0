//! The continuity counter of one PID (H.222.0 clause 2.4.3.3).

use super::{NULL_PACKET, Packet, PacketBytes};

/// How a packet follows the one before.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Next,
    Duplicate,
    /// A jump that the discontinuity flag excuses.
    Restart,
    Gap,
}

#[derive(Debug, Clone)]
pub struct Continuity {
    /// Whole, as the loss of 15 packets also repeats the counter.
    last: PacketBytes,
    has_last: bool,
}

impl Default for Continuity {
    fn default() -> Self {
        Self { last: NULL_PACKET, has_last: false }
    }
}

impl Continuity {
    #[inline]
    pub fn observe(&mut self, packet: Packet<'_>) -> Step {
        if !packet.has_payload() {
            // It does not count, but may announce the jump of the next.
            let restarts = packet.is_discontinuous() && packet.counter() != Packet(&self.last).counter();
            self.has_last &= !restarts;
            return if restarts { Step::Restart } else { Step::Next };
        }
        let last = Packet(&self.last);
        let step = match packet.counter().wrapping_sub(last.counter()) & 0x0F {
            _ if !self.has_last => Step::Next,
            1 => Step::Next,
            0 if packet.payload() == last.payload() => Step::Duplicate,
            _ if packet.is_discontinuous() => Step::Restart,
            _ => Step::Gap,
        };
        (self.last, self.has_last) = (*packet.0, true);
        step
    }

    /// Any counter may come next.
    pub fn forget(&mut self) {
        self.has_last = false;
    }
}
