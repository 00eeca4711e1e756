//! Fetches rows by their addresses, in bounded memory however large they are.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow_array::{RecordBatch, new_null_array};
use arrow_select::interleave::interleave_record_batch;
use rayon::prelude::*;
use roaring::RoaringBitmap;

use super::Table;
use super::data_file::{FileCache, Projection};
use super::table::Address;
use crate::model::{Error, Result};
use crate::output::{batch_bytes, runs, value_bytes};

/// The most that is read at once. Past it, the read starts again with half as many addresses.
const HELD_BYTES: usize = 48 << 20;
/// The most that is handed over at once. It can exceed what was read, since a row may be asked for many times.
pub const SLICE_BYTES: usize = 8 << 20;

/// Calls `each` with consecutive ranges of `addresses` and their rows; `Address::NONE` gives a row of NULLs.
pub fn gather(
    file_cache: &FileCache,
    table: &Table,
    projection: &Projection<'_>,
    addresses: &[Address],
    mut each: impl FnMut(Range<usize>, RecordBatch) -> Result<()>,
) -> Result<()> {
    let nulls = projection.schema.fields().iter().map(|field| new_null_array(field.data_type(), 1));
    let nulls = RecordBatch::try_new(Arc::clone(&projection.schema), nulls.collect())?;
    let mut start = 0;
    let mut window = addresses.len();
    while start < addresses.len() {
        let end = addresses.len().min(start + window);
        let mut wanted: Vec<Address> =
            addresses[start..end].iter().copied().filter(|&address| address != Address::NONE).collect();
        wanted.sort_unstable();
        wanted.dedup();
        let Some(read) = read_sorted(file_cache, table, projection, &wanted)? else {
            window = window.div_ceil(2);
            continue;
        };
        let places: Vec<_> = read
            .iter()
            .enumerate()
            .flat_map(|(at, batch)| (0..batch.num_rows()).map(move |row| (at, row)))
            .collect();
        if places.len() != wanted.len() {
            return Err(Error::malformed(format!(
                "a change of {} replaces a row that the lake does not have",
                table.header.name
            )));
        }
        let batches: Vec<&RecordBatch> = read.iter().chain([&nulls]).collect();
        let place = |address| wanted.binary_search(address).map_or((read.len(), 0), |at| places[at]);
        let picks: Vec<_> = addresses[start..end].iter().map(place).collect();
        let size = |at: usize| {
            batches[picks[at].0].columns().iter().map(|column| value_bytes(column, picks[at].1)).sum()
        };
        for run in runs(0..picks.len(), SLICE_BYTES, size) {
            each(start + run.start..start + run.end, interleave_record_batch(&batches, &picks[run])?)?;
        }
        start = end;
        if read.iter().map(batch_bytes).sum::<usize>() < HELD_BYTES / 4 {
            window *= 2;
        }
    }
    Ok(())
}

/// Reads the rows at sorted, distinct addresses. `None` if they are too large to hold together.
fn read_sorted(
    file_cache: &FileCache,
    table: &Table,
    projection: &Projection<'_>,
    wanted: &[Address],
) -> Result<Option<Vec<RecordBatch>>> {
    let mut files: BTreeMap<u32, RoaringBitmap> = BTreeMap::new();
    for address in wanted {
        files.entry(address.file).or_default().insert(address.row);
    }
    let held = AtomicUsize::new(0);
    let too_much = || held.load(Relaxed) > HELD_BYTES && wanted.len() > 1;
    let read_file = |(&number, rows): (&u32, &RoaringBitmap)| {
        let file = file_cache.open(table, table.file(number)?)?;
        let read_group = |group: usize| {
            if too_much() || rows.range_cardinality(file.groups[group].clone()) == 0 {
                return Ok(Vec::new());
            }
            let count = |batch: &RecordBatch| {
                held.fetch_add(batch_bytes(batch), Relaxed);
            };
            file.read(group, projection, Some(rows))?.map(|batch| batch.inspect(count)).collect()
        };
        (0..file.groups.len()).into_par_iter().map(read_group).collect::<Result<Vec<Vec<_>>>>()
    };
    let read = files.par_iter().map(read_file).collect::<Result<Vec<_>>>()?;
    Ok((!too_much()).then(|| read.into_iter().flatten().flatten().collect()))
}
