//! Stored state, behind one trait.

mod sqlite;

pub use sqlite::{DATABASE, Sqlite};

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::objects::{Edits, Objects};
use super::tokens::Token;

/// The last configuration, as JSON, for when the store is damaged.
pub const LAST_GOOD: &str = "last-good.json";

/// One entry of the audit log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Revision {
    pub revision: u64,
    /// RFC 3339.
    pub time: String,
    /// The name of the token.
    pub who: String,
    /// The client's address.
    pub from: String,
    pub request: String,
    /// The first few, such as "created terminals.ship".
    pub changes: Vec<String>,
    pub change_count: usize,
}

/// Whose objects rule, once REST has changed any.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Takeover {
    /// The digests of the file at that time, and of the last configuration that was put whole.
    pub file: String,
    pub applied: Option<String>,
}

#[derive(Debug, Default)]
pub struct Stored {
    pub revision: u64,
    /// While unset, there are no objects, and the file rules.
    pub takeover: Option<Takeover>,
    pub objects: Objects,
    pub tokens: BTreeMap<String, Token>,
}

/// What is written all together or not at all.
#[derive(Debug, Default)]
pub struct Transaction {
    /// Each with the edits that undo it.
    pub revisions: Vec<(Revision, Edits)>,
    pub edits: Edits,
    pub takeover: Option<Takeover>,
    pub tokens: BTreeMap<String, Option<Token>>,
}

pub trait Store: Send {
    fn load(&mut self) -> anyhow::Result<Stored>;

    /// Returns only when it would survive a loss of power.
    fn commit(&mut self, transaction: &Transaction) -> anyhow::Result<()>;

    /// The newest first.
    fn revisions(&mut self, before: u64, limit: usize) -> anyhow::Result<Vec<Revision>>;

    /// The oldest revision that can still be gone back to.
    fn oldest_restorable(&mut self) -> anyhow::Result<u64>;

    /// The edits that undo all after `revision`.
    fn undo_to(&mut self, revision: u64) -> anyhow::Result<Edits>;
}
