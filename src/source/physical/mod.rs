//! The jobs on PostgreSQL's own files: `wal` reads a stretch of the log, for a `listing` or for its `stats`,
//! and `restore` turns an archive into a data directory.
//!
//! Tables are read from a `source`: a backup, in which a `point` is looked for, or an archive, with its `base_files`.
//! They become an export, `changes`, or the `bases` of a lake.

mod base_files;
pub mod changes;
mod files;
mod point;
mod scan;

pub use files::{FileChoices, PhysicalSource};
pub use scan::export_files;
