//! `gsehub decap`: frames in, a capture of their PDUs out.

use std::fmt;
use std::path::PathBuf;

use anyhow::bail;
use gsehub_engine::Nanos;
use gsehub_engine::reassemble::{Received, ReceiverCounters};
use gsehub_wire::bbframe::Framing;
use gsehub_wire::gse::{Label, extension};
use gsehub_wire::net::{MacAddr, ethernet};
use serde::Serialize;

use crate::capture::PcapWriter;
use crate::cli::wrong_usage;
use crate::decode::{Decoded, Observer, Options, decode};
use crate::input::{Container, Input};
use crate::output::{Output, extension};
use crate::report::{first_few, warn, write_counts};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// The capture to write (.pcap), or - for standard output
    #[arg(short, long, value_name = "OUT")]
    pub output: PathBuf,
}

/// The input of `decap` and `inspect`, and what to take from it.
#[derive(Debug, clap::Args)]
pub struct Source {
    /// A capture or a file of frames, gzipped or not, or - for standard input
    #[arg(value_name = "IN")]
    pub input: PathBuf,
    /// Take only this stream
    #[arg(long, value_name = "N")]
    isi: Option<u8>,
    /// Take only PDUs for this label, and those for groups; may be repeated
    #[arg(long, value_name = "L")]
    label: Vec<Label>,
    /// Accept a Total_Length that is 2 too high
    #[arg(long)]
    lenient: bool,
    /// Skip so many vendor bytes before each BBHEADER [default: found]
    #[arg(long, value_name = "N")]
    skip: Option<u8>,
    /// Take frames only from this UDP or TCP port [default: found]
    #[arg(long, value_name = "N")]
    port: Option<u16>,
}

impl Source {
    /// Fails on a file that is neither a capture nor frames, or whose frames are all on other ports.
    pub fn decode(&self, input: Input, observer: &mut dyn Observer) -> anyhow::Result<Decoded> {
        let options = Options {
            isi: self.isi,
            labels: self.label.clone(),
            lenient: self.lenient,
            framing: self.skip.filter(|&skip| skip > 0).map(Framing::Vendor),
            port: self.port,
        };
        let (name, container, is_text) = (input.name.clone(), input.container, input.is_text);
        let decoded = decode(input, &options, observer)?;
        if container == Container::Raw && decoded.is_garbage() {
            let what = if is_text { "is text, not a capture" } else { "is not a capture" };
            bail!(
                "{name} {what}, and holds no baseband frames; give a pcap or pcapng file, or frames back to back"
            );
        }
        if decoded.flows.is_empty() && !decoded.flows_on_other_ports.is_empty() {
            bail!(
                "no flow matches --port; {name} has frames in {}",
                first_few(&decoded.flows_on_other_ports)
            );
        }
        Ok(decoded)
    }
}

#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    counters: ReceiverCounters,
    warnings: Vec<String>,
}

impl Observer for PcapWriter {
    fn pdu(&mut self, time: Nanos, Received { label, payload }: Received<'_>) -> anyhow::Result<()> {
        let mut header = [0; ethernet::HEADER_LEN];
        ethernet::Header {
            destination: label.to_mac(),
            source: MacAddr::default(),
            vlan: 0,
            ethertype: payload.protocol,
        }
        .write(&mut header);
        // A bridged frame has a header of its own.
        self.write(time, if payload.protocol == extension::BRIDGED { &[] } else { &header }, payload.data)
    }
}

pub fn run(Args { source, output }: &Args) -> anyhow::Result<Report> {
    if !matches!(extension(output).as_str(), "pcap" | "cap" | "") {
        wrong_usage(format!("decap writes a classic pcap, so {} should end in .pcap", output.display()));
    }
    let input = Input::open(&source.input)?;
    let name = input.name.clone();
    let mut writer = PcapWriter::new(Output::create(output, &source.input)?)?;
    let decoded = source.decode(input, &mut writer)?;

    let (counters, mut warnings) = (&decoded.counters, decoded.problems());
    if counters.frames + counters.drops.total() == 0 {
        if decoded.records > 0 {
            let cause =
                warnings.first().map_or("if it holds IP to be sent, use `gsehub encap`", String::as_str);
            bail!("no baseband frames were found in the {} records of {name}; {cause}", decoded.records);
        }
        warnings.push(format!("{name} has no records"));
    }
    writer.commit()?;
    Ok(Report { counters: decoded.counters, warnings: warn(warnings) })
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ReceiverCounters { frames, pdus, bytes, reassembled, drops, .. } = &self.counters;
        writeln!(out, "{pdus} PDUs, {bytes} bytes, from {frames} frames; {reassembled} were reassembled.")?;
        write_counts(out, drops)
    }
}
