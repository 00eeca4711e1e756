//! Ends the copies whose pages have been read in several snapshots: reads the rows that have changed since a window
//! opened, by key, and makes the chunks one snapshot of the table.
//!
//! An ordinary snapshot will do if it sees the table's changes up to some position and none after it. The server makes
//! transactions visible in about the order of their commits, so that is usually so.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::job::{Job, LeafCopy};
use super::reread::{Reread, reread_touched_rows};
use super::table_copy::{TableCopy, key_of};
use super::view::View;
use crate::apply::{KeyRange, KeysRead, Parked, SeenChanges};
use crate::lake::{ChangePlace, ChunkMerger, ChunkedLeaf};
use crate::model::{Lsn, Result, Stop};
use crate::postgres::InvisibleTransactions;
use crate::schema::Attribute;

const BATCH_KEYS: usize = 8192;

/// The parked changes of the leaves that have had any.
type ParkedLeaves = BTreeMap<u32, Parked>;

/// Returns false if the snapshot has no place among the changes of some table, from `least` on. For an ordinary snapshot,
/// that must lie past all earlier ones.
pub fn finish_tables(job: &Job, mut view: View, tables: &mut [TableCopy<'_>], least: Lsn) -> Result<bool> {
    let mut ready: Vec<_> =
        tables.iter_mut().filter(|table| !table.is_done() && table.has_all_pages()).collect();
    ready.retain(|table| view.can_read(table));
    for table in &mut ready {
        let candidate =
            view.catalog.candidate(&table.order.name).filter(|candidate| candidate.unfit.is_none());
        table.read_anew(candidate.map(|candidate| &candidate.source), view.position);
    }
    let read_invisible = || InvisibleTransactions::read(&mut view.snapshot.connection);
    let invisible = (!view.is_exact).then(read_invisible).transpose()?;
    let leaves = ready.iter().flat_map(|table| table.windows.keys().copied()).collect();
    let parked = job.ask_for_parked(leaves, view.position)?.parked;

    let mut are_placed = true;
    let mut complete = Vec::new();
    for table in ready.into_iter().filter(|table| !table.is_done()) {
        let position = match &invisible {
            Some(invisible) => place_snapshot(table, &parked, invisible, view.position, &view.control.stop)?,
            None => Some(view.position),
        };
        let Some(position) = position.filter(|&position| position >= least) else {
            are_placed = false;
            continue;
        };
        let reread = reread_table(job, &mut view, table, &parked, position);
        if reread.inspect_err(|error| job.blame(table.order.table, error))? {
            complete.push((table, position));
        }
    }
    view.snapshot.end()?;
    for (table, position) in complete {
        let merged = merge_chunks(job, table, &parked, position);
        let leaves = merged.inspect_err(|error| job.blame(table.order.table, error))?;
        let left_out: Vec<u32> =
            table.windows.keys().copied().filter(|leaf| !leaves.contains_key(leaf)).collect();
        left_out.into_iter().for_each(|leaf| table.void(leaf));
        table.finish(position, leaves);
    }
    Ok(are_placed)
}

/// The position at which the table is as an ordinary snapshot sees it, if there is one. The snapshot sees nothing after
/// `end`.
fn place_snapshot(
    table: &TableCopy<'_>,
    parked: &ParkedLeaves,
    invisible: &InvisibleTransactions,
    end: Lsn,
    stop: &Stop,
) -> Result<Option<Lsn>> {
    let mut seen = SeenChanges::default();
    for (window, parked) in
        table.windows.iter().filter_map(|(leaf, window)| Some((window, parked.get(leaf)?)))
    {
        parked.sort_by_snapshot(window.since, |xid| invisible.contains(xid), &mut seen, stop)?;
    }
    let position = seen.first_unseen.map_or(end, |first| first.previous().record_boundary().min(end));
    Ok((seen.last_seen <= Some(position)).then_some(position))
}

/// Says whether the table's chunks now have every row that it had at `position`.
fn reread_table(
    job: &Job,
    view: &mut View,
    table: &mut TableCopy<'_>,
    parked: &ParkedLeaves,
    position: Lsn,
) -> Result<bool> {
    let touched: Vec<_> = table.windows.keys().filter_map(|leaf| parked.get_key_value(leaf)).collect();
    for (&leaf, parked) in touched {
        match reread_touched_rows(job, view, table, leaf, parked, position)? {
            Reread::Complete => {}
            Reread::Unfinished => return Ok(false),
            Reread::Impossible => {
                tracing::info!("the copy of {} starts again: its key has been altered", table.order.name);
                table.void(leaf);
            }
        }
    }
    Ok(!table.is_done())
}

/// Leaves out a leaf whose key has been renamed since its first changes, which then no longer tell their rows.
fn merge_chunks(
    job: &Job,
    table: &TableCopy<'_>,
    parked: &ParkedLeaves,
    position: Lsn,
) -> Result<BTreeMap<u32, LeafCopy>> {
    let Some(reading) = &table.reading else { return Ok(BTreeMap::new()) };
    let schema_version = reading.schema_version(table.order, position);
    let stop = &job.control.stop;
    let mut leaves = BTreeMap::new();
    for (&oid, window) in &table.windows {
        let key = key_of(&reading.source, oid).unwrap_or_default();
        let chunks = table.chunks.iter().filter(|chunk| chunk.leaf == oid);
        let leaf = ChunkedLeaf {
            run: &job.run,
            folder: &table.order.folder,
            max_file_bytes: job.max_file_bytes,
            source: &reading.source,
            schema_version: &schema_version,
            leaf: oid,
            key: &key,
            stop,
        };
        let mut merger = ChunkMerger::new(leaf, chunks.clone())?;
        if let Some(parked) = parked.get(&oid) {
            let attributes: Vec<&Attribute> = key.iter().map(|&at| &reading.source.attributes[at]).collect();
            let after = ChangePlace::after(window.since);
            let range = KeyRange { key: &attributes, after, until: position, batch_keys: BATCH_KEYS };
            let read = parked.touched_keys(&range, stop, |keys| {
                merger.touch(&keys.rows, &keys.places).map(ControlFlow::Continue)
            })?;
            if read != KeysRead::All {
                continue;
            }
        }
        leaves.insert(
            oid,
            LeafCopy { files: merger.finish()?, rescued: chunks.map(|chunk| chunk.rescued).sum() },
        );
    }
    Ok(leaves)
}
