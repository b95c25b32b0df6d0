//! The demo's two data planes, and the satellite channel between them.
//!
//! ```text
//! traffic > core [hub] rf > channel > sky [terminals] lan > checks
//! ```

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use gsehub_runtime::stats::Stats;
use gsehub_runtime::{Cable, Hub, Patchbay};
use gsehub_wire::modcod::Modcod;
use gsehub_wire::net::{MacAddr, ethernet, ip, udp};

use super::traffic::Flow;

pub const SYMBOL_RATE: &str = "45 Msps";

pub struct Site {
    pub name: &'static str,
    pub modcod: &'static str,
    esn0_db: f64,
}

pub const SITES: [Site; 4] = [
    Site { name: "ship", modcod: "QPSK 1/2", esn0_db: 2.0 },
    Site { name: "rig", modcod: "8PSK 3/4", esn0_db: 8.9 },
    Site { name: "school", modcod: "16APSK 4/5", esn0_db: 12.0 },
    Site { name: "tower", modcod: "32APSK 9/10", esn0_db: 17.0 },
];

/// Packets under way to each terminal: enough to keep its queue from emptying, too few to overflow a cable.
const WINDOW: u64 = 200;
const THEIR_MAC: MacAddr = MacAddr([2, 0, 0, 0, 0, 1]);
const OUR_MAC: MacAddr = MacAddr([2, 0, 0, 0, 0, 2]);
const FIRST_UDP_PORT: u16 = 5000;

pub struct Link {
    hub: Hub,
    terminals: Hub,
    bay: Patchbay,
    /// As in the diagram.
    cables: [Cable; 4],
}

fn port(name: &str, address: &str, peer: &str, mtu: u16) -> String {
    format!(
        "[ports.{name}]\ndevice = 'net_ring_{name}'\nmac = '{THEIR_MAC}'\nmtu = {mtu}\naddresses = ['{address}']\nneighbours = {{ '{peer}' = '{OUR_MAC}' }}\n"
    )
}

fn hub_config() -> String {
    let mut text = port("core", "192.0.2.1/24", "192.0.2.2", 1500)
        + &port("rf", "198.51.100.1/24", "198.51.100.10", 9000);
    text += &format!(
        "[carriers.beam]\nsymbol_rate = '{SYMBOL_RATE}'\nqueue.buffers = 2048\noutput = {{ port = 'rf', to = '198.51.100.10:5000' }}\n"
    );
    for (index, Site { name, modcod, .. }) in SITES.iter().enumerate() {
        text += &format!(
            "[terminals.{name}]\ncarrier = 'beam'\nlabel = '02:00:00:00:01:0{index}'\nmodcod = '{modcod}'\nroutes = ['10.{index}.0.0/16']\n"
        );
    }
    text + "[workers]\nidle_backoff = true\n"
}

/// One data plane stands in for all terminals, with a receiver for each.
fn terminals_config() -> String {
    let mut text = port("sky", "198.51.100.10/24", "198.51.100.1", 9000)
        + &port("lan", "203.0.113.1/24", "203.0.113.2", 1500)
        + "gateway = '203.0.113.2'\n";
    for (index, Site { name, .. }) in (0..).zip(&SITES) {
        text += &format!(
            "[receivers.{name}]\nlabels = ['02:00:00:00:01:0{index}']\ninput = {{ port = 'sky', listen = {} }}\n",
            FIRST_UDP_PORT + index
        );
    }
    text + "[workers]\nidle_backoff = true\n"
}

impl Link {
    pub fn start() -> anyhow::Result<Self> {
        let mut bay = Patchbay::new(4096)?;
        let mut start = |config: String, [input, output]: [&str; 2]| {
            let [(near, near_plug), (far, far_plug)] = [bay.add_cable(1)?, bay.add_cable(1)?];
            let plugs = [(input.into(), near_plug), (output.into(), far_plug)].into();
            anyhow::Ok((Hub::start_plugged(&toml::from_str(&config)?, plugs)?, near, far))
        };
        let (hub, core, rf) = start(hub_config(), ["core", "rf"])?;
        let (terminals, sky, lan) = start(terminals_config(), ["sky", "lan"])?;
        Ok(Self { hub, terminals, bay, cables: [core, rf, sky, lan] })
    }

    /// Sends as much of the flow as its window allows.
    pub fn offer(&mut self, flow: &mut Flow) {
        while flow.in_flight() < WINDOW
            && send_ip(&mut self.bay, self.cables[0], flow.next_len(), |packet| flow.write_next(packet))
        {
            flow.sent += 1;
        }
    }

    /// Carries frames to the terminals and checks what they deliver. Returns the packets that belong to no flow.
    pub fn carry(&mut self, flows: &mut [Flow]) -> u64 {
        let ([_, rf, sky, lan], mut strays) = (self.cables, 0);
        let frames = self.bay.receive(rf, |bay, frame| broadcast(bay, sky, frame));
        let packets = self.bay.receive(lan, |_, frame| {
            let Ok((ethernet::Header { ethertype: ethernet::IPV4, .. }, packet)) =
                ethernet::Header::parse(frame)
            else {
                return;
            };
            match Flow::index_of(packet).and_then(|index| flows.get_mut(index)) {
                Some(flow) => flow.check(packet),
                None => strays += 1,
            }
        });
        if frames + packets == 0 {
            std::thread::sleep(Duration::from_micros(100));
        }
        strays
    }

    /// The hub's counters, and the buffers that did not come back to their pools.
    pub fn stop(self) -> anyhow::Result<(Stats, u64)> {
        let Self { hub, terminals, mut bay, cables } = self;
        // Their buffers count as in use for as long as they lie in a cable.
        while cables.iter().map(|&cable| bay.receive(cable, |_, _| ())).sum::<usize>() > 0 {}
        let (hub, terminals) = (hub.stop()?, terminals.stop()?);
        let leaked = hub.buffers_in_use + terminals.buffers_in_use + bay.close();
        Ok((hub, leaked))
    }
}

/// The channel: a terminal hears a frame only if its Es/N0 meets the frame's threshold.
fn broadcast(bay: &mut Patchbay, sky: Cable, ethernet_frame: &[u8]) {
    let Some(framed @ &[_, acm, ..]) = udp_payload(ethernet_frame) else { return };
    let Some((modcod, _)) = Modcod::from_acm_byte(acm) else { return };
    for (index, _) in (0..).zip(&SITES).filter(|(_, site)| site.esn0_db >= modcod.threshold_db()) {
        let end = |host| SocketAddr::from((Ipv4Addr::new(198, 51, 100, host), FIRST_UDP_PORT + index));
        let flow = udp::Flow { source: end(1), destination: end(10) };
        let write = |packet: &mut [u8]| {
            packet[flow.headers_len()..].copy_from_slice(framed);
            flow.write(packet, 0, udp::Checksum::Computed);
        };
        // On a busy machine the terminals' worker may be off its core for a while.
        for _ in 0..1000 {
            if send_ip(bay, sky, flow.headers_len() + framed.len(), write) {
                break;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

fn udp_payload(ethernet_frame: &[u8]) -> Option<&[u8]> {
    let (_, packet) = ethernet::Header::parse(ethernet_frame).ok()?;
    let transport = ip::Packet::parse(packet).and_then(ip::Packet::transport).ok()?;
    Some(udp::Datagram::parse(transport.bytes).ok()?.payload())
}

fn send_ip(bay: &mut Patchbay, cable: Cable, len: usize, write: impl FnOnce(&mut [u8])) -> bool {
    let header =
        ethernet::Header { destination: THEIR_MAC, source: OUR_MAC, vlan: 0, ethertype: ethernet::IPV4 };
    bay.send(cable, 0, ethernet::HEADER_LEN + len, |frame| {
        header.write(frame);
        write(&mut frame[ethernet::HEADER_LEN..]);
    })
}
