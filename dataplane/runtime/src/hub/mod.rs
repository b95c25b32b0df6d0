//! A running data plane, as the control thread holds it.

mod assemble;
#[cfg(feature = "dpdk")]
pub(crate) mod dpdk_backend;
pub mod stats;
mod threads;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::layout::{Directory, Finding, Layout, Tables};
use crate::spec::{Spec, TerminalSpec};
use crate::worker::{Order, Report};
use assemble::Machine;
use stats::Stats;
use threads::WorkerThread;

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
    threads: Vec<WorkerThread>,
    layout: Arc<Layout>,
    directory: Directory,
    machine: Machine,
    epoch: Instant,
    drain: Duration,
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
            Command::Stats { terminals } => self.stats(terminals).map(|stats| Reply::Stats(stats.into())),
        }
    }

    /// [`Command::Stats`], without the wrapping.
    pub fn stats(&mut self, terminals: bool) -> Result<Stats, Error> {
        let mut report = Box::new(self.blank_report(terminals));
        for thread in &mut self.threads {
            let Some(Order::Report(filled)) = thread.order([Order::Report(report)])?.pop() else {
                unreachable!("a worker returns the order that it got")
            };
            report = filled;
        }
        Ok(self.summarise(&report))
    }

    /// Refuses new traffic for the carriers, sends what is queued until the drain time is up, and stops.
    pub fn stop(mut self) -> Result<Stats, Error> {
        self.order_all(|| Order::Drain)?;
        let deadline = Instant::now() + self.drain;
        while Instant::now() < deadline && self.stats(false)?.packets.queued > 0 {
            std::thread::sleep(Duration::from_millis(5));
        }

        let mut workers = self.threads.iter_mut().map(WorkerThread::stop).collect::<Result<Vec<_>, _>>()?;
        let mut report = self.blank_report(true);
        workers.iter_mut().for_each(|worker| worker.finish(&mut report));
        let mut stats = self.summarise(&report);
        // Devices give back the buffers in their queues only when they close.
        drop(workers);
        self.machine.close_ports();
        stats.buffers_in_use = self.machine.buffers_in_use();
        Ok(stats)
    }

    fn change_terminals(
        &mut self,
        put: &BTreeMap<String, TerminalSpec>,
        delete: &[String],
    ) -> Result<(), Error> {
        let change = self.directory.change(&self.layout, put, delete)?;
        let tables = Arc::new(Tables::new(self.layout.clone(), &change.directory.terminals)?);
        // A terminal exists before any route leads to it, and until none does.
        self.order_owners(change.before_routes)?;
        self.order_all(|| Order::Tables(tables.clone()))?;
        self.order_owners(change.after_routes)?;
        self.directory = change.directory;
        Ok(())
    }

    fn order_all(&mut self, order: impl Fn() -> Order) -> Result<(), Error> {
        self.threads.iter_mut().try_for_each(|thread| thread.order([order()]).map(drop))
    }

    /// `orders` has a list for each carrier.
    fn order_owners(&mut self, orders: Vec<Vec<Order>>) -> Result<(), Error> {
        let owners = self.layout.carriers.iter().map(|carrier| carrier.worker.index());
        owners.zip(orders).try_for_each(|(owner, orders)| self.threads[owner].order(orders).map(drop))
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
