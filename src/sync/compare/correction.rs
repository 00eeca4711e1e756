//! Finds the rows that only the source or only the lake has, in bounded memory, and writes them as inserts and deletes.

use std::collections::BTreeMap;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch};
use arrow_select::concat::concat_batches;
use arrow_select::filter::filter_record_batch;
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use twox_hash::XxHash64;

use crate::lake::PendingCommit;
use crate::model::{Op, Result, Stamp, Stop};
use crate::output::batch_bytes;
use crate::source::changes::{BatchSpool, SpooledBatch};
use crate::types::Column;
use crate::verify::{Digest, DigestSpool, LinePrinter, Place, Side};

const DIGEST_BYTES_IN_MEMORY: usize = 8 << 20;
/// Differing rows are written about this many at a time, since each batch of deletes searches the leaf.
const WRITTEN_BYTES: usize = 32 << 20;
const WRITTEN_ROWS: usize = 1 << 18;

/// The rows of both sides of a leaf among which some may differ.
pub struct Suspects<'a> {
    columns: &'a [Column],
    seed: u64,
    spool: &'a Mutex<BatchSpool>,
    collected: Mutex<(Vec<SpooledBatch>, DigestSpool)>,
}

/// The rows by which one leaf differs from the source.
pub struct Correction {
    leaf: u32,
    batches: Vec<SpooledBatch>,
    /// By the side and the place of a batch, its rows that the other side lacks.
    unmatched: BTreeMap<(Side, u32), RoaringBitmap>,
}

impl<'a> Suspects<'a> {
    pub fn new(columns: &'a [Column], seed: u64, spool: &'a Mutex<BatchSpool>) -> Self {
        let collected = Mutex::new((Vec::new(), DigestSpool::new(DIGEST_BYTES_IN_MEMORY)));
        Self { columns, seed, spool, collected }
    }

    /// `arrays` are the table's columns, and then `_rescued`. Without `kept`, all their rows are suspects.
    pub fn add(&self, side: Side, arrays: &[ArrayRef], kept: Option<&BooleanArray>) -> Result<()> {
        let named = arrays.iter().enumerate().map(|(at, array)| (at.to_string(), array.clone(), true));
        let mut batch = RecordBatch::try_from_iter_with_nullable(named)?;
        if let Some(kept) = kept {
            batch = filter_record_batch(&batch, kept)?;
        }
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let mut hashes = Vec::new();
        LinePrinter::new(self.columns, None).print_batch(batch.columns(), &mut |line| {
            hashes.push([self.seed, !self.seed].map(|seed| XxHash64::oneshot(seed, line)));
            Ok(())
        })?;
        let spooled = self.spool.lock().push(batch)?;
        let (batches, digests) = &mut *self.collected.lock();
        let part = batches.len() as u32;
        batches.push(spooled);
        let digest =
            |(at, [key, row]): (u32, [u64; 2])| Digest { key, row, place: Place { side, part, row: at } };
        digests.add(&Vec::from_iter((0..).zip(hashes).map(digest)))
    }

    /// `None` if both sides have the same rows, each as often.
    pub fn into_correction(self, leaf: u32, stop: &Stop) -> Result<Option<Correction>> {
        let (batches, digests) = self.collected.into_inner();
        let mut unmatched: BTreeMap<_, RoaringBitmap> = BTreeMap::new();
        digests.unmatched(stop, |Place { side, part, row }| {
            _ = unmatched.entry((side, part)).or_default().insert(row)
        })?;
        Ok((!unmatched.is_empty()).then_some(Correction { leaf, batches, unmatched }))
    }
}

/// Writes a table's corrections from `stamp` on. All deletes come first, for a consumer who knows a key.
pub fn write_corrections(
    corrections: &[Correction],
    pending: &mut PendingCommit,
    mut stamp: Stamp,
) -> Result<()> {
    for (side, op) in [(Side::Lake, Op::Delete), (Side::Source, Op::Insert)] {
        for correction in corrections {
            correction.read(side, |rows| {
                pending.correct(correction.leaf, op, rows, stamp)?;
                stamp.seq += rows.num_rows() as i64;
                Ok(())
            })?;
        }
    }
    Ok(())
}

impl Correction {
    /// Hands over the rows that only this side has.
    fn read(&self, side: Side, mut each: impl FnMut(&RecordBatch) -> Result<()>) -> Result<()> {
        let mut parts = self.unmatched.range((side, 0)..=(side, u32::MAX)).peekable();
        let mut held = Vec::new();
        let mut bytes = 0;
        let mut rows = 0;
        while let Some((&(_, part), unmatched)) = parts.next() {
            let batch = self.batches[part as usize].read()?;
            let is_unmatched = (0..batch.num_rows() as u32).map(|row| Some(unmatched.contains(row)));
            let batch = filter_record_batch(&batch, &is_unmatched.collect())?;
            bytes += batch_bytes(&batch);
            rows += batch.num_rows();
            let schema = batch.schema();
            held.push(batch);
            if bytes >= WRITTEN_BYTES || rows >= WRITTEN_ROWS || parts.peek().is_none() {
                each(&concat_batches(&schema, &std::mem::take(&mut held))?)?;
                bytes = 0;
                rows = 0;
            }
        }
        Ok(())
    }
}
