//! Durable storage: immutable objects, and the log whose entries make them count.
//!
//! A store of `objects` is a local `folder` or a `remote` bucket, as its `location` says.
//! What holds rows outside a store is `private`.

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
