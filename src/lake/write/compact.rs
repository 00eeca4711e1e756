//! Merges small and mostly dead files into larger files, ordered by key, and each of one partition.
//!
//! A merge reads only committed files, so it can run beside the stream. A later commit retires the old files at its
//! position, from which the new files count. Rows that have died meanwhile are dead in the new files from the start.
//! History before that position keeps to the old files, so no link has to follow a row that has moved.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{RecordBatch, UInt64Array};
use arrow_schema::{Field, Schema};
use roaring::RoaringBitmap;

use super::files::FileSpec;
use super::pending_commit::{PendingCommit, Placement};
use super::sort::Sorter;
use super::{NewFile, Run};
use crate::journal::{Scratch, Spool};
use crate::lake::data_file::{FileCache, Projection};
use crate::lake::partition::{Partition, runs};
use crate::lake::{DataFile, FileKind, Table, deletion_vector};
use crate::model::{Error, Lsn, Result, Stop};

/// A planned merge of some files of one leaf.
pub struct Merge {
    /// The table's place in the lake.
    pub table: usize,
    /// The table with only the files that are to be merged.
    inputs: Table,
    /// The dead rows of those files, where they have not been committed.
    pub(super) dead: BTreeMap<u32, RoaringBitmap>,
    leaf: u32,
    key: Vec<usize>,
    run: Arc<Run>,
    max_file_bytes: u64,
}

/// The result of a merge, which no commit names yet.
pub struct Merged {
    pub merge: Merge,
    files: Vec<NewFile>,
    /// For each input file, the rows that were live and have been written.
    taken: BTreeMap<u32, RoaringBitmap>,
    /// For each written row, the number of its input file and its row there.
    origins: Spool,
}

impl Merge {
    pub(super) fn new(table: usize, inputs: Table, leaf: u32, run: &Arc<Run>, max_file_bytes: u64) -> Self {
        let key = match inputs.header.source {
            Some(_) => inputs.header.key_of(leaf),
            None => last_key(&inputs).unwrap_or_default(),
        };
        Self { table, inputs, dead: BTreeMap::new(), leaf, key, run: Arc::clone(run), max_file_bytes }
    }

    /// The numbers of the input files.
    pub fn files(&self) -> BTreeSet<u32> {
        self.inputs.files.keys().copied().collect()
    }

    /// The size of the input files.
    pub fn bytes(&self) -> u64 {
        self.inputs.files.values().map(|file| file.object.bytes).sum()
    }

    /// Writes the merged files. `scratch` takes what is too large to sort in memory.
    pub fn run(self, scratch: &Path, stop: &Stop) -> Result<Merged> {
        let (table, store) = (&self.inputs, &self.run.store);
        let schema_version = table.header.schema_version(table.header.current_schema_version())?;
        // What is damaged must not be carried into a file with a checksum of its own.
        let (file_cache, projection) = (FileCache::new(store, true), Projection::all(schema_version));
        let (spec_id, width) = (table.header.arrangement.spec, projection.columns.len());
        let by = table
            .header
            .partitioning(spec_id)
            .map(|by| by.place(schema_version).map(|place| (by, place)))
            .transpose()?;
        // After its own columns, each row has its origin, and its partition if there are any.
        let extend = |batch: &RecordBatch, origins: Vec<u64>| {
            let mut columns = batch.columns().to_vec();
            columns.push(Arc::new(UInt64Array::from(origins)));
            columns.extend(by.map(|(by, place)| by.values(batch.column(place))).transpose()?);
            let more = columns[width..]
                .iter()
                .map(|column| Arc::new(Field::new("", column.data_type().clone(), true)));
            let fields: Vec<_> = projection.schema.fields().iter().cloned().chain(more).collect();
            Ok::<_, Error>(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
        };
        let schema = extend(&RecordBatch::new_empty(Arc::clone(&projection.schema)), Vec::new())?.schema();
        let order: Vec<usize> = by.map(|_| width + 1).into_iter().chain(self.key.iter().copied()).collect();
        let (mut taken, mut origins, mut spilled) =
            (BTreeMap::new(), Spool::new(256 << 10), Scratch::new(scratch));
        let max_bytes = Some(self.max_file_bytes);
        let spec = FileSpec {
            run: &self.run,
            table_folder: &table.header.folder,
            schema_version,
            kind: FileKind::Carried,
            max_bytes,
        };
        let files = spec.write_partitions(|write| {
            let mut emit = |mut batch: RecordBatch| {
                stop.check()?;
                let values = by.map(|_| batch.remove_column(width + 1));
                let origin = batch.remove_column(width);
                origins.push(&mut spilled, &[origin.as_primitive::<UInt64Type>().values().inner()])?;
                let Some(values) = values else { return write(None, &batch) };
                runs(&values).try_for_each(|(rows, value)| {
                    write(Some(Partition { spec: spec_id, value }), &batch.slice(rows.start, rows.len()))
                })
            };
            let mut sorter =
                (!order.is_empty()).then(|| Sorter::new(&schema, &order, scratch)).transpose()?;
            for (number, file) in table.numbered() {
                let mut live = RoaringBitmap::new();
                live.insert_range(0..file.rows);
                live -= self
                    .dead
                    .get(&number)
                    .cloned()
                    .map_or_else(|| deletion_vector::read(store, table, file), Ok)?;
                let mut rows = live.iter().map(|row| u64::from(number) << 32 | u64::from(row));
                file_cache.open(table, file)?.read_all(&projection, Some(&live), |batch| {
                    stop.check()?;
                    let batch = extend(&batch, rows.by_ref().take(batch.num_rows()).collect())?;
                    match &mut sorter {
                        Some(sorter) => sorter.push(batch),
                        None => emit(batch),
                    }
                })?;
                drop(rows);
                taken.insert(number, live);
            }
            sorter.map_or(Ok(()), |sorter| sorter.finish(&mut emit))
        })?;
        Ok(Merged { merge: self, files, taken, origins })
    }
}

/// The columns that named a row of the newest file, for a table whose catalog entry is no longer known.
fn last_key(table: &Table) -> Option<Vec<usize>> {
    let schema_version = table.header.schema_versions.last()?;
    table.files.values().next_back()?.key.iter().map(|&id| schema_version.position(id)).collect()
}

impl Merged {
    /// Removes the merged files, which are of no use any more.
    pub fn discard(self) -> Result<()> {
        self.files.into_iter().try_for_each(|file| file.discard(&self.merge.run))
    }
}

impl PendingCommit {
    /// Puts the merged files in the place of their inputs at `position`, which must be that of the next commit.
    /// Everything must have been flushed. Returns false if the table has changed so that they are of no use.
    pub fn replace(&mut self, merged: &Merged, position: Lsn) -> Result<bool> {
        let Table { header, past, .. } = &self.table;
        let planned_for = &merged.merge.inputs.header;
        let position = match header.halt {
            None => Some(position)
                .filter(|_| header.current_schema_version() == planned_for.current_schema_version()),
            // A table that is behind or retired is last read at its own end.
            Some(_) => header
                .last_known(position)
                .filter(|&end| header.ends_like(planned_for) && past.changed <= end),
        };
        position.map_or(Ok(false), |position| self.substitute(merged, position))
    }

    /// As `replace`, for a table that is known to have the columns of the merge.
    pub(super) fn substitute(&mut self, merged: &Merged, position: Lsn) -> Result<bool> {
        let Merge { leaf, key, .. } = &merged.merge;
        let (mut died, mut standing) = (BTreeMap::new(), Vec::new());
        for (&number, taken) in &merged.taken {
            let is_live = self.table.files.get(&number).is_some_and(DataFile::is_live);
            died.insert(
                number,
                if is_live { taken & &*self.deletion_vector(number)? } else { taken.clone() },
            );
            standing.extend(is_live.then_some(number));
        }
        if standing.is_empty() {
            return Ok(false);
        }
        self.note_compaction();
        let first = self.table.past.count + 1;
        let placement = Placement {
            kind: FileKind::Carried,
            leaf: *leaf,
            key: self.ids(key)?,
            first: (position, 0),
            last: position,
        };
        self.add(merged.files.clone(), &placement);
        self.move_old_rows(&merged.merge.files(), first);
        standing.into_iter().for_each(|number| self.doom(number, |fate| fate.retired = Some(position)));
        if died.values().all(RoaringBitmap::is_empty) {
            return Ok(true);
        }
        let mut places = (first..)
            .zip(&merged.files)
            .flat_map(|(number, file)| (0..file.rows).map(move |row| (number, row)));
        let mut dead: BTreeMap<u32, RoaringBitmap> = BTreeMap::new();
        merged.origins.read(&Stop::default(), |origins| {
            for (origin, (number, row)) in
                origins.as_chunks().0.iter().copied().map(u64::from_ne_bytes).zip(&mut places)
            {
                if died.get(&((origin >> 32) as u32)).is_some_and(|rows| rows.contains(origin as u32)) {
                    dead.entry(number).or_default().insert(row);
                }
            }
            Ok(())
        })?;
        for (number, rows) in dead {
            *self.deletion_vector(number)? = rows;
            self.count_dead(number);
        }
        Ok(true)
    }
}
