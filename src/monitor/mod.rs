//! What a running sync tells about itself, whether it is fed from a slot or from an archive.
//!
//! - `handle`: the [`Monitor`] that a sync reports to.
//! - `status`: a follower's status, in a file for `pg_arrow status`.
//! - `observed`: all else that the monitor knows.
//! - `metrics`: the pages of `--listen`, which `http` serves.

mod handle;
mod http;
mod metrics;
mod observed;
mod status;

pub use handle::Monitor;
pub use status::{Activity, Counts, FollowerStatus};
