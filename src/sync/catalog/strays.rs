//! Accounts for strays: relations that the stream has changes of, and that the catalog has in no table. Most are
//! partitions that came and went between two checks.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use super::reading::CatalogReading;
use crate::lake::{Header, Lake, SchemaVersion};
use crate::model::{Lsn, Result};
use crate::postgres::CatalogSnapshot;
use crate::schema::SourceTable;
use crate::schema::pgoutput::Relation;
use crate::sync::lake_tables::LakeTables;
use crate::sync::server::SourceQueries;

/// A relation with parked changes that may have been a partition of ours.
pub struct Stray {
    pub relation: Relation,
    /// The position of its first parked change.
    pub first: Lsn,
}

/// What a session has learnt about strays.
#[derive(Default)]
pub struct Strays {
    /// By oid, the position from which a new table's changes are known to be its own, and no partition's.
    standalone_since: HashMap<u32, Lsn>,
    /// The messages about gaps in history. Each gap is made once.
    noted: HashSet<String>,
}

impl Strays {
    /// A table that is about to be published is nobody's partition at the position `now`.
    pub fn note_standalone(&mut self, snapshot: &CatalogSnapshot, now: Lsn) {
        let sources = snapshot.candidates.iter().map(|candidate| &candidate.source);
        let unpublished = sources
            .filter(|source| source.leaves.get(&source.oid).is_some_and(|own| own.membership.is_empty()));
        self.standalone_since.extend(unpublished.map(|source| (source.oid, now)));
    }

    /// While the partition was there, which can be until the catalog was read, the lake's history of its table lacks
    /// its rows. Makes that stretch unknown in each table that it may have been part of, and returns those tables.
    pub fn account_for(
        &mut self,
        stray: &Stray,
        tables: &mut LakeTables<'_>,
        server: &mut dyn SourceQueries,
        reading: &CatalogReading<'_>,
    ) -> Result<Vec<usize>> {
        let Relation { oid, name, .. } = &stray.relation;
        let was_standalone = self.standalone_since.get(oid).is_some_and(|&since| since < stray.first);
        let is_partition = reading.table_of(*oid).is_some_and(|table| table != *oid);
        let may_be_holder = |&table: &usize| {
            let header = tables.header(table);
            !header.spans.is_empty()
                && reading.sources[table].is_some_and(|source| may_have_held(header, source, &stray.relation))
        };
        let holders: Vec<usize> = reading.parents.iter().copied().filter(may_be_holder).collect();
        if holders.is_empty() || was_standalone || is_partition || was_leaf(&tables.writer.lake, *oid) {
            return Ok(Vec::new());
        }
        for &table in &holders {
            let header = tables.header(table);
            let note = format!(
                "{} has a gap in its history: {name} (oid {oid}) may have been its partition for a while",
                header.name
            );
            if self.noted.insert(note.clone()) {
                tracing::info!("{note}");
                let until = reading.end(server, tables.position())?;
                tables.header_mut(table).forget(stray.first.previous(), until);
                tables.states.prolong_wait(table, reading.sources[table], until, Instant::now());
            }
        }
        Ok(holders)
    }
}

/// The new tables with changes from before their snapshot. Each may be a partition that was detached, not dropped.
pub fn new_tables_with_early_changes(tables: &LakeTables<'_>, reading: &CatalogReading<'_>) -> Vec<Stray> {
    let stray = |(header, source): (&Header, &Option<&SourceTable>)| {
        let parked = tables.applier.parked.get(&source.filter(|_| header.spans.is_empty())?.oid)?;
        // A table that is copied in chunks has no schema version until its copy ends.
        let copy_start = header.windows().map(|(_, window)| window.since).min();
        let since = copy_start.or(header.schema_versions.last().map(|version| version.since));
        let is_early = since.is_none_or(|since| parked.first <= since);
        is_early.then(|| Stray { relation: parked.relation.clone(), first: parked.first })
    };
    tables.headers().zip(&reading.sources).filter_map(stray).collect()
}

/// Chooses among the `holders` the table whose feed gets a dropped stray's changes. Our own publications send only what
/// is part of one of our tables. Where several tables can have had the stray, the feed of each gets a hole.
pub fn place_dropped(stray: &Stray, mut holders: Vec<usize>, tables: &mut LakeTables<'_>) -> Option<usize> {
    if !tables.writer.metadata.subscription.has_own_publications() {
        return None;
    }
    let has_as_many_columns = |&table: &usize| {
        let header = tables.header(table);
        header.schema_versions.iter().any(|version| version.columns.len() == stray.relation.columns.len())
            || header.source.as_ref().is_none_or(|source| !source.excluded.is_empty())
    };
    let is_in_same_schema = |&table: &usize| tables.header(table).name.schema == stray.relation.schema;
    for is_likelier in [&has_as_many_columns as &dyn Fn(&usize) -> bool, &is_in_same_schema] {
        if holders.iter().any(is_likelier) {
            holders.retain(is_likelier);
        }
    }
    if let [table] = holders[..] {
        return Some(table);
    }
    let reason =
        format!("{} came and went between two syncs, and may have been its partition", stray.relation.name);
    for table in holders {
        let until = tables.states.waits_until(table).unwrap_or(tables.position());
        let header = tables.header_mut(table);
        header.note_hole(stray.first, None, &reason);
        header.close_holes(until);
    }
    None
}

/// Whether the parked relation is a leaf of the table, or has the columns of one of its partitions.
pub fn resembles(parked: &Relation, source: &SourceTable) -> bool {
    let mut sent = source.attributes.iter().filter(|attribute| attribute.generated.is_none());
    source.leaves.contains_key(&parked.oid)
        || (!source.is_plain() && sent.all(|attribute| has_column(parked, &attribute.column.name)))
}

/// Whether the last commit had the relation in some table, whose own schema diff then accounts for it.
fn was_leaf(lake: &Lake, oid: u32) -> bool {
    lake.state.tables.iter().any(|table| {
        table.header.source.as_ref().is_some_and(|source| source.leaves.contains_key(&oid))
            || table.past.leaves.contains(&oid)
    })
}

/// Whether a partitioned table has had columns that the parked relation has too.
fn may_have_held(header: &Header, source: &SourceTable, parked: &Relation) -> bool {
    let fits =
        |version: &SchemaVersion| version.columns.iter().all(|column| has_column(parked, &column.name));
    resembles(parked, source) || header.schema_versions.iter().any(fits)
}

fn has_column(parked: &Relation, name: &str) -> bool {
    parked.columns.iter().any(|column| column.name == name)
}
