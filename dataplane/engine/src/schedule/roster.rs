//! Circles of terminals that take turns. The links are in the terminals, so every step is O(1).

use super::terminal::{Terminal, TerminalId};

/// A terminal's neighbours in one circle.
#[derive(Debug, Clone, Copy, Default)]
pub struct Links {
    previous: u32,
    next: u32,
}

/// Terminals with something to send, in a carrier: whose turn it is to lead a frame.
pub type Leaders = Roster<0>;
/// Those of one stream and MODCOD: whose packet comes next in a frame.
pub type Lane = Roster<1>;

/// `KIND` picks the terminals' [`Links`]. A terminal is in at most one circle of each kind.
#[derive(Debug, Clone, Copy, Default)]
pub struct Roster<const KIND: usize> {
    front: Option<TerminalId>,
}

impl<const KIND: usize> Roster<KIND> {
    #[inline]
    pub fn front(&self) -> Option<TerminalId> {
        self.front
    }

    /// Turns the circle to a terminal that is in it.
    #[inline]
    pub fn turn_to(&mut self, id: TerminalId) {
        self.front = Some(id);
    }

    /// Turns the circle to the one after `terminal`.
    #[inline]
    pub fn turn_past(&mut self, terminal: &Terminal) {
        self.front = Some(TerminalId(terminal.links[KIND].next));
    }

    #[inline]
    pub fn push_back(&mut self, terminals: &mut [Terminal], id: TerminalId) {
        let next = self.front.get_or_insert(id).0;
        let previous = if next == id.0 { id.0 } else { Self::links(terminals, next).previous };
        *Self::links(terminals, id.0) = Links { previous, next };
        Self::links(terminals, previous).next = id.0;
        Self::links(terminals, next).previous = id.0;
    }

    #[inline]
    pub fn remove(&mut self, terminals: &mut [Terminal], id: TerminalId) {
        let Links { previous, next } = *Self::links(terminals, id.0);
        Self::links(terminals, previous).next = next;
        Self::links(terminals, next).previous = previous;
        if self.front == Some(id) {
            self.front = (next != id.0).then_some(TerminalId(next));
        }
    }

    #[inline]
    fn links(terminals: &mut [Terminal], index: u32) -> &mut Links {
        &mut terminals[index as usize].links[KIND]
    }
}
