//! Commits pending commits to the log, and then shows them to Delta and Iceberg.

use std::collections::BTreeSet;
use std::sync::Arc;

use rayon::prelude::*;

use super::key_index::KeyIndex;
use super::pending_commit::PendingCommit;
use super::sweep::sweep;
use super::{Merged, Run, WriteOptions};
use crate::lake::horizon::{WRITER, pins};
use crate::lake::iceberg::Publisher;
use crate::lake::state::LakeState;
use crate::lake::{
    CatalogFaults, Commit, Entry, FileKind, Header, Horizon, Lake, LakeMetadata, PRIVATE, StateDir, Table,
    Totals, deletion_vector, delta, transactions,
};
use crate::model::{Error, ErrorKind, Result, TableName, Time, Transaction, UniqueNames, url_component};
use crate::schema::Watermark;
use crate::store::{CommitLog, Pin, Store};

/// These stay, so that any part of history is read from near by.
const CHECKPOINT_EVERY: u64 = 100;
const SMALL_CHECKPOINT_EVERY: u64 = 10;
/// In files.
const SMALL_STATE: usize = 500;

#[derive(Default)]
pub struct Tally {
    pub commits: u64,
    pub transactions: u64,
    pub changes: u64,
    pub rows_copied: u64,
}

pub struct Writer {
    pub lake: Lake,
    /// What the next commit will say about the source.
    pub metadata: LakeMetadata,
    /// One for each of the lake's tables, in the same order.
    pub pending_commits: Vec<PendingCommit>,
    pub run: Arc<Run>,
    pub(super) iceberg: Publisher,
    pub(super) delta: delta::Publisher,
    /// Its first commit has fenced every earlier writer.
    has_committed: bool,
    /// Its commits only rearrange files.
    pub compaction: bool,
    /// The entry whose number another writer has taken.
    refused: Option<Entry>,
    /// An entry that was sent to a bucket without an answer. It may arrive at any time, until its number is taken.
    in_doubt: Option<u64>,
    /// Besides its files, it keeps the entries after its own from expiring, whose numbers fence it.
    pin: Option<Pin>,
    /// The commit whose files the oldest running merge reads.
    pub merging: Option<u64>,
    /// How long the lake had gone without a commit when it was opened.
    pub idle: std::time::Duration,
    /// The merges of tables whose rows the next entry changes. They get the entry after that.
    pub(super) deferred: Vec<Merged>,
    /// What it has committed since this was last taken.
    pub tally: Tally,
}

impl Writer {
    /// For a lake that has no entry yet, or none that counts.
    pub fn create(
        store: &Store,
        existing: Option<Lake>,
        metadata: LakeMetadata,
        write_options: WriteOptions,
    ) -> Result<Self> {
        let lake = existing.unwrap_or_else(|| {
            Lake::new(store, CommitLog::new(store, PRIVATE), LakeState::new(metadata.clone()))
        });
        Self::open(lake, metadata, write_options)
    }

    pub fn open(lake: Lake, mut metadata: LakeMetadata, write_options: WriteOptions) -> Result<Self> {
        lake.store.check_put_if_absent(&format!("{PRIVATE}/probe"))?;
        let pin = (lake.state.version() > 0).then(|| lake.pin_writer()).transpose()?.flatten();
        let (before, mut iceberg) = (&lake.state.metadata.formats, Publisher::new(&lake.store, &metadata)?);
        metadata.formats.settle(before, &lake.store, lake.state.version() + 1)?;
        metadata.avoid_missed_deletion_vectors();
        metadata.protected = true;
        let checked = match metadata.formats == *before && lake.state.metadata.protected {
            true => lake.due_tables_at_start(),
            false => (0..lake.state.tables.len()).collect(),
        };
        let mut delta = delta::Publisher::default();
        if metadata.formats.delta {
            delta.check(&lake, &checked)?;
        }
        // Under other settings it is caught up by the commit that records them.
        if metadata.formats == *before {
            lake.store.spread(|| iceberg.publish(&lake, &checked))?;
            lake.remove_unused_formats(&checked)?;
        }
        let mut writer = Self { iceberg, delta, pin, ..Self::over(lake, metadata, write_options, true)? };
        writer.doubt_vacuumed_tables();
        Ok(writer)
    }

    /// For a reader: what it writes stays in memory, and it can only `pretend` to commit.
    pub fn in_memory(lake: &Lake) -> Result<Self> {
        let copy = Lake { store: lake.store.overlay(), ..lake.clone() };
        Self::over(copy, lake.state.metadata.clone(), WriteOptions::default(), false)
    }

    fn over(lake: Lake, metadata: LakeMetadata, write_options: WriteOptions, writes: bool) -> Result<Self> {
        let index = KeyIndex::new(&StateDir::of(&lake.store, &metadata, None).path, writes);
        let run = Arc::new(Run::new(
            &lake.store,
            lake.state.last.as_ref().map_or(0, |commit| commit.epoch) + 1,
            write_options,
            index,
        )?);
        let pending_commits = lake
            .state
            .tables
            .iter()
            .map(|table| PendingCommit::new(table.clone(), true, &run, metadata.max_file_bytes))
            .collect();
        let idle = lake.state.last.as_ref().map_or(0.0, |last| last.written.seconds_ago());
        Ok(Self {
            idle: std::time::Duration::from_secs_f64(idle),
            lake,
            metadata,
            pending_commits,
            run,
            iceberg: Publisher::default(),
            has_committed: false,
            compaction: false,
            refused: None,
            delta: delta::Publisher::default(),
            in_doubt: None,
            pin: None,
            merging: None,
            deferred: Vec::new(),
            tally: Tally::default(),
        })
    }

    /// Adds a table that awaits its base, and returns its place.
    pub fn add_table(&mut self, name: &TableName) -> usize {
        // Folders must differ by more than case, since the lake may be copied to any file system.
        let folders = || {
            self.pending_commits
                .iter()
                .map(|pending_commit| &pending_commit.table.header)
                .filter_map(|header| Some((header, header.folder.split_once('/')?)))
        };
        let sibling = folders()
            .find(|(header, _)| header.name.schema == name.schema)
            .map(|(_, (schema, _))| schema.to_owned());
        let schemas = || UniqueNames::besides(folders().map(|(_, (schema, _))| schema).chain([PRIVATE]));
        let schema = sibling.unwrap_or_else(|| schemas().claim(&url_component(&name.schema)));
        let mut tables = UniqueNames::besides(
            folders()
                .filter(|(_, (taken, _))| *taken == schema)
                .map(|(_, (_, table))| table)
                .chain(["_delta_log"]),
        );
        let folder = format!("{schema}/{}", tables.claim(&url_component(&name.table)));
        let table = Table::new(Header::new(name.clone(), folder, self.lake.state.position()));
        self.pending_commits.push(PendingCommit::new(table, false, &self.run, self.metadata.max_file_bytes));
        self.pending_commits.len() - 1
    }

    /// Writes the changes of every leaf that holds `least` bytes or more.
    pub fn flush(&mut self, least: usize) -> Result<()> {
        self.lake.store.spread(|| {
            self.pending_commits.par_iter_mut().try_for_each(|pending_commit| pending_commit.flush(least))
        })
    }

    /// Writes the changes of the largest leaves, if all hold more than half of `most` bytes, and says what is left.
    pub fn make_room(&mut self, most: usize) -> Result<usize> {
        let sizes = |writer: &Self| {
            writer.pending_commits.iter().flat_map(PendingCommit::pending_bytes).collect::<Vec<_>>()
        };
        let held = sizes(self);
        if held.iter().sum::<usize>() > most / 2 {
            self.flush(held.iter().sum::<usize>() / (2 * held.len()))?;
        }
        Ok(sizes(self).iter().sum())
    }

    pub fn is_dirty(&self) -> bool {
        self.metadata != self.lake.state.metadata
            || self.has_restored()
            || self.lake.state.has_withheld_rows()
            || self.pending_commits.iter().any(PendingCommit::is_dirty)
    }

    /// The epoch and nonce that its commits bear.
    pub fn id(&self) -> (u32, u32) {
        (self.run.id.epoch, self.run.id.nonce)
    }

    fn seal(&mut self, reached: Option<Watermark>, transactions: &[Transaction]) -> Result<Entry> {
        let version = self.lake.state.version() + 1;
        let sealed = self
            .pending_commits
            .par_iter_mut()
            .enumerate()
            .map(|(index, pending_commit)| pending_commit.seal(index, version));
        let tables: Vec<_> =
            self.lake.store.spread(|| sealed.collect::<Result<Vec<_>>>())?.into_iter().flatten().collect();
        let added = || tables.iter().flat_map(|table| &table.added);
        let rows = |kind| added().filter(|file| file.kind == kind).map(|file| u64::from(file.rows)).sum();
        let (rows_copied, changes) = (rows(FileKind::Base), rows(FileKind::Changes));
        let rescued: u64 =
            added().filter(|file| file.kind != FileKind::Carried).map(|file| u64::from(file.rescued)).sum();
        let (list, before) = (transactions::write(&self.run, transactions)?, self.lake.state.totals());
        let objects = added().flat_map(|file| file.links.iter().chain([&file.object]));
        let commit = Commit {
            epoch: self.run.id.epoch,
            nonce: self.run.id.nonce,
            written: Time::now(),
            reached,
            totals: Totals {
                time: list
                    .iter()
                    .map(|list| list.latest)
                    .chain(reached.map(|reached| reached.time))
                    .fold(before.time, Time::max),
                xid: list.iter().map(|list| list.xids.1).fold(before.xid, u64::max),
                rows_copied: before.rows_copied + rows_copied,
                changes: before.changes + changes,
                rescued_rows: before.rescued_rows + rescued,
            },
            compaction: self.compaction,
            begun: self.run.settle(
                objects.chain(list.iter().map(|list| &list.object)).map(|object| object.path.as_str()),
            ),
            transactions: list,
            rows_copied,
            changes,
        };
        let metadata =
            (version == 1 || self.metadata != self.lake.state.metadata).then(|| self.metadata.clone());
        let restored = self.delta.unrecorded.clone().into_iter().collect();
        Ok(Entry { commit, metadata, tables, restored })
    }

    /// Makes `lake` show what a commit would.
    pub fn pretend(&mut self, reached: Watermark, transactions: &[Transaction]) -> Result<()> {
        let entry = self.seal(Some(reached), transactions)?;
        self.lake.pretended.push(entry.clone());
        self.lake.state.apply(entry).map(drop)
    }

    /// Commits the pending commits as one entry, and publishes it.
    pub(super) fn append(
        &mut self,
        reached: Option<Watermark>,
        transactions: &[Transaction],
    ) -> Result<Commit> {
        reached.iter().try_for_each(|reached| self.arrange(reached.lsn))?;
        let (version, entry) = (self.lake.state.version() + 1, self.seal(reached, transactions)?);
        let added: Vec<_> = entry.tables.iter().map(|update| (update.table, update.added.len())).collect();
        let appended = self.lake.log.append(version, &entry);
        let unanswered = |error: &Error| matches!(error.kind(), ErrorKind::Io | ErrorKind::Interrupted);
        if self.lake.store.is_remote() && appended.as_ref().is_err_and(unanswered) {
            self.in_doubt = Some(version);
        }
        if !appended? {
            self.refused = Some(entry);
            return Err(self.lake.taken_over());
        }
        if !self.pin.as_ref().is_some_and(Pin::has_stood) {
            self.pin = Pin::take(&self.lake.store, &pins(), WRITER, version - 1);
            // The number may have been free only because its entry had expired.
            if self.lake.newest_horizon()? > version {
                return Err(self.lake.taken_over());
            }
        }
        self.tally.commits += u64::from(reached.is_some());
        self.tally.transactions += transactions.len() as u64;
        self.tally.changes += entry.commit.changes;
        self.tally.rows_copied += entry.commit.rows_copied;
        self.delta.unrecorded.clear();
        self.lake.last_steps = self.lake.state.apply(entry)?;
        // Iceberg is not to list again what an expiry has removed. In a bucket, a look is a request.
        if !self.lake.store.is_remote() || version.is_multiple_of(SMALL_CHECKPOINT_EVERY) {
            self.lake.follow_horizon()?;
        }
        if self.metadata.formats.delta {
            self.delta.publish(&self.lake)?;
            // Where each look is a request, a run looks at all tables only if it has found nothing else to do.
            if !self.has_committed && self.lake.last_steps.is_empty() && self.lake.store.is_remote() {
                self.restore_delta_logs(&(0..self.lake.state.tables.len()).collect())?;
            }
        }
        self.lake.store.spread(|| self.iceberg.publish(&self.lake, &self.lake.due_tables()))?;
        self.doubt_vacuumed_tables();
        if self.metadata.formats.since == version {
            self.lake.remove_unused_formats(&self.lake.due_tables())?;
        }
        // After both, so that what lies before a checkpoint is never in need of repair.
        self.write_checkpoint(version)?;
        if !std::mem::replace(&mut self.has_committed, true) {
            sweep(&self.lake, |run| run != self.run.id && run.epoch <= self.run.id.epoch)?;
            self.run.index.retain(
                self.pending_commits.iter().flat_map(|pending_commit| pending_commit.table.files.values()),
            );
        }
        self.pin.iter().for_each(|pin| pin.move_to(self.merging.unwrap_or(version)));
        added.into_iter().try_for_each(|(table, count)| self.pending_commits[table].index_newest(count))?;
        self.lake.commit(version)
    }

    /// For a follower, as often as it likes: Iceberg gets the commits that it has been waiting to take.
    pub fn publish_waiting(&mut self) -> Result<()> {
        self.iceberg.publish(&self.lake, &BTreeSet::new())?;
        if self.iceberg.has_lost_files() {
            self.doubt_vacuumed_tables();
        }
        Ok(())
    }

    /// Gives Iceberg those commits now: before an expiry, which would stop at them, and when the writer has to end.
    pub fn end_iceberg_wait(&mut self) -> Result<()> {
        self.iceberg.end_wait(&self.lake)
    }

    /// They change while the writer waits, since the catalog answers in its own time.
    pub fn catalog_faults(&self) -> &CatalogFaults {
        &self.iceberg.catalog_faults
    }

    /// Before an expiry: a bucket learns at once how far the pin has moved.
    pub fn renew_pin(&self) {
        self.pin.iter().for_each(Pin::renew);
    }

    /// After an expiry: Iceberg and its catalog stop listing the snapshots that have gone.
    pub fn expired(&mut self, horizon: Horizon) -> Result<()> {
        self.lake.horizon = std::cmp::max_by_key(self.lake.horizon, horizon, |horizon| horizon.version);
        self.iceberg.announce(&self.lake);
        Ok(())
    }

    /// A small state gets more checkpoints, of which only the last two stay.
    fn write_checkpoint(&self, version: u64) -> Result<()> {
        let Lake { log, state, .. } = &self.lake;
        let is_small =
            || state.tables.iter().map(|table| 3 + table.files.len()).sum::<usize>() <= SMALL_STATE;
        if version.is_multiple_of(CHECKPOINT_EVERY)
            || (version.is_multiple_of(SMALL_CHECKPOINT_EVERY) && is_small())
        {
            log.write_checkpoint(version, state)?;
        }
        let older = version.saturating_sub(2 * SMALL_CHECKPOINT_EVERY);
        match older.is_multiple_of(SMALL_CHECKPOINT_EVERY) && !older.is_multiple_of(CHECKPOINT_EVERY) {
            true => log.remove_checkpoint(older),
            false => Ok(()),
        }
    }

    /// After a commit that has lost its race: its masks go, and its files are loose again.
    pub fn take_back(&mut self) -> Result<()> {
        let deletion_vector = (self.run.id.epoch, self.run.id.nonce, self.lake.state.version() + 1);
        for update in self.refused.take().into_iter().flat_map(|entry| entry.tables) {
            update.added.iter().for_each(|file| self.run.loosen(&file.object.path));
            self.lake.store.remove(&deletion_vector::key(
                &self.pending_commits[update.table].table.header.folder,
                deletion_vector,
            ))?;
        }
        Ok(())
    }

    /// Starts again from the lake's newest commit, unless a writer that began after this one has made it.
    /// The files that no pending commit has taken stay good.
    pub fn rebase(&mut self) -> Result<bool> {
        if self.lake.refresh()? {
            // Its writer may not live to publish the last commit, which ours builds on.
            let (lake, due) = (&self.lake, self.lake.last_steps.iter().map(|step| step.table).collect());
            self.iceberg.forget();
            let unsure = &self.delta.forget() | &due;
            lake.state.metadata.formats.delta.then(|| self.delta.check(lake, &unsure)).transpose()?;
            self.iceberg.publish(lake, &due)?;
        }
        let (lake, metadata) = (&self.lake, &mut self.metadata);
        metadata.clone_from(&lake.state.metadata);
        metadata.protected = true;
        metadata.formats.settle(&lake.state.metadata.formats, &lake.store, lake.state.version() + 1)?;
        let pending_commit =
            |table: &Table| PendingCommit::new(table.clone(), true, &self.run, self.metadata.max_file_bytes);
        self.pending_commits = self.lake.state.tables.iter().map(pending_commit).collect();
        Ok(self
            .lake
            .state
            .last
            .as_ref()
            .is_none_or(|last| last.epoch < self.run.id.epoch || (last.epoch, last.nonce) == self.id()))
    }

    /// For a run none of whose commits has failed.
    pub fn close(&mut self) -> Result<()> {
        self.iceberg.finish(&self.lake)?;
        match self.run.is_announced() {
            true if self.run.settle(std::iter::empty()).1.is_empty() => self.run.retract()?,
            true => sweep(&self.lake, |run| run == self.run.id)?,
            false => {}
        }
        self.refuse_vacuumed_tables()
    }

    /// Removes what this run wrote and did not commit. The log is read again, since a commit that reported
    /// a failure may have got there all the same.
    pub fn abandon(&self) -> Result<Option<Lake>> {
        let lake = Lake::find(&self.lake.store)?;
        if self.in_doubt > Some(lake.as_ref().map_or(0, |lake| lake.state.version())) {
            // Its files must stay. The next run takes the number first, and then sweeps.
            return Err(Error::new(ErrorKind::Io, format!("a commit may yet reach {}", self.lake.store)));
        }
        if let Some(lake) = &lake {
            self.run.announce_again()?;
            sweep(lake, |run| run == self.run.id)?;
        }
        Ok(lake)
    }
}

impl Lake {
    /// Whether it has, or has had, any row or any stretch of history.
    pub fn holds_anything(&self) -> bool {
        self.state.tables.iter().any(|table| table.past.count > 0 || !table.header.spans.is_empty())
    }

    /// Files that hold no value of any row, the newest first. They may have expired.
    pub fn keys_without_values(&self) -> impl Iterator<Item = String> {
        let transactions = self.state.last.iter().filter_map(|commit| commit.transactions.as_ref());
        transactions.map(|file| file.object.path.clone()).chain([self.log.entry_key(1)])
    }

    fn pin_writer(&self) -> Result<Option<Pin>> {
        let pin = Pin::take(&self.store, &pins(), WRITER, self.state.version());
        if self.newest_horizon()? > self.state.version() { Err(self.taken_over()) } else { Ok(pin) }
    }

    pub fn taken_over(&self) -> Error {
        Error::new(ErrorKind::Fenced, format!("another pg_arrow has taken over {}", self.store)).hint(
            "This one is fenced and has stopped, and nothing is lost. Run one sync at a time on a lake.",
        )
    }

    /// Whether an outage is over.
    pub fn is_writable(&self) -> bool {
        let key = format!("{PRIVATE}/probe");
        let probe = || {
            self.log.latest().and_then(|_| self.store.put(&key, b"")).and_then(|()| self.store.remove(&key))
        };
        probe().err().is_none_or(|error| error.kind() != ErrorKind::Io)
    }

    /// Removes a lake that holds nothing.
    pub fn erase(self) -> Result<()> {
        self.store.remove_folder(PRIVATE)
    }
}
