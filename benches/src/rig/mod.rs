//! Hubs on DPDK ports, with a tester at the other end of their cables.

mod hubs;
mod pacer;
mod packets;
pub mod pipeline;
pub mod real_time;
pub mod soak;

use anyhow::Context;
use arrayvec::ArrayVec;
use dpdk::{Device, Eal, Mbuf, Pool, PortConfig, Queue, Registration};
use gsehub_runtime::{DESCRIPTORS, allowed_cores, has_huge_pages, start_dpdk};
use rustix::thread::{CpuSet, sched_setaffinity};

pub use real_time::Wiring;

/// For the pools of all hubs and testers of a run.
const MEBIBYTES: u64 = 1536;
const JUMBO_MTU: u16 = 9000;

type Burst = ArrayVec<Mbuf, 32>;

/// DPDK, started.
#[derive(Debug, Clone)]
pub struct Rig {
    eal: Eal,
    /// In bytes.
    pub page_size: u64,
    /// Those that were open to us at the start.
    pub cores: Vec<usize>,
}

/// The tester's buffers: for packets, and for frames.
#[derive(Debug, Clone, Copy)]
struct Pools {
    small: Pool,
    large: Pool,
}

impl Rig {
    /// With huge pages, if there are enough and we may have them.
    pub fn start(wiring: Option<&Wiring>) -> anyhow::Result<Self> {
        let (mut spec, cores) =
            (wiring.map(|wiring| wiring.dpdk.clone()).unwrap_or_default(), allowed_cores());
        let is_huge = *spec.huge_pages.get_or_insert(has_huge_pages(MEBIBYTES));
        let eal = start_dpdk(&spec, &wiring.map(Wiring::devices).unwrap_or_default(), MEBIBYTES)?;
        Ok(Self {
            eal,
            page_size: huge_page_size().filter(|_| is_huge).unwrap_or(rustix::param::page_size() as u64),
            cores,
        })
    }

    /// Pins this thread, and gives it a cache in each pool, as a worker has.
    fn settle_on(&self, core: usize) -> anyhow::Result<Registration> {
        let mut cores = CpuSet::new();
        cores.set(core);
        sched_setaffinity(None, &cores).with_context(|| format!("cannot run on core {core}"))?;
        Ok(self.eal.register_thread()?)
    }

    /// The last but so many, as the first has the most to do for the system.
    fn core(&self, from_last: usize) -> anyhow::Result<usize> {
        self.cores.iter().rev().nth(from_last).copied().context("this takes two cores")
    }

    fn pools(&self, small: u32, large: u32) -> anyhow::Result<Pools> {
        Ok(Pools {
            small: Pool::new(self.eal, small, 2048, None)?,
            large: Pool::new(self.eal, large, 9728, None)?,
        })
    }

    /// The tester's end, and the other.
    fn cable(&self, pools: Pools) -> anyhow::Result<(Queue, Device)> {
        let (ours, theirs) = Device::ring_pair(self.eal, 1, DESCRIPTORS.into())?;
        Ok((start(ours, 1500, pools.small)?, theirs))
    }
}

/// The kernel's default.
fn huge_page_size() -> Option<u64> {
    let memory = std::fs::read_to_string("/proc/meminfo").ok()?;
    Some(1024 * memory.split_once("Hugepagesize:")?.1.split_whitespace().next()?.parse::<u64>().ok()?)
}

fn start(device: Device, mtu: u16, pool: Pool) -> anyhow::Result<Queue> {
    let config =
        PortConfig { queues: 1, mtu, descriptors: DESCRIPTORS, offloads: false, promiscuous: true, pool };
    device.start(config)?.1.pop().context("a port has no queue")
}

/// Takes and frees all that has arrived, and says how many those were.
fn drain(queue: &mut Queue, mut each: impl FnMut(&[u8])) -> u64 {
    let (mut burst, mut count) = (Burst::new(), 0);
    loop {
        queue.receive(&mut burst);
        if burst.is_empty() {
            return count;
        }
        burst.iter().for_each(|frame| each(frame.as_ref()));
        count += burst.len() as u64;
        dpdk::free_all(&mut burst);
    }
}
