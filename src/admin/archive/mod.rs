//! TODO

mod maintenance;
mod status;

pub use maintenance::{ArchiveExpiry, detach, expire};
#[cfg(test)]
pub use status::ArchivedTransaction;
pub use status::{ArchiveStatus, LogLine, log, status, transactions};
