//! The terminals by name, and which places of each carrier they take.

use std::collections::{BTreeMap, VecDeque};

use gsehub_engine::schedule::{Carrier, TerminalId, TerminalTable};
use gsehub_wire::Simd;

use super::{Finding, Layout, Place, TerminalPlan};
use crate::spec::TerminalSpec;
use crate::worker::Order;

#[derive(Debug, Clone)]
pub(crate) struct Directory {
    pub terminals: BTreeMap<String, TerminalPlan>,
    /// By carrier.
    places: Vec<Places>,
}

#[derive(Debug, Clone, Default)]
struct Places {
    count: u32,
    vacant: VecDeque<TerminalId>,
}

impl Places {
    fn take(&mut self) -> TerminalId {
        self.vacant.pop_front().unwrap_or_else(|| {
            let first = self.count;
            self.count = (2 * first).max(16);
            self.vacant.extend((first + 1..self.count).map(TerminalId));
            TerminalId(first)
        })
    }
}

/// The directory after a change, and the orders for each carrier that bring it about.
pub(crate) struct Change {
    pub directory: Directory,
    pub before_routes: Vec<Vec<Order>>,
    pub after_routes: Vec<Vec<Order>>,
}

impl Directory {
    pub fn new(layout: &Layout, specs: &BTreeMap<String, TerminalSpec>) -> Result<Self, Finding> {
        let mut places = vec![Places::default(); layout.carriers.len()];
        let mut plan = |name: &String, spec| {
            Ok((name.clone(), layout.terminal(name, spec, |carrier| places[usize::from(carrier)].take())?))
        };
        let terminals = specs.iter().map(|(name, spec)| plan(name, spec)).collect::<Result<_, Finding>>()?;
        Ok(Self { terminals, places })
    }

    pub fn places(&self, carrier: usize) -> usize {
        self.places[carrier].count as usize
    }

    /// A carrier of the engine, with its terminals in their places.
    pub fn carrier<B: AsRef<[u8]>>(&self, layout: &Layout, index: usize) -> Carrier<B> {
        let mut carrier = Carrier::new(
            &layout.carriers[index].config,
            TerminalTable::with_places(self.places(index)),
            Simd::detect(),
        );
        for terminal in
            self.terminals.values().filter(|terminal| usize::from(terminal.destination.carrier) == index)
        {
            carrier.set_terminal(terminal.destination.terminal, terminal.config);
        }
        carrier
    }

    pub fn change(
        &self,
        layout: &Layout,
        put: &BTreeMap<String, TerminalSpec>,
        delete: &[String],
    ) -> Result<Change, Finding> {
        let mut next = self.clone();
        let mut left = Vec::new();
        for name in delete {
            let missing = || Place::new("terminals").at(name).finding("there is no such terminal to delete");
            left.push(next.terminals.remove(name).ok_or_else(missing)?.destination);
        }
        let mut settings = Vec::new();
        for (name, spec) in put {
            let old = next.terminals.get(name).map(|terminal| terminal.destination);
            let plan = layout.terminal(name, spec, |carrier| match old {
                Some(old) if old.carrier == carrier => old.terminal,
                _ => next.places[usize::from(carrier)].take(),
            })?;
            left.extend(old.filter(|&old| old != plan.destination));
            settings.push((plan.destination, plan.config));
            next.terminals.insert(name.clone(), plan);
        }

        let growth = |index: usize| {
            let table = (next.places(index) > self.places(index))
                .then(|| TerminalTable::with_places(next.places(index)));
            Vec::from_iter(table.map(|table| Order::Grow { carrier: index as u16, table }))
        };
        let mut before_routes: Vec<Vec<Order>> = (0..self.places.len()).map(growth).collect();
        let mut after_routes: Vec<Vec<Order>> = self.places.iter().map(|_| Vec::new()).collect();
        for (destination, config) in settings {
            before_routes[usize::from(destination.carrier)].push(Order::SetTerminal(destination, config));
        }
        // Vacated last, so that no place changes hands while packets may be on their way to it.
        for destination in left {
            after_routes[usize::from(destination.carrier)].push(Order::RemoveTerminal(destination));
            next.places[usize::from(destination.carrier)].vacant.push_back(destination.terminal);
        }
        Ok(Change { directory: next, before_routes, after_routes })
    }
}
