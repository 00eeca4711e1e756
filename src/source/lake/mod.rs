//! A lake as a source.
//!
//! - `tables`: chooses the tables to read, and a position at which all of them are known.
//! - `children`: the inheritance children whose rows go with a selected parent.
//! - `comparisons`: waits for a running sync to compare tables up to a point.
//! - `exclusions`: enforces `-T` and `--exclude-column` under every name that the lake knows.
//! - `gaps`: whether the lake has a range of changes, or a column's values, whole.
//! - `scan`: the rows at a point.
//! - `changes`: the changes between two points, or as they happen.

pub mod changes;
mod children;
mod comparisons;
mod exclusions;
mod gaps;
mod scan;
mod tables;

pub use comparisons::await_comparisons;
pub use exclusions::require_tables;
pub use scan::{plan_scan, plan_split_scan};
pub use tables::{changes_reach, selected_tables, with_journal};
