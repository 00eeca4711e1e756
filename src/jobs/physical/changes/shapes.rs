//! Finds the columns that tables had last, which for one that is gone only a replay shows.

use std::collections::HashMap;
use std::sync::Arc;

use crate::model::{Lsn, Result, Stamp, TableName};
use crate::physical::{Alteration, Consumer, DiskTable, Row, Tables, View};

/// The last form of each table that has been created or altered.
#[derive(Default)]
pub(super) struct Shapes(pub HashMap<TableName, Arc<DiskTable>>);

impl Consumer for Shapes {
    fn begin(&mut self, _: &Tables, _: &View<'_>) -> Result<()> {
        Ok(())
    }

    fn alter(&mut self, alteration: Alteration<'_>, _: Lsn, _: &Tables, _: &View<'_>) -> Result<()> {
        if let Alteration::Created(table) | Alteration::Adjusted(table) | Alteration::Reloaded(table) =
            alteration
        {
            self.0.insert(table.name.clone(), Arc::clone(table));
        }
        Ok(())
    }

    fn truncate(&mut self, _: &Arc<DiskTable>, _: Stamp) -> Result<()> {
        Ok(())
    }

    fn row(&mut self, _: Row<'_>) -> Result<()> {
        Ok(())
    }

    fn commit(&mut self, _: Stamp, _: u64) -> Result<()> {
        Ok(())
    }
}
