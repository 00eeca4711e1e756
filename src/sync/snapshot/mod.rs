//! Copies tables beside the stream, each at an exact position, and splices the copies into it.
//!
//! - `queue`: decides which tables are copied and when, and what a failure means.
//! - `job`: what the copier is given, and what it gives back.
//! - `copier`: the thread that takes a snapshot and runs a job.
//! - `scan`: reads the tables with `COPY`, itself or through other processes' `executors`.
//! - `backup`: reads them from a physical backup instead, whose `pages` it writes out.
//! - `splice`: puts a finished copy between the changes before and after it.

mod backup;
mod copier;
mod executors;
mod job;
mod pages;
mod queue;
mod scan;
mod splice;

pub use executors::{Executors, Round, carry_out};
pub(super) use job::{LeafCopy, SlotSnapshot};
pub(super) use pages::{LeafPages, write_leaves};
pub(super) use queue::{CopierEnd, SnapshotQueue};
#[cfg(test)]
pub(super) use {
    job::{Copied, Piece},
    splice::splice,
};
