//! Finds the terminal with the most queued, to within a quarter, without looking at the others.

use super::Backlog;
use crate::lists::{Lists, Member};

/// A length as a small number that rises four times with each doubling.
pub(crate) type Grade = u8;

/// Terminals by grade. One moves up at once, and down only when it is looked at, so emptying costs nothing.
#[derive(Debug)]
pub(crate) struct Longest<const KIND: usize> {
    grades: Lists<KIND>,
    occupied: u128,
    /// Buffers for each byte, over 2^32, where both limits are reached together.
    exchange_rate: u64,
}

impl<const KIND: usize> Longest<KIND> {
    pub fn new(limit: Backlog) -> Self {
        let exchange_rate = (u64::from(limit.packets) << 32) / u64::from(limit.bytes.max(limit.packets));
        Self { grades: Lists::new(128), occupied: 0, exchange_rate }
    }

    /// By buffers or by bytes, whichever it takes the larger share of.
    #[inline]
    pub fn grade(&self, backlog: Backlog) -> Grade {
        let length = u64::from(backlog.packets).max((u64::from(backlog.bytes) * self.exchange_rate) >> 32);
        let shift = (length | 4).ilog2() - 2;
        (4 * shift + (length >> shift) as u32) as Grade
    }

    #[inline]
    pub fn file(&mut self, terminals: &mut [impl Member<KIND>], terminal: u32, grade: Grade) {
        self.grades.move_to_back(terminals, grade.into(), terminal);
        self.occupied |= 1 << grade;
    }

    pub fn remove(&mut self, terminals: &mut [impl Member<KIND>], terminal: u32) {
        self.grades.remove(terminals, terminal);
    }

    /// A terminal of the highest grade that is filed, which it may have fallen from.
    pub fn top(&mut self) -> Option<(u32, Grade)> {
        loop {
            let grade = self.occupied.checked_ilog2().filter(|&grade| grade > 0)?;
            match self.grades.front(grade as usize) {
                Some(terminal) => return Some((terminal, grade as Grade)),
                None => self.occupied &= !(1 << grade),
            }
        }
    }
}
