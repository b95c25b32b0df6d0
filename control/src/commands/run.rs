//! `gsehub run`: the appliance.

use std::collections::HashSet;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use gsehub_runtime::spec::Spec;
use gsehub_runtime::stats::Stats;
use gsehub_runtime::{Command, Hub};
use gsehub_wire::Simd;
use gsehub_wire::counters::Counted;
use serde::Serialize;
use signal_hook::consts::{SIGHUP, SIGUSR1};

use crate::config::Config;
use crate::report::{warn, write_counts};
use crate::signals;

const TICK: Duration = Duration::from_millis(20);
const WATCH: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
#[command(
    after_help = "SIGTERM and SIGINT drain the queues and stop. SIGHUP reloads the terminals. SIGUSR1 logs the counters."
)]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Stop after this long
    #[arg(long, value_name = "N", value_parser = crate::cli::seconds)]
    seconds: Option<Duration>,
}

#[derive(Serialize)]
pub struct Report(Stats);

pub fn run(args: &Args) -> anyhow::Result<Report> {
    let mut config = Config::load(&args.config)?;
    warn(config.warnings());
    tracing::info!("gsehub {}, SIMD path {}", env!("CARGO_PKG_VERSION"), Simd::detect());
    signals::defer_interrupts()?;
    let (reload, show) = (flag(SIGHUP)?, flag(SIGUSR1)?);

    let mut hub = Hub::start(&config.spec).map_err(|error| config.explain(error))?;
    let Stats { backend, cores, .. } = hub.stats(false)?;
    let pinned: Vec<usize> = cores.iter().flatten().copied().collect();
    tracing::info!(backend, workers = cores.len(), cores = ?pinned, terminals = config.spec.terminals.len(), "running");

    let (started, mut watched, mut seen) = (Instant::now(), Instant::now(), HashSet::new());
    while !signals::was_interrupted() && args.seconds.is_none_or(|limit| started.elapsed() < limit) {
        std::thread::sleep(TICK);
        if reload.swap(false, Ordering::Relaxed) {
            match reload_terminals(&mut hub, &args.config, &config.spec) {
                Ok(spec) => config.spec = spec,
                Err(error) => tracing::error!("nothing was changed: {error:#}"),
            }
        }
        if show.swap(false, Ordering::Relaxed) {
            tracing::info!("counters: {}", serde_json::to_string(&hub.stats(true)?)?);
        }
        // A worker that has died or hangs fails this, and so ends the process.
        if watched.elapsed() >= WATCH {
            warn_of_new_drops(&hub.stats(false)?, &mut seen);
            watched = Instant::now();
        }
    }
    tracing::info!("draining");
    Ok(Report(hub.stop()?))
}

fn flag(signal: i32) -> std::io::Result<Arc<AtomicBool>> {
    let raised = Arc::default();
    signal_hook::flag::register(signal, Arc::clone(&raised)).map(|_| raised)
}

/// Returns the spec that is now running.
fn reload_terminals(hub: &mut Hub, path: &Path, running: &Spec) -> anyhow::Result<Spec> {
    let config = Config::load(path)?;
    let only_terminals_differ =
        *running == Spec { terminals: running.terminals.clone(), ..config.spec.clone() };
    anyhow::ensure!(
        only_terminals_differ,
        "{} differs in more than its terminals, which takes a restart",
        path.display()
    );
    let mut put = config.spec.terminals.clone();
    put.retain(|name, terminal| running.terminals.get(name) != Some(terminal));
    let delete: Vec<String> =
        running.terminals.keys().filter(|name| !config.spec.terminals.contains_key(*name)).cloned().collect();
    let (changed, deleted) = (put.len(), delete.len());
    hub.execute(Command::ChangeTerminals { put, delete }).map_err(|error| config.explain(error))?;
    tracing::info!(changed, deleted, "terminals reloaded");
    Ok(config.spec)
}

/// Explains each reason the first time that it occurs.
fn warn_of_new_drops(stats: &Stats, seen: &mut HashSet<&str>) {
    let all = stats.drops.iter().chain(stats.receivers.values().flat_map(|receiver| receiver.drops.iter()));
    for (reason, count) in all.filter(|(reason, _)| !reason.is_routine() && seen.insert(reason.meaning())) {
        tracing::warn!("dropped {count} for {}: {}", reason.name(), reason.meaning());
    }
    for (reason, count) in stats.reports.ignored.iter().filter(|(reason, _)| seen.insert(reason.meaning())) {
        tracing::warn!("ignored {count} reports for {}: {}", reason.name(), reason.meaning());
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Stats { seconds, packets, drops, ports, carriers, receivers, reports, buffers_in_use, .. } =
            &self.0;
        writeln!(
            out,
            "Ran for {seconds:.1} s. Packets: {} in = {} out + {} dropped. Buffers still in use: {buffers_in_use}.",
            packets.r#in, packets.out, packets.dropped
        )?;
        write_counts(out, drops)?;
        for (name, port) in ports {
            writeln!(out, "Port {name}: {} received, {} transmitted", port.rx_packets, port.tx_packets)?;
        }
        for (name, carrier) in carriers {
            writeln!(
                out,
                "Carrier {name}: {} packets, {} bytes, in {} frames",
                carrier.packets, carrier.bytes, carrier.frames
            )?;
        }
        for (name, receiver) in receivers {
            writeln!(
                out,
                "Receiver {name}: {} PDUs, {} bytes, from {} frames",
                receiver.pdus, receiver.bytes, receiver.frames
            )?;
            write_counts(out, &receiver.drops)?;
        }
        if *reports != Default::default() {
            let (accepted, ignored, sent) = (reports.accepted, reports.ignored.total(), reports.sent);
            writeln!(out, "Reports: {accepted} accepted, {ignored} ignored, {sent} sent")?;
        }
        Ok(())
    }
}
