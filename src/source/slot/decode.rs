//! Turns a slot's transactions into change batches.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow_array::builder::{ListBuilder, StringBuilder};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::DataType;
use hashbrown::HashMap;

use super::routes::{Route, Routes};
use crate::lake::{ChangeBuffer, change_batch};
use crate::model::{Context, Error, Lsn, Result, Stamp, Stop, TableName};
use crate::schema::pgoutput::{Assembler, Commit, Event, Relation};
use crate::schema::{Cell, Change, Message};
use crate::source::changes::{Batcher, ChangeSchema, RowKey, is_window_full};

/// What follows a message.
pub(super) enum Step {
    More,
    /// The goal has been reached.
    End,
    /// A value has come in a binary form that only the server can read.
    NeedsText,
}

/// A relation that the server has described.
enum Announced {
    Wanted(Arc<Route>),
    /// It is asked about again when the catalog has changed.
    Unwanted(Relation),
}

impl Announced {
    /// `None` if its values must come as text, and do not.
    fn new(relation: Relation, routes: &mut Routes<'_>) -> Result<Option<Self>> {
        let Some(route) = routes.route(&relation)? else { return Ok(Some(Self::Unwanted(relation))) };
        let is_readable = !routes.binary
            || route.table.decoded_columns.iter().all(|column| column.pg_type.has_binary_decoder());
        Ok(is_readable.then(|| Self::Wanted(route.into())))
    }

    fn route(&self) -> Option<&Arc<Route>> {
        if let Self::Wanted(route) = self { Some(route) } else { None }
    }
}

/// What the open transaction has announced.
#[derive(Default)]
struct OpenTransaction {
    /// One for each of its Relation messages.
    announced: VecDeque<(u32, Announced)>,
    /// The root that was announced last. Its partition is announced next, unless the root is being truncated.
    root: Option<u32>,
    /// The partitions that have been changed by way of a root, with that root.
    partitions: HashMap<u32, u32>,
}

/// The positions that a decoder works between.
pub(super) struct Range {
    /// Where the slot stands.
    pub confirmed: Lsn,
    /// The changes up to here are not wanted.
    pub from: Lsn,
    /// Where it ends if there is no gap.
    pub goal: Option<Lsn>,
    /// It never goes past this.
    pub to: Option<Lsn>,
}

/// Changes of one table that are not yet a batch.
struct Pending {
    table: Arc<ChangeSchema>,
    changes: ChangeBuffer,
    /// Each row's key, if the batcher needs them.
    keys: Vec<Arc<RowKey>>,
}

/// Decodes the messages of one feed.
pub(super) struct Decoder<'a> {
    pub routes: Routes<'a>,
    /// How far the server has got. It starts where the slot stands, which can be before `position`.
    pub read: Lsn,
    /// The changes up to here have been decoded, or are not wanted.
    pub position: Lsn,
    /// The changes since this was last taken.
    pub rows: u64,
    range: Range,
    /// The position that it started from, until the server has got there.
    start: Option<Lsn>,
    resumed: Option<Lsn>,
    assembler: Assembler,
    open: OpenTransaction,
    current: HashMap<u32, Announced>,
    any_unwanted: bool,
    pending: Vec<Pending>,
    places: HashMap<TableName, usize>,
    pending_rows: usize,
    pending_bytes: usize,
    stop: &'a Stop,
}

impl<'a> Decoder<'a> {
    pub fn new(routes: Routes<'a>, range: Range, recent_xid: u64, stop: &'a Stop) -> Self {
        Self {
            routes,
            read: range.confirmed,
            position: range.from,
            rows: 0,
            start: Some(range.from),
            range,
            resumed: None,
            assembler: Assembler::new(recent_xid, &std::env::temp_dir()),
            open: OpenTransaction::default(),
            current: HashMap::new(),
            any_unwanted: false,
            pending: Vec::new(),
            places: HashMap::new(),
            pending_rows: 0,
            pending_bytes: 0,
            stop,
        }
    }

    /// A gap takes the goal's place, so that the consumer gets all that lies before its end, and nothing after.
    #[inline]
    pub fn goal(&self) -> Option<Lsn> {
        let until = self.routes.gaps_end();
        until.map(|until| self.range.to.map_or(until, |to| to.min(until))).or(self.range.goal)
    }

    pub fn is_inside_transaction(&self) -> bool {
        self.assembler.is_inside_transaction()
    }

    /// Once, how far the slot can be moved for the position that it started from, which may lie inside a commit record.
    pub fn take_resumed(&mut self) -> Option<Lsn> {
        self.resumed.take()
    }

    /// Every transaction whose commit record starts before `position` has come.
    pub fn pass(&mut self, position: Lsn) {
        if !self.is_inside_transaction() {
            self.reach(position);
        }
    }

    fn reach(&mut self, position: Lsn) {
        self.read = self.read.max(position);
        self.position = self.position.max(self.goal().map_or(position, |goal| goal.min(position)));
        self.resumed = self.start.take_if(|start| *start <= position).or(self.resumed);
    }

    pub fn discard_transaction(&mut self) {
        self.assembler.void();
        self.open = OpenTransaction::default();
    }

    #[inline]
    pub fn accept(&mut self, message: &[u8], batcher: &mut Batcher<'_>) -> Result<Step> {
        match self.assembler.accept(message)? {
            Event::Change { .. } | Event::Aside => {}
            Event::Begin(begin) => {
                self.reach(begin.commit_start);
                if self.goal().is_some_and(|goal| goal <= begin.commit_start) {
                    self.discard_transaction();
                    return Ok(Step::End);
                }
            }
            Event::Relation(relation) => {
                let oid = relation.oid;
                let Some(known) = Announced::new(relation, &mut self.routes)? else {
                    return Ok(Step::NeedsText);
                };
                self.any_unwanted |= known.route().is_none();
                self.open.announced.push_back((oid, known));
                self.open.partitions.extend(self.open.root.map(|root| (oid, root)));
                self.open.root = self.routes.is_root(oid).then_some(oid);
            }
            Event::Truncate { relations, transaction } => {
                self.open.root = None;
                self.open.partitions.retain(|_, root| !relations.contains(root));
                self.routes.note_truncation(&relations, transaction.xid)?;
            }
            Event::Commit(commit) => return self.end_transaction(commit, batcher),
        }
        Ok(Step::More)
    }

    fn end_transaction(&mut self, commit: Commit, batcher: &mut Batcher<'_>) -> Result<Step> {
        let Commit { start, end, .. } = commit;
        let mut open = std::mem::take(&mut self.open);
        // The goal lies inside this commit record, which the server would skip if the slot stood there.
        if self.goal().is_some_and(|goal| goal < end) {
            return Ok(Step::End);
        }
        if self.any_unwanted && end > self.position && !self.ask_again(&mut open, end)? {
            return Ok(Step::NeedsText);
        }
        self.resumed = self.start.take_if(|from| *from < end).map(|_| start).or(self.resumed);
        let stamp = self.assembler.stamp(commit);
        self.commit(stamp, open, batcher)?;
        self.reach(end);
        if batcher.is_full_with(self.pending_rows, self.pending_bytes) {
            self.flush(batcher)?;
            batcher.end_window(self.position)?;
        }
        Ok(Step::More)
    }

    /// A relation can become a selected table's with no word of that in the stream. Says whether all can be read.
    fn ask_again(&mut self, open: &mut OpenTransaction, end: Lsn) -> Result<bool> {
        if self.routes.has_changed_by(end, self.stop)? {
            for known in self.current.values_mut().chain(open.announced.iter_mut().map(|(_, known)| known)) {
                let Announced::Unwanted(relation) = known else { continue };
                let Some(now) = Announced::new(relation.clone(), &mut self.routes)? else { return Ok(false) };
                *known = now;
            }
        }
        Ok(true)
    }

    fn commit(
        &mut self,
        mut stamp: Stamp,
        mut open: OpenTransaction,
        batcher: &mut Batcher<'_>,
    ) -> Result<()> {
        if stamp.lsn <= self.position {
            self.current.extend(open.announced);
            return Ok(());
        }
        for (&partition, &root) in &open.partitions {
            self.routes.check_partition(root, partition, self.position, stamp.lsn)?;
        }
        // A consumer that must stop for other columns can then do so between two windows.
        let mut tables = open.announced.iter().filter_map(|(_, known)| Some(&known.route()?.table));
        if tables.any(|table| self.has_other_columns(table) || batcher.has_other_columns(table)) {
            self.flush(batcher)?;
            batcher.end_window(self.position)?;
        }
        let mut transaction = self.assembler.take();
        transaction.drain(self.stop, |message, _| {
            match message {
                Message::Change(change) => stamp.seq += self.change(&change, stamp, batcher)?,
                Message::Truncate(relations) => stamp.seq += self.truncate(&relations, stamp, batcher)?,
                _ => self.current.extend(open.announced.pop_front()),
            }
            if is_window_full(self.pending_rows, self.pending_bytes) { self.flush(batcher) } else { Ok(()) }
        })?;
        self.assembler.reuse(transaction);
        Ok(())
    }

    fn has_other_columns(&self, table: &ChangeSchema) -> bool {
        let pending = self.places.get(&table.name).map(|&at| &self.pending[at].table);
        pending.is_some_and(|pending| pending.decoded_columns != table.decoded_columns)
    }

    fn route(&self, relation: u32) -> Result<Option<Arc<Route>>> {
        self.current.get(&relation).map(|known| known.route().cloned()).ok_or_else(|| {
            Error::malformed(format!("the server sent a change of relation {relation} without describing it"))
        })
    }

    /// Has `fill` add rows to those of the table, and returns how many.
    #[inline]
    fn add(
        &mut self,
        table: &Arc<ChangeSchema>,
        key: &Arc<RowKey>,
        batcher: &mut Batcher<'_>,
        fill: impl FnOnce(&mut ChangeBuffer) -> Result<u8>,
    ) -> Result<i64> {
        let at = match self.pending.last() {
            Some(last) if Arc::ptr_eq(&last.table, table) => self.pending.len() - 1,
            _ => self.place(table, batcher)?,
        };
        let Pending { changes, keys, .. } = &mut self.pending[at];
        let bytes = changes.rows.bytes();
        let rows = fill(changes).context(|| format!("cannot read a change of {}", table.name))?;
        if batcher.needs_row_keys() {
            keys.resize(changes.stamps.len(), Arc::clone(key));
        }
        self.pending_rows += usize::from(rows);
        self.pending_bytes += changes.rows.bytes() - bytes;
        self.rows += u64::from(rows);
        Ok(rows.into())
    }

    fn place(&mut self, table: &Arc<ChangeSchema>, batcher: &mut Batcher<'_>) -> Result<usize> {
        match self.places.get(&table.name) {
            Some(&at) if Arc::ptr_eq(&self.pending[at].table, table) => return Ok(at),
            Some(_) => self.flush(batcher)?,
            None => {}
        }
        self.places.insert(table.name.clone(), self.pending.len());
        let changes = ChangeBuffer::new(&table.decoded_columns, &Arc::default(), false);
        self.pending.push(Pending { table: Arc::clone(table), changes, keys: Vec::new() });
        Ok(self.pending.len() - 1)
    }

    #[inline]
    fn change(&mut self, change: &Change<'_>, stamp: Stamp, batcher: &mut Batcher<'_>) -> Result<i64> {
        let Some(route) = self.route(change.relation)?.filter(|route| change.insert || !route.only_inserts)
        else {
            return Ok(0);
        };
        if !self.routes.binary && self.is_withheld(&route, change, stamp.lsn)? {
            return Ok(0);
        }
        self.add(&route.table, &route.key, batcher, |pending| pending.push(&route.cells, change, stamp))
    }

    /// Only wal2json leaves values untold. A change that it has skipped whole is a gap, and an untold value an error.
    fn is_withheld(&mut self, route: &Route, change: &Change<'_>, lsn: Lsn) -> Result<bool> {
        let tuples = [change.old, change.new].into_iter().flatten();
        let cells = tuples.flat_map(|cells| cells.iter().zip(&route.cells.targets));
        let mut untold = cells.filter_map(|(cell, target)| target.filter(|_| *cell == Cell::Withheld));
        let Some(column) = untold.next() else { return Ok(false) };
        let table = &route.table.name;
        if change.new.is_none()
            && change.old.is_some_and(|cells| cells.iter().all(|cell| *cell == Cell::Withheld))
        {
            let reason =
                format!("wal2json has skipped a change of {table}, when that had no replica identity");
            return self.routes.note_gap(table, self.position, lsn, reason).map(|()| true);
        }
        let column = &route.table.decoded_columns[column].name;
        Err(Error::refused(format!("wal2json does not say whether {column} of {table} is NULL, NaN or infinite at {lsn}"))
            .hint("Nothing is lost. Install wal2json 2.6 or later on the server, which does, or leave the column out with --exclude-column."))
    }

    /// One `T` stands for a whole table. Of some partitions only, each gets one under its own name, and
    /// the table a gap, since its consumer cannot tell which rows were theirs.
    fn truncate(&mut self, relations: &[u32], mut stamp: Stamp, batcher: &mut Batcher<'_>) -> Result<i64> {
        let mut done = Vec::new();
        for &relation in relations {
            let Some(route) = self.route(relation)?.filter(|route| !route.only_inserts) else { continue };
            let emptied = match &route.partition {
                Some((own, all)) if !all.iter().all(|leaf| relations.contains(leaf)) => {
                    let table = &route.table.name;
                    let reason = format!("its partition {own} has been truncated");
                    self.routes.note_gap(table, self.position, stamp.lsn, reason)?;
                    self.routes.schema(own, route.table.decoded_columns.clone())
                }
                _ => Arc::clone(&route.table),
            };
            if !done.contains(&emptied.name) {
                stamp.seq += self.add(&emptied, &route.key, batcher, |pending| {
                    pending.push_truncation(emptied.decoded_columns.len(), stamp);
                    Ok(1)
                })?;
                done.push(emptied.name.clone());
            }
        }
        Ok(done.len() as i64)
    }

    /// Gives the batcher all that is pending.
    pub fn flush(&mut self, batcher: &mut Batcher<'_>) -> Result<()> {
        self.places.clear();
        self.pending_rows = 0;
        self.pending_bytes = 0;
        for Pending { table, changes, keys } in std::mem::take(&mut self.pending) {
            let batch =
                batch(&table, changes).context(|| format!("cannot read a change of {}", table.name))?;
            batcher.push(&table, &batch, &keys)?;
        }
        Ok(())
    }
}

fn batch(table: &ChangeSchema, mut changes: ChangeBuffer) -> Result<RecordBatch> {
    let rows = changes.rows.finish()?;
    let stamp = |row: usize| changes.stamps[row];
    let batch = change_batch(&table.decoded_without_extra(), rows.columns, Arc::new(rows.rescued), stamp)?;

    let schema = &table.decoded;
    let mut names = ListBuilder::new(StringBuilder::new());
    if let DataType::List(element) = schema.field(batch.num_columns()).data_type() {
        names = names.with_field(Arc::clone(element));
    }
    let mut left_out = changes.lacking;
    left_out.extend(changes.unchanged.iter().map(|cell| (cell.row, cell.column)));
    left_out.sort_unstable();
    let mut left_out = left_out.into_iter().peekable();
    for row in 0..rows.len as u32 {
        let columns = std::iter::from_fn(|| left_out.next_if(|cell| cell.0 == row));
        names.append_value(columns.map(|(_, column)| Some(schema.field(column).name())));
    }
    let columns = batch.columns().iter().cloned().chain([Arc::new(names.finish()) as ArrayRef]);
    Ok(RecordBatch::try_new(Arc::clone(schema), columns.collect())?)
}
