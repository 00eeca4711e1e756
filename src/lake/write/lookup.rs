//! Finds the version that each update and delete replaces: in its own batch, or else in the leaf's files.

use std::hash::BuildHasher;

use arrow_array::{Array, ArrayRef};
use arrow_row::{RowConverter, SortField};
use arrow_select::take::take_record_batch;
use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashTable};
use rayon::prelude::*;

use super::bloom_filter::BloomFilter;
use super::key_index::{GroupIndex, LEAST_ROWS};
use super::pending_commit::PendingCommit;
use crate::lake::data_file::{OpenFile, Projection};
use crate::lake::keys::{KeyCoder, Keys};
use crate::lake::schema_version::SchemaVersion;
use crate::lake::table::Address;
use crate::lake::{DataFile, FileKind, Table};
use crate::model::{Op, Result};

/// Marks the bottom of a stack.
const END: u32 = u32::MAX;
/// Files are searched newest first, about this many rows at a time, until nothing is left to find.
const WAVE_ROWS: u32 = 1 << 20;
/// A row group's index is used if the group has so many rows for each sought key.
const WORTH_ASKING: usize = 16;
/// An index is built if the group has so many rows for each sought key: for text keys, and for integer keys, which are
/// far quicker to read.
const WORTH_MAKING: [usize; 2] = [32, 2048];

/// Rows of the batch, by key. Each key has a stack, because under REPLICA IDENTITY FULL rows can be equal.
struct Stacks<'a> {
    keys: &'a Keys,
    hasher: DefaultHashBuilder,
    /// A row with the key, and the top of its stack.
    slots: HashTable<(u32, u32)>,
    below: Vec<u32>,
}

impl<'a> Stacks<'a> {
    fn new(keys: &'a Keys, hasher: &DefaultHashBuilder, capacity: usize) -> Self {
        Self {
            keys,
            hasher: hasher.clone(),
            slots: HashTable::with_capacity(capacity),
            below: vec![END; keys.len()],
        }
    }

    fn push(&mut self, row: u32, hash: u64) {
        let key = |row: u32| self.keys.get(row as usize);
        match self.slots.entry(hash, |slot| key(slot.0) == key(row), |slot| self.hasher.hash_one(key(slot.0)))
        {
            Entry::Occupied(mut slot) => {
                self.below[row as usize] = std::mem::replace(&mut slot.get_mut().1, row)
            }
            Entry::Vacant(slot) => drop(slot.insert((row, row))),
        }
    }

    fn pop(&mut self, like: u32, hash: u64) -> Option<u32> {
        let key = |row: u32| self.keys.get(row as usize);
        let slot = self.slots.find_mut(hash, |slot| key(slot.0) == key(like)).filter(|slot| slot.1 != END)?;
        let top = slot.1;
        slot.1 = self.below[top as usize];
        Some(top)
    }

    /// A row of the batch with this key, if its stack is not empty.
    #[inline]
    fn find(&self, key: &[u8]) -> Option<u32> {
        let slot =
            self.slots.find(self.hasher.hash_one(key), |slot| self.keys.get(slot.0 as usize) == key)?;
        (slot.1 != END).then_some(slot.0)
    }
}

/// The batch that is being flushed.
pub(super) struct Batch<'a> {
    pub leaf: u32,
    /// The number that its file will have.
    pub number: u32,
    pub key: &'a [usize],
    pub columns: &'a [ArrayRef],
    pub rescued: &'a ArrayRef,
    pub ops: &'a [Op],
    /// Files are searched only for these rows.
    pub only: Option<roaring::RoaringBitmap>,
}

impl PendingCommit {
    /// Returns for each change the address of the version that it replaces, and marks the versions in files as dead. If
    /// one is nowhere, the table needs a new snapshot.
    pub(super) fn look_up(
        &mut self,
        schema_version: &SchemaVersion,
        batch: &Batch<'_>,
    ) -> Result<Vec<Address>> {
        let mut links = vec![Address::NONE; batch.ops.len()];
        let replacing = batch.ops.iter().filter(|op| op.replaces()).count();
        if replacing == 0 {
            return Ok(links);
        }
        let coder = KeyCoder::new(schema_version, batch.key)?;
        let key_columns: Vec<_> = batch.key.iter().map(|&column| batch.columns[column].clone()).collect();
        let keys = coder.encode(&key_columns, batch.rescued)?;
        let hasher = DefaultHashBuilder::default();
        let hash = |row: u32| hasher.hash_one(keys.get(row as usize));
        let mut live = Stacks::new(&keys, &hasher, keys.len());
        let mut wanted = Stacks::new(&keys, &hasher, replacing);
        let mut sought = Vec::new();
        for (row, op) in (0..).zip(batch.ops) {
            let hash = hash(row);
            match op.replaces().then(|| live.pop(row, hash)) {
                Some(Some(earlier)) => links[row as usize] = Address { file: batch.number, row: earlier },
                Some(None) if batch.only.as_ref().is_none_or(|only| only.contains(row)) => {
                    wanted.push(row, hash);
                    sought.push(row);
                }
                _ => {}
            }
            if op.is_row() {
                live.push(row, hash);
            }
        }
        drop(live);

        let projection = Projection::with_rescued(schema_version, batch.key.iter().copied())?;
        let probes = key_columns.first().map(|first| Probes::new(first, &sought)).transpose()?.flatten();
        let bloom_filter = BloomFilter::new(&key_columns, keys.len(), &sought);
        let mut left = sought.len();
        let live = self.table.numbered().filter(|(_, file)| file.leaf == batch.leaf && file.is_live());
        // A file that has been deleted must not keep a run from getting to the copy that replaces it.
        let has_snapshot = self.table.header.based.contains_key(&batch.leaf);
        let mut all = Vec::new();
        for (number, _) in live {
            if has_snapshot || self.table.has_stored(&self.run.store, number)? {
                all.push(number);
            }
        }
        let mut files = all.clone();
        let mut trusts_index = true;
        while left > 0 {
            // Every sought row exists, so an index that has missed a row is damaged or outdated.
            if files.is_empty() && std::mem::take(&mut trusts_index) {
                files
                    .extend(all.iter().filter(|&&number| {
                        self.table.file(number).is_ok_and(|file| file.rows >= LEAST_ROWS)
                    }));
                files
                    .iter()
                    .flat_map(|&number| self.table.file(number))
                    .for_each(|file| self.run.index.remove_file(file));
            }
            if files.is_empty() {
                break;
            }
            let wave = next_wave(&self.table, &mut files);
            let is_missing = |&row: &u32| wanted.find(keys.get(row as usize)) == Some(row);
            let is_few = trusts_index && left <= WAVE_ROWS as usize / WORTH_ASKING;
            let missing: Option<Vec<u32>> =
                is_few.then(|| sought.iter().copied().filter(is_missing).collect());
            let search = Search {
                pending_commit: self,
                coder: &coder,
                projection: &projection,
                wanted: &wanted,
                bloom_filter: &bloom_filter,
                probes: probes.as_ref(),
                missing: missing.as_deref(),
            };
            let found = wave.par_iter().map(|&number| search.file(number)).collect::<Result<Vec<_>>>()?;
            for (&file, matches) in wave.iter().zip(found).filter(|(_, matches)| !matches.is_empty()) {
                let deletion_vector = self.deletion_vector(file)?;
                for (row, like) in matches {
                    if let Some(change) =
                        (!deletion_vector.contains(row)).then(|| wanted.pop(like, hash(like))).flatten()
                    {
                        deletion_vector.insert(row);
                        links[change as usize] = Address { file, row };
                        left -= 1;
                    }
                }
                self.count_dead(file);
            }
        }
        if left > 0 {
            self.resnapshot_reason
                .get_or_insert_with(|| "the source changed a row that the lake did not have".into());
        }
        Ok(links)
    }

    /// Indexes the large files among the newest `count`, if their keys are slow to read. In a bucket an index is built
    /// only when it is needed, since the next run may be on another host.
    pub(super) fn index_newest(&self, count: usize) -> Result<()> {
        let newest = self.table.files.range(self.table.past.count + 1 - count as u32..).map(|(_, file)| file);
        let is_due = |file: &&DataFile| file.kind != FileKind::Changes && file.rows >= LEAST_ROWS;
        for file in newest.filter(is_due).filter(|_| !self.run.store.is_remote()) {
            let schema_version = self.schema_version()?;
            let mut key = self.table.header.key_of(file.leaf);
            key.sort_unstable();
            let coder = KeyCoder::new(schema_version, &key)?;
            let projection = Projection::with_rescued(schema_version, key)?;
            if !is_quick(&projection) {
                let file = self.run.file_cache.open(&self.table, file)?;
                let make = |group: usize| match self.group_index(&file, &projection, group) {
                    Some(index) if !self.run.write_options.stop.requested() => {
                        make_index(&index, &file, group, &projection, &coder)
                    }
                    _ => Ok(()),
                };
                (0..file.groups.len()).into_par_iter().try_for_each(make)?;
            }
        }
        Ok(())
    }

    /// The index of a row group. `None` if the group is too small to have an index.
    fn group_index(&self, file: &OpenFile<'_>, key: &Projection<'_>, group: usize) -> Option<GroupIndex> {
        let ids: Vec<u32> =
            key.columns.iter().filter_map(|&column| key.schema_version.ids.get(column)).copied().collect();
        let rows = file.groups[group].len();
        (rows >= LEAST_ROWS as usize).then(|| self.run.index.group(file.file, &ids, group, rows))
    }
}

/// Whether a key's columns are all integers, dates or times.
fn is_quick(key: &Projection<'_>) -> bool {
    let columns = key.schema.fields().iter().take(key.columns.len() - 1);
    columns.map(|field| field.data_type()).all(|of| of.is_integer() || of.is_temporal())
}

fn make_index(
    index: &GroupIndex,
    file: &OpenFile<'_>,
    group: usize,
    key: &Projection<'_>,
    coder: &KeyCoder,
) -> Result<()> {
    let Some(mut builder) = index.begin() else { return Ok(()) };
    for batch in file.read(group, key, None)? {
        let batch = batch?;
        let rescued = key.columns.len() - 1;
        builder.push(&coder.encode(&batch.columns()[..rescued], batch.column(rescued))?);
    }
    let _ = index.store(builder);
    Ok(())
}

/// Takes the newest files off the list, for one parallel search.
fn next_wave(table: &Table, files: &mut Vec<u32>) -> Vec<u32> {
    let mut wave = Vec::new();
    let mut rows = 0;
    while let Some(number) = files.pop_if(|_| rows < WAVE_ROWS && wave.len() < 64) {
        rows += table.file(number).map_or(0, |file| file.rows);
        wave.push(number);
    }
    wave
}

/// One search of some files for the keys that are still wanted.
struct Search<'a> {
    pending_commit: &'a PendingCommit,
    coder: &'a KeyCoder,
    projection: &'a Projection<'a>,
    wanted: &'a Stacks<'a>,
    bloom_filter: &'a BloomFilter,
    probes: Option<&'a Probes>,
    /// A row of the batch for each key that is still wanted; none if no index is to be asked.
    missing: Option<&'a [u32]>,
}

impl Search<'_> {
    /// The matches in a row group, counted from its start, if an index gives them more quickly.
    fn ask_index(&self, file: &OpenFile<'_>, group: usize) -> Result<Option<Vec<(u32, u32)>>> {
        let Some((missing, index)) =
            self.missing.zip(self.pending_commit.group_index(file, self.projection, group))
        else {
            return Ok(None);
        };
        let rows_per_key = file.groups[group].len() / missing.len().max(1);
        let ask = || index.find(self.wanted.keys, missing);
        let is_worth = self.pending_commit.run.index.writes
            && rows_per_key >= WORTH_MAKING[usize::from(is_quick(self.projection))];
        match (rows_per_key >= WORTH_ASKING).then(ask).flatten() {
            None if is_worth => make_index(&index, file, group, self.projection, self.coder).map(|()| ask()),
            found => Ok(found),
        }
    }

    /// Pairs each row of the file that has a wanted key, dead or not, with a row of the batch that has that key.
    fn file(&self, number: u32) -> Result<Vec<(u32, u32)>> {
        let file = self
            .pending_commit
            .run
            .file_cache
            .open(&self.pending_commit.table, self.pending_commit.table.file(number)?)?;
        let candidates = self.probes.and_then(|probes| probes.groups(&file, self.projection));
        let search = |group: usize| {
            let mut matches = Vec::new();
            let mut start = file.groups[group].start;
            if let Some(found) = self.ask_index(&file, group)? {
                return Ok(found.into_iter().map(|(row, like)| (start + row, like)).collect());
            }
            for batch in file.read(group, self.projection, None)? {
                let batch = batch?;
                let key = batch.num_columns() - 1;
                let rows = self.bloom_filter.candidate_rows(&batch.columns()[..key], batch.num_rows());
                let candidates_batch = take_record_batch(&batch, &rows)?;
                let keys =
                    self.coder.encode(&candidates_batch.columns()[..key], candidates_batch.column(key))?;
                let found = |(at, row): (usize, &u32)| Some((start + row, self.wanted.find(keys.get(at))?));
                matches.extend(rows.values().iter().enumerate().filter_map(found));
                start += batch.num_rows() as u32;
            }
            Ok(matches)
        };
        let groups = candidates.unwrap_or_else(|| (0..file.groups.len()).collect());
        Ok(groups.into_par_iter().map(search).collect::<Result<Vec<_>>>()?.concat())
    }
}

/// The sought values of the key's first column, sorted, to rule out row groups by their bounds.
struct Probes {
    converter: RowConverter,
    values: arrow_row::Rows,
    sorted: Vec<u32>,
}

impl Probes {
    fn new(first: &ArrayRef, sought: &[u32]) -> Result<Option<Self>> {
        if first.data_type().is_nested()
            || first.data_type().is_floating()
            || sought.iter().any(|&row| first.is_null(row as usize))
        {
            return Ok(None);
        }
        let converter = RowConverter::new(vec![SortField::new(first.data_type().clone())])?;
        let values = converter.convert_columns(std::slice::from_ref(first))?;
        let mut sorted = sought.to_vec();
        sorted.sort_unstable_by_key(|&row| values.row(row as usize));
        Ok(Some(Self { converter, values, sorted }))
    }

    /// The row groups that may hold a sought value. `None` if the file has no bounds for the column.
    fn groups(&self, file: &OpenFile<'_>, projection: &Projection<'_>) -> Option<Vec<usize>> {
        let (least, greatest) = file.bounds(projection.schema_version, projection.columns[0])?;
        let unknown = |group: usize| least.is_null(group) || greatest.is_null(group);
        let encode = |bounds: &ArrayRef| self.converter.convert_columns(std::slice::from_ref(bounds)).ok();
        let (from, to) = encode(&least).zip(encode(&greatest))?;
        let within = |group: usize| {
            let first = self.sorted.partition_point(|&row| self.values.row(row as usize) < from.row(group));
            self.sorted.get(first).is_some_and(|&row| self.values.row(row as usize) <= to.row(group))
        };
        Some((0..file.groups.len()).filter(|&group| unknown(group) || within(group)).collect())
    }
}
