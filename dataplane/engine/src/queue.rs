//! Many first-in, first-out queues that share one fixed store, so that an idle one costs 16 bytes.

use gsehub_wire::DropReason;
use gsehub_wire::gse::Label;

const NIL: u32 = u32::MAX;

/// A PDU that waits for a frame.
#[derive(Debug)]
pub struct Packet<B> {
    /// The PDU's bytes.
    pub buffer: B,
    pub protocol: u16,
    /// In place of the terminal's own label.
    pub group_label: Option<Label>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QueueLimits {
    /// For one terminal and class.
    pub bytes: u32,
    /// For one terminal and class. However small a packet is, it pins a whole buffer.
    pub packets: u32,
    /// For all queues of the carrier together.
    pub buffers: u32,
}

impl Default for QueueLimits {
    fn default() -> Self {
        Self { bytes: 1 << 20, packets: 4096, buffers: 16_384 }
    }
}

/// One queue, whose packets are in a [`Store`].
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Queue {
    head: u32,
    tail: u32,
    packets: u32,
    bytes: u32,
}

impl Queue {
    #[inline]
    pub fn len(&self) -> u32 {
        self.packets
    }
}

#[derive(Debug)]
struct Node<B> {
    packet: Option<Packet<B>>,
    next: u32,
}

#[derive(Debug)]
pub(crate) struct Store<B> {
    nodes: Vec<Node<B>>,
    /// The node freed last is used first, while it is still in the cache.
    free_head: u32,
    used: u32,
    limits: QueueLimits,
}

impl<B: AsRef<[u8]>> Store<B> {
    pub fn new(limits: QueueLimits) -> Self {
        let nodes = (1..=limits.buffers).map(|next| Node { packet: None, next }).collect();
        Self { nodes, free_head: 0, used: 0, limits }
    }

    #[inline]
    pub fn len(&self) -> u32 {
        self.used
    }

    /// Why `queue` cannot take `len` more bytes.
    #[inline]
    pub fn refusal(&self, queue: &Queue, len: usize) -> Option<DropReason> {
        // An empty queue takes a packet of any size, or a low limit would bar it for ever.
        let over_bytes = queue.packets > 0 && queue.bytes as usize + len > self.limits.bytes as usize;
        if over_bytes || queue.packets >= self.limits.packets {
            Some(DropReason::QueueFull)
        } else {
            // A queue grows only to the size of what is still free, so long queues never shut out short ones.
            (queue.packets >= self.limits.buffers - self.used).then_some(DropReason::CarrierFull)
        }
    }

    /// Only after [`Self::refusal`] has found none.
    #[inline]
    pub fn push(&mut self, queue: &mut Queue, packet: Packet<B>) {
        queue.bytes += packet.buffer.as_ref().len() as u32;
        let index = self.free_head;
        self.free_head =
            std::mem::replace(&mut self.nodes[index as usize], Node { packet: Some(packet), next: NIL }).next;
        if queue.packets == 0 {
            queue.head = index;
        } else {
            self.nodes[queue.tail as usize].next = index;
        }
        queue.tail = index;
        queue.packets += 1;
        self.used += 1;
    }

    #[inline]
    pub fn front(&self, queue: &Queue) -> Option<&Packet<B>> {
        self.nodes.get(queue.head as usize).filter(|_| queue.packets > 0)?.packet.as_ref()
    }

    #[inline]
    pub fn pop(&mut self, queue: &mut Queue) -> Option<B> {
        let node = self.nodes.get_mut(queue.head as usize).filter(|_| queue.packets > 0)?;
        let buffer = node.packet.take()?.buffer;
        let next = std::mem::replace(&mut node.next, self.free_head);
        self.free_head = std::mem::replace(&mut queue.head, next);
        queue.packets -= 1;
        queue.bytes -= buffer.as_ref().len() as u32;
        self.used -= 1;
        Some(buffer)
    }
}
