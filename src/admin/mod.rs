//! The commands that report on a lake or an archive, and maintain it.
//!
//! - `status` fills a `status_report`, and `log` lists commits and transactions.
//! - `compact` merges files, and `expire` removes old history. Both commit through `rewrite`, beside a running sync.
//! - `archive` has the same commands for an archive, and `wal` lists WAL records.

pub mod archive;
mod compact;
mod expire;
mod log;
mod rewrite;
mod status;
mod status_report;
pub mod wal;

pub use compact::{CompactReport, compact};
pub use expire::{ExpireReport, expire};
pub use log::{CommitReport, commits, transactions};
pub use status::status;
pub use status_report::{MaxLag, StatusReport, TableCondition};
