//! Sends every packet in order, in full frames, at one MODCOD.

use std::collections::VecDeque;

use gsehub_engine::{Nanos, SECOND};
use gsehub_wire::bbframe::{BbHeader, RollOff, RollOffSignaller};
use gsehub_wire::gse::extension::{self, Optional};
use gsehub_wire::gse::{Label, Pdu, Put, Sender, SenderOptions};
use gsehub_wire::modcod::{FrameLength, Modcod, ModcodName};
use gsehub_wire::{DropReason, Simd};

use super::{Packed, Packer, Sink};
use crate::capture::Captured;
use crate::cli::wrong_usage;

#[derive(Debug, Clone, clap::Args)]
pub struct Settings {
    /// In any case and spacing
    #[arg(long, default_value = "QPSK 1/2")]
    modcod: ModcodName,
    /// Use short frames
    #[arg(long)]
    short: bool,
    /// Signal pilots
    #[arg(long)]
    pilots: bool,
    /// Six bytes, three, or "none". With a label, multicast and broadcast get their groups' labels
    #[arg(long, value_name = "L", default_value = "none")]
    label: Label,
    #[arg(long, value_enum, default_value = "gse", ignore_case = true)]
    encapsulation: Encapsulation,
    /// Signal several streams, and send this one
    #[arg(long, value_name = "N")]
    isi: Option<u8>,
    /// From 0.35 down to 0.05
    #[arg(long, value_name = "FACTOR", default_value = "0.35", value_parser = roll_off)]
    roll_off: RollOff,
    /// Keep to the limits of GSE-Lite
    #[arg(long)]
    lite: bool,
    /// Send the label with every PDU
    #[arg(long)]
    no_label_reuse: bool,
    /// Send whole Ethernet frames, of any protocol
    #[arg(long)]
    bridge: bool,
    /// Give each PDU a TimeStamp extension with its time of capture
    #[arg(long)]
    timestamp: bool,
    /// Join up to this many packets in a PDU-Concat
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u8).range(1..))]
    concat: u8,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Encapsulation {
    Gse,
    GseHem,
}

fn roll_off(text: &str) -> Result<RollOff, String> {
    text.parse::<f64>().map_err(|error| error.to_string())?.try_into()
}

/// Packets of one protocol and label, or the PDU that they have become.
struct Bundle<T> {
    protocol: u16,
    label: Label,
    time: Nanos,
    content: T,
}

pub struct InOrder {
    settings: Settings,
    modcod: Modcod,
    sender: Sender,
    roll_off: RollOffSignaller,
    gathering: Option<Bundle<Vec<Vec<u8>>>>,
    pdus: VecDeque<Bundle<Vec<u8>>>,
    /// The bytes of `pdus`.
    waiting: usize,
    /// The first of `pdus` is partly sent.
    fragmenting: bool,
    /// That of the last PDU to go into a frame.
    time: Nanos,
    packed: Packed,
}

impl InOrder {
    pub fn new(settings: &Settings) -> Self {
        let name = settings.modcod;
        let modcod = if settings.short { name.at(FrameLength::Short) } else { Some(name.longest()) };
        let options = SenderOptions {
            hem: settings.encapsulation == Encapsulation::GseHem,
            lite: settings.lite,
            reuse_labels: !settings.no_label_reuse,
        };
        Self {
            settings: settings.clone(),
            modcod: modcod.unwrap_or_else(|| {
                wrong_usage(format!("{name} has no short frame; leave out --short, or choose another MODCOD"))
            }),
            sender: Sender::new(options, Simd::detect()),
            roll_off: RollOffSignaller::new(settings.roll_off),
            gathering: None,
            pdus: VecDeque::new(),
            waiting: 0,
            fragmenting: false,
            time: 0,
            packed: Packed::default(),
        }
    }

    /// The most bytes of a PDU that are left after its optional headers.
    fn room_for(&self, label: Label) -> usize {
        self.sender.limits().longest_pdu(label) - if self.settings.timestamp { 6 } else { 0 }
    }

    /// Whether the packet can join those being gathered in one PDU-Concat.
    fn can_join(&self, protocol: u16, label: Label, len: usize) -> bool {
        self.gathering.as_ref().is_some_and(|bundle| {
            let joined = 2 + bundle.content.iter().map(|part| 2 + part.len()).sum::<usize>() + 2 + len;
            (bundle.protocol, bundle.label) == (protocol, label)
                && bundle.content.len() < self.settings.concat.into()
                && joined <= self.room_for(label).min(extension::MAX_CONCATENATED_LEN)
        })
    }

    /// Makes a PDU of what has been gathered.
    fn seal(&mut self) {
        let Some(Bundle { protocol, label, time, content: parts }) = self.gathering.take() else { return };
        let stamp =
            self.settings.timestamp.then_some(Optional::Timestamp((time % (3600 * SECOND) / 1000) as u32));
        let mut content = Vec::new();
        let outer = extension::write_chain(
            &mut content,
            stamp.as_slice(),
            if parts.len() > 1 { extension::PDU_CONCAT } else { protocol },
        );
        match &parts[..] {
            [only] => content.extend_from_slice(only),
            _ => {
                extension::write_concat(&mut content, protocol, &parts).expect("`can_join` bounds the parts")
            }
        }
        self.waiting += content.len();
        self.pdus.push_back(Bundle { protocol: outer, label, time, content });
    }

    fn send_frame(&mut self, sink: &mut Sink) -> anyhow::Result<()> {
        let mut frame = vec![0; BbHeader::LEN + self.modcod.data_field_len()];
        let mut writer = self.sender.begin(&mut frame[BbHeader::LEN..]);
        while let Some(Bundle { protocol, label, time, content }) = self.pdus.front() {
            let put = if self.fragmenting {
                writer.resume(content, 0)
            } else {
                writer.put(Pdu { protocol: *protocol, label: *label, data: content }, 0)
            };
            self.fragmenting = put == Put::Part;
            if matches!(put, Put::Part | Put::Nothing) {
                break;
            }
            (self.time, self.waiting) = (*time, self.waiting - content.len());
            self.pdus.pop_front();
        }
        let header = BbHeader {
            isi: self.settings.isi,
            ccm: true,
            roll_off: self.roll_off.next_bits(self.modcod),
            ..writer.finish().header
        };
        frame[..BbHeader::LEN].copy_from_slice(&header.to_bytes());
        let unfinished = self.pdus.front().filter(|_| self.fragmenting).map(|pdu| pdu.time);
        sink.write(
            unfinished.unwrap_or(self.time),
            &frame[..header.frame_len()],
            self.modcod,
            self.settings.pilots,
        )
    }
}

impl Packer for InOrder {
    fn push(&mut self, record: Captured<'_>, sink: &mut Sink) -> anyhow::Result<bool> {
        let own = self.settings.label;
        let (protocol, data, group) =
            match (self.settings.bridge.then(|| record.frame()).flatten(), record.packet) {
                (Some(frame), _) => (extension::BRIDGED, frame, None),
                (None, Some(packet)) => {
                    (packet.ethertype(), packet.bytes(), Label::for_group(packet.destination()))
                }
                (None, None) => return Ok(false),
            };
        let label = group.filter(|_| own != Label::NONE).unwrap_or(own);
        if data.len() > self.room_for(label) {
            self.packed.drops.count(DropReason::TooBig);
            return Ok(true);
        }
        self.packed.packets += 1;
        self.packed.bytes += data.len() as u64;
        if !self.can_join(protocol, label, data.len()) {
            self.seal();
        }
        self.gathering
            .get_or_insert(Bundle { protocol, label, time: record.time, content: Vec::new() })
            .content
            .push(data.to_vec());

        // However little is left of the first PDU, the others fill the frame.
        while self
            .pdus
            .front()
            .is_some_and(|first| self.waiting - first.content.len() >= self.modcod.data_field_len())
        {
            self.send_frame(sink)?;
        }
        Ok(true)
    }

    fn finish(&mut self, sink: &mut Sink) -> anyhow::Result<Packed> {
        self.seal();
        while !self.pdus.is_empty() || self.sender.has_slice() {
            self.send_frame(sink)?;
        }
        Ok(self.packed.clone())
    }
}
