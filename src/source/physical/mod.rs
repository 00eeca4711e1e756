//! PostgreSQL's own files as a source: an archive, a base backup or a data directory.
//!
//! - `files`: [`PhysicalSource`], which replays any of them up to a position.
//! - `base_files`: presents an archive's base backup as the files of a data directory.
//! - `point`: finds a point in a backup's WAL.
//! - `scan`: the rows at a point.
//! - `changes`: the changes between two points.
//! - `archiver`: has an archive catch up with its server.

mod archiver;
mod base_files;
pub mod changes;
mod files;
mod point;
mod scan;

pub use archiver::{ArchiveGoal, advance_archive};
pub use files::{FileChoices, PhysicalSource};
pub use scan::{PageAssignment, PageReader, plan_scan};
