//! Each check of a host, with the command that mends what it finds.

use std::collections::BTreeSet;

use gsehub_runtime::spec::{DeviceName, PortSpec, Spec};
use rustix::fs::Access;

use super::host::{Host, Nic};
use super::{Finding, Level};

/// For a hub with one carrier and two ports.
const USUAL_MEBIBYTES: u64 = 512;
/// Holds any frame, with its framing and its IPv6 and UDP headers.
const JUMBO_MTU: u16 = 7326;
const CAP_NET_ADMIN: u32 = 12;
const CAP_NET_RAW: u32 = 13;
const CAP_IPC_LOCK: u32 = 14;

/// What a configuration asks of the host.
pub struct Checks<'a> {
    host: &'a Host,
    spec: Option<&'a Spec>,
    mebibytes: u64,
    /// With the name of its port. It is `Err` with its address if the host lacks it.
    nics: Vec<(&'a str, Result<Nic, String>)>,
    cores: BTreeSet<usize>,
    findings: Vec<Finding>,
}

fn joined(items: impl IntoIterator<Item = impl ToString>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(",")
}

fn kernel_arguments(arguments: &str) -> String {
    format!(
        "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX {arguments}\"' >> /etc/default/grub && update-grub  # then reboot"
    )
}

impl<'a> Checks<'a> {
    /// `mebibytes` is 0 for a configuration that does not use DPDK.
    pub fn run(host: &'a Host, config: Option<(&'a Spec, u64)>) -> Vec<Finding> {
        let (spec, mebibytes) =
            (config.map(|(spec, _)| spec), config.map_or(USUAL_MEBIBYTES, |(_, size)| size));
        let nic = |(name, port): (&'a String, &PortSpec)| {
            port.device.pci_address().map(|address| (name.as_str(), host.nic(&address).ok_or(address)))
        };
        let nics = spec.iter().flat_map(|spec| &spec.ports).filter_map(nic).collect();
        let mut cores: BTreeSet<usize> =
            spec.iter().flat_map(|spec| &spec.workers.cores).map(|core| core.get() as usize).collect();
        if cores.is_empty() {
            let (online, isolated) = (host.cores("cpu/online"), host.cores("cpu/isolated"));
            cores.extend(isolated.last().filter(|_| spec.is_none()).or(online.difference(&isolated).last()));
        }
        let mut checks = Self { host, spec, mebibytes, nics, cores, findings: Vec::new() };
        checks.processor();
        if mebibytes > 0 {
            checks.huge_pages();
            checks.iommu();
            checks.drivers();
            checks.cores();
            checks.numa();
        }
        checks.mtu();
        checks.permissions();
        checks.findings
    }

    fn note(&mut self, check: &'static str, level: Level, text: impl Into<String>, mend: Option<String>) {
        self.findings.push(Finding { check, level, text: text.into(), mend });
    }

    fn fine(&mut self, check: &'static str, text: impl Into<String>) {
        self.note(check, Level::Ok, text, None);
    }

    /// What virtual ports can do without, and NICs cannot.
    fn level_for_nics(&self) -> Level {
        if self.nics.is_empty() { Level::Advice } else { Level::Problem }
    }

    fn processor(&mut self) {
        let flags = self.host.field("/proc/cpuinfo", "flags");
        let lacks = |flag: &&str| !flags.split(' ').any(|own| own == *flag);
        let missing = joined(["sse4_2", "pclmulqdq", "avx2", "vpclmulqdq"].into_iter().filter(lacks));
        let mend = (!lacks(&"hypervisor"))
            .then(|| "virt-xml GUEST --edit --cpu host-passthrough  # on the hypervisor".into());
        if flags.is_empty() {
            self.note(
                "processor",
                Level::Advice,
                "it is no x86-64, so the CRC goes by table, and nothing is tested",
                None,
            );
        } else if missing.is_empty() {
            self.fine("processor", "it has SSE4.2, AVX2 and VPCLMULQDQ");
        } else if lacks(&"sse4_2") && self.mebibytes > 0 {
            self.note(
                "processor",
                Level::Problem,
                "it lacks sse4_2, without which DPDK does not start",
                mend,
            );
        } else {
            self.note(
                "processor",
                Level::Advice,
                format!("it lacks {missing}, so copies and CRCs are slower"),
                mend,
            );
        }
    }

    fn huge_pages(&mut self) {
        let sizes = self.host.huge_pages("/sys/kernel/mm/hugepages");
        let (free, needed) =
            (sizes.iter().map(|[size, _, free]| size * free / 1024).sum::<u64>(), self.mebibytes);
        let text = format!("{free} MiB are free, and a hub needs {needed}");
        let wanted = self.spec.and_then(|spec| spec.dpdk.huge_pages);
        if free >= needed || wanted == Some(false) {
            return self.fine(
                "huge pages",
                if free >= needed { text } else { "the configuration does without".into() },
            );
        }
        let default = self
            .host
            .field("/proc/meminfo", "Hugepagesize")
            .trim_end_matches(" kB")
            .parse()
            .unwrap_or(2048u64)
            .max(1);
        let total = sizes.iter().find(|[size, ..]| *size == default).map_or(0, |[_, total, _]| *total);
        let pages = total + ((needed - free) * 1024).div_ceil(default);
        let mend = format!(
            "echo vm.nr_hugepages={pages} > /etc/sysctl.d/80-gsehub.conf && sysctl -p /etc/sysctl.d/80-gsehub.conf"
        );
        self.note(
            "huge pages",
            if wanted == Some(true) { Level::Problem } else { self.level_for_nics() },
            text,
            Some(mend),
        );
    }

    fn iommu(&mut self) {
        let needs_vfio = self.nics.iter().flat_map(|(_, nic)| nic).any(|nic| !shares_with_kernel(nic));
        if !self.host.list("/sys/kernel/iommu_groups").is_empty() {
            self.fine("IOMMU", "it is on");
        } else if self.spec.is_some() && !needs_vfio {
            self.fine("IOMMU", "it is off, and no port needs it");
        } else if self.host.read("/sys/module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y" {
            self.note(
                "IOMMU",
                Level::Advice,
                "vfio runs without it, so a NIC can write anywhere, and only root can run the hub",
                None,
            );
        } else {
            let is_intel = self.host.field("/proc/cpuinfo", "vendor_id") == "GenuineIntel";
            let mend = kernel_arguments(if is_intel { "intel_iommu=on iommu=pt" } else { "iommu=pt" });
            self.note(
                "IOMMU",
                self.level_for_nics(),
                "it is off, and vfio needs it; turn it on in the firmware too",
                Some(mend),
            );
        }
    }

    fn drivers(&mut self) {
        let bind = |nic: &Nic| {
            let down: String =
                nic.interfaces.iter().map(|name| format!("ip link set {name} down && ")).collect();
            Some(format!("{down}driverctl set-override {} vfio-pci", nic.address))
        };
        let describe =
            |nic: &Nic| format!("{} has {}", nic.address, nic.driver.as_deref().unwrap_or("no driver"));
        let mut found = Vec::new();
        for (port, nic) in &self.nics {
            found.push(match nic {
                Err(address) => (
                    Level::Problem,
                    format!("port {port:?}: there is no PCI device {address}"),
                    Some("lspci -D -d ::0200  # and put one of these in `device`".into()),
                ),
                Ok(nic) if suits_dpdk(nic) => (Level::Ok, format!("port {port:?}: {}", describe(nic)), None),
                Ok(nic) => (
                    Level::Problem,
                    format!(
                        "port {port:?}: {}, and DPDK needs vfio-pci; the kernel then loses it",
                        describe(nic)
                    ),
                    bind(nic),
                ),
            });
        }
        if self.spec.is_none() {
            // Which of them carries the operator's own session is not known, so none is to be bound blindly.
            let nics = Vec::from_iter(self.host.nics().iter().map(describe));
            let text = if nics.is_empty() { "there is no NIC on PCI".into() } else { nics.join(", ") };
            found.push((Level::Ok, format!("{text}; give -c to check those of a hub"), None));
        }
        found.into_iter().for_each(|(level, text, mend)| self.note("drivers", level, text, mend));
    }

    fn cores(&mut self) {
        let (online, isolated) = (self.host.cores("cpu/online"), self.host.cores("cpu/isolated"));
        let (cores, absent) = (joined(&self.cores), joined(self.cores.difference(&online)));
        let siblings = self
            .cores
            .iter()
            .flat_map(|core| self.host.cores(&format!("cpu/cpu{core}/topology/thread_siblings_list")));
        let whole: BTreeSet<usize> = siblings.chain(self.cores.clone()).collect();
        let is_unused = self.spec.is_some_and(|spec| spec.workers.cores.is_empty());
        if !absent.is_empty() {
            self.note(
                "cores",
                Level::Problem,
                format!("{absent} is not online"),
                Some("lscpu -e  # and choose among these for `workers.cores`".into()),
            );
        } else if whole.is_subset(&isolated) {
            self.fine("cores", format!("the workers have {cores} to themselves"));
        } else if self.spec.is_some_and(|spec| spec.workers.idle_backoff) {
            self.fine("cores", format!("the workers share {cores}, as `idle_backoff` says"));
        } else if let Some(spare) = isolated.last().filter(|_| is_unused) {
            self.note(
                "cores",
                Level::Advice,
                format!("the worker takes {cores}, and not an isolated core"),
                Some(format!("set `cores = [{spare}]` under `[workers]`")),
            );
        } else if whole.is_superset(&online) {
            self.note(
                "cores",
                Level::Advice,
                "the workers leave no core to the system",
                Some("set `idle_backoff = true` under `[workers]`, or name fewer `cores`".into()),
            );
        } else {
            let all = joined(whole.union(&isolated));
            let mend = kernel_arguments(&format!("isolcpus={all} nohz_full={all} rcu_nocbs={all}"));
            self.note(
                "cores",
                Level::Advice,
                format!(
                    "other tasks may run on {}, and hold a worker up",
                    joined(whole.difference(&isolated))
                ),
                Some(mend),
            );
        }
    }

    fn numa(&mut self) {
        let (nodes, before) = (self.host.nodes(), self.findings.len());
        for (node, own_cores) in nodes.iter().filter(|_| nodes.len() > 1) {
            let folder = format!("/sys/devices/system/node/node{node}/hugepages");
            let free: u64 =
                self.host.huge_pages(&folder).iter().map(|[size, _, free]| size * free / 1024).sum();
            let port =
                self.nics.iter().find(|(_, nic)| nic.as_ref().is_ok_and(|nic| nic.node == Some(*node)));
            match (port.map(|(port, _)| *port), own_cores.is_disjoint(&self.cores), own_cores.last()) {
                (Some(port), true, Some(core)) => self.note(
                    "NUMA",
                    Level::Advice,
                    format!("port {port:?} is on node {node}, and no worker is"),
                    Some(format!("put {core} in `cores` under `[workers]`")),
                ),
                (_, false, _) if free < self.mebibytes => {
                    let file = format!("{folder}/hugepages-2048kB/nr_hugepages");
                    let pages = self.host.read(&file).parse::<u32>().map_or(0, u64::from)
                        + (self.mebibytes - free).div_ceil(2);
                    self.note(
                        "NUMA",
                        Level::Advice,
                        format!("node {node} has a worker, and only {free} MiB free in huge pages"),
                        Some(format!("echo {pages} > {file}")),
                    );
                }
                _ => {}
            }
        }
        if self.findings.len() == before {
            self.fine(
                "NUMA",
                if nodes.len() > 1 { "workers, NICs and memory are together" } else { "there is one node" },
            );
        }
    }

    fn mtu(&mut self) {
        let Some(spec) = self.spec else { return };
        let mtu_of = |port: &PortSpec| port.mtu.map_or(1500, |mtu| mtu.as_u16());
        let (outputs, before) =
            (spec.carriers.values().flat_map(|carrier| &carrier.output), self.findings.len());
        let senders: BTreeSet<&String> =
            outputs.filter(|output| output.segment.is_none()).flat_map(|output| &output.port).collect();
        for (name, port) in &spec.ports {
            let mtu = mtu_of(port);
            if senders.contains(name) && mtu < JUMBO_MTU {
                let text = format!(
                    "port {name:?} has {mtu}, so frames leave as IP fragments, which not every modulator joins"
                );
                self.note(
                    "MTU",
                    Level::Advice,
                    text,
                    Some(
                        "set `mtu = 9000` for the port, or `segment = 1400` in the carrier's `output`".into(),
                    ),
                );
            }
            let DeviceName::Dpdk(device) = &port.device else { continue };
            let interface = device.split(',').find_map(|key| key.strip_prefix("iface="));
            if let Some(interface) = interface.filter(|_| device.starts_with("net_af_")) {
                match self.host.read(&format!("/sys/class/net/{interface}/mtu")).parse::<u32>() {
                    Ok(own) if own >= mtu.into() => {}
                    Ok(own) => self.note(
                        "MTU",
                        Level::Problem,
                        format!("port {name:?} has {mtu}, and its interface {own}"),
                        Some(format!("ip link set {interface} mtu {mtu}")),
                    ),
                    Err(_) => self.note(
                        "drivers",
                        Level::Problem,
                        format!("port {name:?}: there is no interface {interface:?}"),
                        Some("ip -brief link  # and put one of these in `device`".into()),
                    ),
                }
            }
        }
        if self.findings.len() == before {
            self.fine("MTU", "every port holds what it is to send");
        }
    }

    fn permissions(&mut self) {
        let (host, before) = (self.host, self.findings.len());
        let devices = self
            .spec
            .iter()
            .flat_map(|spec| spec.ports.values())
            .flat_map(|port| [&port.device].into_iter().chain(&port.twin));
        let names = Vec::from_iter(devices.map(DeviceName::to_string));
        let uses = |kinds: &[&str]| names.iter().any(|name| kinds.iter().any(|kind| name.starts_with(kind)));
        let (has_tap, has_nics) = (uses(&["tun:", "tap:", "net_tap", "virtio_user"]), !self.nics.is_empty());
        let needs = [
            (has_tap, CAP_NET_ADMIN, "CAP_NET_ADMIN"),
            (uses(&["net_af_"]), CAP_NET_RAW, "CAP_NET_RAW"),
            (has_nics, CAP_IPC_LOCK, "CAP_IPC_LOCK"),
        ];
        let missing = joined(
            needs.iter().filter(|(is_needed, number, _)| *is_needed && !host.may(*number)).map(|need| need.2),
        );
        if !missing.is_empty() {
            self.note(
                "permissions",
                Level::Problem,
                format!("this user lacks {missing}"),
                Some("systemctl start gsehub  # which grants them; or run the hub with sudo".into()),
            );
        }
        if has_tap && !host.path("/dev/net/tun").exists() {
            self.note(
                "permissions",
                Level::Problem,
                "/dev/net/tun is missing",
                Some("modprobe tun  # or, for a container, --device /dev/net/tun".into()),
            );
        }
        let bound =
            self.nics.iter().flat_map(|(_, nic)| nic).filter(|nic| nic.driver.as_deref() == Some("vfio-pci"));
        for file in BTreeSet::from_iter(
            bound.flat_map(|nic| &nic.iommu_group).map(|group| format!("/dev/vfio/{group}")),
        ) {
            if rustix::fs::access(host.path(&file), Access::READ_OK | Access::WRITE_OK).is_err() {
                self.note(
                    "permissions",
                    Level::Problem,
                    format!("this user cannot open {file}"),
                    Some(format!("chgrp gsehub {file} && chmod g+rw {file}")),
                );
            }
        }
        if self.findings.len() == before {
            self.fine(
                "permissions",
                if self.spec.is_some() {
                    "this user can open every port"
                } else {
                    "the demo and the file commands need none"
                },
            );
        }
    }
}

/// DPDK drives these through the kernel's own driver.
fn shares_with_kernel(nic: &Nic) -> bool {
    nic.driver.as_ref().is_some_and(|driver| driver.starts_with("mlx"))
}

fn suits_dpdk(nic: &Nic) -> bool {
    shares_with_kernel(nic)
        || matches!(nic.driver.as_deref(), Some("vfio-pci" | "igb_uio" | "uio_pci_generic"))
}
