//! The changed pages of one relation that do not fit in memory, in a temporary file.
//!
//! Appending costs the kernel far less than scattered writes do, but needs a map from blocks to slots. Once
//! the maps have used their share of memory, further pages lie past the slots, each at its offset in the
//! relation.

use std::fs::File;
use std::io::{self, IoSlice, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;

use hashbrown::HashMap;
use roaring::RoaringBitmap;

use super::page::{PAGE, Page};
use crate::model::{Context, Result, using_temporary_file};

/// The slots of all relations together: 8 GiB of pages, and some 20 MB of maps.
pub const SLOTS: u32 = 1 << 20;

/// One relation's spilled pages.
#[derive(Default)]
pub struct Spill {
    file: Option<File>,
    pub blocks: RoaringBitmap,
    /// The slot of each block. A block keeps its slot even while it is truncated away.
    slots: HashMap<u32, u32>,
}

impl Spill {
    fn offset(&self, block: u32) -> u64 {
        let slot = self.slots.get(&block).map_or(u64::from(SLOTS) + u64::from(block), |&slot| slot.into());
        slot * PAGE as u64
    }

    pub fn read(&self, block: u32) -> Result<Option<Box<Page>>> {
        let Some(file) = self.file.as_ref().filter(|_| self.blocks.contains(block)) else { return Ok(None) };
        let mut page = Box::new([0; PAGE]);
        file.read_exact_at(&mut page[..], self.offset(block))
            .context(using_temporary_file)
            .map(|()| Some(page))
    }

    /// Writes pages, among which no block may come twice. `free` is what is left of the [`SLOTS`].
    pub fn write<'a>(&mut self, pages: impl Iterator<Item = (u32, &'a Page)>, free: &mut u32) -> Result<()> {
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok).context(using_temporary_file)?;
        let written = self.write_to(&file, pages, free);
        self.file = Some(file);
        written.context(using_temporary_file)
    }

    fn write_to<'a>(
        &mut self,
        mut file: &File,
        pages: impl Iterator<Item = (u32, &'a Page)>,
        free: &mut u32,
    ) -> io::Result<()> {
        let end = self.slots.len() as u64 * PAGE as u64;
        let mut appended = Vec::new();
        for (block, page) in pages {
            self.blocks.insert(block);
            if *free == 0 || self.slots.contains_key(&block) {
                file.write_all_at(page, self.offset(block))?;
            } else {
                *free -= 1;
                self.slots.insert(block, self.slots.len() as u32);
                appended.push(IoSlice::new(page));
            }
        }
        file.seek(SeekFrom::Start(end))?;
        let mut rest = &mut appended[..];
        while !rest.is_empty() {
            match file.write_vectored(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(bytes) => IoSlice::advance_slices(&mut rest, bytes),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub fn truncate(&mut self, blocks: u32) {
        self.blocks.remove_range(blocks..);
        if self.blocks.is_empty() {
            *self = Self::default();
        }
    }
}
