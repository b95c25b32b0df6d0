//! Starts DPDK, its pools and its ports, and says what to do when one of them will not.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use dpdk::{Device, Eal, PortConfig};
use gsehub_wire::net::MacAddr;
use rustix::thread::{CapabilitySet, capabilities};

pub use super::assemble::DESCRIPTORS;
use super::assemble::{Assembly, Backend, Plugs, allowed_cores, facing};
use super::{Error, Hub};
use crate::io::dpdk::{MbufPool, NodePools};
use crate::io::{Link, PoolSize, is_jumbo};
use crate::layout::Place;
use crate::spec::{DeviceName, DpdkSpec, pci_address};

/// The pools by NUMA node, and the open ports by number.
#[derive(Default)]
pub struct Handles {
    pools: BTreeMap<u32, NodePools>,
    pub ports: BTreeMap<usize, std::sync::Arc<dpdk::Port>>,
}

impl Handles {
    pub fn buffers_in_use(&self) -> u64 {
        self.pools.values().map(NodePools::in_use).sum()
    }

    fn pools_on(&mut self, eal: Eal, node: u32, size: PoolSize) -> Result<NodePools, Error> {
        let place = match self.pools.entry(node) {
            Entry::Occupied(made) => return Ok(*made.get()),
            Entry::Vacant(place) => place,
        };
        let pools = NodePools::new(eal, size, Some(node));
        let advice = "reserve more huge pages, or lower the carriers' `queue.buffers`";
        Ok(*place.insert(pools.map_err(|error| Error::System(format!("{error}; {advice}")))?))
    }
}

impl From<dpdk::Error> for Error {
    fn from(error: dpdk::Error) -> Self {
        Self::System(error.to_string())
    }
}

pub fn launch(mut assembly: Assembly<'_>, mut plugs: Plugs) -> Result<Hub, Error> {
    let mut devices = Vec::new();
    for (index, port) in assembly.layout.ports.iter().enumerate() {
        if let DeviceName::Dpdk(description) = &port.device
            && let Some(address) = pci_address(description)
        {
            let advice =
                || format!("this machine has no PCI device {address}; `lspci -D` lists those that it has");
            assembly
                .device_place(index)
                .ensure(Path::new("/sys/bus/pci/devices").join(&address).exists(), advice)?;
            devices.push(description.clone());
        }
    }
    let size = assembly.size;
    let nodes: Vec<u32> = assembly.cores.iter().map(|&core| node_of(core)).collect();
    let eal = start_dpdk(
        &assembly.spec.dpdk,
        &devices,
        size.mebibytes() * BTreeSet::from_iter(&nodes).len() as u64,
    )?;

    let mut links = Vec::new();
    for index in 0..assembly.layout.ports.len() {
        let port = &assembly.layout.ports[index];
        let device = match (plugs.remove(&port.name), &port.device) {
            (Some(plug), _) => plug.0,
            (None, DeviceName::Dpdk(description)) => Device::open(eal, description).map_err(|error| {
                assembly.device_place(index).finding(format!(
                    "DPDK cannot open {description}: {}",
                    advice_on_opening(description, &error)
                ))
            })?,
            (None, _) => {
                links.push(assembly.open_kernel_port(index)?);
                continue;
            }
        };
        links.push(start_port(&mut assembly, eal, index, device)?);
    }
    let pools = nodes
        .iter()
        .map(|&node| assembly.machine.dpdk.pools_on(eal, node, size).map(MbufPool::new))
        .collect::<Result<_, _>>()?;
    assembly.launch(Backend { pools, links })
}

/// Whether this process can have so much in huge pages.
pub fn has_huge_pages(mebibytes: u64) -> bool {
    let may_lock = capabilities(None).is_ok_and(|own| own.effective.contains(CapabilitySet::IPC_LOCK));
    free_huge_mebibytes() >= mebibytes && (may_lock || rustix::process::geteuid().is_root())
}

/// `devices` are all that will be opened, and `mebibytes` is the memory that the pools will take.
pub fn start_dpdk(spec: &DpdkSpec, devices: &[String], mebibytes: u64) -> Result<Eal, Error> {
    if let Some(eal) = Eal::running() {
        return Ok(eal);
    }
    let pci_devices = Vec::from_iter(devices.iter().filter(|device| pci_address(device).is_some()));
    let free = free_huge_mebibytes();
    let huge = spec.huge_pages.unwrap_or(has_huge_pages(mebibytes));
    let reserve = format!("reserve them with `sysctl vm.nr_hugepages={}`", mebibytes.div_ceil(2));
    Place::new("dpdk").at("huge_pages").ensure(!huge || free >= mebibytes, || {
        format!("{mebibytes} MiB are needed and {free} are free; {reserve}")
    })?;
    if !huge && !pci_devices.is_empty() {
        tracing::warn!(
            "running without huge pages, which NICs need for speed and some need at all; {reserve}"
        );
    }

    // On small pages no buffer may cross from one to the next. What is never touched takes no memory.
    let mebibytes = mebibytes * 3 / 2;
    let memory =
        if huge { "--in-memory".to_owned() } else { format!("--no-huge --no-shconf -m {mebibytes}") };
    let main_core = allowed_cores().first().copied().unwrap_or(0);
    // The tap driver reports as errors that it has no flow rules and no second process; we need neither.
    let logs = "--log-level=lib.*:error --log-level=pmd.net.tap:critical";
    let fixed = format!("{memory} --lcores=0@{main_core} --no-telemetry {logs}");
    let mut arguments: Vec<String> = fixed.split(' ').map(String::from).collect();
    arguments.extend(pci_devices.iter().flat_map(|device| ["-a".into(), device.to_string()]));
    arguments.extend(pci_devices.is_empty().then(|| "--no-pci".into()));
    arguments.extend(spec.eal_args.iter().cloned());
    let eal = Eal::start(&arguments)
        .map_err(|error| Error::System(format!("{error}; its arguments were `{}`", arguments.join(" "))))?;
    tracing::info!("{} started {} huge pages", dpdk::version(), if huge { "with" } else { "without" });
    Ok(eal)
}

fn start_port(
    assembly: &mut Assembly<'_>,
    eal: Eal,
    index: usize,
    mut device: Device,
) -> Result<Vec<Box<dyn Link<MbufPool>>>, Error> {
    let (place, port) = (assembly.device_place(index), &assembly.layout.ports[index]);
    let queues = port.workers.len() as u16;
    place.ensure(queues <= device.max_queues, || {
        format!("it has {} queues, and `queues` asks for {queues}", device.max_queues)
    })?;
    if let Some(mac) = port.twin_of.map(|owner| assembly.layout.port(owner).mac())
        && let Err(error) = device.set_mac(mac.0)
    {
        tracing::warn!(
            "{}",
            place.finding(format!("{error}; give the kernel's end the address {mac} yourself"))
        );
    }
    let is_nic = port.device.pci_address().is_some();
    if let Some(mac) = port.mac.filter(|_| is_nic) {
        // If it refuses, it is made promiscuous.
        let _ = device.set_mac(mac.0);
    }
    let held = 2 * u32::from(DESCRIPTORS) * u32::from(queues);
    Place::new("workers").at("buffers").ensure(!is_nic || assembly.size.small > held, || {
        format!("the queues of port {:?} alone may hold {held}", port.name)
    })?;
    if device.driver == "net_af_packet" {
        let trap = "under net_af_packet the kernel joins IP fragments, and what then exceeds a buffer is lost; \
                    cut frames with `segment`, or use net_tap";
        tracing::warn!("{}", place.finding(trap));
    }
    // This driver gives the kernel's end of the link the same address as its own.
    let native = if device.driver == "net_tap" { facing(MacAddr(device.mac)) } else { MacAddr(device.mac) };
    let mac = port.twin_of.map_or(port.mac, |owner| assembly.layout.port(owner).mac).unwrap_or(native);

    let node = device.node().unwrap_or_else(|| node_of(assembly.cores[port.workers[0].index()]));
    let pools = assembly.machine.dpdk.pools_on(eal, node, assembly.size)?;
    let config = PortConfig {
        queues,
        mtu: port.mtu,
        descriptors: DESCRIPTORS,
        offloads: port.offloads && port.twin_of.is_none(),
        promiscuous: port.bridge.is_some() || mac.0 != device.mac,
        pool: if is_jumbo(port.mtu) { pools.large } else { pools.small },
    };
    let driver = device.driver.clone();
    let (running, queues) = device.start(config).map_err(|error| {
        place.finding(format!("{error}; check that the {driver} driver takes this `mtu` and `queues`"))
    })?;
    let dpdk::Features { rss, rx_checksums, tx_udp_checksum } = running.features;
    for (is_so, doubt) in [
        (
            queues.len() > 1 && !rss,
            "it cannot spread packets by address alone, so most will come to its first queue",
        ),
        (
            running.filters,
            "it refuses to be promiscuous, so frames for groups or other addresses may not reach us",
        ),
    ] {
        if is_so && is_nic {
            tracing::warn!("{}", place.finding(doubt));
        }
    }
    tracing::info!(port = port.name, driver, %mac, node, queues = queues.len(), rss, rx_checksums, tx_udp_checksum, "port started");

    let port = &mut assembly.layout.ports[index];
    (port.mac, port.offloads) = (Some(mac), tx_udp_checksum);
    assembly.machine.dpdk.ports.insert(index, running.into());
    Ok(queues.into_iter().map(|queue| Box::new(queue) as _).collect())
}

fn advice_on_opening(description: &str, error: &dpdk::Error) -> String {
    let needs_root =
        ["net_tap", "net_af_", "virtio_user"].iter().any(|driver| description.starts_with(driver));
    let advice = match pci_address(description) {
        Some(address) => {
            format!("run as root, and bind it first: `dpdk-devbind.py --bind=vfio-pci {address}`")
        }
        None if needs_root && !rustix::process::geteuid().is_root() => {
            "run as root, or with CAP_NET_ADMIN and CAP_NET_RAW".into()
        }
        None if !description.starts_with("net_") && !description.starts_with("virtio_user") => {
            format!(
                "for an interface of the kernel write \"net_af_packet0,iface={description}\", and for a NIC its PCI address"
            )
        }
        None => {
            "check its name and arguments, and that its driver is installed (Debian: librte-net-*)".into()
        }
    };
    format!("{error}; {advice}")
}

fn node_of(core: Option<usize>) -> u32 {
    let entries =
        std::fs::read_dir(format!("/sys/devices/system/cpu/cpu{}", core.unwrap_or(0))).into_iter().flatten();
    entries
        .flatten()
        .find_map(|entry| entry.file_name().to_str()?.strip_prefix("node")?.parse().ok())
        .unwrap_or(0)
}

fn free_huge_mebibytes() -> u64 {
    let free_in = |entry: std::fs::DirEntry| {
        let kibibytes: u64 =
            entry.file_name().to_str()?.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let pages: u64 =
            std::fs::read_to_string(entry.path().join("free_hugepages")).ok()?.trim().parse().ok()?;
        Some(pages * kibibytes / 1024)
    };
    std::fs::read_dir("/sys/kernel/mm/hugepages").into_iter().flatten().flatten().filter_map(free_in).sum()
}
