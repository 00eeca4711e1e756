//! Accounts for relations that the stream has changes of and the catalog has in no table: partitions that came and
//! went between two checks.

use std::time::Instant;

use super::Awaited;
use crate::lake::{Header, PendingCommit, SchemaVersion};
use crate::model::{Lsn, Result};
use crate::postgres::SourceTable;
use crate::postgres::pgoutput::Relation;
use crate::sync::engine::Engine;

impl Engine<'_> {
    /// While the partition was there, which can be until the catalog was read, the lake's history of its table lacks
    /// its rows. Returns the tables that it may have been part of.
    pub(in crate::sync) fn account_for_stray(
        &mut self,
        stray: &Relation,
        first: Lsn,
        readings: &[Option<&SourceTable>],
    ) -> Result<Vec<usize>> {
        let is_partition =
            |source: &&SourceTable| source.oid != stray.oid && source.leaves.contains_key(&stray.oid);
        let was_alone = self.alone.get(&stray.oid).is_some_and(|&since| since < first);
        let mut holders = Vec::new();
        if was_alone || self.was_leaf(stray.oid) || readings.iter().flatten().any(is_partition) {
            return Ok(holders);
        }
        for (table, reading) in readings.iter().enumerate() {
            let header = &self.writer.pending_commits[table].table.header;
            if header.spans.is_empty() || !reading.is_some_and(|source| may_have_held(header, source, stray))
            {
                continue;
            }
            holders.push(table);
            let note = format!(
                "{} has a gap in its history: {} (oid {}) may have been its partition for a while",
                header.name, stray.name, stray.oid
            );
            if self.warned.insert(note.clone()) {
                tracing::info!("{note}");
                let until = self.extend_goal(self.applier.position)?;
                let header = &mut self.writer.pending_commits[table].table.header;
                header.forget(Lsn(first.0 - 1), until);
                let awaited =
                    Awaited { reading: reading.cloned(), until, readings: 1, since: Instant::now() };
                self.awaited.entry(table).or_insert(awaited).until = until;
            }
        }
        Ok(holders)
    }

    /// Gives the table whose feed is to have a dropped stray's changes. Our own publications send only what is part of
    /// one of our tables. Where several can have had it, the feed of each has a hole.
    pub(in crate::sync) fn place_stray(
        &mut self,
        stray: &Relation,
        first: Lsn,
        mut holders: Vec<usize>,
    ) -> Option<usize> {
        if !self.writer.metadata.subscription.has_own_publications() {
            return None;
        }
        let header = |table: usize| &self.writer.pending_commits[table].table.header;
        let has_all_columns = |&table: &usize| {
            header(table)
                .schema_versions
                .iter()
                .any(|schema_version| schema_version.columns.len() == stray.columns.len())
                || header(table).source.as_ref().is_none_or(|source| !source.excluded.is_empty())
        };
        let is_in_schema = |&table: &usize| header(table).name.schema == stray.schema;
        for is_likelier in [&has_all_columns as &dyn Fn(&usize) -> bool, &is_in_schema] {
            if holders.iter().any(is_likelier) {
                holders.retain(is_likelier);
            }
        }
        if let [table] = holders[..] {
            return Some(table);
        }
        let reason =
            format!("{} came and went between two syncs, and may have been its partition", stray.name);
        for table in holders {
            let until = self.awaited.get(&table).map_or(self.applier.position, |awaited| awaited.until);
            let header = &mut self.writer.pending_commits[table].table.header;
            header.note_hole(first, None, &reason);
            header.close_holes(until);
        }
        None
    }

    /// A new table with changes from before its base may be such a partition, detached instead of dropped.
    pub(in crate::sync) fn newcomers(&self, readings: &[Option<&SourceTable>]) -> Vec<(Relation, Lsn)> {
        let early = |(pending_commit, reading): (&PendingCommit, &Option<&SourceTable>)| {
            let header = &pending_commit.table.header;
            let parked = self.applier.parked.get(&reading.filter(|_| header.spans.is_empty())?.oid)?;
            header
                .schema_versions
                .last()
                .is_none_or(|schema_version| parked.first <= schema_version.since)
                .then(|| (parked.relation.clone(), parked.first))
        };
        self.writer.pending_commits.iter().zip(readings).filter_map(early).collect()
    }

    /// Whether the last commit had the relation in some table, whose own schema diff then accounts for it.
    fn was_leaf(&self, oid: u32) -> bool {
        self.writer.lake.state.tables.iter().any(|table| {
            table.header.source.as_ref().is_some_and(|source| source.leaves.contains_key(&oid))
                || table.past.leaves.contains(&oid)
        })
    }
}

/// Whether the table is partitioned, and has had columns that the parked relation has too.
fn may_have_held(header: &Header, source: &SourceTable, parked: &Relation) -> bool {
    let fits = |schema_version: &SchemaVersion| {
        schema_version.columns.iter().all(|column| has_column(parked, &column.name))
    };
    !source.is_plain() && (resembles(parked, source) || header.schema_versions.iter().any(fits))
}

/// Whether the parked relation is a leaf of the table, or has a partition's columns.
pub(super) fn resembles(parked: &Relation, source: &SourceTable) -> bool {
    let mut sent = source.attributes.iter().filter(|attribute| attribute.generated.is_none());
    source.leaves.contains_key(&parked.oid)
        || (!source.is_plain() && sent.all(|attribute| has_column(parked, &attribute.column.name)))
}

fn has_column(parked: &Relation, name: &str) -> bool {
    parked.columns.iter().any(|column| column.name == name)
}
