//! Reads the files of several leaves as one sequence, in the order of `(_lsn, _seq)`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{BooleanArray, RecordBatch};
use arrow_select::filter::filter_record_batch;
use arrow_select::interleave::interleave_record_batch;
use roaring::RoaringBitmap;

use crate::lake::data_file::{FileCache, Projection};
use crate::lake::table::Address;
use crate::lake::{Table, links};
use crate::model::change::after;
use crate::model::{Error, Result};
use crate::output::{BATCH_ROWS, batch_bytes};

/// Past this, the rows picked so far are handed over, which lets go of the batches that they come from.
const HELD_BYTES: usize = 16 << 20;

/// Changes in order, each with its own address and that of the version which it replaces.
pub struct Merged {
    pub batch: RecordBatch,
    pub addresses: Vec<Address>,
    pub links: Vec<Address>,
}

impl Merged {
    pub fn filter(self, selected: &BooleanArray) -> Result<Self> {
        let pick = |all: &[Address]| selected.values().set_indices().map(|row| all[row]).collect();
        let batch = filter_record_batch(&self.batch, selected)?;
        Ok(Self { batch, addresses: pick(&self.addresses), links: pick(&self.links) })
    }
}

/// How far one file has been read.
struct Cursor<'a> {
    batches: Box<dyn Iterator<Item = Result<RecordBatch>> + 'a>,
    rows: roaring::bitmap::Iter<'a>,
    links: Vec<Address>,
    batch: Option<RecordBatch>,
    at: usize,
}

/// Some rows of some of a table's files, to be read in order.
pub struct Merge<'a> {
    pub file_cache: &'a FileCache,
    pub table: &'a Table,
    /// It must have `_lsn` and `_seq`.
    pub projection: &'a Projection<'a>,
    /// The rows to read, by file.
    pub files: &'a BTreeMap<u32, RoaringBitmap>,
    pub with_links: bool,
}

/// The rows that will make the next batch.
#[derive(Default)]
struct Picks {
    batches: Vec<RecordBatch>,
    /// Which of the batches each open file is at.
    current: BTreeMap<u32, usize>,
    bytes: usize,
    rows: Vec<(usize, usize)>,
    addresses: Vec<Address>,
    links: Vec<Address>,
}

impl<'a> Merge<'a> {
    /// A file is opened only when its turn has come, and closed when it is used up.
    pub fn run(&self, mut each: impl FnMut(Merged) -> Result<()>) -> Result<()> {
        let place = |after| {
            self.projection
                .columns
                .iter()
                .position(|&column| column == self.projection.schema_version.change_column(after))
        };
        let (lsn, seq) = place(after::LSN)
            .zip(place(after::SEQ))
            .ok_or_else(|| Error::malformed("changes have no order"))?;
        let mut queue = BinaryHeap::new();
        for &number in self.files.keys() {
            let (lsn, seq) = self.table.file(number)?.first;
            queue.push(Reverse(((lsn.column(), seq), number)));
        }
        let mut cursors = BTreeMap::new();
        let mut picks = Picks::default();
        while let Some(Reverse((_, number))) = queue.pop() {
            let mut cursor = cursors.remove(&number).map_or_else(|| self.open(number), Ok)?;
            let rival = queue.peek().map_or((i64::MAX, i64::MAX), |next| next.0.0);
            while let Some(batch) =
                cursor.batch.take().map(Ok).or_else(|| cursor.batches.next()).transpose()?
            {
                let lsns = batch.column(lsn).as_primitive::<Int64Type>();
                let seqs = batch.column(seq).as_primitive::<Int64Type>();
                let order = |row: usize| (lsns.value(row), seqs.value(row));
                let end =
                    (cursor.at..batch.num_rows()).find(|&row| order(row) > rival).unwrap_or(batch.num_rows());
                picks.add_rows(number, &batch, &mut cursor, end);
                if picks.rows.len() >= BATCH_ROWS || picks.bytes >= HELD_BYTES {
                    picks.hand_over(&mut each)?;
                }
                if end < batch.num_rows() {
                    queue.push(Reverse((order(end), number)));
                    cursor.at = end;
                    cursor.batch = Some(batch.clone());
                    cursors.insert(number, cursor);
                    break;
                }
                cursor.at = 0;
                picks.current.remove(&number);
            }
        }
        picks.hand_over(&mut each)
    }

    fn open(&self, number: u32) -> Result<Cursor<'a>> {
        let file = self.file_cache.open(self.table, self.table.file(number)?)?.for_feed();
        let rows = &self.files[&number];
        let projection = self.projection;
        let links = if self.with_links && file.file.links.is_some() {
            links::read(&self.file_cache.store, file.file)?
        } else {
            Vec::new()
        };
        let groups: Vec<_> = (0..file.groups.len())
            .filter(|&group| rows.range_cardinality(file.groups[group].clone()) > 0)
            .collect();
        let batches = groups.into_iter().flat_map(move |group| {
            let (batches, error) = file
                .read(group, projection, Some(rows))
                .map_or_else(|error| (None, Some(Err(error))), |batches| (Some(batches), None));
            batches.into_iter().flatten().chain(error)
        });
        Ok(Cursor { batches: Box::new(batches), rows: rows.iter(), links, batch: None, at: 0 })
    }
}

impl Picks {
    fn add_rows(&mut self, file: u32, batch: &RecordBatch, cursor: &mut Cursor<'_>, end: usize) {
        let source = *self.current.entry(file).or_insert_with(|| {
            self.batches.push(batch.clone());
            self.batches.len() - 1
        });
        if end == batch.num_rows() {
            self.bytes += batch_bytes(batch);
        }
        for (at, row) in (cursor.at..end).zip(&mut cursor.rows) {
            self.rows.push((source, at));
            self.addresses.push(Address { file, row });
            self.links.push(cursor.links.get(row as usize).copied().unwrap_or_default());
        }
    }

    fn hand_over(&mut self, each: &mut impl FnMut(Merged) -> Result<()>) -> Result<()> {
        let Self { batches, rows, addresses, links, .. } = std::mem::take(self);
        let batch = match (batches.as_slice(), rows.first()) {
            (_, None) => return Ok(()),
            ([only], Some(&(_, first))) => only.slice(first, rows.len()),
            _ => interleave_record_batch(&batches.iter().collect::<Vec<_>>(), &rows)?,
        };
        each(Merged { batch, addresses, links })
    }
}
