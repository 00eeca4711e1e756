//! Applies one WAL record to a cluster, and says what it has done.

use super::page::{self, word};
use super::pages::Folder;
use super::{Cluster, HeapAction};
use crate::model::{Context, Error, Result};
use crate::physical::fields::Fields;
use crate::physical::rmgr::{
    CLOG, DATABASE, HEAP, HEAP2, MULTIXACT, RELMAP, STANDBY, STORAGE, TRANSACTION, XLOG,
};
use crate::physical::{Event, Fork, Record, RelFileLocator, TransactionEnd, WalLevel};

const SMGR_TRUNCATE_HEAP: u32 = 1;

/// What a record has done, for a caller that captures changes.
pub enum Applied<'a> {
    Nothing,
    Heap(HeapChange<'a>),
    /// Whole pages have been written to a tracked file.
    Copied(RelFileLocator),
    /// A file of the watched database has been made.
    Created(RelFileLocator),
    /// A file has been truncated to nothing. Its former pages can be read as `pages`, until that is
    /// discarded.
    Emptied {
        file: RelFileLocator,
        pages: RelFileLocator,
    },
    Commit(TransactionEnd),
    Abort(TransactionEnd),
    /// No older transaction is still running.
    OldestRunning(u32),
}

/// What a heap record has done to a tracked file.
pub struct HeapChange<'a> {
    pub file: RelFileLocator,
    pub action: HeapAction<'a>,
    /// The blocks of the new version and of the old.
    pub blocks: [u32; 2],
    /// A page was ahead of the record, so its tuples may not be the record's.
    pub is_stale: bool,
}

impl Cluster {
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
        let second = blocks.next();
        let action = HeapAction::parse(record, body.main)?;
        let numbers = [first.number, second.as_ref().unwrap_or(&first).number];
        let mut touch = HeapChange { file: first.relation, action, blocks: numbers, is_stale: false };
        let is_alone = second.is_none();
        self.pages.make_room()?;
        for block in [first].into_iter().chain(second).chain(blocks) {
            let file = block.relation;
            let number = block.number;
            if let Some(image) = block.image.as_ref().filter(|image| image.is_applied) {
                self.pages.put(file, number, image.page()?);
                self.pages.change(file, number, |page| {
                    if !page::is_new(page) {
                        page::set_lsn(page, record.end);
                    }
                    page::check(page, None)
                })?;
            } else if !matches!(action, HeapAction::Other) {
                if block.initializes {
                    self.pages.put(file, number, page::empty());
                } else if self.base_backup.is_live && !self.pages.is_changed(file, number) {
                    // The setting leaves no other trace when it is changed by a restart.
                    return Err(self.base_backup.torn_page_refusal());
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
                let blocks = fields.u32()?;
                let file = RelFileLocator::read(fields)?;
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
}
