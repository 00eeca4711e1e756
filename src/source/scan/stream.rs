//! Hands one table's rows over as they are read, in no order. Its first rows choose its schema.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{Schema, SchemaRef};
use parking_lot::Mutex;

use super::sample::{Sample, SchemaChoice};
use super::{Outlet, Subject, Task, batch, layout, projected};
use crate::lake::{Lake, RowReader};
use crate::model::{Control, Error, Lsn, Point, Result, Selection, TableName, run_in_order};
use crate::output::Format;
use crate::source::lake::{self, Purpose, Readable};
use crate::types::{ColumnOptions, Projection, rescued};

#[derive(Clone)]
pub struct RowsHead {
    pub table: TableName,
    pub schema: SchemaRef,
    pub choice: SchemaChoice,
    pub position: Lsn,
}

pub enum RowEvent {
    /// Comes first, and once.
    Head(RowsHead),
    /// With the rows' `_rescued`, whether the batch has that column or not.
    Batch(RecordBatch, ArrayRef),
}

pub struct RowStream<'a> {
    /// Whether the rows have `_rescued`; `None` for only if they need it.
    pub rescued: Option<bool>,
    /// What an earlier reading has chosen, if this one must have the same schema.
    pub choice: Option<&'a SchemaChoice>,
    pub send: &'a (dyn Fn(RowEvent) -> Result<()> + Sync),
}

/// Lets one table's rows through, once it is settled which columns they have.
struct Gate<'a> {
    stream: &'a RowStream<'a>,
    table: &'a TableName,
    projection: &'a Projection,
    sample: Sample<'a>,
    position: Lsn,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    output: Option<Arc<Output>>,
    held: Vec<Vec<ArrayRef>>,
}

struct Output {
    /// Gives the numerics their widths.
    projection: Projection,
    schema: SchemaRef,
}

impl RowStream<'_> {
    pub(super) fn take_readers(
        &self,
        mut readers: Vec<RowReader<'_>>,
        (name, position): (&TableName, Lsn),
        column_options: &ColumnOptions,
        control: &Control,
    ) -> Result<()> {
        let projection = lake::narrow(&mut readers, name, column_options)?;
        // A lake has chosen its columns' types itself.
        let sample = Sample::new(&projection, false);
        let gate = Gate {
            stream: self,
            table: name,
            projection: &projection,
            sample,
            position,
            state: Mutex::default(),
        };
        let known = self.choice.map(|choice| choice.rescued).or(self.rescued);
        let rescued = known.map_or_else(|| lake::has_rescued(&readers, &projection), Ok)?;
        gate.open(&mut gate.state.lock(), SchemaChoice { rescued, ..SchemaChoice::default() })?;
        let phase =
            control.progress.begin(format!("reading {name}"), readers.iter().map(RowReader::rows).sum());
        let stop = control.stop.child();
        let parts = lake::parts(&readers);
        run_in_order(parts.len(), control.jobs, &stop, |at| {
            let (reader, part) = parts[at];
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
        for Subject { name, projection, parts, .. } in subjects {
            let sample = Sample::new(projection, true);
            let gate =
                Gate { stream: self, table: name, projection, sample, position, state: Mutex::default() };
            if self.choice.is_some() || (self.rescued.is_some() && !gate.sample.has_numerics()) {
                gate.choose(&mut gate.state.lock(), false)?;
            }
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
            gate.choose(&mut gate.state.lock(), true)?;
        }
        Ok(())
    }

    fn take_lake(
        &self,
        lake: &Lake,
        (selection, at, column_options): (&Selection, Option<Point>, &ColumnOptions),
        control: &Control,
    ) -> Result<()> {
        let readable = Readable::find(lake, selection, at, Purpose::Rows)?;
        readable.require_current()?;
        for family in lake::choose(lake, &readable, (selection, column_options), self)? {
            let readers = family.readers(lake, readable.position)?;
            self.take_readers(readers, (family.name, readable.position), &family.column_options, control)?;
        }
        Ok(())
    }
}

impl Gate<'_> {
    /// Chooses the schema, unless that has been done.
    fn choose(&self, state: &mut State, has_seen_all: bool) -> Result<()> {
        if state.output.is_some() {
            return Ok(());
        }
        let choice = self.stream.choice.cloned().unwrap_or_else(|| {
            let choice = self.sample.final_choice(has_seen_all);
            choice.announce(self.table);
            SchemaChoice { rescued: self.stream.rescued.unwrap_or(choice.rescued), ..choice }
        });
        self.open(state, choice)
    }

    /// Announces the columns, and lets out the rows that have waited.
    fn open(&self, state: &mut State, choice: SchemaChoice) -> Result<()> {
        let projection = self.projection.then_widths(&choice.widths);
        let fields =
            layout(&projection, Format::Arrow, choice.rescued, self.position).schema.fields().clone();
        let output =
            state.output.insert(Arc::new(Output { projection, schema: Arc::new(Schema::new(fields)) }));
        let head = RowsHead {
            table: self.table.clone(),
            schema: Arc::clone(&output.schema),
            choice,
            position: self.position,
        };
        (self.stream.send)(RowEvent::Head(head))?;
        state.held.drain(..).try_for_each(|columns| self.send(output, &columns))
    }

    /// `columns` ends with `_rescued`.
    fn pass(&self, columns: &[ArrayRef]) -> Result<()> {
        let columns = self.sample.observe(columns)?;
        let mut state = self.state.lock();
        if let Some(output) = state.output.clone() {
            drop(state);
            return self.send(&output, &columns);
        }
        state.held.push(columns);
        if self.sample.is_full() { self.choose(&mut state, false) } else { Ok(()) }
    }

    fn send(&self, output: &Output, columns: &[ArrayRef]) -> Result<()> {
        let columns = projected(&output.projection, columns)?;
        let Some(texts) = columns.last().cloned() else { return Ok(()) };
        if self.stream.rescued == Some(false)
            && let Some((column, text)) = rescued::first(&texts)?
        {
            return Err(Error::refused(format!(
                "the column {column} of {} has a value that its Arrow type cannot hold ({}), and the rows have no _rescued",
                self.table,
                rescued::excerpt(&text)
            ))
            .hint("Read it again with the option `rescued` on, which keeps such values as text in that column, or `cast` this one to text."));
        }
        (self.stream.send)(RowEvent::Batch(batch(&output.schema, columns)?, texts))
    }
}
