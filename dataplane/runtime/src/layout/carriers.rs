//! Carriers: their streams, their MODCODs and the way to their modulator.

use std::net::{IpAddr, SocketAddr};

use gsehub_engine::queue::QueueLimits;
use gsehub_engine::schedule::{CarrierConfig, StreamConfig};
use gsehub_wire::bbframe::Framing;
use gsehub_wire::gse::SenderOptions;
use gsehub_wire::modcod::{FrameLength, Modcod, ModcodName, Standard};
use gsehub_wire::net::udp;

use super::{Finding, InterfaceId, Layout, Place, WorkerId};
use crate::spec::{CarrierSpec, Encapsulation, OutputSpec, StreamSpec, Transport};

#[derive(Debug, Clone)]
pub(crate) struct CarrierPlan {
    pub name: String,
    pub config: CarrierConfig,
    pub worker: WorkerId,
    /// `None` serves for files only.
    pub output: Option<Output>,
    pub(super) stream_names: Vec<String>,
    pub(super) mtu: u16,
    standard: Standard,
    frames: Option<FrameLength>,
    default_modcod: Option<ModcodName>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Output {
    pub framing: Framing,
    /// The most bytes of a frame in one datagram.
    pub segment: usize,
    pub path: OutputPath,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum OutputPath {
    Port { interface: InterfaceId, next_hop: IpAddr, flow: udp::Flow },
    Socket { to: SocketAddr, transport: Transport },
}

impl CarrierPlan {
    /// All that the carrier can send.
    pub(super) fn modcods(&self) -> impl Iterator<Item = Modcod> {
        Modcod::all().filter(|&modcod| self.choose(modcod.into()) == Some(modcod))
    }

    /// The frame length at which this carrier sends a MODCOD.
    fn choose(&self, name: ModcodName) -> Option<Modcod> {
        let lengths = [FrameLength::Normal, FrameLength::Short]
            .into_iter()
            .filter(|&length| self.frames.is_none_or(|only| only == length));
        lengths.filter_map(|length| name.at(length)).find(|modcod| modcod.standard() <= self.standard)
    }

    /// The MODCOD of a terminal that names `wanted`, or none.
    pub(super) fn modcod(&self, wanted: Option<ModcodName>, place: &Place) -> Result<Modcod, Finding> {
        // Every terminal of either standard decodes the first of all.
        let name = wanted.or(self.default_modcod).or(Modcod::all().next().map(ModcodName::from));
        name.and_then(|name| self.choose(name)).ok_or_else(|| {
            let name = name.map(|name| name.to_string()).unwrap_or_default();
            let in_s2x = Self { standard: Standard::S2x, ..self.clone() }
                .modcods()
                .any(|modcod| modcod.name() == name);
            place.at("modcod").finding(if in_s2x {
                format!("{name} needs `standard = \"dvb-s2x\"` on carrier {:?}", self.name)
            } else {
                format!("{name} does not exist at the length that `frames` sets on carrier {:?}", self.name)
            })
        })
    }
}

impl Layout {
    pub(super) fn add_carrier(&mut self, name: &str, spec: &CarrierSpec) -> Result<(), Finding> {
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
            None => Some(&[WorkerId(0)][..]),
        };
        let defaults = QueueLimits::default();
        let queue = QueueLimits {
            bytes: spec.queue.bytes.map_or(defaults.bytes, |size| size.0),
            packets: spec.queue.packets.map_or(defaults.packets, |packets| packets.get()),
            buffers: spec.queue.buffers.map_or(defaults.buffers, |buffers| buffers.get()),
        };
        let plan = CarrierPlan {
            name: name.into(),
            config: CarrierConfig {
                symbols_per_second: spec.symbol_rate.0,
                pilots: spec.pilots,
                roll_off: spec.roll_off,
                streams: streams(spec, &place.at("streams"))?,
                queue,
            },
            worker: self.workers.owner(spec.core, port_workers, self.carriers.len(), &place)?,
            output,
            stream_names: spec.streams.keys().cloned().collect(),
            mtu: spec.mtu.map_or(u16::MAX, |mtu| mtu.as_u16()),
            standard: spec.standard,
            frames: spec.frames,
            default_modcod: spec.modcod,
        };
        plan.modcod(None, &place)?;
        self.carriers.push(plan);
        place.at("queue").ensure(self.queue_buffers() <= 1 << 24, || {
            "all carriers together may queue 16,777,216 buffers".into()
        })
    }

    /// The buffers that the queues of all carriers can hold.
    pub(crate) fn queue_buffers(&self) -> u64 {
        self.carriers.iter().map(|carrier| u64::from(carrier.config.queue.buffers)).sum()
    }

    fn output(&self, spec: &OutputSpec, place: &Place) -> Result<Output, Finding> {
        let (to, transport) = (spec.to.0, spec.transport);
        place.at("segment").ensure(spec.segment.is_none() || transport == Transport::Udp, || {
            "TCP has no datagrams to cut frames into".into()
        })?;
        let path = match &spec.port {
            None => {
                place.at("vlan").ensure(spec.vlan.is_none(), || "a VLAN needs a `port`".into())?;
                OutputPath::Socket { to, transport }
            }
            Some(port) => {
                let port = self.port(self.find_port(port, &place.at("port"))?);
                place.at("port").ensure(transport == Transport::Udp && !port.is_tun(), || {
                    "TCP and TUN devices go through the kernel; remove `port` to use a socket".into()
                })?;
                let id = port.interface(spec.vlan.map_or(0, |vlan| vlan.as_u16())).ok_or_else(|| {
                    place
                        .at("vlan")
                        .finding(format!("name one of the VLANs that port {:?} routes", port.name))
                })?;
                let interface = self.interface(id);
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
    for (name, &StreamSpec { isi, encapsulation, lite, label_reuse }) in &spec.streams {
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
