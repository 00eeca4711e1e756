//! Tables as they were at a position, made from a base's files and the WAL after it.
//!
//! A `cluster` takes one record after another. It has the `pages` that `redo` has changed, each a `page` of tuples, in
//! memory or a `spill`, and knows how `xacts` have ended. It gives the `tables` that its catalog has, and a `view` of
//! their rows, whose TOAST values lie in `chunks`.

mod chunks;
mod cluster;
pub mod page;
mod pages;
mod redo;
mod spill;
mod tables;
#[cfg(test)]
mod tests;
mod view;
mod xacts;

pub use cluster::{Applied, BaseBackup, Cluster, Touch};
pub use page::{PAGE, has_wrong_checksum};
pub use redo::Action;
pub use tables::{DiskLeaf, DiskTable, TableOptions, Tables};
pub use view::View;
