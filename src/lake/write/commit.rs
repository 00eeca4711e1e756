//! Gives a table's compaction and its changes of rows a log entry each.
//!
//! An incremental reader of Delta or Iceberg skips a compaction and takes an append. Given both in one version, it
//! fails or loses the new rows. The changes go first, so that they do not wait for the compaction's entry.

use super::{Merged, Writer};
use crate::lake::{Commit, LayoutRules};
use crate::model::{Lsn, Result, Transaction};
use crate::schema::Watermark;

/// One for withheld rows, one for a compaction, and one more whenever publishing an entry has restored a Delta log.
const MAX_COMPACTION_ENTRIES: u32 = 5;

impl Writer {
    /// Everything must have been flushed, and a commit at `position` must follow.
    pub fn take_merged(&mut self, merged: Merged, position: Lsn) -> Result<()> {
        let table = merged.merge.table;
        if self.has_rows_to_show(table) {
            self.deferred.push(merged);
        } else if !self.pending_commits[table].replace(&merged, position)? {
            merged.discard()?;
        }
        Ok(())
    }

    /// Everything must have been flushed. When this returns, `reached` is durable and may be confirmed.
    /// The commit that is returned is the one with the changes; entries of upkeep may follow it.
    pub fn commit(&mut self, reached: Option<Watermark>, transactions: &[Transaction]) -> Result<Commit> {
        let commit = self.append_changes(reached, transactions)?;
        for _ in 0..MAX_COMPACTION_ENTRIES {
            for merged in std::mem::take(&mut self.deferred) {
                self.take_merged(merged, reached.unwrap_or_default().lsn)?;
            }
            if !self.is_dirty() {
                break;
            }
            let was_compaction = std::mem::replace(&mut self.compaction, true);
            let appended = self.append_changes(reached, &[]);
            self.compaction = was_compaction;
            appended?;
        }
        Ok(commit)
    }

    fn append_changes(&mut self, reached: Option<Watermark>, transactions: &[Transaction]) -> Result<Commit> {
        let layout = self.hold_back_layout();
        let commit = self.append(reached, transactions);
        if let Some(layout) = layout {
            self.metadata.layout = layout;
        }
        commit
    }

    /// Whether the next entry changes the rows that Delta and Iceberg show of a table.
    fn has_rows_to_show(&self, table: usize) -> bool {
        self.pending_commits[table].has_row_changes()
            || self.lake.state.shown.get(table).is_some_and(|shown| shown.is_partial)
    }

    /// New rules rewrite tables, so they too wait while a table that readers know has changes of rows.
    fn hold_back_layout(&mut self) -> Option<LayoutRules> {
        let state = &self.lake.state;
        let is_due = |table: usize| state.shown[table].versions > 0 && self.has_rows_to_show(table);
        let must_wait = self.metadata.layout != state.metadata.layout && (0..state.shown.len()).any(is_due);
        must_wait.then(|| std::mem::replace(&mut self.metadata.layout, state.metadata.layout.clone()))
    }
}
