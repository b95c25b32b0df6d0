//! Many first-in, first-out queues that share one fixed store, so that an idle one costs 16 bytes.

mod codel;
mod longest;

pub(crate) use codel::Codel;
pub use codel::CodelConfig;
pub(crate) use longest::Longest;

use gsehub_wire::gse::{Label, extension};
use gsehub_wire::net::{ethernet, ip};

use crate::Nanos;
use crate::classify::Class;

/// A PDU that waits for a frame.
#[derive(Debug)]
pub struct Packet<B> {
    /// The PDU's bytes.
    pub buffer: B,
    pub protocol: u16,
    /// In place of the terminal's own label.
    pub group_label: Option<Label>,
}

impl<B> Packet<B> {
    /// The same PDU in another kind of buffer.
    pub fn map<C>(self, convert: impl FnOnce(B) -> C) -> Packet<C> {
        Packet { buffer: convert(self.buffer), protocol: self.protocol, group_label: self.group_label }
    }
}

impl<B: AsMut<[u8]>> Packet<B> {
    /// Says whether it is an IP packet, bridged or not, that can carry the mark.
    pub(crate) fn mark_congestion(&mut self) -> bool {
        let bytes = self.buffer.as_mut();
        let (protocol, start) = match ethernet::Header::parse(bytes) {
            Ok((header, body)) if self.protocol == extension::BRIDGED => {
                (header.ethertype, bytes.len() - body.len())
            }
            _ => (self.protocol, 0),
        };
        matches!(protocol, ethernet::IPV4 | ethernet::IPV6) && ip::mark_congestion(&mut bytes[start..])
    }
}

/// An amount of queue. However small a packet is, it pins a whole buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Backlog {
    pub packets: u32,
    pub bytes: u32,
}

impl Backlog {
    #[inline]
    pub(crate) fn add(&mut self, len: u32) {
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + len);
    }

    #[inline]
    pub(crate) fn subtract(&mut self, len: u32) {
        (self.packets, self.bytes) = (self.packets - 1, self.bytes - len);
    }

    /// What is empty takes a packet of any size, or a low limit would bar it for ever.
    #[inline]
    pub(crate) fn has_room(self, len: u32, limit: Self) -> bool {
        self.packets < limit.packets && (self.bytes + len <= limit.bytes || self.packets == 0)
    }
}

/// Each is of at most 2 GiB.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QueueLimits {
    /// For one terminal and class.
    pub class: Backlog,
    pub terminal: Backlog,
    pub carrier: Backlog,
}

impl Default for QueueLimits {
    fn default() -> Self {
        Self {
            class: Backlog { packets: 4096, bytes: 1 << 20 },
            terminal: Backlog { packets: 8192, bytes: 2 << 20 },
            carrier: Backlog { packets: 16_384, bytes: 32 << 20 },
        }
    }
}

/// One queue, whose packets are in a [`Store`].
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Queue {
    head: u32,
    tail: u32,
    pub backlog: Backlog,
}

impl Queue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.backlog.packets == 0
    }
}

/// A packet in the store.
#[derive(Debug)]
pub(crate) struct Node<B> {
    pub packet: Option<Packet<B>>,
    pub class: Class,
    pub arrived: Nanos,
    /// Set when it is admitted to a lane.
    pub due: Nanos,
    /// Admitted after its wait limit.
    pub is_late: bool,
    /// Kept here, so that scheduling does not touch the buffer.
    pub len: u32,
    next: u32,
}

/// A [`Node`] that is in no queue.
#[derive(Debug)]
#[must_use]
pub(crate) struct Loose(u32);

#[derive(Debug)]
pub(crate) struct Store<B> {
    nodes: Vec<Node<B>>,
    /// The node freed last is used first, while it is still in the cache.
    free_head: u32,
    pub backlog: Backlog,
}

impl<B> Store<B> {
    pub fn new(packets: u32) -> Self {
        let node = |next| Node {
            packet: None,
            class: Class::default(),
            arrived: 0,
            due: 0,
            is_late: false,
            len: 0,
            next,
        };
        Self { nodes: (1..=packets).map(node).collect(), free_head: 0, backlog: Backlog::default() }
    }

    /// Only while a node is free.
    #[inline]
    pub fn insert(&mut self, packet: Packet<B>, class: Class, len: u32, now: Nanos) -> Loose {
        let index = self.free_head;
        let node = &mut self.nodes[index as usize];
        (node.packet, node.class, node.arrived, node.len) = (Some(packet), class, now, len);
        self.free_head = node.next;
        self.backlog.add(len);
        Loose(index)
    }

    #[inline]
    pub fn free(&mut self, Loose(index): Loose, release: impl FnOnce(B)) {
        let node = &mut self.nodes[index as usize];
        node.next = std::mem::replace(&mut self.free_head, index);
        self.backlog.subtract(node.len);
        if let Some(packet) = node.packet.take() {
            release(packet.buffer);
        }
    }

    #[inline]
    pub fn node(&mut self, loose: &Loose) -> &mut Node<B> {
        &mut self.nodes[loose.0 as usize]
    }

    #[inline]
    pub fn push(&mut self, queue: &mut Queue, Loose(index): Loose) {
        if queue.is_empty() {
            queue.head = index;
        } else {
            self.nodes[queue.tail as usize].next = index;
        }
        queue.tail = index;
        queue.backlog.add(self.nodes[index as usize].len);
    }

    #[inline]
    pub fn pop(&mut self, queue: &mut Queue) -> Option<Loose> {
        let &Node { len, next, .. } = self.front(queue)?;
        queue.backlog.subtract(len);
        Some(Loose(std::mem::replace(&mut queue.head, next)))
    }

    #[inline]
    pub fn front(&self, queue: &Queue) -> Option<&Node<B>> {
        (!queue.is_empty()).then(|| &self.nodes[queue.head as usize])
    }

    pub fn iter(&self, queue: &Queue) -> impl Iterator<Item = &Node<B>> {
        std::iter::successors(self.front(queue), |node| self.nodes.get(node.next as usize))
            .take(queue.backlog.packets as usize)
    }
}
