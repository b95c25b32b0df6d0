//! What more terminals cost: memory for each, and time for a packet through routes, queues and frames.

use std::alloc::System;
use std::fmt::Write;

use gsehub_benches::{MODCODS, noise, processor, race};
use gsehub_engine::Nanos;
use gsehub_engine::classify::Class;
use gsehub_engine::queue::{Arrival, Packet};
use gsehub_engine::schedule::{Carrier, TerminalId};
use gsehub_runtime::Replay;
use gsehub_runtime::spec::Spec;
use gsehub_wire::bbframe::MAX_FRAMED_LEN;
use gsehub_wire::net::{ethernet, ip};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const IMIX: [usize; 12] = [46, 576, 46, 46, 576, 46, 1500, 46, 576, 46, 46, 576];
const BURST: usize = 32;
/// The packets of one timed call.
const CALL: usize = 128 * BURST;
/// Between bursts. It loads the carrier to about 90%.
const GAP: Nanos = 100_000;

/// Each terminal has a label, a route, a plan with both rates, and one of ten groups.
fn spec(terminals: impl Iterator<Item = u32>) -> Spec {
    let mut text =
        "carriers.c.symbol_rate = '500 Msps'\nplans.p = { cir = '4 kbit/s', pir = '100 Mbit/s' }\n"
            .to_owned();
    (0..10).for_each(|group| writeln!(text, "groups.g{group}.pir = '1 Gbit/s'").unwrap());
    for n in terminals {
        let ([_, a, b, c], group, modcod) = (n.to_be_bytes(), n / 100 % 10, MODCODS[n as usize % 9]);
        writeln!(
            text,
            "terminals.terminal-{n:06} = {{ carrier = 'c', label = '02:00:00:{a:02x}:{b:02x}:{c:02x}', \
             routes = ['{}.{b}.{c}.0/24'], plan = 'p', group = 'g{group}', modcod = '{modcod}' }}",
            10 + a
        )
        .unwrap();
    }
    toml::from_str(&text).unwrap()
}

struct Hub {
    replay: Replay,
    carrier: Carrier<Vec<u8>>,
    /// A terminal's number, its place and a length, in random order.
    traffic: Vec<(u32, TerminalId, u16)>,
    offered: usize,
    buffers: Vec<Vec<u8>>,
    staged: Vec<Arrival<Vec<u8>>>,
    frame: Vec<u8>,
    now: Nanos,
}

impl Hub {
    /// Of 100,000 terminals, every so many are configured and every so many active.
    fn new(configured: usize, active: u32) -> Self {
        let replay = Replay::new(&spec((0..100_000).step_by(configured)), None).unwrap();
        let pick = |random: u64| {
            let n = (random >> 32) as u32 % 100_000 / active * active;
            (
                n,
                replay.terminal(&format!("terminal-{n:06}")).unwrap().0,
                IMIX[random as u32 as usize % 12] as u16,
            )
        };
        let traffic = noise(7).take(1 << 19).map(pick).collect();
        let buffers = (0..4096).map(|_| Vec::with_capacity(1500)).collect();
        Self {
            carrier: replay.start().0,
            replay,
            traffic,
            offered: 0,
            buffers,
            staged: Vec::new(),
            frame: vec![0; MAX_FRAMED_LEN],
            now: 0,
        }
    }

    fn run(&mut self, routes: bool) {
        for _ in 0..CALL / BURST {
            for &(n, mut id, len) in &self.traffic[self.offered % self.traffic.len()..][..BURST] {
                let (mut buffer, mut class) = (self.buffers.pop().unwrap(), Class::BestEffort);
                buffer.resize(len.into(), 0);
                buffer[..4].copy_from_slice(&(0x4500_0000 | u32::from(len)).to_be_bytes());
                buffer[16..20].copy_from_slice(&(0x0A00_0001 + (n << 8)).to_be_bytes());
                if routes {
                    let found = |terminal, own, _| (id, class) = (terminal, own);
                    self.replay.route(0, ip::Packet::parse(&buffer).ok(), None, found).unwrap();
                }
                let packet = Packet { buffer, protocol: ethernet::IPV4, group_label: None };
                // As a worker does: the terminals of a burst are fetched before any is needed.
                self.carrier.prefetch(id, class);
                self.staged.push(Arrival { terminal: id, class, packet });
            }
            let mut arrivals = self.staged.drain(..);
            while self.carrier.handle_arrivals(self.now, &mut arrivals, |_, reason| panic!("{reason:?}")) {}
            (self.offered, self.now) = (self.offered + BURST, self.now + GAP);
            while self
                .carrier
                .poll_frame_before(self.now, &mut self.frame, |sent, _| self.buffers.push(sent))
                .is_some()
            {}
        }
    }
}

fn memory() {
    let bytes_of = |count: u32| {
        let (spec, region) = (spec(0..count), Region::new(ALLOCATOR));
        let replay = Replay::new(&spec, None).unwrap();
        let (_carrier, _links) = replay.start::<Vec<u8>>();
        let change = region.change();
        change.bytes_allocated - change.bytes_deallocated
    };
    let (all, fixed) = (bytes_of(100_000), bytes_of(1));
    println!(
        "100,000 terminals take {} bytes each: queues, accounts, link, route and name. The carrier itself takes {} kB.\n",
        (all - fixed) / 100_000,
        fixed / 1000
    );
}

fn main() {
    println!("{}\n", processor());
    memory();
    println!(
        "| | 1,000 of 1,000 | 1,000 of 100,000 | over the first | 100,000 of 100,000 | over the first |\n|---|---|---|---|---|---|"
    );
    let mut hubs = [Hub::new(100, 100), Hub::new(1, 100), Hub::new(1, 1)];
    for (name, routes) in [("scheduler", false), ("with routing", true)] {
        let [a, b, c] = &mut hubs;
        let [few, many, all] =
            race(CALL, [&mut || a.run(routes), &mut || b.run(routes), &mut || c.run(routes)]);
        println!(
            "| {name} | {:.1} | {:.1} | {} | {:.1} | {} |",
            few.median(),
            many.median(),
            many.over(&few),
            all.median(),
            all.over(&few)
        );
    }
    for hub in &hubs {
        assert_eq!(hub.carrier.counters().packets + hub.carrier.queued(), hub.offered as u64);
        assert!((0.85..0.95).contains(&(hub.carrier.counters().symbols as f64 / (0.5 * hub.now as f64))));
    }
}
