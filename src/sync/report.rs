//! What a sync has done.

use serde::{Deserialize, Serialize};

use super::faults;
use super::known_lake::KnownLake;
use crate::lake::{Fault, Gap, Lake, Writer};
use crate::model::{Error, ErrorKind, Lsn};
use crate::monitor::Counts;
use crate::output::OutputGap;

/// What a sync has done.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
            if !known.was_opened() {
                self.faults.clone_from(&lake.state.metadata.faults);
            }
            self.note_lake(lake);
        }
        self.with_counts(Counts::default(), counts)
    }

    /// What a follower has done since it took a request at `base_lsn`, when its counts were those `before`.
    pub(super) fn of_request(
        writer: &Writer,
        base_lsn: Lsn,
        left_out: &[String],
        before: Counts,
        now: Counts,
    ) -> Self {
        let mut report = Self { base_lsn: Some(base_lsn), left_out: left_out.to_vec(), ..Self::default() };
        report.note_session(writer);
        report.note_lake(&writer.lake);
        report.with_counts(before, now)
    }

    fn note_lake(&mut self, lake: &Lake) {
        self.position = lake.state.position();
        self.tables = lake.state.tables.iter().filter(|table| table.header.halt.is_none()).count();
        faults::add_unfinished_copies(&mut self.faults, lake);
    }

    fn with_counts(self, before: Counts, now: Counts) -> Self {
        Self {
            commits: now.commits - before.commits,
            transactions: now.transactions - before.transactions,
            changes: now.changes - before.changes,
            rows_copied: now.rows_copied - before.rows_copied,
            rescued_values: now.rescued_values - before.rescued_values,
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
