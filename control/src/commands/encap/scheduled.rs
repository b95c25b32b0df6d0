//! Replays a capture by its timestamps through a carrier's scheduler.

use std::path::Path;

use gsehub_engine::Nanos;
use gsehub_engine::schedule::Carrier;
use gsehub_runtime::Replay;
use gsehub_wire::Drops;
use gsehub_wire::bbframe::MAX_FRAMED_LEN;

use super::{Packed, Packer, Sink};
use crate::capture::Captured;
use crate::config::Config;

pub struct Scheduled {
    replay: Replay,
    carrier: Carrier<Vec<u8>>,
    bridges: bool,
    drops: Drops,
    frame: Vec<u8>,
}

impl Scheduled {
    pub fn new(path: &Path, carrier: Option<&str>, warnings: &mut Vec<String>) -> anyhow::Result<Self> {
        let mut config = Config::load(path)?;
        warnings.extend(config.warnings());
        // Packets stay as they were captured, unless marking is asked for.
        config.spec.carriers.values_mut().for_each(|carrier| _ = carrier.queue.ecn.get_or_insert(false));
        let replay = Replay::new(&config.spec, carrier).map_err(|finding| config.explain(finding))?;
        let bridges = config.spec.terminals.values().any(|terminal| !terminal.bridge.is_empty());
        Ok(Self {
            carrier: replay.start().0,
            replay,
            bridges,
            drops: Drops::default(),
            frame: vec![0; MAX_FRAMED_LEN],
        })
    }

    fn send_frames_before(&mut self, limit: Nanos, sink: &mut Sink) -> anyhow::Result<()> {
        let mut release =
            |_, unsent: Option<_>| unsent.into_iter().for_each(|reason| self.drops.count(reason));
        while let Some(built) = self.carrier.poll_frame_before(limit, &mut self.frame, &mut release) {
            sink.write(built.on_air_at, &self.frame[..built.len], built.modcod, self.carrier.pilots())?;
        }
        Ok(())
    }
}

impl Packer for Scheduled {
    fn push(&mut self, record: Captured<'_>, sink: &mut Sink) -> anyhow::Result<bool> {
        let frame = self.bridges.then(|| record.frame()).flatten();
        if record.packet.is_none() && frame.is_none() {
            return Ok(false);
        }
        self.send_frames_before(record.time, sink)?;
        let outcome = self.replay.route(record.vlan, record.packet, frame, |terminal, class, packet| {
            let drop = |_, reason| self.drops.count(reason);
            self.carrier.handle_packet(record.time, terminal, class, packet.map(Vec::from), drop);
        });
        outcome.unwrap_or_else(|reason| self.drops.count(reason));
        Ok(true)
    }

    fn finish(&mut self, sink: &mut Sink) -> anyhow::Result<Packed> {
        self.send_frames_before(Nanos::MAX, sink)?;
        let counters = self.carrier.counters();
        Ok(Packed { packets: counters.packets, bytes: counters.bytes, drops: self.drops.clone() })
    }
}
