//! Copies tables beside the stream, each at an exact position, and splices the copies into it.
//!
//! - `queue`: decides which tables are copied and when, and what a failure means.
//! - `job`: what the copier is given, and what it gives back.
//! - `copier`: the thread that runs a job.
//! - `rounds`: takes a job through its snapshots, each a `view`. `table_copy` is what it knows of one table.
//! - `plan`, `sample`, `scan`: read pages with `COPY`, in this process or through other processes' `executors`.
//! - `reread`, `finish`: end a copy that has taken several snapshots.
//! - `backup`: reads the tables from a physical backup instead, whose `pages` it writes out.
//! - `splice`: records chunks, and puts a finished copy between the changes before and after it.

mod backup;
mod copier;
mod executors;
mod finish;
mod job;
mod pages;
mod plan;
mod queue;
mod reread;
mod rounds;
mod sample;
mod scan;
mod splice;
mod table_copy;
mod view;

pub use executors::{Executors, Round, carry_out};
pub(super) use job::{LeafCopy, SlotSnapshot};
pub(super) use pages::{LeafPages, write_leaves};
pub(super) use queue::{CopierEnd, SnapshotQueue};
#[cfg(test)]
pub(super) use {
    job::{Copied, Order, Piece},
    splice::splice,
    table_copy::TableCopy,
};
