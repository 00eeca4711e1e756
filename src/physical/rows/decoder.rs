//! Reads the tuples of one heap as the rows of a table.

use std::sync::Arc;

use super::expression::Expression;
use super::form::{Form, SendBuffers, Slot};
use super::tuple::Tuple;
use super::varlena::{Toast, Unpacker};
use crate::model::{Error, Result, TableName, sql};
use crate::types::disk::{Encoding, Nesting};
use crate::types::rescued::column_argument;
use crate::types::{Cells, Column, PgType, RowsBuilder, print_binary};

/// A column of the heap, and its place in the rows if it is read.
pub struct HeapColumn {
    pub slot: Slot,
    pub place: Option<usize>,
    /// For a virtual column that is read. The tuples have NULL in its place.
    pub expression: Option<Arc<Expression>>,
}

/// Decodes the tuples of one heap. Two decoders are equal if they read tuples alike.
#[derive(Debug, PartialEq)]
pub struct RowDecoder {
    table: TableName,
    columns: Vec<Column>,
    key: Vec<usize>,
    full: bool,
    /// A step for each of the heap's columns, up to the last one that is read.
    steps: Vec<Step>,
    /// How many columns the heap has, dropped ones included.
    width: usize,
}

/// How one column is read.
#[derive(Debug, PartialEq)]
struct Step {
    slot: Slot,
    place: Option<usize>,
    expression: Option<Arc<Expression>>,
    in_key: bool,
    /// What its text is converted from.
    encoding: Encoding,
    /// The builder may take the stored form as it is.
    direct: bool,
    /// For a column that a server gives as text: the type whose printer turns the sent form into that text.
    printed_as: Option<PgType>,
    /// The database takes any bytes for text, so each value is checked while its row is still known.
    checks_text: bool,
}

/// The buffers of one thread.
#[derive(Default)]
pub struct Scratch {
    unpackers: [Unpacker; 2],
    buffers: ValueBuffers,
}

/// The buffers in which a stored value gets another form.
#[derive(Default)]
struct ValueBuffers {
    nesting: Nesting,
    sent: Vec<u8>,
    text: Vec<u8>,
}

impl Step {
    fn new(source: HeapColumn, columns: &[Column], key: &[usize], encoding: Encoding) -> Self {
        let HeapColumn { slot, place, expression } = source;
        let pg_type = place.map(|place| &columns[place].pg_type);
        let checks_text = encoding == Encoding::SQL_ASCII && slot.form.sent_type().has_text();
        let encoding =
            if pg_type.is_some_and(PgType::is_text_as_bytes) { Encoding::SQL_ASCII } else { encoding };
        let is_plain = matches!(&slot.form, Form::Base(base) if encoding.is_utf8() || !base.has_text());
        Self {
            in_key: place.is_some_and(|place| key.contains(&place)),
            direct: is_plain && !checks_text,
            printed_as: pg_type
                .filter(|pg_type| !pg_type.has_binary_decoder())
                .map(|_| slot.form.sent_type()),
            checks_text,
            encoding,
            slot,
            place,
            expression,
        }
    }
}

impl RowDecoder {
    pub fn new(
        table: TableName,
        columns: Vec<Column>,
        sources: Vec<HeapColumn>,
        key: Vec<usize>,
        full: bool,
        encoding: Encoding,
    ) -> Self {
        let width = sources.len();
        let inputs = sources.iter().flat_map(|source| &source.expression).flat_map(|own| own.inputs());
        let last = inputs.chain(sources.iter().rposition(|source| source.place.is_some())).max();
        let read = sources.into_iter().take(last.map_or(0, |last| last + 1));
        let steps = read.map(|source| Step::new(source, &columns, &key, encoding)).collect();
        Self { table, full: full || key.is_empty(), columns, key, steps, width }
    }

    /// The columns as a server gives them, before any cast other than one to bytes or to a list.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The places of the columns that identify a row, ascending. Empty if only the whole row does.
    pub fn key(&self) -> &[usize] {
        &self.key
    }

    /// Whether the table has `REPLICA IDENTITY FULL`, or no key.
    pub fn is_full(&self) -> bool {
        self.full
    }

    /// Whether both decoders give the same value to a column that a tuple is too old to have.
    pub fn has_defaults_of(&self, other: &Self) -> bool {
        let mut both = self.steps.iter().zip(&other.steps);
        both.all(|(ours, theirs)| {
            ours.place.and(theirs.place).is_none() || ours.slot.missing == theirs.slot.missing
        })
    }

    /// Whether both decoders compute their virtual columns alike.
    pub fn has_expressions_of(&self, other: &Self) -> bool {
        let mut both = self.steps.iter().zip(&other.steps);
        both.all(|(ours, theirs)| {
            ours.place.and(theirs.place).is_none() || ours.expression == theirs.expression
        })
    }

    /// Whether a column is NULL in the rows that were written before it was added.
    pub fn is_null_in_older_rows(&self, place: usize) -> bool {
        let mut own = self.steps.iter().filter(|step| step.place == Some(place));
        own.all(|step| step.slot.missing.is_none() && step.expression.is_none())
    }

    /// Pushes a cell into each of the builder's first columns, which are [`Self::columns`] or casts of them,
    /// and does not end the row. With `only_key`, those outside the key are NULL.
    #[inline]
    pub fn push(
        &self,
        tuple: &[u8],
        only_key: bool,
        toast: &dyn Toast,
        scratch: &mut Scratch,
        rows: &mut RowsBuilder,
    ) -> Result<()> {
        self.push_cells(tuple, only_key, toast, scratch, rows)
            .map_err(|error| self.name_row(tuple, toast, error))
    }

    fn push_cells(
        &self,
        stored_tuple: &[u8],
        only_key: bool,
        toast: &dyn Toast,
        scratch: &mut Scratch,
        rows: &mut RowsBuilder,
    ) -> Result<()> {
        let mut tuple = Tuple::new(stored_tuple)?.within(self.width)?;
        let Scratch { unpackers: [unpacker, _], buffers } = scratch;
        for step in &self.steps {
            let datum = step.slot.datum(&mut tuple).map_err(|error| self.name_in_error(step, error))?;
            let Some(place) = step.place else { continue };
            let Some(datum) = datum.filter(|_| step.in_key || !only_key) else {
                match step.expression.as_ref().filter(|_| !only_key) {
                    None => rows.push_null(place),
                    Some(expression) => {
                        match self.compute(step, expression, stored_tuple, toast, unpacker)? {
                            None => rows.push_null(place),
                            Some(stored) => self.push_sent(step, place, &stored, buffers, rows)?,
                        }
                    }
                }
                continue;
            };
            let stored = unpacker
                .payload(step.slot.shape, datum, toast)
                .map_err(|error| self.name_in_error(step, error))?;
            if !(step.direct && rows.push_stored(place, stored, &mut buffers.nesting)?) {
                self.push_sent(step, place, stored, buffers, rows)?;
            }
        }
        Ok(())
    }

    /// The value of a virtual column, as it would be stored.
    #[inline(never)]
    fn compute(
        &self,
        step: &Step,
        expression: &Expression,
        tuple: &[u8],
        toast: &dyn Toast,
        unpacker: &mut Unpacker,
    ) -> Result<Option<Vec<u8>>> {
        let mut tuple = Tuple::new(tuple)?;
        let datums =
            self.steps.iter().map(|step| Ok(step.slot.datum(&mut tuple)?.map(|datum| (step, datum))));
        let datums = datums.collect::<Result<Vec<_>>>()?;
        let computed = expression.evaluate(|column| {
            let Some((input, datum)) = datums.get(column).copied().flatten() else { return Ok(None) };
            Ok(Some(unpacker.payload(input.slot.shape, datum, toast)?.into()))
        });
        computed.map_err(|error| {
            let hint = format!("Leave the column out with --exclude-column {}.", self.argument(step, ""));
            self.name_in_error(step, error).hint(hint)
        })
    }

    #[inline(never)]
    fn push_sent(
        &self,
        step: &Step,
        place: usize,
        stored: &[u8],
        buffers: &mut ValueBuffers,
        rows: &mut RowsBuilder,
    ) -> Result<()> {
        let ValueBuffers { nesting, sent, text } = buffers;
        let name_in_error = |error| self.name_in_error(step, error);
        sent.clear();
        text.clear();
        let mut to = SendBuffers { encoding: step.encoding, nesting, out: sent };
        step.slot.form.send(stored, &mut to).map_err(name_in_error)?;
        if step.checks_text && !stored.is_ascii() && !rows.column(place).pg_type.is_text_as_bytes() {
            print_binary(&step.slot.form.sent_type(), sent, text).map_err(name_in_error)?;
            if str::from_utf8(text).is_err() {
                let hint = format!(
                    "Correct it, or take the column's bytes with --cast {}.",
                    self.argument(step, "=bytes")
                );
                return Err(name_in_error(Error::malformed("its value is not valid UTF-8").hint(hint)));
            }
            text.clear();
        }
        let Some(pg_type) = &step.printed_as else { return rows.push_binary(place, sent) };
        print_binary(pg_type, sent, text).map_err(name_in_error)?;
        rows.push_text(place, text)
    }

    /// Whether two versions of a row have the same bytes in their key, or without one, in all columns.
    pub fn same_key(&self, old: &[u8], new: &[u8], toast: &dyn Toast, scratch: &mut Scratch) -> Result<bool> {
        let mut old = Tuple::new(old)?.within(self.width)?;
        let mut new = Tuple::new(new)?.within(self.width)?;
        let [for_old, for_new] = &mut scratch.unpackers;
        let compared = |step: &Step| step.in_key || (self.key.is_empty() && step.place.is_some());
        let end = self.steps.iter().rposition(compared).map_or(0, |last| last + 1);
        for step in &self.steps[..end] {
            let slot = &step.slot;
            let name_in_error = |error| self.name_in_error(step, error);
            let same = match (
                slot.datum(&mut old).map_err(name_in_error)?,
                slot.datum(&mut new).map_err(name_in_error)?,
            ) {
                (old, new) if !compared(step) || old == new => true,
                (Some(old), Some(new)) => {
                    for_old.payload(slot.shape, old, toast).map_err(name_in_error)?
                        == for_new.payload(slot.shape, new, toast).map_err(name_in_error)?
                }
                _ => false,
            };
            if !same {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A column that is read, as an option takes it.
    fn argument(&self, step: &Step, suffix: &str) -> String {
        column_argument(&self.table, step.place.map_or("", |place| &self.columns[place].name), suffix)
    }

    /// Names the row by its key, if it has one that can be read.
    #[cold]
    fn name_row(&self, tuple: &[u8], toast: &dyn Toast, error: Error) -> Error {
        match self.print_key(tuple, toast) {
            Ok(key) if !key.is_empty() => error.context(format!("the row with {}", key.join(" and "))),
            _ => error,
        }
    }

    /// Each column of the key, as `name = value`.
    fn print_key(&self, tuple: &[u8], toast: &dyn Toast) -> Result<Vec<String>> {
        let mut builder = RowsBuilder::new(&self.columns);
        self.push_cells(tuple, true, toast, &mut Scratch::default(), &mut builder)?;
        builder.end_row();
        let rows = builder.finish()?;
        let print = |&place: &usize| {
            let Column { name, pg_type, .. } = &self.columns[place];
            let mut text = Vec::new();
            Cells::new(pg_type, &rows.columns[place])?.print(0, &mut text)?;
            Ok(format!("{} = {:.60}", sql::readable(name), String::from_utf8_lossy(&text)))
        };
        self.key.iter().map(print).collect()
    }

    #[cold]
    fn name_in_error(&self, step: &Step, error: Error) -> Error {
        match step.place.map(|place| &self.columns[place]) {
            Some(Column { name, type_name, .. }) => {
                error.context(format!("cannot read column {name:?} of type {type_name}"))
            }
            None => error.context("cannot step over a column that is dropped or excluded"),
        }
    }
}
