//! TODO

mod format;
pub mod restore;
pub mod service;

#[cfg(test)]
pub use format::{Action, ArchiveState};
pub use format::{
    Archive, Audit, Base, BaseReader, Generation, Member, Range, Removed, Request, RequestKind, audit, expire,
};
