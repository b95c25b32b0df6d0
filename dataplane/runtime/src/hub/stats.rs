//! A hub's counters, added up over its workers. The field names are those of the JSON report.

use std::collections::BTreeMap;

use gsehub_engine::classify::Destination;
use gsehub_engine::reassemble::ReceiverCounters;
use gsehub_engine::schedule::TerminalCounters;
use gsehub_wire::gse::Label;
use gsehub_wire::modcod::Modcod;
use gsehub_wire::net::MacAddr;
use gsehub_wire::{Drops, Rejection, Rejections, Simd};
use serde::{Deserialize, Serialize};

use super::{Core, Hub};
use crate::worker::{Ledger, PortCounters, Report};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    /// "dpdk" or "kernel".
    pub backend: String,
    pub simd: String,
    pub seconds: f64,
    /// The core of each worker that is pinned.
    pub cores: Vec<Option<usize>>,
    pub packets: PacketStats,
    /// The reasons behind `packets.dropped`.
    pub drops: Drops,
    /// Zero after a shutdown.
    pub buffers_in_use: u64,
    pub ports: BTreeMap<String, PortStats>,
    pub carriers: BTreeMap<String, CarrierStats>,
    /// Their drops are frames and PDUs that never became packets.
    pub receivers: BTreeMap<String, ReceiverCounters>,
    pub reports: ReportStats,
    /// Empty unless they were asked for.
    pub terminals: BTreeMap<String, TerminalStats>,
}

/// Always `in` = `out` + `queued` + `dropped`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PacketStats {
    /// `received` + `decapsulated` + `generated`.
    pub r#in: u64,
    /// `transmitted` + `encapsulated` + `consumed`.
    pub out: u64,
    pub queued: u64,
    pub dropped: u64,
    /// From ports and sockets.
    pub received: u64,
    /// Out of frames.
    pub decapsulated: u64,
    /// Made here: datagrams of frames, IP fragments, ARP and ICMP.
    pub generated: u64,
    /// To ports and sockets.
    pub transmitted: u64,
    /// Into frames.
    pub encapsulated: u64,
    /// Used up here: datagrams of frames, ARP, pings, and packets that went on as fragments.
    pub consumed: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortStats {
    pub mac: MacAddr,
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    pub rx_packets_by_queue: Vec<u64>,
    /// What a DPDK device says of itself.
    pub device: Option<DeviceStats>,
}

/// These packets never reached a worker, so they are not among `in`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceStats {
    pub link_up: bool,
    pub rx_missed: u64,
    pub rx_errors: u64,
    /// Attempts to receive that found the pool empty.
    pub rx_no_buffer: u64,
}

/// Of links and of modulators' buffers, by datagram and by command.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct ReportStats {
    pub accepted: u64,
    pub ignored: Rejections,
    /// By our own receivers.
    pub sent: u64,
}

impl ReportStats {
    pub(super) fn count(&mut self, outcome: Result<(), Rejection>) {
        match outcome {
            Ok(()) => self.accepted += 1,
            Err(reason) => self.ignored.count(reason),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CarrierStats {
    pub frames: u64,
    /// The empty ones among them.
    pub idle_frames: u64,
    pub symbols: u64,
    pub packets: u64,
    pub bytes: u64,
    pub queued: u64,
    /// Packets marked by ECN.
    pub marked: u64,
    /// With what the modulator's reports have added.
    pub trim_ppm: f64,
    pub frames_by_modcod: BTreeMap<String, u64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TerminalStats {
    pub label: Label,
    pub modcod: String,
    /// The last report, while it is fresh.
    pub esn0_db: Option<f64>,
    pub adaptive_margin_db: f64,
    /// Its reports have stopped.
    pub stale: bool,
    pub packets: u64,
    pub bytes: u64,
    /// The air time of its packets, at its own MODCOD.
    pub symbols: u64,
    pub marked: u64,
    pub queued: u64,
    pub dropped: u64,
}

impl PacketStats {
    fn new(ledger: &Ledger, queued: u64) -> Self {
        let &Ledger {
            decapsulated,
            generated,
            transmitted,
            encapsulated,
            consumed,
            handed_off,
            taken_over,
            ..
        } = ledger;
        // Workers are read one after another, so a later one may hold packets that an earlier one
        // had not received when it was read.
        let received = ledger.received + taken_over.saturating_sub(handed_off);
        Self {
            r#in: received + decapsulated + generated,
            out: transmitted + encapsulated + consumed,
            queued: queued + handed_off.saturating_sub(taken_over),
            dropped: ledger.drops.total(),
            received,
            decapsulated,
            generated,
            transmitted,
            encapsulated,
            consumed,
        }
    }
}

impl Hub {
    pub(super) fn summarise(&self, core: &Core, report: &Report) -> Stats {
        let layout = &self.layout;
        let ports = layout.ports.iter().zip(&report.ports).enumerate().map(|(index, (port, queues))| {
            let sum = |field: fn(&PortCounters) -> u64| queues.iter().map(field).sum();
            (
                port.name.clone(),
                PortStats {
                    mac: port.mac(),
                    rx_packets: sum(|queue| queue.rx_packets),
                    rx_bytes: sum(|queue| queue.rx_bytes),
                    tx_packets: sum(|queue| queue.tx_packets),
                    tx_bytes: sum(|queue| queue.tx_bytes),
                    rx_packets_by_queue: queues.iter().map(|queue| queue.rx_packets).collect(),
                    device: self.device_stats(index),
                },
            )
        });
        let carriers = layout.carriers.iter().zip(&report.carriers).map(|(plan, carrier)| {
            let counters = &carrier.counters;
            let used = Modcod::all().zip(counters.frames).filter(|&(_, frames)| frames > 0);
            (
                plan.name.clone(),
                CarrierStats {
                    frames: counters.frames.iter().sum(),
                    idle_frames: counters.idle_frames,
                    symbols: counters.symbols,
                    packets: counters.packets,
                    bytes: counters.bytes,
                    queued: carrier.queued,
                    marked: counters.marked,
                    trim_ppm: carrier.trim_ppm,
                    frames_by_modcod: used.map(|(modcod, frames)| (modcod.to_string(), frames)).collect(),
                },
            )
        });
        let receivers = layout.receivers.iter().map(|plan| plan.name.clone()).zip(report.receivers.clone());
        let wants_terminals = report.carriers.iter().any(|carrier| !carrier.terminals.is_empty());
        let terminals =
            core.directory.terminals.iter().take_while(|_| wants_terminals).filter_map(|(name, plan)| {
                let Destination { carrier, terminal } = plan.occupant.destination;
                let TerminalCounters { packets, bytes, symbols, dropped, marked, queued } =
                    report.carriers[usize::from(carrier)].terminals[terminal.index()];
                let link = core.links.adapters[usize::from(carrier)].state(terminal)?;
                let stats = TerminalStats {
                    label: plan.occupant.config.label,
                    modcod: link.modcod.to_string(),
                    esn0_db: link.esn0_db,
                    adaptive_margin_db: link.adaptive_margin_db,
                    stale: link.is_stale,
                    packets,
                    bytes,
                    symbols,
                    marked,
                    queued,
                    dropped,
                };
                Some((name.clone(), stats))
            });
        Stats {
            backend: if layout.workers.uses_dpdk() { "dpdk" } else { "kernel" }.into(),
            simd: Simd::detect().name().into(),
            seconds: core.epoch.elapsed().as_secs_f64(),
            cores: core.threads.iter().map(|thread| thread.core).collect(),
            packets: PacketStats::new(&report.ledger, report.queued),
            drops: report.ledger.drops.clone(),
            buffers_in_use: self.machine.buffers_in_use(),
            ports: ports.collect(),
            carriers: carriers.collect(),
            receivers: receivers.collect(),
            reports: core.links.stats.clone(),
            terminals: terminals.collect(),
        }
    }

    #[cfg(feature = "dpdk")]
    fn device_stats(&self, port: usize) -> Option<DeviceStats> {
        let dpdk::Status { link_up, rx_missed, rx_errors, rx_no_buffer } =
            self.machine.dpdk.ports.get(&port)?.status();
        Some(DeviceStats { link_up, rx_missed, rx_errors, rx_no_buffer })
    }

    #[cfg(not(feature = "dpdk"))]
    fn device_stats(&self, _port: usize) -> Option<DeviceStats> {
        None
    }
}
