//! `verify`: whether a lake is whole, and whether it equals its source.
//!
//! `pin` takes a snapshot at an exact position and has the lake `catch_up` with it, and `plan` pairs the tables.
//! `compare` then reads both sides as `lines` of text, the source's as PostgreSQL prints them, evens out
//! `casts`, and sums their hashes. Where the sums differ, `marks` finds the rows, and `examples` shows some.
//! A lake that cannot catch up, as after an upgrade, is compared `across` the gap.

mod across;
mod casts;
mod catch_up;
mod compare;
mod digests;
mod examples;
mod lines;
mod pin;
mod plan;

use std::collections::HashMap;

pub(super) use across::{Across, compare_across};
pub use examples::{Example, RowFault};
use schemars::JsonSchema;
use serde::Serialize;

use crate::lake::{self, Audit, Fault, FaultKind, Lake, Unpublished};
use crate::model::{Control, Lsn, Namespace, Result, Selection, TableName, Wanted};
use crate::postgres::Endpoint;
use crate::store::Store;

pub struct VerifyRequest {
    /// Without it, only the lake's own files are checked.
    pub source: Option<Endpoint>,
    pub lake: Store,
    pub selection: Selection,
}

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
}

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

#[derive(Serialize, JsonSchema)]
pub struct TableComparison {
    /// As `-t` takes it.
    pub name: String,
    pub result: ComparisonOutcome,
    /// Why its rows were not compared, if they were not.
    pub reason: Option<String>,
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
    fn new(name: &TableName, result: ComparisonOutcome, reason: Option<String>) -> Self {
        Self {
            name: name.to_string(),
            result,
            reason,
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

pub fn verify(request: &VerifyRequest, control: &Control) -> Result<VerifyReport> {
    let unpublished = if request.source.is_some() { Unpublished::Pass } else { Unpublished::Report };
    let audit = lake::audit(&request.lake, unpublished, control.jobs, &control.stop, &control.progress)?;
    // A comparison syncs, and nothing should be built on a damaged lake.
    let (position, tables) = match request.source.as_ref().filter(|_| audit.damage.is_empty()) {
        Some(source) => pin::compare(source, request, control).map(|(at, tables)| (Some(at), tables))?,
        None => (None, Vec::new()),
    };
    let fine = |table: &TableComparison| {
        matches!(table.result, ComparisonOutcome::Equal | ComparisonOutcome::Skipped)
    };
    let faults = if audit.damage.is_empty() { selected_faults(request, &tables)? } else { Vec::new() };
    let ok = audit.damage.is_empty() && faults.is_empty() && tables.iter().all(fine);
    Ok(VerifyReport { ok, audit, position, tables, faults })
}

/// `-t` and `-T` narrow the question to some tables.
fn selected_faults(request: &VerifyRequest, compared: &[TableComparison]) -> Result<Vec<Fault>> {
    let lake = Lake::open(&request.lake)?;
    let names = lake.state.tables.iter().map(|table| &table.header.name);
    let namespace = Namespace::new(names.clone(), &lake.state.metadata.subscription.search_path).lenient();
    let wanted: HashMap<_, _> =
        names.map(TableName::to_string).zip(namespace.choose(&request.selection)).collect();
    let is_selected = |fault: &Fault| {
        let Some(name) = fault.table.as_ref().filter(|_| fault.kind != FaultKind::Catalog) else {
            return true;
        };
        match wanted.get(name) {
            Some(wanted) => *wanted > Wanted::Unmatched,
            // The lake has never held it.
            None => {
                compared.iter().any(|table| table.name == *name) || request.selection == Selection::default()
            }
        }
    };
    Ok(lake.faults()?.into_iter().filter(is_selected).collect())
}
