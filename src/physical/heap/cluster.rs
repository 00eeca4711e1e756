//! A cluster as of the last record that it has taken. It replays only the files that it tracks.

use std::ops::ControlFlow;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::chunks::Chunks;
use super::page::{self, word};
use super::pages::{Folder, Pages};
use super::redo::{Action, HEAP, HEAP2};
use super::xacts::Xacts;
use crate::model::{Context, Error, Lsn, Phase, Result, Stop};
use crate::physical::fields::Fields;
use crate::physical::{
    ControlFile, Ending, Event, Files, Fork, Record, RelFileLocator, Version, WalLevel, WalSource, scan,
};

const XLOG: u8 = 0;
const TRANSACTION: u8 = 1;
const STORAGE: u8 = 2;
const CLOG: u8 = 3;
const DATABASE: u8 = 4;
const MULTIXACT: u8 = 6;
const RELMAP: u8 = 7;
const STANDBY: u8 = 8;
const SMGR_TRUNCATE_HEAP: u32 = 1;
/// Files with lower numbers are catalogs that have never been rewritten.
const FIRST_NORMAL_OID: u32 = 16384;
const PG_LARGEOBJECT: u32 = 2613;

/// The files that the WAL is replayed onto.
pub struct BaseBackup {
    pub files: Arc<dyn Files>,
    pub version: Version,
    pub control: ControlFile,
    /// Where replay begins.
    pub start: Lsn,
    /// No server was writing while they were copied.
    pub is_settled: bool,
    /// One is writing while they are read.
    pub is_live: bool,
}

pub struct Cluster {
    pub base_backup: Arc<BaseBackup>,
    /// Where the last record ends.
    pub position: Lsn,
    /// The database whose new files are tracked from their creation on.
    pub watched: Option<u32>,
    pub(super) pages: Pages,
    pub(super) xacts: Xacts,
    pub(super) chunks: Chunks,
    /// By their numbers alone, since a database can be a copy of another.
    tracked: HashSet<u32>,
    passed_over: HashSet<u32>,
    /// Files that were asked for after the WAL had been passed over.
    lacking: Mutex<Vec<u32>>,
    /// The `pg_filenode.map` files that the WAL has.
    maps: HashMap<Folder, Vec<u8>>,
    /// The last transaction's files go only with the next record, since its changes may still need them.
    dropping: Vec<RelFileLocator>,
}

/// What a record has done, for whoever follows the changes.
pub enum Applied<'a> {
    Nothing,
    Heap(Touch<'a>),
    /// Whole pages have been written to a tracked file.
    Copied(RelFileLocator),
    /// A file of the watched database has been made.
    Created(RelFileLocator),
    /// One has been cut to nothing. What it had can be read as `pages`, until that is discarded.
    Emptied {
        file: RelFileLocator,
        pages: RelFileLocator,
    },
    Commit(Ending),
    Abort(Ending),
    /// No older transaction is still running.
    OldestRunning(u32),
}

pub struct Touch<'a> {
    pub file: RelFileLocator,
    pub action: Action<'a>,
    /// The blocks of the new version and of the old.
    pub blocks: [u32; 2],
    /// A page was ahead of the record, so its tuples may not be the record's.
    pub is_stale: bool,
}

impl Cluster {
    /// The catalogs that have their first files are tracked in any case.
    pub fn new(base_backup: &Arc<BaseBackup>, tracked: impl IntoIterator<Item = u32>) -> Self {
        let (watched, chunks, passed_over, lacking, maps, dropping) = Default::default();
        Self {
            base_backup: Arc::clone(base_backup),
            position: base_backup.start,
            pages: Pages::new(base_backup),
            xacts: Xacts::new(&base_backup.files, base_backup.control.checkpoint.next_xid),
            tracked: tracked.into_iter().collect(),
            watched,
            chunks,
            passed_over,
            lacking,
            maps,
            dropping,
        }
    }

    /// Takes the records that end by `until`, or all, and says whether the WAL reaches so far.
    pub fn advance(
        &mut self,
        wal: &mut dyn WalSource,
        until: Option<Lsn>,
        (stop, phase): (&Stop, &Phase),
        mut each: impl FnMut(&mut Self, &Record<'_>, Applied<'_>) -> Result<()>,
    ) -> Result<bool> {
        let (format, last) = (wal.format(), until.unwrap_or(Lsn(u64::MAX)));
        let (mut is_reached, mut shown) = (self.position >= last, self.position);
        if !is_reached {
            scan(wal, self.position, stop, |record| {
                is_reached = record.end >= last;
                if record.end <= last {
                    let applied = self.apply(record)?;
                    each(self, record, applied)?;
                }
                if self.position.since(shown) >= 1 << 20 {
                    phase.advance(self.position.since(std::mem::replace(&mut shown, self.position)), 0);
                }
                Ok(if is_reached { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
        }
        Ok(is_reached || until.is_none_or(|until| until.0 < format.next_record(self.position).0 + 8))
    }

    #[inline]
    fn tracks(&mut self, file: RelFileLocator) -> bool {
        let tracks = self.is_tracked(file.file);
        if !tracks {
            self.passed_over.insert(file.file);
        }
        tracks
    }

    #[inline]
    fn is_tracked(&self, number: u32) -> bool {
        (number < FIRST_NORMAL_OID && number != PG_LARGEOBJECT) || self.tracked.contains(&number)
    }

    /// Fails unless all of these can be read. If a replay that tracks more would help, `lacking` then says so.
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

    pub fn lacking(&self) -> Vec<u32> {
        std::mem::take(&mut self.lacking.lock())
    }

    /// From here on. It must have been required.
    pub fn track(&mut self, file: RelFileLocator) {
        self.tracked.insert(file.file);
    }

    pub fn untrack(&mut self, file: RelFileLocator) {
        if self.tracked.remove(&file.file) {
            self.passed_over.insert(file.file);
            self.pages.forget(file);
        }
    }

    /// The id with its epoch, and whether the transaction may have written before the replay began.
    pub fn transaction(&self, xid: u32) -> (u64, bool) {
        (self.xacts.whole(xid), self.xacts.is_early(xid))
    }

    /// A tuple on a page that the last record has changed.
    #[inline]
    pub fn tuple(&self, file: RelFileLocator, block: u32, item: usize) -> Option<&[u8]> {
        page::tuple(self.pages.resident(file, block)?, item).ok()?
    }

    /// Makes a new tuple of a TOAST table known.
    pub fn note_chunk(&self, file: RelFileLocator, block: u32, tuple: &[u8]) -> Result<()> {
        self.chunks.note(file, block, tuple)
    }

    /// Says for which TOAST tables that is done from here on.
    pub fn note_chunks_of(&self, is_noted: impl Fn(&RelFileLocator) -> bool) {
        self.chunks.rescan_unless(is_noted);
    }

    #[inline]
    pub(super) fn apply<'a>(&mut self, record: &Record<'a>) -> Result<Applied<'a>> {
        while let Some(file) = self.dropping.pop() {
            self.truncate(file, 0);
        }
        self.position = record.end;
        let doing = || format!("cannot replay the WAL record at {}", record.lsn);
        match (record.rmgr, record.info & 0xF0) {
            (HEAP | HEAP2, _) | (XLOG, 0xA0 | 0xB0) => self.apply_blocks(record).context(doing),
            (XLOG | TRANSACTION, _) => self.apply_event(record),
            (STORAGE | CLOG | DATABASE | MULTIXACT | RELMAP | STANDBY, code) => {
                self.apply_other(record.rmgr, code, &mut Fields::new(record.body()?.main)).context(doing)
            }
            _ => Ok(Applied::Nothing),
        }
    }

    #[inline]
    fn apply_blocks<'a>(&mut self, record: &Record<'a>) -> Result<Applied<'a>> {
        let body = record.body()?;
        let mut blocks = body.blocks().filter(|block| block.fork == Fork::Main);
        let Some(first) = blocks.next().filter(|first| self.tracks(first.relation)) else {
            return Ok(Applied::Nothing);
        };
        let (second, action) = (blocks.next(), Action::parse(record, body.main)?);
        let numbers = [first.number, second.as_ref().unwrap_or(&first).number];
        let (mut touch, is_alone) =
            (Touch { file: first.relation, action, blocks: numbers, is_stale: false }, second.is_none());
        self.pages.make_room()?;
        for block in [first].into_iter().chain(second).chain(blocks) {
            let (file, number) = (block.relation, block.number);
            if let Some(image) = block.image.as_ref().filter(|image| image.is_applied) {
                self.pages.put(file, number, image.page()?);
                self.pages.change(file, number, |page| {
                    if !page::is_new(page) {
                        page::set_lsn(page, record.end);
                    }
                    page::check(page, None)
                })?;
            } else if !matches!(action, Action::Other) {
                if block.initializes {
                    self.pages.put(file, number, page::empty());
                } else if self.base_backup.is_live && !self.pages.is_changed(file, number) {
                    // The setting leaves no other trace when it is changed by a restart.
                    return Err(self.base_backup.unmendable());
                }
                self.pages.change(file, number, |page| {
                    if page::lsn(page) >= record.end {
                        touch.is_stale = true;
                        return Ok(());
                    }
                    page::set_lsn(page, record.end);
                    action
                        .redo(record.xid, &block, is_alone, page)
                        .context(|| format!("the WAL record at {} does not fit it", record.lsn))
                })?;
            }
        }
        Ok(match (record.rmgr, record.info & 0xF0) {
            (XLOG, 0xB0) => Applied::Copied(touch.file),
            (XLOG, _) => Applied::Nothing,
            _ => Applied::Heap(touch),
        })
    }

    fn apply_event<'a>(&mut self, record: &Record<'a>) -> Result<Applied<'a>> {
        match record.event()? {
            Some(Event::Commit(commit)) => {
                self.xacts.commit(&commit);
                self.dropping.extend(&commit.dropped);
                return Ok(Applied::Commit(commit));
            }
            Some(Event::Abort(abort)) => {
                self.dropping.extend(&abort.dropped);
                return Ok(Applied::Abort(abort));
            }
            Some(Event::Checkpoint(checkpoint)) if checkpoint.redo >= self.base_backup.start => {
                self.xacts.checkpoint(checkpoint)
            }
            Some(Event::Parameters(parameters)) if parameters.wal_level == WalLevel::Minimal => {
                return Err(Error::refused(format!(
                    "wal_level was minimal from {} on, so the WAL lacks rows",
                    record.lsn
                ))
                .hint("Choose a point before that, or a later backup."));
            }
            _ => {}
        }
        Ok(Applied::Nothing)
    }

    fn is_watched(&self, file: RelFileLocator) -> bool {
        self.watched.is_some_and(|database| [database, 0].contains(&file.database))
    }

    /// Frees the pages that an emptied file had.
    pub fn discard(&mut self, pages: RelFileLocator) {
        self.pages.forget(pages);
    }

    fn truncate(&mut self, file: RelFileLocator, blocks: u32) {
        if self.tracks(file) {
            self.pages.truncate(file, blocks);
        }
    }

    fn apply_other<'a>(&mut self, rmgr: u8, code: u8, fields: &mut Fields<'_>) -> Result<Applied<'a>> {
        let folder = |fields: &mut Fields<'_>| fields.bytes(8).map(|ids| (word(ids, 4), word(ids, 0)));
        match (rmgr, code, self.base_backup.version.major()) {
            (STORAGE, 0x10, _) => {
                let file = RelFileLocator::read(fields)?;
                if self.is_watched(file) && !self.passed_over.contains(&file.file) {
                    self.track(file);
                }
                // The number is that of the fork.
                if fields.u32()? == 0 {
                    self.truncate(file, 0);
                    return Ok(if self.is_watched(file) { Applied::Created(file) } else { Applied::Nothing });
                }
            }
            (STORAGE, 0x20, _) => {
                let (blocks, file) = (fields.u32()?, RelFileLocator::read(fields)?);
                if fields.u32()? & SMGR_TRUNCATE_HEAP != 0 {
                    let pages = (blocks == 0 && self.is_watched(file)).then(|| self.pages.set_aside(file));
                    self.truncate(file, blocks);
                    return Ok(pages.map_or(Applied::Nothing, |pages| Applied::Emptied { file, pages }));
                }
            }
            (DATABASE, 0x00, _) => self.replace_folder(folder(fields)?, Some(folder(fields)?))?,
            (DATABASE, 0x10, 15..) => self.replace_folder(folder(fields)?, None)?,
            (DATABASE, ..) => {
                let database = fields.u32()?;
                fields
                    .counted(4)?
                    .chunks(4)
                    .try_for_each(|tablespace| self.replace_folder((word(tablespace, 0), database), None))?;
            }
            (CLOG, 0x00, _) => self.xacts.begin_page(fields.u32()?),
            (MULTIXACT, 0x20, _) => self.xacts.create_multi(fields)?,
            (RELMAP, 0x00, _) => drop(self.maps.insert(folder(fields)?, fields.counted(1)?.to_vec())),
            (STANDBY, 0x10, _) => return Ok(Applied::OldestRunning(fields.skip(16)?.u32()?)),
            _ => {}
        }
        Ok(Applied::Nothing)
    }

    fn replace_folder(&mut self, folder: Folder, by: Option<Folder>) -> Result<()> {
        self.maps.remove(&folder);
        self.maps.extend(by.and_then(|by| Some((folder, self.maps.get(&by)?.clone()))));
        self.pages.replace_folder(folder, by)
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
