//! `--net`: reduces a table's changes to the last one of each key, restated against the start of the range.
//!
//! The changes are read up to three times, and memory holds a few bits for each. All else spills to temporary files.
//!
//! - `index`: reads the keys, and sorts one small entry for each change by the key's hash.
//! - `plan`: goes through each key's entries, and decides which change is kept and which values it takes from others.
//! - `restate`: reads the kept changes, and gives them their `_op` and those values.
//! - `sorter`: the external sort that all three use.
//! - `spool`: keeps the changes of a source that can be read only once.

mod index;
mod plan;
mod restate;
mod sorter;
mod spool;
#[cfg(test)]
mod tests;

use arrow_array::{BooleanArray, RecordBatch};
use roaring::RoaringTreemap;
pub(super) use spool::NetSpool;

use super::{BatchVisitor, ChangeSchema};
use crate::model::{Error, Result, Stop};

/// What each sort holds before it spills.
const SORT_MEMORY: usize = 16 << 20;

/// How the changes of one leaf name their rows.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct RowKey {
    /// The partition, the child, or the table itself.
    pub leaf: u32,
    /// Empty if only the whole row names it, and rows can be duplicates.
    pub columns: Vec<String>,
    /// It names one row in the whole table, not one in each leaf.
    pub is_unique: bool,
    /// It is that of rows of a snapshot, which replace none.
    pub is_of_snapshot: bool,
    /// The changes do not show it, so it may not have held when they were made.
    pub is_presumed: bool,
}

/// One table's changes from its last `T` on, in order and in its last columns. A change's place is its *ordinal*.
pub trait ChangeLog {
    /// Those of all changes but the `T`.
    fn row_keys(&self) -> Vec<RowKey>;

    /// Whether a `D` lacks the column even in a table with no key, so that whole rows are compared without it.
    fn is_derived(&self, _column: usize) -> bool {
        false
    }

    /// Gives every change with only these of the table's columns, and each row's leaf. `_before` may be missing.
    fn read_keys(
        &self,
        columns: &[usize],
        each: &mut dyn FnMut(&RecordBatch, &[u32]) -> Result<()>,
    ) -> Result<()>;

    /// Gives the changes with these ordinals, whole.
    fn read_rows(&self, ordinals: &RoaringTreemap, each: BatchVisitor<'_>) -> Result<()>;
}

/// Gives the net result of `log` in the order of the kept changes, as decoded batches.
pub fn net(table: &ChangeSchema, log: &dyn ChangeLog, stop: &Stop, each: BatchVisitor<'_>) -> Result<()> {
    net_within(SORT_MEMORY, table, log, stop, each)
}

fn net_within(
    memory: usize,
    table: &ChangeSchema,
    log: &dyn ChangeLog,
    stop: &Stop,
    each: BatchVisitor<'_>,
) -> Result<()> {
    let index = index::Index::build(table, log, memory, stop)?;
    let plan = plan::Plan::make(table, index, memory, stop)?;
    restate::restate(table, log, plan, memory, stop, each)
}

/// Marks which of the next `rows` changes are among `ordinals`, and moves `next` past them.
pub fn select_rows(ordinals: &RoaringTreemap, next: &mut u64, rows: usize) -> BooleanArray {
    let first = std::mem::replace(next, *next + rows as u64);
    (first..*next).map(|ordinal| ordinals.contains(ordinal)).collect::<Vec<_>>().into()
}

fn refusal(table: &ChangeSchema, why: &str) -> Error {
    Error::refused(format!("--net cannot be had for {}: {why}", table.name))
}

fn key_changed(table: &ChangeSchema) -> Error {
    refusal(table, "its key changed within the range")
        .hint("Leave --net out for this range, or export the table.")
}
