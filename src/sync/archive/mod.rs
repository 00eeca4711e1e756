//! `sync` from an archive: no slot, no publication, and nothing that the source does for it.
//!
//! - `service`: runs one session after another. Each replays from a base backup up to the lake's position.
//! - `resume_point`: where in the archive the lake goes on.
//! - `selection`: the tables and columns to read there.
//! - `feeder`: takes the transactions that follow into the lake, and commits them.

mod feeder;
mod resume_point;
mod selection;
mod service;

pub use service::sync_archive;
