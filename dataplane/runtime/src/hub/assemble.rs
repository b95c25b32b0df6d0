//! Opens what a layout calls for, and deals it out to the workers.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use gsehub_engine::acm::Adapter;
use gsehub_wire::net::MacAddr;
use parking_lot::Mutex;
use rtrb::RingBuffer;
use rustix::thread::{CpuSet, sched_getaffinity};

use super::links::Links;
use super::threads::{Ticker, WorkerThread};
use super::{Core, Error, Hub};
use crate::io::heap::HeapPool;
use crate::io::socket::{FrameSender, FrameSource};
use crate::io::tuntap::TunTap;
use crate::io::{Buffer, Link, Pool, PoolSize, is_jumbo};
use crate::layout::{
    Directory, Finding, InputPath, Layout, Listener, OutputPath, Place, PortId, Purpose, ReceiverPlan,
    Tables, WorkerId,
};
use crate::spec::{DeviceName, Listen, Spec, Transport};
use crate::worker::{Downlink, HELD, Idle, Outlet, Parts, Uplink, Worker};

/// The packets that one worker may have on their way to another.
const RING: usize = 2048;
/// The buffers that a port's queue may hold, each way.
pub const DESCRIPTORS: u16 = 1024;
/// How late a sleeping worker may notice what no descriptor announces: a ring or a DPDK queue.
const DOZE: Duration = Duration::from_micros(100);
/// How late a worker that is woken by all its traffic may notice an order.
const SLUMBER: Duration = Duration::from_millis(10);

#[cfg(feature = "dpdk")]
pub type Plugs = std::collections::BTreeMap<String, crate::Plug>;
#[cfg(not(feature = "dpdk"))]
pub type Plugs = [(); 0];

/// What the control thread keeps of the devices and pools.
#[derive(Default)]
pub struct Machine {
    heap_in_use: Arc<AtomicU64>,
    #[cfg(feature = "dpdk")]
    pub dpdk: super::dpdk_backend::Handles,
}

impl Machine {
    pub fn buffers_in_use(&self) -> u64 {
        let in_use = self.heap_in_use.load(Ordering::Relaxed);
        #[cfg(feature = "dpdk")]
        let in_use = in_use + self.dpdk.buffers_in_use();
        in_use
    }

    pub fn close_ports(&mut self) {
        #[cfg(feature = "dpdk")]
        self.dpdk.ports.clear();
    }
}

/// A pool for each worker, and the queues of each port that is open so far.
pub struct Backend<P: Pool> {
    pub pools: Vec<P>,
    pub links: Vec<Vec<Box<dyn Link<P>>>>,
}

impl Hub {
    pub(super) fn assemble(spec: &Spec, _plugs: Plugs) -> Result<Self, Error> {
        let layout = Layout::new(spec)?;
        let directory = Directory::new(&layout, &spec.terminals)?;
        // Every fault of the spec is found before any device is touched.
        Tables::new(Arc::new(layout.clone()), &directory)?;
        if let Some(carrier) = layout.carriers.iter().find(|carrier| carrier.output.is_none()) {
            let advice =
                "to run, a carrier needs an `output`, such as { port = \"rf\", to = \"198.51.100.10:5000\" }";
            return Err(Place::new("carriers").at(&carrier.name).finding(advice).into());
        }
        let assembly = Assembly {
            spec,
            links: Links::new(spec, &layout, directory.adapters(&layout))?,
            cores: cores(&layout)?,
            size: pool_size(spec, &layout),
            layout,
            directory,
            machine: Machine::default(),
        };
        match assembly.layout.ports.iter().position(|port| matches!(port.device, DeviceName::Dpdk(_))) {
            None => {
                let pools = vec![HeapPool::new(assembly.size, assembly.machine.heap_in_use.clone())];
                let links = assembly.layout.ports.iter().map(|_| Vec::new()).collect();
                assembly.launch(Backend { pools, links })
            }
            #[cfg(feature = "dpdk")]
            Some(_) => super::dpdk_backend::launch(assembly, _plugs),
            #[cfg(not(feature = "dpdk"))]
            Some(port) => Err(assembly.device_place(port).finding("this gsehub was built without DPDK; use \"tun:NAME\" or \"tap:NAME\", or build it with `make`").into()),
        }
    }
}

/// A hub that is being put together.
pub struct Assembly<'a> {
    pub spec: &'a Spec,
    pub layout: Layout,
    directory: Directory,
    links: Links,
    /// By worker.
    pub cores: Vec<Option<usize>>,
    pub size: PoolSize,
    pub machine: Machine,
}

impl Assembly<'_> {
    pub fn device_place(&self, port: usize) -> Place {
        match self.layout.ports[port].twin_of {
            Some(owner) => Place::new("ports").at(&self.layout.port(owner).name).at("twin"),
            None => Place::new("ports").at(&self.layout.ports[port].name).at("device"),
        }
    }

    /// Opens a TUN or TAP device. A twin comes after its port, whose MAC address it takes.
    pub fn open_kernel_port<P: Pool>(&mut self, index: usize) -> Result<Vec<Box<dyn Link<P>>>, Finding> {
        let port = &self.layout.ports[index];
        let opened = match &port.device {
            DeviceName::Dpdk(_) => return Ok(Vec::new()),
            DeviceName::Tun(name) => {
                let addresses = port.untagged.map_or(&[][..], |id| &self.layout.interface(id).addresses);
                TunTap::tun(name, port.mtu, addresses).map(|link| (link, MacAddr::default()))
            }
            DeviceName::Tap(name) => {
                TunTap::tap(name, port.mtu, port.twin_of.map(|owner| self.layout.port(owner).mac()))
            }
        };
        let (link, kernel_mac) = opened.map_err(|error| {
            let advice = match error.kind() {
                ErrorKind::PermissionDenied => "; run as root, or with CAP_NET_ADMIN",
                ErrorKind::NotFound => "; /dev/net/tun is missing, so load the `tun` module or pass the device into the container",
                ErrorKind::ResourceBusy | ErrorKind::InvalidInput => "; another interface or program has this name, so choose another",
                _ => "",
            };
            self.device_place(index).finding(format!("cannot open {}: {error}{advice}", port.device))
        })?;
        let port = &mut self.layout.ports[index];
        let is_ethernet_port = port.twin_of.is_none() && !port.is_tun();
        port.mac.get_or_insert(if is_ethernet_port { facing(kernel_mac) } else { kernel_mac });
        port.offloads = false;
        Ok(vec![Box::new(link)])
    }

    /// Opens the ports that `backend` has not, and the sockets, and starts the workers.
    pub fn launch<P: Pool>(mut self, Backend { pools, links: mut queues }: Backend<P>) -> Result<Hub, Error> {
        for (index, queues) in queues.iter_mut().enumerate().filter(|(_, queues)| queues.is_empty()) {
            *queues = self.open_kernel_port(index)?;
        }
        let Self { spec, layout, directory, mut links, cores, machine, .. } = self;
        let layout = Arc::new(layout);
        let tables = Arc::new(Tables::new(layout.clone(), &directory)?);

        let mut inboxes: Vec<Vec<_>> = pools.iter().map(|_| Vec::new()).collect();
        let mut outlets = Vec::new();
        for (from, pool) in pools.into_iter().enumerate() {
            let ring_to = |(to, inbox): (usize, &mut Vec<_>)| {
                let (producer, consumer) = (to != from).then(|| RingBuffer::new(RING))?;
                inbox.push(consumer);
                Some(producer)
            };
            outlets.push(Outlet::new(
                WorkerId(from as u16),
                &layout,
                pool,
                inboxes.iter_mut().enumerate().map(ring_to).collect(),
            ));
        }
        for (port, queues) in (0..).map(PortId).zip(queues) {
            for (queue, link) in queues.into_iter().enumerate() {
                outlets[layout.port(port).workers[queue].index()].add_link(port, queue, link);
            }
        }

        let (epoch, mut threads) = (Instant::now(), Vec::new());
        for (index, (outlet, inboxes)) in outlets.into_iter().zip(inboxes).enumerate() {
            let (uplinks, downlinks) = (
                uplinks(&layout, &directory, &links.adapters, outlet.worker)?,
                downlinks(&layout, outlet.worker)?,
            );
            let (sockets, mailbox) = (sockets(&layout, outlet.worker)?, links.add_mailbox());
            let idle = match (index < layout.workers.dpdk, layout.workers.count()) {
                (true, _) if !spec.workers.idle_backoff => Idle::Spin,
                (false, 1) => Idle::Sleep(SLUMBER),
                _ => Idle::Sleep(DOZE),
            };
            let tables = tables.clone();
            let make = |control| {
                Box::new(Worker::new(Parts {
                    tables,
                    outlet,
                    inboxes,
                    uplinks,
                    downlinks,
                    sockets,
                    mailbox,
                    control,
                    idle,
                    epoch,
                })) as _
            };
            threads.push(WorkerThread::spawn(index, cores[index], make)?);
        }
        let core = Core { threads, layout: layout.clone(), directory: Arc::new(directory), links, epoch };
        let core = Arc::new(Mutex::new(core));
        let mut hub =
            Hub { ticker: Ticker::spawn(core.clone())?, core, layout, machine, drain: spec.workers.drain.0 };
        hub.stats(false)?;
        Ok(hub)
    }
}

/// An address for our end of a link whose other end, in the kernel, has `kernel_mac`.
pub fn facing(kernel_mac: MacAddr) -> MacAddr {
    let [a, b, c, d, e, f] = kernel_mac.0;
    MacAddr([a | 2, b, c ^ 0x80, d, e, f])
}

fn uplinks<B: Buffer>(
    layout: &Layout,
    directory: &Directory,
    adapters: &[Adapter],
    worker: WorkerId,
) -> Result<Vec<Option<Uplink<B>>>, Finding> {
    let open = |index: usize| {
        let plan = &layout.carriers[index];
        let Some(output) = plan.output.filter(|_| plan.worker == worker) else { return Ok(None) };
        let socket = match output.path {
            OutputPath::Port { .. } => None,
            OutputPath::Socket { to, transport } => {
                Some(FrameSender::open(to, transport).map_err(|error| {
                    Place::new("carriers")
                        .at(&plan.name)
                        .at("output")
                        .finding(format!("cannot send to {to}: {error}; check the kernel's routes"))
                })?)
            }
        };
        Ok(Some(Uplink::new(
            directory.carrier(layout, index, &plan.config, &adapters[index]),
            output,
            socket,
        )))
    };
    (0..layout.carriers.len()).map(open).collect()
}

fn downlinks(layout: &Layout, worker: WorkerId) -> Result<Vec<Option<Downlink>>, Finding> {
    let open = |plan: &ReceiverPlan| {
        let socket = match plan.input {
            InputPath::Port { .. } => None,
            InputPath::Connect(server) => Some(FrameSource::connect(server)),
            InputPath::Socket { listen, transport } => {
                Some(listen_on(listen, transport, &Place::new("receivers").at(&plan.name).at("input"))?)
            }
        };
        Ok(Downlink::new(plan, socket))
    };
    layout.receivers.iter().map(|plan| (plan.worker == worker).then(|| open(plan)).transpose()).collect()
}

fn sockets(layout: &Layout, worker: WorkerId) -> Result<Vec<(Purpose, FrameSource)>, Finding> {
    let open = |listener: &Listener| match listener.input {
        InputPath::Socket { listen, transport } if worker == layout.workers.kernel() => {
            Some(listen_on(listen, transport, &listener.place).map(|socket| (listener.purpose, socket)))
        }
        _ => None,
    };
    layout.listeners.iter().filter_map(open).collect()
}

fn listen_on(listen: Listen, transport: Transport, place: &Place) -> Result<FrameSource, Finding> {
    FrameSource::listen(listen, transport).map_err(|error| {
        let advice = if error.kind() == ErrorKind::AddrInUse {
            "stop the program that has it, or choose another port"
        } else {
            "choose an address of this machine, and a port from 1024 up"
        };
        place.finding(format!("cannot listen on {listen}: {error}; {advice}"))
    })
}

/// The cores that this process may run on.
pub fn allowed_cores() -> Vec<usize> {
    let allowed = sched_getaffinity(None).unwrap_or_default();
    (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect()
}

fn cores(layout: &Layout) -> Result<Vec<Option<usize>>, Finding> {
    let mut cores: Vec<Option<usize>> =
        layout.workers.cores.iter().map(|&core| Some(core as usize)).collect();
    for (index, &core) in cores.iter().flatten().enumerate() {
        // Isolated cores are outside the inherited mask, so the only test is to try one.
        let mut wanted = CpuSet::new();
        wanted.set(core);
        let is_usable = std::thread::spawn(move || rustix::thread::sched_setaffinity(None, &wanted).is_ok())
            .join()
            .unwrap_or(false);
        let place = Place::new("workers").at("cores").at(index);
        place.ensure(is_usable, || {
            format!("core {core} is offline or not open to this process; `lscpu` lists the cores")
        })?;
    }
    if cores.is_empty() && layout.workers.uses_dpdk() {
        cores.push(allowed_cores().pop());
    }
    cores.resize(layout.workers.count(), None);
    Ok(cores)
}

/// Enough for every queue, ring and cache to be full at once, so that reception never stops.
fn pool_size(spec: &Spec, layout: &Layout) -> PoolSize {
    if let Some(buffers) = spec.workers.buffers {
        return PoolSize { small: buffers.get(), large: buffers.get() };
    }
    let workers = layout.workers.count() as u64;
    let in_workers = workers * (2048 + HELD as u64 + (workers - 1) * RING as u64);
    let in_ports = |jumbo_only: bool| -> u64 {
        let ports = layout
            .ports
            .iter()
            .filter(|port| matches!(port.device, DeviceName::Dpdk(_)) && (!jumbo_only || is_jumbo(port.mtu)));
        ports.map(|port| 2 * u64::from(DESCRIPTORS) * port.workers.len() as u64).sum()
    };
    let has_jumbo = layout.ports.iter().any(|port| is_jumbo(port.mtu));
    let large = if has_jumbo { in_workers + in_ports(true) + layout.queue_buffers() } else { 1024 * workers };
    PoolSize { small: (in_workers + in_ports(false) + layout.queue_buffers()) as u32, large: large as u32 }
}
