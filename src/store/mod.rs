//! Durable storage in a folder or a bucket: immutable objects, and the log whose entries commit them.
//!
//! - `objects`: [`Store`], the operations on whole objects. `location` makes one from a path or a URL.
//! - `folder`, `remote`, `overlay`: the same in a local folder, in a bucket, and in memory.
//! - `object`, `object_writer`, `eager_file`: read ranges of an object, and stream a new one.
//! - `commit_log`: numbered entries, checkpoints and horizons.
//! - `pin`: keeps what a running program reads from expiring.
//! - `private`, `user_folders`: local files that only their owner may read, and where they go.

mod commit_log;
mod eager_file;
mod folder;
mod location;
mod object;
mod object_writer;
mod objects;
mod overlay;
mod pin;
pub mod private;
mod remote;
mod user_folders;

pub use commit_log::CommitLog;
#[cfg(test)]
pub use commit_log::Sealed;
pub use eager_file::EagerFile;
pub use folder::parent;
pub use object::Object;
pub use object_writer::ObjectWriter;
pub use objects::{Store, Stored};
pub use pin::Pin;
pub use remote::{Identity, Signer, Web, is_plain_url};
pub use user_folders::{cache_folder, state_folder};
