//! Writes frames to a file: back to back, or in the datagrams that a modulator would get.

use std::collections::BTreeMap;

use anyhow::Context;
use gsehub_engine::Nanos;
use gsehub_wire::bbframe::Framing;
use gsehub_wire::modcod::Modcod;
use gsehub_wire::net::{ethernet, fragment, ip, udp};

use super::Args;
use crate::capture::{FRAME_FLOW, FRAME_LINK, PcapWriter};
use crate::cli::wrong_usage;
use crate::output::{Output, extension};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Pcap,
    Bbf,
}

impl Format {
    pub fn of(args: &Args) -> Self {
        match extension(&args.output).as_str() {
            "pcap" | "cap" | "" => Self::Pcap,
            "bbf" if args.mtu.or(args.segment).is_none() => Self::Bbf,
            "bbf" => wrong_usage("--mtu and --segment cut datagrams, and a .bbf has none; write a .pcap"),
            _ => wrong_usage(format!(
                "the format goes by the extension, so {} should end in .pcap or .bbf",
                args.output.display()
            )),
        }
    }
}

#[derive(Debug, Default)]
pub struct Sent {
    pub frames_by_modcod: BTreeMap<Modcod, u64>,
    pub symbols: u64,
    /// From each BBHEADER on.
    pub bytes: u64,
}

enum Target {
    Bbf(Output),
    Pcap(Datagrams),
}

pub struct Sink {
    target: Target,
    framing: Framing,
    frame_number: u8,
    framed: Vec<u8>,
    sent: Sent,
}

impl Sink {
    pub(super) fn create(args: &Args, format: Format) -> anyhow::Result<Self> {
        let output = Output::create(&args.output, &args.input)?;
        let [mtu, segment] = [args.mtu, args.segment].map(|limit| limit.unwrap_or(u16::MAX).into());
        let target = match format {
            Format::Bbf => Target::Bbf(output),
            Format::Pcap => Target::Pcap(Datagrams {
                writer: PcapWriter::new(output)?,
                mtu,
                segment,
                id: 0,
                packet: Vec::new(),
            }),
        };
        let framing = args.framing.unwrap_or(if format == Format::Pcap { Framing::L2 } else { Framing::L1 });
        Ok(Self { target, framing, frame_number: 0, framed: Vec::new(), sent: Sent::default() })
    }

    /// `frame` starts at its BBHEADER.
    pub fn write(&mut self, time: Nanos, frame: &[u8], modcod: Modcod, pilots: bool) -> anyhow::Result<()> {
        *self.sent.frames_by_modcod.entry(modcod).or_default() += 1;
        self.sent.symbols += u64::from(modcod.symbols(pilots));
        self.sent.bytes += frame.len() as u64;

        self.framed.resize(self.framing.prefix_len(), 0);
        self.framing.write(&mut self.framed, modcod.acm_byte(pilots), self.frame_number);
        self.framed.extend_from_slice(frame);
        self.frame_number = self.frame_number.wrapping_add(1);
        match &mut self.target {
            Target::Bbf(output) => output.write(&self.framed),
            Target::Pcap(datagrams) => {
                self.framed.chunks(datagrams.segment).try_for_each(|payload| datagrams.write(time, payload))
            }
        }
    }

    pub fn commit(self) -> anyhow::Result<Sent> {
        match self.target {
            Target::Bbf(output) => output.commit(),
            Target::Pcap(datagrams) => datagrams.writer.commit(),
        }?;
        Ok(self.sent)
    }
}

struct Datagrams {
    writer: PcapWriter,
    mtu: usize,
    segment: usize,
    id: u16,
    packet: Vec<u8>,
}

impl Datagrams {
    fn write(&mut self, time: Nanos, payload: &[u8]) -> anyhow::Result<()> {
        let mut link = [0; ethernet::HEADER_LEN];
        FRAME_LINK.write(&mut link);
        self.packet.resize(FRAME_FLOW.headers_len(), 0);
        self.packet.extend_from_slice(payload);
        self.id = self.id.wrapping_add(1);
        FRAME_FLOW.write(&mut self.packet, self.id, udp::Checksum::Computed);
        if self.packet.len() <= self.mtu {
            return self.writer.write(time, &link, &self.packet);
        }
        let pieces =
            ip::Packet::parse(&self.packet).ok().and_then(|packet| fragment::split(packet, self.mtu, 0));
        pieces
            .context("the MTU is too small")?
            .try_for_each(|piece| self.writer.write(time, &link, &piece.to_vec()))
    }
}
