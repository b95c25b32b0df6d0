//! Keeps this node's lease and its entry among the members, moves the placement on, and gives the data plane its duties.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use etcd_client::{Compare, CompareOp, GetOptions, PutOptions, TxnOp};
use gsehub_runtime::spec::CarrierSpec;
use gsehub_runtime::{Command, Duty, Standing};

use super::placement::{Member, Placement, Post, Roster};
use super::{DUTIES, KNOWN, LIVE, MEMBERS, Node, PLACEMENT};
use crate::manage::objects::Kind;
use crate::manage::plane::ask;
use crate::manage::{App, write_whole};

/// Between two looks at the data plane: during a handover, and otherwise.
const LOOKS: [Duration; 2] = [Duration::from_millis(3), Duration::from_millis(50)];
/// Between two at etcd, unless its watch rings.
const READING: Duration = Duration::from_millis(500);
/// The silence of a data plane that hangs: as a rule, and during a change.
const HANG: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(15)];
const SETTLING: Duration = Duration::from_secs(5);

/// On a thread of its own, as the data plane may be busy with a change for longer than a lease.
pub fn keep_lease(app: &App, Node { etcd, settings, .. }: &Node, ring: impl Fn()) -> ! {
    let time = settings.lease();
    loop {
        // One that hangs is as good as dead.
        while app.plane.silence() > HANG[usize::from(app.is_changing.load(Ordering::Relaxed))] {
            std::thread::sleep(LOOKS[1]);
        }
        let lease = etcd.lease.load(Ordering::Relaxed);
        let renewed = etcd.call(async |mut client| {
            match if lease == 0 { None } else { Some(client.lease_keep_alive(lease).await) } {
                None | Some(Err(etcd_client::Error::LeaseKeepAliveError(_))) => {
                    Ok(client.lease_grant(time.as_secs() as i64, None).await?.id())
                }
                Some(kept) => kept.map(|_| lease),
            }
        });
        if renewed.is_ok_and(|renewed| etcd.lease.swap(renewed, Ordering::Relaxed) != renewed) {
            ring();
        }
        std::thread::sleep(time / 8);
    }
}

struct Steward<'a> {
    app: &'a App,
    node: &'a Node,
    own: Member,
    /// Since when it has had its entry without a break, and since when the same sources.
    joined_at: Option<Instant>,
    fit_since: Instant,
    told_revision_at: Instant,
    duties: Option<BTreeMap<String, Duty>>,
    noting: Option<std::thread::JoinHandle<()>>,
}

pub fn run(app: &App, node: &Node, own: Member, bell: &Receiver<()>) -> ! {
    let now = Instant::now();
    let (mut steward, mut read_at) = (
        Steward {
            app,
            node,
            own,
            joined_at: None,
            fit_since: now,
            told_revision_at: now,
            duties: None,
            noting: None,
        },
        None,
    );
    loop {
        let is_busy = node.view.read().roster.placement.seats.values().any(|seat| seat.handover.is_some());
        let has_rung = read_at.is_some() && bell.recv_timeout(LOOKS[usize::from(!is_busy)]).is_ok();
        let has_changed = steward.look(None);
        if has_rung || has_changed || read_at.is_none_or(|at: Instant| at.elapsed() > READING) {
            let trouble = steward.step().err().map(|error| format!("{error:#}"));
            steward.joined_at.take_if(|_| trouble.is_some());
            (node.view.write().trouble, read_at) = (trouble, Some(Instant::now()));
        }
    }
}

impl Steward<'_> {
    /// Says whether the data plane stands otherwise, or has other carriers.
    fn look(&mut self, duties: Option<BTreeMap<String, Duty>>) -> bool {
        let Ok(standing): Result<Standing, _> = ask!(self.app.plane, Command::Assign { duties }, Standing)
        else {
            return false;
        };
        if standing.sources != self.own.standing.sources {
            self.fit_since = Instant::now();
        }
        let has_changed = standing != self.own.standing;
        (self.own.standing, self.own.is_settled) = (standing, self.fit_since.elapsed() > SETTLING);
        let mut view = self.node.view.write();
        self.own.is_behind = view.refusal.is_some();
        view.own.clone_from(&self.own);
        has_changed || self.node.carriers_have_changed.swap(false, Ordering::Relaxed)
    }

    fn step(&mut self) -> anyhow::Result<()> {
        let (Node { etcd, settings, .. }, (posts, revision)) = (self.node, posts(self.app));
        self.node.view.write().posts.clone_from(&posts);
        let (pairs, read_at) = etcd.read(MEMBERS, GetOptions::new().with_prefix())?;
        let (mut roster, [mut placed, mut entry], prefix) = (Roster::default(), [None; 2], etcd.key(""));
        for pair in &pairs {
            let (key, value) = (pair.key_str()?.strip_prefix(&prefix).unwrap_or_default(), pair.value());
            let unreadable = || format!("{prefix}{key} in etcd is not as gsehub writes it");
            if let Some(name) = key.strip_prefix(LIVE) {
                roster.members.insert(name.into(), serde_json::from_slice(value).with_context(unreadable)?);
                entry = entry.or((name == settings.node).then_some(pair));
            } else if let Some(name) = key.strip_prefix(KNOWN) {
                roster.known.insert(name.into(), value == super::DRAINED.as_bytes());
            } else if key == PLACEMENT {
                (roster.placement, placed) =
                    (serde_json::from_slice(value).with_context(unreadable)?, Some(pair));
            }
        }
        self.node.view.write().roster.clone_from(&roster);
        let listed = roster.members.insert(settings.node.clone(), self.own.clone());
        if let Some(other) = listed.as_ref().filter(|listed| listed.id != self.own.id) {
            self.assign(BTreeMap::new());
            bail!("the node at {} has our name, so we run no carrier; give each its own `node`", other.url);
        }

        let lease = etcd.lease.load(Ordering::Relaxed);
        let is_listed = entry.is_some_and(|pair| pair.lease() == lease);
        self.joined_at = is_listed.then(|| self.joined_at.unwrap_or_else(Instant::now));
        let is_patient = self.joined_at.is_none_or(|at| at.elapsed() < settings.lease());
        let is_loaded = self.node.is_loaded.load(Ordering::Relaxed);
        if listed.is_some() && placed.is_some() && is_loaded {
            self.assign(roster.duties(&settings.node, &posts, is_patient));
        }
        // Every node reads all entries at each change of one, so revisions are told seldom.
        if self.told_revision_at.elapsed() > READING || !is_listed {
            (self.own.revision, self.told_revision_at) = (revision, Instant::now());
        }
        if lease != 0 && (!is_listed || listed.as_ref() != Some(&self.own)) {
            let (live, known) = (format!("{LIVE}{}", settings.node), format!("{KNOWN}{}", settings.node));
            let put = TxnOp::put(
                etcd.key(&live),
                serde_json::to_vec(&self.own)?,
                Some(PutOptions::new().with_lease(lease)),
            );
            let enrol = etcd_client::Txn::new().when([etcd.is_still(&known, None)]).and_then([TxnOp::put(
                etcd.key(&known),
                "",
                None,
            )]);
            return etcd
                .write([etcd.is_still(&live, entry.map(|pair| pair.value()))], [put, TxnOp::txn(enrol)])
                .map(drop);
        }

        // A node that is behind would take a new carrier for one that was deleted.
        let is_current =
            is_listed && is_loaded && (revision >= roster.placement.revision || self.is_head(revision));
        let seats = roster.next_seats(&posts, is_patient);
        // After etcd has lost the placement, all nodes first have to say again what they send.
        let is_too_early = placed.is_none() && self.duties.is_some() && is_patient;
        if is_current && !is_too_early && seats != roster.placement.seats {
            let unchanged =
                Compare::mod_revision(etcd.key(MEMBERS), CompareOp::Less, read_at + 1).with_prefix();
            let put =
                TxnOp::put(etcd.key(PLACEMENT), serde_json::to_vec(&Placement { revision, seats })?, None);
            etcd.write([unchanged, etcd.is_still(PLACEMENT, placed.map(|pair| pair.value()))], [put])?;
        }
        Ok(())
    }

    /// The revision falls when the configuration is begun anew.
    fn is_head(&self, revision: u64) -> bool {
        let head = self.node.etcd.get(crate::manage::store::HEAD).ok().flatten();
        head.and_then(|head| serde_json::from_slice::<serde_json::Value>(&head).ok())
            .is_some_and(|head| head["revision"] == revision)
    }

    /// Those that an address fences are noted, for a start without etcd.
    fn assign(&mut self, duties: BTreeMap<String, Duty>) {
        self.look(Some(duties.clone()));
        if self.duties.as_ref().is_none_or(|last| !last.keys().eq(duties.keys())) {
            let fenced =
                Vec::from_iter(duties.keys().filter(|post| post.parse::<std::net::IpAddr>().is_ok()));
            let (folder, json) = (self.app.folder.clone(), serde_json::to_vec(&fenced).unwrap_or_default());
            // A handover must not wait for the disk.
            self.noting.take().into_iter().for_each(|last| drop(last.join()));
            self.noting = Some(std::thread::spawn(move || drop(write_whole(&folder, DUTIES, &json))));
        }
        self.duties = Some(duties);
    }
}

/// With the revision that they are of.
fn posts(app: &App) -> (BTreeMap<String, Post>, u64) {
    let (current, mut posts) = (app.current.read(), BTreeMap::<String, Post>::new());
    for (name, object) in current.objects.of(Kind::Carriers) {
        let Ok(carrier) = serde_json::from_str::<CarrierSpec>(object.json.get()) else { continue };
        let post = posts.entry(carrier.post(name)).or_default();
        post.carriers.push(name.clone());
        (post.source, post.has_output, post.wish) =
            (carrier.source(), carrier.output.is_some(), post.wish.take().or(carrier.node));
    }
    (posts, current.revision)
}
