//! The commands that look after an archive without writing WAL to it.
//!
//! - `status`: `status` and `log`.
//! - `maintenance`: `expire` and `detach`.

mod maintenance;
mod status;

pub use maintenance::{ArchiveExpiry, detach, expire};
#[cfg(test)]
pub use status::ArchivedTransaction;
pub use status::{ArchiveStatus, LogLine, log, status, transactions};
