//! From any input to its frames and their PDUs, for `decap` and `inspect`.

mod candidates;
mod chain;
mod finder;
mod flows;
mod fragments;
mod tcp;
mod transport;
mod unmatched;

use std::fmt;

use gsehub_engine::Nanos;
use gsehub_engine::reassemble::{Received, ReceiverCounters};
use gsehub_wire::bbframe::{Frame, Framing, MAX_FRAMED_LEN};
use gsehub_wire::counters::Counted;
use gsehub_wire::gse::{self, Label, Split};
use gsehub_wire::{DropReason, Drops};
use rustc_hash::FxHashMap;

use crate::capture::{Captured, Packets};
use crate::input::{Container, Input};
use chain::{Chain, Piece};
use flows::Flows;
use unmatched::Unmatched;

const PIECE_LEN: usize = 1 << 16;

#[derive(Debug, Clone, Default)]
pub struct Options {
    pub isi: Option<u8>,
    /// With none, every PDU passes. Those for groups always do.
    pub labels: Vec<Label>,
    pub lenient: bool,
    /// Tried before the others.
    pub framing: Option<Framing>,
    /// Take all that goes to or from this port for frames, and nothing else.
    pub port: Option<u16>,
}

pub trait Observer {
    fn record(&mut self, _record: &Captured<'_>) {}
    fn frame(&mut self, _frame: &Frame<'_>) {}
    /// `time` is that of the record which completed it.
    fn pdu(&mut self, time: Nanos, pdu: Received<'_>) -> anyhow::Result<()>;
}

/// Where in the input something happened.
#[derive(Debug, Clone, Copy)]
enum Place {
    Record(u64),
    Before(u64),
    Frame { number: u64, before: u64 },
    End,
}

impl Place {
    /// A file of frames has no records, so the frame's number narrows the place down.
    fn in_frame(self, number: u64) -> Self {
        match self {
            Self::Before(before) => Self::Frame { number, before },
            other => other,
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Record(number) => write!(out, "in record {number}"),
            Self::Before(byte) => write!(out, "in the 64 KiB before byte {byte}"),
            Self::Frame { number, before } => write!(out, "in frame {number}, {}", Self::Before(*before)),
            Self::End => write!(out, "at the end"),
        }
    }
}

/// What a whole input came to.
#[derive(Debug, Default)]
pub struct Decoded {
    pub records: u64,
    /// The records are bare GSE packets, each counted as a frame.
    pub is_bare_gse: bool,
    /// The first of the flows that carried frames.
    pub flows: Vec<String>,
    /// Those that [`Options::port`] passed over, until it matched one.
    pub flows_on_other_ports: Vec<String>,
    pub counters: ReceiverCounters,
    /// Bytes that were no part of a frame.
    pub skipped_bytes: u64,
    /// What is wrong with the file itself, or with the filters for it.
    pub file_warnings: Vec<String>,
    first_drops: FxHashMap<DropReason, Place>,
}

impl Decoded {
    /// All that is wrong, with what to do about it.
    pub fn problems(&self) -> Vec<String> {
        let explain = |(reason, count): (DropReason, u64)| {
            let place = self.first_drops.get(&reason).unwrap_or(&Place::End);
            format!("dropped {count} for {}, first {place}. {}", reason.name(), reason.meaning())
        };
        let drops = self.counters.drops.iter().filter(|(reason, _)| !reason.is_routine()).map(explain);
        self.file_warnings.iter().cloned().chain(drops).collect()
    }

    /// Any large binary file holds a few BBHEADERs by chance, lost among other bytes.
    pub fn is_garbage(&self) -> bool {
        let ReceiverCounters { frames, pdus, drops, .. } = &self.counters;
        let filtered = drops[DropReason::StreamFiltered] + drops[DropReason::LabelFiltered];
        let starts = frames + drops[DropReason::FrameTruncated];
        pdus + filtered == 0 && self.skipped_bytes > starts * MAX_FRAMED_LEN as u64
    }

    fn note_first(&mut self, drops: &Drops, place: Place) {
        for (reason, _) in drops.iter() {
            self.first_drops.entry(reason).or_insert(place);
        }
    }
}

/// What every chain of an input reports to.
struct Context<'a> {
    options: &'a Options,
    observer: &'a mut dyn Observer,
    decoded: Decoded,
    unmatched: Unmatched,
    time: Nanos,
    place: Place,
}

pub fn decode(input: Input, options: &Options, observer: &mut dyn Observer) -> anyhow::Result<Decoded> {
    let mut context = Context {
        options,
        observer,
        decoded: Decoded::default(),
        unmatched: Unmatched::new(options),
        time: 0,
        place: Place::End,
    };
    if input.container == Container::Raw {
        decode_bytes(input, &mut context)
    } else {
        decode_capture(input, &mut context)
    }?;
    context.decoded.file_warnings.extend(context.unmatched.warning());
    Ok(context.decoded)
}

fn decode_bytes(mut input: Input, context: &mut Context<'_>) -> anyhow::Result<()> {
    let (mut chain, mut bytes, mut has_more) = (Chain::new(context.options), Vec::new(), true);
    while has_more {
        bytes.clear();
        has_more = input.append(&mut bytes, PIECE_LEN)?;
        context.place = Place::Before(input.position);
        chain.push(Piece::Bytes(&bytes), context)?;
    }
    context.place = Place::End;
    context.decoded.file_warnings.extend(input.damage);
    chain.finish(context)
}

fn decode_capture(input: Input, context: &mut Context<'_>) -> anyhow::Result<()> {
    let (mut packets, mut flows, mut bare) = (Packets::new(input)?, Flows::default(), None);
    packets.for_each(|record| {
        (context.time, context.place) = (record.time, Place::Record(record.number));
        context.observer.record(&record);
        if record.number == 1 && is_bare_gse(&record) {
            bare = Some(Chain::new(context.options));
        }
        let packet = record.packet.filter(|_| bare.is_none() || !is_one_gse_packet(record.body));
        // The first record only looked like GSE.
        if packet.is_some() && bare.take_if(|chain| !chain.has_delivered()).is_some() {
            context.decoded.first_drops.clear();
        }
        match (packet, &mut bare) {
            (Some(packet), _) => flows.handle_packet(record.vlan, packet, context),
            (None, Some(chain)) => chain.push(Piece::DataField(record.body), context),
            (None, None) => Ok(()),
        }
    })?;
    context.place = Place::End;
    context.decoded.records = packets.records();
    context.decoded.is_bare_gse = bare.is_some();
    context.decoded.file_warnings = packets.warnings();
    bare.map_or(Ok(()), |chain| chain.finish(context))?;
    flows.finish(context)
}

/// Test tools write one GSE packet a record, under no EtherType or a made-up one.
fn is_bare_gse(record: &Captured<'_>) -> bool {
    record.packet.is_none() && (is_one_gse_packet(record.body) || record.ethertype == Some(0))
}

fn is_one_gse_packet(bytes: &[u8]) -> bool {
    matches!(gse::split(bytes), Split::Packet { rest: [], .. })
}
