//! What a sync has done.

use serde::Serialize;

use super::faults;
use super::known_lake::KnownLake;
use crate::lake::{Fault, Gap, Writer};
use crate::model::{Error, ErrorKind, Lsn};
use crate::monitor::Counts;
use crate::output::OutputGap;

/// What a sync has done.
#[derive(Clone, Debug, Default, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct SyncReport {
    /// Where the lake stood before; null for a new one.
    pub base_lsn: Option<Lsn>,
    /// Where it stands now.
    pub position: Lsn,
    /// The tables that are current.
    pub tables: usize,
    /// The selected tables that cannot be synced, also where that has been accepted.
    pub left_out: Vec<String>,
    /// What was asked for and is not current. With any, the command exits with 3.
    pub faults: Vec<Fault>,
    /// The stretches whose changes could not be had, and that it has gone past.
    pub gaps: Vec<OutputGap>,
    /// The commits that it has added to the lake.
    pub commits: u64,
    /// The source's transactions that it has applied.
    pub transactions: u64,
    /// The inserts, updates, deletes and truncations in those.
    pub changes: u64,
    /// The rows of the tables that it has copied whole.
    pub rows_copied: u64,
    /// The values that their column's type could not hold, and that `_rescued` has.
    pub rescued_values: u64,
}

impl SyncReport {
    /// Takes the faults and the new gaps from a session's writer, as of its last commit.
    pub(super) fn note_session(&mut self, writer: &Writer) {
        let metadata = &writer.lake.state.metadata;
        self.faults = [metadata.faults.clone(), writer.catalog_faults().get()].concat();
        let is_new = |gap: &&Gap| self.base_lsn.is_none_or(|base| gap.until.lsn > base);
        let output_gap = |gap: &Gap| OutputGap {
            after: gap.after.lsn,
            until: gap.until.lsn,
            reason: gap.reason.clone(),
            table: None,
        };
        self.gaps = metadata.gaps.iter().filter(is_new).map(output_gap).collect();
    }

    /// Adds how the run has left the lake, and its counts.
    pub(super) fn finish(mut self, known: &KnownLake, counts: Counts) -> Self {
        if let Some(lake) = &known.lake {
            self.position = lake.state.position();
            self.tables = lake.state.tables.iter().filter(|table| table.header.halt.is_none()).count();
            if !known.was_opened() {
                self.faults.clone_from(&lake.state.metadata.faults);
            }
            faults::add_unfinished_copies(&mut self.faults, lake);
        }
        Self {
            commits: counts.commits,
            transactions: counts.transactions,
            changes: counts.changes,
            rows_copied: counts.rows_copied,
            rescued_values: counts.rescued_values,
            ..self
        }
    }

    /// The error that a library gives in the place of exit status 3.
    pub(crate) fn into_result(self) -> Result<Self, Error> {
        let Some((first, others)) = self.faults.split_first() else { return Ok(self) };
        let error = Error::new(ErrorKind::Incomplete, first.headline()).hint(&first.hint);
        let error = others.iter().fold(error, Error::hint).hint("Everything else is committed.");
        Err(error.with_report(self))
    }
}
