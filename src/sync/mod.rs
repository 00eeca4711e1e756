//! `sync`: keeps a lake equal to a database.
//!
//! From the outside in:
//! - `request`, `report`: what a sync is asked to do, and what it has done.
//! - `service`: runs one `session` after another, over its `connections`. `known_lake` is what the sessions hand on,
//!   and `outage` keeps the journal filling while the lake is out of reach.
//! - `startup`: opens a session, and sets a new lake up.
//! - `recovery`: goes on after a crash or a gap.
//! - `engine`: applies frames from its `message_source`, checks the catalog, and commits.
//! - `follower`: the engine's loop under `--follow`, which skips the checks while `stability` allows it.
//! - `recorder`: a follower's threads between the slot and the journal.
//! - `archive`: the service and the loop of a lake that is fed from an archive.
//!
//! The engine's parts:
//! - `table_state`: the states of a table, and every transition between them.
//! - `lake_tables`: the pending commits, the applier and those states together.
//! - `commit_policy`: when to commit.
//! - `committer`: the commit itself, for a slot and for an archive. It also runs `compaction` and `expiry`.
//! - `catalog`: the check before a commit, and the migrations that it calls for.
//! - `snapshot`: copies tables beside the stream, and splices the copies into it.
//! - `compare`: finds the changes that the stream lacks, by comparing tables with the source.
//! - `server`: the questions that the engine asks the source, with `watermarks` for the source's time.
//! - `faults`, `schema_log`: what is not current, and what each schema change has cost.

mod archive;
mod catalog;
mod commit_policy;
mod committer;
mod compaction;
mod compare;
mod connections;
mod engine;
mod expiry;
mod faults;
mod follower;
mod known_lake;
mod lake_tables;
mod message_source;
#[cfg(test)]
mod model_tests;
mod outage;
mod recorder;
mod recovery;
mod report;
mod request;
mod schema_log;
mod server;
mod service;
mod session;
mod snapshot;
mod stability;
mod startup;
mod table_state;
mod watermarks;

pub use archive::sync_archive;
pub use report::SyncReport;
pub use request::{ArchiveSource, BaseSource, JournalSettings, OnGap, SyncRequest};
pub use service::sync;
pub use snapshot::{Executors, Round, carry_out};
