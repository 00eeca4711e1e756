//! Finds the version that each update and delete replaces: in its own batch, or else in the leaf's files.

use std::hash::BuildHasher;

use arrow_array::ArrayRef;
use hashbrown::DefaultHashBuilder;
use rayon::prelude::*;

use super::bloom_filter::BloomFilter;
use super::file_search::{Probes, Search};
use super::key_index::LEAST_ROWS;
use super::key_stacks::Stacks;
use super::pending_commit::PendingCommit;
use crate::lake::Table;
use crate::lake::data_file::Projection;
use crate::lake::keys::KeyCoder;
use crate::lake::schema_version::SchemaVersion;
use crate::lake::table::Address;
use crate::model::{Op, Result};

/// Files are searched newest first, about this many rows at a time, until nothing is left to find.
const WAVE_ROWS: u32 = 1 << 20;
/// With more keys than this left to find, no index is used.
const MOST_INDEXED_KEYS: usize = 1 << 16;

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
        let has_snapshot = self.table.header.snapshotted.contains_key(&batch.leaf);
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
                for &number in &all {
                    let file = self.table.file(number)?;
                    if file.rows >= LEAST_ROWS {
                        self.run.index.remove_file(file);
                        files.push(number);
                    }
                }
            }
            if files.is_empty() {
                break;
            }
            let wave = next_wave(&self.table, &mut files);
            let is_missing = |&row: &u32| wanted.find(keys.get(row as usize)) == Some(row);
            let is_few = trusts_index && left <= MOST_INDEXED_KEYS;
            let in_order = probes.as_ref().map_or(&sought, |probes| &probes.sorted);
            let missing: Option<Vec<u32>> =
                is_few.then(|| in_order.iter().copied().filter(is_missing).collect());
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
