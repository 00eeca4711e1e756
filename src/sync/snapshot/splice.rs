//! Puts finished copies into the stream. Every change from before a copy is written to the feed first, and the copy's
//! `T` or `D` rows end what those made. The next catalog check replays the changes after it.

use std::sync::Arc;

use super::job::{Copied, LeafCopy, Piece};
use crate::lake::PendingCommit;
use crate::model::{Lsn, Result};
use crate::schema::SourceTable;
use crate::sync::lake_tables::{LakeTables, ParkedChanges};
use crate::sync::server::SourceQueries;

/// The `copies` are of one job, and the stream must have reached its position.
pub fn splice(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    copies: Vec<Copied>,
) -> Result<()> {
    let is_start =
        |copied: &&Copied| matches!(copied.piece, Piece::Start) && tables.states.is_in_copy(copied.table);
    let starts: Vec<&Copied> = copies.iter().filter(is_start).collect();
    restart_tables(tables, server, &starts)?;
    for Copied { table, position, source, piece } in copies {
        let Piece::Leaf { oid, copy } = piece else { continue };
        if adopt_leaf(tables, table, oid, &source) {
            end_early_changes(tables, server, table, oid, position)?;
            let LeafCopy { files, rescued } = copy;
            let pending = tables.pending(table);
            pending.rescued += rescued;
            pending.add_snapshot(oid, position, files)?;
        } else {
            copy.files.into_iter().try_for_each(|file| file.discard(&tables.writer.run))?;
        }
    }
    Ok(())
}

/// Takes on the columns of the whole copies that have begun, and gives their feeds what came before.
fn restart_tables(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    starts: &[&Copied],
) -> Result<()> {
    for start in starts {
        tables.writer.adopt_widths(&start.source);
    }
    for &&Copied { table, position, ref source, .. } in starts {
        if !tables.header(table).is_in_first_sync() {
            tables.pending(table).adopt_snapshot_columns(SourceTable::clone(source), position);
            for &leaf in source.leaves.keys().filter(|_| !source.append) {
                borrow_rows(tables, table, leaf, position)?;
            }
        }
    }
    // Two tables that have swapped names have each other's rows, so neither is truncated before this.
    for &&Copied { table, position, ref source, .. } in starts {
        if !tables.header(table).is_in_first_sync() {
            for leaf in tables.applier.parked_for(table) {
                forward_up_to(tables, server, table, leaf, position)?;
            }
            if let Some(former) = tables.header(table).former.clone() {
                tables.note_stale_toast_values(table, &former, source);
            }
        }
        tables.pending(table).restart(SourceTable::clone(source), position)?;
    }
    Ok(())
}

/// A renamed table's updates and deletes are of rows that the lake has under its former name.
fn borrow_rows(tables: &mut LakeTables<'_>, table: usize, leaf: u32, position: Lsn) -> Result<()> {
    let first_replacing = tables.applier.parked.get(&leaf).and_then(|parked| parked.first_replacing);
    let Some(first) = first_replacing.filter(|&first| first <= position) else { return Ok(()) };
    let pending = &mut tables.writer.pending_commits;
    let holders = (0..pending.len()).filter(|&other| pending[other].has_rows_of(leaf));
    let lender =
        holders.max_by_key(|&other| pending[other].table.past.changed).filter(|&other| other != table);
    match lender.and_then(|lender| pending.get_disjoint_mut([table, lender]).ok()) {
        Some([borrower, lender]) => borrower.borrow_rows(lender, leaf, first),
        None => Ok(()),
    }
}

/// Takes on what the snapshot's catalog said of the leaf. Returns false if the table has changed or no longer needs it.
fn adopt_leaf(tables: &mut LakeTables<'_>, table: usize, leaf: u32, copied: &Arc<SourceTable>) -> bool {
    let is_wanted = tables.states.is_in_copy(table) && !tables.header(table).snapshotted.contains_key(&leaf);
    let Some(ours) = tables.header_mut(table).source.as_mut().filter(|_| is_wanted) else { return false };
    let has_same_columns = ours.oid == copied.oid
        && ours.append == copied.append
        && ours.last_number == copied.last_number
        && ours.attributes == copied.attributes;
    match (ours.leaves.get_mut(&leaf), copied.leaves.get(&leaf)) {
        (Some(ours), Some(copied)) if has_same_columns => {
            ours.clone_from(copied);
            true
        }
        _ => false,
    }
}

/// The copy of a single leaf has no `T`, so the rows of the changes before it are ended by deletes.
fn end_early_changes(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    table: usize,
    leaf: u32,
    position: Lsn,
) -> Result<()> {
    let has_early_changes = tables.applier.parked.get(&leaf).is_some_and(|parked| parked.first <= position);
    if !has_early_changes || tables.header(table).is_in_first_sync() {
        return Ok(());
    }
    let key = tables.header(table).key_of(leaf);
    forward_up_to(tables, server, table, leaf, position)?;
    if !tables.header(table).is_append_only() {
        let stamp = PendingCommit::stamp_after(&tables.writer.pending_commits, position.previous());
        tables.pending(table).empty_leaf(leaf, &key, stamp)?;
    }
    tables.header_mut(table).close_holes(position);
    Ok(())
}

fn forward_up_to(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    table: usize,
    leaf: u32,
    position: Lsn,
) -> Result<()> {
    tables.forward(
        table,
        ParkedChanges { leaf, former: None, is_wanted: &|_, stamp| stamp.lsn <= position },
        server,
    )
}
