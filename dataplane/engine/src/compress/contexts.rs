//! A fixed number of contexts, found by their channel and CID, of which the oldest give way.

use gsehub_wire::gse::Label;

use super::index::Index;
use crate::Nanos;

/// So many are compared to find one that is old.
const SAMPLE: usize = 8;

/// Each has CIDs of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Channel {
    address: u64,
    stream: u32,
}

impl Channel {
    /// `stream` tells ISIs and PIDs apart. Labels count as the addresses that sections would make of them.
    #[inline(always)]
    pub fn new(stream: u32, label: Label) -> Self {
        let [a, b, c, d, e, f] = label.to_mac().0;
        Self { address: u64::from_le_bytes([a, b, c, d, e, f, 0, 0]), stream }
    }

    #[inline(always)]
    pub(super) fn key(self, cid: u16) -> Key {
        Key { address_and_cid: self.address | u64::from(cid) << 48, stream: self.stream }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Key {
    address_and_cid: u64,
    stream: u32,
}

impl Key {
    /// The index spreads it.
    #[inline(always)]
    fn hash(self) -> u64 {
        self.address_and_cid ^ u64::from(self.stream) << 8
    }

    #[inline(always)]
    pub fn cid(self) -> u16 {
        (self.address_and_cid >> 48) as u16
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Slot {
    pub key: Key,
    pub used_at: Nanos,
}

/// Places that were never used take no memory but addresses.
#[derive(Debug)]
pub(super) struct Contexts<V> {
    pub slots: Vec<Slot>,
    pub values: Vec<V>,
    by_key: Index,
    capacity: usize,
    hand: usize,
}

impl<V> Contexts<V> {
    pub fn new(capacity: usize) -> Self {
        let (slots, values) = (Vec::with_capacity(capacity), Vec::with_capacity(capacity));
        Self { slots, values, by_key: Index::new(capacity), capacity, hand: 0 }
    }

    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<usize> {
        self.by_key.find(key.hash(), |place| self.slots[place].key == key)
    }

    #[inline(always)]
    pub fn is_idle(&self, place: usize, now: Nanos, time: Nanos) -> bool {
        now.saturating_sub(self.slots[place].used_at) >= time
    }

    pub fn clear(&mut self) {
        self.slots.clear();
        self.values.clear();
        self.by_key.clear();
    }

    pub fn is_half_full(&self) -> bool {
        2 * self.slots.len() >= self.capacity
    }

    pub fn active(&self, now: Nanos, timeout: Nanos) -> u64 {
        (0..self.slots.len()).filter(|&place| !self.is_idle(place, now, timeout)).count() as u64
    }

    /// The place for a key: its own, a new one, or that of one which has been idle for `rest`.
    pub fn place_for(&mut self, key: Key, now: Nanos, rest: Nanos) -> Option<usize> {
        let len = self.slots.len();
        let unused = Some(len).filter(|&len| len < self.capacity);
        self.find(key).or(unused).or_else(|| {
            self.hand = (self.hand + SAMPLE).checked_rem(len)?;
            let oldest = (self.hand..self.hand + SAMPLE)
                .map(|place| place % len)
                .min_by_key(|&place| self.slots[place].used_at);
            oldest.filter(|&place| self.is_idle(place, now, rest))
        })
    }

    /// In the place that [`Self::place_for`] gave.
    pub fn put(&mut self, place: usize, slot: Slot, value: V) {
        if place == self.slots.len() {
            self.slots.push(slot);
            self.values.push(value);
        } else {
            (self.slots[place], self.values[place]) = (slot, value);
        }
        self.by_key.set(place, slot.key.hash());
    }
}
