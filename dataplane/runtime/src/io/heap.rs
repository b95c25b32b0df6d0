//! Buffers for a hub without DPDK, whose one worker owns them all.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{Buffer, LARGE, Pool, PoolSize, SMALL};

const HEADROOM: usize = 64;

#[derive(Debug)]
pub struct HeapBuffer {
    bytes: Box<[u8]>,
    window: Range<usize>,
}

impl AsRef<[u8]> for HeapBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.window.clone()]
    }
}

impl AsMut<[u8]> for HeapBuffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.window.clone()]
    }
}

impl gsehub_engine::queue::Buffer for HeapBuffer {
    fn replace_front(&mut self, old_len: usize, new: &[u8]) -> bool {
        super::replace_front(self, old_len, new)
    }
}

impl Buffer for HeapBuffer {
    fn select(&mut self, start: usize, len: usize) {
        self.window.start += start;
        self.window.end = self.window.start + len;
    }

    fn prepend(&mut self, count: usize) -> bool {
        self.window.start.checked_sub(count).inspect(|&start| self.window.start = start).is_some()
    }
}

#[derive(Debug)]
pub struct HeapPool {
    small: Vec<HeapBuffer>,
    large: Vec<HeapBuffer>,
    total: usize,
    /// As of the last flush.
    in_use: Arc<AtomicU64>,
}

impl HeapPool {
    pub fn new(size: PoolSize, in_use: Arc<AtomicU64>) -> Self {
        let make = |count: u32, room: usize| {
            (0..count).map(|_| HeapBuffer { bytes: vec![0; HEADROOM + room].into(), window: 0..0 }).collect()
        };
        Self {
            small: make(size.small, SMALL),
            large: make(size.large, LARGE),
            total: (size.small + size.large) as usize,
            in_use,
        }
    }
}

impl Pool for HeapPool {
    type Buffer = HeapBuffer;

    fn take(&mut self, len: usize) -> Option<HeapBuffer> {
        let buffer = if len <= SMALL { self.small.pop() } else { self.large.pop_if(|_| len <= LARGE) }?;
        Some(HeapBuffer { window: HEADROOM..HEADROOM + len, ..buffer })
    }

    fn give(&mut self, buffer: HeapBuffer) {
        if buffer.bytes.len() == HEADROOM + SMALL { self.small.push(buffer) } else { self.large.push(buffer) }
    }

    fn flush(&mut self) {
        self.in_use.store((self.total - self.small.len() - self.large.len()) as u64, Ordering::Relaxed);
    }
}
