//! A carrier is changed by making a new one, which takes over from the old.

use gsehub_wire::DropReason;

use super::{Carrier, TerminalId};

impl<B: AsRef<[u8]>> Carrier<B> {
    /// Goes on where `old` is, with its counters and its packets. One that was partly sent starts over.
    pub fn take_over(&mut self, old: &mut Self, mut drop: impl FnMut(B, DropReason)) {
        self.clock.take_over(&old.clock);
        self.counters.clone_from(&old.counters);
        self.set_time(old.now);
        for index in 0..old.terminals.len() {
            let (id, terminal) = (TerminalId(index as u32), &mut old.terminals[index]);
            if let Some(own) = self.terminals.get_mut(index).filter(|own| own.profile.is_some()) {
                own.add_counters(terminal);
            }
            if let Some(profile) = terminal.profile.filter(|_| terminal.is_fragmenting) {
                old.streams[profile.lane.stream()].sender.abandon(id.0);
            }
            while let Some(loose) = terminal.pop_any(&mut old.store) {
                let node = old.store.node(&loose);
                let (class, packet) = (node.class, node.packet.take());
                old.store.free(loose, |_| ());
                packet
                    .into_iter()
                    .for_each(|packet| self.handle_packet(self.now, id, class, packet, &mut drop));
            }
        }
        for index in 0..self.streams.len() {
            let stream = &mut self.streams[index];
            let Some(same) = old.streams.iter_mut().find(|other| other.config == stream.config) else {
                continue;
            };
            // It knows the Frag_IDs that are safe to use, and holds the rest of any GSE-HEM packet.
            std::mem::swap(&mut stream.sender, &mut same.sender);
            if let Some((id, _)) = same.sliced_for
                && let Some(profile) = self.terminals.get(id.index()).and_then(|terminal| terminal.profile)
                && profile.lane.stream() == index
            {
                stream.sliced_for = same.sliced_for.take();
                self.lanes.seated.move_to_front(&mut self.terminals, profile.lane, id);
                self.recount(profile.lane);
            }
        }
        self.lanes.summarise(self.now);
    }
}
