//! `status` and `log`: what a lake holds, from the lake alone.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

use crate::lake::{DataFile, Lake, Span, Table};
use crate::model::{Lsn, Result, Time, Transaction};
use crate::server::Moment;

#[derive(Serialize, JsonSchema)]
pub struct StatusReport {
    /// The server that was last read.
    pub source: String,
    pub slot: String,
    pub publications: Vec<String>,
    /// The number of the last commit.
    pub version: u64,
    /// Null until the first sync has committed.
    pub position: Option<Lsn>,
    /// Everything that had committed by this time, on the source's clock, is in the lake.
    pub time: Option<Time>,
    /// How long ago that is.
    pub lag_seconds: Option<f64>,
    /// Where the kept history starts.
    pub history_from: Option<Moment>,
    pub tables: Vec<TableStatus>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TableState {
    Current,
    /// It awaits a base, and shows its last right state if it has one.
    Behind,
    /// It has left the selection or the source, and keeps its last state.
    Retired,
}

#[derive(Serialize, JsonSchema)]
pub struct TableStatus {
    /// As `-t` takes it.
    pub name: String,
    /// The folder for a Delta reader, below the lake's root.
    pub path: String,
    pub state: TableState,
    /// The last position at which it can be read.
    pub position: Option<Lsn>,
    pub rows: u64,
    /// Its live data files, and their size.
    pub files: usize,
    pub bytes: u64,
    /// The version of its Delta log that shows it at this position.
    pub delta_version: Option<u64>,
    /// The Iceberg snapshot that does, which is also the number of the metadata file.
    pub iceberg_snapshot_id: Option<u64>,
    /// That file, below the lake's root.
    pub iceberg_metadata: Option<String>,
    /// Only its inserts are taken.
    pub append_only: bool,
    /// The stretches in which it can be read.
    pub history: Vec<Span>,
    /// The columns that have another name in the lake than in the source.
    pub renamed_columns: BTreeMap<String, String>,
}

#[derive(Serialize, JsonSchema)]
pub struct CommitReport {
    pub version: u64,
    pub position: Lsn,
    /// Everything that had committed by this time, on the source's clock, is within the position.
    pub time: Time,
    pub transactions: u64,
    pub changes: u64,
    pub rows_copied: u64,
}

pub fn status(lake: &Lake) -> StatusReport {
    let (state, range) = (&lake.state, lake.range().ok());
    let mut tables: Vec<_> = state
        .tables
        .iter()
        .enumerate()
        .map(|(at, table)| TableStatus {
            iceberg_snapshot_id: state.iceberg_version(at),
            iceberg_metadata: state.iceberg_metadata(at),
            ..table_status(table, state.position(), state.delta_version(at), state.shown_files(at))
        })
        .collect();
    tables.sort_by(|a, b| a.name.cmp(&b.name));
    let slot = &state.origin.subscription.slot;
    let mut warnings = Vec::from_iter(state.origin.formats.warning(&lake.store));
    if state.origin.detached {
        warnings.push("the lake is detached from its source, and gets no more changes".to_owned());
    } else if range.is_none() {
        warnings.push(format!("the first sync has not finished; the slot {slot} may exist and hold WAL"));
    }
    for header in state.tables.iter().map(|table| &table.header) {
        let state = if header.is_retired() { "retired" } else { "behind" };
        warnings
            .extend(header.halt.as_ref().map(|halt| format!("{} is {state}: {}", header.name, halt.reason)));
    }
    StatusReport {
        source: state.origin.server.clone(),
        slot: slot.to_string(),
        publications: state.origin.subscription.publications(),
        version: state.version(),
        position: range.map(|(_, end)| end.lsn),
        time: state.reached().map(|reached| reached.time),
        lag_seconds: range.map(|(_, end)| (Time::now().0 - end.time.0).max(0) as f64 / 1e6),
        history_from: range.map(|(start, _)| start),
        tables,
        warnings,
    }
}

fn table_status(
    table: &Table,
    position: Lsn,
    delta_version: Option<u64>,
    shown: Vec<(&DataFile, u32)>,
) -> TableStatus {
    let header = &table.header;
    let names = header
        .eras
        .last()
        .into_iter()
        .flat_map(|era| era.columns.iter().map(|column| column.name.clone()).zip(era.stored_names()));
    TableStatus {
        name: header.name.to_string(),
        path: header.folder.clone(),
        state: header.halt.as_ref().map_or(TableState::Current, |halt| {
            if halt.retired { TableState::Retired } else { TableState::Behind }
        }),
        position: header.last_known(position),
        rows: shown.iter().map(|&(_, rows)| u64::from(rows)).sum(),
        files: shown.len(),
        bytes: shown.iter().map(|(file, _)| file.object.bytes).sum(),
        delta_version,
        iceberg_snapshot_id: None,
        iceberg_metadata: None,
        append_only: header.source.as_ref().is_some_and(|source| source.append),
        history: header.spans.clone(),
        renamed_columns: names.filter(|(name, stored)| name != stored).collect(),
    }
}

/// Oldest first. A commit that only records settings has no position, and is not listed.
pub fn commits(lake: &Lake) -> Vec<CommitReport> {
    let numbered = (1..)
        .zip(&lake.state.commits)
        .filter_map(|(version, commit)| Some((version, commit, commit.reached?)));
    let report = |(version, commit, reached): (u64, &crate::lake::Commit, Moment)| CommitReport {
        version,
        position: reached.lsn,
        time: reached.time,
        transactions: commit.transactions.as_ref().map_or(0, |file| file.count),
        changes: commit.changes,
        rows_copied: commit.rows_copied,
    };
    numbered.map(report).collect()
}

/// Oldest first, read one commit at a time.
pub fn transactions(lake: &Lake, mut each: impl FnMut(&Transaction) -> Result<()>) -> Result<()> {
    lake.state
        .commits
        .iter()
        .try_for_each(|commit| commit.read_transactions(&lake.store)?.iter().try_for_each(&mut each))
}
