//! The eight classes, and which one a packet is of.

use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use gsehub_wire::net::ip;
use gsehub_wire::text::ParseError;
use ipnet::IpNet;

/// One of a terminal's queues. Among those with priority, a later one goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub enum Class {
    Background,
    Bulk,
    #[default]
    BestEffort,
    Streaming,
    Interactive,
    Video,
    Voice,
    Control,
}

impl Class {
    pub const COUNT: usize = 8;
    pub const ALL: [Self; Self::COUNT] = {
        use Class::*;
        [Background, Bulk, BestEffort, Streaming, Interactive, Video, Voice, Control]
    };

    /// Takes the lowest three bits.
    #[inline]
    pub fn new(number: u8) -> Self {
        Self::ALL[usize::from(number) % Self::COUNT]
    }

    /// The service classes of RFC 4594, with the code points of RFC 5865 and RFC 8622.
    pub fn of_dscp(dscp: u8) -> Self {
        match dscp {
            1 | 8 => Self::Background,
            10 | 12 | 14 => Self::Bulk,
            16 | 18 | 20 | 22 => Self::Interactive,
            24 | 26 | 28 | 30 => Self::Streaming,
            32 | 34 | 36 | 38 => Self::Video,
            40 | 44 | 46 => Self::Voice,
            48 | 56 => Self::Control,
            _ => Self::BestEffort,
        }
    }

    #[inline]
    pub fn index(self) -> usize {
        self as usize
    }

    pub fn name(self) -> &'static str {
        ["background", "bulk", "best-effort", "streaming", "interactive", "video", "voice", "control"]
            [self.index()]
    }
}

impl FromStr for Class {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let name = text.trim().to_lowercase().replace(['_', ' '], "-");
        Self::ALL.into_iter().find(|class| class.name() == name).ok_or_else(|| {
            ParseError::new(text, format!("a class; choose among {}", Self::ALL.map(Self::name).join(", ")))
        })
    }
}

impl fmt::Display for Class {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

gsehub_wire::serde_as_text!(Class, "voice");

/// A packet matches if it meets one item of each list that is not empty.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Rule {
    pub class: Class,
    pub sources: Vec<IpNet>,
    pub destinations: Vec<IpNet>,
    pub protocols: Vec<u8>,
    pub source_ports: Vec<RangeInclusive<u16>>,
    pub destination_ports: Vec<RangeInclusive<u16>>,
    /// 0 is untagged.
    pub vlans: Vec<u16>,
    pub dscps: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Classifier {
    /// The first that matches decides.
    pub rules: Vec<Rule>,
    /// For what no rule matches.
    pub by_dscp: [Class; 64],
}

impl Default for Classifier {
    fn default() -> Self {
        Self { rules: Vec::new(), by_dscp: std::array::from_fn(|dscp| Class::of_dscp(dscp as u8)) }
    }
}

impl Classifier {
    /// `packet` is `None` for a bridged frame that holds no IP.
    #[inline]
    pub fn classify(&self, packet: Option<ip::Packet<'_>>, vlan: u16) -> Class {
        let by_rule = if self.rules.is_empty() {
            None
        } else {
            self.rule_for(packet, vlan).map(|index| self.rules[index].class)
        };
        by_rule.or(packet.map(|packet| self.by_dscp[usize::from(packet.dscp()) % 64])).unwrap_or_default()
    }

    #[inline(always)]
    pub fn classify_plain(&self, packet: ip::Plain<'_>, vlan: u16) -> Class {
        if self.rules.is_empty() {
            self.by_dscp[usize::from(packet.dscp())]
        } else {
            self.classify(Some(packet.packet()), vlan)
        }
    }

    /// The place of the first rule that matches.
    pub fn rule_for(&self, packet: Option<ip::Packet<'_>>, vlan: u16) -> Option<usize> {
        let transport = packet.and_then(|packet| packet.transport().ok());
        let ports = transport.and_then(ports);
        let within = |net: &IpNet, address: IpAddr| net.contains(&address);
        let among = |range: &RangeInclusive<u16>, port: u16| range.contains(&port);
        let matches = |rule: &Rule| {
            meets(&rule.vlans, Some(vlan), |&listed, vlan| listed == vlan)
                && meets(&rule.protocols, transport, |&listed, transport| listed == transport.protocol)
                && meets(&rule.dscps, packet, |&listed, packet| listed == packet.dscp())
                && meets(&rule.source_ports, ports.map(|ports| ports[0]), among)
                && meets(&rule.destination_ports, ports.map(|ports| ports[1]), among)
                && meets(&rule.sources, packet.map(ip::Packet::source), within)
                && meets(&rule.destinations, packet.map(ip::Packet::destination), within)
        };
        self.rules.iter().position(matches)
    }
}

fn meets<T, V: Copy>(items: &[T], value: Option<V>, holds: impl Fn(&T, V) -> bool) -> bool {
    items.is_empty() || value.is_some_and(|value| items.iter().any(|item| holds(item, value)))
}

/// No fragment has any, not even the first, so that the pieces of a datagram share a class.
fn ports(transport: ip::Transport<'_>) -> Option<[u16; 2]> {
    const DCCP: u8 = 33;
    const SCTP: u8 = 132;
    const UDP_LITE: u8 = 136;
    match (transport.protocol, transport.fragment, transport.bytes) {
        (ip::TCP | ip::UDP | DCCP | SCTP | UDP_LITE, None, &[a, b, c, d, ..]) => {
            Some([u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])])
        }
        _ => None,
    }
}
