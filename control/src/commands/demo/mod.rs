//! `gsehub demo`: a hub and its terminals on DPDK ring ports, with checked traffic between them.

mod link;
mod traffic;

use std::fmt;
use std::time::{Duration, Instant};

use gsehub_runtime::stats::Stats;
use gsehub_wire::Simd;
use serde::Serialize;

use crate::signals;
use link::{Link, SITES, SYMBOL_RATE};
use traffic::Flow;

/// How long the last packets may take to arrive.
const SETTLE: Duration = Duration::from_secs(3);

#[derive(Serialize)]
pub struct Report {
    backend: String,
    simd: String,
    seconds: f64,
    sent: u64,
    delivered: u64,
    corrupt: u64,
    reordered: u64,
    lost: u64,
    buffers_leaked: u64,
    terminals: Vec<Terminal>,
    hub: Stats,
}

#[derive(Serialize)]
struct Terminal {
    name: &'static str,
    modcod: &'static str,
    delivered: u64,
    /// Of IP packets.
    bits_per_second: u64,
}

pub fn run(duration: Duration) -> anyhow::Result<Report> {
    signals::defer_interrupts()?;
    let mut link = Link::start()?;
    let mut flows: Vec<Flow> = (0..SITES.len() as u8).map(Flow::new).collect();
    tracing::info!("a {SYMBOL_RATE} carrier to {} terminals; SIMD path {}", SITES.len(), Simd::detect());

    let (started, mut strays) = (Instant::now(), 0);
    let mut meter = Meter { at: started, bytes: vec![0; flows.len()] };
    while started.elapsed() < duration && !signals::was_interrupted() {
        flows.iter_mut().for_each(|flow| link.offer(flow));
        strays += link.carry(&mut flows);
        meter.show_each_second(&flows);
    }
    let stopped = Instant::now();
    while flows.iter().any(|flow| flow.in_flight() > 0) && stopped.elapsed() < SETTLE {
        strays += link.carry(&mut flows);
    }
    let seconds = started.elapsed().as_secs_f64();
    let (hub, buffers_leaked) = link.stop()?;

    let sum = |field: fn(&Flow) -> u64| flows.iter().map(field).sum::<u64>();
    let terminal = |(site, flow): (&link::Site, &Flow)| Terminal {
        name: site.name,
        modcod: site.modcod,
        delivered: flow.delivered,
        bits_per_second: (8.0 * flow.bytes as f64 / seconds) as u64,
    };
    Ok(Report {
        backend: hub.backend.clone(),
        simd: hub.simd.clone(),
        seconds,
        sent: sum(|flow| flow.sent),
        delivered: sum(|flow| flow.delivered),
        corrupt: strays + sum(|flow| flow.corrupt),
        reordered: sum(|flow| flow.reordered),
        lost: sum(|flow| flow.sent.saturating_sub(flow.delivered)),
        buffers_leaked,
        terminals: SITES.iter().zip(&flows).map(terminal).collect(),
        hub,
    })
}

struct Meter {
    at: Instant,
    bytes: Vec<u64>,
}

impl Meter {
    fn show_each_second(&mut self, flows: &[Flow]) {
        let seconds = self.at.elapsed().as_secs_f64();
        if seconds < 1.0 {
            return;
        }
        let rates = flows.iter().zip(&mut self.bytes).map(|(flow, before)| {
            8e-6 * (flow.bytes - std::mem::replace(before, flow.bytes)) as f64 / seconds
        });
        let shown: Vec<String> =
            SITES.iter().zip(rates).map(|(site, rate)| format!("{} {rate:5.1}", site.name)).collect();
        tracing::info!("Mbit/s: {}", shown.join("   "));
        self.at = Instant::now();
    }
}

impl Report {
    pub fn is_flawless(&self) -> bool {
        self.corrupt + self.reordered + self.lost + self.buffers_leaked == 0
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{:<10}{:<13}{:>10}{:>9}", "terminal", "MODCOD", "packets", "Mbit/s")?;
        for Terminal { name, modcod, delivered, bits_per_second } in &self.terminals {
            writeln!(out, "{name:<10}{modcod:<13}{delivered:>10}{:>9.1}", *bits_per_second as f64 / 1e6)?;
        }
        let Self { delivered, sent, seconds, corrupt, reordered, lost, backend, simd, .. } = self;
        writeln!(
            out,
            "Delivered {delivered} of {sent} packets in {seconds:.1} s ({backend}, {simd}): {corrupt} corrupt, {reordered} reordered, {lost} lost."
        )
    }
}
