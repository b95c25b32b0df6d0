//! Admitted packets become GSE, straight in the frame.

use gsehub_wire::gse::{FieldSummary, FieldWriter, Pdu, Put};
use gsehub_wire::modcod::Modcod;
use gsehub_wire::{DropReason, prefetch};

use super::lanes::{Deadline, LaneId, Load};
use super::stream::Stream;
use super::terminal::Terminal;
use super::{Carrier, CarrierCounters, TerminalId};
use crate::Nanos;
use crate::queue::{Backlog, Node, Store};

/// The terminals whose first packets are fetched together, so that their misses of the cache overlap.
const LOOK_AHEAD: usize = 16;

/// A data field that is being filled, and the books that its packets leave.
struct Filling<'a, B, R> {
    writer: FieldWriter<'a>,
    sliced_for: &'a mut Option<(TerminalId, Deadline)>,
    store: &'a mut Store<B>,
    admitted: &'a mut Backlog,
    counters: &'a mut CarrierCounters,
    release: &'a mut R,
    now: Nanos,
}

impl<B: AsRef<[u8]>> Carrier<B> {
    /// Takes the lane `first`, then the others that decode `modcod`, from the weakest up.
    /// Also returns the air that the contents would need at their own MODCODs.
    #[inline(never)]
    pub(super) fn fill(
        &mut self,
        first: LaneId,
        modcod: Modcod,
        field: &mut [u8],
        release: &mut impl FnMut(B, Option<DropReason>),
    ) -> (FieldSummary, u64) {
        let Self { streams, terminals, store, lanes, admitted, counters, now, .. } = self;
        let Stream { sender, sliced_for, .. } = &mut streams[first.stream()];
        let (mut room, was_sliced_for) = (field.len(), sliced_for.map(|(id, _)| id));
        let writer = sender.begin(field);
        sliced_for.take_if(|_| !writer.has_slice());
        let mut filling = Filling { writer, sliced_for, store, admitted, counters, release, now: *now };

        let riders = lanes.seated.lanes_from(first.stream(), lanes.first_decoding(modcod));
        let (mut own_air, mut unfinished) = (0, None);
        for lane in [first].into_iter().chain(riders.filter(|&lane| lane != first)) {
            // Slicing binds the next frame to this link, which must not hold back a better one.
            filling.writer.allow_slicing(!lanes.has_better_than(lane));
            let bytes_before = filling.counters.bytes;
            let mut fetched = 0;
            while let Some(id) = lanes.seated.front(lane) {
                if fetched == 0 {
                    fetched = LOOK_AHEAD;
                    lanes
                        .seated
                        .iter(terminals, lane)
                        .take(fetched)
                        .for_each(|id| filling.prefetch(&terminals[id.index()]));
                }
                fetched -= 1;
                let terminal = &mut terminals[id.index()];
                if !filling.take_from(id, terminal) {
                    unfinished = Some(lane);
                    break;
                } else if terminal.admitted.is_empty() {
                    lanes.seated.remove(terminals, lane, id);
                } else {
                    lanes.seated.move_to_back(terminals, lane, id);
                }
            }
            let used = std::mem::replace(&mut room, filling.writer.room()) - room;
            own_air += (used as u64 * lanes.rank(lane).air_price) >> 8;
            let bytes = filling.counters.bytes - bytes_before;
            filling.counters.useful_air += u128::from((bytes * lanes.rank(lane).ideal_price) >> 8);
            if unfinished.is_some() {
                break;
            }
            lanes.set_load(lane, Load::EMPTY);
        }
        let summary = filling.writer.finish();

        // A slice goes first whatever its lane, so the frame may not have come to its owner's seat.
        if let Some(id) = was_sliced_for
            && let Some(profile) = self.terminals[id.index()].profile
        {
            if self.load_of(id).bytes == 0 {
                self.lanes.seated.remove(&mut self.terminals, profile.lane, id);
            }
            self.recount(profile.lane);
        }
        unfinished.into_iter().for_each(|lane| self.recount(lane));
        self.lanes.summarise(self.now);
        (summary, own_air)
    }
}

impl<B: AsRef<[u8]>, R: FnMut(B, Option<DropReason>)> Filling<'_, B, R> {
    #[inline(always)]
    fn prefetch(&self, terminal: &Terminal) {
        let queue = std::hint::select_unpredictable(
            terminal.foremost.is_empty(),
            &terminal.admitted,
            &terminal.foremost,
        );
        if let Some(Node { packet: Some(packet), .. }) = self.store.front(queue) {
            prefetch(packet.buffer.as_ref());
        }
    }

    /// Writes the terminal's foremost packets or, if it has none, its others. Says whether they all fitted.
    #[inline]
    fn take_from(&mut self, id: TerminalId, terminal: &mut Terminal) -> bool {
        let Some(profile) = terminal.profile else { return true };
        let is_foremost = !terminal.foremost.is_empty();
        let queue = if is_foremost { &mut terminal.foremost } else { &mut terminal.admitted };
        while let Some(node) = self.store.front(queue)
            && let Some(packet) = &node.packet
        {
            let (data, len) = (packet.buffer.as_ref(), node.len);
            let put = if terminal.is_fragmenting {
                self.writer.resume(data, id.0)
            } else {
                let label = packet.group_label.unwrap_or(profile.label);
                self.writer.put(Pdu { protocol: packet.protocol, label, data }, id.0)
            };
            terminal.is_fragmenting = put == Put::Part;
            match put {
                Put::Nothing => return false,
                Put::Part => {
                    if !is_foremost && let Some(open) = self.store.pop(queue) {
                        self.store.push(&mut terminal.foremost, open);
                    }
                    return false;
                }
                Put::TooLong => {
                    (terminal.dropped, self.counters.dropped) =
                        (terminal.dropped + 1, self.counters.dropped + 1)
                }
                Put::Whole => {
                    (terminal.packets, terminal.bytes) =
                        (terminal.packets + 1, terminal.bytes + u64::from(len));
                    self.counters.packets += 1;
                    self.counters.bytes += u64::from(len);
                    self.counters.waits[node.class.index()].record(self.now - node.arrived);
                }
            }
            if self.writer.has_slice() {
                self.sliced_for.get_or_insert((id, Deadline { at: node.due, has_late: node.is_late }));
            }
            self.admitted.subtract(len);
            if let Some(sent) = self.store.pop(queue) {
                self.store.free(sent, |buffer| {
                    (self.release)(buffer, (put == Put::TooLong).then_some(DropReason::TooBig))
                });
            }
        }
        !self.writer.has_slice()
    }
}
