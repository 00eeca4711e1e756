//! Shows each table to Delta readers. The Delta log is derived from ours.
//!
//! - `shown` works out what a lake commit changes, and `actions` says so in Delta's JSON, with `stats` for each file.
//! - `publish` writes that to the `log`, with a `checkpoint` now and then. To `expire` a log's start takes one too.
//! - `repair` compares a log's `snapshot` with the lake, and undoes other programs' commits, apart from what is
//!   harmless in them, which `foreign` keeps.
//! - `audit` checks every version.

mod actions;
mod audit;
mod checkpoint;
mod expire;
mod foreign;
mod log;
mod publish;
mod repair;
mod shown;
mod snapshot;
mod stats;

pub use audit::DeltaAudit;
pub use expire::expire;
pub use foreign::Foreign;
pub use publish::Publisher;
pub use shown::{Cause, Contents, Protection, Shown, Step};
