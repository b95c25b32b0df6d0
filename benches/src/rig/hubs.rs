//! The configurations of the hubs that are measured.

use std::fmt::Write;

use gsehub_runtime::spec::Spec;

use super::JUMBO_MTU;
use super::packets::{HUB_MAC, TESTER_MAC, address, label};

pub const TERMINALS: u32 = 4096;
/// So fast that the symbol clock holds nothing up.
pub const UNPACED: &str = "symbol_rate = '1000 Gsps'";
const GROUPS: u32 = 8;
/// What the hub itself needs: for the frames that it sends or the packets that it takes out, and for NICs.
pub const FEW_BUFFERS: u32 = 4095;

/// One carrier for each core, fed by the port `inN` and sending on `outN`.
pub struct Sender<'a> {
    pub cores: &'a [usize],
    /// On each carrier. They are numbered on from one to the next.
    pub terminals: u32,
    pub modcods: &'a [&'a str],
    pub carrier_keys: &'a str,
    pub buffers: u32,
    /// Of the ports that send.
    pub mtu: u16,
}

fn ports(text: &mut String, cores: &[usize], buffers: u32, output_mtu: u16) -> std::fmt::Result {
    writeln!(text, "[workers]\ncores = {cores:?}\nbuffers = {buffers}\ndrain = 0")?;
    // Ports are dealt out to the workers in the order of their names.
    for (side, net, mtu) in [("in", 0, 1500), ("out", 1, output_mtu)] {
        for n in 0..cores.len() {
            writeln!(
                text,
                "[ports.{side}{n}]\ndevice = 'net_ring_{side}{n}'\nmac = '{HUB_MAC}'\nmtu = {mtu}"
            )?;
            writeln!(
                text,
                "addresses = ['198.18.{0}.1/24']\nneighbours = {{ '198.18.{0}.2' = '{TESTER_MAC}' }}",
                2 * n + net
            )?;
        }
    }
    Ok(())
}

impl Sender<'_> {
    /// Every terminal has a label, a route, a group, and both rates. The peak rates are never reached.
    pub fn spec(&self) -> anyhow::Result<Spec> {
        let mut text = String::new();
        ports(&mut text, self.cores, self.buffers, self.mtu)?;
        writeln!(text, "[plans.plan]\ncir = '100 kbit/s'\npir = '10 Gbit/s'")?;
        (0..GROUPS).try_for_each(|group| writeln!(text, "[groups.{group}]\npir = '1000 Gbit/s'"))?;
        let segment = if self.mtu < JUMBO_MTU {
            format!(", segment = {}", self.mtu.saturating_sub(28))
        } else {
            String::new()
        };
        for (n, core) in (0..).zip(self.cores) {
            writeln!(text, "[carriers.{n}]\n{}\ncore = {core}\npacing.idle_frames = 0", self.carrier_keys)?;
            writeln!(text, "output = {{ port = 'out{n}', to = '198.18.{}.2:5000'{segment} }}", 2 * n + 1)?;
            for terminal in n * self.terminals..(n + 1) * self.terminals {
                let (modcod, group) =
                    (self.modcods[terminal as usize % self.modcods.len()], terminal % GROUPS);
                writeln!(
                    text,
                    "[terminals.{terminal}]\ncarrier = '{n}'\nplan = 'plan'\ngroup = '{group}'\nmodcod = '{modcod}'"
                )?;
                writeln!(text, "label = '{}'\nroutes = ['{}/28']", label(terminal), address(terminal))?;
            }
        }
        Ok(toml::from_str(&text)?)
    }
}

/// Takes the frames of a [`Sender`] on `out0`, and has a route for each terminal on `in0`.
pub fn receiver(core: usize) -> anyhow::Result<Spec> {
    let mut text = String::new();
    ports(&mut text, &[core], FEW_BUFFERS, JUMBO_MTU)?;
    for terminal in 0..TERMINALS {
        writeln!(text, "[[ports.in0.routes]]\nto = '{}/28'\nvia = '198.18.0.2'", address(terminal))?;
    }
    Ok(toml::from_str(&(text + "[receivers.0]\ninput = { port = 'out0', listen = 5000 }"))?)
}
