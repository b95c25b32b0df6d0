//! Decides whether a flow carries frames. Other traffic holds a valid BBHEADER now and then by
//! chance, so it takes a whole frame that makes sense.

use gsehub_wire::bbframe::{BbHeader, Frame, Framing, StreamFormat};
use gsehub_wire::gse::{self, Packet, Split};

/// The most of a frame's start that the end of a piece can hold without its BBHEADER being found.
const TAIL_LEN: usize = 4 + BbHeader::LEN - 1;

/// The bytes of a flow from where its first frame may start, so that this frame is not lost.
#[derive(Debug, Default)]
pub struct Finder {
    kept: Vec<u8>,
    /// No BBHEADER that counts starts before this.
    searched: usize,
}

impl Finder {
    /// Whether it has seen a BBHEADER, and waits for the rest of the frame.
    pub fn is_hopeful(&self) -> bool {
        self.kept.len() > TAIL_LEN
    }

    /// Once the flow has proved itself, returns its bytes from the first frame on.
    pub fn push(&mut self, piece: &[u8]) -> Option<Vec<u8>> {
        if is_exactly_a_frame(piece) && !(1..=Framing::L3.prefix_len()).contains(&self.kept.len()) {
            return Some(piece.to_vec());
        }
        self.kept.extend_from_slice(piece);
        while let Some((found, _)) = BbHeader::find(&self.kept[self.searched..]) {
            self.searched += found;
            let Ok(frame) = Frame::parse(&self.kept[self.searched..]) else {
                // Vendor bytes may stand before it.
                self.forget(self.searched.saturating_sub(u8::MAX.into()));
                return None;
            };
            if makes_sense(&frame) || is_exactly_a_frame(&self.kept) {
                return Some(std::mem::take(self).kept);
            }
            self.searched += 1;
        }
        self.searched = self.searched.max(self.kept.len().saturating_sub(BbHeader::LEN - 1));
        self.forget(self.kept.len().saturating_sub(TAIL_LEN));
        None
    }

    fn forget(&mut self, count: usize) {
        self.kept.drain(..count);
        self.searched -= count;
    }
}

/// A length that matches is proof enough, even of an empty or damaged frame.
fn is_exactly_a_frame(datagram: &[u8]) -> bool {
    (0..=Framing::L3.prefix_len()).filter_map(|prefix| datagram.get(prefix..)).any(|bytes| {
        let is_gse = |header: BbHeader| {
            matches!(header.format, StreamFormat::GenericContinuous | StreamFormat::GseHem) && header.upl == 0
        };
        BbHeader::parse(bytes).is_ok_and(|header| header.frame_len() == bytes.len() && is_gse(header))
    })
}

fn makes_sense(frame: &Frame<'_>) -> bool {
    let (header, field) = (frame.header, frame.data_field());
    let is_hem = header.format == StreamFormat::GseHem;
    let packets = match header.format {
        // Its header has enough fixed bits to stand alone.
        StreamFormat::TransportStream => return field.len() >= 188,
        StreamFormat::GseHem => field.get(usize::from(header.syncd / 8)..),
        _ => field.get(..field.len().saturating_sub(4 * usize::from(header.sync))),
    };
    let (mut rest, mut count) = (packets.unwrap_or_default(), 0);
    loop {
        match gse::split(rest) {
            Split::Packet { packet, rest: after } if Packet::parse(packet).is_ok() => {
                (rest, count) = (after, count + 1)
            }
            Split::End => return count > 0 && rest.iter().all(|&byte| byte == 0),
            // The one packet that starts here may be sliced; then it should at least carry IP.
            Split::Incomplete => {
                return is_hem
                    && (count > 1
                        || matches!(packets, Some([_, _, 0x08, 0x00, ..] | [_, _, 0x86, 0xDD, ..])));
            }
            Split::Packet { .. } => return false,
        }
    }
}
