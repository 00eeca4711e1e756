//! `sync`: keeps a lake equal to a database.
//!
//! The `service` runs one `session` with the server after another, and waits out an `outage` of the lake. `prepare`
//! begins each: it applies the user's `choices`, and makes a `first_run`, or checks the lake's `continuity`, with a
//! `recheck` if need be, and can `mend` a gap. The `engine` then applies what its `message_source` gives: the slot itself, or
//! for a follower the journal that `live` keeps. Before a `commit`, `settle` has the catalog read, our publication put
//! right (`publish`), and a `schema_diff` passed on each table, which `migrate` carries out. While the catalog stays
//! `calm`, a follower needs none of that. Each check also finds the `faults`.
//! Meanwhile the `copier` takes bases, `compaction` merges files, and `expiry` removes old ones.
//!
//! A lake leaves its `signature` with its slot, by which a first run knows that of a deleted `predecessor`.
//!
//! A `executors` of other processes can do the copier's scans, or a `physical_base` take their place, and
//! a lake can be fed from an `archive` alone.

mod archive;
mod catalog;
mod committer;
mod compaction;
mod connections;
mod engine;
mod expiry;
mod faults;
mod follower;
mod message_source;
mod migrate;
mod outage;
mod recorder;
mod recovery;
mod service;
mod snapshot;
mod startup;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use archive::{ArchiveSource, sync_archive};
use serde::Serialize;
pub use service::sync;
pub use snapshot::BaseSource;
pub use snapshot::{Executors, Round, carry_out};

use crate::journal::Fsync;
use crate::lake::{Confirm, Deletes, Fault, FormatChoices, PartitionRule};
use crate::model::{Keep, Lsn, Pattern};
use crate::output::OutputGap;
use crate::postgres::{Endpoint, Transport};
use crate::source::server::SubscriptionChoices;
use crate::store::Store;

pub struct SyncRequest<Source = Endpoint> {
    pub source: Source,
    pub lake: Store,
    pub choices: SubscriptionChoices,
    pub max_file_bytes: Option<u64>,
    pub formats: FormatChoices,
    pub partition_by: Option<Vec<PartitionRule>>,
    pub deletes: Option<Deletes>,
    pub keep: Option<Keep>,
    /// Commit at the first transaction boundary after this many changes.
    pub batch_rows: Option<u64>,
    /// The tables that get a new base.
    pub resync: Vec<Pattern>,
    /// Where the first copy comes from, unless from `COPY`.
    pub base: Option<BaseSource>,
    /// Who else does the scanning.
    pub executors: Option<Arc<Executors>>,
    pub strict: bool,
    pub follow: bool,
    /// The time between commits while following or copying.
    pub interval: Duration,
    pub transport: Transport,
    pub state_dir: Option<PathBuf>,
    pub journal: JournalSettings,
    pub on_gap: OnGap,
    /// Goes on after a gap with the tables that equal the source's.
    pub reattach: bool,
    /// Where metrics and the health check are served.
    pub listen: Option<SocketAddr>,
}

#[derive(Clone, Copy, Default)]
pub struct JournalSettings {
    pub fsync: Fsync,
    pub confirm: Confirm,
    /// The size at which the slot is no longer read.
    pub limit: u64,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum OnGap {
    #[default]
    Stop,
    Resync,
}

/// What a sync has done.
#[derive(Clone, Debug, Default, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct SyncReport {
    /// Where the lake stood before; null for a new one.
    pub base_lsn: Option<Lsn>,
    /// Where it stands now.
    pub position: Lsn,
    /// The tables that are current.
    pub tables: usize,
    /// The selected tables that cannot be synced, also where that has been accepted.
    pub left_out: Vec<String>,
    /// What was asked for and is not current. With any, the command exits with 3.
    pub faults: Vec<Fault>,
    /// The stretches whose changes could not be had, and that it has gone past.
    pub gaps: Vec<OutputGap>,
    /// The commits that it has added to the lake.
    pub commits: u64,
    /// The source's transactions that it has applied.
    pub transactions: u64,
    /// The inserts, updates, deletes and truncations in those.
    pub changes: u64,
    /// The rows of the tables that it has copied whole.
    pub rows_copied: u64,
    /// The values that their column's type could not hold, and that `_rescued` has.
    pub rescued_values: u64,
}
