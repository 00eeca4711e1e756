//! Tables as they were at a position, made from a base backup's files and the WAL after it.
//!
//! - `cluster`: the state of the replay, and which files it tracks.
//! - `apply`, `redo`: what a record does to the cluster, and what a heap record does to a page.
//! - `page`, `pages`, `spill`: one heap page; the changed pages over the backup's; and those that do not fit
//!   in memory.
//! - `xacts`: which transactions have committed, and so which tuples are visible.
//! - `tables`, `describe`: the wanted tables in the cluster's catalog, and how each is read or why not.
//! - `view`, `chunks`: their rows, and their TOAST values.

mod apply;
mod chunks;
mod cluster;
mod describe;
pub mod page;
mod pages;
mod redo;
mod spill;
mod tables;
#[cfg(test)]
mod tests;
mod view;
mod xacts;

pub use apply::{Applied, HeapChange};
pub use cluster::Cluster;
pub use describe::{DiskLeaf, DiskTable};
pub use page::{PAGE, has_wrong_checksum};
pub use redo::HeapAction;
pub use tables::{TableOptions, Tables};
pub use view::{TupleFilter, View};
