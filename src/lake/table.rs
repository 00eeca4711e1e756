//! A table of the lake: its header, and its data files by number.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Chunk, DataFile, FileKind, Header};
use crate::model::{Error, Lsn, Result};
use crate::store::Stored;

/// A table's header and files, as of one commit.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Table {
    pub header: Header,
    /// By number. Of the dead files it has only those of the last commit, unless it was read back for time travel.
    pub files: BTreeMap<u32, DataFile>,
    pub past: Past,
    /// What its unfinished copy has read so far, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub chunks: Vec<Chunk>,
}

/// A summary of all the files that a table has had, dead ones included.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Past {
    /// How many there have been. Their numbers count from 1.
    pub count: u32,
    /// The earliest position from which a row counts.
    pub first: Option<Lsn>,
    /// The position of the last change or snapshot.
    pub changed: Lsn,
    /// The last position at which rows were written again into other files.
    pub carried: Lsn,
    /// The oids of the leaves that have had files.
    pub leaves: BTreeSet<u32>,
    /// The ids of the columns that have been part of a key.
    pub keys: BTreeSet<u32>,
}

/// One version of a row: a file's number, and the row's place in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub file: u32,
    pub row: u32,
}

impl Address {
    /// The link of a change that replaces no row.
    pub const NONE: Self = Self { file: 0, row: 0 };

    /// Both numbers in one.
    pub(super) fn pack(self) -> u64 {
        u64::from(self.file) << 32 | u64::from(self.row)
    }

    pub(super) fn unpack(packed: u64) -> Self {
        Self { file: (packed >> 32) as u32, row: packed as u32 }
    }
}

impl Table {
    pub fn new(header: Header) -> Self {
        Self { header, files: BTreeMap::new(), past: Past::default(), chunks: Vec::new() }
    }

    /// The chunks whose windows are open. After a commit it has no others.
    pub fn open_chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.chunks.iter().filter(|chunk| self.header.wants(chunk))
    }

    /// The files that wait for the end of its copy: parked changes, and chunks.
    pub fn waiting_objects(&self) -> impl Iterator<Item = &Stored> {
        let chunks = self.open_chunks().flat_map(|chunk| &chunk.files).map(|file| &file.object);
        self.header.parked.values().flatten().chain(chunks)
    }

    /// Takes a commit's chunks, and drops those whose windows have closed.
    pub(super) fn update_chunks(&mut self, added: Vec<Chunk>) {
        self.chunks.extend(added);
        self.chunks.retain(|chunk| self.header.wants(chunk));
    }

    /// The files with their numbers, oldest first.
    pub fn numbered(&self) -> impl DoubleEndedIterator<Item = (u32, &DataFile)> {
        self.files.iter().map(|(&number, file)| (number, file))
    }

    /// Adds a file, and returns its number.
    pub(super) fn push(&mut self, file: DataFile) -> u32 {
        let past = &mut self.past;
        past.count += 1;
        past.first = Some(past.first.map_or(file.first.0, |first| first.min(file.first.0)));
        let last = if file.kind == FileKind::Carried { &mut past.carried } else { &mut past.changed };
        *last = file.last.max(*last);
        past.leaves.insert(file.leaf);
        past.keys.extend(&file.key);
        self.files.insert(past.count, file);
        past.count
    }

    pub fn file(&self, number: u32) -> Result<&DataFile> {
        let file = self.files.get(&number);
        file.ok_or_else(|| {
            Error::malformed(format!(
                "the lake names file {number} of {}, which it does not have",
                self.header.name
            ))
        })
    }
}
