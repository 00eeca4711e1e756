//! Publishes each table as a Delta table, whose log is derived from the lake's.
//!
//! - `published`: what a table's newest version holds, and how a lake commit changes that. Iceberg uses it too.
//! - `actions`: a version as Delta's JSON, with `stats` for each file.
//! - `log`: the files of a `_delta_log`. `publish` writes the next commit there, and now and then a `checkpoint`.
//! - `snapshot`: what a reader makes of a log. `repair` compares that with the lake, and undoes other programs'
//!   commits.
//! - `foreign`: what is harmless in those commits, and is kept.
//! - `expire` removes old versions, and `audit` checks every version.

mod actions;
mod audit;
mod checkpoint;
mod expire;
mod foreign;
mod log;
mod publish;
mod published;
mod repair;
mod snapshot;
mod stats;

pub use audit::DeltaAudit;
pub use expire::expire;
pub use foreign::Foreign;
pub use publish::Publisher;
pub use published::{CommitContext, Contents, Protection, PublishedTable, Step};
