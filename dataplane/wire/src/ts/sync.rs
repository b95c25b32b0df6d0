//! Finds transport packets in datagrams or in a stream of bytes, and again after damage.

use super::{PACKET_LEN, Packet, PacketBytes, Pid, SYNC, rtp};
use crate::{DropReason, Drops};

/// From one sync byte to the next: plain, with a time stamp, and with Reed-Solomon parity.
const STRIDES: [usize; 3] = [PACKET_LEN, 192, 204];
/// So many packets in a row are proof of a stream.
const PROOF: usize = 5;
/// More than a GSE packet holds, which may carry a transport stream inside IP.
const LONG_RUN: usize = 24;
/// Longer input is taken in pieces of this size, which bounds the buffer.
const PIECE: usize = 1 << 16;

/// The packets of a datagram that holds only whole ones, after RTP's header or none, and their stride.
#[inline]
fn whole_packets(datagram: &[u8]) -> Option<(&[u8], usize)> {
    let bytes =
        if datagram.first() == Some(&SYNC) { datagram } else { rtp::payload(datagram).unwrap_or(datagram) };
    let fits = |&(stride, first): &(usize, usize)| {
        bytes.len() >= stride
            && bytes.len().is_multiple_of(stride)
            && bytes[first..].iter().step_by(stride).all(|&byte| byte == SYNC)
    };
    [(PACKET_LEN, 0), (204, 0), (192, 4)]
        .into_iter()
        .find(fits)
        .map(|(stride, first)| (&bytes[first..], stride))
}

fn is_plausible(header: &[u8]) -> bool {
    matches!(*header, [SYNC, _, _, control, ..] if control & 0x30 != 0)
}

fn first_packets(bytes: &[u8], stride: usize) -> impl Iterator<Item = Packet<'_>> {
    bytes.chunks(stride).take(PROOF).filter_map(<[u8]>::first_chunk).map(Packet)
}

/// If those are all plausible: how often the counter of a PID steps from one to the next, and how often it jumps.
fn continuity(bytes: &[u8], stride: usize) -> Option<(usize, usize)> {
    let packets = || first_packets(bytes, stride);
    let pairs = packets().zip(packets().skip(1));
    let counted =
        pairs.filter(|(one, next)| one.pid() == next.pid() && next.pid() != Pid::NULL && next.has_payload());
    packets().all(|packet| is_plausible(packet.0)).then(|| {
        counted.fold((0, 0), |(steps, jumps), (one, next)| {
            if next.counter() == (one.counter() + 1) & 0x0F { (steps + 1, jumps) } else { (steps, jumps + 1) }
        })
    })
}

/// Whether a datagram, or a piece of a file, is evidently of a transport stream.
pub fn is_stream(bytes: &[u8]) -> bool {
    let run_from = |start: usize, stride: usize| {
        (start..bytes.len()).step_by(stride).take(LONG_RUN).take_while(|&at| bytes[at] == SYNC).count()
    };
    let is_proof = |start: usize, stride: usize| {
        let run = run_from(start, stride);
        let spans_all = start < stride && run >= PROOF - 1 && start + run * stride >= bytes.len();
        (run == LONG_RUN || spans_all) && is_plausible(&bytes[start..])
    };
    whole_packets(bytes).is_some_and(|(packets, _)| is_plausible(packets))
        || (0..bytes.len())
            .any(|start| bytes[start] == SYNC && STRIDES.iter().any(|&stride| is_proof(start, stride)))
}

/// The state of one source of packets. A packet that lies whole in its input is not copied.
#[derive(Debug)]
pub struct Synchroniser {
    pending: Vec<u8>,
    scanner: Scanner,
}

#[derive(Debug)]
struct Scanner {
    /// Of the last packets that were found.
    stride: Option<usize>,
    is_locked: bool,
    /// What is still to come of the bytes after the last packet.
    trailer: usize,
    /// The bytes passed over since then.
    gap: usize,
    /// A bit for each PID that has been seen. It lets two packets in a row suffice after damage.
    known: [u64; Pid::COUNT / 64],
    skipped_bytes: u64,
    drops: Drops,
}

impl Default for Synchroniser {
    fn default() -> Self {
        let scanner = Scanner {
            stride: None,
            is_locked: false,
            trailer: 0,
            gap: 0,
            known: [0; _],
            skipped_bytes: 0,
            drops: Drops::default(),
        };
        Self { pending: Vec::with_capacity(PIECE + 2 * PROOF * 204), scanner }
    }
}

impl Synchroniser {
    /// Takes a datagram of UDP or RTP. Its packets may run on into the next.
    #[inline]
    pub fn push_datagram(&mut self, datagram: &[u8], mut deliver: impl FnMut(&PacketBytes)) {
        let Some((packets, stride)) = whole_packets(datagram) else {
            return self.push_bytes(datagram, deliver);
        };
        if !self.pending.is_empty() {
            self.finish(&mut deliver);
        }
        (self.scanner.stride, self.scanner.is_locked, self.scanner.trailer) = (Some(stride), true, 0);
        for packet in packets.chunks(stride).filter_map(<[u8]>::first_chunk) {
            self.scanner.accept(packet, &mut deliver);
        }
    }

    /// Takes the next bytes of a file or a TCP connection.
    pub fn push_bytes(&mut self, bytes: &[u8], mut deliver: impl FnMut(&PacketBytes)) {
        for piece in bytes.chunks(PIECE) {
            if self.pending.is_empty() {
                let used = self.scanner.scan(piece, false, &mut deliver);
                self.pending.extend_from_slice(&piece[used..]);
            } else {
                self.pending.extend_from_slice(piece);
                let used = self.scanner.scan(&self.pending, false, &mut deliver);
                self.pending.drain(..used);
            }
        }
    }

    /// Ends the input: delivers what is whole and counts the rest. New input may follow.
    pub fn finish(&mut self, mut deliver: impl FnMut(&PacketBytes)) {
        self.scanner.gap += self.pending.len() - self.scanner.scan(&self.pending, true, &mut deliver);
        self.scanner.close_gap();
        self.pending.clear();
        (self.scanner.is_locked, self.scanner.trailer) = (false, 0);
    }

    /// Whether `bytes` hold a sync byte where the next is due.
    pub fn is_continued_by(&self, bytes: &[u8]) -> bool {
        let Scanner { stride: Some(stride), is_locked: true, trailer, .. } = self.scanner else {
            return false;
        };
        let due = if self.pending.is_empty() { trailer } else { stride.saturating_sub(self.pending.len()) };
        bytes.get(due).is_none_or(|&byte| byte == SYNC)
    }

    /// 188, 192 or 204, once a packet has been found.
    pub fn stride(&self) -> Option<usize> {
        self.scanner.stride
    }

    pub fn skipped_bytes(&self) -> u64 {
        self.scanner.skipped_bytes
    }

    pub fn drops(&self) -> &Drops {
        &self.scanner.drops
    }
}

impl Scanner {
    /// Delivers the whole packets, and says how many bytes it is done with.
    fn scan(&mut self, bytes: &[u8], is_end: bool, deliver: &mut impl FnMut(&PacketBytes)) -> usize {
        let mut at = 0;
        loop {
            let passed = self.trailer.min(bytes.len() - at);
            (at, self.trailer) = (at + passed, self.trailer - passed);
            let rest = &bytes[at..];
            let Some(packet) = rest.first_chunk::<PACKET_LEN>() else { return at };
            let Some(stride) = self.stride.filter(|_| self.is_locked && packet[0] == SYNC) else {
                match self.stride_at(rest, is_end) {
                    None => return at,
                    Some(None) => (at, self.gap, self.is_locked) = (at + 1, self.gap + 1, false),
                    Some(stride) => (self.stride, self.is_locked) = (stride, true),
                }
                continue;
            };
            // A sync byte alone may be chance, or part of a PID.
            if rest.get(stride..).is_some_and(|next| !next.is_empty() && !self.is_known(next)) {
                // If the next packet starts inside this one, bytes are missing from it.
                let starts =
                    (1..stride).filter(|&start| rest[stride] != SYNC || self.is_known(&rest[start..]));
                let mut inside = starts.map(|start| (start, self.stride_at(&rest[start..], is_end)));
                match inside.find(|(_, verdict)| *verdict != Some(None)) {
                    Some((_, None)) => return at,
                    Some((start, _)) => {
                        (at, self.gap, self.is_locked) = (at + start, self.gap + start, false);
                        continue;
                    }
                    None => {}
                }
            }
            self.accept(packet, deliver);
            (at, self.trailer) = (at + PACKET_LEN, stride - PACKET_LEN);
        }
    }

    #[inline]
    fn accept(&mut self, packet: &PacketBytes, deliver: &mut impl FnMut(&PacketBytes)) {
        if self.gap > 0 {
            self.close_gap();
        }
        let pid = usize::from(Packet(packet).pid().get());
        self.known[pid / 64] |= 1 << (pid % 64);
        deliver(packet);
    }

    fn is_known(&self, header: &[u8]) -> bool {
        let [_, high, low, ..] = *header else { return false };
        let pid = usize::from(u16::from_be_bytes([high, low])) % Pid::COUNT;
        self.known[pid / 64] >> (pid % 64) & 1 != 0 && is_plausible(header)
    }

    /// The stride of the stream that starts here, if one does; or `None` until there are more bytes to judge by.
    fn stride_at(&self, bytes: &[u8], is_end: bool) -> Option<Option<usize>> {
        if bytes.first() != Some(&SYNC) {
            return Some(None);
        }
        if let Some(stride) = self.stride {
            let Some(packet) = bytes.get(..PACKET_LEN).filter(|_| is_end || bytes.len() > stride) else {
                return is_end.then_some(None);
            };
            if self.is_known(packet) && bytes.get(stride).is_none_or(|&next| next == SYNC) {
                return Some(Some(stride));
            }
        }
        for stride in STRIDES {
            // A payload that repeats may have 0x47 at one place in each packet, but no counter after it.
            let Some((steps, jumps)) = continuity(bytes, stride) else { continue };
            // So may the PID, and then the true sync byte is just before.
            let is_in_header = |back: usize| {
                let earlier = bytes.get(stride - back..).and_then(|bytes| continuity(bytes, stride));
                earlier.is_some_and(|(more_steps, _)| more_steps > steps)
            };
            if jumps < PROOF - 2 && !is_in_header(1) && !is_in_header(2) {
                match first_packets(bytes, stride).count() {
                    PROOF => return Some(Some(stride)),
                    _ if !is_end => return None,
                    count if count > 1 || bytes.len() == PACKET_LEN => return Some(Some(stride)),
                    _ => {}
                }
            }
        }
        Some(None)
    }

    fn close_gap(&mut self) {
        let gap = std::mem::take(&mut self.gap);
        // A time stamp stands before the first packet too.
        if gap > 0 && !(gap == 4 && self.stride == Some(192) && self.known == [0; _]) {
            self.skipped_bytes += gap as u64;
            self.drops.count(DropReason::TsGarbage);
        }
    }
}
