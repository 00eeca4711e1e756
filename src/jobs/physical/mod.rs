//! The jobs on PostgreSQL's own files: `wal` reads a stretch of the log, for a `listing` or for its `stats`,
//! and `restore` turns an archive into a data directory.

mod listing;
mod restore;
mod stats;
mod wal;

pub use listing::{BlockReport, EventReport, RecordReport, list_wal};
pub use restore::{Mapping, RestoreReport, RestoreRequest, restore};
pub use stats::{WalStats, WalSums, sum_wal};
pub use wal::{WalExtent, WalRequest};
