//! Sorts any number of rows by some of their columns, in bounded memory.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use arrow_array::RecordBatch;
use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::StreamWriter;
use arrow_row::{RowConverter, Rows, SortField};
use arrow_schema::Schema;
use arrow_select::interleave::interleave_record_batch;

use crate::model::{Context, Error, Result};
use crate::output::{BATCH_ROWS, batch_bytes};

/// So much is sorted in memory. More goes to a temporary file, as sorted runs.
const RUN_BYTES: usize = if cfg!(test) { 64 << 10 } else { 16 << 20 };
/// While runs are merged, a piece of each is in memory.
const PIECE_BYTES: usize = RUN_BYTES / 64;

type Each<'a> = &'a mut dyn FnMut(RecordBatch) -> Result<()>;

/// An external merge sort of record batches.
pub(super) struct Sorter<'a> {
    key: &'a [usize],
    converter: RowConverter,
    scratch: &'a Path,
    held: Vec<RecordBatch>,
    held_bytes: usize,
    file: Option<(File, u64)>,
    /// Where the pieces of each run lie in the file.
    runs: Vec<VecDeque<(u64, usize)>>,
}

/// The next piece of a run that is being merged.
struct Head {
    keys: Rows,
    batch: RecordBatch,
    row: usize,
    /// The place of its batch among those that rows have been picked from.
    picked: Option<usize>,
}

impl<'a> Sorter<'a> {
    pub fn new(schema: &Schema, key: &'a [usize], scratch: &'a Path) -> Result<Self> {
        let fields = key.iter().map(|&column| SortField::new(schema.field(column).data_type().clone()));
        let converter = RowConverter::new(fields.collect())?;
        Ok(Self { key, converter, scratch, held: Vec::new(), held_bytes: 0, file: None, runs: Vec::new() })
    }

    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.held_bytes += batch_bytes(&batch);
        self.held.push(batch);
        if self.held_bytes >= RUN_BYTES { self.spill() } else { Ok(()) }
    }

    /// Hands over all rows in order.
    pub fn finish(mut self, each: Each<'_>) -> Result<()> {
        if self.runs.is_empty() {
            return self.sort_held(RUN_BYTES / 4, each);
        }
        self.spill()?;
        let mut heads = (0..self.runs.len()).map(|run| self.next_piece(run)).collect::<Result<Vec<_>>>()?;
        let key = |run: usize, head: &Head| Reverse((head.keys.row(head.row).owned(), run));
        let mut queue: BinaryHeap<_> =
            heads.iter().enumerate().filter_map(|(run, head)| Some(key(run, head.as_ref()?))).collect();
        let mut batches = Vec::new();
        let mut picks = Vec::new();
        let mut used_bytes = 0;
        while let Some(Reverse((_, run))) = queue.pop() {
            let Some(head) = &mut heads[run] else { continue };
            let source = *head.picked.get_or_insert_with(|| {
                batches.push(head.batch.clone());
                batches.len() - 1
            });
            let leads =
                |row: usize| queue.peek().is_none_or(|Reverse((rival, _))| head.keys.row(row) <= rival.row());
            let end = (head.row + 1..head.batch.num_rows())
                .find(|&row| !leads(row))
                .unwrap_or(head.batch.num_rows());
            picks.extend((std::mem::replace(&mut head.row, end)..end).map(|row| (source, row)));
            if end == head.batch.num_rows() {
                used_bytes += batch_bytes(&head.batch);
                heads[run] = self.next_piece(run)?;
            }
            queue.extend(heads[run].as_ref().map(|head| key(run, head)));
            if picks.len() >= BATCH_ROWS || used_bytes >= RUN_BYTES / 4 || queue.is_empty() {
                each(interleave_record_batch(&batches.iter().collect::<Vec<_>>(), &picks)?)?;
                batches.clear();
                picks.clear();
                used_bytes = 0;
                heads.iter_mut().flatten().for_each(|head| head.picked = None);
            }
        }
        Ok(())
    }

    fn keys(&self, batch: &RecordBatch) -> Result<Rows> {
        let columns: Vec<_> = self.key.iter().map(|&column| batch.column(column).clone()).collect();
        Ok(self.converter.convert_columns(&columns)?)
    }

    /// Hands over what is held, in batches of about `bytes`.
    fn sort_held(&mut self, bytes: usize, each: Each<'_>) -> Result<()> {
        let held = std::mem::take(&mut self.held);
        let held_bytes = std::mem::take(&mut self.held_bytes);
        let keys = held.iter().map(|batch| self.keys(batch)).collect::<Result<Vec<_>>>()?;
        let rows =
            held.iter().enumerate().flat_map(|(at, batch)| (0..batch.num_rows()).map(move |row| (at, row)));
        let mut order: Vec<_> = rows.collect();
        // This sort is quick on stretches that are in order already.
        order.sort_by_key(|&(at, row)| keys[at].row(row));
        let batches = held.iter().collect::<Vec<_>>();
        let rows = (bytes * order.len() / held_bytes.max(1)).clamp(1, BATCH_ROWS);
        order.chunks(rows).try_for_each(|picks| each(interleave_record_batch(&batches, picks)?))
    }

    fn spill(&mut self) -> Result<()> {
        let scratch = self.scratch;
        let failed = || format!("cannot write a temporary file in {}", scratch.display());
        let fresh = || tempfile::tempfile_in(scratch).map(|file| (file, 0)).context(failed);
        let (file, mut end) = self.file.take().map_or_else(fresh, Ok)?;
        let mut run = VecDeque::new();
        self.sort_held(PIECE_BYTES, &mut |piece| {
            let mut writer = StreamWriter::try_new(Vec::new(), piece.schema_ref())?;
            writer.write(&piece)?;
            let bytes = writer.into_inner()?;
            file.write_all_at(&bytes, end).context(failed)?;
            run.push_back((end, bytes.len()));
            end += bytes.len() as u64;
            Ok(())
        })?;
        self.file = Some((file, end));
        self.runs.push(run);
        Ok(())
    }

    fn next_piece(&mut self, run: usize) -> Result<Option<Head>> {
        let Some(((start, length), (file, _))) = self.runs[run].pop_front().zip(self.file.as_ref()) else {
            return Ok(None);
        };
        let mut bytes = vec![0; length];
        file.read_exact_at(&mut bytes, start).context(|| "cannot read a temporary file")?;
        let batch = StreamReader::try_new(&bytes[..], None)?.next();
        let batch = batch.ok_or_else(|| Error::malformed("a temporary file has been cut short"))??;
        Ok(Some(Head { keys: self.keys(&batch)?, batch, row: 0, picked: None }))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::cast::AsArray;
    use arrow_array::types::Int64Type;
    use arrow_array::{ArrayRef, Int64Array, StringArray};

    use super::*;

    #[test]
    fn rows_come_out_as_the_standard_sort_has_them_however_many_runs_there_are() {
        let mut random = fastrand::Rng::with_seed(1);
        let scratch = tempfile::tempdir().unwrap();
        for count in [1, 10, 3000, 30_000] {
            let mut rows: Vec<(i64, String)> =
                (0..count).map(|row| (random.i64(-50..50), format!("{}-{row}", random.u16(..)))).collect();
            let batch = |some: &[(i64, String)]| {
                let numbers: ArrayRef = Arc::new(some.iter().map(|row| row.0).collect::<Int64Array>());
                let texts: ArrayRef = Arc::new(StringArray::from_iter_values(some.iter().map(|row| &row.1)));
                RecordBatch::try_from_iter([("text", texts), ("number", numbers)]).unwrap()
            };
            let mut sorter = Sorter::new(&batch(&[]).schema(), &[1, 0], scratch.path()).unwrap();
            let mut found = Vec::new();
            rows.chunks(700).for_each(|some| sorter.push(batch(some)).unwrap());
            let mut each = |sorted: RecordBatch| {
                let texts = sorted.column(0).as_string::<i32>().iter().flatten().map(str::to_owned);
                found
                    .extend(sorted.column(1).as_primitive::<Int64Type>().values().iter().copied().zip(texts));
                Ok(())
            };
            sorter.finish(&mut each).unwrap();
            rows.sort();
            assert_eq!(found, rows);
        }
    }
}
