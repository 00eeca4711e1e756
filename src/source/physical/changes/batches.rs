//! Collects decoded rows into change batches, in the columns that each output has.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use arrow_array::{ArrayRef, new_null_array};

use super::Output;
use super::outlet::{Decoded, Summary};
use crate::lake::{change_batch, widens, with_before};
use crate::model::{Description, Error, Lsn, Op, Result, Stamp, Stop, TableName};
use crate::output::{BATCH_ROWS, LeftOutTable, batch_bytes};
use crate::physical::{Alteration, Consumer, DiskTable, Row, Tables, View};
use crate::postgres::Attribute;
use crate::source::changes::is_window_full;
use crate::source::lake::changes::acceptable_gap;
use crate::types::{Rows, RowsBuilder, convert, rescued};

/// Of all tables together.
const PENDING_BYTES: usize = 16 << 20;

pub(super) struct Batches<'a> {
    outputs: &'a [Output],
    places: HashMap<&'a TableName, usize>,
    /// The table of the last row, and its output if it has one.
    last: Option<(Arc<DiskTable>, Option<usize>)>,
    pending: Vec<Option<Pending>>,
    pending_bytes: usize,
    summary: Summary,
    /// The outputs whose table has had another key than its last.
    rekeyed: HashSet<usize>,
    /// The names that tables have had so far.
    known: HashSet<TableName>,
    sender: SyncSender<Decoded>,
    with_before: bool,
    /// The changes start with all rows, at this position.
    base: Option<Lsn>,
    stop: &'a Stop,
    /// The outputs are only those of the start, and anything else is refused.
    pub is_assumed: bool,
    pub ends_windows: bool,
    pub accept_gap: Option<Lsn>,
    /// The rows since the last boundary, and the bytes of those that have been sent.
    window: (usize, usize),
}

struct Pending {
    table: Arc<DiskTable>,
    rows: RowsBuilder,
    stamps: Vec<(Op, Stamp)>,
    before: Option<(RowsBuilder, Vec<bool>)>,
}

impl Pending {
    fn bytes(&self) -> usize {
        self.rows.bytes()
            + self.before.as_ref().map_or(0, |(rows, _)| rows.bytes())
            + self.stamps.len() * size_of::<(Op, Stamp)>()
    }
}

impl<'a> Batches<'a> {
    pub fn new(
        outputs: &'a [Output],
        sender: SyncSender<Decoded>,
        with_before: bool,
        base: Option<Lsn>,
        stop: &'a Stop,
    ) -> Self {
        let places = outputs.iter().enumerate().map(|(at, output)| (&output.table.name, at)).collect();
        let (pending, altered) = outputs.iter().map(|_| (None, false)).unzip();
        Self {
            outputs,
            places,
            last: None,
            pending,
            pending_bytes: 0,
            summary: Summary {
                altered,
                descriptions: vec![Description::default(); outputs.len()],
                ..Summary::default()
            },
            rekeyed: HashSet::new(),
            known: HashSet::new(),
            sender,
            with_before,
            base,
            stop,
            is_assumed: false,
            ends_windows: false,
            accept_gap: None,
            window: (0, 0),
        }
    }

    pub fn finish(mut self) -> Result<()> {
        (0..self.outputs.len()).try_for_each(|at| self.flush(at))?;
        self.sender.send(Decoded::End(self.summary)).map_err(|_| Error::interrupted())
    }

    fn end_window(&mut self, position: Lsn) -> Result<()> {
        (0..self.outputs.len()).try_for_each(|at| self.flush(at))?;
        self.window = (0, 0);
        self.sender.send(Decoded::Boundary(position)).map_err(|_| Error::interrupted())
    }

    #[inline]
    fn place(&mut self, table: &Arc<DiskTable>) -> Result<Option<usize>> {
        match &self.last {
            Some((last, place)) if Arc::ptr_eq(last, table) => return Ok(*place),
            _ => {}
        }
        let place = self.places.get(&table.name).copied();
        let is_other = |old: &Pending| {
            !Arc::ptr_eq(&old.table, table)
                && (old.table.oid, &old.table.attributes) != (table.oid, &table.attributes)
        };
        place
            .filter(|&at| self.pending[at].as_ref().is_some_and(is_other))
            .into_iter()
            .try_for_each(|at| self.flush(at))?;
        self.last = Some((Arc::clone(table), place));
        Ok(place)
    }

    #[inline]
    fn push(
        &mut self,
        table: &Arc<DiskTable>,
        stamp: (Op, Stamp),
        mut row: Option<&mut Row<'_>>,
    ) -> Result<()> {
        let Some(at) = self.place(table)? else { return Ok(()) };
        let pending = self.pending[at].get_or_insert_with(|| {
            let rows = || RowsBuilder::new(&table.columns());
            Pending {
                table: Arc::clone(table),
                rows: rows(),
                stamps: Vec::new(),
                before: self.with_before.then(|| (rows(), Vec::new())),
            }
        });
        let (bytes, blank) = (pending.bytes(), |rows: &mut RowsBuilder| {
            (0..table.attributes.len()).for_each(|column| rows.push_null(column))
        });
        match &mut row {
            Some(row) => row.push(&mut pending.rows)?,
            None => blank(&mut pending.rows),
        }
        pending.rows.end_row();
        pending.stamps.push(stamp);
        self.window.0 += 1;
        if let Some((rows, present)) = &mut pending.before {
            present.push(row.map_or(Ok(false), |row| row.push_before(rows))?);
            if present.last() == Some(&false) {
                blank(rows);
            }
            rows.end_row();
        }
        self.pending_bytes += pending.bytes() - bytes;
        match pending.stamps.len() >= BATCH_ROWS {
            true => self.flush(at),
            false if self.pending_bytes > PENDING_BYTES => {
                (0..self.outputs.len()).try_for_each(|at| self.flush(at))
            }
            false => Ok(()),
        }
    }

    fn flush(&mut self, at: usize) -> Result<()> {
        let Some(mut pending) = self.pending[at].take() else { return Ok(()) };
        self.pending_bytes -= pending.bytes();
        let before = pending
            .before
            .map(|(mut rows, present)| rows.finish().map(|rows| (rows, present)))
            .transpose()?;
        self.send(at, &pending.table, pending.rows.finish()?, before, |row| pending.stamps[row])
    }

    fn send(
        &mut self,
        at: usize,
        table: &DiskTable,
        rows: Rows,
        before: Option<(Rows, Vec<bool>)>,
        stamp: impl Fn(usize) -> (Op, Stamp),
    ) -> Result<()> {
        let (Output { table: last, schema_version, .. }, count) = (&self.outputs[at], rows.len);
        let (columns, texts) = project(table, last, rows)?;
        let mut batch = change_batch(&schema_version.schema(), columns, texts, stamp)?;
        if self.with_before {
            let nulls = || {
                batch.columns()[..schema_version.columns.len()]
                    .iter()
                    .map(|column| new_null_array(column.data_type(), count))
                    .collect()
            };
            let ((old, texts), present) = match before {
                Some((rows, present)) => (project(table, last, rows)?, present),
                None => ((nulls(), rescued::column(count, |_| Ok(Default::default()))?), vec![false; count]),
            };
            batch = with_before(&batch, old, &texts, present.into())?;
        }
        self.window.1 += batch_bytes(&batch);
        self.sender.send(Decoded::Rows(at, batch)).map_err(|_| Error::interrupted())
    }

    fn load(&mut self, table: &Arc<DiskTable>, position: Lsn, view: &View<'_>) -> Result<()> {
        let Some(at) = self.place(table)? else { return Ok(()) };
        self.flush(at)?;
        let (columns, stamp) = (table.columns(), Stamp { lsn: position, seq: 0, commit: None });
        for leaf in &table.leaves {
            for blocks in view.parts(leaf)? {
                view.read(leaf, blocks, &columns, self.stop, |rows| {
                    self.send(at, table, rows, None, |_| (Op::Read, stamp))
                })?;
            }
        }
        Ok(())
    }

    /// Notes the outputs whose name has gone to an excluded table.
    fn note_displaced(&mut self, tables: &Tables) {
        let catalog = &tables.catalog.relations;
        for relation in catalog.relations().iter().filter(|relation| self.places.contains_key(&relation.name))
        {
            let Some(finding) = tables.exclusions.displaced(catalog, relation) else { continue };
            let table = relation.name.to_string();
            if self.summary.left_out.iter().all(|known| known.table != table) {
                let reason = format!(
                    "{}\nAccept that with -T {}, or read the new table with a --from that is after the rename.",
                    finding.problem,
                    relation.name.argument()
                );
                self.summary.left_out.push(LeftOutTable { table, reason });
            }
        }
    }

    fn note_descriptions(&mut self, tables: &Tables) {
        for table in &tables.tables {
            let Some(&at) = self.places.get(&table.name) else { continue };
            let output = &self.outputs[at];
            if table.key_names() != output.table.key_names() {
                self.rekeyed.insert(at);
            }
            let mut description = output.layout.describe(&tables.catalog.describe(table));
            if self.rekeyed.contains(&at) {
                description.key.clear();
            }
            self.summary.descriptions[at] = description;
        }
    }

    /// Says whether a table of its name has been there before.
    fn meet(&mut self, table: &DiskTable) -> bool {
        let is_known = !self.known.insert(table.name.clone());
        if let Some(&at) = self.places.get(&table.name) {
            self.summary.altered[at] |= table.columns() != self.outputs[at].schema_version.columns;
        }
        is_known
    }
}

/// Gives rows the columns that the table has `last`, and their `_rescued`. That also gets each value which its column's
/// last type cannot hold.
fn project(table: &DiskTable, last: &DiskTable, rows: Rows) -> Result<(Vec<ArrayRef>, ArrayRef)> {
    let mut texts = Arc::new(rows.rescued) as ArrayRef;
    if table.attributes == last.attributes {
        return Ok((rows.columns, texts));
    }
    let mut names = Vec::new();
    let mut columns = Vec::new();
    for now in &last.attributes {
        let is_it = |was: &Attribute| {
            if table.oid == last.oid { was.number == now.number } else { was.column.name == now.column.name }
        };
        let data_type = now.column.pg_type.data_type();
        let Some(at) = table.attributes.iter().position(is_it) else {
            columns.push(new_null_array(&data_type, rows.len));
            continue;
        };
        let was = &table.attributes[at].column;
        names.push((was.name.clone(), now.column.name.clone()));
        columns.push(match widens(was, &now.column) {
            true => arrow_cast::cast(&rows.columns[at], &data_type)?,
            false => convert(was, &now.column, &rows.columns[at], &mut texts, &was.name)?,
        });
    }
    Ok((columns, rescued::rename(&texts, &names)?))
}

impl Consumer for Batches<'_> {
    fn begin(&mut self, tables: &Tables, view: &View<'_>) -> Result<()> {
        self.note_descriptions(tables);
        for table in &tables.tables {
            self.meet(table);
            self.base.into_iter().try_for_each(|position| self.load(table, position, view))?;
        }
        self.base.filter(|_| self.ends_windows).map_or(Ok(()), |position| self.end_window(position))
    }

    fn catalog_snapshot(&mut self, tables: &Tables) -> Result<()> {
        self.note_displaced(tables);
        self.note_descriptions(tables);
        let is_output = |table: &Arc<DiskTable>| {
            let output = self.places.get(&table.name).map(|&at| &self.outputs[at].table);
            output.is_some_and(|output| (output.oid, &output.attributes) == (table.oid, &table.attributes))
        };
        let is_same = || {
            tables.unfit.is_empty()
                && tables.tables.len() == self.outputs.len()
                && tables.tables.iter().all(is_output)
        };
        if self.is_assumed && !is_same() { Err(Error::refused("the tables have changed")) } else { Ok(()) }
    }

    fn alter(
        &mut self,
        alteration: Alteration<'_>,
        position: Lsn,
        _: &Tables,
        view: &View<'_>,
    ) -> Result<()> {
        let emptied = (Op::Truncate, Stamp { lsn: position, seq: -1, commit: None });
        match alteration {
            Alteration::Gone { .. } => Ok(()),
            Alteration::Adjusted(table) => {
                self.meet(table);
                Ok(())
            }
            Alteration::Created(table) => {
                if self.meet(table) {
                    self.push(table, emptied, None)
                } else {
                    Ok(())
                }
            }
            Alteration::Reloaded(table) => {
                self.meet(table);
                self.push(table, emptied, None).and_then(|()| self.load(table, position, view))
            }
        }
    }

    fn truncate(&mut self, table: &Arc<DiskTable>, stamp: Stamp) -> Result<()> {
        self.push(table, (Op::Truncate, stamp), None)
    }

    fn row(&mut self, mut row: Row<'_>) -> Result<()> {
        self.push(row.table, (row.op, row.stamp), Some(&mut row))
    }

    fn note_net_result(&mut self, position: Lsn, reason: String) {
        // All of a transaction's changes are at the position of its commit.
        if self.accept_gap < Some(position) {
            self.summary.gaps.push(acceptable_gap(Lsn(position.0 - 1), position, &reason));
        }
    }

    fn commit(&mut self, stamp: Stamp, _: u64) -> Result<()> {
        let is_full = is_window_full(self.window.0, self.window.1 + self.pending_bytes);
        if self.ends_windows && is_full { self.end_window(stamp.lsn) } else { Ok(()) }
    }
}
