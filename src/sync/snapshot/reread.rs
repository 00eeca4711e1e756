//! Reads by key the rows that a leaf's changes have touched since its window opened, into further chunks.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::BooleanArray;
use arrow_array::cast::AsArray;
use arrow_select::filter::filter;
use parking_lot::Mutex;

use super::job::{Job, LeafCopy};
use super::plan::range_bytes;
use super::table_copy::{TableCopy, key_of};
use super::view::View;
use crate::apply::{KeyRange, KeysRead, Parked, TouchedKeys};
use crate::lake::{ChangePlace, KeyCoder, SchemaVersion, SnapshotFiles, encode_keys};
use crate::model::{Control, Lsn, Result};
use crate::output::PartBuffer;
use crate::postgres::{KeyLookup, Scan, TableOutcome, TableScans};
use crate::schema::Attribute;
use crate::types::{Column, Rows, rescued};

/// One statement asks for as many keys as a range of pages has rows of this size, within these bounds.
const USUAL_ROW_BYTES: u64 = 256;
const LEAST_BATCH_KEYS: u64 = 16;
const MOST_BATCH_KEYS: u64 = 2000;
/// A chunk has each key once, so its keys are held in memory.
const MOST_CHUNK_KEYS: usize = 500_000;
/// The other tables' copies wait meanwhile.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// How far a leaf's touched rows have been read.
pub enum Reread {
    Complete,
    /// Another snapshot can go on.
    Unfinished,
    /// Some change does not tell which rows it has touched.
    Impossible,
}

struct Rereader<'r, 'a> {
    job: &'r Job,
    view: &'r mut View,
    table: &'r mut TableCopy<'a>,
    leaf: u32,
    /// The places of the key's columns.
    key: &'r [usize],
    schema_version: SchemaVersion,
    coder: KeyCoder,
    /// Made for the first keys.
    statements: Option<(KeyLookup, Vec<Scan>)>,
    chunk: Option<OpenChunk>,
}

struct OpenChunk {
    files: SnapshotFiles,
    buffer: PartBuffer,
    /// Its keys, each with the last change of the batch that asked for it.
    keys: HashMap<Box<[u8]>, ChangePlace>,
    /// It has the rows that the changes up to here have touched.
    until: ChangePlace,
    opened: Instant,
}

/// The view must see the leaf as it was at `position`. Goes on from the last change that a chunk has followed.
pub fn reread_touched_rows(
    job: &Job,
    view: &mut View,
    table: &mut TableCopy<'_>,
    leaf: u32,
    parked: &Parked,
    position: Lsn,
) -> Result<Reread> {
    let Some(reading) = table.reading.clone() else { return Ok(Reread::Unfinished) };
    let Some((key, window)) = key_of(&reading.source, leaf).zip(table.windows.get(&leaf)) else {
        return Ok(Reread::Impossible);
    };
    let followed = table.chunks.iter().filter(|chunk| chunk.leaf == leaf).map(|chunk| chunk.right_after);
    let attributes: Vec<&Attribute> = key.iter().map(|&at| &reading.source.attributes[at]).collect();
    let range = KeyRange {
        key: &attributes,
        after: followed.fold(ChangePlace::after(window.since), Ord::max),
        until: position,
        batch_keys: (range_bytes(job) / USUAL_ROW_BYTES).clamp(LEAST_BATCH_KEYS, MOST_BATCH_KEYS) as usize,
    };
    let schema_version = reading.schema_version(table.order, position);
    let coder = KeyCoder::new(&schema_version, &key)?;
    let mut rereader =
        Rereader { job, view, table, leaf, key: &key, schema_version, coder, statements: None, chunk: None };
    let mut is_cut_short = false;
    let read = parked.touched_keys(&range, &job.control.stop, |keys| {
        is_cut_short = !rereader.read_batch(&keys)?;
        Ok(if is_cut_short { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    rereader.end_chunk()?;
    Ok(match read {
        KeysRead::Untold => Reread::Impossible,
        KeysRead::All if !is_cut_short => Reread::Complete,
        _ => Reread::Unfinished,
    })
}

impl Rereader<'_, '_> {
    /// Returns false if the snapshot could not, or may no longer, read the keys.
    fn read_batch(&mut self, touched: &TouchedKeys) -> Result<bool> {
        let Some(&last) = touched.places.last() else { return Ok(true) };
        if self.view.lifetime.is_over(false) || self.table.is_done() {
            return Ok(false);
        }
        let mut chunk = self.chunk.take().unwrap_or_else(|| self.open_chunk(last));
        chunk.until = last;
        let keys = encode_keys(&self.coder, &touched.rows, 0..self.key.len())?;
        let mut is_new = |row: usize| {
            let known = chunk.keys.len();
            chunk.keys.entry(keys.get(row).into()).or_insert(last);
            chunk.keys.len() > known
        };
        let texts: Vec<&[String]> =
            (0..keys.len()).filter(|&row| is_new(row)).map(|row| &touched.texts[row][..]).collect();
        let outcome = if texts.is_empty() { TableOutcome::Done } else { self.look_up(&texts, &mut chunk)? };
        if !matches!(outcome, TableOutcome::Done) {
            chunk.files.discard();
            match outcome {
                TableOutcome::Failed(error) => return Err(error),
                TableOutcome::Changed(_) => self.table.note_setback(self.leaf),
                _ => {}
            }
            return Ok(false);
        }
        let is_full = chunk.keys.len() >= MOST_CHUNK_KEYS || chunk.opened.elapsed() >= self.job.interval / 2;
        self.chunk = Some(chunk);
        if is_full { self.end_chunk().map(|()| true) } else { Ok(true) }
    }

    fn open_chunk(&self, until: ChangePlace) -> OpenChunk {
        let Job { run, max_file_bytes, control, .. } = self.job;
        let folder = &self.table.order.folder;
        OpenChunk {
            files: SnapshotFiles::new(run, folder, &self.schema_version, 1, *max_file_bytes, &control.stop),
            buffer: PartBuffer::default(),
            keys: HashMap::new(),
            until,
            opened: Instant::now(),
        }
    }

    fn end_chunk(&mut self) -> Result<()> {
        let Some(OpenChunk { files, buffer, until, .. }) = self.chunk.take() else { return Ok(()) };
        let (files, rescued) = files.resume_part(0, buffer).finish()?.unwrap_or_default();
        let chunk = self.table.add_chunk(self.leaf, LeafCopy { files, rescued }, until);
        self.table.report(Vec::new(), chunk);
        Ok(())
    }

    /// Adds the rows that have the keys to the chunk.
    fn look_up(&mut self, keys: &[&[String]], chunk: &mut OpenChunk) -> Result<TableOutcome> {
        let (lookup, heaps) = match self.statements.take() {
            Some(statements) => statements,
            None => self.plan()?,
        };
        let condition = lookup.condition(keys);
        let scans: Vec<Scan> = heaps.iter().map(|heap| heap.lookup(&condition)).collect();
        self.statements = Some((lookup, heaps));

        let Self { job, view, key, coder, table, .. } = self;
        let name = &table.order.name;
        let part = Mutex::new(chunk.files.resume_part(0, std::mem::take(&mut chunk.buffer)));
        let control = Control { jobs: 1, ..view.control.clone() };
        let tables = [TableScans { scans: scans.iter().collect(), stop: control.stop.child() }];
        let mut outcomes = view.snapshot.run(&tables, Some(LOCK_PATIENCE), &control, |_, at, reader| {
            reader.read(&scans[at], |rows| {
                // The server's equality can be wider than ours, as for `citext`.
                let found = encode_keys(coder, &rows, key.iter().copied())?;
                let is_asked = |row: usize| Some(chunk.keys.get(found.get(row)) == Some(&chunk.until));
                let rows = keep_rows(rows, &(0..found.len()).map(is_asked).collect())?;
                if job.run.write_options.strict {
                    rescued::refuse_unless_widened(&rows.rescued, scans[at].columns(), name)?;
                }
                part.lock().write(rows)
            })
        })?;
        chunk.buffer = part.into_inner().suspend();
        Ok(outcomes.pop().unwrap_or(TableOutcome::Done))
    }

    /// The lookup, and a scan of each of the leaf's heaps.
    fn plan(&mut self) -> Result<(KeyLookup, Vec<Scan>)> {
        let View { snapshot, catalog, .. } = &mut *self.view;
        let columns = Arc::<[Column]>::from(self.schema_version.columns.clone());
        let sources = self.table.reading.iter().map(|reading| &reading.source);
        let extents: Vec<_> =
            sources.flat_map(|source| catalog.extents(source, self.leaf, &columns)).collect();
        let heaps =
            snapshot.plan(&extents)?.into_iter().filter_map(|scans| scans.into_iter().next()).collect();
        let names: Vec<&str> = self.key.iter().map(|&at| columns[at].name.as_str()).collect();
        Ok((snapshot.prepare_key_lookup(self.leaf, &names)?, heaps))
    }
}

fn keep_rows(rows: Rows, kept: &BooleanArray) -> Result<Rows> {
    if kept.true_count() == rows.len {
        return Ok(rows);
    }
    Ok(Rows {
        columns: rows.columns.iter().map(|column| filter(column, kept)).collect::<Result<_, _>>()?,
        rescued: filter(&rows.rescued, kept)?.as_string().clone(),
        len: kept.true_count(),
        ..rows
    })
}
