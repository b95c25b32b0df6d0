//! The smallest packet that every reference in the window decodes (section 4.5.2).

use super::encoding::{Interval, Span, VARIABLE_BITS};
use super::formats::{
    Field, Format, NONE, PLAIN_UO_1, PLAIN_UOR_2, UO_0, UO_1, UO_1_ID, UO_1_TS, UOR_2, UOR_2_ID, UOR_2_TS,
};
use super::header::{IdMode, Profile};

/// The fields of a packet that later ones are coded against.
#[derive(Debug, Clone, Copy, Default)]
pub struct Reference {
    pub sn: u32,
    pub ts: u32,
    pub ids: [u16; 2],
}

impl Reference {
    #[inline(always)]
    pub fn id_offset(&self, index: usize, mode: IdMode) -> u16 {
        mode.ordered(self.ids[index]).wrapping_sub(self.sn as u16)
    }
}

/// What a packet has to convey.
#[derive(Debug)]
pub struct Needs {
    pub profile: Profile,
    pub sn: Span,
    /// The time stamp follows from the sequence number.
    pub is_linear: bool,
    /// `None` while a receiver may have another stride or offset.
    pub scaled: Option<Span>,
    pub unscaled: Span,
    /// The bits of the IP-ID's offset, if the formats have a place for one; and those of a second.
    pub id: Option<u8>,
    pub outer_id: u8,
    pub has_marker: bool,
    pub has_changes: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Choice {
    pub base: &'static Format,
    pub extension: Extension,
}

#[derive(Debug, Clone, Copy)]
pub enum Extension {
    /// Or none.
    Short(&'static Format),
    /// With so many bits of each field.
    Third { sn: u8, ts: u8, id: u8, outer_id: u8, is_unscaled: bool },
}

impl Choice {
    /// Without the changes, which are the same in any.
    fn len(&self) -> usize {
        self.base.len
            + match self.extension {
                Extension::Short(format) => format.len,
                Extension::Third { sn, ts, id, outer_id, .. } => {
                    usize::from(1 + sn / 8 + ts / 7 + id / 8 + if outer_id > 0 { 3 } else { 0 })
                }
            }
    }

    pub fn count(&self, field: Field) -> u8 {
        self.base.count(field)
            + match (self.extension, field) {
                (Extension::Short(format), _) => format.count(field),
                (Extension::Third { sn: count, .. }, Field::Sn)
                | (Extension::Third { ts: count, .. }, Field::Ts)
                | (Extension::Third { id: count, .. }, Field::Id)
                | (Extension::Third { outer_id: count, .. }, Field::OuterId) => count,
                _ => 0,
            }
    }
}

impl Needs {
    /// `None` if it takes an IR-DYN packet. Among equals, the longer CRC wins.
    pub fn choose(&self) -> Option<Choice> {
        let bases: &[&'static Format] = match (self.profile, self.id) {
            (Profile::Rtp, Some(_)) => &[&UOR_2_TS, &UOR_2_ID, &UO_1_TS, &UO_1_ID, &UO_0],
            (Profile::Rtp, None) => &[&UOR_2, &UO_1, &UO_0],
            (_, Some(_)) => &[&PLAIN_UOR_2, &PLAIN_UO_1, &UO_0],
            (_, None) => &[&PLAIN_UOR_2, &UO_0],
        };
        let bases = bases.iter().copied().filter(|base| !self.has_marker || base.count(Field::Marker) > 0);
        let short = |base: &'static Format, format: &'static Format| {
            Some(Choice { base, extension: Extension::Short(format) }).filter(|choice| self.is_met_by(choice))
        };
        // No extension makes a packet shorter than a bare base header.
        bases.clone().filter_map(|base| short(base, &NONE)).min_by_key(Choice::len).or_else(|| {
            let extensible = bases.filter(|base| base.count(Field::More) > 0);
            let choices = extensible.flat_map(|base| {
                base.extensions()
                    .iter()
                    .filter_map(move |format| short(base, format))
                    .chain(self.with_third(base))
            });
            choices.min_by_key(Choice::len)
        })
    }

    #[inline(always)]
    fn is_met_by(&self, choice: &Choice) -> bool {
        !self.has_changes
            && self.fits_sn(choice.count(Field::Sn))
            && self.fits_scaled(choice.count(Field::Ts))
            && choice.count(Field::Id) >= self.id.unwrap_or(0)
            && choice.count(Field::OuterId) >= self.outer_id
            // With only one ID to tell of, receivers differ on whose the outer field is.
            && (choice.count(Field::OuterId) == 0 || self.outer_id > 0)
    }

    fn fits_sn(&self, count: u8) -> bool {
        self.sn.fits(self.profile.interval(), count)
    }

    fn fits_scaled(&self, count: u8) -> bool {
        if count == 0 {
            self.is_linear
        } else {
            self.scaled.is_some_and(|span| span.fits(Interval::Timestamp, count))
        }
    }

    /// After a 3-bit CRC it would not update the context.
    fn with_third(&self, base: &'static Format) -> Option<Choice> {
        let sn = [0, 8].into_iter().find(|more| self.fits_sn(base.count(Field::Sn) + more))?;
        let is_unscaled = !self.is_linear && self.scaled.is_none();
        let ts = [0].into_iter().chain(VARIABLE_BITS).find(|more| match base.count(Field::Ts) + more {
            count if is_unscaled => count > 0 && self.unscaled.fits(Interval::Timestamp, count),
            count => self.fits_scaled(count),
        })?;
        let id = if self.id.unwrap_or(0) > base.count(Field::Id) { 16 } else { 0 };
        let extension =
            Extension::Third { sn, ts, id, outer_id: if self.outer_id > 0 { 16 } else { 0 }, is_unscaled };
        (base.count(Field::Crc) == 7).then_some(Choice { base, extension })
    }
}
