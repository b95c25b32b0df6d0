//! What the control thread may ask of a worker.
//!
//! Each order goes back on a second ring when it is done, carrying its answer or whatever it
//! displaced, so that all memory is allocated and freed off the worker.

use std::sync::Arc;

use gsehub_engine::Nanos;
use gsehub_engine::acm::Reach;
use gsehub_engine::classify::{Destination, Vrf};
use gsehub_engine::reassemble::ReceiverCounters;
use gsehub_engine::schedule::{Carrier, CarrierCounters, TerminalConfig, TerminalCounters, TerminalTable};
use gsehub_wire::DropReason;
use rtrb::{Consumer, Producer};

use super::{Ledger, PortCounters, Router, Uplink, Worker};
use crate::io::Pool;
use crate::layout::Tables;

/// Bounds the time that a turn spends on orders.
const ORDERS_A_TURN: usize = 64;

#[derive(Debug)]
pub enum Order {
    Tables(Arc<Tables>),
    Grow {
        carrier: u16,
        table: TerminalTable,
    },
    SetTerminal(Destination, TerminalConfig, Reach),
    SetReach(Destination, Reach),
    RemoveTerminal(Destination),
    /// The air time that a modulator holds.
    BufferLevel {
        carrier: u16,
        level: Nanos,
    },
    /// Fill in what a receiver has measured since it was last asked.
    Measure {
        receiver: usize,
        cni_db: Option<f64>,
    },
    /// Route an IP packet.
    Send(Vrf, Vec<u8>),
    /// Add this worker's counters.
    Report(Box<Report>),
    /// Take no more packets for the carriers.
    Drain,
    Stop,
}

/// The worker's ends of the two rings.
pub struct Control {
    pub orders: Consumer<Order>,
    pub done: Producer<Order>,
}

/// Counters, with a place made in advance for every port, carrier and receiver of the hub.
#[derive(Debug, Clone, Default)]
pub struct Report {
    pub ledger: Ledger,
    pub queued: u64,
    /// By port, then by queue.
    pub ports: Vec<Vec<PortCounters>>,
    pub carriers: Vec<CarrierReport>,
    pub receivers: Vec<ReceiverCounters>,
}

#[derive(Debug, Clone, Default)]
pub struct CarrierReport {
    pub counters: CarrierCounters,
    pub queued: u64,
    pub trim_ppm: f64,
    /// Filled as far as it has places.
    pub terminals: Vec<TerminalCounters>,
}

impl Report {
    pub(super) fn add_carriers<B>(&mut self, uplinks: &[Option<Uplink<B>>]) {
        for (report, uplink) in self.carriers.iter_mut().zip(uplinks) {
            let Some(Uplink { carrier, .. }) = uplink else { continue };
            (report.counters, report.queued) = (carrier.counters().clone(), carrier.queued());
            report.trim_ppm = carrier.clock().trim_ppm();
            report
                .terminals
                .iter_mut()
                .zip(carrier.terminal_counters())
                .for_each(|(place, counters)| *place = counters);
        }
    }

    /// What was queued has been dropped.
    pub(super) fn carriers_were_emptied(&mut self) {
        for carrier in &mut self.carriers {
            carrier.queued = 0;
            carrier
                .terminals
                .iter_mut()
                .for_each(|terminal| terminal.dropped += std::mem::take(&mut terminal.queued));
        }
    }
}

impl<P: Pool> Worker<P> {
    /// Says whether there were any.
    #[inline]
    pub(super) fn obey_orders(&mut self) -> bool {
        if self.control.orders.is_empty() {
            return false;
        }
        for _ in 0..self.control.orders.slots().min(self.control.done.slots()).min(ORDERS_A_TURN) {
            let Ok(mut order) = self.control.orders.pop() else { break };
            self.obey(&mut order);
            assert!(self.control.done.push(order).is_ok(), "the room was counted");
        }
        true
    }

    fn obey(&mut self, order: &mut Order) {
        let Router { uplinks, outlet, now, .. } = &mut self.router;
        let mut on = |carrier: u16, act: &mut dyn FnMut(&mut Carrier<P::Buffer>)| {
            uplinks[usize::from(carrier)].iter_mut().for_each(|uplink| act(&mut uplink.carrier));
        };
        match order {
            Order::Tables(tables) => std::mem::swap(&mut self.tables, tables),
            Order::Grow { carrier, table } => on(*carrier, &mut |carrier| carrier.grow(table)),
            Order::SetTerminal(to, config, reach) => {
                on(to.carrier, &mut |carrier| carrier.set_terminal(to.terminal, config, *reach));
            }
            Order::SetReach(to, reach) => {
                on(to.carrier, &mut |carrier| carrier.set_reach(to.terminal, *reach))
            }
            Order::RemoveTerminal(to) => on(to.carrier, &mut |carrier| {
                carrier.remove_terminal(to.terminal, |buffer| {
                    outlet.discard(buffer, DropReason::TerminalRemoved)
                });
            }),
            Order::BufferLevel { carrier, level } => {
                on(*carrier, &mut |carrier| carrier.handle_buffer_level(*now, *level));
            }
            Order::Measure { receiver, cni_db } => *cni_db = self.host.take_cni(*receiver),
            Order::Send(vrf, packet) => self.router.send_made(&self.tables, packet, *vrf),
            Order::Report(report) => {
                report.add_carriers(uplinks);
                self.add_own_counters(report);
            }
            Order::Drain => self.router.draining = true,
            Order::Stop => self.stopping = true,
        }
    }

    pub(super) fn add_own_counters(&self, report: &mut Report) {
        let router = &self.router;
        let in_carriers: u64 = router.uplinks.iter().flatten().map(|uplink| uplink.carrier.queued()).sum();
        report.ledger += &router.outlet.ledger;
        report.queued += in_carriers
            + router.outlet.unsent()
            + router.neighbours.held()
            + router.for_us.len() as u64
            + self.host.held();
        router.outlet.port_counters(&mut report.ports);
        self.host.receiver_counters(&mut report.receivers);
    }
}
