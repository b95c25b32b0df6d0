//! The data plane's part in a cluster. It is told its duties, and goes on with them while management or etcd is away.

pub(super) mod kernel;
mod post;
mod routes;
mod sentry;

pub use post::{Duty, Posture};
pub use sentry::Standing;
pub(super) use sentry::{Probe, Sentry};

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Core, Error};
use crate::layout::{Layout, Place};
use crate::spec::FailoverSpec;
use kernel::{Interfaces, Notices};
use routes::Herald;

const TICK: Duration = Duration::from_nanos(sentry::TICK);

/// Its threads. Dropping it gives up the node's addresses and routes.
#[derive(Default)]
pub(super) struct Failover {
    is_over: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Failover {
    /// Once the workers turn.
    pub fn start(
        spec: &FailoverSpec,
        core: &Arc<Mutex<Core>>,
        sentry: Arc<Mutex<Sentry>>,
    ) -> Result<Self, Error> {
        let (layout, place, mut failover) =
            (core.lock().directory.layout().clone(), Place::new("cluster"), Self::default());
        // Before the twins have addresses, as the last run may have left files that say more.
        for index in 0..layout.floating.len() {
            sentry
                .lock()
                .write_file(index, FailoverSpec::FAULT)
                .map_err(|problem| place.at("vrrp_dir").finding(problem))?;
        }
        let notices = Notices::open()
            .map_err(|error| Error::System(format!("cannot watch the kernel's interfaces: {error}")))?;
        prepare_twins(&layout).map_err(|error| {
            place.at("floating").finding(format!("cannot give the twins their addresses with `ip`: {error}"))
        })?;
        if let Some(routes) = spec.routes.clone() {
            let twin = layout.twin_name(layout.find_port(&routes.port, &place)?).unwrap_or_default();
            let (mut herald, core, sentry) = (Herald::new(routes, twin), core.clone(), sentry.clone());
            failover.spawn("routes", move |is_over| {
                while !is_over.load(Ordering::Relaxed) {
                    herald.update(&core, &sentry);
                    std::thread::sleep(TICK);
                }
                herald.tell(BTreeSet::new());
            })?;
        }
        failover.spawn("sentry", move |is_over| watch(&sentry, &notices, is_over))?;
        Ok(failover)
    }

    fn spawn(&mut self, name: &str, work: impl FnOnce(&AtomicBool) + Send + 'static) -> Result<(), Error> {
        let is_over = self.is_over.clone();
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || work(&is_over));
        thread
            .map(|thread| self.threads.push(thread))
            .map_err(|error| Error::System(format!("starting a thread: {error}")))
    }
}

impl Drop for Failover {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

/// VRRP needs an address to speak from.
fn prepare_twins(layout: &Layout) -> std::io::Result<()> {
    let lines = BTreeSet::from_iter(layout.floating.iter().filter_map(|floating| {
        let (twin, interface) =
            (layout.twin_name(floating.port)?, layout.interface(layout.port(floating.port).untagged?));
        let own =
            interface.addresses.iter().find(|own| own.contains(&std::net::IpAddr::from(floating.address)))?;
        Some(format!("address replace {own} dev {twin}\n"))
    }));
    if lines.is_empty() { Ok(()) } else { kernel::ip(&[], &String::from_iter(lines)) }
}

fn watch(sentry: &Mutex<Sentry>, notices: &Notices, is_over: &AtomicBool) {
    let ([mut ticked_at, mut read_at], mut has_news) = ([Instant::now(); 2], true);
    while !is_over.load(Ordering::Relaxed) {
        // The kernel may take a second to tell of a lost carrier.
        let interfaces = (has_news || read_at.elapsed() >= 5 * TICK).then(Interfaces::read);
        read_at = interfaces.as_ref().map_or(read_at, |_| Instant::now());
        let mut sentry = sentry.lock();
        interfaces.into_iter().for_each(|interfaces| sentry.interfaces = interfaces);
        if ticked_at.elapsed() >= TICK {
            ticked_at = Instant::now();
            sentry.take_pulses();
        }
        sentry.step();
        drop(sentry);
        has_news = notices.wait(TICK.saturating_sub(ticked_at.elapsed()));
    }
    let has_sent = sentry.lock().standing.postures.values().any(|posture| posture.sends());
    sentry.lock().assign(&BTreeMap::new());
    // For keepalived's last word to pass the workers, which spares the standby its wait.
    std::thread::sleep(if has_sent { 3 * TICK } else { Duration::ZERO });
}
