//! What the stream has shown of a table, in the form in which a postponed migration stores it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::Lsn;

/// What the changes that a table has taken have relied on. It decides whether a migration can keep the rows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StreamEvidence {
    /// The position of the last change that was applied.
    pub last_applied: Option<Lsn>,
    /// A row that came whole was looked up by its primary key.
    pub leaned_on_key: bool,
    /// The server has described a leaf once more.
    pub is_redescribed: bool,
    /// For each column, the first update that left its TOAST value out.
    pub untouched_toast: Vec<(SentColumn, Lsn)>,
}

/// A column, with the type that it had when a change was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct SentColumn {
    pub number: i16,
    pub type_oid: u32,
    pub typmod: i32,
    /// The table had been described once more by then, so it may have been altered in a way that keeps its types.
    pub is_redescribed: bool,
}
