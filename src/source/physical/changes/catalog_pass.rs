//! Replays only the catalog, to find every table of a range with the columns that it had last, also one that is gone.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::names::Names;
use crate::model::{Error, Lsn, Result, Stamp, TableName};
use crate::physical::{Alteration, Consumer, DiskTable, Row, TableOptions, Tables, View};

pub(super) struct CatalogPass<'a> {
    tables: BTreeMap<TableName, Arc<DiskTable>>,
    /// The tables that could not be read when they were last seen, and why.
    unfit: BTreeMap<TableName, Error>,
    names: Names<'a>,
}

impl<'a> CatalogPass<'a> {
    pub fn new(options: &'a TableOptions, place: &'a str) -> Self {
        Self { tables: BTreeMap::new(), unfit: BTreeMap::new(), names: Names::new(options, place) }
    }

    /// Fails if anything that is asked for would be missing. `last` is the catalog at the end.
    pub fn finish(self, last: &Tables) -> Result<Vec<Arc<DiskTable>>> {
        self.names.finish()?;
        self.unfit.into_values().next().map_or(Ok(()), Err)?;
        last.check_fitness()?;
        Ok(self.tables.into_values().filter(|table| !last.exclusions.has_table(table.oid)).collect())
    }
}

impl Consumer for CatalogPass<'_> {
    fn begin(&mut self, tables: &Tables, _: &View<'_>) -> Result<()> {
        self.note_catalog(tables)
    }

    fn note_catalog(&mut self, tables: &Tables) -> Result<()> {
        for table in &tables.tables {
            self.unfit.remove(&table.name);
            self.tables.insert(table.name.clone(), Arc::clone(table));
        }
        self.unfit.extend(tables.obstacles().cloned());
        self.names.look_in(tables);
        Ok(())
    }

    fn alter(&mut self, _: Alteration<'_>, _: Lsn, _: &Tables, _: &View<'_>) -> Result<()> {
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
