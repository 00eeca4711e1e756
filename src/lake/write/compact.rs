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
use arrow_array::{RecordBatch, UInt64Array, new_empty_array};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use roaring::RoaringBitmap;

use super::files::FileSpec;
use super::pending_commit::{PendingCommit, Placement};
use super::sort::Sorter;
use super::{NewFile, Run};
use crate::journal::{Scratch, Spool};
use crate::lake::data_file::{FileCache, Projection};
use crate::lake::deletion_vector::first_rows;
use crate::lake::partition::{Partition, Partitioning, runs};
use crate::lake::table::Address;
use crate::lake::{DataFile, FileKind, Header, Table, deletion_vector};
use crate::model::{Lsn, Result, Stop};

/// So many bytes of the rows' old addresses stay in memory, and the rest go to a temporary file.
const ADDRESSES_IN_MEMORY: usize = 256 << 10;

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
    /// For each written row, its packed address among the input files.
    old_addresses: Spool,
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
        let table = &self.inputs;
        let schema_version = table.header.schema_version(table.header.current_schema_version())?;
        // What is damaged must not be carried into a file with a checksum of its own.
        let file_cache = FileCache::new(&self.run.store, true);
        let projection = Projection::all(schema_version);
        let tags = Tags::new(&table.header, &projection)?;
        let order: Vec<usize> = tags.partition_column().into_iter().chain(self.key.iter().copied()).collect();
        let mut sorter =
            (!order.is_empty()).then(|| Sorter::new(&tags.schema, &order, scratch)).transpose()?;
        let mut taken = BTreeMap::new();
        let mut old_addresses = Spool::new(ADDRESSES_IN_MEMORY);
        let mut spilled = Scratch::new(scratch);
        let spec = FileSpec {
            run: &self.run,
            table_folder: &table.header.folder,
            schema_version,
            kind: FileKind::Carried,
            max_bytes: Some(self.max_file_bytes),
        };
        let files = spec.write_partitions(|write| {
            let mut write_tagged = |mut batch: RecordBatch| {
                stop.check()?;
                let partitions = tags.partition_column().map(|at| batch.remove_column(at));
                let addresses = batch.remove_column(tags.address_column);
                old_addresses
                    .push(&mut spilled, &[addresses.as_primitive::<UInt64Type>().values().inner()])?;
                let Some(partitions) = partitions else { return write(None, &batch) };
                runs(&partitions).try_for_each(|(rows, value)| {
                    let partition = Partition { spec: table.header.arrangement.spec, value };
                    write(Some(partition), &batch.slice(rows.start, rows.len()))
                })
            };
            for (number, file) in table.numbered() {
                let live = self.live_rows(number, file)?;
                let mut addresses = live.iter().map(|row| Address { file: number, row }.pack());
                file_cache.open(table, file)?.read_all(&projection, Some(&live), |batch| {
                    stop.check()?;
                    let batch = tags.add(&batch, addresses.by_ref().take(batch.num_rows()).collect())?;
                    match &mut sorter {
                        Some(sorter) => sorter.push(batch),
                        None => write_tagged(batch),
                    }
                })?;
                drop(addresses);
                taken.insert(number, live);
            }
            sorter.map_or(Ok(()), |sorter| sorter.finish(&mut write_tagged))
        })?;
        Ok(Merged { merge: self, files, taken, old_addresses })
    }

    fn live_rows(&self, number: u32, file: &DataFile) -> Result<RoaringBitmap> {
        match self.dead.get(&number) {
            Some(dead) => Ok(first_rows(file.rows) - dead),
            None => deletion_vector::read_live(&self.run.store, &self.inputs, file),
        }
    }
}

/// The columns that go through the sort with each row: its old address, and its partition if there are partitions.
struct Tags<'a> {
    /// The rows' own columns, then the tags.
    schema: SchemaRef,
    address_column: usize,
    /// With the place of the column that it partitions by.
    partitioning: Option<(&'a Partitioning, usize)>,
}

impl<'a> Tags<'a> {
    fn new(header: &'a Header, projection: &Projection<'_>) -> Result<Self> {
        let mut fields = projection.schema.fields().to_vec();
        let address_column = fields.len();
        fields.push(Arc::new(Field::new("address", DataType::UInt64, false)));
        let mut partitioning = None;
        if let Some(by) = header.partitioning(header.arrangement.spec) {
            let place = by.place(projection.schema_version)?;
            let values = by.values(&new_empty_array(fields[place].data_type()))?;
            fields.push(Arc::new(Field::new("partition", values.data_type().clone(), true)));
            partitioning = Some((by, place));
        }
        Ok(Self { schema: Arc::new(Schema::new(fields)), address_column, partitioning })
    }

    fn partition_column(&self) -> Option<usize> {
        self.partitioning.map(|_| self.address_column + 1)
    }

    fn add(&self, batch: &RecordBatch, addresses: Vec<u64>) -> Result<RecordBatch> {
        let mut columns = batch.columns().to_vec();
        columns.push(Arc::new(UInt64Array::from(addresses)));
        columns.extend(self.partitioning.map(|(by, place)| by.values(batch.column(place))).transpose()?);
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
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
        let mut died = BTreeMap::new();
        let mut standing = Vec::new();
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
        standing
            .into_iter()
            .for_each(|number| self.update_liveness(number, |liveness| liveness.retired = Some(position)));
        if died.values().all(RoaringBitmap::is_empty) {
            return Ok(true);
        }
        let mut places = (first..)
            .zip(&merged.files)
            .flat_map(|(number, file)| (0..file.rows).map(move |row| (number, row)));
        let mut dead: BTreeMap<u32, RoaringBitmap> = BTreeMap::new();
        merged.old_addresses.read(&Stop::default(), |old_addresses| {
            let addresses =
                old_addresses.as_chunks().0.iter().map(|&bytes| Address::unpack(u64::from_ne_bytes(bytes)));
            for (old, (number, row)) in addresses.zip(&mut places) {
                if died.get(&old.file).is_some_and(|rows| rows.contains(old.row)) {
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
