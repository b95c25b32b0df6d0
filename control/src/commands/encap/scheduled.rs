//! Replays a capture by its timestamps through a carrier's scheduler.

use std::path::Path;

use gsehub_engine::Nanos;
use gsehub_runtime::Replay;
use gsehub_wire::bbframe::MAX_FRAMED_LEN;

use super::{Packed, Packer, Sink};
use crate::capture::Captured;
use crate::config::Config;

pub struct Scheduled {
    replay: Replay,
    bridges: bool,
    /// The latest timestamp so far. Time does not follow a capture backwards.
    now: Nanos,
    frame: Vec<u8>,
}

impl Scheduled {
    pub fn new(path: &Path, carrier: Option<&str>, warnings: &mut Vec<String>) -> anyhow::Result<Self> {
        let config = Config::load(path)?;
        warnings.extend(config.warnings());
        let replay = Replay::new(&config.spec, carrier).map_err(|finding| config.explain(finding))?;
        let bridges = config.spec.terminals.values().any(|terminal| !terminal.bridge.is_empty());
        Ok(Self { replay, bridges, now: 0, frame: vec![0; MAX_FRAMED_LEN] })
    }

    fn send_frames_before(&mut self, limit: Option<Nanos>, sink: &mut Sink) -> anyhow::Result<()> {
        while let Some(built) = self.replay.poll_frame(self.now, limit, &mut self.frame) {
            sink.write(
                built.on_air_at,
                &self.frame[..built.len],
                built.modcod,
                self.replay.carrier().pilots(),
            )?;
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
        self.send_frames_before(Some(record.time), sink)?;
        self.now = self.now.max(record.time);
        self.replay.handle_packet(record.vlan, record.packet, frame);
        Ok(true)
    }

    fn finish(&mut self, sink: &mut Sink) -> anyhow::Result<Packed> {
        self.send_frames_before(None, sink)?;
        let counters = self.replay.carrier().counters();
        Ok(Packed { packets: counters.packets, bytes: counters.bytes, drops: self.replay.drops().clone() })
    }
}
