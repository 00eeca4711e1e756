//! The `wal` command, which reads the WAL of a folder or an archive as pg_waldump does.
//!
//! - `range`: reads the stretch that was asked for.
//! - `listing`: describes each record.
//! - `stats`: sums the records by type.

mod listing;
mod range;
mod stats;

pub use listing::{BlockReport, EventReport, RecordReport, list_wal};
pub use range::{WalExtent, WalRequest};
pub use stats::{WalStats, WalSums, sum_wal};
