//! `archive`, and the commands that look at an archive.
//!
//! The `service` runs one `session` after another, under its `settings`. Each proves its `continuity` on a `tap` of the server's WAL, or
//! starts a generation, and will then `ship` each `batch`, beside threads that take `bases` and do the `upkeep`.
//! `inspect` has the reports, and `retire` has `expire` and `detach`.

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

/// Starts the name of the slot that a sync holds only while it takes a backup.
pub const BACKUP_SLOT_PREFIX: &str = "pg_arrow_backup_";
use crate::model::{Keep, Lsn, Time};
use crate::postgres::{Checkpoint, Endpoint, SlotName};
use crate::store::Store;

/// What `synchronous_standby_names` is to have. Only the WAL stream bears it.
const STREAM_NAME: &str = "pg_arrow_archive";
pub const OTHER_NAME: &str = "pg_arrow";

/// What is `None` stays as the archive remembers it.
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
}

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
