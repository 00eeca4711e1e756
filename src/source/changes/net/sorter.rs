//! Sorts byte strings in bounded memory, by merging sorted runs from a temporary file.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::io::{BufRead, BufReader, Cursor, Write};
use std::ops::Range;

use crate::model::{Context, Result, using_temporary_file};
use crate::source::changes::spool::{Extent, SpillFile};

const RUN_BUFFER: usize = 16 << 10;

pub(super) struct Sorter {
    memory: usize,
    bytes: Vec<u8>,
    /// Each record's first eight bytes, which decide most comparisons, and its place in `bytes`.
    records: Vec<(u64, Range<usize>)>,
    file: SpillFile,
    runs: Vec<Extent>,
}

impl Sorter {
    pub fn new(memory: usize) -> Self {
        Self { memory, bytes: Vec::new(), records: Vec::new(), file: SpillFile::default(), runs: Vec::new() }
    }

    /// Adds the record that consists of `first`, in big-endian order, and the `rest`.
    pub fn push(&mut self, first: u64, rest: &[&[u8]]) -> Result<()> {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&first.to_be_bytes());
        rest.iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.records.push((first, start..self.bytes.len()));
        if self.bytes.len() + size_of_val(self.records.as_slice()) > self.memory {
            let run = self.file.append(|file| write_run(&mut self.bytes, &mut self.records, file))?;
            self.runs.push(run);
        }
        Ok(())
    }

    pub fn into_sorted(mut self) -> Result<Sorted> {
        let mut last = Vec::new();
        write_run(&mut self.bytes, &mut self.records, &mut last)?;
        let mut runs: Vec<Box<dyn BufRead>> = vec![Box::new(Cursor::new(last))];
        for run in self.runs {
            runs.push(Box::new(BufReader::with_capacity(RUN_BUFFER, run)));
        }
        let mut heads = BinaryHeap::new();
        for (at, run) in runs.iter_mut().enumerate() {
            let mut record = Vec::new();
            if read_record(run, &mut record)? {
                heads.push(Reverse((record, at)));
            }
        }
        Ok(Sorted { runs, heads })
    }
}

/// Moves the records into `run`, in order, each after its length.
fn write_run(bytes: &mut Vec<u8>, records: &mut Vec<(u64, Range<usize>)>, run: &mut dyn Write) -> Result<()> {
    records.sort_unstable_by(|one, other| {
        one.0.cmp(&other.0).then_with(|| bytes[one.1.clone()].cmp(&bytes[other.1.clone()]))
    });
    for (_, range) in records.drain(..) {
        run.write_all(&(range.len() as u32).to_le_bytes())?;
        run.write_all(&bytes[range])?;
    }
    bytes.clear();
    Ok(())
}

/// Returns false at the end of the run.
fn read_record(run: &mut dyn BufRead, record: &mut Vec<u8>) -> Result<bool> {
    let mut read = || {
        if run.fill_buf()?.is_empty() {
            return Ok(false);
        }
        let mut length = [0; 4];
        run.read_exact(&mut length)?;
        record.resize(u32::from_le_bytes(length) as usize, 0);
        run.read_exact(record).map(|()| true)
    };
    read().context(using_temporary_file)
}

/// The records of a [`Sorter`], from the least on.
pub(super) struct Sorted {
    runs: Vec<Box<dyn BufRead>>,
    /// The next record of each run that has one.
    heads: BinaryHeap<Reverse<(Vec<u8>, usize)>>,
}

impl Sorted {
    /// The next record, as its first number and the rest.
    pub fn peek(&self) -> Option<(u64, &[u8])> {
        let Reverse((record, _)) = self.heads.peek()?;
        record.split_first_chunk().map(|(first, rest)| (u64::from_be_bytes(*first), rest))
    }

    pub fn advance(&mut self) -> Result<()> {
        let Some(mut head) = self.heads.peek_mut() else { return Ok(()) };
        let Reverse((record, run)) = &mut *head;
        if !read_record(&mut self.runs[*run], record)? {
            PeekMut::pop(head);
        }
        Ok(())
    }
}
