//! Commits the pending commits to the log, and publishes each entry.
//!
//! The order is: files, log entry, Delta, Iceberg, checkpoint. Only then may the caller confirm the position.
//!
//! A table's changes of rows and its compaction never share an entry. An incremental reader of Delta or Iceberg skips
//! a compaction and takes an append, and given both in one version it fails or loses the new rows. The changes go first.

use rayon::prelude::*;

use super::sweep::sweep;
use super::{Merged, Writer};
use crate::lake::entry::TableUpdate;
use crate::lake::{Commit, DataFile, Entry, FileKind, Lake, LayoutRules, transactions};
use crate::model::{Lsn, Result, Time, Transaction};
use crate::schema::Watermark;

/// One each for withheld rows, a compaction and an exclusion, and one whenever publishing has restored a Delta log.
const MOST_FOLLOWING_ENTRIES: u32 = 6;
/// These checkpoints stay, so that any part of history is read from near by.
const CHECKPOINT_EVERY: u64 = 100;
/// A small state gets more checkpoints, of which only the last two stay.
const SMALL_CHECKPOINT_EVERY: u64 = 10;
const SMALL_STATE_FILES: usize = 500;
/// In a checkpoint, a table's header takes about as much room as so many files.
const FILES_PER_HEADER: usize = 3;
/// In a bucket, a look for a new horizon is a request, so only every so many commits make it.
const BUCKET_HORIZON_EVERY: u64 = 10;

impl Writer {
    /// Puts a merge's files in the place of its inputs. Everything must have been flushed, and a commit at `position`
    /// must follow.
    pub fn add_merged(&mut self, merged: Merged, position: Lsn) -> Result<()> {
        let table = merged.merge.table;
        if self.has_rows_to_show(table) {
            self.deferred.push(merged);
        } else if !self.pending_commits[table].replace(&merged, position)? {
            merged.discard()?;
        }
        Ok(())
    }

    /// Everything must have been flushed. When this returns, `reached` is durable and may be confirmed.
    ///
    /// Returns the commit with the changes. Entries that only rewrite files may follow it, at the same position.
    pub fn commit(&mut self, reached: Option<Watermark>, transactions: &[Transaction]) -> Result<Commit> {
        let commit = self.commit_entry(reached, transactions)?;
        for _ in 0..MOST_FOLLOWING_ENTRIES {
            for merged in std::mem::take(&mut self.deferred) {
                self.add_merged(merged, reached.unwrap_or_default().lsn)?;
            }
            self.exclude_from_halted_tables()?;
            if !self.is_dirty() {
                break;
            }
            let was_compaction = std::mem::replace(&mut self.compaction, true);
            let committed = self.commit_entry(reached, &[]);
            self.compaction = was_compaction;
            committed?;
        }
        Ok(commit)
    }

    /// Makes `lake` show what a commit would, and stores nothing.
    pub fn commit_in_memory(&mut self, reached: Watermark, transactions: &[Transaction]) -> Result<()> {
        let entry = self.seal(Some(reached), transactions)?;
        self.lake.in_memory_entries.push(entry.clone());
        self.lake.state.apply(entry).map(drop)
    }

    fn commit_entry(&mut self, reached: Option<Watermark>, transactions: &[Transaction]) -> Result<Commit> {
        let held_back = self.hold_back_layout();
        let commit = self.append_and_publish(reached, transactions);
        if let Some(layout) = held_back {
            self.metadata.layout = layout;
        }
        commit
    }

    /// Whether the next entry changes the rows that Delta and Iceberg show of a table.
    fn has_rows_to_show(&self, table: usize) -> bool {
        self.pending_commits[table].has_row_changes()
            || self.lake.state.published.get(table).is_some_and(|published| published.is_partial)
    }

    /// New rules rewrite tables, so they too wait while a table that readers know has changes of rows.
    fn hold_back_layout(&mut self) -> Option<LayoutRules> {
        let state = &self.lake.state;
        let is_due = |table: usize| state.published[table].versions > 0 && self.has_rows_to_show(table);
        let must_wait =
            self.metadata.layout != state.metadata.layout && (0..state.published.len()).any(is_due);
        must_wait.then(|| std::mem::replace(&mut self.metadata.layout, state.metadata.layout.clone()))
    }

    fn append_and_publish(
        &mut self,
        reached: Option<Watermark>,
        transactions: &[Transaction],
    ) -> Result<Commit> {
        if let Some(reached) = reached {
            self.arrange(reached.lsn)?;
        }
        let version = self.lake.state.version() + 1;
        let entry = self.seal(reached, transactions)?;
        let entry = self.append_to_log(version, entry)?;
        let commit = entry.commit.clone();
        let added: Vec<_> = entry.tables.iter().map(|update| (update.table, update.added.len())).collect();
        let may_exclude =
            entry.metadata.is_some() || entry.tables.iter().any(|update| update.header.is_some());
        self.tally.commits += u64::from(reached.is_some());
        self.tally.transactions += transactions.len() as u64;
        self.tally.changes += commit.changes;
        self.tally.rows_copied += commit.rows_copied;
        self.delta.unrecorded.clear();
        self.lake.last_steps = self.lake.state.apply(entry)?;
        if may_exclude {
            self.unapplied_exclusions = self.lake.state.excluded_columns_of_halted_tables();
        }
        // Iceberg is not to list again what an expiry has removed.
        if !self.lake.store.is_remote() || version.is_multiple_of(BUCKET_HORIZON_EVERY) {
            self.lake.follow_horizon()?;
        }
        self.publish_last_commit()?;
        // After publishing, so that what lies before a checkpoint is never in need of repair.
        self.write_checkpoint(version)?;
        if !std::mem::replace(&mut self.has_committed, true) {
            sweep(&self.lake, |run| run != self.run.id && run.epoch <= self.run.id.epoch)?;
            let tables = self.pending_commits.iter().map(|pending_commit| &pending_commit.table);
            self.run.index.retain(tables.flat_map(|table| table.files.values()));
        }
        self.pin.iter().for_each(|pin| pin.move_to(self.merging.unwrap_or(version)));
        for (table, count) in added {
            self.pending_commits[table].index_newest(count)?;
        }
        Ok(commit)
    }

    /// Writes the deletion vectors and the list of transactions, and returns the entry that names them.
    fn seal(&mut self, reached: Option<Watermark>, transactions: &[Transaction]) -> Result<Entry> {
        let version = self.lake.state.version() + 1;
        let pending_commits = self.pending_commits.par_iter_mut().enumerate();
        let sealed = pending_commits.map(|(index, pending_commit)| pending_commit.seal(index, version));
        let tables: Vec<TableUpdate> =
            self.lake.store.spread(|| sealed.filter_map(Result::transpose).collect::<Result<_>>())?;
        let list = transactions::write(&self.run, transactions)?;

        let added = || tables.iter().flat_map(|table| &table.added);
        let rows =
            |kind| added().filter(|file| file.kind == kind).map(|file| u64::from(file.counted_rows())).sum();
        let rows_copied = rows(FileKind::Base);
        let changes = rows(FileKind::Changes);
        let new_files = added().filter(|file| file.kind != FileKind::Carried);
        let mut totals = self.lake.state.totals();
        totals.rows_copied += rows_copied;
        totals.changes += changes;
        totals.rescued_rows += new_files.map(|file| u64::from(file.rescued)).sum::<u64>();
        totals.time = reached.map_or(totals.time, |reached| totals.time.max(reached.time));
        if let Some(list) = &list {
            totals.time = totals.time.max(list.latest);
            totals.xid = totals.xid.max(list.xids.1);
        }
        let objects = added().flat_map(DataFile::objects).chain(list.iter().map(|list| &list.object));
        let commit = Commit {
            epoch: self.run.id.epoch,
            nonce: self.run.id.nonce,
            written: Time::now(),
            reached,
            totals,
            compaction: self.compaction,
            begun: self.run.note_committed(objects.map(|object| object.path.as_str())),
            transactions: list,
            rows_copied,
            changes,
        };
        let metadata =
            (version == 1 || self.metadata != self.lake.state.metadata).then(|| self.metadata.clone());
        let restored = self.delta.unrecorded.clone().into_iter().collect();
        Ok(Entry { commit, metadata, tables, restored })
    }

    fn write_checkpoint(&self, version: u64) -> Result<()> {
        let Lake { log, state, .. } = &self.lake;
        let size = || state.tables.iter().map(|table| FILES_PER_HEADER + table.files.len()).sum::<usize>();
        if version.is_multiple_of(CHECKPOINT_EVERY)
            || (version.is_multiple_of(SMALL_CHECKPOINT_EVERY) && size() <= SMALL_STATE_FILES)
        {
            log.write_checkpoint(version, state)?;
        }
        let older = version.saturating_sub(2 * SMALL_CHECKPOINT_EVERY);
        if older.is_multiple_of(SMALL_CHECKPOINT_EVERY) && !older.is_multiple_of(CHECKPOINT_EVERY) {
            log.remove_checkpoint(older)?;
        }
        Ok(())
    }
}
