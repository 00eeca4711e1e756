//! Merges small and mostly dead files into larger ones, ordered by key.
//!
//! A merge reads committed files and needs no draft, so it can run beside the stream. A later commit retires them
//! at its position, from which the new files count, with the rows masked that have died meanwhile. History before
//! that position keeps to the old files, so no link ever has to follow a row that has moved.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{RecordBatch, UInt64Array};
use arrow_schema::{DataType, Field, Schema};
use roaring::RoaringBitmap;

use super::draft::Placement;
use super::files::FileSpec;
use super::sort::Sorter;
use super::{Draft, NewFile, Run, Writer};
use crate::journal::{Scratch, Spool};
use crate::lake::data_file::{Projection, Shelf};
use crate::lake::{DataFile, FileKind, Table, mask};
use crate::model::{Lsn, Result, Stop};

/// So many files of about one size make one of the next, so a row is written a logarithmic number of times.
const FAN_IN: usize = 8;
/// Files with fewer rows are all of the lowest tier, and not worth rewriting for their dead rows alone.
const FEW_ROWS: u32 = 4096;
/// Bounds the runs of a sort, where rows compress to next to nothing.
const MOST_ROWS: u64 = 16 << 20;

/// Files of one leaf that are to become one, or a few.
pub struct Merge {
    pub table: usize,
    /// With only those files.
    inputs: Table,
    leaf: u32,
    key: Vec<usize>,
    run: Arc<Run>,
    max_file_bytes: u64,
}

pub struct Merged {
    pub merge: Merge,
    files: Vec<NewFile>,
    /// The rows of each input that it has taken.
    taken: BTreeMap<u32, RoaringBitmap>,
    /// For each of its rows, the input and the row that it was.
    origins: Spool,
}

fn live_rows(file: &DataFile) -> u32 {
    file.rows - file.fate.dead
}

fn live_bytes(file: &DataFile) -> u64 {
    (u128::from(file.object.bytes) * u128::from(live_rows(file)) / u128::from(file.rows.max(1))) as u64
}

/// Each commit writes a mask whole. Once that has cost as much as the file, a new file is the cheaper way.
fn is_wasteful(file: &DataFile) -> bool {
    file.rows >= FEW_ROWS && (file.fate.dead >= live_rows(file) || file.fate.spent > file.object.bytes)
}

/// Which of one leaf's live files go together. With `thorough`, whatever can be made better is.
fn groups(files: Vec<(u32, &DataFile)>, target: u64, thorough: bool) -> Vec<Vec<(u32, &DataFile)>> {
    let mut tiers: BTreeMap<u32, Vec<_>> = BTreeMap::new();
    let is_due = |file: &DataFile| is_wasteful(file) || (thorough && file.fate.dead > file.rows / 10);
    for (number, file) in files.into_iter().filter(|(_, file)| is_due(file) || live_bytes(file) < target / 4)
    {
        let tier = if thorough {
            0
        } else {
            (live_rows(file).max(FEW_ROWS / 8) / (FEW_ROWS / 8)).ilog(FAN_IN as u32)
        };
        tiers.entry(tier).or_default().push((number, file));
    }
    let mut groups = Vec::new();
    for mut tier in tiers.into_values() {
        if tier.len() < if thorough { 2 } else { FAN_IN } {
            tier.retain(|(_, file)| is_due(file));
        }
        while !tier.is_empty() {
            let sums = tier.iter().scan((0, 0), |sum, (_, file)| {
                *sum = (sum.0 + live_bytes(file), sum.1 + u64::from(live_rows(file)));
                Some(*sum)
            });
            let fitting = sums.take_while(|&(bytes, rows)| bytes <= target && rows <= MOST_ROWS).count();
            groups.push(tier.drain(..fitting.max(1)).collect::<Vec<_>>());
        }
    }
    groups.retain(|group| group.len() > 1 || group.iter().any(|(_, file)| is_due(file)));
    groups
}

impl Writer {
    /// The merges that are due by the last commit, of files that are not `busy` in one already.
    pub fn merges(&self, thorough: bool, busy: impl Fn(usize, u32) -> bool) -> Vec<Merge> {
        let (mut merges, max_file_bytes) = (Vec::new(), self.origin.max_file_bytes);
        for (index, table) in
            self.lake.state.tables.iter().enumerate().filter(|(_, table)| table.header.halt.is_none())
        {
            let mut leaves: BTreeMap<u32, Vec<_>> = BTreeMap::new();
            for (number, file) in
                table.numbered().filter(|(number, file)| file.is_live() && !busy(index, *number))
            {
                leaves.entry(file.leaf).or_default().push((number, file));
            }
            for (leaf, files) in leaves {
                merges.extend(groups(files, max_file_bytes, thorough).into_iter().map(|group| {
                    let files = group.into_iter().map(|(number, file)| (number, file.clone())).collect();
                    let inputs = Table { files, ..Table::new(table.header.clone()) };
                    Merge {
                        table: index,
                        key: table.header.key_of(leaf),
                        inputs,
                        leaf,
                        run: Arc::clone(&self.run),
                        max_file_bytes,
                    }
                }));
            }
        }
        merges
    }
}

impl Merge {
    pub fn files(&self) -> BTreeSet<u32> {
        self.inputs.files.keys().copied().collect()
    }

    /// About how much it reads.
    pub fn bytes(&self) -> u64 {
        self.inputs.files.values().map(|file| file.object.bytes).sum()
    }

    pub fn run(self, scratch: &Path, stop: &Stop) -> Result<Merged> {
        let (table, store) = (&self.inputs, &self.run.store);
        let era = table.header.era(table.header.current_era())?;
        // What is damaged must not be carried into a file with a checksum of its own.
        let (shelf, projection) = (Shelf::new(store, true), Projection::all(era));
        let origin = Arc::new(Field::new("origin", DataType::UInt64, false));
        let schema = Arc::new(Schema::new([&projection.schema.fields()[..], &[origin]].concat()));
        let (mut taken, mut origins, mut spilled) =
            (BTreeMap::new(), Spool::new(256 << 10), Scratch::new(scratch));
        let max_bytes = Some(self.max_file_bytes);
        let spec = FileSpec {
            run: &self.run,
            table_folder: &table.header.folder,
            era,
            kind: FileKind::Carried,
            max_bytes,
        };
        let files = spec.write(|write| {
            let mut emit = |mut batch: RecordBatch| {
                stop.check()?;
                let origin = batch.remove_column(batch.num_columns() - 1);
                origins.push(&mut spilled, &[origin.as_primitive::<UInt64Type>().values().inner()])?;
                write(&batch)
            };
            let mut sorter =
                (!self.key.is_empty()).then(|| Sorter::new(&schema, &self.key, scratch)).transpose()?;
            for (number, file) in table.numbered() {
                let mut live = RoaringBitmap::new();
                live.insert_range(0..file.rows);
                live -= mask::read(store, table, file)?;
                let mut rows = live.iter().map(|row| u64::from(number) << 32 | u64::from(row));
                shelf.open(table, file)?.read_all(&projection, Some(&live), |batch| {
                    stop.check()?;
                    let origin = UInt64Array::from_iter_values(
                        rows.by_ref().take(batch.num_rows()).collect::<Vec<_>>(),
                    );
                    let batch = RecordBatch::try_new(
                        Arc::clone(&schema),
                        [batch.columns(), &[Arc::new(origin)]].concat(),
                    )?;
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

impl Merged {
    pub fn discard(self) -> Result<()> {
        self.files.into_iter().try_for_each(|file| file.discard(&self.merge.run))
    }
}

impl Draft {
    /// Puts the new files in the place of the old at `position`, which must be that of the next commit.
    /// Everything must have been flushed. Says whether they were still of use.
    pub fn replace(&mut self, merged: &Merged, position: Lsn) -> Result<bool> {
        let Merge { inputs, leaf, key, .. } = &merged.merge;
        let (mut died, mut standing) = (BTreeMap::new(), Vec::new());
        for (&number, taken) in &merged.taken {
            let is_live = self.table.files.get(&number).is_some_and(DataFile::is_live);
            died.insert(number, if is_live { taken & &*self.mask(number)? } else { taken.clone() });
            standing.extend(is_live.then_some(number));
        }
        let header = &self.table.header;
        if standing.is_empty() || header.halt.is_some() || header.current_era() != inputs.header.current_era()
        {
            return Ok(false);
        }
        let first = self.table.past.count + 1;
        let placement = Placement {
            kind: FileKind::Carried,
            leaf: *leaf,
            key: self.ids(key)?,
            first: (position, 0),
            last: position,
        };
        self.add(merged.files.clone(), &placement);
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
            *self.mask(number)? = rows;
            self.count_dead(number);
        }
        Ok(true)
    }
}
