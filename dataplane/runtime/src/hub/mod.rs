//! A running data plane, as the control thread holds it.

mod assemble;
#[cfg(feature = "dpdk")]
pub(crate) mod dpdk_backend;
mod links;
mod reporter;
pub mod stats;
mod threads;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gsehub_engine::schedule::TerminalTable;
use gsehub_wire::report::Kind;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::layout::{Directory, Finding, Layout, Occupant, Tables};
use crate::spec::{Spec, TerminalSpec};
use crate::worker::{Order, Report};
use assemble::Machine;
use links::Links;
pub use reporter::read_key;
use stats::{ReportStats, Stats};
use threads::{Ticker, WorkerThread};

/// All that can be asked of a running hub. Later versions only add variants and optional fields.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Command {
    /// Adds or replaces some terminals and deletes others: all of it or, if refused, nothing.
    ChangeTerminals {
        #[serde(default)]
        put: BTreeMap<String, TerminalSpec>,
        #[serde(default)]
        delete: Vec<String>,
    },
    /// Each terminal's Es/N0 in decibels. A report that makes no sense is counted, and harms no other.
    ReportLinks { esn0_db: BTreeMap<String, f64> },
    /// The air time that each carrier's modulator holds.
    ReportBuffers { milliseconds: BTreeMap<String, f64> },
    Stats {
        /// Include each terminal's counters.
        #[serde(default)]
        terminals: bool,
    },
}

impl Command {
    /// Rises if ever a command changes its meaning.
    pub const VERSION: u32 = 1;
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reply {
    Done,
    /// What became of the reports of this command.
    Reported(ReportStats),
    Stats(Box<Stats>),
}

#[derive(Debug, Clone, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Error {
    /// The spec, or this machine's answer to a part of it.
    #[error(transparent)]
    Refused(#[from] Finding),
    #[error("{0}")]
    System(String),
    #[error("worker {0} has stopped")]
    WorkerStopped(usize),
    #[error("worker {0} has not answered for {seconds} s", seconds = threads::PATIENCE.as_secs())]
    WorkerStalled(usize),
}

/// Dropping it stops the workers at once; [`Hub::stop`] lets them drain first.
pub struct Hub {
    ticker: Ticker,
    /// Not the standard library's mutex, which a stream of commands could keep from the ticker for ever.
    core: Arc<Mutex<Core>>,
    layout: Arc<Layout>,
    machine: Machine,
    drain: Duration,
}

/// What the control thread shares with the thread that tends the links. No worker waits for it.
struct Core {
    threads: Vec<WorkerThread>,
    layout: Arc<Layout>,
    directory: Arc<Directory>,
    links: Links,
    epoch: Instant,
}

impl Hub {
    /// Opens the devices and sockets, and returns once every worker turns.
    pub fn start(spec: &Spec) -> Result<Self, Error> {
        Self::assemble(spec, Default::default())
    }

    /// Like [`Self::start`], with cables in place of the devices of the ports so named.
    #[cfg(feature = "dpdk")]
    pub fn start_plugged(spec: &Spec, plugs: BTreeMap<String, crate::Plug>) -> Result<Self, Error> {
        Self::assemble(spec, plugs)
    }

    pub fn execute(&mut self, command: Command) -> Result<Reply, Error> {
        match command {
            Command::ChangeTerminals { put, delete } => {
                self.change_terminals(&put, &delete).map(|()| Reply::Done)
            }
            Command::ReportLinks { esn0_db } => {
                self.core.lock().handle_reports(Kind::Link, &esn0_db).map(Reply::Reported)
            }
            Command::ReportBuffers { milliseconds } => {
                self.core.lock().handle_reports(Kind::BufferLevel, &milliseconds).map(Reply::Reported)
            }
            Command::Stats { terminals } => self.stats(terminals).map(|stats| Reply::Stats(stats.into())),
        }
    }

    /// [`Command::Stats`], without the wrapping.
    pub fn stats(&mut self, terminals: bool) -> Result<Stats, Error> {
        let mut core = self.core.lock();
        let mut report = Box::new(core.blank_report(terminals));
        for thread in &mut core.threads {
            let Some(Order::Report(filled)) = thread.order([Order::Report(report)])?.pop() else {
                unreachable!("a worker returns the order that it got")
            };
            report = filled;
        }
        Ok(self.summarise(&core, &report))
    }

    /// Refuses new traffic for the carriers, sends what is queued until the drain time is up, and stops.
    pub fn stop(self) -> Result<Stats, Error> {
        self.stop_and(|| ())
    }

    /// Like [`Self::stop`], but discards what is left in the cables, whose buffers would count as in use.
    #[cfg(feature = "dpdk")]
    pub fn stop_plugged(self, bay: &mut crate::Patchbay) -> Result<Stats, Error> {
        self.stop_and(|| bay.discard_received())
    }

    fn stop_and(mut self, before_counting: impl FnOnce()) -> Result<Stats, Error> {
        self.core.lock().order_all(|| Order::Drain)?;
        let deadline = Instant::now() + self.drain;
        while Instant::now() < deadline && self.stats(false)?.packets.queued > 0 {
            std::thread::sleep(Duration::from_millis(5));
        }

        self.ticker.stop();
        let mut core = self.core.lock();
        let mut workers = core.threads.iter_mut().map(WorkerThread::stop).collect::<Result<Vec<_>, _>>()?;
        let mut report = core.blank_report(true);
        workers.iter_mut().for_each(|worker| worker.finish(&mut report));
        let mut stats = self.summarise(&core, &report);
        // Devices give back the buffers in their queues only when they close.
        drop(workers);
        before_counting();
        self.machine.close_ports();
        stats.buffers_in_use = self.machine.buffers_in_use();
        Ok(stats)
    }

    fn change_terminals(
        &mut self,
        put: &BTreeMap<String, TerminalSpec>,
        delete: &[String],
    ) -> Result<(), Error> {
        // All that is slow is done before the links have to wait.
        let old = self.core.lock().directory.clone();
        let change = old.change(&self.layout, put, delete)?;
        let tables = Arc::new(Tables::new(self.layout.clone(), &change.directory)?);
        let mut before = Vec::new();
        for carrier in 0..self.layout.carriers.len() as u16 {
            let places = change.directory.places(carrier.into());
            if places > old.places(carrier.into()) {
                before.push((carrier, Order::Grow { carrier, table: TerminalTable::with_places(places) }));
            }
        }

        let mut core = self.core.lock();
        core.directory = Arc::new(change.directory);
        for Occupant { destination, config, source } in change.set {
            let reach =
                core.links.adapters[usize::from(destination.carrier)].set(destination.terminal, source);
            before.push((destination.carrier, Order::SetTerminal(destination, config, reach)));
        }
        for destination in &change.removed {
            core.links.adapters[usize::from(destination.carrier)].remove(destination.terminal);
        }
        before.extend(core.links.changes());
        // A terminal exists before any route leads to it, and until none does.
        core.order_owners(before)?;
        core.order_all(|| Order::Tables(tables.clone()))?;
        core.order_owners(
            change.removed.into_iter().map(|left| (left.carrier, Order::RemoveTerminal(left))).collect(),
        )
    }
}

impl Core {
    fn order_all(&mut self, order: impl Fn() -> Order) -> Result<(), Error> {
        self.threads.iter_mut().try_for_each(|thread| thread.order([order()]).map(drop))
    }

    /// Each order goes to the worker that owns the carrier beside it.
    fn order_owners(&mut self, orders: Vec<(u16, Order)>) -> Result<(), Error> {
        let mut by_worker: BTreeMap<usize, Vec<Order>> = BTreeMap::new();
        for (carrier, order) in orders {
            by_worker
                .entry(self.layout.carriers[usize::from(carrier)].worker.index())
                .or_default()
                .push(order);
        }
        by_worker.into_iter().try_for_each(|(worker, orders)| self.threads[worker].order(orders).map(drop))
    }

    fn blank_report(&self, terminals: bool) -> Report {
        let mut report = Report {
            ports: self
                .layout
                .ports
                .iter()
                .map(|port| vec![Default::default(); port.workers.len()])
                .collect(),
            carriers: vec![Default::default(); self.layout.carriers.len()],
            receivers: vec![Default::default(); self.layout.receivers.len()],
            ..Report::default()
        };
        for (index, carrier) in report.carriers.iter_mut().enumerate().filter(|_| terminals) {
            carrier.terminals = vec![Default::default(); self.directory.places(index)];
        }
        report
    }
}
