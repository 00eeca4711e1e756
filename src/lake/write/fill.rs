//! Puts back the TOAST values that the server leaves out of an update.

use std::ops::Range;

use arrow_array::RecordBatch;
use arrow_select::interleave::interleave;
use hashbrown::HashMap;

use super::change_buffer::Unchanged;
use super::pending_commit::PendingCommit;
use crate::lake::data_file::Projection;
use crate::lake::gather::{SLICE_BYTES, gather};
use crate::lake::schema_version::SchemaVersion;
use crate::lake::table::Address;
use crate::model::Result;
use crate::model::change::after;
use crate::output::{runs, value_bytes};
use crate::types::rescued;

/// Where a value that was left out is found.
#[derive(Clone, Copy)]
enum Source {
    /// An earlier row of the same batch.
    Row(usize),
    /// The version in a file that the row descends from.
    Stored,
}

/// The values that are to be put back into one batch.
struct Plan<'a> {
    schema_version: &'a SchemaVersion,
    batch: &'a RecordBatch,
    columns: Vec<usize>,
    /// By row and column.
    sources: HashMap<(usize, usize), Source>,
}

impl PendingCommit {
    /// Passes the batch, which will be file `number`, to `write` in slices that have all their values.
    pub(super) fn fill(
        &self,
        schema_version: &SchemaVersion,
        number: u32,
        batch: &RecordBatch,
        unchanged: &[Unchanged],
        links: &[Address],
        write: &mut dyn FnMut(&RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let mut plan = Plan {
            schema_version,
            batch,
            columns: unchanged.iter().map(|cell| cell.column).collect(),
            sources: HashMap::new(),
        };
        plan.columns.sort_unstable();
        plan.columns.dedup();
        let mut stored = vec![Address::NONE; batch.num_rows()];
        for cell in unchanged {
            let row = cell.row as usize;
            let link = links[cell.via as usize];
            let earlier = link.row as usize;
            let source = match link.file == number {
                true => plan.sources.get(&(earlier, cell.column)).copied().unwrap_or(Source::Row(earlier)),
                false => Source::Stored,
            };
            if let Source::Stored = source {
                stored[row] = if link.file == number { stored[earlier] } else { link };
            }
            plan.sources.insert((row, cell.column), source);
        }
        let projection = Projection::with_rescued(schema_version, plan.columns.iter().copied())?;
        gather(&self.run.file_cache, &self.table, &projection, &stored, |rows, old| {
            let start = rows.start;
            for run in runs(rows, SLICE_BYTES, |row| plan.repeated_bytes(row)) {
                write(&plan.complete(run.clone(), &old.slice(run.start - start, run.len()))?)?;
            }
            Ok(())
        })
    }
}

impl Plan<'_> {
    fn repeated_bytes(&self, row: usize) -> usize {
        let bytes = |&column: &usize| match self.sources.get(&(row, column)) {
            Some(&Source::Row(earlier)) => value_bytes(self.batch.column(column), earlier),
            _ => 0,
        };
        self.columns.iter().map(bytes).sum()
    }

    /// `old` has the stored version of each of `rows`: the plan's columns, then `_rescued`.
    fn complete(&self, rows: Range<usize>, old: &RecordBatch) -> Result<RecordBatch> {
        // The first of the pair is 0 for the batch and 1 for `old`.
        let pick = |row: usize, column: usize| match self.sources.get(&(row, column)) {
            None => (0, row),
            Some(&Source::Row(earlier)) => (0, earlier),
            Some(Source::Stored) => (1, row - rows.start),
        };
        let mut columns = self.batch.slice(rows.start, rows.len()).columns().to_vec();
        for (&column, stored) in self.columns.iter().zip(old.columns()) {
            let picks: Vec<_> = rows.clone().map(|row| pick(row, column)).collect();
            columns[column] = interleave(&[self.batch.column(column), stored], &picks)?;
        }
        let at = self.schema_version.change_column(after::RESCUED);
        let both = [self.batch.column(at), old.column(self.columns.len())];
        if both.iter().any(|texts| rescued::any(texts)) {
            columns[at] = rescued::column(rows.len(), |offset| {
                let mut texts = rescued::texts(both[0], rows.start + offset)?;
                for &column in &self.columns {
                    let (side, row) = pick(rows.start + offset, column);
                    texts.extend(
                        rescued::texts(both[side], row)?
                            .remove_entry(&self.schema_version.columns[column].name),
                    );
                }
                Ok(texts)
            })?;
        }
        Ok(RecordBatch::try_new(self.batch.schema(), columns)?)
    }
}
