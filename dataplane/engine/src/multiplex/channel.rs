//! One PID of data.

use gsehub_wire::gse::Pdu;
use gsehub_wire::psi::Component;
use gsehub_wire::ts::{Format, PacketBytes, Packetiser};
use gsehub_wire::{DropReason, Simd};

use super::buffer::TransportBuffer;
use crate::Nanos;

#[derive(Debug)]
pub struct Channel {
    format: Format,
    packetiser: Packetiser,
    buffer: TransportBuffer,
    /// When the next packet must leave, full or not.
    due: Nanos,
    /// The same for the last PDU, which alone may run on into a later packet.
    last_due: Nanos,
    is_hurried: bool,
    simd: Simd,
}

impl Channel {
    pub(super) fn new(&Component { pid, format, leak_rate, .. }: &Component, simd: Simd) -> Self {
        Self {
            format,
            packetiser: Packetiser::new(pid, format.encapsulation.units()),
            buffer: TransportBuffer::new(leak_rate),
            due: 0,
            last_due: 0,
            is_hurried: false,
            simd,
        }
    }

    /// If `old` is the same PID with the same units.
    pub(super) fn take_over(&mut self, old: &mut Self, is_on_time: bool) {
        let identity = |channel: &Self| (channel.packetiser.pid(), channel.format.encapsulation.units());
        if identity(self) == identity(old) {
            std::mem::swap(&mut self.packetiser, &mut old.packetiser);
            if is_on_time {
                self.buffer.take_over(&old.buffer);
            }
        }
    }

    /// Whether a PDU could start in the next packet.
    #[inline]
    pub fn wants_more(&self) -> bool {
        self.packetiser.wants_more()
    }

    /// Only while it wants more. The PDU's last packet waits for others to fill it until `due`.
    #[inline]
    pub fn put(&mut self, pdu: Pdu<'_>, due: Nanos) -> Result<(), DropReason> {
        let earliest = if self.packetiser.is_empty() { due } else { self.due.min(due) };
        self.format.put(self.simd, pdu, &mut self.packetiser)?;
        (self.due, self.last_due) = (earliest, due);
        Ok(())
    }

    /// Whether the last PDU is late already, so that its end should take any slot that nothing else wants.
    #[inline]
    pub fn hurry(&mut self, is_late: bool) {
        self.is_hurried = is_late;
    }

    /// The bytes of the PDUs that it holds.
    pub fn unsent_len(&self) -> usize {
        self.packetiser.unsent_len()
    }

    /// Writes a packet that is full or can wait no longer, if the receiver has room for it at `time`.
    #[inline]
    pub(super) fn write_packet(
        &mut self,
        now: Nanos,
        time: Nanos,
        packet: &mut PacketBytes,
        is_spare: bool,
        mut refill: impl FnMut(&mut Self, bool),
    ) -> bool {
        if !self.buffer.has_room(time) {
            return false;
        }
        if self.wants_more() {
            refill(self, is_spare);
        }
        if self.wants_more() {
            if self.packetiser.is_empty() || (now < self.due && !(is_spare && self.is_hurried)) {
                return false;
            }
            refill(self, true);
        }
        self.packetiser.write_packet(packet);
        self.buffer.add_packet(time);
        self.due = self.last_due;
        true
    }
}
