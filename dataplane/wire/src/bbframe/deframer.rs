//! Finds frames in datagrams or in a stream of bytes, whatever their framing, and again after damage.

use super::{BbHeader, Frame, Framing, MAX_DATA_FIELD, StreamFormat};
use crate::modcod::Modcod;
use crate::{DropReason, Drops, Quirk, Quirks};

/// Longer input is taken in pieces of this size, which bounds the buffer.
const PIECE: usize = 1 << 16;
/// The most vendor bytes, and a BBHEADER.
const LONGEST_START: usize = u8::MAX as usize + BbHeader::LEN;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct DeframerCounters {
    pub frames: u64,
    /// Bytes that were neither frame, framing nor padding.
    pub skipped_bytes: u64,
    pub drops: Drops,
    pub quirks: Quirks,
}

/// The state of one source of frames. A frame that lies whole in its input is not copied.
#[derive(Debug)]
pub struct Deframer {
    pending: Vec<u8>,
    scanner: Scanner,
}

impl Deframer {
    /// `expected` is tried first; give [`Framing::Vendor`] to skip a stated number of bytes.
    pub fn new(expected: Option<Framing>) -> Self {
        Self {
            pending: Vec::with_capacity(LONGEST_START + MAX_DATA_FIELD + PIECE),
            scanner: Scanner { framing: expected, ..Scanner::default() },
        }
    }

    /// Takes a datagram, which may hold a frame, several, or any part of one.
    pub fn push_datagram(&mut self, datagram: &[u8], mut deliver: impl FnMut(Frame<'_>)) {
        // A fresh start while a frame is unfinished means that the rest of that frame was lost.
        if !self.pending.is_empty() && self.scanner.starts_as_usual(datagram) {
            self.finish(&mut deliver);
        }
        let source = if self.pending.is_empty() { Source::Datagram } else { Source::JoinedDatagrams };
        self.push(datagram, source, &mut deliver);
    }

    /// Takes the next bytes of a file or a TCP connection.
    pub fn push_bytes(&mut self, bytes: &[u8], mut deliver: impl FnMut(Frame<'_>)) {
        self.push(bytes, Source::Bytes, &mut deliver);
    }

    /// Ends the input: delivers what is whole and counts the rest. New input may follow.
    pub fn finish(&mut self, mut deliver: impl FnMut(Frame<'_>)) {
        self.scanner.scan(&self.pending, Source::End, &mut deliver);
        self.pending.clear();
    }

    /// Whether `bytes` evidently go on with the frames so far, or start one.
    #[inline]
    pub fn is_continued_by(&self, bytes: &[u8]) -> bool {
        let is_inside_frame =
            self.scanner.framing.is_some() && self.scanner.gap.len == 0 && !self.pending.is_empty();
        is_inside_frame || self.is_started_by(bytes)
    }

    #[inline]
    pub fn is_started_by(&self, bytes: &[u8]) -> bool {
        self.scanner
            .framings()
            .any(|framing| read_start(framing, bytes).is_some_and(|start| start.header.is_typical()))
    }

    pub fn counters(&self) -> &DeframerCounters {
        &self.scanner.counters
    }

    fn push(&mut self, bytes: &[u8], source: Source, deliver: &mut impl FnMut(Frame<'_>)) {
        for piece in bytes.chunks(PIECE) {
            if self.pending.is_empty() {
                let used = self.scanner.scan(piece, source, deliver);
                self.pending.extend_from_slice(&piece[used..]);
            } else {
                self.pending.extend_from_slice(piece);
                let used = self.scanner.scan(&self.pending, source, deliver);
                self.pending.drain(..used);
            }
        }
    }
}

/// Where the bytes came from, which decides how far a frame with nonsense after it is trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Source {
    Datagram,
    JoinedDatagrams,
    Bytes,
    /// No more will come.
    End,
}

/// A BBHEADER, and the framing that stands before it.
#[derive(Debug, Clone, Copy)]
struct Start {
    framing: Framing,
    header: BbHeader,
}

impl Start {
    fn len(&self) -> usize {
        self.framing.prefix_len() + self.header.frame_len()
    }

    /// An unusual header needs more evidence than its CRC-8, which even zeros pass.
    fn is_credible(&self, bytes: &[u8]) -> bool {
        let BbHeader { format, upl, data_field_len, .. } = self.header;
        let ends_well = |after: &[u8]| {
            after.is_empty()
                || read_start(self.framing, after).is_some_and(|next| next.header.format == format)
        };
        match (format, upl) {
            _ if data_field_len == 0 => false,
            (StreamFormat::GenericPacketized, 0) => false,
            (StreamFormat::GenericContinuous, 0) => true,
            _ => bytes.get(self.len()..).is_some_and(ends_well),
        }
    }
}

/// The bytes passed over since the last frame.
#[derive(Debug, Default)]
struct Gap {
    len: usize,
    has_content: bool,
    /// The size of the data field before it.
    after_field: Option<usize>,
    /// It is the wreck of a frame that has been counted.
    explained: bool,
}

#[derive(Debug, Default)]
struct Scanner {
    framing: Option<Framing>,
    gap: Gap,
    /// Where the last search met a BBHEADER.
    last_position: usize,
    counters: DeframerCounters,
}

impl Scanner {
    /// Delivers the whole frames, and says how many bytes it is done with.
    fn scan(&mut self, bytes: &[u8], source: Source, deliver: &mut impl FnMut(Frame<'_>)) -> usize {
        let mut rest = bytes;
        while let Some(start) = self.next_start(&mut rest, source) {
            self.framing = Some(start.framing);
            let body = start.framing.prefix_len() + BbHeader::LEN;
            match rest.split_at_checked(start.len()) {
                None if source != Source::End => break,
                Some((framed, after)) if !self.is_spliced(&rest[body..], after, source) => {
                    self.accept(start, framed, deliver);
                    rest = after;
                }
                _ => {
                    self.counters.drops.count(DropReason::FrameTruncated);
                    self.gap = Gap { explained: true, ..Gap::default() };
                    self.skip(&mut rest, body);
                }
            }
        }
        if source == Source::End {
            let length = rest.len();
            self.skip(&mut rest, length);
            self.close_gap();
        }
        bytes.len() - rest.len()
    }

    fn accept(
        &mut self,
        Start { framing, header }: Start,
        framed: &[u8],
        deliver: &mut impl FnMut(Frame<'_>),
    ) {
        self.counters.frames += 1;
        if let Framing::Vendor(_) = framing {
            self.counters.quirks.count(Quirk::VendorBytes);
        }
        self.gap.after_field = Some(header.data_field_len.into());
        let adaptation = framing.read(framed).unwrap_or_default();
        deliver(Frame { framing, adaptation, header, bytes: &framed[framing.prefix_len()..] });
    }

    /// Moves `rest` to the next frame, or as far as is sure to hold none.
    fn next_start(&mut self, rest: &mut &[u8], source: Source) -> Option<Start> {
        if rest.is_empty() {
            return None;
        }
        if self.gap.len == 0 {
            if let Some(start) = self.recognise(rest) {
                return Some(start);
            }
            if rest.len() < self.window() && source != Source::End {
                return None;
            }
        }
        let Some((position, header)) = BbHeader::find(rest) else {
            self.skip(rest, rest.len().saturating_sub(LONGEST_START));
            return None;
        };
        let framing = self.framing_before(rest, position, header);
        self.skip(rest, position - framing.prefix_len());
        self.close_gap();
        Some(Start { framing, header })
    }

    /// The bytes that it takes to recognise any frame.
    fn window(&self) -> usize {
        self.framing.map_or(0, Framing::prefix_len).max(Framing::L3.prefix_len()) + BbHeader::LEN
    }

    fn starts_as_usual(&self, bytes: &[u8]) -> bool {
        self.framing
            .and_then(|framing| read_start(framing, bytes))
            .is_some_and(|start| start.header.is_typical())
    }

    /// The usual framing, then the others.
    fn framings(&self) -> impl Iterator<Item = Framing> {
        self.framing.into_iter().chain(Framing::KNOWN)
    }

    /// Reads a frame's start where one is due.
    fn recognise(&self, bytes: &[u8]) -> Option<Start> {
        let candidates = || self.framings().filter_map(|framing| read_start(framing, bytes));
        candidates()
            .find(|start| start.header.is_typical())
            .or_else(|| candidates().find(|start| start.is_credible(bytes)))
    }

    /// Names the framing of a header that a search found at `position`. Unknown bytes that recur
    /// before each frame are a vendor's.
    fn framing_before(&mut self, bytes: &[u8], position: usize, header: BbHeader) -> Framing {
        let fits = |framing: &Framing| {
            position.checked_sub(framing.prefix_len()).and_then(|at| framing.read(&bytes[at..])).is_some()
        };
        let known = self.framings().find(fits).unwrap_or(Framing::L1);
        let unknown = &bytes[..position - known.prefix_len()];
        let is_padding = self
            .gap
            .after_field
            .is_some_and(|field| is_filler(unknown) || fills_a_frame(field + unknown.len()));

        let end = position + header.frame_len();
        let recurs = std::mem::replace(&mut self.last_position, position) == position
            || bytes.get(end + position..).and_then(BbHeader::parse_typical).is_some()
            || (self.framing.is_none() && end == bytes.len());
        match u8::try_from(position) {
            Ok(length) if recurs && self.gap.len == 0 && !unknown.is_empty() && !is_padding => {
                Framing::Vendor(length)
            }
            _ => known,
        }
    }

    /// Whether a frame lost part of itself, and was made up to length from what came next.
    /// `body` starts at its data field, and `after` is the end of `body` that follows the frame.
    fn is_spliced(&self, body: &[u8], after: &[u8], source: Source) -> bool {
        if source == Source::Datagram || after.len() < self.window() || self.recognise(after).is_some() {
            return false;
        }
        let field_len = body.len() - after.len();
        let holds_next_header = BbHeader::find(&body[..field_len + BbHeader::LEN - 1]).is_some();
        let is_padded = is_filler(&after[..BbHeader::LEN]) || fills_a_frame(field_len + after.len());
        holds_next_header || (source == Source::JoinedDatagrams && !is_padded)
    }

    fn skip(&mut self, rest: &mut &[u8], count: usize) {
        let (skipped, after) = rest.split_at(count);
        self.gap.len += count;
        self.gap.has_content = self.gap.has_content || !is_filler(skipped);
        *rest = after;
    }

    fn close_gap(&mut self) {
        let gap = std::mem::take(&mut self.gap);
        if gap.len == 0 {
            self.gap.after_field = gap.after_field;
        } else if gap.after_field.is_some_and(|field| !gap.has_content || fills_a_frame(field + gap.len)) {
            self.counters.quirks.count(Quirk::FramePadding);
        } else {
            self.counters.skipped_bytes += gap.len as u64;
            self.counters.drops.add(DropReason::FrameGarbage, (!gap.explained).into());
        }
    }
}

fn read_start(framing: Framing, bytes: &[u8]) -> Option<Start> {
    framing.read(bytes)?;
    Some(Start { framing, header: BbHeader::parse(&bytes[framing.prefix_len()..]).ok()? })
}

fn is_filler(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0x00 || byte == 0xFF)
}

/// Some sources pad every frame to kbch.
fn fills_a_frame(field_len: usize) -> bool {
    Modcod::all().any(|modcod| modcod.data_field_len() == field_len)
}
