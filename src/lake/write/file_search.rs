//! Searches a data file for keys: through the key index where that pays, or else by reading the key columns.

use arrow_array::{Array, ArrayRef};
use arrow_row::{RowConverter, SortField};
use arrow_select::take::take_record_batch;
use rayon::prelude::*;

use super::bloom_filter::BloomFilter;
use super::key_index::{GroupIndex, LEAST_ROWS};
use super::key_stacks::Stacks;
use super::pending_commit::PendingCommit;
use crate::lake::data_file::{OpenFile, Projection};
use crate::lake::keys::KeyCoder;
use crate::lake::{DataFile, FileKind};
use crate::model::Result;

/// How many rows a row group must have for each sought key, for its index to pay.
struct IndexThresholds {
    /// For using an index that exists.
    to_use: usize,
    /// For building it at the first need. This counts all sought keys, also those outside the group's bounds.
    to_build: usize,
}

const TEXT_KEYS: IndexThresholds = IndexThresholds { to_use: 16, to_build: 32 };

/// Integers, dates and times are far quicker to read.
const INTEGER_KEYS: IndexThresholds = IndexThresholds { to_use: 256, to_build: 2048 };

/// One search of some files for the keys that are still wanted.
pub(super) struct Search<'a> {
    pub pending_commit: &'a PendingCommit,
    pub coder: &'a KeyCoder,
    pub projection: &'a Projection<'a>,
    pub wanted: &'a Stacks<'a>,
    pub bloom_filter: &'a BloomFilter,
    pub probes: Option<&'a Probes>,
    /// A row of the batch for each key that is still wanted, in the order of `probes`. `None` if no index is to be used.
    pub missing: Option<&'a [u32]>,
}

impl Search<'_> {
    /// The matches in a row group, counted from its start, if an index gives them more quickly. `within_bounds` are
    /// the wanted keys that the group's bounds leave possible, if it has bounds.
    fn ask_index(
        &self,
        file: &OpenFile<'_>,
        group: usize,
        within_bounds: Option<&[u32]>,
    ) -> Result<Option<Vec<(u32, u32)>>> {
        let index = self.pending_commit.group_index(file, self.projection, group);
        let Some((missing, index)) = self.missing.zip(index) else { return Ok(None) };
        let sought = within_bounds.unwrap_or(missing);
        let rows = file.groups[group].len();
        let thresholds = if is_quick(self.projection) { INTEGER_KEYS } else { TEXT_KEYS };
        if rows < sought.len() * thresholds.to_use {
            return Ok(None);
        }
        let found = index.find(self.wanted.keys, sought);
        let indexes = &self.pending_commit.run.index;
        let is_worth_building =
            || rows >= missing.len() * thresholds.to_build || indexes.is_due_after_read(&index);
        if found.is_some() || !indexes.writes || !is_worth_building() {
            return Ok(found);
        }
        make_index(&index, file, group, self.projection, self.coder)?;
        Ok(index.find(self.wanted.keys, sought))
    }

    /// Pairs each row of the file that has a wanted key, dead or not, with a row of the batch that has that key.
    pub fn file(&self, number: u32) -> Result<Vec<(u32, u32)>> {
        let file = self
            .pending_commit
            .run
            .file_cache
            .open(&self.pending_commit.table, self.pending_commit.table.file(number)?)?;
        let by_group = self.probes.and_then(|probes| {
            probes.by_group(&file, self.projection, self.missing.unwrap_or(&probes.sorted))
        });
        let within_bounds = |group: usize| by_group.as_ref().map(|by_group| by_group[group]);
        let search = |group: usize| {
            let mut matches = Vec::new();
            let mut start = file.groups[group].start;
            if let Some(found) = self.ask_index(&file, group, within_bounds(group))? {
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
        let is_possible = |&group: &usize| within_bounds(group).is_none_or(|keys| !keys.is_empty());
        let groups: Vec<usize> = (0..file.groups.len()).filter(is_possible).collect();
        Ok(groups.into_par_iter().map(search).collect::<Result<Vec<_>>>()?.concat())
    }
}

/// The sought values of the key's first column, sorted, to rule out row groups by their bounds.
pub(super) struct Probes {
    converter: RowConverter,
    values: arrow_row::Rows,
    pub sorted: Vec<u32>,
}

impl Probes {
    pub fn new(first: &ArrayRef, sought: &[u32]) -> Result<Option<Self>> {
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

    /// For each row group, those of the `sorted` rows whose values lie within its bounds. `None` if the file has no
    /// bounds for the column.
    fn by_group<'r>(
        &self,
        file: &OpenFile<'_>,
        projection: &Projection<'_>,
        sorted: &'r [u32],
    ) -> Option<Vec<&'r [u32]>> {
        let (least, greatest) = file.bounds(projection.schema_version, projection.columns[0])?;
        let encode = |bounds: &ArrayRef| self.converter.convert_columns(std::slice::from_ref(bounds)).ok();
        let (from, to) = encode(&least).zip(encode(&greatest))?;
        let within = |group: usize| {
            if least.is_null(group) || greatest.is_null(group) {
                return sorted;
            }
            let rest =
                &sorted[sorted.partition_point(|&row| self.values.row(row as usize) < from.row(group))..];
            &rest[..rest.partition_point(|&row| self.values.row(row as usize) <= to.row(group))]
        };
        Some((0..file.groups.len()).map(within).collect())
    }
}

impl PendingCommit {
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
