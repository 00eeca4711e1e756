//! TODO

pub mod archive;
mod compact;
mod expire;
mod rewrite;
mod status;
pub mod wal;

pub use compact::{CompactReport, compact};
pub use expire::{ExpireReport, expire};
pub use status::{CommitReport, MaxLag, StatusReport, TableCondition, commits, status, transactions};
