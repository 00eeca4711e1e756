//! The pages of relations: those that the WAL has changed, in memory or in a temporary file, over the base
//! backup's.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;
use roaring::RoaringBitmap;

use super::page::{self, PAGE, Page};
use super::spill::{SLOTS, Spill};
use crate::model::{Error, ErrorKind, Lsn, Result};
use crate::physical::oids::{DEFAULT_TABLESPACE, GLOBAL_TABLESPACE};
use crate::physical::{BaseBackup, RelFileLocator};

const RESIDENT_PAGES: usize = 12 << 10;
/// How many pages leave memory together.
const SPILLED_PAGES: usize = 256;
/// How many pages are read at once. They stay in the processor's cache until they are decoded.
const READ_PAGES: u32 = 32;

/// A tablespace and a database.
pub type Folder = (u32, u32);

/// The pages of all tracked relations.
pub struct Pages {
    base_backup: Arc<BaseBackup>,
    relations: HashMap<RelFileLocator, Relation>,
    /// For a folder that the WAL has copied, the backup's folder that it comes from; `None` if it was created
    /// or dropped.
    copied_from: HashMap<Folder, Option<Folder>>,
    /// Pages in the order in which they came into memory.
    queue: VecDeque<(RelFileLocator, u32)>,
    free_slots: u32,
    /// How many times a relation's pages have been set aside.
    set_aside: u32,
}

/// What the WAL has done to one relation's file.
#[derive(Default)]
struct Relation {
    /// How many of the backup's blocks are still part of the file, if it has been truncated.
    base_blocks: Option<u32>,
    /// One past the last block that the WAL has.
    end: u32,
    resident: HashMap<u32, Box<Page>>,
    spill: Spill,
    /// The blocks that a record could not be applied to. A later record may initialize them again.
    broken: RoaringBitmap,
    /// Why the first of those could not.
    reason: Option<Error>,
}

impl Relation {
    fn has(&self, block: u32) -> bool {
        self.resident.contains_key(&block) || self.spill.blocks.contains(block) || self.broken.contains(block)
    }
}

impl Pages {
    pub fn new(base_backup: &Arc<BaseBackup>) -> Self {
        Self {
            base_backup: Arc::clone(base_backup),
            relations: HashMap::new(),
            copied_from: HashMap::new(),
            queue: VecDeque::new(),
            free_slots: SLOTS,
            set_aside: 0,
        }
    }

    /// The path of the backup's folder for a database's files, if it has one.
    pub fn base_folder(&self, folder: Folder) -> Option<String> {
        self.copied_from.get(&folder).copied().unwrap_or(Some(folder)).map(|folder| self.folder_path(folder))
    }

    fn folder_path(&self, (tablespace, database): Folder) -> String {
        let BaseBackup { version, control, .. } = &*self.base_backup;
        match tablespace {
            GLOBAL_TABLESPACE => "global".into(),
            DEFAULT_TABLESPACE => format!("base/{database}"),
            _ => format!("pg_tblspc/{tablespace}/PG_{version}_{}/{database}", control.catalog_version),
        }
    }

    fn path(&self, file: RelFileLocator, block: u32) -> String {
        let folder = (file.tablespace, file.database);
        let folder = self.base_folder(folder).unwrap_or_else(|| self.folder_path(folder));
        match block / self.base_backup.control.file_blocks {
            0 => format!("{folder}/{}", file.file),
            segment => format!("{folder}/{}.{segment}", file.file),
        }
    }

    pub fn describe(&self, file: RelFileLocator, block: u32) -> String {
        format!(
            "block {} of {}",
            block % self.base_backup.control.file_blocks,
            self.base_backup.files.name(&self.path(file, block))
        )
    }

    /// How many of the backup's blocks can still be part of the file.
    fn base_limit(&self, file: RelFileLocator) -> u32 {
        match self.copied_from.get(&(file.tablespace, file.database)) {
            Some(None) => 0,
            _ => self.relations.get(&file).and_then(|relation| relation.base_blocks).unwrap_or(u32::MAX),
        }
    }

    /// The file's length in blocks.
    pub fn length(&self, file: RelFileLocator) -> Result<u32> {
        let limit = self.base_limit(file);
        let BaseBackup { files, control, is_settled, .. } = &*self.base_backup;
        let mut length = 0;
        for first in (0..limit).step_by(control.file_blocks as usize) {
            let path = self.path(file, first);
            match files.size(&path)? {
                None if first == 0 => {
                    return Err(Error::malformed(format!("{} is missing", files.name(&path))));
                }
                None if files
                    .size(&self.path(file, first.saturating_add(control.file_blocks)))?
                    .is_none() =>
                {
                    break;
                }
                Some(size) if *is_settled && !size.is_multiple_of(PAGE as u64) => {
                    return Err(Error::malformed(format!(
                        "{} ends inside a page, at byte {size}",
                        files.name(&path)
                    )));
                }
                Some(size @ 1..) => {
                    length = first.saturating_add((size / PAGE as u64).min(control.file_blocks.into()) as u32)
                }
                _ => {}
            }
        }
        Ok(length.min(limit).max(self.relations.get(&file).map_or(0, |relation| relation.end)))
    }

    fn check(&self, page: &Page, block: u32) -> Result<()> {
        page::check(page, self.base_backup.control.has_checksums.then_some(block))
    }

    /// Reads a page from the backup; `None` if the file ends before it.
    fn read_base(&self, file: RelFileLocator, block: u32) -> Result<Option<Box<Page>>> {
        let path = self.path(file, block);
        let mut page = Box::new([0; PAGE]);
        let at = u64::from(block % self.base_backup.control.file_blocks) * PAGE as u64;
        if block >= self.base_limit(file)
            || self.base_backup.files.size(&path)?.is_none_or(|size| size < at + PAGE as u64)
        {
            return Ok(None);
        }
        self.base_backup.files.read_at(&path, at, &mut page[..])?;
        self.check(&page, block).map(|()| Some(page))
    }

    /// A page that is not in memory.
    fn load(&self, file: RelFileLocator, block: u32) -> Result<Option<Box<Page>>> {
        let spilled =
            self.relations.get(&file).map(|relation| relation.spill.read(block)).transpose()?.flatten();
        if spilled.is_some() { Ok(spilled) } else { self.read_base(file, block) }
    }

    /// Passes one page to `each`, as of the `position` that has been replayed.
    pub fn read<T>(
        &self,
        file: RelFileLocator,
        block: u32,
        position: Lsn,
        each: impl FnOnce(&Page) -> Result<T>,
    ) -> Result<T> {
        let read = || match self.relations.get(&file) {
            Some(Relation { broken, reason: Some(reason), .. }) if broken.contains(block) => {
                Err(reason.clone())
            }
            Some(relation) if relation.resident.contains_key(&block) => {
                each(not_ahead(&relation.resident[&block], position)?)
            }
            // A file grows by several blocks at once, and the WAL has only those that were then used.
            _ => each(not_ahead(&self.load(file, block)?.unwrap_or_else(page::empty), position)?),
        };
        read().map_err(|error| self.name_in_error(error, file, block))
    }

    fn name_in_error(&self, error: Error, file: RelFileLocator, block: u32) -> Error {
        if error.kind() == ErrorKind::Malformed {
            error.context(format!("cannot read {}", self.describe(file, block)))
        } else {
            error
        }
    }

    /// Passes a range of pages to `each`, in order.
    pub fn scan(
        &self,
        file: RelFileLocator,
        blocks: Range<u32>,
        position: Lsn,
        mut each: impl FnMut(u32, &Page) -> Result<()>,
    ) -> Result<()> {
        let relation = self.relations.get(&file);
        let limit = self.base_limit(file);
        let per_file = self.base_backup.control.file_blocks;
        let is_changed = |block: u32| block >= limit || relation.is_some_and(|relation| relation.has(block));
        let mut buffer = vec![[0; PAGE]; READ_PAGES as usize];
        let mut first = blocks.start;
        while first < blocks.end {
            let path = self.path(file, first);
            let start = first - first % per_file;
            let end = blocks.end.min(start.saturating_add(per_file));
            let size = if first < limit { self.base_backup.files.size(&path)?.unwrap_or(0) } else { 0 };
            let stored = start.saturating_add((size / PAGE as u64).min(per_file.into()) as u32);
            let mut reader = (first < stored).then(|| self.base_backup.files.open(&path)).transpose()?;
            for from in (first..end).step_by(READ_PAGES as usize) {
                let some = from..end.min(from.saturating_add(READ_PAGES));
                let held = from..some.end.min(stored);
                if let Some(read) = reader.as_mut().filter(|_| !held.clone().all(is_changed)) {
                    read(u64::from(from - start) * PAGE as u64, buffer[..held.len()].as_flattened_mut())?;
                }
                for (block, page) in some.zip(&buffer) {
                    match held.contains(&block) && !is_changed(block) {
                        true => {
                            (self.check(page, block).and_then(|()| each(block, not_ahead(page, position)?)))
                                .map_err(|error| self.name_in_error(error, file, block))?
                        }
                        false => self.read(file, block, position, |page| each(block, page))?,
                    }
                }
            }
            first = end;
        }
        Ok(())
    }

    pub fn is_changed(&self, file: RelFileLocator, block: u32) -> bool {
        self.relations.get(&file).is_some_and(|relation| relation.has(block))
    }

    /// A page that a record has just changed.
    #[inline]
    pub fn resident(&self, file: RelFileLocator, block: u32) -> Option<&Page> {
        self.relations.get(&file)?.resident.get(&block).map(|page| &**page)
    }

    pub fn put(&mut self, file: RelFileLocator, block: u32, page: Box<Page>) {
        let relation = self.relations.entry(file).or_default();
        relation.end = relation.end.max(block.saturating_add(1));
        relation.broken.remove(block);
        if relation.resident.insert(block, page).is_none() {
            self.queue.push_back((file, block));
        }
    }

    /// Changes a page. A damaged page, or a change that does not fit it, is an error only when the page is
    /// read.
    #[inline]
    pub fn change(
        &mut self,
        file: RelFileLocator,
        block: u32,
        change: impl FnOnce(&mut Page) -> Result<()>,
    ) -> Result<()> {
        let changed =
            match self.relations.get_mut(&file).and_then(|relation| relation.resident.get_mut(&block)) {
                Some(page) => change(page),
                None => match self.relations.get(&file) {
                    Some(relation) if relation.broken.contains(block) => Ok(()),
                    _ => {
                        let page = self
                            .load(file, block)
                            .and_then(|page| page.ok_or_else(|| Error::malformed("the file ends before it")));
                        page.and_then(|mut page| change(&mut page).map(|()| self.put(file, block, page)))
                    }
                },
            };
        match changed {
            Err(error) if error.kind() == ErrorKind::Malformed => {
                let relation = self.relations.entry(file).or_default();
                relation.end = relation.end.max(block.saturating_add(1));
                relation.resident.remove(&block);
                relation.reason =
                    relation.reason.take().filter(|_| !relation.broken.is_empty()).or(Some(error));
                relation.broken.insert(block);
                Ok(())
            }
            other => other,
        }
    }

    /// Moves the oldest pages out of memory, if there are too many.
    #[inline]
    pub fn make_room(&mut self) -> Result<()> {
        if self.queue.len() > RESIDENT_PAGES { self.spill_oldest() } else { Ok(()) }
    }

    fn spill_oldest(&mut self) -> Result<()> {
        let mut oldest = HashMap::<_, Vec<_>>::new();
        for (file, block) in self.queue.drain(..self.queue.len() - (RESIDENT_PAGES - SPILLED_PAGES)) {
            let page = self.relations.get_mut(&file).and_then(|relation| relation.resident.remove(&block));
            page.into_iter().for_each(|page| oldest.entry(file).or_default().push((block, page)));
        }
        oldest.into_iter().try_for_each(|(file, pages)| {
            let pages = pages.iter().map(|(block, page)| (*block, &**page));
            self.relations.entry(file).or_default().spill.write(pages, &mut self.free_slots)
        })
    }

    /// Truncates a file. One that is created or dropped is truncated to nothing.
    pub fn truncate(&mut self, file: RelFileLocator, blocks: u32) {
        let relation = self.relations.entry(file).or_default();
        relation.base_blocks = Some(relation.base_blocks.map_or(blocks, |before| before.min(blocks)));
        relation.end = relation.end.min(blocks);
        relation.resident.retain(|&block, _| block < blocks);
        relation.resident.shrink_to_fit();
        relation.spill.truncate(blocks);
        relation.broken.remove_range(blocks..);
    }

    /// Moves the pages that the WAL has given a file to a locator that no real file has, and returns that.
    pub fn set_aside(&mut self, file: RelFileLocator) -> RelFileLocator {
        self.set_aside = self.set_aside.wrapping_add(1);
        let aside = RelFileLocator { tablespace: 0, database: self.set_aside, file: file.file };
        let relation = self.relations.remove(&file).unwrap_or_default();
        self.queue.extend(relation.resident.keys().map(|&block| (aside, block)));
        self.relations.insert(aside, Relation { base_blocks: Some(0), ..relation });
        aside
    }

    pub fn forget(&mut self, file: RelFileLocator) {
        self.relations.remove(&file);
    }

    /// Makes a database's folder a copy of another as that is now, or else empty.
    pub fn replace_folder(&mut self, folder: Folder, by: Option<Folder>) -> Result<()> {
        let is_in = |file: &RelFileLocator, folder: Folder| (file.tablespace, file.database) == folder;
        self.relations.retain(|file, _| !is_in(file, folder));
        self.copied_from
            .insert(folder, by.and_then(|by| self.copied_from.get(&by).copied().unwrap_or(Some(by))));
        let mut copies = Vec::new();
        for (file, relation) in self.relations.iter().filter(|(file, _)| by.is_some_and(|by| is_in(file, by)))
        {
            let Relation { base_blocks, end, broken, reason, .. } = relation;
            let mut copy = Relation {
                base_blocks: *base_blocks,
                end: *end,
                broken: broken.clone(),
                reason: reason.clone(),
                ..Relation::default()
            };
            let mut put =
                |block, page: &Page| copy.spill.write([(block, page)].into_iter(), &mut self.free_slots);
            for block in &relation.spill.blocks {
                relation.spill.read(block)?.into_iter().try_for_each(|page| put(block, &page))?;
            }
            relation.resident.iter().try_for_each(|(&block, page)| put(block, page))?;
            copies.push((RelFileLocator { tablespace: folder.0, database: folder.1, file: file.file }, copy));
        }
        self.relations.extend(copies);
        Ok(())
    }
}

#[inline]
fn not_ahead(page: &Page, position: Lsn) -> Result<&Page> {
    match page::lsn(page) {
        lsn if lsn > position => Err(Error::malformed(format!(
            "it was written at {lsn}, and the WAL has been read only up to {position}"
        ))
        .hint(
            "Pages cannot be rewound. Some WAL is missing, or the files have changed since they were copied.",
        )),
        _ => Ok(page),
    }
}
