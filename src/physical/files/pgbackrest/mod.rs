//! A backup in a repository of pgBackRest.
//!
//! - `layout`: finds the backup and its WAL, and refuses one that cannot be read by itself.
//! - `manifest`: its `backup.manifest`, which says how each file is stored.
//! - `files`: unpacks and checks those files.

mod files;
mod layout;
mod manifest;

pub use layout::PgBackRestBackup;
