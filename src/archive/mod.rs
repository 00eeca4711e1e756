//! Base backups and the WAL after them, under a commit log.
//!
//! The log's entries add up to a `state`, which has each `generation`. A reader will `open` it, and take bytes from
//! its `wal` and from a `base`.

mod base;
mod generation;
mod open;
mod state;
mod wal;

pub use base::{BaseReader, Member};
pub use generation::{Base, Generation, Range};
pub use open::Archive;
pub use wal::WalReader;

use crate::model::{Error, ErrorKind};

const PRIVATE: &str = "_pg_arrow_archive";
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
