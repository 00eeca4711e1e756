//! What the log keeps of a copy that is under way, so that another snapshot or another run can go on with it.
//!
//! A leaf with a key is copied in chunks, within a *window*. From the window's start on, all its changes are parked.
//! A row that none of them touches keeps its page, so it is in exactly one chunk, whichever snapshots the pages were
//! read in. The rows of the touched keys are read once more, by key, into the last chunks.

use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Header, NewFile};
use crate::model::{Lsn, Stamp};
use crate::schema::{Attribute, SourceTable};

/// How far the copy of a table has come.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PartialCopy {
    /// What the catalog said in the last snapshot. Every chunk is known to fit that.
    pub source: Arc<SourceTable>,
    /// That snapshot sees no transaction after this position.
    pub read_at: Lsn,
    /// By leaf. Empty for a table that is copied in one snapshot.
    pub windows: BTreeMap<u32, Window>,
    pub progress: CopyProgress,
}

/// The copy of one leaf.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Window {
    /// Every chunk sees the transactions up to here, and the changes after here are parked.
    pub since: Lsn,
    /// The first page that no chunk has. Null once all are read.
    pub next: Option<HeapPage>,
}

/// A page of a leaf. By way of a root a leaf has several heaps, which are read in the order of their oids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HeapPage {
    pub heap: u32,
    pub page: u64,
}

/// How much of a table has been copied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CopyProgress {
    /// How much has been read of `total_bytes`, which is the table's size at the source.
    pub bytes: u64,
    pub total_bytes: u64,
    pub rows: u64,
    /// How long the rest takes a running sync, at the last pace. Null until the copy has had a pace.
    pub seconds_left: Option<u64>,
}

/// The `_lsn` and `_seq` of a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct ChangePlace(pub Lsn, pub i64);

/// Rows of one leaf, in files that no reader sees yet.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Chunk {
    pub leaf: u32,
    /// The start of the window that it belongs to.
    pub window: Lsn,
    /// Its rows are right unless a change after this one touches their key.
    pub right_after: ChangePlace,
    /// The columns of its files.
    pub attributes: Vec<Attribute>,
    pub files: Vec<NewFile>,
    /// How many values have been rescued.
    pub rescued: u64,
}

impl ChangePlace {
    pub fn of(stamp: Stamp) -> Self {
        Self(stamp.lsn, stamp.seq)
    }

    /// The place after all changes up to a position.
    pub fn after(position: Lsn) -> Self {
        Self(position, i64::MAX)
    }
}

impl Header {
    /// The leaves that are being copied in chunks.
    pub fn windows(&self) -> impl Iterator<Item = (u32, &Window)> {
        self.copy.iter().flat_map(|copy| &copy.windows).map(|(&leaf, window)| (leaf, window))
    }

    pub fn has_windows(&self) -> bool {
        self.windows().next().is_some()
    }

    /// The leaves of whose changes the lake must miss none: those with a snapshot or a window.
    pub fn kept_leaves(&self) -> impl Iterator<Item = u32> {
        self.snapshotted.keys().copied().chain(self.windows().map(|(leaf, _)| leaf))
    }

    /// Whether the chunk's window is still open.
    pub fn wants(&self, chunk: &Chunk) -> bool {
        let window = self.copy.as_ref().and_then(|copy| copy.windows.get(&chunk.leaf));
        window.is_some_and(|window| window.since == chunk.window)
    }

    /// Gives up the leaf's chunks, unless they have just become its snapshot.
    pub fn close_window(&mut self, leaf: u32) {
        self.copy.iter_mut().for_each(|copy| _ = copy.windows.remove(&leaf));
    }
}
