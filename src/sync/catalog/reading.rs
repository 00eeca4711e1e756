//! A catalog snapshot, matched with the lake's tables.

use std::collections::HashMap;

use crate::lake::Writer;
use crate::model::TableName;
use crate::postgres::CatalogSnapshot;
use crate::schema::SourceTable;
use crate::sync::lake_tables::LakeTables;

/// What the catalog says of each of the lake's tables.
pub struct CatalogReading<'a> {
    pub snapshot: &'a CatalogSnapshot,
    /// By place in the lake: the source's table of that name, if there is one that the lake takes.
    pub sources: Vec<Option<&'a SourceTable>>,
}

impl<'a> CatalogReading<'a> {
    /// Matches the `taken` tables with the lake's by name, and adds those that the lake lacks.
    pub fn new(
        snapshot: &'a CatalogSnapshot,
        taken: impl IntoIterator<Item = &'a SourceTable>,
        tables: &mut LakeTables<'_>,
    ) -> Self {
        let places: HashMap<TableName, usize> =
            tables.headers().map(|header| header.name.clone()).zip(0..).collect();
        let mut sources = vec![None; tables.count()];
        for source in taken {
            let table = places.get(&source.name).copied().unwrap_or_else(|| tables.add_table(&source.name));
            sources.resize(tables.count(), None);
            sources[table] = Some(source);
        }
        Self { snapshot, sources }
    }

    /// The source's tables that the lake takes.
    pub fn taken(&self) -> impl Iterator<Item = &'a SourceTable> {
        self.sources.iter().flatten().copied()
    }

    pub fn taken_leaves(&self) -> impl Iterator<Item = u32> {
        self.taken().flat_map(|source| source.leaves.keys().copied())
    }

    /// Whether every table is as the lake knows it.
    pub fn matches(&self, tables: &LakeTables<'_>) -> bool {
        tables.headers().map(|header| header.source.as_ref()).eq(self.sources.iter().copied())
    }

    /// A table that has only come to match an older `-T` was still selected when its earlier changes were made.
    pub fn is_newly_excluded(&self, oid: u32, writer: &Writer) -> bool {
        let committed = &writer.lake.state.metadata.subscription;
        self.snapshot.exclusions.has_table(oid)
            && writer.metadata.subscription.selection.exclude != committed.selection.exclude
    }
}
