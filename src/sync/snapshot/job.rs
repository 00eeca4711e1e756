//! What the copier is given, and what it gives back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::executors::Executors;
use crate::apply::Parked;
use crate::lake::{Chunk, CopyProgress, NewFile, PartialCopy, Run, SchemaVersion, Window};
use crate::model::{Control, Error, ErrorKind, Lsn, Result, Stop, TableName};
use crate::postgres::{self, Connection, CreatedSlot, Endpoint, Replica};
use crate::schema::{SlotName, SourceTable, Subscription};

const REPLY_POLL: Duration = Duration::from_millis(50);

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
    /// What earlier jobs have copied of it.
    pub partial_copy: Option<PartialCopy>,
    pub chunks: Vec<Chunk>,
    /// Set by the engine: the table's results are no longer wanted.
    pub is_cancelled: AtomicBool,
    /// Set by the engine: the table has gained or lost columns since the copier's snapshot.
    pub is_overtaken: AtomicBool,
}

/// Some tables to copy, in as many snapshots as that takes.
pub struct Job {
    pub endpoint: Endpoint,
    /// The source is a standby.
    pub is_standby: bool,
    /// `--copy-from`.
    pub replica: Option<Replica>,
    pub subscription: Subscription,
    pub run: Arc<Run>,
    pub max_file_bytes: u64,
    pub follow: bool,
    /// No more than this of a table's work is lost with the run.
    pub interval: Duration,
    /// The most bytes in a range of pages, which the copier lowers when it finds reading slow.
    pub range_limit: AtomicU64,
    pub orders: Vec<Order>,
    pub executors: Option<Arc<Executors>>,
    pub control: Control,
    /// Raised by the engine when other tables wait: the job ends as soon as that loses no work.
    pub give_way: Stop,
    /// What the copier waits for the engine to answer.
    pub request: Mutex<Option<ParkedRequest>>,
    /// The first table that could not be read.
    pub culprit: OnceLock<usize>,
}

/// Asks for the parked changes of some leaves, once the stream has reached the present.
pub struct ParkedRequest {
    /// A position that the stream must have reached too.
    pub least: Lsn,
    pub leaves: Vec<u32>,
    pub reply: Sender<ParkedReply>,
}

/// The answer to a [`ParkedRequest`].
pub struct ParkedReply {
    /// What was the present when the request came.
    pub position: Lsn,
    /// A leaf that has had no changes is missing.
    pub parked: BTreeMap<u32, Parked>,
}

/// Hands results to the engine, which splices those of one call together.
pub type Deliver<'a> = &'a (dyn Fn(Vec<Copied>) + Sync);

/// One result of a job. It counts once the stream has reached its position.
pub struct Copied {
    pub table: usize,
    /// The position of the snapshot, or for one that is not exact, a position past all that it sees.
    pub position: Lsn,
    /// The table as that snapshot has it.
    pub source: Arc<SourceTable>,
    pub piece: Piece,
}

/// A whole table comes as its `Start` and then its leaves, so that finished leaves outlive an interruption. If it is
/// copied in chunks, those come first, and the rest comes at once.
pub enum Piece {
    Start,
    Leaf {
        oid: u32,
        copy: LeafCopy,
    },
    Progress {
        progress: CopyProgress,
        /// The windows that have opened or moved on.
        windows: Vec<(u32, Window)>,
        chunk: Option<Chunk>,
    },
    /// The leaf has been truncated, rewritten or altered after `snapshot`, and what was read of it is of no use.
    Void {
        oid: u32,
        snapshot: Lsn,
    },
}

/// The rows of one leaf, in files that the table does not have yet.
#[derive(Default)]
pub struct LeafCopy {
    pub files: Vec<NewFile>,
    /// How many values have been rescued.
    pub rescued: u64,
}

impl SlotSnapshot {
    /// Makes a temporary slot. `watcher` names the transactions that this waits for.
    pub fn temporary(endpoint: &Endpoint, watcher: &mut Connection, stop: &Stop) -> Result<Self> {
        let mut exporter = postgres::replication_session(endpoint, stop)?;
        let created = SlotName::random("pg_arrow_base")?.create(&mut exporter, None, watcher)?;
        Ok(Self { exporter, created })
    }
}

impl Job {
    pub fn blame(&self, table: usize, error: &Error) {
        if error.kind() != ErrorKind::Interrupted {
            self.culprit.get_or_init(|| table);
        }
    }

    /// Waits for the engine's answer.
    pub fn ask_for_parked(&self, leaves: Vec<u32>, least: Lsn) -> Result<ParkedReply> {
        let (reply, replies) = mpsc::channel();
        *self.request.lock() = Some(ParkedRequest { least, leaves, reply });
        loop {
            match replies.recv_timeout(REPLY_POLL) {
                Ok(reply) => return Ok(reply),
                Err(RecvTimeoutError::Timeout) => self.control.stop.check()?,
                Err(RecvTimeoutError::Disconnected) => return Err(Error::interrupted()),
            }
        }
    }
}
