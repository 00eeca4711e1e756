//! A run's right to write to a lake, and the pending commits of its tables.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rayon::prelude::*;

use super::folders::Folders;
use super::key_index::KeyIndex;
use super::patrol::Patrol;
use super::pending_commit::PendingCommit;
use super::sweep::sweep;
use super::{Merged, Run, WriteOptions};
use crate::lake::exclusions::ExcludedColumns;
use crate::lake::state::LakeState;
use crate::lake::{Entry, Header, Lake, LakeMetadata, PRIVATE, StateDir, Table, delta, iceberg};
use crate::model::{Result, TableName};
use crate::store::{CommitLog, Pin, Store};

/// Counts what a writer has committed.
#[derive(Default)]
pub struct Tally {
    pub commits: u64,
    pub transactions: u64,
    pub changes: u64,
    pub rows_copied: u64,
}

/// Collects changes for a lake, commits them to its log, and publishes them to Delta and Iceberg.
pub struct Writer {
    /// The lake as of the last commit.
    pub lake: Lake,
    /// What the next commit will say about the source and the settings.
    pub metadata: LakeMetadata,
    /// One for each of the lake's tables, in the same order.
    pub pending_commits: Vec<PendingCommit>,
    pub run: Arc<Run>,
    /// Its commits only rearrange files, so a sync that they overtake may go on.
    pub compaction: bool,
    /// The commit whose files the oldest running merge reads.
    pub merging: Option<u64>,
    /// How long the lake had gone without a commit when it was opened.
    pub idle: Duration,
    /// What it has committed since the caller last took this.
    pub tally: Tally,
    pub(super) iceberg: iceberg::Publisher,
    pub(super) delta: delta::Publisher,
    pub(super) patrol: Patrol,
    /// Its first commit has fenced every earlier writer.
    pub(super) has_committed: bool,
    /// The entry whose number another writer has taken.
    pub(super) refused: Option<Entry>,
    /// An entry that was sent to a bucket without an answer. It may arrive at any time, until its number is taken.
    pub(super) in_doubt: Option<u64>,
    /// Keeps its files from expiring, and also the later entries whose numbers fence it.
    pub(super) pin: Option<Pin>,
    /// The merges of tables whose rows the next entry changes. They get the entry after that.
    pub(super) deferred: Vec<Merged>,
    /// By table, the excluded columns that halted tables still have. The next commit removes them.
    pub(super) unapplied_exclusions: BTreeMap<usize, ExcludedColumns>,
    /// Those of `pending_commits`, once a table has been added.
    folders: Option<Folders>,
}

impl Writer {
    /// Opens the `existing` lake, or else starts a new one. Nothing is stored before the first commit.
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

    /// Also repairs the Delta and Iceberg tables that a dead run has left behind, or another program has written to.
    pub fn open(lake: Lake, mut metadata: LakeMetadata, write_options: WriteOptions) -> Result<Self> {
        lake.store.check_put_if_absent(&format!("{PRIVATE}/probe"))?;
        let pin = if lake.state.version() > 0 { lake.pin_writer()? } else { None };
        let iceberg = iceberg::Publisher::new(&lake.store, &metadata)?;
        metadata.formats.prepare_commit(
            &lake.state.metadata.formats,
            &lake.store,
            lake.state.version() + 1,
        )?;
        metadata.avoid_missed_deletion_vectors();
        metadata.protected = true;
        let mut writer = Self {
            iceberg,
            pin,
            unapplied_exclusions: lake.state.excluded_columns_of_halted_tables(),
            ..Self::new(lake, metadata, write_options, true)?
        };
        writer.repair_at_start()?;
        Ok(writer)
    }

    /// For a reader of the journal: what it writes stays in memory, and it can only `commit_in_memory` to commit.
    pub fn in_memory(lake: &Lake) -> Result<Self> {
        let copy = Lake { store: lake.store.overlay(), ..lake.clone() };
        Self::new(copy, lake.state.metadata.clone(), WriteOptions::default(), false)
    }

    fn new(lake: Lake, metadata: LakeMetadata, write_options: WriteOptions, writes: bool) -> Result<Self> {
        let index = KeyIndex::new(&StateDir::of(&lake.store, &metadata, None).path, writes);
        let last = lake.state.last.as_ref();
        let epoch = last.map_or(0, |last| last.epoch) + 1;
        let mut writer = Self {
            run: Arc::new(Run::new(&lake.store, epoch, write_options, index)?),
            idle: Duration::from_secs_f64(last.map_or(0.0, |last| last.written.seconds_ago())),
            lake,
            metadata,
            pending_commits: Vec::new(),
            compaction: false,
            merging: None,
            tally: Tally::default(),
            iceberg: iceberg::Publisher::default(),
            delta: delta::Publisher::default(),
            patrol: Patrol::default(),
            has_committed: false,
            refused: None,
            in_doubt: None,
            pin: None,
            deferred: Vec::new(),
            unapplied_exclusions: BTreeMap::new(),
            folders: None,
        };
        writer.reset_pending_commits();
        Ok(writer)
    }

    /// Starts each table's pending commit from the lake's state.
    pub(super) fn reset_pending_commits(&mut self) {
        let start =
            |table: &Table| PendingCommit::new(table.clone(), true, &self.run, self.metadata.max_file_bytes);
        self.pending_commits = self.lake.state.tables.iter().map(start).collect();
        self.folders = None;
    }

    /// Adds a table that awaits its snapshot, and returns its place.
    pub fn add_table(&mut self, name: &TableName) -> usize {
        let headers = self.pending_commits.iter().map(|pending_commit| &pending_commit.table.header);
        let folder = self.folders.get_or_insert_with(|| Folders::of(headers)).claim(name);
        let header = Header::new(name.clone(), folder, self.lake.state.position());
        let max_file_bytes = self.metadata.max_file_bytes;
        self.pending_commits.push(PendingCommit::new(Table::new(header), false, &self.run, max_file_bytes));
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

    /// Whether a commit would change anything besides the lake's position.
    pub fn is_dirty(&self) -> bool {
        self.metadata != self.lake.state.metadata
            || self.has_restored()
            || !self.unapplied_exclusions.is_empty()
            || self.lake.state.has_withheld_rows()
            || self.pending_commits.iter().any(PendingCommit::is_dirty)
    }

    /// The epoch and nonce that its commits bear.
    pub fn id(&self) -> (u32, u32) {
        (self.run.id.epoch, self.run.id.nonce)
    }

    /// Ends a run none of whose commits has failed: brings Iceberg and its catalog up to date, and removes the files
    /// that no commit names.
    pub fn close(&mut self) -> Result<()> {
        self.iceberg.finish(&self.lake)?;
        if self.run.has_uncommitted_files() {
            sweep(&self.lake, |run| run == self.run.id)?;
        } else if self.run.has_marks() {
            self.run.remove_marks()?;
        }
        self.refuse_vacuumed_tables()
    }
}
