//! The 107 combinations of modulation, code rate and frame length, and what each costs on air.

mod table;

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use crate::bbframe::BbHeader;
use crate::text::ParseError;
use table::{ROWS, Row};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default, Serialize, Deserialize)]
pub enum Standard {
    #[default]
    #[serde(rename = "dvb-s2", alias = "DVB-S2")]
    S2,
    /// Includes every MODCOD of DVB-S2.
    #[serde(rename = "dvb-s2x", alias = "DVB-S2X")]
    S2x,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum FrameLength {
    /// 64,800 coded bits.
    Normal,
    /// 16,200 coded bits.
    Short,
}

/// A MODCOD at one frame length. Its order is that of the PLS codes, and says nothing of
/// robustness: compare [`Modcod::threshold`] for that.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Modcod(u8);

const ACM_PILOTS: u8 = 0x20;

impl Modcod {
    pub const COUNT: usize = 107;

    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..Self::COUNT as u8).map(Self)
    }

    /// Below [`Self::COUNT`], for tables with an entry a MODCOD.
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    #[inline]
    fn row(self) -> &'static Row {
        &ROWS[self.index()]
    }

    pub fn name(self) -> &'static str {
        self.row().name
    }

    pub fn standard(self) -> Standard {
        if self.row().pls_code < 0x80 { Standard::S2 } else { Standard::S2x }
    }

    pub fn frame_length(self) -> FrameLength {
        self.row().length
    }

    /// The ideal Es/N0 that decodes it, in hundredths of a decibel.
    #[inline]
    pub fn threshold(self) -> i16 {
        self.row().threshold
    }

    pub fn threshold_db(self) -> f64 {
        f64::from(self.threshold()) / 100.0
    }

    /// The bytes that a frame holds after its BBHEADER.
    #[inline]
    pub fn data_field_len(self) -> usize {
        usize::from(self.row().kbch_bits / 8) - BbHeader::LEN
    }

    /// The air time of one frame, full or empty.
    pub fn symbols(self, pilots: bool) -> u32 {
        let coded_bits: u32 = match self.frame_length() {
            FrameLength::Normal => 64_800,
            FrameLength::Short => 16_200,
        };
        let slots = coded_bits.div_ceil(90 * u32::from(self.row().bits_per_symbol));
        let pilot_blocks = if pilots { (slots - 1) / 16 } else { 0 };
        90 * (slots + 1) + 36 * pilot_blocks
    }

    /// Bits of data field for each symbol on air.
    pub fn efficiency(self, pilots: bool) -> f64 {
        (8 * self.data_field_len()) as f64 / f64::from(self.symbols(pilots))
    }

    /// As if the BBHEADER carried data too.
    pub fn efficiency_without_header(self, pilots: bool) -> f64 {
        f64::from(self.row().kbch_bits) / f64::from(self.symbols(pilots))
    }

    pub fn pls_code(self, pilots: bool) -> u8 {
        self.row().pls_code | u8::from(pilots)
    }

    /// The ACM command of EN 302 307-1 annex I.2. Setting bit 7 for S2X is Wireshark's convention.
    pub fn acm_byte(self, pilots: bool) -> u8 {
        let pls = self.row().pls_code;
        (pls & 0x80) | (pls >> 2 & 0x1F) | (pls & 2) << 5 | if pilots { ACM_PILOTS } else { 0 }
    }

    /// The MODCOD that an ACM byte names, and whether pilots are on.
    pub fn from_acm_byte(acm: u8) -> Option<(Self, bool)> {
        let pls = (acm & 0x80) | (acm & 0x1F) << 2 | (acm & 0x40) >> 5;
        let index = ROWS.binary_search_by_key(&pls, |row| row.pls_code).ok()?;
        Some((Self(index as u8), acm & ACM_PILOTS != 0))
    }
}

impl fmt::Display for Modcod {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.frame_length() {
            FrameLength::Normal => formatter.pad(self.name()),
            FrameLength::Short => formatter.pad(&format!("{} short", self.name())),
        }
    }
}

impl fmt::Debug for Modcod {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// A modulation and code rate as people name it, which may exist at either frame length or both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ModcodName(Modcod);

impl ModcodName {
    pub fn at(self, length: FrameLength) -> Option<Modcod> {
        Modcod::all().find(|modcod| modcod.name() == self.0.name() && modcod.frame_length() == length)
    }

    /// The normal frame where there is one, and otherwise the short.
    pub fn longest(self) -> Modcod {
        self.0
    }
}

impl From<Modcod> for ModcodName {
    fn from(modcod: Modcod) -> Self {
        Self(Self(modcod).at(FrameLength::Normal).unwrap_or(modcod))
    }
}

/// The modulation, and the words of the rate: "16apsk 1/2-l" gives "16APSK" and 1, 2, L.
type Spelling = (String, Vec<String>);

fn spelling(text: &str) -> Option<Spelling> {
    let text = text.to_uppercase().replace('L', " L ");
    let is_separator = |c: char| c.is_whitespace() || "-_/".contains(c);
    let modulation_end = text.find('K')? + 1;
    let (modulation, rate) = text.split_at(modulation_end);
    let words = rate.split(is_separator).filter(|word| !word.is_empty()).map(String::from);
    Some((modulation.replace(is_separator, ""), words.collect()))
}

impl FromStr for ModcodName {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        static SPELLINGS: LazyLock<Vec<(Modcod, Spelling)>> = LazyLock::new(|| {
            Modcod::all().filter_map(|modcod| Some((modcod, spelling(modcod.name())?))).collect()
        });

        let wanted = spelling(text).unwrap_or_default();
        if let Some((modcod, _)) = SPELLINGS.iter().find(|(_, known)| *known == wanted) {
            return Ok((*modcod).into());
        }
        let rates: Vec<&str> = SPELLINGS
            .iter()
            .filter(|(modcod, known)| known.0 == wanted.0 && Self::from(*modcod).0 == *modcod)
            .filter_map(|(modcod, _)| Some(modcod.name().split_once(' ')?.1))
            .collect();
        Err(ParseError::new(
            text,
            if rates.is_empty() {
                "a MODCOD; write one such as \"QPSK 1/2\", \"8PSK 3/4\" or \"16APSK 2/3-L\"".to_owned()
            } else {
                format!("a MODCOD; {} has the rates {}", wanted.0, rates.join(", "))
            },
        ))
    }
}

impl fmt::Display for ModcodName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.0.name())
    }
}

crate::serde_as_text!(ModcodName, "8PSK 3/4");
crate::schema_as!(Standard, { "enum": ["dvb-s2", "dvb-s2x", "DVB-S2", "DVB-S2X"] });
