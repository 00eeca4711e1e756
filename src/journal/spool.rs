//! Holds records in order: in memory up to a limit, and past it in a file that has no name.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::model::{Context, Cursor, Result, Stop};

/// The temporary file that spools spill into. They can share one, since there may be a spool for each of thousands of
/// partitions. Its space is freed when the last of them is empty, and no kill can leave its bytes behind, excluded
/// columns among them.
pub struct Scratch {
    folder: PathBuf,
    file: std::sync::Weak<File>,
    end: u64,
}

impl Scratch {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), file: std::sync::Weak::new(), end: 0 }
    }
}

/// A queue of records in bounded memory.
#[derive(Clone)]
pub struct Spool {
    memory_bytes: usize,
    /// Records, each behind its 32-bit length.
    tail: Vec<u8>,
    /// The file, offset and length of each earlier tail.
    spilled: Vec<(Arc<File>, u64, usize)>,
}

impl Spool {
    pub fn new(memory_bytes: usize) -> Self {
        Self { memory_bytes, tail: Vec::new(), spilled: Vec::new() }
    }

    #[inline]
    pub fn push(&mut self, scratch: &mut Scratch, parts: &[&[u8]]) -> Result<()> {
        push_record(&mut self.tail, parts);
        if self.tail.len() >= self.memory_bytes { self.spill(scratch) } else { Ok(()) }
    }

    fn spill(&mut self, scratch: &mut Scratch) -> Result<()> {
        let failed = || format!("cannot write a temporary file in {}", scratch.folder.display());
        let file = match scratch.file.upgrade() {
            Some(file) => file,
            None => {
                let file = Arc::new(tempfile::tempfile_in(&scratch.folder).context(failed)?);
                scratch.file = Arc::downgrade(&file);
                scratch.end = 0;
                file
            }
        };
        file.write_all_at(&self.tail, scratch.end).context(failed)?;
        self.spilled.push((file, scratch.end, self.tail.len()));
        scratch.end += self.tail.len() as u64;
        self.tail.clear();
        self.tail.shrink_to(2 * self.memory_bytes);
        Ok(())
    }

    /// Lends out every record, and leaves the spool empty.
    #[inline]
    pub fn drain(&mut self, stop: &Stop, each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.read(stop, each).map(|()| self.clear())
    }

    /// Lends out every record. `stop` is checked only between spilled blocks.
    #[inline]
    pub fn read(&self, stop: &Stop, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut block = Vec::new();
        for (file, start, bytes) in &self.spilled {
            stop.check()?;
            block.resize(*bytes, 0);
            file.read_exact_at(&mut block, *start).context(|| "cannot read a temporary file")?;
            records(&block).try_for_each(|record| each(record?))?;
        }
        records(&self.tail).try_for_each(|record| each(record?))
    }

    #[inline]
    pub fn clear(&mut self) {
        self.tail.clear();
        self.spilled.clear();
    }
}

/// The parts make one record.
#[inline]
pub fn push_record(block: &mut Vec<u8>, parts: &[&[u8]]) {
    block.extend_from_slice(&(parts.iter().map(|part| part.len()).sum::<usize>() as u32).to_be_bytes());
    parts.iter().for_each(|part| block.extend_from_slice(part));
}

/// The records of a block in which each stands behind its 32-bit length.
#[inline]
pub fn records(block: &[u8]) -> impl Iterator<Item = Result<&[u8]>> {
    let mut block = Cursor::new(block);
    std::iter::from_fn(move || {
        (!block.rest().is_empty()).then(|| block.value().map(Option::unwrap_or_default))
    })
}
