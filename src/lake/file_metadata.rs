//! What the log says about one data file.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::deletion_vector::DeletionVector;
use super::partition::Partition;
use super::stats::ColumnStats;
use crate::model::{Lsn, Time};
use crate::store::Stored;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum FileKind {
    /// `R` rows.
    Base,
    /// Changes, in order.
    Changes,
    /// Live rows of older files, carried into a new schema version or a larger file. They are not changes again.
    Carried,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DataFile {
    #[serde(flatten)]
    pub object: Stored,
    pub kind: FileKind,
    /// The oid of the leaf that its rows belong to; 0 for the file of a `T`.
    pub leaf: u32,
    /// Its place among the table's schema versions.
    #[serde(rename = "era")]
    pub schema_version: usize,
    /// The ids of the columns that named a row when it was written; none if only the whole row did.
    pub key: Vec<u32>,
    pub rows: u32,
    /// How many rows have a `_rescued` value.
    pub rescued: u32,
    /// The position from which its first row counts, and that row's `_seq`.
    pub first: (Lsn, i64),
    /// The position from which its last row counts.
    pub last: Lsn,
    /// For each row, the address of the version that it replaces. Null if none replaces any.
    pub links: Option<Stored>,
    pub stats: Vec<ColumnStats>,
    /// The partition that all its live rows are in, if that is known.
    pub partition: Option<Partition>,
    /// Spark 3 and Iceberg before 1.10 read it as it is. `compact` rewrites a file of which that is not known.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub portable: bool,
    /// Its live rows are to be read as a base at `first`, in the place of history that has expired.
    #[serde(skip)]
    pub restated: bool,
    #[serde(flatten)]
    pub fate: Fate,
}

/// All that can change about a file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Fate {
    /// How many of its rows are deletes, or have been replaced.
    pub dead: u32,
    /// Which ones, unless that is none or all.
    #[serde(rename = "mask")]
    pub deletion_vector: Option<DeletionVector>,
    /// The size of all the masks that have been written for it.
    pub spent: u64,
    /// When its first mask was written. Absent with no mask, and where that was not recorded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub masked_at: Option<Time>,
    /// From this position on none of its rows counts, whatever the mask says.
    pub retired: Option<Lsn>,
}

impl DataFile {
    /// The file itself, and its links if it has any.
    pub fn objects(&self) -> impl Iterator<Item = &Stored> {
        self.links.iter().chain([&self.object])
    }

    /// Whether it holds any row of the current table.
    pub fn is_live(&self) -> bool {
        self.fate.retired.is_none() && self.fate.dead < self.rows
    }
}
