//! Gathers the changes of several tables into windows of whole transactions, and lets a large one out in parts.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_select::concat::concat_batches;

use super::{ChangeBatch, ChangeSchema, DeltaEvent, DeltaSender};
use crate::model::change::after;
use crate::model::{Error, Lsn, Result, TableName};
use crate::output::batch_bytes;

/// A window ends with the transaction that takes it to this size. At twice the size it is let out unfinished.
const WINDOW_ROWS: usize = 1 << 15;
const WINDOW_BYTES: usize = 8 << 20;
/// How often a position is passed on that no change has led to.
const IDLE: Duration = Duration::from_secs(10);

pub fn is_window_full(rows: usize, bytes: usize) -> bool {
    rows >= WINDOW_ROWS || bytes >= WINDOW_BYTES
}

pub struct Batcher<'a> {
    send: DeltaSender<'a>,
    /// The table of a piece that has no rows.
    stand_in: Arc<ChangeSchema>,
    /// Where the last window has ended.
    base: Lsn,
    /// The latest transaction that has been pushed.
    reach: Lsn,
    groups: Vec<(Arc<ChangeSchema>, Vec<RecordBatch>)>,
    /// The last group of each table.
    places: HashMap<TableName, usize>,
    rows: usize,
    bytes: usize,
    /// Part of the window has been let out.
    is_split: bool,
    ended: Option<Instant>,
}

impl<'a> Batcher<'a> {
    pub fn start(tables: Vec<Arc<ChangeSchema>>, base: Lsn, send: DeltaSender<'a>) -> Result<Self> {
        let stand_in = tables.first().cloned().ok_or_else(|| Error::refused("no table is selected"))?;
        send(DeltaEvent::Head(tables, base))?;
        let (groups, places, rows, bytes, is_split, ended) = Default::default();
        Ok(Self { send, stand_in, base, reach: base, groups, places, rows, bytes, is_split, ended })
    }

    /// Whether the window is to end as soon as it can, given so many more rows and bytes.
    pub fn is_full_with(&self, (rows, bytes): (usize, usize)) -> bool {
        self.is_split || is_window_full(self.rows + rows, self.bytes + bytes)
    }

    /// Whether the window has changes of that table with other columns.
    pub fn is_reshaped(&self, table: &ChangeSchema) -> bool {
        self.places.get(&table.name).is_some_and(|&at| self.groups[at].0.layout.schema != table.layout.schema)
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Each table's changes must come in order.
    pub fn push(&mut self, table: &Arc<ChangeSchema>, batch: RecordBatch) -> Result<()> {
        let Some(&last) = positions(table, &batch).last() else { return Ok(()) };
        if is_window_full(self.rows / 2, self.bytes / 2) {
            self.let_out(self.reach, true)?;
        }
        self.reach = self.reach.max(Lsn::from_column(last));
        (self.rows, self.bytes) = (self.rows + batch.num_rows(), self.bytes + batch_bytes(&batch));
        match self.places.get(&table.name).map(|&at| &mut self.groups[at]) {
            Some((known, batches)) if known.layout.schema == table.layout.schema => batches.push(batch),
            _ => {
                self.places.insert(table.name.clone(), self.groups.len());
                self.groups.push((Arc::clone(table), vec![batch]));
            }
        }
        if table.name == self.stand_in.name {
            self.stand_in = Arc::clone(table);
        }
        Ok(())
    }

    /// For the only table, whose `_lsn` tells where transactions end.
    pub fn push_and_cut(&mut self, table: &Arc<ChangeSchema>, batch: RecordBatch) -> Result<()> {
        let (lsns, reach) = (positions(table, &batch), self.reach.column());
        let open = lsns.partition_point(|&lsn| lsn <= reach);
        let rest = batch.slice(open, lsns.len() - open);
        self.push(table, batch.slice(0, open))?;
        if rest.num_rows() > 0 && self.is_full_with((0, 0)) {
            self.end_window(self.reach)?;
        }
        self.push(table, rest)
    }

    /// Everything up to `position` has been pushed, and nothing later.
    pub fn end_window(&mut self, position: Lsn) -> Result<()> {
        let position = position.max(self.base);
        if self.groups.is_empty() {
            self.groups.push((Arc::clone(&self.stand_in), Vec::new()));
        }
        self.let_out(position, false)?;
        (self.base, self.reach, self.ended) = (position, position, Some(Instant::now()));
        Ok(())
    }

    /// The same for a stream that has caught up. With no changes, only now and then.
    pub fn pause(&mut self, position: Lsn) -> Result<()> {
        let is_due = self.ended.is_none_or(|ended| position > self.base && ended.elapsed() >= IDLE);
        if is_due || !self.is_empty() { self.end_window(position) } else { Ok(()) }
    }

    /// The same for a stream that ends.
    pub fn finish(mut self, position: Lsn) -> Result<()> {
        let is_said = self.ended.is_some() && position <= self.base && self.is_empty();
        if is_said { Ok(()) } else { self.end_window(position) }
    }

    fn let_out(&mut self, target: Lsn, continues: bool) -> Result<()> {
        let (groups, base) = (std::mem::take(&mut self.groups), self.base);
        (self.places, self.rows, self.bytes, self.is_split) = (HashMap::new(), 0, 0, continues);
        let count = groups.len();
        for (at, (table, mut batches)) in groups.into_iter().enumerate() {
            let batch = match batches.len() {
                1 => batches.swap_remove(0),
                _ => concat_batches(&table.layout.schema, &batches)?,
            };
            let continues = continues || at + 1 < count;
            (self.send)(DeltaEvent::Batch(ChangeBatch { table, batch, base, target, continues }))?;
        }
        Ok(())
    }
}

pub(super) fn positions<'a>(table: &ChangeSchema, batch: &'a RecordBatch) -> &'a [i64] {
    batch.column(table.layout.columns.len() + after::LSN).as_primitive::<Int64Type>().values()
}
