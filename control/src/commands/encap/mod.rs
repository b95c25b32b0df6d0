//! `gsehub encap`: a capture of packets in, frames out.

mod in_order;
mod scheduled;
mod sink;

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use anyhow::bail;
use gsehub_wire::Drops;
use gsehub_wire::bbframe::Framing;
use gsehub_wire::counters::Counted;
use gsehub_wire::net::ethernet;
use serde::Serialize;

use crate::capture::{Captured, Packets};
use crate::input::{Container, Input};
use crate::report::{overhead_percent, warn, write_counts};
use in_order::InOrder;
use scheduled::Scheduled;
use sink::Sink;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A capture (pcap or pcapng, gzipped or not), or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// Frames in UDP datagrams (.pcap, or - for standard output), or back to back (.bbf)
    #[arg(short, long, value_name = "OUT")]
    pub output: PathBuf,
    /// Replay the capture by its timestamps through a carrier of this configuration
    #[arg(short, long, value_name = "FILE", conflicts_with = "Settings")]
    config: Option<PathBuf>,
    /// The carrier to use, where the configuration has several
    #[arg(long, value_name = "NAME", requires = "config")]
    carrier: Option<String>,
    /// What stands before each BBHEADER: l1, l2, l3, l4 or b8 [default: l2 in a pcap, l1 in a .bbf]
    #[arg(long)]
    framing: Option<Framing>,
    /// IP-fragment the datagrams of a pcap to this size
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(68..))]
    mtu: Option<u16>,
    /// Cut each frame of a pcap into datagrams of at most this many bytes
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    segment: Option<u16>,
    #[command(flatten, next_help_heading = "Without a configuration")]
    settings: in_order::Settings,
}

/// One way of turning records into frames.
trait Packer {
    /// Says whether the record is of a kind that it sends.
    fn push(&mut self, record: Captured<'_>, sink: &mut Sink) -> anyhow::Result<bool>;
    fn finish(&mut self, sink: &mut Sink) -> anyhow::Result<Packed>;
}

#[derive(Debug, Clone, Default, Serialize)]
struct Packed {
    packets: u64,
    bytes: u64,
    drops: Drops,
}

#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    packed: Packed,
    /// Records that held nothing to send.
    skipped: u64,
    frames: u64,
    symbols: u64,
    frames_by_modcod: BTreeMap<String, u64>,
    /// The part of the frames, BBHEADERs included, that is not packet.
    overhead_percent: f64,
    warnings: Vec<String>,
}

pub fn run(args: &Args) -> anyhow::Result<Report> {
    let (format, mut warnings) = (sink::Format::of(args), Vec::new());
    let mut packer: Box<dyn Packer> = match &args.config {
        Some(path) => Box::new(Scheduled::new(path, args.carrier.as_deref(), &mut warnings)?),
        None => Box::new(InOrder::new(&args.settings)),
    };
    let input = Input::open(&args.input)?;
    if input.container == Container::Raw {
        bail!(
            "{} is not a pcap or pcapng capture; if it holds baseband frames, use `gsehub decap`",
            input.name
        );
    }
    let (mut packets, mut sink) = (Packets::new(input)?, Sink::create(args, format)?);
    let (mut taken, mut malformed) = (0, Vec::new());
    packets.for_each(|record| {
        let is_taken = packer.push(record, &mut sink)?;
        taken += u64::from(is_taken);
        if !is_taken
            && malformed.is_empty()
            && matches!(record.ethertype, Some(ethernet::IPV4 | ethernet::IPV6))
        {
            malformed.push(format!(
                "IP packets whose lengths do not add up were left out, first record {}",
                record.number
            ));
        }
        Ok(())
    })?;
    let packed = packer.finish(&mut sink)?;

    let file_warnings = [packets.warnings(), malformed].concat();
    if taken == 0 && packets.records() > 0 {
        let cause =
            file_warnings.first().map_or("to send Ethernet frames of any kind, use --bridge", String::as_str);
        bail!(
            "none of the {} records of {} is a whole IP packet; {cause}",
            packets.records(),
            packets.name()
        );
    }
    warnings.extend(file_warnings);
    warnings.extend((packets.records() == 0).then(|| format!("{} has no records", packets.name())));
    warnings.extend(
        packed
            .drops
            .iter()
            .map(|(reason, count)| format!("dropped {count} for {}. {}", reason.name(), reason.meaning())),
    );
    let skipped = packets.records() - taken;
    drop(packets);

    let sent = sink.commit()?;
    Ok(Report {
        skipped,
        frames: sent.frames_by_modcod.values().sum(),
        symbols: sent.symbols,
        frames_by_modcod: sent
            .frames_by_modcod
            .iter()
            .map(|(modcod, &frames)| (modcod.to_string(), frames))
            .collect(),
        overhead_percent: overhead_percent(packed.bytes, sent.bytes),
        packed,
        warnings: warn(warnings),
    })
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            packed: Packed { packets, bytes, drops }, skipped, frames, symbols, overhead_percent, ..
        } = self;
        writeln!(
            out,
            "{packets} packets, {bytes} bytes, in {frames} frames of {symbols} symbols; {overhead_percent:.2}% overhead."
        )?;
        if *skipped > 0 {
            writeln!(out, "  skipped {skipped} records that held no whole IP packet")?;
        }
        write_counts(out, drops)
    }
}
