//! A table as it will be after the next commit, and the way back to what it was.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::sync::Arc;

use hashbrown::HashMap;
use roaring::RoaringBitmap;

use super::change_buffer::ChangeBuffer;
use super::files::FileSpec;
use super::generate::Guessed;
use super::labels::UnknownLabels;
use super::old_rows::OldRows;
use super::{NewFile, Run};
use crate::lake::delta::Contents;
use crate::lake::entry::TableUpdate;
use crate::lake::file_metadata::Liveness;
use crate::lake::schema_version::SchemaVersion;
use crate::lake::table::{Address, Past};
use crate::lake::{Chunk, DataFile, FileKind, Header, Table, deletion_vector, links};
use crate::model::{Lsn, Result, Time};
use crate::types::RowsBuilder;

/// How much of its work a pending commit does. A reader of the journal may need less than all.
#[derive(Clone, Copy, PartialEq)]
pub enum ApplyDepth {
    /// It keeps the table's rows and its changes.
    Whole,
    /// Its changes are complete, but versions are looked up only for the values that the server left out.
    Changes,
    /// It only counts the rows that changes make.
    Count,
}

/// One table with what has been written or buffered for it since the last commit.
pub struct PendingCommit {
    pub table: Table,
    pub depth: ApplyDepth,
    /// Why the table's rows may not be the source's any more. Changes are still taken, for the feed.
    pub resnapshot_reason: Option<String>,
    /// How many values have been rescued in this run.
    pub rescued: u64,
    pub(super) run: Arc<Run>,
    pub(super) max_file_bytes: u64,
    pub(super) unknown_labels: UnknownLabels,
    /// By file, the guessed rows that no change has replaced yet.
    pub(super) guesses: Vec<(u32, Guessed)>,
    /// The changes that are still in memory, by leaf.
    pub(super) buffers: HashMap<u32, ChangeBuffer>,
    /// Tries the values of composite types before they are pushed.
    pub(super) probe: Option<RowsBuilder>,
    /// By file, the dead rows that have been read or changed since the last commit.
    deletion_vectors: BTreeMap<u32, RoaringBitmap>,
    committed: Committed,
    pub(super) old_rows: Option<OldRows>,
    /// For a halted table that has lost columns, what Delta and Iceberg are to show.
    pub(super) last_state: Option<Contents>,
}

/// The table as of the last commit, as far as it is needed to go back.
#[derive(Default)]
struct Committed {
    /// `None` for a table that no commit names yet.
    header: Option<Header>,
    past: Past,
    /// How many chunks it had.
    chunks: usize,
    /// By file, the liveness of the files that have been touched since.
    liveness_changes: BTreeMap<u32, Liveness>,
    /// Since then, rows have only moved from some files to others.
    is_compaction: bool,
}

impl Committed {
    fn of(table: &Table) -> Self {
        let Table { header, past, chunks, .. } = table;
        Self { header: Some(header.clone()), past: past.clone(), chunks: chunks.len(), ..Self::default() }
    }

    fn has_schema_version_of(&self, header: &Header) -> bool {
        self.header
            .as_ref()
            .is_some_and(|committed| committed.current_schema_version() == header.current_schema_version())
    }
}

/// What the log says about new files, besides what writing them has shown.
pub(super) struct Placement {
    pub kind: FileKind,
    pub leaf: u32,
    pub key: Vec<u32>,
    pub first: (Lsn, i64),
    pub last: Lsn,
}

impl Placement {
    /// The log's entry for a file with the columns of a schema version.
    pub fn of(&self, file: NewFile, schema_version: usize) -> DataFile {
        let &Self { kind, leaf, first, last, .. } = self;
        let NewFile { object, rows, rescued, stats, partition, .. } = file;
        DataFile {
            object,
            kind,
            leaf,
            schema_version,
            key: self.key.clone(),
            rows,
            rescued,
            first,
            last,
            links: None,
            stats,
            partition,
            portable: true,
            chunk: None,
            restated: false,
            liveness: Liveness::default(),
        }
    }
}

impl PendingCommit {
    pub(super) fn new(mut table: Table, is_committed: bool, run: &Arc<Run>, max_file_bytes: u64) -> Self {
        table.files.retain(|_, file| file.is_live());
        let committed = if is_committed { Committed::of(&table) } else { Committed::default() };
        Self {
            table,
            depth: ApplyDepth::Whole,
            resnapshot_reason: None,
            rescued: 0,
            run: Arc::clone(run),
            max_file_bytes,
            unknown_labels: UnknownLabels::new(),
            guesses: Vec::new(),
            buffers: HashMap::new(),
            probe: None,
            deletion_vectors: BTreeMap::new(),
            committed,
            old_rows: None,
            last_state: None,
        }
    }

    /// The table's current columns.
    pub(super) fn schema_version(&self) -> Result<&SchemaVersion> {
        self.table.header.schema_version(self.table.header.current_schema_version())
    }

    /// Comes once the table's rows no longer count.
    pub fn clear_resnapshot_reason(&mut self) {
        self.resnapshot_reason = None;
        self.unknown_labels.clear();
        self.probe = None;
    }

    /// How this table's files of a kind are written. Changes go into one file, so that their addresses are known
    /// beforehand.
    pub(super) fn spec<'a>(&'a self, schema_version: &'a SchemaVersion, kind: FileKind) -> FileSpec<'a> {
        let max_bytes = (kind != FileKind::Changes).then_some(self.max_file_bytes);
        FileSpec { run: &self.run, table_folder: &self.table.header.folder, schema_version, kind, max_bytes }
    }

    /// Gives new files the table's next numbers.
    pub(super) fn add(&mut self, files: Vec<NewFile>, placement: &Placement) {
        let schema_version = self.table.header.current_schema_version();
        for file in files {
            self.table.push(placement.of(file, schema_version));
        }
    }

    /// Adds a change file with its links and its dead rows. `files` has just that file.
    pub(super) fn add_changes(
        &mut self,
        files: Vec<NewFile>,
        placement: &Placement,
        links: &[Address],
        dead: RoaringBitmap,
    ) -> Result<()> {
        self.add(files, placement);
        let number = self.table.past.count;
        let links = links::write(&self.run, links)?;
        self.table.files.entry(number).and_modify(|file| file.links = links);
        self.deletion_vectors.insert(number, dead);
        self.count_dead(number);
        Ok(())
    }

    /// A file's dead rows. After changing them, call `count_dead`.
    pub(super) fn deletion_vector(&mut self, number: u32) -> Result<&mut RoaringBitmap> {
        Ok(match self.deletion_vectors.entry(number) {
            btree_map::Entry::Occupied(known) => known.into_mut(),
            btree_map::Entry::Vacant(unknown) => {
                unknown.insert(deletion_vector::read(&self.run.store, &self.table, self.table.file(number)?)?)
            }
        })
    }

    /// Takes a file's changed dead rows into its metadata. The next commit writes its deletion vector.
    pub(super) fn count_dead(&mut self, number: u32) {
        let dead =
            self.deletion_vectors.get(&number).map_or(0, |deletion_vector| deletion_vector.len() as u32);
        if self.table.files.get(&number).is_some_and(|file| file.liveness.dead != dead) {
            self.update_liveness(number, |liveness| (liveness.dead, liveness.deletion_vector) = (dead, None));
        }
    }

    /// Changes a file's liveness, in a way that can be rolled back.
    pub(super) fn update_liveness(&mut self, number: u32, change: impl FnOnce(&mut Liveness)) {
        let Some(file) = self.table.files.get_mut(&number) else { return };
        if number <= self.committed.past.count {
            self.committed.liveness_changes.entry(number).or_insert_with(|| file.liveness.clone());
        }
        change(&mut file.liveness);
    }

    /// The files that have been written since the last commit.
    pub fn staged(&self) -> impl Iterator<Item = &DataFile> {
        self.table.files.range(self.committed.past.count + 1..).map(|(_, file)| file)
    }

    pub(super) fn is_staged(&self, number: u32) -> bool {
        number > self.committed.past.count
    }

    pub(super) fn staged_mut(&mut self, number: u32) -> Option<&mut DataFile> {
        self.table.files.get_mut(&number).filter(|_| number > self.committed.past.count)
    }

    /// Whether the next commit changes the table's header or its files. Buffered changes do not count.
    pub fn is_dirty(&self) -> bool {
        self.has_touched_files()
            || self.table.chunks.len() > self.committed.chunks
            || self.committed.header.as_ref() != Some(&self.table.header)
    }

    fn has_touched_files(&self) -> bool {
        self.staged().next().is_some() || self.has_touched_old_files()
    }

    pub(super) fn has_touched_old_files(&self) -> bool {
        !self.committed.liveness_changes.is_empty()
    }

    /// Whether rows have come or gone since the last commit. Everything must have been flushed.
    pub(super) fn has_row_changes(&self) -> bool {
        self.has_touched_files() && !self.committed.is_compaction
    }

    /// Comes before rows are moved to other files. The commit must follow with no change in between.
    pub(super) fn note_compaction(&mut self) {
        self.committed.is_compaction = !self.has_row_changes();
    }

    /// Goes back to the last commit.
    pub fn roll_back(&mut self) -> Result<()> {
        let header = &mut self.table.header;
        *header = self
            .committed
            .header
            .clone()
            .unwrap_or_else(|| Header::new(header.name.clone(), header.folder.clone(), header.joined));
        for (number, liveness) in std::mem::take(&mut self.committed.liveness_changes) {
            self.table.files.entry(number).and_modify(|file| file.liveness = liveness);
        }
        self.resnapshot_reason = None;
        self.last_state = None;
        self.unknown_labels.clear();
        self.buffers.clear();
        self.deletion_vectors.clear();
        self.guesses.clear();
        self.table.past = self.committed.past.clone();
        self.table.chunks.truncate(self.committed.chunks);
        self.committed.is_compaction = false;
        self.old_rows = None;
        let staged = self.table.files.split_off(&(self.table.past.count + 1));
        staged.values().flat_map(DataFile::objects).try_for_each(|object| self.run.discard(&object.path))
    }

    /// Writes the deletion vectors of commit `version`, and returns the table's part of its entry. Everything must
    /// have been flushed.
    pub(super) fn seal(&mut self, index: usize, version: u64) -> Result<Option<TableUpdate>> {
        let deletion_vectors = std::mem::take(&mut self.deletion_vectors);
        if !self.is_dirty() {
            return Ok(None);
        }
        let before = self.committed.header.as_ref().filter(|before| !before.spans.is_empty());
        if before.is_some_and(|before| before.description.key != self.table.header.description.key) {
            self.table.header.key_since = Some(self.table.past.changed);
        }
        self.write_deletion_vectors(&deletion_vectors, version)?;
        let chunks = self.seal_chunks()?;
        self.run.note_committed(self.table.waiting_objects().map(|file| file.path.as_str()));
        let added = self.staged().cloned().collect();
        let mut is_compaction =
            self.committed.is_compaction && self.committed.has_schema_version_of(&self.table.header);
        let mut withheld = BTreeSet::new();
        if let Some(old) = self.rewritten_old_rows() {
            is_compaction = !old.are_changed;
            let live = self.table.numbered().filter(|(_, file)| file.is_live()).map(|(number, _)| number);
            withheld = live.filter(|number| !old.files.contains(number)).collect();
        }
        self.old_rows = None;
        let before = std::mem::replace(&mut self.committed, Committed::of(&self.table));
        let liveness_of = |number| Some((number, self.table.files.get(&number)?.liveness.clone()));
        let header = &self.table.header;
        let update = TableUpdate {
            table: index,
            header: (before.header.as_ref() != Some(header)).then(|| header.clone()),
            added,
            chunks,
            liveness_changes: before.liveness_changes.into_keys().filter_map(liveness_of).collect(),
            is_compaction,
            withheld,
            last_state: self.last_state.take(),
        };
        for (_, file) in self.table.files.extract_if(.., |_, file| !file.is_live()) {
            self.run.file_cache.evict(&file);
            self.run.index.remove_file(&file);
        }
        Ok(Some(update))
    }

    /// Returns the chunks that are new to the log. The files of one whose window has closed already are removed,
    /// unless they have become a snapshot's.
    fn seal_chunks(&mut self) -> Result<Vec<Chunk>> {
        let new = self.table.chunks.split_off(self.committed.chunks);
        let (open, closed): (Vec<_>, Vec<_>) =
            new.into_iter().partition(|chunk| self.table.header.wants(chunk));
        if !closed.is_empty() {
            let staged: BTreeSet<&str> = self.staged().map(|file| file.object.path.as_str()).collect();
            let files = closed.into_iter().flat_map(|chunk| chunk.files);
            files
                .filter(|file| !staged.contains(&*file.object.path))
                .try_for_each(|file| file.discard(&self.run))?;
        }
        self.table.update_chunks(open.clone());
        Ok(open)
    }

    /// Stores those that have changed, in one file. A data file with no dead rows or no live rows needs none.
    fn write_deletion_vectors(
        &mut self,
        dead_rows: &BTreeMap<u32, RoaringBitmap>,
        version: u64,
    ) -> Result<()> {
        let is_unwritten = |file: &DataFile| {
            file.liveness.deletion_vector.is_none() && (1..file.rows).contains(&file.liveness.dead)
        };
        let (numbers, bitmaps): (Vec<u32>, Vec<_>) = dead_rows
            .iter()
            .filter(|(number, _)| self.table.files.get(number).is_some_and(is_unwritten))
            .unzip();
        if bitmaps.is_empty() {
            return Ok(());
        }
        let folder = &self.table.header.folder;
        self.run.mark_folder(folder)?;
        let written =
            deletion_vector::write(&self.run.store, folder, self.run.id.vector_file(version), &bitmaps)?;
        for (number, deletion_vector) in numbers.into_iter().zip(written) {
            self.update_liveness(number, |liveness| {
                if liveness.vector_bytes_written == 0 {
                    liveness.first_dead_at = Some(Time::now());
                }
                liveness.vector_bytes_written += u64::from(deletion_vector.bytes);
                liveness.deletion_vector = Some(deletion_vector);
            });
        }
        Ok(())
    }
}
