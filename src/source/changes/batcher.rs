//! Takes what any source decodes, and gives it to the sink: projected, and in windows of whole transactions.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::RecordBatch;
use arrow_select::concat::concat_batches;

use super::net::{NetSpool, RowKey};
use super::pipeline::pipelined;
use super::{ChangeBatch, ChangeDestination, ChangeSchema, ChangeSink, StreamStart, TableReader};
use crate::model::{Control, Error, Lsn, Result, TableName};
use crate::output::batch_bytes;
use crate::source::slot::Acknowledgements;

/// A window ends with the transaction that takes it to this size. At twice the size it is sent in parts.
const WINDOW_ROWS: usize = 1 << 15;
const WINDOW_BYTES: usize = 8 << 20;
/// How often a position is passed on that no change has led to.
const IDLE: Duration = Duration::from_secs(10);

pub fn is_window_full(rows: usize, bytes: usize) -> bool {
    rows >= WINDOW_ROWS || bytes >= WINDOW_BYTES
}

/// How a source comes by its batches.
#[derive(Clone, Copy, PartialEq)]
pub enum Decoding {
    /// It reads each table's from a lake, and can read them again.
    Stored,
    /// It decodes all tables' on one thread, once, and pushes them.
    Sequential,
    /// The same with `--net`, for which the batcher keeps them until the range ends.
    SequentialForNet,
}

impl Decoding {
    pub fn sequential(net: bool) -> Self {
        if net { Self::SequentialForNet } else { Self::Sequential }
    }
}

/// The one way from a source to a sink.
pub struct Batcher<'a> {
    sink: &'a mut dyn ChangeSink,
    control: &'a Control,
    needs_windows: bool,
    net: Option<NetSpool>,
    acknowledgements: Option<Arc<Acknowledgements>>,
    /// The table of a batch that has no rows.
    stand_in: Arc<ChangeSchema>,
    /// Where the last window has ended, and when.
    base: Lsn,
    ended: Option<Instant>,
    /// The latest transaction that has been pushed.
    reach: Lsn,
    held: Held,
    /// Part of the window has been sent.
    is_split: bool,
}

/// The batches of the open window that the sink does not have yet.
#[derive(Default)]
struct Held {
    /// Batches of one table with the same columns.
    groups: Vec<(Arc<ChangeSchema>, Vec<RecordBatch>)>,
    /// The last group of each table.
    places: HashMap<TableName, usize>,
    rows: usize,
    bytes: usize,
}

impl Batcher<'_> {
    /// Opens the sink, and has `produce` push the changes and return the position that they reach.
    pub fn run(
        start: StreamStart,
        destination: &mut dyn ChangeDestination,
        decoding: Decoding,
        control: &Control,
        produce: impl FnOnce(&mut Batcher<'_>) -> Result<Lsn>,
    ) -> Result<()> {
        let stand_in = start.tables.first().cloned().ok_or_else(|| Error::refused("no table is selected"))?;
        let base = start.base.unwrap_or_default();
        let acknowledgements = start.origin.acknowledgements().cloned();
        let feed = |sink: &mut dyn ChangeSink| {
            let mut batcher = Batcher {
                needs_windows: sink.needs_windows(),
                sink,
                control,
                net: (decoding == Decoding::SequentialForNet).then(NetSpool::default),
                acknowledgements,
                stand_in,
                base,
                ended: None,
                reach: base,
                held: Held::default(),
                is_split: false,
            };
            let position = produce(&mut batcher)?;
            batcher.finish(position)
        };
        let sink = destination.open(start)?;
        if decoding == Decoding::Sequential && sink.encodes() { pipelined(sink, feed) } else { feed(sink) }
    }

    pub fn needs_windows(&self) -> bool {
        self.needs_windows && self.net.is_none()
    }

    /// Whether [`push`](Self::push) must be told how each row is named.
    pub fn needs_row_keys(&self) -> bool {
        self.net.is_some()
    }

    /// Whether the window is to end as soon as it can, given so many more rows and bytes.
    pub fn is_full_with(&self, rows: usize, bytes: usize) -> bool {
        self.is_split || is_window_full(self.held.rows + rows, self.held.bytes + bytes)
    }

    /// Whether the sink has part of a window, and so would be left inside a transaction by a stop.
    pub fn is_split(&self) -> bool {
        self.is_split
    }

    /// Whether the window has changes of that table with other columns.
    pub fn has_other_columns(&self, table: &ChangeSchema) -> bool {
        let Held { groups, places, .. } = &self.held;
        places.get(&table.name).is_some_and(|&at| groups[at].0.layout.schema != table.layout.schema)
    }

    pub fn is_empty(&self) -> bool {
        self.held.groups.is_empty()
    }

    /// Takes a decoded batch. Each table's must come in order.
    pub fn push(
        &mut self,
        table: &Arc<ChangeSchema>,
        batch: &RecordBatch,
        keys: &[Arc<RowKey>],
    ) -> Result<()> {
        match &mut self.net {
            Some(net) => net.push(table, batch, keys),
            None => self.push_projected(table, table.project(batch)?),
        }
    }

    /// Takes all changes of some tables, in parallel if the sink can.
    pub fn push_tables(&mut self, tables: &[TableReader<'_>]) -> Result<()> {
        if !self.sink.write_tables(tables, self.control)? {
            for reader in tables {
                reader.read(|batch| self.push_projected(&reader.table, batch))?;
            }
        }
        Ok(())
    }

    /// For the only table, whose `_lsn` tells where transactions end. A full window ends at the next of those that
    /// `is_resumable`.
    pub fn push_and_cut(
        &mut self,
        table: &Arc<ChangeSchema>,
        batch: &RecordBatch,
        is_resumable: impl Fn(Lsn) -> bool,
    ) -> Result<()> {
        let batch = table.project(batch)?;
        let reach = self.reach.column();
        let continued = table.positions(&batch).partition_point(|&lsn| lsn <= reach);
        let rest = batch.slice(continued, batch.num_rows() - continued);
        self.push_projected(table, batch.slice(0, continued))?;
        if rest.num_rows() > 0 && self.is_full_with(0, 0) && is_resumable(self.reach) {
            self.end_window(self.reach)?;
        }
        self.push_projected(table, rest)
    }

    fn push_projected(&mut self, table: &Arc<ChangeSchema>, batch: RecordBatch) -> Result<()> {
        let Some(&last) = table.positions(&batch).last() else { return Ok(()) };
        if is_window_full(self.held.rows / 2, self.held.bytes / 2) {
            self.send_held(self.reach, true)?;
        }
        self.reach = self.reach.max(Lsn::from_column(last));
        if !self.needs_windows {
            let table = Arc::clone(table);
            return self.send(ChangeBatch {
                table,
                batch,
                base: self.base,
                target: self.reach,
                continues: true,
            });
        }
        if table.name == self.stand_in.name {
            self.stand_in = Arc::clone(table);
        }
        self.held.push(table, batch);
        Ok(())
    }

    /// Everything up to `position` has been pushed, and nothing later. With `--net` the whole range is one window.
    pub fn end_window(&mut self, position: Lsn) -> Result<()> {
        if self.net.is_some() {
            return Ok(());
        }
        let position = position.max(self.base);
        if self.is_empty() {
            self.held.groups.push((Arc::clone(&self.stand_in), Vec::new()));
        }
        self.send_held(position, false)?;
        self.base = position;
        self.reach = position;
        self.ended = Some(Instant::now());
        Ok(())
    }

    /// The same for a follower that has caught up. With no changes, it ends a window only now and then.
    pub fn pause(&mut self, position: Lsn) -> Result<()> {
        let is_due = self.ended.is_none_or(|ended| position > self.base && ended.elapsed() >= IDLE);
        if is_due || !self.is_empty() { self.end_window(position) } else { Ok(()) }
    }

    /// A follower calls it while it waits.
    pub fn tick(&mut self) -> Result<()> {
        self.sink.tick()
    }

    fn finish(mut self, position: Lsn) -> Result<()> {
        if let Some(net) = self.net.take() {
            let stop = &self.control.stop;
            self.push_tables(&net.readers(stop))?;
        }
        self.end_window(position)
    }

    fn send_held(&mut self, target: Lsn, continues: bool) -> Result<()> {
        let groups = std::mem::take(&mut self.held).groups;
        self.is_split = continues;
        let count = groups.len();
        for (at, (table, mut batches)) in groups.into_iter().enumerate() {
            let batch = match batches.len() {
                1 => batches.swap_remove(0),
                _ => concat_batches(&table.layout.schema, &batches)?,
            };
            let continues = continues || at + 1 < count;
            self.send(ChangeBatch { table, batch, base: self.base, target, continues })?;
        }
        Ok(())
    }

    fn send(&mut self, batch: ChangeBatch) -> Result<()> {
        // A slot must know a window before the consumer can acknowledge it.
        if let Some(acknowledgements) = &self.acknowledgements {
            acknowledgements.note_batch(&batch);
        }
        self.sink.write(batch)
    }
}

impl Held {
    fn push(&mut self, table: &Arc<ChangeSchema>, batch: RecordBatch) {
        self.rows += batch.num_rows();
        self.bytes += batch_bytes(&batch);
        match self.places.get(&table.name).map(|&at| &mut self.groups[at]) {
            Some((known, batches)) if known.layout.schema == table.layout.schema => batches.push(batch),
            _ => {
                self.places.insert(table.name.clone(), self.groups.len());
                self.groups.push((Arc::clone(table), vec![batch]));
            }
        }
    }
}
