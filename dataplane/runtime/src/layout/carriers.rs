//! Carriers: their streams, their MODCODs and the way to their modulator.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use gsehub_engine::MILLISECOND;
use gsehub_engine::queue::{Backlog, CodelConfig, QueueLimits};
use gsehub_engine::schedule::{CarrierConfig, Pacing, Service, StreamConfig, TerminalConfig};
use gsehub_wire::bbframe::Framing;
use gsehub_wire::gse::{Label, SenderOptions};
use gsehub_wire::modcod::Standard;
use gsehub_wire::net::udp;

use super::modcods::Modcods;
use super::{Finding, InterfaceId, Layout, Place, WorkerId, services};
use crate::io::SMALL;
use crate::spec::{
    Bounded, Burst, CarrierSpec, Encapsulation, Mode, OutputSpec, Period, QueueSpec, Rate, RatesSpec,
    SignallingSpec, Size, StreamSpec, Transport,
};

const MAX_TRIM_PPM: f64 = 10_000.0;
const MAX_QUEUE_BYTES: u32 = 1 << 31;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct CarrierPlan {
    pub name: String,
    pub config: CarrierConfig,
    pub modcods: Modcods,
    pub worker: WorkerId,
    /// Without one, its frames serve for files, or are dropped.
    pub output: Option<Output>,
    pub(super) signalling: Option<TerminalConfig>,
    pub(super) mtu: u16,
    stream_names: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Output {
    pub framing: Framing,
    /// The most bytes of a frame in one datagram.
    pub segment: usize,
    pub path: OutputPath,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum OutputPath {
    Port { interface: InterfaceId, next_hop: IpAddr, flow: udp::Flow },
    Socket { to: SocketAddr, transport: Transport },
    Nowhere,
}

impl Output {
    pub const NOWHERE: Self = Self { framing: Framing::L2, segment: usize::MAX, path: OutputPath::Nowhere };
}

impl CarrierPlan {
    /// The stream that the key `stream` names.
    pub(super) fn stream(&self, name: Option<&str>, place: &Place) -> Result<u8, Finding> {
        let Some(name) = name else {
            let several = || format!("carrier {:?} has several streams; name one with `stream`", self.name);
            return place.ensure(self.stream_names.len() <= 1, several).map(|()| 0);
        };
        place
            .at("stream")
            .find("stream", name, self.stream_names.iter().map(String::as_str))
            .map(|index| index as u8)
    }

    fn signalling(&self, spec: &SignallingSpec, place: &Place) -> Result<TerminalConfig, Finding> {
        // Its input is not authenticated, and must not be able to fill the carrier.
        let rates = RatesSpec {
            pir: spec.pir.or(Some(Rate::Symbols(self.config.symbols_per_second.get() / 20))),
            pir_burst: Some(Burst::Time(Period(Duration::from_secs(1)))),
            ..RatesSpec::default()
        };
        Ok(TerminalConfig {
            stream: self.stream(spec.stream.as_deref(), place)?,
            service: services::service(rates, place)?,
            is_signalling: true,
            ..TerminalConfig::new(spec.label.unwrap_or(Label::NONE))
        })
    }
}

impl Layout {
    pub(super) fn add_carrier(
        &mut self,
        name: &str,
        spec: &CarrierSpec,
        groups: Vec<Service>,
    ) -> Result<(), Finding> {
        let place = Place::named("carriers", name)?;
        place.at("roll_off").ensure(spec.roll_off.standard() <= spec.standard, || {
            "a roll-off below 0.20 needs `standard = \"dvb-s2x\"`".into()
        })?;
        let output =
            spec.output.as_ref().map(|output| self.output(output, &place.at("output"))).transpose()?;
        let port_workers = match output.map(|output| output.path) {
            Some(OutputPath::Port { interface, .. }) => {
                Some(&self.port(self.interface(interface).port).workers[..])
            }
            Some(OutputPath::Socket { .. }) => None,
            None | Some(OutputPath::Nowhere) => Some(&[WorkerId(0)][..]),
        };
        place.at("pacing").at("trim_ppm").ensure(spec.pacing.trim_ppm.abs() <= MAX_TRIM_PPM, || {
            format!("give -{MAX_TRIM_PPM} to {MAX_TRIM_PPM} parts in a million")
        })?;
        let modcods = Modcods::new(name, spec, &place)?;
        let defaults = CarrierConfig::new(spec.symbol_rate.0, modcods.ladder.clone());
        let config = CarrierConfig {
            roll_off: spec.roll_off,
            ccm: spec.mode == Mode::Ccm,
            streams: streams(spec, &place.at("streams"))?,
            queue: queue_limits(&spec.queue),
            codel: codel(&spec.queue, &place.at("queue"))?,
            classes: self.services.classes,
            groups,
            fairness: spec.fairness,
            priority_cap: spec.priority_cap.map_or(defaults.priority_cap, |cap| cap.0),
            pacing: Pacing {
                trim_ppm: spec.pacing.trim_ppm,
                buffer_target: spec.pacing.buffer_target.map(Period::nanos),
            },
            idle_frames: Some(spec.pacing.idle_frames.map_or(100 * MILLISECOND, Period::nanos))
                .filter(|&silence| silence > 0 && output.is_some()),
            ..defaults
        };
        let mut plan = CarrierPlan {
            name: name.into(),
            config,
            modcods,
            worker: self.workers.owner(spec.core, port_workers, self.carriers.slot_for(name), &place)?,
            output,
            signalling: None,
            mtu: spec.mtu.map_or(u16::MAX, |mtu| mtu.as_u16()),
            stream_names: spec.streams.keys().cloned().collect(),
        };
        plan.signalling = spec
            .signalling
            .as_ref()
            .map(|spec| plan.signalling(spec, &place.at("signalling")))
            .transpose()?;
        self.carriers.put(name, plan);
        place.at("queue").ensure(self.queue_buffers() <= 1 << 24, || {
            "all carriers together may queue 16,777,216 buffers".into()
        })
    }

    /// The buffers that the queues of all carriers can hold.
    pub(crate) fn queue_buffers(&self) -> u64 {
        self.carriers.values().map(|carrier| u64::from(carrier.config.queue.carrier.packets)).sum()
    }

    /// Only a managed hub may run a carrier that has none yet.
    pub(crate) fn check_outputs(&self) -> Result<(), Finding> {
        let advice =
            "to run, a carrier needs an `output`, such as { port = \"rf\", to = \"198.51.100.10:5000\" }";
        let lacking =
            self.carriers.values().find(|carrier| carrier.output.is_none() && !self.spec.is_managed);
        lacking.map_or(Ok(()), |carrier| Err(Place::new("carriers").at(&carrier.name).finding(advice)))
    }

    /// Pools cannot grow, so carriers that want more than they hold get the same part of that each.
    pub(super) fn share_buffers(&mut self) {
        let wanted = self.queue_buffers();
        for slot in (0..self.carriers.span()).filter(|_| wanted > self.queue_budget) {
            let buffers = &mut self.carriers[slot].config.queue.carrier.packets;
            *buffers = (u64::from(*buffers) * self.queue_budget / wanted).max(16) as u32;
        }
    }

    fn output(&self, spec: &OutputSpec, place: &Place) -> Result<Output, Finding> {
        let (to, transport) = (spec.to.0, spec.transport);
        place.at("segment").ensure(spec.segment.is_none() || transport == Transport::Udp, || {
            "TCP has no datagrams to cut frames into".into()
        })?;
        let path = match self.find_interface(spec.port.as_deref(), spec.vlan, place)? {
            None => OutputPath::Socket { to, transport },
            Some(id) => {
                let (interface, port) = (self.interface(id), self.port(self.interface(id).port));
                place.at("port").ensure(transport == Transport::Udp && !port.is_tun(), || {
                    "TCP and TUN devices go through the kernel; remove `port` to use a socket".into()
                })?;
                let way = interface
                    .next_hop(to.ip())
                    .and_then(|next_hop| Some((next_hop, interface.address_facing(to.ip())?)));
                let (next_hop, source) = way.ok_or_else(|| {
                    place.at("to").finding(format!(
                        "port {:?} cannot reach {}; give it `addresses` on that subnet, or a `gateway`",
                        port.name,
                        to.ip()
                    ))
                })?;
                OutputPath::Port {
                    interface: id,
                    next_hop,
                    flow: udp::Flow { source: SocketAddr::new(source, to.port()), destination: to },
                }
            }
        };
        Ok(Output {
            framing: spec.framing.unwrap_or(Framing::L2),
            segment: spec.segment.map_or(usize::MAX, |segment| segment.get() as usize),
            path,
        })
    }
}

fn streams(spec: &CarrierSpec, place: &Place) -> Result<Vec<StreamConfig>, Finding> {
    let mut configs: Vec<StreamConfig> = Vec::new();
    for (name, &StreamSpec { isi, encapsulation, lite, label_reuse, .. }) in &spec.streams {
        let (place, hem) = (place.at(name), encapsulation == Encapsulation::GseHem);
        place.ensure(isi.is_some() || spec.streams.len() == 1, || {
            "each of several streams needs an `isi`".into()
        })?;
        place
            .at("isi")
            .ensure(configs.iter().all(|other| other.isi != isi), || "another stream has this ISI".into())?;
        place.at("encapsulation").ensure(!hem || spec.standard == Standard::S2x, || {
            "GSE-HEM needs `standard = \"dvb-s2x\"`".into()
        })?;
        configs.push(StreamConfig { isi, options: SenderOptions { hem, lite, reuse_labels: label_reuse } });
    }
    Ok(if configs.is_empty() { vec![StreamConfig::default()] } else { configs })
}

/// A limit that is not given is wide enough for those that are.
fn queue_limits(spec: &QueueSpec) -> QueueLimits {
    let defaults = QueueLimits::default();
    let bytes = |size: Option<Size>, default: u32| size.map_or(default.min(MAX_QUEUE_BYTES), |size| size.0);
    let class = Backlog {
        packets: spec.packets.map_or(defaults.class.packets, Bounded::get),
        bytes: bytes(spec.bytes, defaults.class.bytes),
    };
    let terminal = Backlog {
        packets: spec.terminal_packets.map_or(defaults.terminal.packets.max(2 * class.packets), Bounded::get),
        bytes: bytes(spec.terminal_bytes, defaults.terminal.bytes.max(2 * class.bytes)),
    };
    let packets = spec.buffers.map_or(defaults.carrier.packets, Bounded::get);
    let carrier = Backlog {
        packets,
        bytes: bytes(spec.total_bytes, defaults.carrier.bytes.max(packets.saturating_mul(SMALL as u32))),
    };
    QueueLimits { class, terminal, carrier }
}

fn codel(spec: &QueueSpec, place: &Place) -> Result<CodelConfig, Finding> {
    let defaults = CodelConfig::default();
    let config = CodelConfig {
        target: spec.target.map_or(defaults.target, Period::nanos),
        interval: spec.interval.map_or(defaults.interval, Period::nanos),
        ecn: spec.ecn.unwrap_or(defaults.ecn),
    };
    for (key, time) in [("target", config.target), ("interval", config.interval)] {
        place.at(key).ensure(time >= MILLISECOND, || "give at least 1 ms".into())?;
    }
    Ok(config)
}
