//! A continuous archive of a cluster: base backups and the WAL after them, in a folder or a bucket.
//!
//! - `format`: what is stored, and how it is written, read, audited and expired.
//! - `service`: the long-running work that receives WAL and takes base backups.
//! - `restore`: turns an archive back into a data directory.

mod format;
pub mod restore;
pub mod service;

#[cfg(test)]
pub use format::{Action, ArchiveState};
pub use format::{Archive, Audit, Base, BaseReader, Generation, Member, Range, Removed, audit, expire};
