//! Values as people write them.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Deserializer, Visitor};

/// Text that does not spell the value asked for.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct ParseError {
    text: String,
    expected: String,
}

impl ParseError {
    /// `expected` completes the sentence "… is not", and should show an example.
    pub fn new(text: &str, expected: impl Into<String>) -> Self {
        Self { text: text.chars().take(80).collect(), expected: expected.into() }
    }
}

/// Gives a type with its own way of being read a JSON Schema.
#[macro_export]
macro_rules! schema_as {
    ($type:ty, $schema:tt) => {
        impl ::schemars::JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> ::std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut ::schemars::SchemaGenerator) -> ::schemars::Schema {
                ::schemars::json_schema!($schema)
            }
        }
    };
}

/// Serialises a type as its `Display` text, and validates it with `FromStr` when it is read.
#[macro_export]
macro_rules! serde_as_text {
    ($type:ty, $example:literal) => {
        $crate::schema_as!($type, { "type": "string", "examples": [$example] });

        impl ::serde::Serialize for $type {
            fn serialize<S: ::serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> ::serde::Deserialize<'de> for $type {
            fn deserialize<D: ::serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(::serde::de::Error::custom)
            }
        }
    };
}

/// Reads a value that people write bare or in quotes.
pub fn number_or_text<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
    deserializer: D,
) -> Result<T, D::Error> {
    struct AsText;

    impl Visitor<'_> for AsText {
        type Value = String;

        fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
            formatter.write_str("a number or a string")
        }

        fn visit_str<E>(self, text: &str) -> Result<String, E> {
            Ok(text.into())
        }

        fn visit_i64<E>(self, number: i64) -> Result<String, E> {
            Ok(number.to_string())
        }

        fn visit_u64<E>(self, number: u64) -> Result<String, E> {
            Ok(number.to_string())
        }

        fn visit_f64<E>(self, number: f64) -> Result<String, E> {
            Ok(number.to_string())
        }
    }

    deserializer.deserialize_any(AsText)?.parse().map_err(de::Error::custom)
}

/// In decimal, or in hexadecimal after `0x`.
pub fn whole_number(text: &str) -> Option<u32> {
    match text.trim().split_at_checked(2) {
        Some(("0x" | "0X", digits)) => u32::from_str_radix(digits, 16).ok(),
        _ => text.trim().parse().ok(),
    }
}

/// Reads `N` bytes written as `02:00:5e`, `02-00-5E`, `2:0:5e`, `0200.5e00.0001` or `0x02005e`.
pub(crate) fn parse_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let text = text.trim();
    let text = text.strip_prefix("0x").unwrap_or(text);
    let groups: Vec<&str> = text.split([':', '-', '.', ' ']).collect();
    let digits = if groups.len() == N && groups.iter().all(|group| matches!(group.len(), 1 | 2)) {
        groups.iter().map(|group| format!("{group:0>2}")).collect()
    } else if groups.iter().all(|group| group.len() % 2 == 0) {
        groups.concat()
    } else {
        return None;
    };
    if digits.len() != 2 * N || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return None;
    }
    u64::from_str_radix(&digits, 16).ok()?.to_be_bytes().last_chunk().copied()
}

pub(crate) fn write_hex(formatter: &mut std::fmt::Formatter<'_>, bytes: &[u8]) -> std::fmt::Result {
    let pairs: Vec<String> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    formatter.pad(&pairs.join(":"))
}
