//! Reads PostgreSQL's own files, as a little-endian machine with 8-byte alignment writes them. It needs no
//! server.
//!
//! - `files`: the files of a backup or a data directory, wherever they lie.
//! - `wal`: finds, checks and parses WAL records.
//! - `heap`: replays those records onto the files' pages, and decides which tuples are rows.
//! - `catalog`: reads a database's catalog from those pages.
//! - `rows`: turns heap tuples into Arrow rows.
//! - `capture`: turns the replay into changes.
//!
//! Shared by those:
//!
//! - `control`, `history`, `version`: `pg_control`, timeline histories, and the supported versions.
//! - `oids`, `rmgr`: PostgreSQL's fixed object ids and resource managers.
//! - `fields`, `pglz`, `codec`, `extent`: C structures, two kinds of compression, and parts of files.

mod capture;
mod catalog;
mod codec;
mod control;
mod extent;
mod fields;
mod files;
mod heap;
mod history;
mod oids;
mod pglz;
mod rmgr;
mod rows;
mod version;
mod wal;

pub use capture::{Alteration, Capture, Consumer, Row};
pub use catalog::{Class, ClassRow, Database, DiskCatalog, Heaps, databases, read_definitions};
pub use control::{Checkpoint, ControlFile, Parameters, WalLevel};
pub use files::{Backup, BaseBackup, Files, Manifest, Reader};
pub use heap::{
    Applied, Cluster, DiskLeaf, DiskTable, HeapAction, HeapChange, TableOptions, Tables, TupleFilter, View,
};
pub use history::History;
pub use rows::{RowDecoder, Scratch, Toast};
pub use version::Version;
pub use wal::*;

/// What only the fuzz targets need.
#[cfg(any(test, fuzzing))]
pub mod internals {
    pub use super::heap::page;
    pub use super::rows::{Form, HeapColumn, NoToast, Shape, Slot};
}
