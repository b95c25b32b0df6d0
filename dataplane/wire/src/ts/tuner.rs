//! The packets in which tuner cards with the STiD135 deliver baseband frames.

use super::{HEADER_LEN, Packet, Pid};

pub const PID: Pid = Pid::new(0x010E);
const STARTS_FRAME: u8 = 0xB8;

/// Whether a frame starts in the packet, and the bytes of frame that it holds.
#[inline]
pub fn unwrap(packet: Packet<'_>) -> Option<(bool, &[u8])> {
    let is_wrapping = packet.pid() == PID && packet.starts_unit() && !packet.has_adaptation();
    match packet.0[HEADER_LEN..] {
        [0x00, 0x80, 0x00, len, marker, ref bytes @ ..] if is_wrapping => {
            Some((marker == STARTS_FRAME, bytes.get(..usize::from(len).checked_sub(1)?)?))
        }
        _ => None,
    }
}
