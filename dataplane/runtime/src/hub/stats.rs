//! A hub's counters, added up over its workers. The field names are those of the JSON report.

use std::collections::BTreeMap;

use gsehub_engine::reassemble::ReceiverCounters;
use gsehub_engine::schedule::TerminalCounters;
use gsehub_wire::gse::Label;
use gsehub_wire::modcod::Modcod;
use gsehub_wire::net::MacAddr;
use gsehub_wire::{Drops, Simd};
use serde::{Deserialize, Serialize};

use super::Hub;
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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CarrierStats {
    pub frames: u64,
    pub symbols: u64,
    pub packets: u64,
    pub bytes: u64,
    pub queued: u64,
    pub frames_by_modcod: BTreeMap<String, u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TerminalStats {
    pub label: Label,
    pub modcod: String,
    pub packets: u64,
    pub bytes: u64,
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
    pub(super) fn summarise(&self, report: &Report) -> Stats {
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
                    symbols: counters.symbols,
                    packets: counters.packets,
                    bytes: counters.bytes,
                    queued: carrier.queued,
                    frames_by_modcod: used.map(|(modcod, frames)| (modcod.to_string(), frames)).collect(),
                },
            )
        });
        let receivers = layout.receivers.iter().map(|plan| plan.name.clone()).zip(report.receivers.clone());
        let wants_terminals = report.carriers.iter().any(|carrier| !carrier.terminals.is_empty());
        let terminals =
            self.directory.terminals.iter().take_while(|_| wants_terminals).map(|(name, plan)| {
                let counters = report.carriers[usize::from(plan.destination.carrier)].terminals
                    [plan.destination.terminal.index()];
                let TerminalCounters { packets, bytes, dropped, queued } = counters;
                (
                    name.clone(),
                    TerminalStats {
                        label: plan.config.label,
                        modcod: plan.config.modcod.to_string(),
                        packets,
                        bytes,
                        queued,
                        dropped,
                    },
                )
            });
        Stats {
            backend: if layout.workers.uses_dpdk() { "dpdk" } else { "kernel" }.into(),
            simd: Simd::detect().name().into(),
            seconds: self.epoch.elapsed().as_secs_f64(),
            cores: self.threads.iter().map(|thread| thread.core).collect(),
            packets: PacketStats::new(&report.ledger, report.queued),
            drops: report.ledger.drops.clone(),
            buffers_in_use: self.machine.buffers_in_use(),
            ports: ports.collect(),
            carriers: carriers.collect(),
            receivers: receivers.collect(),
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
