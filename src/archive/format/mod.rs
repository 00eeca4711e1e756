//! Base backups and the WAL after them, under a commit log.
//!
//! The log's entries add up to a `state`, which has each `generation`. A reader will `open` it, and take bytes from
//! its `wal` and from a `base`, all of which an `audit` does. The one `writer` adds ranges, and bases through the
//! `base_writer`, which follows each `tar` stream and holds it to the `manifest`. It will also `tidy` up. `expiry` gives up
//! old history, and leaves `requests` for a writer that is too busy to get past.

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

/// The store's own advice is for lakes.
fn with_advice(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Malformed => error.without_hints().hint(
            "Put it back from a copy. `pg_arrow verify ARCHIVE` lists all damage; what lies before it, or after a later base, can still be restored.",
        ),
        _ => error,
    }
}
