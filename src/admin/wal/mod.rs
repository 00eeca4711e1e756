//! TODO

mod listing;
mod range;
mod stats;

pub use listing::{BlockReport, EventReport, RecordReport, list_wal};
pub use range::{WalExtent, WalRequest};
pub use stats::{WalStats, WalSums, sum_wal};
