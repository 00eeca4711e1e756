//! Collects the rows that a capture decodes into change batches, in the columns that each table is given in.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use arrow_array::{ArrayRef, new_null_array};
use arrow_schema::DataType;

use crate::lake::{change_batch, with_before};
use crate::model::{Error, ErrorKind, Lsn, Op, Result, Stamp, Stop, TableName};
use crate::output::{BATCH_ROWS, LeftOutTable};
use crate::physical::{Alteration, Consumer, DiskLeaf, DiskTable, Row, Tables, View};
use crate::schema::Attribute;
use crate::source::changes::{
    Batcher, ChangeOptions, ChangeSchema, RowKey, StreamReport, StreamStart, acceptable_gap, conform,
};
use crate::types::{Rows, RowsBuilder};

/// Of all tables together.
const PENDING_BYTES: usize = 16 << 20;
/// How long a follower that is stopped waits for the end of a transaction.
const PATIENCE: Duration = Duration::from_secs(3);

/// What is known of the tables that the rest of the WAL has.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum TableSet {
    /// They are taken to be those of the start, and anything else is refused.
    Assumed,
    /// A first pass has found them all, and their last columns.
    Known,
    /// They are given as they come and change.
    Changing,
}

pub(super) struct Batches<'a, 'sink> {
    pub table_set: TableSet,
    /// The position that the capture begins at.
    pub start: Lsn,
    pub report: Arc<StreamReport>,
    /// Stops the replay at any record. A follower's lags behind `stop`, so that it ends between two transactions.
    pub replay_stop: Stop,
    stop: &'a Stop,
    options: &'a ChangeOptions,
    batcher: &'a mut Batcher<'sink>,
    outputs: Vec<Output>,
    places: HashMap<TableName, usize>,
    /// The table of the last row, and its output if it has one.
    last: Option<(Arc<DiskTable>, Option<usize>)>,
    pending_rows: usize,
    pending_bytes: usize,
    /// Where the last whole transaction ends.
    position: Lsn,
    /// The changes are still to start with all rows.
    needs_snapshot: bool,
    /// The names that tables have had so far.
    known: HashSet<TableName>,
    /// For `--net`: each leaf's key, and the form of the table that it was taken from.
    row_keys: HashMap<u32, (Arc<DiskTable>, Arc<RowKey>)>,
}

/// One table's changes.
struct Output {
    /// The form of the table whose columns they are given in.
    table: Arc<DiskTable>,
    schema: Arc<ChangeSchema>,
    pending: Option<Pending>,
}

/// Rows in the columns that `table` has, which are not yet a batch.
struct Pending {
    table: Arc<DiskTable>,
    rows: RowsBuilder,
    stamps: Vec<(Op, Stamp)>,
    /// The versions that they replace, and which rows have one.
    before: Option<(RowsBuilder, Vec<bool>)>,
    keys: Vec<Arc<RowKey>>,
}

impl Pending {
    fn new(table: &Arc<DiskTable>, with_before: bool) -> Self {
        let rows = || RowsBuilder::new(&table.columns());
        let before = with_before.then(|| (rows(), Vec::new()));
        Self { table: Arc::clone(table), rows: rows(), stamps: Vec::new(), before, keys: Vec::new() }
    }

    fn bytes(&self) -> usize {
        self.rows.bytes()
            + self.before.as_ref().map_or(0, |(rows, _)| rows.bytes())
            + self.stamps.len() * size_of::<(Op, Stamp)>()
    }

    /// A `T` has no `row`.
    #[inline]
    fn push(&mut self, op: Op, stamp: Stamp, mut row: Option<&mut Row<'_>>) -> Result<()> {
        let columns = self.table.attributes.len();
        let push_nulls = |rows: &mut RowsBuilder| (0..columns).for_each(|column| rows.push_null(column));
        match &mut row {
            Some(row) => row.push(&mut self.rows)?,
            None => push_nulls(&mut self.rows),
        }
        self.rows.end_row();
        self.stamps.push((op, stamp));
        if let Some((rows, present)) = &mut self.before {
            let is_present = row.map_or(Ok(false), |row| row.push_before(rows))?;
            if !is_present {
                push_nulls(rows);
            }
            rows.end_row();
            present.push(is_present);
        }
        Ok(())
    }
}

/// Rows of one form of a table, ready to become a batch.
struct Decoded<'a> {
    table: &'a DiskTable,
    rows: Rows,
    before: Option<(Rows, Vec<bool>)>,
    keys: &'a [Arc<RowKey>],
}

pub(super) fn change_schema(table: &DiskTable, options: &ChangeOptions) -> Result<Arc<ChangeSchema>> {
    ChangeSchema::projected(&table.name, table.columns(), &options.column_options, options.before)
        .map(Arc::new)
}

fn has_same_columns(one: &DiskTable, other: &DiskTable) -> bool {
    one.oid == other.oid && one.attributes == other.attributes
}

fn row_key(table: &DiskTable, leaf: &DiskLeaf) -> RowKey {
    let columns = leaf.decoder.key().iter().map(|&at| table.attributes[at].column.name.clone()).collect();
    RowKey { leaf: leaf.oid, columns, is_unique: table.is_unique, ..RowKey::default() }
}

impl<'a, 'sink> Batches<'a, 'sink> {
    /// `tables` are those that `start` has the schemas of.
    pub fn new(
        start: &StreamStart,
        tables: &[Arc<DiskTable>],
        table_set: TableSet,
        options: &'a ChangeOptions,
        batcher: &'a mut Batcher<'sink>,
        stop: &'a Stop,
    ) -> Self {
        let by_name: HashMap<_, _> = tables.iter().map(|table| (&table.name, table)).collect();
        let output = |schema: &Arc<ChangeSchema>| {
            Some(Output {
                table: Arc::clone(by_name.get(&schema.name)?),
                schema: Arc::clone(schema),
                pending: None,
            })
        };
        let outputs: Vec<Output> = start.tables.iter().filter_map(output).collect();
        Self {
            table_set,
            start: Lsn::default(),
            report: Arc::clone(&start.report),
            replay_stop: if options.follow { stop.delayed(PATIENCE) } else { stop.clone() },
            stop,
            options,
            batcher,
            places: outputs.iter().enumerate().map(|(at, output)| (output.table.name.clone(), at)).collect(),
            outputs,
            last: None,
            pending_rows: 0,
            pending_bytes: 0,
            position: start.base.unwrap_or_default(),
            needs_snapshot: start.base.is_none(),
            known: HashSet::new(),
            row_keys: HashMap::new(),
        }
    }

    /// For a follower that has caught up with `position`.
    pub fn pause(&mut self, position: Lsn) -> Result<()> {
        self.flush_all()?;
        self.position = position;
        self.batcher.pause(position)
    }

    pub fn tick(&mut self) -> Result<()> {
        self.batcher.tick()
    }

    fn end_window(&mut self) -> Result<()> {
        self.flush_all()?;
        self.batcher.end_window(self.position)
    }

    /// The table's output, with nothing pending that has other columns.
    #[inline]
    fn place(&mut self, table: &Arc<DiskTable>) -> Result<Option<usize>> {
        match &self.last {
            Some((last, place)) if Arc::ptr_eq(last, table) => return Ok(*place),
            _ => {}
        }
        let place = self.places.get(&table.name).copied();
        let is_other =
            |old: &Pending| !Arc::ptr_eq(&old.table, table) && !has_same_columns(&old.table, table);
        if let Some(at) = place.filter(|&at| self.outputs[at].pending.as_ref().is_some_and(is_other)) {
            self.flush(at)?;
        }
        self.last = Some((Arc::clone(table), place));
        Ok(place)
    }

    #[inline]
    fn push(
        &mut self,
        table: &Arc<DiskTable>,
        op: Op,
        stamp: Stamp,
        row: Option<&mut Row<'_>>,
    ) -> Result<()> {
        let Some(at) = self.place(table)? else { return Ok(()) };
        let key = self.batcher.needs_row_keys().then(|| match &row {
            Some(row) => self.row_key(table, row.leaf),
            None => Arc::default(),
        });
        let pending = self.outputs[at].pending.get_or_insert_with(|| {
            let pending = Pending::new(table, self.options.before);
            self.pending_bytes += pending.bytes();
            pending
        });
        let bytes = pending.bytes();
        pending.push(op, stamp, row)?;
        pending.keys.extend(key);
        self.pending_rows += 1;
        self.pending_bytes += pending.bytes() - bytes;
        if pending.stamps.len() >= BATCH_ROWS {
            self.flush(at)
        } else if self.pending_bytes > PENDING_BYTES {
            self.flush_all()
        } else {
            Ok(())
        }
    }

    fn row_key(&mut self, table: &Arc<DiskTable>, leaf: &DiskLeaf) -> Arc<RowKey> {
        if let Some((_, key)) = self.row_keys.get(&leaf.oid).filter(|(known, _)| Arc::ptr_eq(known, table)) {
            return Arc::clone(key);
        }
        let key = Arc::new(row_key(table, leaf));
        self.row_keys.insert(leaf.oid, (Arc::clone(table), Arc::clone(&key)));
        key
    }

    pub fn flush_all(&mut self) -> Result<()> {
        (0..self.outputs.len()).try_for_each(|at| self.flush(at))
    }

    fn flush(&mut self, at: usize) -> Result<()> {
        let Some(mut pending) = self.outputs[at].pending.take() else { return Ok(()) };
        self.pending_rows -= pending.stamps.len();
        self.pending_bytes -= pending.bytes();
        let before = pending
            .before
            .map(|(mut rows, present)| rows.finish().map(|rows| (rows, present)))
            .transpose()?;
        let decoded =
            Decoded { table: &pending.table, rows: pending.rows.finish()?, before, keys: &pending.keys };
        self.send(at, decoded, |row| pending.stamps[row])
    }

    fn send(&mut self, at: usize, decoded: Decoded<'_>, stamp: impl Fn(usize) -> (Op, Stamp)) -> Result<()> {
        let Decoded { table, rows, before, keys } = decoded;
        let output = &self.outputs[at];
        let count = rows.len;
        let (columns, texts) = output.conform(table, rows)?;
        let mut batch = change_batch(&output.schema.decoded_without_extra(), columns, texts, stamp)?;
        if let Some((rows, present)) = before {
            let (old, texts) = output.conform(table, rows)?;
            batch = with_before(&batch, old, &texts, present.into())?;
        } else if self.options.before {
            let own = &batch.columns()[..output.table.attributes.len()];
            let nulls = own.iter().map(|column| new_null_array(column.data_type(), count)).collect();
            batch = with_before(
                &batch,
                nulls,
                &new_null_array(&DataType::Utf8, count),
                vec![false; count].into(),
            )?;
        }
        self.batcher.push(&output.schema, &batch, keys)
    }

    /// Gives all rows of the table as `R`.
    fn push_snapshot(&mut self, table: &Arc<DiskTable>, position: Lsn, view: &View<'_>) -> Result<()> {
        let Some(at) = self.place(table)? else { return Ok(()) };
        self.flush(at)?;
        let columns = table.columns();
        let stamp = Stamp { lsn: position, seq: 0, commit: None };
        let stop = self.replay_stop.clone();
        for leaf in &table.leaves {
            let key = Arc::new(RowKey { is_of_snapshot: true, ..row_key(table, leaf) });
            for blocks in view.parts(leaf)? {
                view.read(leaf, blocks, &columns, &stop, |rows| {
                    let keys =
                        vec![Arc::clone(&key); if self.batcher.needs_row_keys() { rows.len } else { 0 }];
                    self.send(at, Decoded { table, rows, before: None, keys: &keys }, |_| (Op::Read, stamp))
                })?;
            }
        }
        Ok(())
    }

    /// Notes the outputs whose name has gone to an excluded table.
    fn note_displaced(&self, tables: &Tables) {
        let catalog = &tables.catalog.relations;
        let mut left_out = self.report.left_out();
        for relation in catalog.relations().iter().filter(|relation| self.places.contains_key(&relation.name))
        {
            let Some(finding) = tables.exclusions.displaced(catalog, relation) else { continue };
            let table = relation.name.to_string();
            if left_out.iter().all(|known| known.table != table) {
                let reason = format!(
                    "{}\nAccept that with -T {}, or read the new table with a --from that is after the rename.",
                    finding.problem,
                    relation.name.argument()
                );
                let error = Error::new(ErrorKind::Incomplete, format!("{table} ends early: {reason}"));
                self.report.note_shortfall(Some(error));
                left_out.push(LeftOutTable { table, reason });
            }
        }
        self.report.set_left_out(&left_out);
    }

    /// Notes the tables that the changes go on without.
    fn note_omissions(&self, tables: &Tables) {
        tables.skipped.iter().for_each(|table| self.report.note_skipped(table));
        let mut left_out = self.report.left_out();
        for lacking in tables.lacking() {
            if left_out.iter().all(|known| known.table != lacking.table) {
                self.report.note_shortfall(Some(lacking.error()));
                left_out.push(lacking);
            }
        }
        self.report.set_left_out(&left_out);
    }

    fn note_descriptions(&self, tables: &Tables) {
        self.report.note_exclusion_matches(tables.exclusions.followed());
        for table in &tables.tables {
            let Some(output) = self.output(table) else { continue };
            if table.key_names() != output.table.key_names() {
                self.report.note_other_key(&table.name);
            }
            self.report.note_description(
                &table.name,
                output.schema.layout.describe(&tables.catalog.describe(table)),
            );
        }
    }

    fn output(&self, table: &DiskTable) -> Option<&Output> {
        self.places.get(&table.name).map(|&at| &self.outputs[at])
    }

    fn has_output_in_columns_of(&self, table: &DiskTable) -> bool {
        self.output(table).is_some_and(|output| has_same_columns(&output.table, table))
    }

    /// Gives new tables an output, and altered ones their new columns. The window ends before that, so that a sink
    /// with one schema can stop between two transactions.
    fn adopt_tables(&mut self, tables: &Tables) -> Result<()> {
        let changed: Vec<_> =
            tables.tables.iter().filter(|table| !self.has_output_in_columns_of(table)).collect();
        if !changed.is_empty() || !tables.unfit.is_empty() {
            self.end_window()?;
        }
        tables.require_fit()?;
        for table in changed {
            let output = Output {
                table: Arc::clone(table),
                schema: change_schema(table, self.options)?,
                pending: None,
            };
            match self.places.get(&table.name) {
                Some(&at) => self.outputs[at] = output,
                None => {
                    self.places.insert(table.name.clone(), self.outputs.len());
                    self.outputs.push(output);
                }
            }
        }
        self.last = None;
        Ok(())
    }

    /// Returns whether a table of its name has been there before.
    fn note_table(&mut self, table: &DiskTable) -> bool {
        if self.output(table).is_some_and(|output| table.columns() != output.schema.decoded_columns) {
            self.report.note_other_columns(&table.name);
        }
        !self.known.insert(table.name.clone())
    }
}

impl Output {
    /// Gives rows of an earlier form of the table this output's columns. Returns those and `_rescued`.
    fn conform(&self, table: &DiskTable, rows: Rows) -> Result<(Vec<ArrayRef>, ArrayRef)> {
        let mut texts: ArrayRef = Arc::new(rows.rescued);
        if table.attributes == self.table.attributes {
            return Ok((rows.columns, texts));
        }
        let is_same = |was: &Attribute, now: &Attribute| match table.oid == self.table.oid {
            true => was.number == now.number,
            false => was.column.name == now.column.name,
        };
        let origin =
            |at: usize| table.attributes.iter().position(|was| is_same(was, &self.table.attributes[at]));
        let columns =
            conform(&rows.columns, &mut texts, &table.columns(), &self.schema.decoded_columns, origin)?;
        Ok((columns, texts))
    }
}

impl Consumer for Batches<'_, '_> {
    fn begin(&mut self, tables: &Tables, view: &View<'_>) -> Result<()> {
        self.note_omissions(tables);
        self.note_descriptions(tables);
        let needs_snapshot = std::mem::take(&mut self.needs_snapshot);
        for table in &tables.tables {
            self.note_table(table);
            if needs_snapshot {
                self.push_snapshot(table, self.start, view)?;
            }
        }
        self.position = self.start;
        if needs_snapshot && self.batcher.needs_windows() { self.end_window() } else { Ok(()) }
    }

    fn note_catalog(&mut self, tables: &Tables) -> Result<()> {
        let is_as_assumed = || {
            tables.require_fit().is_ok()
                && tables.tables.len() == self.outputs.len()
                && tables.tables.iter().all(|table| self.has_output_in_columns_of(table))
        };
        match self.table_set {
            TableSet::Assumed if !is_as_assumed() => return Err(Error::refused("the tables have changed")),
            TableSet::Changing => self.adopt_tables(tables)?,
            TableSet::Assumed | TableSet::Known => {}
        }
        self.note_displaced(tables);
        self.note_omissions(tables);
        self.note_descriptions(tables);
        Ok(())
    }

    fn alter(
        &mut self,
        alteration: Alteration<'_>,
        position: Lsn,
        _: &Tables,
        view: &View<'_>,
    ) -> Result<()> {
        let emptied = Stamp { lsn: position, seq: -1, commit: None };
        match alteration {
            Alteration::Gone { .. } => {}
            Alteration::Adjusted(table) => _ = self.note_table(table),
            Alteration::Created(table) => {
                if self.note_table(table) {
                    self.truncate(table, emptied)?;
                }
            }
            Alteration::Reloaded(table) => {
                self.note_table(table);
                self.truncate(table, emptied)?;
                self.push_snapshot(table, position, view)?;
            }
        }
        Ok(())
    }

    fn truncate(&mut self, table: &Arc<DiskTable>, stamp: Stamp) -> Result<()> {
        self.push(table, Op::Truncate, stamp, None)
    }

    fn row(&mut self, mut row: Row<'_>) -> Result<()> {
        self.push(row.table, row.op, row.stamp, Some(&mut row))
    }

    fn note_net_result(&mut self, position: Lsn, reason: String) {
        // All of a transaction's changes are at the position of its commit.
        if self.options.accept_gap < Some(position) {
            self.report.add_acceptable_gaps(vec![acceptable_gap(position.previous(), position, &reason)]);
        }
    }

    fn commit(&mut self, stamp: Stamp, _: u64) -> Result<()> {
        self.position = stamp.lsn;
        if self.batcher.needs_windows() && self.batcher.is_full_with(self.pending_rows, self.pending_bytes) {
            self.end_window()?;
        }
        if self.options.follow { self.stop.check() } else { Ok(()) }
    }
}
