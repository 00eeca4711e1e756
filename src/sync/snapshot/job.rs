//! What the copier is given, and what it gives back.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use super::executors::Executors;
use crate::lake::{NewFile, Run, SchemaVersion};
use crate::model::{Control, Error, ErrorKind, Lsn, TableName};
use crate::postgres::{Connection, CreatedSlot, Endpoint, Setback};
use crate::schema::{SourceTable, Subscription};

/// The snapshot that a new slot has exported, and the connection that keeps it alive.
pub struct SlotSnapshot {
    pub exporter: Connection,
    pub created: CreatedSlot,
}

/// One table that is to be copied.
pub struct Order {
    /// Its place in the lake.
    pub table: usize,
    pub name: TableName,
    pub folder: String,
    /// The table's schema versions so far, from which its fields' ids follow.
    pub schema_versions: Vec<SchemaVersion>,
    /// The table starts afresh. Otherwise it keeps the leaves that it has.
    pub is_whole: bool,
    /// The leaves whose changes are being parked. Any other that the snapshot shows is for a later order.
    pub leaves: BTreeSet<u32>,
}

/// The tables that are copied in one snapshot.
pub struct Job {
    pub endpoint: Endpoint,
    pub subscription: Subscription,
    pub run: Arc<Run>,
    pub max_file_bytes: u64,
    pub orders: Vec<Order>,
    pub executors: Option<Arc<Executors>>,
    pub control: Control,
    /// The first table that could not be read.
    pub culprit: OnceLock<usize>,
}

/// One result of a job.
pub struct Copied {
    pub table: usize,
    /// The position of the snapshot.
    pub position: Lsn,
    /// The table as it was at that position.
    pub source: Arc<SourceTable>,
    pub piece: Piece,
}

/// A whole table comes as its `Start` and then its leaves, so that finished leaves outlive an interruption.
pub enum Piece {
    Start,
    Leaf { oid: u32, copy: LeafCopy },
}

/// The rows of one leaf, in files that no commit names yet.
#[derive(Default)]
pub struct LeafCopy {
    pub files: Vec<NewFile>,
    /// How many values have been rescued.
    pub rescued: u64,
}

impl Job {
    pub fn blame(&self, table: usize, error: &Error) {
        if error.kind() != ErrorKind::Interrupted && Setback::of(error).is_none() {
            self.culprit.get_or_init(|| table);
        }
    }
}
