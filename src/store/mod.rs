//! Durable storage: immutable objects, and the log whose entries make them count.

mod commit_log;
mod eager_file;
mod location;
mod objects;
mod overlay;

pub use commit_log::CommitLog;
#[cfg(test)]
pub use commit_log::Sealed;
pub use eager_file::EagerFile;
pub use objects::{Object, ObjectWriter, Store, Stored};
