//! Hands one table's rows over as they are read, in no order. Its first rows decide whether it has `_rescued`.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{Schema, SchemaRef};
use parking_lot::Mutex;

use super::{Outlet, Subject, Task, batch, lake, layout, restyled};
use crate::jobs::Control;
use crate::jobs::parallel::run_in_order;
use crate::lake::{Lake, RowReader};
use crate::model::{Error, Lsn, Point, Result, Selection, TableName};
use crate::output::Format;
use crate::types::{Restyle, Styling, rescued};

/// So much is read before the columns are announced.
const LOOK_AHEAD: usize = 8 << 20;

#[derive(Clone)]
pub struct RowsHead {
    pub table: TableName,
    pub schema: SchemaRef,
    pub has_rescued: bool,
    pub position: Lsn,
}

pub enum RowEvent {
    /// Comes first, and once.
    Head(RowsHead),
    Batch(RecordBatch),
}

pub struct RowStream<'a> {
    /// Whether the rows have `_rescued`; `None` for only if they need it.
    pub rescued: Option<bool>,
    pub send: &'a (dyn Fn(RowEvent) -> Result<()> + Sync),
}

/// Lets one table's rows through, once it is settled which columns they have.
struct Gate<'a> {
    stream: &'a RowStream<'a>,
    table: &'a TableName,
    restyle: &'a Restyle,
    position: Lsn,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    schema: Option<SchemaRef>,
    held: Vec<Vec<ArrayRef>>,
    bytes: usize,
}

impl RowStream<'_> {
    fn gate<'a>(&'a self, table: &'a TableName, restyle: &'a Restyle, position: Lsn) -> Gate<'a> {
        Gate { stream: self, table, restyle, position, state: Mutex::default() }
    }

    pub(super) fn take_reader(
        &self,
        mut reader: RowReader<'_>,
        (name, position): (&TableName, Lsn),
        styling: &Styling,
        control: &Control,
    ) -> Result<()> {
        let restyle = lake::narrow(&mut reader, name, styling)?;
        let gate = self.gate(name, &restyle, position);
        gate.open(self.rescued.map_or_else(|| lake::has_rescued(&reader, &restyle), Ok)?)?;
        let (phase, stop) =
            (control.progress.begin(format!("reading {name}"), reader.rows()), control.stop.child());
        run_in_order(reader.parts(), control.jobs, &stop, |part| {
            reader.read(part, |rows| {
                phase.advance(rows.num_rows() as u64, rows.num_rows() as u64);
                stop.check().and_then(|()| gate.pass(rows.columns()))
            })
        })
    }
}

impl Outlet for RowStream<'_> {
    type Outcome = ();

    fn check_room(&self, tables: &[&TableName]) -> Result<()> {
        let [first, second, ..] = tables else { return Ok(()) };
        Err(Error::usage(format!(
            "{} tables match, such as {first} and {second}, and one is read at a time",
            tables.len()
        ))
        .hint("Name one, with its schema if need be."))
    }

    fn take<Part: Sync>(
        &self,
        subjects: &[Subject<Part>],
        position: Lsn,
        control: &Control,
        mut run: impl FnMut(&[&Part], &Control, Task<'_>) -> Result<()>,
    ) -> Result<()> {
        for Subject { name, restyle, parts } in subjects {
            let gate = self.gate(name, restyle, position);
            self.rescued.into_iter().try_for_each(|rescued| gate.open(rescued))?;
            let phase = control
                .progress
                .begin(format!("reading {name}"), parts.iter().map(|(_, weight)| weight).sum());
            let control = Control { stop: control.stop.child(), ..control.clone() };
            run(&parts.iter().map(|(part, _)| part).collect::<Vec<_>>(), &control, &|at, read| {
                let mut share = phase.share(parts[at].1);
                read(&mut |mut rows| {
                    share.advance(rows.bytes_on_disk(), rows.len as u64);
                    rows.columns.push(Arc::new(rows.rescued));
                    gate.pass(&rows.columns)
                })
            })?;
            gate.open(false)?;
        }
        Ok(())
    }

    fn take_lake(
        &self,
        lake: &Lake,
        wish: (&Selection, Option<Point>, &Styling),
        control: &Control,
    ) -> Result<()> {
        let (tables, position) = lake::choose(lake, wish, self)?;
        tables.iter().try_for_each(|table| {
            self.take_reader(
                RowReader::new(lake, table, position)?,
                (&table.header.name, position),
                wish.2,
                control,
            )
        })
    }
}

impl Gate<'_> {
    /// Announces the columns unless that has been done, and lets out the rows that have waited.
    fn open(&self, with_rescued: bool) -> Result<()> {
        self.open_locked(&mut self.state.lock(), with_rescued)
    }

    fn open_locked(&self, state: &mut State, with_rescued: bool) -> Result<()> {
        if state.schema.is_some() {
            return Ok(());
        }
        let fields = layout(self.restyle, Format::Arrow, with_rescued, self.position).schema.fields().clone();
        let schema = state.schema.insert(Arc::new(Schema::new(fields)));
        let head = RowsHead {
            table: self.table.clone(),
            schema: Arc::clone(schema),
            has_rescued: with_rescued,
            position: self.position,
        };
        (self.stream.send)(RowEvent::Head(head))?;
        state.held.drain(..).try_for_each(|columns| self.send(schema, columns))
    }

    /// `columns` ends with `_rescued`.
    fn pass(&self, columns: &[ArrayRef]) -> Result<()> {
        let columns = restyled(self.restyle, columns)?;
        let mut state = self.state.lock();
        if let Some(schema) = state.schema.clone() {
            drop(state);
            return self.send(&schema, columns);
        }
        let is_rescued = columns.last().is_some_and(|texts| rescued::any(texts));
        state.bytes += columns.iter().map(|column| column.get_buffer_memory_size()).sum::<usize>();
        state.held.push(columns);
        if is_rescued || state.bytes >= LOOK_AHEAD {
            self.open_locked(&mut state, is_rescued)
        } else {
            Ok(())
        }
    }

    fn send(&self, schema: &SchemaRef, columns: Vec<ArrayRef>) -> Result<()> {
        if let Some(texts) = columns.get(schema.fields().len())
            && let Some((column, text)) = rescued::first(texts)?
        {
            let (table, shown) =
                (self.table, text.as_str().unwrap_or_default().chars().take(60).collect::<String>());
            return Err(Error::refused(format!(
                "the column {column} of {table} has a value that its Arrow type cannot hold ({shown}), and the rows have no _rescued"
            ))
            .hint("Read it again with the option `rescued` on, which keeps such values as text in that column, or `cast` this one to text."));
        }
        (self.stream.send)(RowEvent::Batch(batch(schema, columns)?))
    }
}
