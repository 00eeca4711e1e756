//! Carries out what the catalog says has happened to a table.
//!
//! The catalog is ahead of the stream. So what cannot be undone waits until the stream has passed the position
//! at which it was read, and a second reading has found the same. Where no position is known for an event, it
//! takes an odd one, at which no WAL record can end.
//!
//! `owners` says which table a relation's changes go to meanwhile, `strays` deals with relations that are in no table,
//! and `feed` sees to it that no change is lost on the way.

mod feed;
mod owners;
mod strays;

use std::time::{Duration, Instant};

use self::strays::resembles;
use super::engine::Engine;
use crate::lake::{Halt, Span, Table};
use crate::model::{Lsn, Result};
use crate::postgres::pgoutput::Relation;
use crate::postgres::{CatalogSnapshot, Leaf, SourceTable};
use crate::schema::{Evidence, Migration, SchemaDiff, diff_table};

/// A table that changes again this often while its migration waits, and for this long, is copied instead,
/// since no other table is committed meanwhile.
const MOST_READINGS: u32 = 5;
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Awaited {
    /// `None` if the table is gone.
    reading: Option<SourceTable>,
    pub until: Lsn,
    readings: u32,
    since: Instant,
}

impl Engine<'_> {
    /// `reading` is the table of that name in the catalog, if there is one that the lake takes.
    pub(super) fn follow_catalog(
        &mut self,
        table: usize,
        reading: Option<&SourceTable>,
        catalog_snapshot: &CatalogSnapshot,
    ) -> Result<()> {
        let pending_commit = &mut self.writer.pending_commits[table];
        let header = &mut pending_commit.table.header;
        let (Some(new), Some(old)) = (reading, &header.source) else {
            return match (reading, header.is_retired()) {
                (None, false) => self.retire(table, catalog_snapshot),
                (Some(_), true) => self.start_over(table, "it has joined the lake again"),
                // It has nothing to migrate, but a stray partition may have made it wait.
                _ => {
                    let position = self.applier.position;
                    self.awaited.retain(|&other, awaited| other != table || awaited.until > position);
                    Ok(())
                }
            };
        };
        let (seen, parked) = (self.applier.seen.get(&table), &self.applier.parked);
        let waiting: Vec<u32> = old
            .leaves
            .keys()
            .chain(new.leaves.keys())
            .copied()
            .filter(|leaf| parked.contains_key(leaf))
            .collect();
        let mismatch = seen.is_some_and(|seen| seen.mismatch);
        if old == new && waiting.is_empty() && !mismatch && !self.awaited.contains_key(&table) {
            header.resume();
            return Ok(());
        }
        let evidence = Evidence {
            based: &header.based,
            any_change: !waiting.is_empty() || seen.is_some_and(|seen| seen.last_applied.is_some()),
            leaned_on_key: seen.is_some_and(|seen| seen.leaned_on_key),
        };
        let schema_diff = diff_table(old, new, &evidence);
        // Changes are applied with the old columns while the table waits, and a newly excluded one must not be stored.
        if new.excluded.iter().any(|excluded| {
            old.attributes.iter().any(|was| {
                was.column.name == excluded.column.name
                    || (old.oid == new.oid && was.number == excluded.number)
            })
        }) {
            self.applier.park_table(table);
        }
        let (migration, waits) = match schema_diff {
            SchemaDiff::Copy(reason) => return self.copy_again(table, new, catalog_snapshot, reason),
            SchemaDiff::Harmless { born } => (Migration { born, ..Migration::default() }, mismatch),
            SchemaDiff::Migrate(migration) => (migration, true),
        };
        let early = self.awaited.get(&table).is_some_and(|awaited| awaited.until > self.applier.position);
        if (waits && !self.has_passed(table, reading)?) || early {
            return Ok(());
        }
        self.awaited.remove(&table);
        self.migrate(table, new, migration)
    }

    /// Whether the stream has passed a position at which the catalog already said this.
    fn has_passed(&mut self, table: usize, reading: Option<&SourceTable>) -> Result<bool> {
        let (readings, since) = match self.awaited.get(&table) {
            Some(awaited) if awaited.reading.as_ref() == reading => {
                return Ok(awaited.until <= self.applier.position);
            }
            Some(awaited) if awaited.readings >= MOST_READINGS && awaited.since.elapsed() > PATIENCE => {
                return self.start_over(table, "it keeps being altered").map(|()| false);
            }
            other => other.map_or((1, Instant::now()), |awaited| (awaited.readings + 1, awaited.since)),
        };
        let until = self.extend_goal(self.applier.position)?;
        self.awaited.insert(table, Awaited { reading: reading.cloned(), until, readings, since });
        Ok(false)
    }

    /// The changes that came before the migration are applied first, since they fit the columns that the lake has.
    fn copy_again(
        &mut self,
        table: usize,
        new: &SourceTable,
        catalog_snapshot: &CatalogSnapshot,
        reason: &str,
    ) -> Result<()> {
        let position = self.applier.position;
        if !self.writer.pending_commits[table].table.header.is_in_first_sync() {
            match self.awaited.get(&table) {
                None => {
                    self.writer.pending_commits[table].resnapshot_reason = Some(reason.into());
                    return self.has_passed(table, Some(new)).map(drop);
                }
                Some(awaited) if awaited.until > position => return Ok(()),
                Some(_) => self.release_leaves(table, Some(new), catalog_snapshot)?,
            }
            self.writer.pending_commits[table].rename_columns(new, position)?;
        }
        self.start_over(table, reason)
    }

    fn migrate(&mut self, table: usize, new: &SourceTable, mut migration: Migration) -> Result<()> {
        let (committed, position) = (self.committed, self.applier.position);
        let Some(old) = self.writer.pending_commits[table].table.header.source.clone() else { return Ok(()) };
        let is_explained = |oid: &u32| {
            let mut xids = self.applier.truncated.get(oid).into_iter().flatten();
            new.leaves.get(oid).is_some_and(|leaf| xids.any(|&xid| leaf.file_origin.is_explained_by(xid)))
        };
        let unexplained: Vec<u32> =
            migration.unexplained.iter().copied().filter(|oid| !is_explained(oid)).collect();
        if unexplained.contains(&new.oid) || (migration.columns_change && !unexplained.is_empty()) {
            return self.start_over(table, "it was rewritten, and may have been unlogged for a while");
        }
        migration.emptied.extend(unexplained);
        let seen = self.applier.seen.entry(table).or_default();
        let (mismatch, last_applied) = (std::mem::take(&mut seen.mismatch), seen.last_applied);
        let pending_commit = &mut self.writer.pending_commits[table];
        let last_base = pending_commit.table.header.based.values().copied().fold(committed, Lsn::max);
        pending_commit.table.header.based.extend(migration.born.iter().map(|&leaf| (leaf, committed)));
        let based: Vec<u32> = pending_commit.table.header.based.keys().copied().collect();
        let first_parked =
            based.iter().filter_map(|leaf| self.applier.parked.get(leaf)).map(|parked| parked.first).min();
        let mut last_old = Lsn(first_parked.unwrap_or(position).0 - 1);
        let mut proven = position;
        if migration.columns_change {
            let reloads =
                !migration.defaults.is_empty() || misleads_consumers(&pending_commit.table, &old, new);
            let last_file =
                pending_commit.table.files.values().map(|file| file.last).fold(last_base, Lsn::max);
            let at = last_old.max(Lsn(last_base.0 + 3));
            // A new partition's changes can lie before the others' last. They would be lost behind a `T`.
            if (reloads && last_file > at) || at > position {
                return self.start_over(table, "its columns and its partitions changed together");
            }
            pending_commit.evolve(new, at.max(last_file), &migration.defaults, reloads)?;
        } else {
            pending_commit.adopt(new);
        }

        for leaf in based.into_iter().filter(|leaf| !migration.emptied.contains(leaf)) {
            let first_new = self.applier.replay(self.writer, table, leaf, &old)?;
            // Names that are back to what they were prove nothing.
            proven = first_new.filter(|_| migration.columns_change).map_or(proven, |first| first.min(proven));
        }
        for &leaf in &migration.emptied {
            self.remove_leaf(table, leaf, Some(&old), committed)?;
        }
        let header = &mut self.writer.pending_commits[table].table.header;
        if migration.columns_change || migration.fleeting || mismatch {
            // A change with the old columns shows that they lasted into its transaction. Whether they outlasted
            // it cannot be told: the catalog's rows may bear a subtransaction's id, or a later one.
            let witness = last_applied.filter(|_| !migration.fleeting);
            last_old = witness.map_or(last_base, |lsn| last_old.min(Lsn(lsn.0 - 1)));
            header.forget(last_old.max(last_base), proven);
        }
        if header.unbased().next().is_some() && header.halt.is_none() {
            header.forget(committed, position);
            header.halt =
                Some(Halt { reason: "a partition is being copied".into(), retired: false, unfit: false });
        }
        header.resume();
        Ok(())
    }

    /// Has the table await a new base. The changes that it has taken stay in its feed, and more are parked for it.
    pub(super) fn start_over(&mut self, table: usize, reason: &str) -> Result<()> {
        let is_committed =
            self.writer.lake.state.tables.get(table).is_some_and(|table| !table.header.is_in_first_sync());
        let pending_commit = &mut self.writer.pending_commits[table];
        if is_committed || pending_commit.table.header.joined > Lsn::default() {
            pending_commit.flush(0)?;
        } else {
            pending_commit.roll_back()?;
        }
        let header = &pending_commit.table.header;
        if !header.spans.is_empty() {
            tracing::info!("copying {} again: {reason}", header.name);
        }
        self.halt(table, self.committed, Halt { reason: reason.into(), retired: false, unfit: false });
        Ok(())
    }

    fn halt(&mut self, table: usize, last_right: Lsn, halt: Halt) {
        self.writer.pending_commits[table].clear_resnapshot_reason();
        let header = &mut self.writer.pending_commits[table].table.header;
        header.forget(last_right, self.applier.position);
        header.halt(halt);
        self.awaited.remove(&table);
        self.copies.tables.remove(&table);
        self.applier.seen.remove(&table);
    }

    /// The table keeps its last state, and its feed all that was sent for it. One that is no longer selected takes
    /// nothing more.
    fn retire(&mut self, table: usize, catalog_snapshot: &CatalogSnapshot) -> Result<()> {
        let header = &self.writer.pending_commits[table].table.header;
        let name = header.name.clone();
        let namesake = catalog_snapshot.catalog.relations().iter().find(|relation| relation.name == name);
        let is_still_there = namesake
            .is_some_and(|namesake| header.source.as_ref().is_none_or(|source| source.oid == namesake.oid));
        let is_deselected = (is_still_there && catalog_snapshot.candidate(&name).is_none())
            || header
                .source
                .as_ref()
                .is_some_and(|source| self.is_newly_excluded(source.oid, catalog_snapshot));
        let takes_changes = !is_deselected
            && !catalog_snapshot.has_moved_rows(&name)
            && !header.is_in_first_sync()
            && !header.schema_versions.is_empty();
        if takes_changes && !self.has_passed(table, None)? {
            return Ok(());
        }
        let pending_commit = &self.writer.pending_commits[table];
        let is_exact = |source: &SourceTable| {
            let is_unwritten = |(&oid, leaf): (&u32, &Leaf)| {
                catalog_snapshot.catalog.get(oid).is_none_or(|relation| relation.file == leaf.file)
            };
            // What has been parked under another name came after a rename.
            let is_ours = |parked: &Relation| {
                resembles(parked, source) && (parked.oid != source.oid || parked.is_named(&name))
            };
            source.leaves.iter().all(is_unwritten)
                && !self.applier.parked.values().any(|parked| is_ours(&parked.relation))
        };
        let header = &pending_commit.table.header;
        let is_known = !is_still_there
            && header.halt.is_none()
            && pending_commit.resnapshot_reason.is_none()
            && header.source.as_ref().is_some_and(is_exact);
        let last_change = pending_commit.staged().map(|file| file.last).max().filter(|_| is_known);
        let was_right = header.halt.is_none() && pending_commit.resnapshot_reason.is_none();
        if takes_changes {
            self.release_leaves(table, None, catalog_snapshot)?;
            self.writer.pending_commits[table].table.header.close_holes(self.applier.position);
        } else {
            self.writer.pending_commits[table].roll_back()?;
        }
        let displaced = catalog_snapshot.displaced(&name);
        let unfit = displaced.is_some() || catalog_snapshot.candidate(&name).is_some();
        let obstacle = catalog_snapshot.candidate(&name).and_then(|candidate| candidate.unfit.as_ref());
        let reason = match obstacle.or(displaced.as_ref()) {
            Some(unfit) => unfit.problem.clone(),
            None if is_deselected => "it is no longer selected".into(),
            None => "it has been dropped or renamed".into(),
        };
        tracing::warn!("{name} is no longer synced, and keeps its last state in the lake: {reason}");
        self.halt(table, last_change.unwrap_or(self.committed), Halt { reason, retired: true, unfit });
        // Its last state has all that was sent, even where the history up to it is not known.
        let Table { header, past, .. } = &mut self.writer.pending_commits[table].table;
        let last = past.changed.max(past.carried);
        if was_right && header.spans.last().is_some_and(|span| span.to < Some(last)) {
            let end = last.max(Lsn(self.applier.position.0 - 1));
            header.spans.push(Span { from: end, to: Some(end) });
        }
        Ok(())
    }
}

/// Whether a consumer of the changes, who knows columns by name, would be left with values under the wrong
/// one, or be sent changes without the column that named their rows.
fn misleads_consumers(table: &Table, old: &SourceTable, new: &SourceTable) -> bool {
    let header = &table.header;
    let named_rows = |at: usize| {
        header.schema_versions.last().is_some_and(|schema_version| {
            table.past.keys.iter().any(|&id| schema_version.position(id) == Some(at))
        })
    };
    let mut dropped =
        old.attributes.iter().enumerate().filter(|(_, was)| new.attribute(was.number).is_none());
    let lost_key = dropped
        .any(|(at, was)| old.leaves.values().any(|leaf| leaf.key.contains(&was.number)) || named_rows(at));
    let was_used = |name: &str| {
        header
            .schema_versions
            .iter()
            .flat_map(|schema_version| &schema_version.columns)
            .any(|column| column.name == name)
    };
    lost_key
        || new.attributes.iter().any(|now| match old.attribute(now.number) {
            Some(was) => was.column.name != now.column.name,
            None => was_used(&now.column.name),
        })
}
