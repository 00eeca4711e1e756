//! Reads the tuples of one heap as the rows of a table.

use super::form::{Form, SendBuffers, Slot};
use super::tuple::Tuple;
use super::varlena::{Toast, Unpacker};
use crate::model::{Error, Result};
use crate::types::disk::{self, Encoding, Nesting};
use crate::types::{Column, PgType, RowsBuilder, print_binary};

/// A column of the heap, and its place in the rows if it is read.
pub struct HeapColumn {
    pub slot: Slot,
    pub place: Option<usize>,
}

/// Decodes the tuples of one heap. Two decoders are equal if they read tuples alike.
#[derive(Debug, PartialEq)]
pub struct RowDecoder {
    columns: Vec<Column>,
    key: Vec<usize>,
    full: bool,
    encoding: Encoding,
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
    in_key: bool,
    /// The builder may take the stored form as it is.
    direct: bool,
    /// For a column that a server gives as text: the type whose printer turns the sent form into that text.
    printed_as: Option<PgType>,
}

/// The buffers of one thread.
#[derive(Default)]
pub struct Scratch {
    unpackers: [Unpacker; 2],
    nesting: Nesting,
    sent: Vec<u8>,
    text: Vec<u8>,
}

impl RowDecoder {
    pub fn new(
        columns: Vec<Column>,
        sources: Vec<HeapColumn>,
        key: Vec<usize>,
        full: bool,
        encoding: Encoding,
    ) -> Self {
        let width = sources.len();
        let read = sources.iter().rposition(|source| source.place.is_some()).map_or(0, |last| last + 1);
        let step = |HeapColumn { slot, place }| Step {
            in_key: place.is_some_and(|place| key.contains(&place)),
            direct: matches!(&slot.form, Form::Base(base) if encoding.is_utf8() || !disk::has_text(base)),
            printed_as: place
                .filter(|&place| !columns[place].pg_type.has_binary_decoder())
                .map(|_| slot.form.sent_type()),
            slot,
            place,
        };
        let steps = sources.into_iter().take(read).map(step).collect();
        Self { full: full || key.is_empty(), columns, key, encoding, steps, width }
    }

    /// The columns as a server gives them, before any cast other than one to `bytes`.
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

    /// Pushes a cell into each of the builder's first columns, which are [`Self::columns`] or casts of them,
    /// and does not end the row. With `only_key`, those outside the key are NULL.
    pub fn push(
        &self,
        tuple: &[u8],
        only_key: bool,
        toast: &dyn Toast,
        scratch: &mut Scratch,
        rows: &mut RowsBuilder,
    ) -> Result<()> {
        let mut tuple = Tuple::new(tuple)?.within(self.width)?;
        let Scratch { unpackers: [unpacker, _], nesting, sent, text } = scratch;
        for step in &self.steps {
            let datum = step.slot.datum(&mut tuple).map_err(|error| self.name_in_error(step, error))?;
            let Some(place) = step.place else { continue };
            let Some(datum) = datum.filter(|_| step.in_key || !only_key) else {
                rows.push_null(place);
                continue;
            };
            let stored = unpacker
                .payload(step.slot.shape, datum, toast)
                .map_err(|error| self.name_in_error(step, error))?;
            if !(step.direct && rows.push_stored(place, stored, nesting)?) {
                self.push_sent(
                    step,
                    place,
                    stored,
                    SendBuffers { encoding: self.encoding, nesting, out: sent },
                    text,
                    rows,
                )?;
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn push_sent(
        &self,
        step: &Step,
        place: usize,
        stored: &[u8],
        mut to: SendBuffers<'_>,
        text: &mut Vec<u8>,
        rows: &mut RowsBuilder,
    ) -> Result<()> {
        to.out.clear();
        step.slot.form.send(stored, &mut to).map_err(|error| self.name_in_error(step, error))?;
        let Some(pg_type) = &step.printed_as else { return rows.push_binary(place, to.out) };
        text.clear();
        print_binary(pg_type, to.out, text).map_err(|error| self.name_in_error(step, error))?;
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
