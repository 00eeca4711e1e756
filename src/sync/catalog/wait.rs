//! Holds a migration back until the stream has passed the reading that calls for it.
//!
//! Commits wait with it, so that an ordinary migration leaves no table behind. Where one wait follows another, the
//! migrations are postponed instead: their tables are committed as behind, and catch up at a later check.

use std::collections::HashSet;
use std::time::Instant;

use super::reading::{CatalogReading, is_unpublished};
use crate::model::{Lsn, Result};
use crate::schema::SourceTable;
use crate::sync::lake_tables::LakeTables;
use crate::sync::server::SourceQueries;
use crate::sync::table_state::{Unknown, WaitStatus};

/// Whether the stream has passed a position at which the catalog already said this of the table. If not, the
/// table is left awaiting that, or a copy.
pub fn has_stream_passed(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    reading: &CatalogReading<'_>,
    table: usize,
) -> Result<bool> {
    let now = Instant::now();
    let source = reading.sources[table];
    match tables.states.wait_status(table, source, tables.position(), now) {
        WaitStatus::Over => return Ok(true),
        WaitStatus::Pending => {}
        WaitStatus::Needed => {
            let until = reading.end(server, tables.position())?;
            tracing::debug!("a migration of {} waits for {until}", tables.header(table).name);
            tables.states.await_migration(table, source, until, now);
        }
        WaitStatus::Exhausted => tables.require_snapshot(table, "it keeps being altered")?,
    }
    Ok(false)
}

/// The last position at which the table is known to have been as its header says. That is the last commit, unless the
/// table's migration has been postponed since, or its copy has only just been spliced in.
pub fn last_checked(tables: &LakeTables<'_>, table: usize) -> Lsn {
    let header = tables.header(table);
    let was_checked =
        tables.writer.lake.state.tables.get(table).is_some_and(|table| table.header.source.is_some());
    let copied_at = header.snapshotted.values().copied().max().filter(|_| !was_checked);
    let postponed_since = header.postponed.as_ref().map(|postponed| postponed.since);
    postponed_since.into_iter().chain(copied_at).fold(tables.committed(), Lsn::min)
}

/// To be called once a check has begun all its waits. Says whether any migration is postponed.
pub fn postpone_migrations(tables: &mut LakeTables<'_>, now: Instant) -> bool {
    let postponed = tables.states.postpone_overdue_waits(tables.position(), now);
    for &(table, until) in &postponed {
        let after = last_checked(tables, table);
        let pending = &mut tables.writer.pending_commits[table];
        let header = &mut pending.table.header;
        // A table that awaits a whole copy is behind already.
        if header.source.is_some() {
            let evidence = tables.applier.seen.entry(table).or_default().postpone();
            tables.states.fall_behind(
                header,
                pending.resnapshot_reason.clone(),
                evidence,
                Unknown { after, until },
            );
        }
    }
    !postponed.is_empty()
}

/// The readings of the tables that a copy may begin with. One that could not be published is not among them, nor is one
/// that awaits its migration. That still takes the changes of leaves that have gone to another table, which must wait too.
pub fn sources_to_copy<'a>(
    tables: &LakeTables<'_>,
    reading: &CatalogReading<'a>,
) -> Vec<Option<&'a SourceTable>> {
    let is_waiting = |table: usize| tables.states.waits_until(table).is_some();
    let waiting = (0..tables.count()).filter(|&table| is_waiting(table));
    let held: HashSet<u32> = waiting
        .flat_map(|table| &tables.header(table).source)
        .flat_map(|source| source.leaves.keys().copied())
        .collect();
    let is_free = |table: usize, source: &SourceTable| {
        !is_waiting(table) && !is_unpublished(source) && source.leaves.keys().all(|leaf| !held.contains(leaf))
    };
    let sources = reading.sources.iter().enumerate();
    sources.map(|(table, source)| source.filter(|source| is_free(table, source))).collect()
}
