//! The control word of a superframe, which gives each slot its modulation and its stream.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use super::{HALF, SLOTS, STREAMS};
use crate::code::{Code, Rate, bits_of};
use crate::systems::a::CODES;
use crate::{Error, System};

const MOST_MODES: usize = 4;
const UNUSED: u32 = 15;

/// From the most robust up, as their codes are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Modulation(u8);

impl Modulation {
    pub const BPSK: Self = Self(1);
    pub const TC8PSK: Self = Self(7);
    pub const ALL: [Self; 7] = [Self(1), Self(2), Self(3), Self(4), Self(5), Self(6), Self(7)];

    pub fn qpsk(rate: Rate) -> Result<Self, Error> {
        let code = System::D.code(rate)?;
        Ok(Self(2 + CODES.iter().take_while(|&&other| other != code).count() as u8))
    }

    pub(super) fn code(self) -> Code {
        usize::from(self.0).checked_sub(2).and_then(|index| CODES.get(index)).copied().unwrap_or(HALF)
    }

    /// The slots of a unit that carry data, and all of them.
    pub fn unit(self) -> [usize; 2] {
        [[1, 4], [1, 2], [2, 3], [3, 4], [5, 6], [7, 8], [1, 1]][usize::from(self.0) - 1]
    }
}

impl fmt::Display for Modulation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::BPSK => out.write_str("BPSK 1/2"),
            Self::TC8PSK => out.write_str("TC8PSK 2/3"),
            _ => write!(out, "QPSK {}", self.code().rate()),
        }
    }
}

impl FromStr for Modulation {
    type Err = Error;

    /// In any case and spacing. A bare rate is that of QPSK.
    fn from_str(text: &str) -> Result<Self, Error> {
        let plain: String =
            text.chars().filter(|letter| !" -".contains(*letter)).collect::<String>().to_lowercase();
        match plain.as_str() {
            "bpsk" | "bpsk1/2" => Ok(Self::BPSK),
            "tc8psk" | "tc8psk2/3" | "8psk" | "8psk2/3" => Ok(Self::TC8PSK),
            other => {
                let rate = other.trim_start_matches("qpsk").parse();
                Self::qpsk(rate.map_err(|_| {
                    Error(format!(
                        "{text:?} is no mode of System D; give bpsk, tc8psk, or a rate of QPSK such as 3/4"
                    ))
                })?)
            }
        }
    }
}

impl Serialize for Modulation {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Slots in a row, dummies included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Assignment {
    pub modulation: Modulation,
    pub slots: usize,
    pub stream: usize,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Tmcc {
    /// Of five bits.
    pub counter: u8,
    /// The most efficient first. Each has whole units, and all together 48 slots.
    assignments: Vec<Assignment>,
    /// 0xFFFF for a stream that is not used.
    pub stream_ids: [u16; STREAMS],
    pub emergency: bool,
    /// Of four bits.
    pub uplink: u8,
}

impl Tmcc {
    pub const LEN: usize = 48;

    /// The streams that are used get the identifiers from 1 up.
    pub fn new(mut assignments: Vec<Assignment>) -> Result<Self, Error> {
        for &Assignment { modulation, slots, stream } in &assignments {
            let [_, unit] = modulation.unit();
            if !(1..=SLOTS).contains(&slots) || slots % unit != 0 {
                return Err(Error(format!(
                    "{modulation} takes 1 to 48 slots in units of {unit}, so not {slots}"
                )));
            }
            if stream >= STREAMS {
                return Err(Error(format!("the streams are 0 to 7, so there is no {stream}")));
            }
        }
        assignments.sort_by_key(|assignment| std::cmp::Reverse(assignment.modulation));
        let stream_ids =
            std::array::from_fn(|stream| match assignments.iter().any(|own| own.stream == stream) {
                true => stream as u16 + 1,
                false => 0xFFFF,
            });
        let tmcc = Self { counter: 0, assignments, stream_ids, emergency: false, uplink: 0 };
        match (tmcc.assignments.iter().map(|own| own.slots).sum(), tmcc.runs().count()) {
            (SLOTS, ..=MOST_MODES) => Ok(tmcc),
            (SLOTS, modes) => Err(Error(format!("a frame has up to 4 modes, and these are {modes}"))),
            (slots, _) => Err(Error(format!("a frame has 48 slots, and these are {slots}"))),
        }
    }

    /// One stream in every slot.
    pub fn uniform(modulation: Modulation) -> Self {
        Self::new(vec![Assignment { modulation, slots: SLOTS, stream: 0 }]).expect("every unit divides 48")
    }

    pub fn assignments(&self) -> &[Assignment] {
        &self.assignments
    }

    /// The slots of each modulation.
    pub(super) fn runs(&self) -> impl Iterator<Item = (Modulation, std::ops::Range<usize>)> {
        self.assignments.chunk_by(|one, other| one.modulation == other.modulation).scan(0, |start, run| {
            let end = *start + run.iter().map(|own| own.slots).sum::<usize>();
            Some((run[0].modulation, std::mem::replace(start, end)..end))
        })
    }

    /// The slots that are no dummies, each with its stream.
    pub fn data_slots(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        let slots = self.assignments.iter().flat_map(|own| (0..own.slots).map(move |slot| (own, slot)));
        slots.enumerate().filter_map(|(number, (own, slot))| {
            let [data, unit] = own.modulation.unit();
            (slot % unit < data).then_some((number, own.stream))
        })
    }

    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        let modes =
            self.runs().map(|(modulation, slots)| [(modulation.0.into(), 4), (slots.len() as u32, 6)]);
        let fields = [(self.counter.into(), 5)]
            .into_iter()
            .chain(modes.chain([[(UNUSED, 4), (0, 6)]; MOST_MODES]).take(MOST_MODES).flatten())
            .chain(
                self.assignments
                    .iter()
                    .flat_map(|own| std::iter::repeat_n((own.stream as u32, 3), own.slots)),
            )
            .chain(self.stream_ids.map(|id| (id.into(), 16)))
            .chain([(self.emergency.into(), 1), (self.uplink.into(), 4), (0, 1)]);
        let mut bits = fields
            .flat_map(|(value, count): (u32, u32)| (0..count).rev().map(move |bit| (value >> bit) as u8 & 1));
        std::array::from_fn(|_| (0..8).fold(0, |byte, _| byte << 1 | bits.next().unwrap_or(1)))
    }

    pub fn parse(bytes: &[u8; Self::LEN]) -> Result<Self, Error> {
        let mut bits = bits_of(bytes);
        let mut take =
            |count: usize| bits.by_ref().take(count).fold(0, |value, bit| value << 1 | u32::from(bit));
        let (counter, modes) = (take(5) as u8, [(); MOST_MODES].map(|()| (take(4), take(6) as usize)));
        let (streams, mut assignments, mut start) =
            ([(); SLOTS].map(|()| take(3) as usize), Vec::<Assignment>::new(), 0);
        for (code, count) in modes.into_iter().filter(|&(code, count)| code != UNUSED && count > 0) {
            let modulation = Modulation::ALL.into_iter().find(|own| u32::from(own.0) == code);
            let modulation =
                modulation.filter(|&own| assignments.last().is_none_or(|last| last.modulation > own));
            let modulation = modulation
                .ok_or_else(|| Error(format!("mode {code} of the TMCC is reserved or out of order")))?;
            let slots = streams
                .get(start..start + count)
                .ok_or_else(|| Error("the TMCC has more than 48 slots".into()))?;
            // A dummy slot goes with its unit, whatever it says.
            for unit in slots.chunks(modulation.unit()[1]) {
                match assignments
                    .last_mut()
                    .filter(|last| (last.modulation, last.stream) == (modulation, unit[0]))
                {
                    Some(last) => last.slots += unit.len(),
                    None => assignments.push(Assignment { modulation, slots: unit.len(), stream: unit[0] }),
                }
            }
            start += count;
        }
        let stream_ids = [(); STREAMS].map(|()| take(16) as u16);
        Ok(Self {
            counter,
            stream_ids,
            emergency: take(1) == 1,
            uplink: take(4) as u8,
            ..Self::new(assignments)?
        })
    }
}
