//! The `archive` command: streams a server's WAL and base backups into an archive.
//!
//! - `run`: one session after another, under the supervisor.
//! - `settings`: combines the options with what the archive remembers.
//! - `continuity`: proves that the server's WAL continues the archive's. If it does not, a new generation starts.
//! - `session`: one connection's threads, and what they share.
//! - `receiver`, `batch`, `ship`: receive WAL, cut it at the ends of records, and commit it.
//! - `bases`, `maintenance`: take base backups, and compact and expire, beside the stream.
//! - `base_request`: asks an archiver that is already running for a base backup.

mod base_request;
mod bases;
mod batch;
mod continuity;
mod maintenance;
mod receiver;
mod run;
mod session;
mod settings;
mod ship;

use std::time::Duration;

pub use run::archive;
use schemars::JsonSchema;
use serde::Serialize;

use crate::model::{Keep, Lsn, RateLimit, Time};
use crate::postgres::{Checkpoint, Endpoint};
use crate::schema::SlotName;
use crate::store::Store;

/// Starts the name of the slot that a sync holds only while it takes a backup.
pub const BACKUP_SLOT_PREFIX: &str = "pg_arrow_backup_";
/// The `application_name` of the WAL stream alone, for `synchronous_standby_names`.
const STREAM_NAME: &str = "pg_arrow_archive";
/// The `application_name` of every other connection.
pub const OTHER_NAME: &str = "pg_arrow";

/// What a run of `archive` is to do. A setting that is `None` stays as the archive remembers it.
pub struct ArchiveRequest {
    pub endpoint: Endpoint,
    pub store: Store,
    pub slot: Option<SlotName>,
    pub follow: bool,
    /// The longest that WAL waits to be committed, if no commit on the server waits for it.
    pub interval: Duration,
    pub new_base: bool,
    pub checkpoint: Checkpoint,
    pub base_age: Option<Keep>,
    pub base_wal: Option<u64>,
    pub keep: Option<Keep>,
    /// For base backups. WAL is never held back.
    pub max_rate: RateLimit,
}

/// What a run of `archive` has done.
#[derive(Default, Serialize, JsonSchema)]
pub struct ArchiveReport {
    pub generation: u32,
    /// Why this run has started a generation, if it has and there was one before.
    pub new_generation: Option<String>,
    pub timeline: u32,
    /// Where the archived WAL ends.
    pub position: Lsn,
    /// Everything that had committed by this time, on the source's clock, is within it.
    pub time: Time,
    /// What this run has added: WAL before compression, and bases.
    pub wal_bytes: u64,
    pub bases: u64,
}
