//! Brings each of the lake's tables up to what the catalog says of it.

use super::leaves::{RemovedLeaf, release_leaves, remove_leaf};
use super::reading::CatalogReading;
use super::retirement::retire;
use super::wait::{has_stream_passed, last_checked};
use crate::apply::{Applier, root_leaves};
use crate::lake::Table;
use crate::model::{Lsn, Result};
use crate::schema::{Attribute, Evidence, Migration, SchemaDiff, SourceTable, diff_table};
use crate::sync::lake_tables::LakeTables;
use crate::sync::server::SourceQueries;
use crate::sync::table_state::TableState;

/// Afterwards the pending commits are flushed, and each table fits its reading, needs a snapshot, or awaits the stream.
pub fn migrate_tables(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    reading: &CatalogReading<'_>,
) -> Result<()> {
    for table in 0..tables.count() {
        let pending = tables.pending(table);
        if let Some(reason) =
            pending.table.header.postponed.as_ref().and_then(|postponed| postponed.copy_reason.as_ref())
        {
            pending.resnapshot_reason.get_or_insert_with(|| reason.clone());
        }
        match (reading.sources[table], tables.state(table)) {
            (None, TableState::Retired) => {}
            (None, _) => retire(tables, server, reading, table)?,
            (Some(_), TableState::Retired) => {
                tables.require_snapshot(table, "it has joined the lake again")?
            }
            (Some(new), _) => TableMigration { tables, server, reading, table, new }.run()?,
        }
    }
    tables.writer.flush(0)?;
    resnapshot_contradicted_tables(tables, reading)
}

/// Copies the tables for which the stream has shown something that no reading explains.
fn resnapshot_contradicted_tables(tables: &mut LakeTables<'_>, reading: &CatalogReading<'_>) -> Result<()> {
    let roots = root_leaves(reading.sources.iter().copied());
    tables.applier.check_partitions_of_roots(&mut tables.writer.pending_commits, &roots);
    for table in 0..tables.count() {
        if matches!(tables.state(table), TableState::AwaitingMigration { .. }) {
            continue;
        }
        tables.pending(table).check_labels();
        if let Some(reason) = tables.pending(table).resnapshot_reason.clone() {
            tables.require_snapshot(table, &reason)?;
        }
    }
    Ok(())
}

/// One table that both the lake and the source have.
struct TableMigration<'a, 'session> {
    tables: &'a mut LakeTables<'session>,
    server: &'a mut dyn SourceQueries,
    reading: &'a CatalogReading<'a>,
    table: usize,
    new: &'a SourceTable,
}

impl TableMigration<'_, '_> {
    fn run(&mut self) -> Result<()> {
        let Self { table, new, .. } = *self;
        let position = self.tables.position();
        let header = self.tables.header(table);
        let Some(old) = &header.source else {
            // A table that awaits a whole copy has nothing to migrate, but a stray partition may have made it wait.
            self.tables.states.end_wait(table, position);
            return Ok(());
        };
        let Applier { seen, parked, .. } = &self.tables.applier;
        let seen = seen.get(&table);
        // A restart has forgotten whether the stream had shown a mismatch before the migration was postponed.
        let has_mismatch = seen.is_some_and(|seen| seen.mismatch) || header.postponed.is_some();
        let has_parked = old.leaves.keys().chain(new.leaves.keys()).any(|leaf| parked.contains_key(leaf));
        if old == new && !has_parked && !has_mismatch && self.tables.states.waits_until(table).is_none() {
            self.tables.resume(table);
            return Ok(());
        }
        let evidence = Evidence {
            snapshotted: &header.snapshotted,
            any_change: has_parked || seen.is_some_and(|seen| seen.last_applied.is_some()),
            leaned_on_key: seen.is_some_and(|seen| seen.leaned_on_key),
        };
        let diff = diff_table(old, new, &evidence);
        let old = old.clone();
        self.prepare(&old, &diff);

        let (migration, needs_second_reading) = match diff {
            SchemaDiff::Copy(reason) => return self.copy_again(reason),
            SchemaDiff::Harmless { born } => (Migration { born, ..Migration::default() }, has_mismatch),
            SchemaDiff::Migrate(migration) => (migration, true),
        };
        if needs_second_reading && !has_stream_passed(self.tables, self.server, self.reading, table)? {
            return Ok(());
        }
        if self.tables.states.end_wait(table, position) { self.carry_out(&old, migration) } else { Ok(()) }
    }

    /// Does what cannot wait for the stream.
    fn prepare(&mut self, old: &SourceTable, diff: &SchemaDiff) {
        let Self { table, new, .. } = *self;
        if old != new {
            self.tables.note_schema_change(table);
        }
        // Changes are applied with the old columns while the table waits, and a newly excluded one must not be stored.
        if excludes_stored_column(old, new) {
            self.tables.applier.park_table(table);
        }
        let replaces_rows = match diff {
            SchemaDiff::Copy(_) => true,
            SchemaDiff::Migrate(migration) => !migration.emptied.is_empty(),
            SchemaDiff::Harmless { .. } => false,
        };
        if replaces_rows {
            self.tables.note_stale_toast_values(table, old, new);
        }
    }

    /// The changes that came before the migration are applied first, since they fit the columns that the lake has.
    fn copy_again(&mut self, reason: &str) -> Result<()> {
        let Self { table, new, .. } = *self;
        let position = self.tables.position();
        if !self.tables.header(table).is_in_first_sync() {
            match self.tables.state(table) {
                TableState::AwaitingMigration { until } if until > position => {
                    self.tables.pending(table).resnapshot_reason.get_or_insert_with(|| reason.into());
                    return Ok(());
                }
                TableState::AwaitingMigration { .. } => {
                    release_leaves(self.tables, self.server, self.reading, table)?
                }
                _ => {
                    self.tables.pending(table).resnapshot_reason = Some(reason.into());
                    return has_stream_passed(self.tables, self.server, self.reading, table).map(drop);
                }
            }
            self.tables.pending(table).rename_columns(new, position)?;
        }
        self.tables.require_snapshot(table, reason)
    }

    /// Follows a migration from the lake's own files and the parked changes.
    fn carry_out(&mut self, old: &SourceTable, mut migration: Migration) -> Result<()> {
        let Self { table, new, .. } = *self;
        let rewritten = self.unexplained_rewrites(&migration);
        if rewritten.contains(&new.oid) || (migration.columns_change && !rewritten.is_empty()) {
            return self
                .tables
                .require_snapshot(table, "it was rewritten, and may have been unlogged for a while");
        }
        migration.emptied.extend(rewritten);

        let committed = last_checked(self.tables, table);
        let postponed =
            self.tables.states.end_postponement(&mut self.tables.writer.pending_commits[table].table.header);
        let seen = self.tables.applier.seen.entry(table).or_default();
        seen.is_postponed = false;
        let had_mismatch = std::mem::take(&mut seen.mismatch) || postponed.is_some();
        let last_applied = seen.last_applied;
        let header = self.tables.header_mut(table);
        let last_snapshot = header.snapshotted.values().copied().fold(committed, Lsn::max);
        header.snapshotted.extend(migration.born.iter().map(|&leaf| (leaf, committed)));
        let leaves: Vec<u32> = header.snapshotted.keys().copied().collect();
        let first_parked = leaves
            .iter()
            .filter_map(|leaf| self.tables.applier.parked.get(leaf))
            .map(|parked| parked.first)
            .min();
        let before_parked = first_parked.unwrap_or(self.tables.position()).previous();

        if !migration.columns_change {
            self.tables.pending(table).adopt(new);
        } else if !self.change_columns(old, &migration, before_parked, last_snapshot)? {
            return self.tables.require_snapshot(table, "its columns and its partitions changed together");
        }
        let known_from = self.replay_parked(old, &migration, &leaves)?;
        for &leaf in &migration.emptied {
            let removed = RemovedLeaf { leaf, former: Some(old), last_seen: committed };
            remove_leaf(self.tables, self.server, table, removed)?;
        }
        if migration.columns_change || migration.fleeting || had_mismatch {
            // A change with the old columns shows that they lasted into its transaction. Whether they outlasted
            // it cannot be told: the catalog's rows may bear a subtransaction's id, or a later one.
            let witness = last_applied.filter(|_| !migration.fleeting);
            let known_until = witness.map_or(last_snapshot, |lsn| before_parked.min(lsn.previous()));
            self.tables.header_mut(table).forget(known_until.max(last_snapshot), known_from);
        }
        self.tables.require_leaf_snapshots(table);
        self.tables.resume(table);
        Ok(())
    }

    /// The leaves with a new file that no `TRUNCATE` in the stream accounts for.
    fn unexplained_rewrites(&self, migration: &Migration) -> Vec<u32> {
        let is_explained = |oid: &u32| {
            let mut xids = self.tables.applier.truncated.get(oid).into_iter().flatten();
            self.new
                .leaves
                .get(oid)
                .is_some_and(|leaf| xids.any(|&xid| leaf.file_origin.is_explained_by(xid)))
        };
        migration.unexplained.iter().copied().filter(|oid| !is_explained(oid)).collect()
    }

    /// Gives the table its new columns just before its parked changes. Returns false if no position fits.
    fn change_columns(
        &mut self,
        old: &SourceTable,
        migration: &Migration,
        before_parked: Lsn,
        last_snapshot: Lsn,
    ) -> Result<bool> {
        let position = self.tables.position();
        let pending = self.tables.pending(self.table);
        let reloads = !migration.defaults.is_empty() || misleads_consumers(&pending.table, old, self.new);
        let last_file = pending.table.files.values().map(|file| file.last).fold(last_snapshot, Lsn::max);
        let at = before_parked.max(last_snapshot.earliest_migration());
        // A new partition's changes can lie before the others' last. They would be lost behind a `T`.
        if (reloads && last_file > at) || at > position {
            return Ok(false);
        }
        pending.evolve(self.new, at.max(last_file), &migration.defaults, reloads).map(|()| true)
    }

    /// Applies the parked changes of the leaves that stay. Returns a position from which the new columns surely hold.
    fn replay_parked(&mut self, old: &SourceTable, migration: &Migration, leaves: &[u32]) -> Result<Lsn> {
        let mut known_from = self.tables.position();
        for &leaf in leaves.iter().filter(|leaf| !migration.emptied.contains(leaf)) {
            let first_new = self.tables.applier.replay(self.tables.writer, self.table, leaf, old)?;
            // Names that are back to what they were prove nothing.
            if let Some(first_new) = first_new.filter(|_| migration.columns_change) {
                known_from = known_from.min(first_new);
            }
        }
        Ok(known_from)
    }
}

fn excludes_stored_column(old: &SourceTable, new: &SourceTable) -> bool {
    let is_stored = |excluded: &Attribute| {
        let is_same = |was: &Attribute| {
            was.column.name == excluded.column.name || (old.oid == new.oid && was.number == excluded.number)
        };
        old.attributes.iter().any(is_same)
    };
    new.excluded.iter().any(is_stored)
}

/// Whether a consumer of the changes, who knows columns by name, would be left with values under the wrong
/// name, or be sent changes without the column that named their rows.
fn misleads_consumers(table: &Table, old: &SourceTable, new: &SourceTable) -> bool {
    let versions = &table.header.schema_versions;
    let has_named_rows = |at: usize| {
        versions
            .last()
            .is_some_and(|version| table.past.keys.iter().any(|&id| version.position(id) == Some(at)))
    };
    let mut dropped =
        old.attributes.iter().enumerate().filter(|(_, was)| new.attribute(was.number).is_none());
    let has_lost_key = dropped.any(|(at, was)| {
        old.leaves.values().any(|leaf| leaf.key.contains(&was.number)) || has_named_rows(at)
    });
    let was_used =
        |name: &str| versions.iter().flat_map(|version| &version.columns).any(|column| column.name == name);
    has_lost_key
        || new.attributes.iter().any(|now| match old.attribute(now.number) {
            Some(was) => was.column.name != now.column.name,
            None => was_used(&now.column.name),
        })
}
