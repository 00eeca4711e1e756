//! A catalog snapshot, matched with the lake's tables.

use std::cell::Cell;
use std::collections::HashMap;

use crate::lake::Writer;
use crate::model::{Lsn, Result, TableName};
use crate::postgres::CatalogSnapshot;
use crate::schema::SourceTable;
use crate::sync::lake_tables::LakeTables;
use crate::sync::server::SourceQueries;

/// What the catalog says of each of the lake's tables.
pub struct CatalogReading<'a> {
    pub snapshot: &'a CatalogSnapshot,
    /// By place in the lake: the source's table of that name, if there is one that the lake takes.
    pub sources: Vec<Option<&'a SourceTable>>,
    /// By the oid of each of their leaves, the oid of its table.
    tables_of_leaves: HashMap<u32, u32>,
    /// The places of those that have partitions or children.
    pub parents: Vec<usize>,
    end: Cell<Option<Lsn>>,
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
        let mut sources: Vec<Option<&SourceTable>> = vec![None; tables.count()];
        for source in taken {
            let table = places.get(&source.name).copied().unwrap_or_else(|| tables.add_table(&source.name));
            sources.resize(tables.count(), None);
            sources[table] = Some(source);
        }
        let leaves = |source: &'a SourceTable| source.leaves.keys().map(|&leaf| (leaf, source.oid));
        let tables_of_leaves = sources.iter().flatten().copied().flat_map(leaves).collect();
        let is_parent = |&table: &usize| sources[table].is_some_and(|source| !source.is_plain());
        let parents = (0..sources.len()).filter(is_parent).collect();
        Self { snapshot, sources, tables_of_leaves, parents, end: Cell::new(None) }
    }

    /// A position past the reading and past the stream's `position`, which the run then goes on to. The server is asked
    /// once, however many tables wait.
    pub fn end(&self, server: &mut dyn SourceQueries, position: Lsn) -> Result<Lsn> {
        let end = self.end.get().map_or_else(|| server.extend_goal(position), Ok)?;
        self.end.set(Some(end));
        Ok(end)
    }

    /// The oid of the table that the lake takes this leaf as part of.
    pub fn table_of(&self, leaf: u32) -> Option<u32> {
        self.tables_of_leaves.get(&leaf).copied()
    }

    /// The source's tables that the lake takes.
    pub fn taken(&self) -> impl Iterator<Item = &'a SourceTable> {
        self.sources.iter().flatten().copied()
    }

    pub fn taken_leaves(&self) -> impl Iterator<Item = u32> {
        self.tables_of_leaves.keys().copied()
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

/// Whether the table has leaves, and the server sends the changes of none.
pub fn is_unpublished(source: &SourceTable) -> bool {
    !source.leaves.is_empty() && source.leaves.values().all(|leaf| leaf.membership.is_empty())
}
