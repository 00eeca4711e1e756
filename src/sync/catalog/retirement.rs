//! Retires a table that has left the source or the selection.

use super::leaves::release_leaves;
use super::reading::CatalogReading;
use super::strays::resembles;
use super::wait::has_stream_passed;
use crate::lake::{Span, Table};
use crate::model::{Result, TableName};
use crate::postgres::CatalogSnapshot;
use crate::schema::pgoutput::Relation;
use crate::schema::{Leaf, SourceTable};
use crate::sync::lake_tables::LakeTables;
use crate::sync::server::SourceQueries;
use crate::sync::table_state::Retirement;

/// The table keeps its last state, and its feed all that was sent for it. A table that is no longer selected takes
/// nothing more.
pub fn retire(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    reading: &CatalogReading<'_>,
    table: usize,
) -> Result<()> {
    let snapshot = reading.snapshot;
    let header = tables.header(table);
    let name = header.name.clone();
    let oid = header.source.as_ref().map(|source| source.oid);
    let namesake = snapshot.catalog.named(&name);
    let is_still_there = namesake.is_some_and(|namesake| oid.is_none_or(|oid| oid == namesake.oid));
    let is_deselected = (is_still_there && snapshot.candidate(&name).is_none())
        || oid.is_some_and(|oid| reading.is_newly_excluded(oid, tables.writer));
    let has_become_partition = oid
        .is_some_and(|oid| reading.table_of(oid).is_some() && !reading.is_newly_excluded(oid, tables.writer));
    let takes_changes = !is_deselected
        && !snapshot.has_moved_rows(&name)
        && !header.is_in_first_sync()
        && !header.schema_versions.is_empty();
    if takes_changes && !has_stream_passed(tables, server, reading, table)? {
        // It may be back before the wait is over, and its partitions' changes are not kept for a whole copy meanwhile.
        let header = &mut tables.writer.pending_commits[table].table.header;
        if header.source.is_none() {
            tables.states.cancel_copy(table, header);
        }
        return Ok(());
    }

    let pending = &tables.writer.pending_commits[table];
    let header = &pending.table.header;
    let was_only_postponed = header.postponed.is_some() && header.leaves_awaiting_snapshot().next().is_none();
    let was_right = (header.halt.is_none() || was_only_postponed) && pending.resnapshot_reason.is_none();
    let is_history_known = was_right
        && !is_still_there
        && header.source.as_ref().is_some_and(|source| has_only_gone(tables, snapshot, source, &name));
    let last_change = pending.staged().map(|file| file.last).max().filter(|_| is_history_known);
    let position = tables.position();
    if takes_changes {
        release_leaves(tables, server, reading, table)?;
        tables.header_mut(table).close_holes(position);
    } else if was_right && has_become_partition {
        // Its rows are still selected, so what it has been given stays in its feed. The rest goes to its new table.
        tables.header_mut(table).close_holes(position);
    } else {
        tables.pending(table).roll_back()?;
    }
    tables.retire(
        table,
        retirement(snapshot, &name, is_deselected),
        last_change.unwrap_or(tables.committed()),
    );

    // Its last state has all that was sent, even where the history up to there is not known.
    let Table { header, past, .. } = &mut tables.pending(table).table;
    let last_written = past.changed.max(past.carried);
    if was_right && header.spans.last().is_some_and(|span| span.to < Some(last_written)) {
        let end = last_written.max(position.previous());
        header.spans.push(Span { from: end, to: Some(end) });
    }
    Ok(())
}

/// Whether nothing shows that the table was rewritten or altered before it went.
fn has_only_gone(
    tables: &LakeTables<'_>,
    snapshot: &CatalogSnapshot,
    source: &SourceTable,
    name: &TableName,
) -> bool {
    let has_same_file = |(&oid, leaf): (&u32, &Leaf)| {
        snapshot.catalog.get(oid).is_none_or(|relation| relation.file == leaf.file)
    };
    // What has been parked under another name came after a rename.
    let is_ours =
        |parked: &Relation| resembles(parked, source) && (parked.oid != source.oid || parked.is_named(name));
    source.leaves.iter().all(has_same_file)
        && !tables.applier.parked.values().any(|parked| is_ours(&parked.relation))
}

fn retirement(snapshot: &CatalogSnapshot, name: &TableName, is_deselected: bool) -> Retirement {
    let displaced = snapshot.displaced(name);
    let candidate = snapshot.candidate(name);
    let obstacle = candidate.and_then(|candidate| candidate.unfit.as_ref()).or(displaced.as_ref());
    let reason = match obstacle {
        Some(finding) => finding.problem.clone(),
        None if is_deselected => "it is no longer selected".into(),
        None => "it has been dropped or renamed".into(),
    };
    Retirement { reason, is_unfit: displaced.is_some() || candidate.is_some() }
}
