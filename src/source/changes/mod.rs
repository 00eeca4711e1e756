//! Changes as a stream of batches that end where transactions do, which the `batcher` makes of what any source gives.
//! A `lake` is read in stretches.

mod batcher;
mod decimals;

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::Schema;
pub(super) use batcher::{Batcher, is_window_full};
pub use decimals::{DecimalSpool, with_decimals};

use crate::model::{Lsn, Result, TableName};
use crate::output::Layout;

/// A table, with the columns that some of its changes have.
pub struct ChangeSchema {
    pub name: TableName,
    pub layout: Layout,
}

impl ChangeSchema {
    /// Positions are left out of the schema, which then changes only with the columns.
    pub(super) fn new(name: &TableName, layout: Layout) -> Arc<Self> {
        let schema = Arc::new(Schema::new(layout.schema.fields().clone()));
        Arc::new(Self { name: name.clone(), layout: Layout { schema, ..layout } })
    }
}

impl ChangeBatch {
    /// Where its last change is.
    pub fn last_change(&self) -> Option<Lsn> {
        batcher::positions(&self.table, &self.batch).last().copied().map(Lsn::from_column)
    }
}

#[derive(Clone)]
pub struct ChangeBatch {
    pub table: Arc<ChangeSchema>,
    pub batch: RecordBatch,
    pub base: Lsn,
    pub target: Lsn,
    /// More follow before every table is complete up to `target`.
    pub continues: bool,
}

pub enum DeltaEvent {
    /// Comes first, and once: the tables as they are now, and the position that the changes come after.
    Head(Vec<Arc<ChangeSchema>>, Lsn),
    Batch(ChangeBatch),
}

pub type DeltaSender<'a> = &'a (dyn Fn(DeltaEvent) -> Result<()> + Sync);
