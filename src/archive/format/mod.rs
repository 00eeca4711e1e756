//! What an archive stores: base backups and the WAL after them, under a commit log.
//!
//! - `state`, `generation`: the log's entries, and the generations that they add up to.
//! - `open`, `wal`, `base`: open an archive, and read its WAL and its base backups.
//! - `writer`, `base_writer`: add ranges of WAL and base backups. `tar` and `manifest` check a backup on its
//!   way in.
//! - `compaction`: merges small ranges and trims the log.
//! - `expiry`, `requests`: remove old history, through the running writer if need be.
//! - `audit`: checks every byte.

mod audit;
mod base;
mod base_writer;
mod compaction;
mod expiry;
mod generation;
mod manifest;
mod open;
mod requests;
mod state;
mod tar;
mod wal;
mod writer;

pub use audit::{Audit, audit};
pub use base::{BaseReader, Member};
pub use base_writer::BaseWriter;
pub use expiry::{Removed, expire};
pub use generation::{Base, Cluster, Generation, Line, Range};
pub use open::Archive;
pub use requests::{Request, RequestKind};
pub use state::{Action, ArchiveState, Settings};
pub use wal::WalReader;
pub use writer::Writer;

use crate::model::{Error, ErrorKind};

const PRIVATE: &str = "_pg_arrow_archive";
const BASES: &str = "bases";
const WAL: &str = "wal";
const PINS: &str = "_pg_arrow_archive/pins";

/// Replaces the store's hint for damage, which is meant for lakes.
fn with_advice(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Malformed => error.without_hints().hint(
            "Put it back from a copy. `pg_arrow verify ARCHIVE` lists all damage; what lies before it, or after a later base, can still be restored.",
        ),
        _ => error,
    }
}
