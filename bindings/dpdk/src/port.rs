//! Ethernet devices: found, then started, then polled through their queues.

use std::collections::BTreeSet;
use std::ffi::CStr;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex, PoisonError};

use arrayvec::ArrayVec;
use rustix::io::Errno;

use crate::mbuf::{Mbuf, extend};
use crate::{Eal, Error, Pool, c_string, check};

/// The ports that have a [`Device`], so that none gets a second.
static CLAIMED: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());

/// A device that has been found. Dropping it closes it.
#[derive(Debug)]
pub struct Device {
    eal: Eal,
    id: u16,
    pub driver: String,
    pub mac: [u8; 6],
    /// Pairs of a receive and a transmit queue.
    pub max_queues: u16,
    _rings: Option<Arc<[Ring]>>,
}

#[derive(Debug, Clone, Copy)]
pub struct PortConfig {
    /// Pairs of a receive and a transmit queue.
    pub queues: u16,
    pub mtu: u16,
    /// The buffers that each queue may hold.
    pub descriptors: u16,
    /// Use the checksum offloads that the device has.
    pub offloads: bool,
    /// Take frames for any address, and not only for the device's own and for groups.
    pub promiscuous: bool,
    /// For reception.
    pub pool: Pool,
}

pub use dpdk_sys::{gsehub_port_features as Features, gsehub_port_status as Status};

impl Device {
    /// Opens a PCI address or a virtual device, with any arguments: `net_tap0,iface=core0`.
    pub fn open(eal: Eal, description: &str) -> Result<Self, Error> {
        // This driver would give packets that are longer than their buffers.
        let mut sizes = description.split(',').filter_map(|key| key.strip_prefix("size="));
        if description.starts_with("net_null") && sizes.any(|size| !matches!(size.parse(), Ok(..=1518u16))) {
            return Err(Error::new("taking a `size` over 1518", Errno::INVAL.raw_os_error()));
        }
        let name = c_string(description.split(',').next().unwrap_or_default())?;
        let description = c_string(description)?;
        let _setup = eal.setup();
        let mut id = 0;
        // SAFETY: the strings are terminated, `id` is writable, and we hold the set-up lock.
        unsafe {
            if dpdk_sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) != 0 {
                check("probing", dpdk_sys::rte_dev_probe(description.as_ptr()))?;
                check("finding its port", dpdk_sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id))?;
            }
        }
        Self::claim(eal, id, None)
    }

    /// Two `net_ring` devices wired to each other queue by queue, each ring `size` long (a power of two).
    pub fn ring_pair(eal: Eal, queues: u16, size: u32) -> Result<(Self, Self), Error> {
        let new_ring = |_| {
            let name = c_string(&eal.fresh_name("ring"))?;
            // SAFETY: the name is terminated, and each end will belong to one queue.
            let ring = unsafe {
                dpdk_sys::rte_ring_create(name.as_ptr(), size, -1, dpdk_sys::GSEHUB_RING_SINGLE_ENDS)
            };
            NonNull::new(ring).map(Ring).ok_or_else(|| Error::last("making a ring"))
        };
        let rings: Arc<[Ring]> = (0..2 * u32::from(queues)).map(new_ring).collect::<Result<_, Error>>()?;
        let end = |rx: &[Ring], tx: &[Ring]| {
            let name = c_string(&eal.fresh_name("_end"))?;
            let (count, _setup) = (queues.into(), eal.setup());
            // SAFETY: a `Ring` is a pointer, each slice has `count`, and the device keeps them alive.
            let id = unsafe {
                dpdk_sys::rte_eth_from_rings(
                    name.as_ptr(),
                    rx.as_ptr().cast(),
                    count,
                    tx.as_ptr().cast(),
                    count,
                    0,
                )
            };
            Self::claim(
                eal,
                u16::try_from(id).map_err(|_| Error::last("making a ring port"))?,
                Some(rings.clone()),
            )
        };
        let (there, back) = rings.split_at(queues.into());
        Ok((end(back, there)?, end(there, back)?))
    }

    /// With the set-up lock held.
    fn claim(eal: Eal, id: u16, rings: Option<Arc<[Ring]>>) -> Result<Self, Error> {
        let mut info = dpdk_sys::gsehub_port_info::default();
        // SAFETY: `info` is writable; on success its driver is a terminated string.
        let driver = unsafe {
            check("reading its properties", dpdk_sys::gsehub_port_info(id, &mut info))?;
            CStr::from_ptr(info.driver).to_string_lossy().into()
        };
        if !CLAIMED.lock().unwrap_or_else(PoisonError::into_inner).insert(id) {
            return Err(Error::new("opening it a second time", Errno::BUSY.raw_os_error()));
        }
        Ok(Self { eal, id, driver, mac: info.mac, max_queues: info.max_queues, _rings: rings })
    }

    /// The NUMA node that it is attached to, if it is known.
    pub fn node(&self) -> Option<u32> {
        // SAFETY: the port is open.
        unsafe { dpdk_sys::rte_eth_dev_socket_id(self.id) }.try_into().ok()
    }

    pub fn set_mac(&mut self, mac: [u8; 6]) -> Result<(), Error> {
        let _setup = self.eal.setup();
        // SAFETY: the port is open, and `mac` has six bytes.
        check("setting its MAC address", unsafe { dpdk_sys::gsehub_port_set_mac(self.id, mac.as_ptr()) })?;
        self.mac = mac;
        Ok(())
    }

    pub fn start(self, config: PortConfig) -> Result<(Port, Vec<Queue>), Error> {
        let PortConfig { queues, mtu, descriptors, offloads, promiscuous, pool } = config;
        let raw =
            dpdk_sys::gsehub_port_config { queues, mtu, descriptors, offloads, pool: pool.raw.as_ptr() };
        let mut features = Features::default();
        // Declared after `self`, so that on failure it is released before the device closes.
        let setup = self.eal.setup();
        // SAFETY: the port is open and has no queues yet, the pool lives for ever, and we hold the lock.
        let filters = unsafe {
            check("configuring it", dpdk_sys::gsehub_port_configure(self.id, &raw, &mut features))?;
            check("starting it", dpdk_sys::rte_eth_dev_start(self.id))?;
            let takes_groups = dpdk_sys::rte_eth_allmulticast_enable(self.id) == 0;
            if promiscuous { dpdk_sys::rte_eth_promiscuous_enable(self.id) != 0 } else { !takes_groups }
        };
        drop(setup);
        let (port, device) = (self.id, Arc::new(self));
        let queues = (0..queues)
            .map(|index| Queue { port, index, offloads: features.tx_udp_checksum, _device: device.clone() })
            .collect();
        Ok((Port { device, features, filters }, queues))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _setup = self.eal.setup();
        // SAFETY: every queue holds the device, so none is left to poll it.
        unsafe {
            dpdk_sys::rte_eth_dev_stop(self.id);
            dpdk_sys::rte_eth_dev_close(self.id);
        }
        CLAIMED.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.id);
    }
}

/// A running device, as the control thread sees it.
#[derive(Debug)]
pub struct Port {
    device: Arc<Device>,
    pub features: Features,
    /// It refused to take all that was asked for. Virtual devices that filter nothing do so too.
    pub filters: bool,
}

impl Port {
    /// The link, and the packets that the device lost before we saw them.
    pub fn status(&self) -> Status {
        let (mut status, _setup) = (Status::default(), self.device.eal.setup());
        // SAFETY: the port is running, and DPDK allows these reads beside polling.
        unsafe { dpdk_sys::gsehub_port_status(self.device.id, &mut status) };
        status
    }
}

/// A receive queue and the transmit queue of the same number.
#[derive(Debug)]
pub struct Queue {
    port: u16,
    index: u16,
    offloads: bool,
    _device: Arc<Device>,
}

impl Queue {
    /// Appends what has arrived. Some drivers need room for a multiple of eight.
    #[inline]
    pub fn receive<const N: usize>(&mut self, burst: &mut ArrayVec<Mbuf, N>) {
        // SAFETY: the port is running and this queue is ours alone. The driver hands over what it wrote.
        unsafe {
            extend(burst, |place, room| {
                dpdk_sys::gsehub_rx_burst(self.port, self.index, place, room as u16).into()
            })
        }
    }

    /// Sends from the front of `burst`. What the device did not take stays there, still ours.
    #[inline]
    pub fn transmit<const N: usize>(&mut self, burst: &mut ArrayVec<Mbuf, N>) {
        // SAFETY: the port is running, this queue is ours alone, and an `Mbuf` is a pointer.
        let sent = unsafe {
            let (packets, mut count) = (burst.as_mut_ptr().cast(), burst.len() as u16);
            if self.offloads {
                count = dpdk_sys::gsehub_tx_prepare(self.port, self.index, packets, count);
            }
            dpdk_sys::gsehub_tx_burst(self.port, self.index, packets, count)
        };
        // They are the driver's now, to free when it has done.
        burst.drain(..usize::from(sent)).for_each(std::mem::forget);
    }
}

/// A ring between two ports, which are closed before it goes.
#[derive(Debug)]
#[repr(transparent)]
struct Ring(NonNull<dpdk_sys::rte_ring>);

// SAFETY: this handle does nothing but free the ring, which any thread may do.
unsafe impl Send for Ring {}
// SAFETY: a shared handle does nothing at all.
unsafe impl Sync for Ring {}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: both ports have closed, so the ring and the packets left in it are ours.
        unsafe { dpdk_sys::gsehub_ring_discard(self.0.as_ptr()) }
    }
}
