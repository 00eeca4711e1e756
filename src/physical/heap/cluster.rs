//! A cluster as of the last record that has been applied. Only the files that it tracks are replayed.

use std::ops::ControlFlow;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::Applied;
use super::chunks::Chunks;
use super::page::{self, word};
use super::pages::{Folder, Pages};
use super::xacts::Xacts;
use crate::model::{Error, Lsn, Phase, Result, Stop};
use crate::physical::oids::{FIRST_NORMAL_OBJECT_ID, PG_LARGEOBJECT};
use crate::physical::{BaseBackup, Record, RelFileLocator, WalSource, scan};

/// A base backup with the WAL replayed onto it up to a position.
pub struct Cluster {
    pub base_backup: Arc<BaseBackup>,
    /// Where the last record ends.
    pub position: Lsn,
    /// The database whose new files are tracked from their creation on.
    pub watched: Option<u32>,
    pub(super) pages: Pages,
    pub(super) xacts: Xacts,
    pub(super) chunks: Chunks,
    /// The files that are replayed, by their numbers alone, since a database can be a copy of another.
    tracked: HashSet<u32>,
    /// The files of which a record has been skipped.
    pub(super) passed_over: HashSet<u32>,
    /// The files that were required after a record of theirs had been skipped.
    lacking: Mutex<Vec<u32>>,
    /// The `pg_filenode.map` files that the WAL has.
    pub(super) maps: HashMap<Folder, Vec<u8>>,
    /// The files that the last transaction has dropped. They go with the next record, since its changes may
    /// need them.
    pub(super) dropping: Vec<RelFileLocator>,
}

impl Cluster {
    /// Starts at the backup's beginning. Catalogs that have never been rewritten are tracked besides
    /// `tracked`.
    pub fn new(base_backup: &Arc<BaseBackup>, tracked: impl IntoIterator<Item = u32>) -> Self {
        Self {
            base_backup: Arc::clone(base_backup),
            position: base_backup.start,
            pages: Pages::new(base_backup),
            xacts: Xacts::new(&base_backup.files, base_backup.control.checkpoint.next_xid),
            tracked: tracked.into_iter().collect(),
            watched: None,
            chunks: Chunks::default(),
            passed_over: HashSet::new(),
            lacking: Mutex::default(),
            maps: HashMap::new(),
            dropping: Vec::new(),
        }
    }

    /// Applies the records that end by `until`, or all. Returns whether the WAL reaches that far.
    pub fn advance(
        &mut self,
        wal: &mut dyn WalSource,
        until: Option<Lsn>,
        (stop, phase): (&Stop, &Phase),
        mut each: impl FnMut(&mut Self, &Record<'_>, Applied<'_>) -> Result<()>,
    ) -> Result<bool> {
        let format = wal.format();
        let last = until.unwrap_or(Lsn(u64::MAX));
        let mut is_reached = self.position >= last;
        let mut reported = self.position;
        if !is_reached {
            scan(wal, self.position, stop, |record| {
                is_reached = record.end >= last;
                if record.end <= last {
                    let applied = self.apply(record)?;
                    each(self, record, applied)?;
                }
                if self.position.since(reported) >= 1 << 20 {
                    phase.advance(self.position.since(std::mem::replace(&mut reported, self.position)), 0);
                }
                Ok(if is_reached { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
        }
        Ok(is_reached
            || until.is_none_or(|until| until.record_boundary() <= format.next_record(self.position)))
    }

    /// Whether the file's records are to be applied. If not, it remembers that one was skipped.
    #[inline]
    pub(super) fn tracks(&mut self, file: RelFileLocator) -> bool {
        let tracks = self.is_tracked(file.file);
        if !tracks {
            self.passed_over.insert(file.file);
        }
        tracks
    }

    #[inline]
    fn is_tracked(&self, number: u32) -> bool {
        (number < FIRST_NORMAL_OBJECT_ID && number != PG_LARGEOBJECT) || self.tracked.contains(&number)
    }

    /// Fails unless all these files can be read. [`Self::lacking`] then names those that another replay must
    /// track.
    pub fn require(&self, files: impl IntoIterator<Item = RelFileLocator>) -> Result<()> {
        let require = |file: RelFileLocator| {
            let length = self.pages.length(file);
            if self.passed_over.contains(&file.file) {
                self.lacking.lock().push(file.file);
                return Err(Error::refused(format!("the WAL of {file} has not been replayed")));
            }
            length.map(drop)
        };
        files.into_iter().map(require).collect::<Vec<_>>().into_iter().collect()
    }

    /// Takes the numbers of the files that [`Self::require`] has found untracked.
    pub fn lacking(&self) -> Vec<u32> {
        std::mem::take(&mut self.lacking.lock())
    }

    /// Tracks a file from here on. It must have been required.
    pub fn track(&mut self, file: RelFileLocator) {
        self.tracked.insert(file.file);
    }

    pub fn untrack(&mut self, file: RelFileLocator) {
        if self.tracked.remove(&file.file) {
            self.passed_over.insert(file.file);
            self.pages.forget(file);
        }
    }

    /// A transaction's id with its epoch, and whether it may have written before the replay began.
    pub fn transaction(&self, xid: u32) -> (u64, bool) {
        (self.xacts.whole(xid), self.xacts.is_early(xid))
    }

    /// A tuple on a page that the last record has changed.
    #[inline]
    pub fn tuple(&self, file: RelFileLocator, block: u32, item: usize) -> Option<&[u8]> {
        page::tuple(self.pages.resident(file, block)?, item).ok()?
    }

    /// Indexes a new tuple of a TOAST table.
    pub fn note_chunk(&self, file: RelFileLocator, block: u32, tuple: &[u8]) -> Result<()> {
        self.chunks.index_chunk(file, block, tuple)
    }

    /// Says which TOAST tables' new tuples are indexed from here on.
    pub fn index_chunks_of(&self, is_noted: impl Fn(&RelFileLocator) -> bool) {
        self.chunks.rescan_unless(is_noted);
    }

    /// Frees the pages that an emptied file had.
    pub fn discard(&mut self, pages: RelFileLocator) {
        self.pages.forget(pages);
    }

    /// The number of a mapped catalog's file.
    pub(super) fn mapped(&self, folder: Folder, oid: u32) -> Result<u32> {
        let dropped = || {
            Error::refused(format!(
                "the files of the database with oid {} are gone at {}",
                folder.1, self.position
            ))
        };
        let path = self.pages.base_folder(folder).map(|folder| format!("{folder}/pg_filenode.map"));
        let bytes = match (self.maps.get(&folder), &path) {
            (Some(bytes), _) => bytes.clone(),
            (None, Some(path)) => self.base_backup.files.whole(path)?.unwrap_or_default(),
            (None, None) => return Err(dropped()),
        };
        let summed = if self.base_backup.version.major() >= 16 { 520 } else { 504 };
        let is_sound =
            bytes.len() >= summed + 4 && crc_fast::crc32_iscsi(&bytes[..summed]) == word(&bytes, summed);
        let pairs = is_sound.then(|| bytes[8..summed].chunks(8).take(word(&bytes, 4) as usize));
        let pair = pairs.into_iter().flatten().find(|pair| word(pair, 0) == oid);
        pair.map(|pair| word(pair, 4)).ok_or_else(|| {
            Error::malformed(format!(
                "{} is missing or damaged",
                self.base_backup.files.name(&path.unwrap_or_default())
            ))
        })
    }
}
