//! PostgreSQL's own files, of each supported `version`: the `wal`, a timeline's `history`, and the `control` file.
//!
//! They are read as a little-endian machine with 8-byte alignment writes them.

mod catalog;
mod control;
mod fields;
mod history;
mod pglz;
mod rows;
mod version;
mod wal;

pub use catalog::{ClassRow, Database, DiskCatalog, Heaps, databases};
pub use control::{Checkpoint, ControlFile, Parameters, WalLevel};
pub use history::History;
pub use rows::{RowDecoder, Scratch, Toast};
pub use version::Version;
pub use wal::*;
