//! What a compressor has to repeat until the receiver is sure to have it.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// What only an IR packet carries.
    Static,
    /// What only that or an IR-DYN packet does.
    Dynamic,
    RtpFlags,
    PayloadType,
    Stride,
    /// These have the index of an IP header, or the number of a list.
    Tos(usize),
    Ttl(usize),
    DontFragment(usize),
    IdMode(usize),
    List(usize),
}

impl Change {
    const COUNT: usize = 16;

    #[inline(always)]
    fn index(self) -> usize {
        match self {
            Self::Static => 0,
            Self::Dynamic => 1,
            Self::RtpFlags => 2,
            Self::PayloadType => 3,
            Self::Stride => 4,
            Self::Tos(index) => 5 + index,
            Self::Ttl(index) => 7 + index,
            Self::DontFragment(index) => 9 + index,
            Self::IdMode(index) => 11 + index,
            Self::List(index) => 13 + index,
        }
    }
}

/// For each change, how many more packets have to carry it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Changes([u8; Change::COUNT]);

impl Changes {
    #[inline(always)]
    pub fn note(&mut self, change: Change, has_happened: bool, repeats: u8) {
        if has_happened {
            self.0[change.index()] = repeats;
        }
    }

    #[inline(always)]
    pub fn count_packet(&mut self) {
        self.0 = self.0.map(|left| left.saturating_sub(1));
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    #[inline(always)]
    pub fn has(&self, change: Change) -> bool {
        self.0[change.index()] > 0
    }

    pub fn of_ip(&self, index: usize) -> bool {
        [Change::Tos, Change::Ttl, Change::DontFragment, Change::IdMode, Change::List]
            .iter()
            .any(|change| self.has(change(index)))
    }

    pub fn of_rtp(&self) -> bool {
        let all = [Change::RtpFlags, Change::PayloadType, Change::Stride, Change::List(super::list::CSRCS)];
        all.into_iter().any(|change| self.has(change))
    }
}
