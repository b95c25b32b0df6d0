//! Carriers, receivers and terminals.

use std::collections::BTreeMap;

use gsehub_wire::bbframe::{Framing, RollOff};
use gsehub_wire::gse::Label;
use gsehub_wire::modcod::{FrameLength, ModcodName, Standard};
use gsehub_wire::net::MacAddr;
use serde::{Deserialize, Serialize};

use super::{Bounded, Endpoint, Listen, Prefix, Rate, Size, SymbolRate, VlanId};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CarrierSpec {
    #[serde(default)]
    pub standard: Standard,
    pub symbol_rate: SymbolRate,
    #[serde(default)]
    pub pilots: bool,
    #[serde(default)]
    pub roll_off: RollOff,
    /// Unset, frames are normal wherever the MODCOD has a normal frame.
    pub frames: Option<FrameLength>,
    /// For terminals that name none. Unset, it is the most robust.
    pub modcod: Option<ModcodName>,
    /// The largest IP packet to send over the air.
    pub mtu: Option<Bounded<576, 65_535>>,
    pub output: Option<OutputSpec>,
    #[serde(default)]
    pub streams: BTreeMap<String, StreamSpec>,
    #[serde(default)]
    pub queue: QueueSpec,
    /// One of the workers' cores.
    pub core: Option<u32>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OutputSpec {
    /// Unset, frames leave through a socket of the kernel.
    pub port: Option<String>,
    pub vlan: Option<VlanId>,
    pub to: Endpoint,
    pub framing: Option<Framing>,
    #[serde(default)]
    pub transport: Transport,
    /// Cut each frame into datagrams of at most this many bytes.
    pub segment: Option<Bounded<16, 9000>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    #[default]
    Udp,
    Tcp,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StreamSpec {
    pub isi: Option<u8>,
    pub encapsulation: Encapsulation,
    /// Keep to the limits of GSE-Lite.
    pub lite: bool,
    pub label_reuse: bool,
}

impl Default for StreamSpec {
    fn default() -> Self {
        Self { isi: None, encapsulation: Encapsulation::Gse, lite: false, label_reuse: true }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Encapsulation {
    Gse,
    GseHem,
}

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct QueueSpec {
    /// For each terminal and class.
    pub bytes: Option<Size>,
    /// For each terminal and class.
    pub packets: Option<Bounded<1, 4_194_304>>,
    /// For the whole carrier.
    pub buffers: Option<Bounded<16, 4_194_304>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReceiverSpec {
    pub input: InputSpec,
    /// Empty, it takes every PDU.
    #[serde(default)]
    pub labels: Vec<Label>,
    /// Take every multicast label besides.
    #[serde(default = "super::yes")]
    pub multicast: bool,
    pub isi: Option<u8>,
    #[serde(default)]
    pub lenient: bool,
    pub reassembly_buffers: Option<Bounded<1, 4096>>,
    pub vrf: Option<String>,
    /// The port for what no route directs: multicast, broadcast and bridged frames.
    pub deliver_to: Option<String>,
    /// The VLANs of the bridged frames to deliver, with 0 for untagged. Empty, it delivers all.
    #[serde(default)]
    pub vlans: Vec<Bounded<0, 4094>>,
    /// One of the workers' cores.
    pub core: Option<u32>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct InputSpec {
    /// Unset, frames arrive through a socket of the kernel.
    pub port: Option<String>,
    pub listen: Option<Listen>,
    /// A TCP server to fetch frames from, in place of listening.
    pub connect: Option<Endpoint>,
    pub transport: Option<Transport>,
    /// Vendor bytes before each BBHEADER.
    pub skip: Option<u8>,
}

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PlanSpec {
    pub cir: Option<Rate>,
    pub pir: Option<Rate>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TerminalSpec {
    pub carrier: String,
    /// Needed only where the carrier has several.
    pub stream: Option<String>,
    pub label: Option<Label>,
    #[serde(default)]
    pub routes: Vec<Prefix>,
    #[serde(default)]
    pub bridge: Vec<BridgeSpec>,
    pub vrf: Option<String>,
    pub plan: Option<String>,
    pub modcod: Option<ModcodName>,
    pub description: Option<String>,
}

/// A VLAN that reaches a terminal, and the stations of it that are behind the terminal.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BridgeSpec {
    /// Unset, it is the untagged frames.
    pub vlan: Option<VlanId>,
    pub macs: Vec<MacAddr>,
}
