//! From a hash to the places that have it.

use std::hash::{BuildHasher, RandomState};

const END: u32 = u32::MAX;

/// Its buckets multiply with its places, in memory that it has from the start. A map made for the most contexts
/// would spread a few over so many pages that each packet missed the cache.
#[derive(Debug)]
pub(super) struct Index {
    buckets: Vec<u32>,
    /// By place: its hash, and the next place of its bucket.
    links: Vec<(u64, u32)>,
    /// It keeps senders from making flows share a bucket.
    multiplier: u64,
}

impl Index {
    pub fn new(places: usize) -> Self {
        let mut buckets = Vec::with_capacity(8 * places.next_power_of_two());
        buckets.extend([END; 2]);
        Self { buckets, links: Vec::with_capacity(places), multiplier: RandomState::new().hash_one(()) | 1 }
    }

    pub fn clear(&mut self) {
        self.buckets.fill(END);
        self.links.clear();
    }

    #[inline(always)]
    fn bucket(&self, hash: u64) -> usize {
        let spread = (hash ^ hash >> 32).wrapping_mul(self.multiplier);
        (((spread >> 32) * self.buckets.len() as u64) >> 32) as usize
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, is_own: impl Fn(usize) -> bool) -> Option<usize> {
        let mut place = self.buckets[self.bucket(hash)] as usize;
        loop {
            match *self.links.get(place)? {
                (own, _) if own == hash && is_own(place) => return Some(place),
                (_, next) => place = next as usize,
            }
        }
    }

    /// For a place that it has, or the one after them.
    pub fn set(&mut self, place: usize, hash: u64) {
        if place == self.links.len() {
            if 4 * place >= self.buckets.len() {
                self.buckets.fill(END);
                self.buckets.resize(2 * self.buckets.len(), END);
                (0..place).for_each(|place| self.link(place));
            }
            self.links.push((hash, END));
        } else {
            self.unlink(place);
            self.links[place].0 = hash;
        }
        self.link(place);
    }

    fn link(&mut self, place: usize) {
        let bucket = self.bucket(self.links[place].0);
        self.links[place].1 = std::mem::replace(&mut self.buckets[bucket], place as u32);
    }

    fn unlink(&mut self, place: usize) {
        let (hash, after) = self.links[place];
        let bucket = self.bucket(hash);
        let mut link = &mut self.buckets[bucket];
        while *link as usize != place {
            let next = *link as usize;
            link = &mut self.links[next].1;
        }
        *link = after;
    }
}
