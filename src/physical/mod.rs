//! PostgreSQL's own files, of each supported `version`: the `wal`, a timeline's `history`, and the `control` file.
//! The `files` of a backup or a data directory have the `heap`, onto which the WAL is replayed. The `catalog` there says
//! how to read its `rows`, and a `capture` turns the replay into changes.
//!
//! A file may be an `extent` of another, and compressed by a `codec`. All are read as a little-endian machine with 8-byte alignment writes them.

mod capture;
mod catalog;
mod codec;
mod control;
mod extent;
mod fields;
mod files;
mod heap;
mod history;
mod pglz;
mod rows;
mod version;
mod wal;

pub use capture::{Alteration, Capture, Consumer, Row};
pub use catalog::{Class, ClassRow, Database, DiskCatalog, Heaps, databases, read_definitions};
pub use control::{Checkpoint, ControlFile, Parameters, WalLevel};
pub use files::{Backup, Files, Manifest, Reader};
pub use heap::{
    Action, Applied, BaseBackup, Cluster, DiskLeaf, DiskTable, TableOptions, Tables, Touch, View,
};
pub use history::History;
pub use rows::{RowDecoder, Scratch, Toast};
pub use version::Version;
pub use wal::*;

/// What only the fuzz targets need.
#[cfg(any(test, fuzzing))]
pub mod internals {
    pub use super::heap::page;
    pub use super::rows::{Form, NoToast, Shape, Slot, Source};
}
