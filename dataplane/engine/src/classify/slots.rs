//! A hash table whose entries lie in its slots, so that a look-up is one multiplication and, mostly, one cache line.

/// An address of either family, or a prefix of it.
pub trait Key: Copy + Ord + Default {
    /// The first `len` bits of an address.
    fn prefix(self, len: u8) -> Self;
    fn folded(self) -> u64;
}

/// 2^64 over the golden ratio, which spreads evenly spaced keys evenly.
const SPREAD: u64 = 0x9E37_79B9_7F4A_7C15;

impl Key for u32 {
    #[inline(always)]
    fn prefix(self, len: u8) -> Self {
        (u64::from(self) << len >> Self::BITS) as Self
    }

    #[inline(always)]
    fn folded(self) -> u64 {
        self.into()
    }
}

impl Key for u128 {
    #[inline(always)]
    fn prefix(self, len: u8) -> Self {
        self.unbounded_shr(Self::BITS - u32::from(len))
    }

    #[inline(always)]
    fn folded(self) -> u64 {
        self as u64 ^ ((self >> 64) as u64).wrapping_mul(SPREAD).rotate_left(32)
    }
}

/// Open addressing with linear probing, at most half full.
#[derive(Debug, Clone)]
pub struct Slots<K, T> {
    slots: Vec<(K, Option<T>)>,
    len: usize,
    /// Leaves as many bits of a hash as number the slots.
    shift: u32,
}

impl<K: Key, T: Copy> Slots<K, T> {
    pub fn new() -> Self {
        Self { slots: vec![(K::default(), None); 2], len: 0, shift: 63 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn prefetch(&self, key: K) {
        self.slots.get(self.home(key)).into_iter().for_each(gsehub_wire::prefetch);
    }

    #[inline(always)]
    fn home(&self, key: K) -> usize {
        (key.folded().wrapping_mul(SPREAD) >> self.shift) as usize
    }

    #[inline(always)]
    fn wrap(&self, index: usize) -> usize {
        index & (self.slots.len() - 1)
    }

    /// The key's slot, or the empty one that it would take.
    #[inline(always)]
    fn probe(&self, key: K) -> usize {
        let mut index = self.home(key);
        while self.slots[index].0 != key && self.slots[index].1.is_some() {
            index = self.wrap(index + 1);
        }
        index
    }

    #[inline(always)]
    pub fn get(&self, key: K) -> Option<&T> {
        self.slots[self.probe(key)].1.as_ref()
    }

    pub fn insert(&mut self, key: K, value: T) -> Option<T> {
        if 2 * self.len >= self.slots.len() {
            self.shift -= 1;
            let larger = vec![(K::default(), None); 2 * self.slots.len()];
            for (key, value) in
                std::mem::replace(&mut self.slots, larger).into_iter().filter(|slot| slot.1.is_some())
            {
                let index = self.probe(key);
                self.slots[index] = (key, value);
            }
        }
        let index = self.probe(key);
        let (_, old) = std::mem::replace(&mut self.slots[index], (key, Some(value)));
        self.len += usize::from(old.is_none());
        old
    }

    pub fn remove(&mut self, key: K) -> Option<T> {
        let mut index = self.probe(key);
        let old = self.slots[index].1.take()?;
        self.len -= 1;
        // Those behind it may have probed past it.
        loop {
            index = self.wrap(index + 1);
            let (key, Some(value)) = std::mem::take(&mut self.slots[index]) else { return Some(old) };
            let place = self.probe(key);
            self.slots[place] = (key, Some(value));
        }
    }
}
