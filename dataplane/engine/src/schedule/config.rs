//! What a carrier is told of itself, its classes, its groups and its terminals.

use std::num::{NonZeroU16, NonZeroU64};
use std::sync::Arc;

use gsehub_wire::bbframe::{RollOff, TsOptions};
use gsehub_wire::gse::{Label, SenderOptions};
use gsehub_wire::modcod::Modcod;
use gsehub_wire::psi::Component;
use gsehub_wire::ts::{Format, PACKET_BITS, PACKETS_A_DATAGRAM};
use serde::{Deserialize, Serialize};

use super::Pacing;
use crate::acm::Ladder;
use crate::classify::Class;
use crate::compress::{CompressorConfig, Scheme};
use crate::multiplex::MultiplexConfig;
use crate::queue::{CodelConfig, QueueLimits};
use crate::{MILLISECOND, Nanos, SECOND};

/// The highest number of a group that can be added to a carrier that runs.
pub const MAX_GROUPS: usize = 4096;

#[derive(Debug, Clone, PartialEq)]
pub struct CarrierConfig {
    pub symbols_per_second: NonZeroU64,
    pub ladder: Arc<Ladder>,
    pub roll_off: RollOff,
    /// Signal constant coding and modulation. The ladder then allows one MODCOD.
    pub ccm: bool,
    pub streams: Vec<StreamConfig>,
    pub queue: QueueLimits,
    pub codel: CodelConfig,
    pub classes: [ClassConfig; Class::COUNT],
    /// Every terminal is in one.
    pub groups: Vec<Service>,
    pub fairness: Fairness,
    /// The percentage of the air that priority classes may take beyond their terminals' shares.
    pub priority_cap: u8,
    pub pacing: Pacing,
    /// Send an empty frame after this much silence.
    pub idle_frames: Option<Nanos>,
    /// Makes it a plain transport stream, with a component for each stream. Its symbols are then bits,
    /// its frames are datagrams, and its ladder has one MODCOD, which stands for none.
    pub multiplex: Option<MultiplexConfig>,
    pub compressor: CompressorConfig,
}

impl CarrierConfig {
    /// One stream and one group, and the defaults for all else.
    pub fn new(symbols_per_second: NonZeroU64, ladder: Arc<Ladder>) -> Self {
        Self {
            symbols_per_second,
            ladder,
            roll_off: RollOff::default(),
            ccm: false,
            streams: vec![StreamConfig::default()],
            queue: QueueLimits::default(),
            codel: CodelConfig::default(),
            classes: Class::ALL.map(ClassConfig::default_for),
            groups: vec![Service::default()],
            fairness: Fairness::default(),
            priority_cap: 30,
            pacing: Pacing::default(),
            idle_frames: None,
            multiplex: None,
            compressor: CompressorConfig::default(),
        }
    }

    /// That of a stream which carries IP in transport packets.
    pub fn format(&self, stream: usize) -> Option<Format> {
        self.component(stream).map(|component| component.format)
    }

    pub(super) fn component(&self, stream: usize) -> Option<&Component> {
        let (multiplex, component) = match &self.streams[stream].framed {
            Some(FramedConfig { content: FramedContent::Data(multiplex), .. }) => (multiplex, 0),
            _ => (self.multiplex.as_ref()?, stream),
        };
        Some(&multiplex.service.components[component])
    }

    /// The longest PDU that a stream can take to `label`.
    pub fn longest_pdu(&self, stream: usize, label: Label) -> usize {
        self.streams[stream].longest_pdu(self.format(stream), label)
    }

    /// The air time of its longest frame.
    pub(super) fn frame_time(&self) -> Nanos {
        if self.multiplex.is_some() {
            return PACKETS_A_DATAGRAM as u64 * PACKET_BITS * SECOND / self.symbols_per_second;
        }
        let symbols = self.ladder.allowed().iter().map(|modcod| modcod.symbols(self.ladder.pilots())).max();
        u64::from(symbols.unwrap_or(0)) * SECOND / self.symbols_per_second
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct StreamConfig {
    /// `None` for the only stream of a carrier.
    pub isi: Option<u8>,
    /// Of GSE.
    pub options: SenderOptions,
    /// Makes it a transport stream in baseband frames.
    pub framed: Option<FramedConfig>,
    /// In a plain transport stream, how long a packet may wait to be filled, in place of its class's limit.
    pub packing_wait: Option<Nanos>,
}

impl StreamConfig {
    pub(super) fn longest_pdu(&self, format: Option<Format>, label: Label) -> usize {
        match (format, &self.framed) {
            (Some(format), _) => format.longest_pdu(label),
            (None, Some(_)) => 0,
            (None, None) => self.options.limits().longest_pdu(label),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FramedConfig {
    /// For all its terminals, as each has to decode every frame.
    pub modcod: Modcod,
    pub options: TsOptions,
    pub content: FramedContent,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum FramedContent {
    /// With one component.
    Data(MultiplexConfig),
    /// Its terminal's PDUs are up to seven packets of a stream of so many bits a second.
    Television(NonZeroU64),
}

/// What is shared out equally once the committed rates are met.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Fairness {
    #[default]
    AirTime,
    Bits,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ClassConfig {
    /// It goes before its terminal's other classes, and before its terminal's turn.
    pub priority: bool,
    /// Its share among the classes without priority.
    pub weight: NonZeroU16,
    /// How long a packet may wait for its frame to fill.
    pub wait: Nanos,
    /// For terminals that name none.
    pub compression: Scheme,
}

impl ClassConfig {
    pub fn default_for(class: Class) -> Self {
        let (weight, milliseconds) = match class {
            Class::Background => (1, 40),
            Class::Bulk => (2, 20),
            Class::BestEffort => (4, 10),
            Class::Streaming => (6, 10),
            Class::Interactive => (6, 5),
            Class::Video => (8, 5),
            Class::Voice | Class::Control => (8, 2),
        };
        Self {
            priority: class >= Class::Voice,
            weight: NonZeroU16::new(weight).unwrap_or(NonZeroU16::MIN),
            wait: milliseconds * MILLISECOND,
            compression: Scheme::None,
        }
    }
}

/// Capacity, which is sold in bits or in symbols a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rate {
    /// Of PDUs, without GSE's headers.
    Bits(NonZeroU64),
    /// Of air time at the terminal's own MODCOD, headers included.
    Symbols(NonZeroU64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limit {
    pub rate: Rate,
    /// How much unused rate may be saved up. Unset, it is 20 ms or 6,000 bytes, whichever is more.
    pub burst: Option<Nanos>,
}

/// What a group or a terminal has been sold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Service {
    pub committed: Option<Limit>,
    pub peak: Option<Limit>,
    /// Its share of what the committed rates leave.
    pub weight: NonZeroU16,
}

impl Default for Service {
    fn default() -> Self {
        Self { committed: None, peak: None, weight: NonZeroU16::MIN }
    }
}

/// A place in a carrier's [`super::TerminalTable`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TerminalId(pub u32);

impl TerminalId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TerminalConfig {
    /// An index into the carrier's streams.
    pub stream: u8,
    /// An index into the carrier's groups.
    pub group: u16,
    pub label: Label,
    pub service: Service,
    /// The percentage of its service that its priority classes may take while others wait.
    pub priority_cap: u8,
    /// Its packets lead the very next frame, bounded only by its peak rate.
    pub is_signalling: bool,
    /// In place of that of each class.
    pub compression: Option<Scheme>,
}

impl TerminalConfig {
    /// On the first stream and in the first group, with no rates.
    pub fn new(label: Label) -> Self {
        Self {
            stream: 0,
            group: 0,
            label,
            service: Service::default(),
            priority_cap: 80,
            is_signalling: false,
            compression: None,
        }
    }
}
