//! A hub near its limit for a long time, with fades and changes all the while. Every byte is checked.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use gsehub_runtime::spec::{Change, Spec};
use gsehub_runtime::stats::Stats;
use gsehub_runtime::{Command, Hub, Reply};
use gsehub_wire::DropReason;

use super::hubs::{FEW_BUFFERS, Sender, TERMINALS, UNPACED};
use super::pacer::Pacer;
use super::packets::{Demodulator, Traffic, label, terminal_of};
use super::real_time::{MANY_BUFFERS, Tester};
use super::{Burst, JUMBO_MTU, Rig, drain};
use crate::{Size, noise};

const LOAD: f64 = 0.9;
const SEARCH_TRIAL: Duration = Duration::from_secs(1);
/// Between two changes of the configuration. A quarter of the terminals reports each time.
const STEP: Duration = Duration::from_millis(250);
/// Longer than any packet waits.
const SETTLE: Duration = Duration::from_secs(1);
/// Of the smallest packets, in the largest frame.
const MOST_A_FRAME: u64 = 150;
/// Of the memory in use after the first fifth of the time.
const MOST_GROWTH: f64 = 1.02;

#[derive(Debug, Default)]
pub struct Outcome {
    no_loss_rate: f64,
    seconds: f64,
    /// By the cable, which was full. The hub never saw these.
    refused: u64,
    sent: u64,
    delivered: u64,
    corrupt: u64,
    reordered: u64,
    /// By reason. Those of `tx_full` are frames.
    drops: BTreeMap<&'static str, u64>,
    unexplained: u64,
    changes: u64,
    reports: u64,
    /// Resident, at the end of each fifth of the time.
    kibibytes: Vec<u64>,
    buffers_in_use: u64,
}

impl Outcome {
    pub fn verdict(&self) -> anyhow::Result<()> {
        ensure!(
            self.corrupt + self.reordered == 0 && self.delivered > 0,
            "packets were corrupt or out of order"
        );
        ensure!(self.unexplained == 0, "the counters do not explain every packet");
        ensure!(self.buffers_in_use == 0, "not every buffer is back in its pool");
        let (first, last) = self.kibibytes.first().zip(self.kibibytes.last()).context("it was too short")?;
        ensure!(
            *last as f64 <= MOST_GROWTH * *first as f64,
            "its memory grew; in a run of under some minutes, it may only have been warming up"
        );
        Ok(())
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seconds, refused, sent, delivered, corrupt, reordered, drops, unexplained, .. } = self;
        let offered = (sent + refused) as f64 / seconds / 1e6;
        writeln!(
            out,
            "{seconds:.0} s of IMIX at {offered:.2} Mpps; the no-loss rate is {:.2}",
            self.no_loss_rate / 1e6
        )?;
        writeln!(out, "{} changes, {} link reports", self.changes, self.reports)?;
        writeln!(
            out,
            "{sent} sent, {delivered} delivered, {refused} refused by a full port; dropped: {drops:?}"
        )?;
        writeln!(out, "{corrupt} corrupt, {reordered} reordered, {unexplained} unexplained")?;
        writeln!(
            out,
            "resident KiB: {:?}; buffers in use at the end: {}",
            self.kibibytes, self.buffers_in_use
        )
    }
}

fn resident_kibibytes() -> anyhow::Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    Ok(status
        .split("VmRSS:")
        .nth(1)
        .and_then(|rest| rest.split_whitespace().next())
        .context("no VmRSS")?
        .parse()?)
}

/// The `step`th change. For 2 s of each minute the carrier is too narrow, so that queues fill and drop.
fn change(spec: &Spec, step: u64, dice: u64) -> anyhow::Result<Change> {
    let terminal = (dice % u64::from(TERMINALS)).to_string();
    let mut change: Change = toml::from_str(&match step % 4 {
        0 => format!("plans.plan = {{ cir = '{} kbit/s', pir = '10 Gbit/s' }}", 50 + dice % 100),
        1 => format!("groups.{} = {{ pir = '1000 Gbit/s', weight = {} }}", dice % 8, 1 + dice % 5),
        2 => format!("terminals.guest = {{ carrier = '0', routes = ['172.16.{}.0/24'] }}", dice % 256),
        _ => String::new(),
    })?;
    if step % 4 == 3 {
        let mut moved = spec.terminals[&terminal].clone();
        moved.group = Some((step / 4 % 8).to_string());
        change.terminals.extend([(terminal, Some(moved)), ("guest".into(), None)]);
    }
    if let 20 | 28 = step % 240 {
        let mut carrier = spec.carriers["0"].clone();
        if step % 240 == 20 {
            carrier.symbol_rate = Some("500 Msps".parse()?);
        }
        change.carriers.insert("0".into(), Some(carrier));
    }
    Ok(change)
}

/// Each link fades by 14 dB and recovers, at its own time. Gives the changes and the reports.
fn disturb(hub: &mut Hub, spec: &Spec, is_over: &AtomicBool) -> anyhow::Result<(u64, u64)> {
    let (mut changes, mut reports) = (0, 0);
    for (step, dice) in (0..).zip(noise(7)).take_while(|_| !is_over.load(Ordering::Relaxed)) {
        let level = |terminal: u64| 11.0 + 7.0 * ((step + 7 * terminal) as f64 / 40.0).sin();
        let esn0_db =
            (step % 4..TERMINALS.into()).step_by(4).map(|terminal| (terminal.to_string(), level(terminal)));
        if let Reply::Reported(outcome) = hub.execute(Command::ReportLinks { esn0_db: esn0_db.collect() })? {
            reports += outcome.accepted;
        }
        let verdicts = hub.execute(Command::Prepare { changes: vec![change(spec, step, dice)?] })?;
        ensure!(verdicts == Reply::Verdicts(vec![None]), "a change was refused: {verdicts:?}");
        hub.execute(Command::Commit)?;
        changes += 1;
        std::thread::sleep(STEP);
    }
    Ok((changes, reports))
}

pub fn run(rig: &Rig, duration: Duration) -> anyhow::Result<Outcome> {
    let mut tester = Tester::for_rfc_2544(rig, None)?;
    let no_loss_rate = tester.throughput(Size::Imix, SEARCH_TRIAL).packets_per_second;
    tester.finish()?;

    let (pools, cores) = (rig.pools(MANY_BUFFERS, 1)?, [rig.core(0)?]);
    let mut spec = Sender {
        cores: &cores,
        terminals: TERMINALS,
        modcods: &["QPSK 1/2"],
        carrier_keys: UNPACED,
        buffers: FEW_BUFFERS,
        mtu: JUMBO_MTU,
    }
    .spec()?;
    spec.terminals.values_mut().for_each(|terminal| terminal.modcod = None);
    spec.workers.buffers = None;
    let ((mut input, their_input), (mut output, their_output)) = (rig.cable(pools)?, rig.cable(pools)?);
    // Before the hub starts, so that its threads too keep off the worker's core.
    let registration = rig.settle_on(rig.core(1)?)?;
    let mut hub = Hub::start_plugged(
        &spec,
        [("in0".into(), their_input.into()), ("out0".into(), their_output.into())].into(),
    )?;

    let mut outcome = Outcome { no_loss_rate, seconds: duration.as_secs_f64(), ..Outcome::default() };
    let (mut traffic, mut demodulator) = (Traffic::new(Size::Imix, 0..TERMINALS), Demodulator::new());
    // By terminal and DSCP: the lowest number that may still come.
    let (mut expected, is_over) = (vec![[0; 64]; TERMINALS as usize], AtomicBool::new(false));
    (outcome.changes, outcome.reports) = std::thread::scope(|scope| {
        let disturber = scope.spawn(|| disturb(&mut hub, &spec, &is_over));
        let (start, mut pacer) = (Instant::now(), Pacer::new(LOAD * no_loss_rate, duration));
        while let now = start.elapsed()
            && now < duration + SETTLE
            && (now >= duration || !disturber.is_finished())
        {
            is_over.store(now >= duration, Ordering::Relaxed);
            for count in pacer.bursts_due(now) {
                let mut burst: Burst = traffic.burst(&pools.small, count as usize, 0);
                input.transmit(&mut burst);
                outcome.refused += burst.len() as u64;
            }
            drain(&mut output, |datagram| {
                demodulator.handle(
                    datagram,
                    |_| (),
                    |pdu| {
                        let packet = pdu.payload.data;
                        let Some(number) =
                            traffic.check(packet, 1).ok().filter(|_| pdu.label == label(terminal_of(packet)))
                        else {
                            return outcome.corrupt += 1;
                        };
                        let lowest = &mut expected[terminal_of(packet) as usize][usize::from(packet[1] >> 2)];
                        outcome.reordered += u64::from(number < std::mem::replace(lowest, number + 1));
                        outcome.delivered += 1;
                    },
                )
            });
            if outcome.kibibytes.len() < 5 && now >= duration * (outcome.kibibytes.len() as u32 + 1) / 5 {
                outcome.kibibytes.push(resident_kibibytes().unwrap_or(0));
            }
        }
        is_over.store(true, Ordering::Relaxed);
        disturber.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;

    drain(&mut input, |_| ());
    let Stats { drops, buffers_in_use, .. } = hub.stop()?;
    drop((input, output, registration));
    let lost_frames = drops[DropReason::TxFull] + drops[DropReason::PoolEmpty];
    outcome.sent = traffic.sent - outcome.refused;
    let missing = outcome.sent.abs_diff(outcome.delivered + drops.total() - lost_frames);
    outcome.unexplained = missing.saturating_sub(MOST_A_FRAME * lost_frames);
    outcome.corrupt += demodulator.receiver.counters().drops[DropReason::CrcMismatch];
    outcome.drops =
        drops.iter().map(|(reason, count)| (gsehub_wire::counters::Counted::name(reason), count)).collect();
    outcome.buffers_in_use = buffers_in_use + u64::from(pools.small.in_use());
    Ok(outcome)
}
