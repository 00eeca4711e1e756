//! An entry of a lake's log: what one commit changes.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::delta::{Contents, Foreign};
use super::file_metadata::Liveness;
use super::transactions::TransactionFile;
use super::{Chunk, DataFile, Header, LakeMetadata};
use crate::model::Time;
use crate::schema::Watermark;

/// One commit of a lake.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Entry {
    #[serde(flatten)]
    pub commit: Commit,
    /// Present in the first entry, and whenever it changes.
    #[serde(rename = "origin")]
    pub metadata: Option<LakeMetadata>,
    pub tables: Vec<TableUpdate>,
    /// The tables whose Delta logs have been restored since the entry before, by their place in the lake.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub restored: Vec<(usize, Foreign)>,
}

/// The part of an entry that concerns no single table.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Commit {
    /// The writer's epoch, which is higher than that of every writer before it.
    pub epoch: u32,
    /// Tells apart writers that started with the same epoch. Only one of them can commit.
    pub nonce: u32,
    /// When it was written, by the writer's clock.
    pub written: Time,
    /// The position reached, and a time on the source's clock up to which everything committed is within it.
    /// Null until the slot has been created.
    pub reached: Option<Watermark>,
    /// The list of the source transactions in it.
    pub transactions: Option<TransactionFile>,
    /// How many rows of snapshots it adds.
    pub rows_copied: u64,
    /// How many rows of change files it adds.
    pub changes: u64,
    pub totals: Totals,
    /// It only rearranges files, so a sync that it overtakes may go on.
    #[serde(rename = "upkeep")]
    pub compaction: bool,
    /// How many files its writer had begun, and the numbers of those that no commit names so far.
    pub begun: (u64, Vec<u64>),
}

/// Sums and maxima over a commit and all before it. They never fall, so the log can be binary-searched.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Totals {
    /// The latest time that the commits or their transactions have on the source's clock.
    pub time: Time,
    /// The greatest transaction id.
    pub xid: u64,
    pub rows_copied: u64,
    pub changes: u64,
    /// How many copied and changed rows have had a `_rescued` value.
    pub rescued_rows: u64,
}

/// What one commit changes in one table.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TableUpdate {
    /// The table's place in the lake, counted from 0 in the order of first mention.
    pub table: usize,
    /// Present when it changes.
    pub header: Option<Header>,
    /// The new files. They take the table's next file numbers, which count from 1.
    pub added: Vec<DataFile>,
    /// What its unfinished copy has read since the commit before. A chunk goes when the header closes its window.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub chunks: Vec<Chunk>,
    /// The older files in which rows have died, by their number.
    #[serde(rename = "fates")]
    pub liveness_changes: Vec<(u32, Liveness)>,
    /// Apart from the withheld files, it only moves rows from some files to others.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_compaction: bool,
    /// If it rewrites the table's old rows: the numbers of the files with new rows. Delta and Iceberg get those with
    /// the next entry.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub withheld: BTreeSet<u32>,
    /// For a table that is retired or behind: its last right state, written again without the columns that have been
    /// excluded since. Delta and Iceberg show this from now on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_state: Option<Contents>,
}
