//! Watches the workers, the links and the floating addresses; sets the fence; and tells keepalived how fit the node is.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use gsehub_engine::{MILLISECOND, Nanos, SECOND};
use serde::{Deserialize, Serialize};

use super::kernel::Interfaces;
use super::post::{Conduct, Duty, Post, Posture, Situation, Times};
use crate::layout::{Layout, PortId};
use crate::spec::FailoverSpec;
use crate::worker::{Fence, Gate};

pub const TICK: Nanos = 10 * MILLISECOND;
/// Between announcements, which start a tick apart.
const LONGEST_PAUSE: Nanos = 2 * SECOND;

/// Asks a DPDK device for its link.
pub type Probe = Box<dyn Fn() -> bool + Send>;

/// How a node stands.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    /// By post, without those that are off.
    pub postures: BTreeMap<String, Posture>,
    /// The floating addresses that it is fit to hold.
    pub sources: BTreeSet<IpAddr>,
}

/// The carriers of a post.
#[derive(Default)]
struct Crew {
    slots: Vec<u16>,
    source: Option<IpAddr>,
    post: Post,
}

#[derive(Clone, Default)]
struct Address {
    /// While our advertisements are overdue: since when, and when we may advertise again.
    lapse: Option<[Nanos; 2]>,
    /// In its file.
    weight: Option<i32>,
    has_failed: bool,
}

pub struct Sentry {
    spec: FailoverSpec,
    times: Times,
    layout: Arc<Layout>,
    fence: Arc<Fence>,
    pub interfaces: Interfaces,
    probes: BTreeMap<usize, Probe>,
    crews: BTreeMap<String, Crew>,
    addresses: Vec<Address>,
    /// Each worker's last pulse, and our ticks since. Those stop too while the whole process is suspended.
    pulses: Vec<(Nanos, u64)>,
    /// When the next is due, and the pause before it.
    announcement: [Nanos; 2],
    pub standing: Standing,
    /// The carriers whose traffic is to come here.
    pub drawing: BTreeSet<u16>,
}

impl Sentry {
    pub fn new(
        spec: &FailoverSpec,
        layout: Arc<Layout>,
        fence: Arc<Fence>,
        probes: BTreeMap<usize, Probe>,
    ) -> Self {
        let [advert, handover, drain] =
            [spec.advert, spec.handover, layout.spec.workers.drain.0].map(|time| time.as_nanos() as Nanos);
        Self {
            spec: spec.clone(),
            times: Times { advert, handover, drain },
            addresses: vec![Address::default(); layout.floating.len()],
            pulses: vec![(0, 0); fence.pulses.len()],
            layout,
            fence,
            interfaces: Interfaces::read(),
            probes,
            crews: BTreeMap::new(),
            announcement: [0, LONGEST_PAUSE],
            standing: Standing::default(),
            drawing: BTreeSet::new(),
        }
    }

    /// Before the workers get its carriers.
    pub fn set_layout(&mut self, layout: Arc<Layout>) {
        self.crews.values_mut().for_each(|crew| crew.slots.clear());
        for (slot, plan) in layout.carriers.iter() {
            let spec = &layout.spec.carriers[&plan.name];
            let crew = self.crews.entry(spec.post(&plan.name)).or_default();
            crew.source = spec.source();
            crew.slots.push(slot);
        }
        self.crews.retain(|_, crew| !crew.slots.is_empty());
        self.layout = layout;
        self.step();
    }

    pub fn assign(&mut self, duties: &BTreeMap<String, Duty>) {
        let now = self.fence.now();
        for (name, crew) in &mut self.crews {
            crew.post.assign(duties.get(name).copied().unwrap_or_default(), now);
        }
        self.step();
    }

    pub fn take_pulses(&mut self) {
        for ((last, ticks), pulse) in self.pulses.iter_mut().zip(&self.fence.pulses) {
            let pulse = pulse.0.load(Relaxed);
            (*last, *ticks) = (pulse, if pulse == *last { *ticks + 1 } else { 0 });
        }
    }

    pub fn step(&mut self) {
        let (now, layout, fence) = (self.fence.now(), self.layout.clone(), self.fence.clone());
        let workers_turn = self.pulses.iter().all(|(_, ticks)| ticks * TICK <= 2 * self.times.advert);
        let mut links = BTreeMap::new();
        let (mut standing, mut drawing, mut answers_anew) = (Standing::default(), BTreeSet::new(), false);
        // Whether the node is fit for each, and whether it holds it.
        let states = Vec::from_iter(layout.floating.iter().enumerate().map(|(index, plan)| {
            let is_fit = workers_turn
                && plan
                    .needs
                    .iter()
                    .all(|&port| *links.entry(port.index()).or_insert_with(|| self.is_up(port)));
            let is_present =
                layout.twin_name(plan.port).is_some_and(|twin| self.interfaces.has(twin, plan.address));
            let (is_advertised, lapsed_for) =
                self.follow_advertisements(index, is_present || !workers_turn, now);
            // If it stays, keepalived has died.
            standing.sources.extend(
                (is_fit && lapsed_for.is_none_or(|time| time < SECOND + 4 * self.times.advert))
                    .then_some(IpAddr::from(plan.address)),
            );
            (is_fit && lapsed_for.is_none(), is_fit && is_present && is_advertised)
        }));

        let mut conducts = vec![Conduct::OFF; states.len()];
        for (name, Crew { slots, source, post }) in &mut self.crews {
            let (floating, fences) = (
                source.and_then(|source| layout.floating_of(source)),
                slots.iter().map(|&slot| &fence.carriers[usize::from(slot)]),
            );
            let situation = Situation {
                now,
                is_fenced: source.is_some(),
                holds_address: floating.is_some_and(|index| states[index].1),
                is_resting: floating
                    .is_some_and(|index| fence.floating[index].advertised_until.load(Relaxed) != 0),
                are_queues_empty: fences.clone().all(|own| own.is_empty.load(Relaxed)),
            };
            let conduct = post.conduct(situation, self.times);
            fences.for_each(|own| own.set(conduct.gate));
            floating.into_iter().for_each(|index| conducts[index] = conduct);
            drawing.extend(slots.iter().filter(|_| conduct.draws_traffic()));
            standing
                .postures
                .extend((conduct.posture != Posture::Off).then(|| (name.clone(), conduct.posture)));
            let before = self.standing.postures.get(name).copied().unwrap_or_default();
            if conduct.posture != before {
                tracing::info!(post = ?name, "from {before:?} to {:?}", conduct.posture);
            }
        }
        for (index, (conduct, (is_fit, _))) in conducts.into_iter().zip(states).enumerate() {
            let answers = [conduct.posture.sends(), conduct.draws_traffic()];
            for (flag, answers) in fence.floating[index].answers.iter().zip(answers) {
                answers_anew |= !flag.swap(answers, Relaxed) && answers;
            }
            // Until the other node has heard of the handover, it may announce them too.
            answers_anew |= conduct.gate == Gate::Holding;
            self.tell_keepalived(index, if is_fit { conduct.weight } else { FailoverSpec::FAULT });
        }
        if answers_anew || now >= self.announcement[0] {
            let pause = if answers_anew { TICK } else { (2 * self.announcement[1]).min(LONGEST_PAUSE) };
            self.announcement = [now + pause, pause];
            fence.announcements.fetch_add(1, Relaxed);
        }
        (self.standing, self.drawing) = (standing, drawing);
    }

    fn is_up(&self, port: PortId) -> bool {
        self.interfaces.is_up(&self.layout.port(port).device)
            && self.probes.get(&port.index()).is_none_or(|probe| probe())
    }

    /// Whether ours are going out, and for how long they have been overdue.
    /// A node that has lapsed starts again as a backup, once its address is gone and the old advertisements with it.
    fn follow_advertisements(&mut self, index: usize, is_stuck: bool, now: Nanos) -> (bool, Option<Nanos>) {
        let (until, lapse) = (&self.fence.floating[index].advertised_until, &mut self.addresses[index].lapse);
        let deadline = until.load(Relaxed);
        if !(1..=now).contains(&deadline) {
            *lapse = None;
            return (deadline > now, None);
        }
        let pause_end = now + 2 * self.times.advert;
        let [since, end] = lapse.get_or_insert([now, pause_end]);
        if is_stuck {
            *end = pause_end;
        } else if now >= *end {
            until.store(0, Relaxed);
        }
        (false, Some(now - *since))
    }

    fn tell_keepalived(&mut self, index: usize, weight: i32) {
        if self.addresses[index].weight != Some(weight) {
            let (outcome, address) = (self.write_file(index, weight), &mut self.addresses[index]);
            address.weight = outcome.is_ok().then_some(weight);
            if let (false, Err(problem)) =
                (std::mem::replace(&mut address.has_failed, outcome.is_err()), outcome)
            {
                tracing::error!("{problem}");
            }
        }
    }

    pub fn write_file(&self, index: usize, weight: i32) -> Result<(), String> {
        let path = self.spec.file_of(self.layout.floating[index].address);
        let draft = path.with_file_name(".draft");
        let written = std::fs::create_dir_all(&self.spec.vrrp_dir)
            .and_then(|()| std::fs::write(&draft, format!("{weight}\n")))
            .and_then(|()| std::fs::rename(&draft, &path));
        written.map_err(|error| format!("cannot write {} for keepalived: {error}", path.display()))
    }
}
