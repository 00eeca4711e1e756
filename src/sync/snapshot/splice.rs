//! Puts finished copies into the stream. Every change from before a copy is written to the feed first, and the copy's
//! `T` or `D` rows end what those made. The next catalog check replays the changes after it.
//!
//! Chunks are only recorded, for a later job to go on from. The stream has passed all that they see by then, so they hold
//! nothing that a crash or a failover of the source could take back unnoticed.

use std::sync::Arc;

use super::job::{Copied, LeafCopy, Piece};
use crate::lake::{PartialCopy, PendingCommit, Table};
use crate::model::{Lsn, Result};
use crate::schema::SourceTable;
use crate::sync::lake_tables::{LakeTables, ParkedChanges};
use crate::sync::server::SourceQueries;

/// A leaf, and the position of a snapshot of it.
struct LeafAt {
    oid: u32,
    position: Lsn,
}

/// The `copies` are of one job, and the stream must have reached their positions.
pub fn splice(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    copies: Vec<Copied>,
) -> Result<()> {
    let mut starts = Vec::new();
    for copied in copies {
        if matches!(copied.piece, Piece::Start) {
            starts.extend(tables.states.is_in_copy(copied.table).then_some(copied));
            continue;
        }
        restart_tables(tables, server, &std::mem::take(&mut starts))?;
        let Copied { table, position, source, piece } = copied;
        match piece {
            Piece::Leaf { oid, copy } => {
                _ = add_leaf(tables, server, table, &source, LeafAt { oid, position }, copy)?
            }
            Piece::Progress { progress, windows, chunk } if tables.states.is_in_copy(table) => {
                let Table { header, chunks, .. } = &mut tables.pending(table).table;
                let mut known = header.copy.take().map(|copy| copy.windows).unwrap_or_default();
                known.extend(windows);
                header.copy = Some(PartialCopy { source, read_at: position, windows: known, progress });
                chunks.extend(chunk);
            }
            Piece::Progress { chunk, .. } => chunk
                .into_iter()
                .flat_map(|chunk| chunk.files)
                .try_for_each(|file| file.discard(&tables.writer.run))?,
            Piece::Void { oid, snapshot } if tables.states.is_in_copy(table) => {
                tables.header_mut(table).close_window(oid);
                start_from_truncation(tables, server, table, source, LeafAt { oid, position: snapshot })?;
            }
            Piece::Void { .. } | Piece::Start => {}
        }
    }
    restart_tables(tables, server, &starts)
}

/// Says whether the table has taken the leaf, which was copied at that position.
fn add_leaf(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    table: usize,
    source: &SourceTable,
    LeafAt { oid, position }: LeafAt,
    LeafCopy { files, rescued }: LeafCopy,
) -> Result<bool> {
    if !adopt_leaf(tables, table, oid, source) {
        tables.header_mut(table).close_window(oid);
        return files.into_iter().try_for_each(|file| file.discard(&tables.writer.run)).map(|()| false);
    }
    end_early_changes(tables, server, table, oid, position)?;
    let pending = tables.pending(table);
    pending.rescued += rescued;
    pending.add_snapshot(oid, position, files).map(|()| true)
}

/// A leaf that has been truncated since its snapshot needs none: the stream has all its rows. So a table is copied
/// even if it is truncated more often than a snapshot can be taken.
fn start_from_truncation(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    table: usize,
    source: Arc<SourceTable>,
    snapshot: LeafAt,
) -> Result<()> {
    let oid = snapshot.oid;
    let last = tables.applier.parked.get(&oid).and_then(|parked| parked.last_truncation);
    let Some(truncation) = last.filter(|&last| last > snapshot.position && !source.append) else {
        return Ok(());
    };
    let position = truncation.previous().record_boundary();
    if tables.header(table).source.is_none() && source.is_plain() {
        let start = Copied { table, position, source: Arc::clone(&source), piece: Piece::Start };
        restart_tables(tables, server, &[start])?;
    }
    if add_leaf(tables, server, table, &source, LeafAt { oid, position }, LeafCopy::default())? {
        let header = tables.header_mut(table);
        header.unknown_until = header.unknown_until.max(truncation);
    }
    Ok(())
}

/// Takes on the columns of the whole copies that have begun, and gives their feeds what came before.
fn restart_tables(
    tables: &mut LakeTables<'_>,
    server: &mut dyn SourceQueries,
    starts: &[Copied],
) -> Result<()> {
    for start in starts {
        tables.writer.adopt_widths(&start.source);
    }
    for &Copied { table, position, ref source, .. } in starts {
        if !tables.header(table).is_in_first_sync() {
            tables.pending(table).adopt_snapshot_columns(SourceTable::clone(source), position);
            for &leaf in source.leaves.keys().filter(|_| !source.append) {
                borrow_rows(tables, table, leaf, position)?;
            }
        }
    }
    // Two tables that have swapped names have each other's rows, so neither is truncated before this.
    for &Copied { table, position, ref source, .. } in starts {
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
fn adopt_leaf(tables: &mut LakeTables<'_>, table: usize, leaf: u32, copied: &SourceTable) -> bool {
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
