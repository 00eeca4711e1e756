//! What the log says about one data file.

use roaring::RoaringBitmap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::deletion_vector::DeletionVector;
use super::numbers;
use super::partition::Partition;
use super::stats::ColumnStats;
use crate::model::{Lsn, Result, Time};
use crate::store::{Store, Stored};

/// What a data file's rows are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum FileKind {
    /// The `R` rows of a snapshot.
    Base,
    /// Changes, in order.
    Changes,
    /// Live rows of older files, written again by a compaction or a migration. They are not in the change feed.
    Carried,
}

/// One Parquet file of a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DataFile {
    #[serde(flatten)]
    pub object: Stored,
    pub kind: FileKind,
    /// The oid of the leaf that its rows belong to; 0 for the file of a `T`.
    pub leaf: u32,
    /// The place of its columns among the table's schema versions.
    #[serde(rename = "era")]
    pub schema_version: usize,
    /// The ids of the key's columns when it was written. Empty if only the whole row named a row.
    pub key: Vec<u32>,
    pub rows: u32,
    /// How many rows have a `_rescued` value.
    pub rescued: u32,
    /// The position from which its first row counts, and that row's `_seq`.
    pub first: (Lsn, i64),
    /// The position from which its last row counts.
    pub last: Lsn,
    /// The file with, for each row, the address of the version that it replaces. Null if no row replaces another.
    pub links: Option<Stored>,
    pub stats: Vec<ColumnStats>,
    /// The partition that all its live rows are in, if that is known.
    pub partition: Option<Partition>,
    /// Spark 3 and Iceberg before 1.10 read it as it is. `compact` rewrites the files that are not known to be
    /// portable.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub portable: bool,
    /// Set if it was a chunk. Its rows bear an earlier `_lsn` than `first`, at which the feed has them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chunk: Option<Superseded>,
    /// Its live rows are to be read as a snapshot at `first`, in place of history that has expired.
    #[serde(skip)]
    pub restated: bool,
    #[serde(flatten)]
    pub liveness: Liveness,
}

/// The rows of a chunk that had changed by its snapshot's position. They are dead from the start, and not in the feed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Superseded {
    pub rows: u32,
    /// The file with their places. Null if there are none.
    pub list: Option<Stored>,
}

/// Which rows of a file are still live. Nothing else about a file ever changes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Liveness {
    /// How many of its rows are deletes, or have been replaced.
    pub dead: u32,
    /// Which rows are dead. Null if none are, or all.
    #[serde(rename = "mask")]
    pub deletion_vector: Option<DeletionVector>,
    /// The size of all the deletion vectors that have been written for the file.
    #[serde(rename = "spent")]
    pub vector_bytes_written: u64,
    /// When its first deletion vector was written. Absent if it has none, and where that was not recorded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(rename = "masked_at")]
    pub first_dead_at: Option<Time>,
    /// From this position on none of its rows counts, whatever the deletion vector says.
    pub retired: Option<Lsn>,
}

impl DataFile {
    /// The file itself, and its side files.
    pub fn objects(&self) -> impl Iterator<Item = &Stored> {
        self.side_objects().chain([&self.object])
    }

    /// Its links, and the list of its superseded rows, where it has those.
    pub fn side_objects(&self) -> impl Iterator<Item = &Stored> {
        self.links.iter().chain(self.chunk.iter().flat_map(|superseded| &superseded.list))
    }

    /// How many of its rows have ever counted.
    pub fn counted_rows(&self) -> u32 {
        self.rows.saturating_sub(self.chunk.as_ref().map_or(0, |superseded| superseded.rows))
    }

    /// The rows that have never counted.
    pub(super) fn superseded_rows(&self, store: &Store) -> Result<RoaringBitmap> {
        let list = self.chunk.as_ref().and_then(|superseded| superseded.list.as_ref());
        let rows = list.map(|list| numbers::read(store, list, |[row]| row as u32)).transpose()?;
        Ok(rows.into_iter().flatten().collect())
    }

    /// Whether it holds any row of the current table.
    pub fn is_live(&self) -> bool {
        self.liveness.retired.is_none() && self.liveness.dead < self.rows
    }
}
