//! Copies packets, frames or drops from a worker to the control thread, and never waits for it.

use std::io::{Read, Write};
use std::time::Instant;

use gsehub_engine::Nanos;
use gsehub_engine::classify::Destination;
use gsehub_wire::DropReason;
use rtrb::{Consumer, Producer, RingBuffer};

const RING_BYTES: usize = 4 << 20;
const RING_RECORDS: usize = 1 << 15;

#[derive(Debug, Clone, Copy)]
pub enum Seen {
    /// On its way into a carrier's queue.
    Packet {
        destination: Destination,
        protocol: u16,
    },
    Frame {
        carrier: u16,
        /// `None` for the packets of a plain transport stream.
        acm: Option<u8>,
    },
    Drop(DropReason),
}

#[derive(Debug, Clone, Copy)]
pub enum Wanted {
    Packets { carrier: Option<u16>, terminal: Option<Destination> },
    Frames { carrier: Option<u16> },
    Drops,
}

#[derive(Debug, Clone, Copy)]
pub struct Record {
    pub seen: Seen,
    pub time: Nanos,
    len: usize,
    /// Those before it that found no room.
    pub missed: u64,
}

pub struct Tap {
    wanted: Wanted,
    epoch: Instant,
    missed: u64,
    records: Producer<Record>,
    bytes: Producer<u8>,
}

/// The control thread's end.
pub struct TapEnd {
    records: Consumer<Record>,
    bytes: Consumer<u8>,
}

impl Tap {
    pub fn new(wanted: Wanted, epoch: Instant) -> (Self, TapEnd) {
        let (records, bytes) = (RingBuffer::new(RING_RECORDS), RingBuffer::new(RING_BYTES));
        (
            Self { wanted, epoch, missed: 0, records: records.0, bytes: bytes.0 },
            TapEnd { records: records.1, bytes: bytes.1 },
        )
    }

    #[cold]
    pub(super) fn offer(&mut self, seen: Seen, bytes: &[u8]) {
        let is_wanted = match (self.wanted, seen) {
            (Wanted::Packets { carrier, terminal }, Seen::Packet { destination, .. }) => {
                carrier.is_none_or(|only| only == destination.carrier)
                    && terminal.is_none_or(|only| only == destination)
            }
            (Wanted::Frames { carrier: only }, Seen::Frame { carrier, .. }) => {
                only.is_none_or(|only| only == carrier)
            }
            (wanted, seen) => matches!((wanted, seen), (Wanted::Drops, Seen::Drop(_))),
        };
        if is_wanted && (self.records.is_full() || self.bytes.slots() < bytes.len()) {
            self.missed += 1;
        } else if is_wanted && self.bytes.write_all(bytes).is_ok() {
            let (time, missed) = (self.epoch.elapsed().as_nanos() as Nanos, std::mem::take(&mut self.missed));
            let _ = self.records.push(Record { seen, time, len: bytes.len(), missed });
        }
    }
}

impl TapEnd {
    pub fn pop(&mut self) -> Option<(Record, Vec<u8>)> {
        let record = self.records.pop().ok()?;
        let mut bytes = vec![0; record.len];
        self.bytes.read_exact(&mut bytes).ok().map(|()| (record, bytes))
    }
}
