//! What a verification has found.

use schemars::JsonSchema;
use serde::Serialize;

use super::examples::Example;
use crate::lake::{Audit, Fault};
use crate::model::{Lsn, TableName};

/// Whether a lake is whole, and whether it equals its source.
#[derive(Serialize, JsonSchema)]
pub struct VerifyReport {
    /// Nothing is damaged, there is no fault, and every table is equal or skipped.
    pub ok: bool,
    #[serde(flatten)]
    pub audit: Audit,
    /// Where the tables were compared; null without a source, and for a damaged lake.
    pub position: Option<Lsn>,
    pub tables: Vec<TableComparison>,
    /// What the lake was asked to keep current, and does not.
    pub faults: Vec<Fault>,
    /// Where the lake was at its last commit, if that is another place and its Iceberg tables still lead there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub moved_from: Option<String>,
}

/// How a table compares with its source.
#[derive(Clone, Copy, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ComparisonOutcome {
    /// For a table whose inserts alone are taken: the lake has every row of the source.
    Equal,
    Different,
    /// The lake should have it at the position, and does not.
    Behind,
    /// It is retired, or cannot be synced. Unless that has been accepted, it is among the faults too.
    Skipped,
}

/// One table's comparison with its source.
#[derive(Serialize, JsonSchema)]
pub struct TableComparison {
    /// As `-t` takes it.
    pub name: String,
    pub result: ComparisonOutcome,
    /// Why its rows were not compared, if they were not.
    pub reason: Option<String>,
    /// Where it was compared, if it was altered while the others were, and so was compared later.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<Lsn>,
    /// It was altered while it was read, so another snapshot may serve.
    #[serde(skip)]
    pub(super) was_altered: bool,
    /// Only its inserts are taken, so `extra` rows are no fault.
    pub append_only: bool,
    pub source_rows: u64,
    pub lake_rows: u64,
    /// Rows that both sides have under one key, with different values.
    pub changed: u64,
    /// Rows that only the source has.
    pub missing: u64,
    /// Rows that only the lake has.
    pub extra: u64,
    /// Up to 20 of those.
    pub examples: Vec<Example>,
}

impl TableComparison {
    pub(super) fn new(name: &TableName, result: ComparisonOutcome, reason: Option<String>) -> Self {
        Self {
            name: name.to_string(),
            result,
            reason,
            position: None,
            was_altered: false,
            append_only: false,
            source_rows: 0,
            lake_rows: 0,
            changed: 0,
            missing: 0,
            extra: 0,
            examples: Vec::new(),
        }
    }
}
