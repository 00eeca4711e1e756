//! Completes changes with the generated columns that the server did not send.

use std::cell::RefCell;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, RecordBatch, UInt32Array};
use arrow_select::concat::concat;
use arrow_select::take::take;
use roaring::RoaringBitmap;

use super::pending_commit::PendingCommit;
use crate::lake::Header;
use crate::lake::header::Hole;
use crate::lake::schema_version::SchemaVersion;
use crate::model::change::after;
use crate::model::{Lsn, Op, Result};
use crate::output::{runs, value_bytes};
use crate::schema::{Evaluation, Evaluator, SourceTable};
use crate::types::{Rows, rescued};

/// How much of a batch goes into one statement.
const STATEMENT_BYTES: usize = 4 << 20;

/// Adds the generated columns to the batches of one change file.
pub(super) struct Generate<'a> {
    pub evaluator: &'a Evaluator,
    pub source: &'a SourceTable,
    pub schema_version: &'a SchemaVersion,
    pub leaf: u32,
    pub columns: &'a [usize],
    pub guessed: &'a RefCell<Guessed>,
}

/// A column has at most so many holes. After that its last hole grows, so that the header does not.
const MOST_HOLES: usize = 32;

/// The rows of a change file whose generated values may not be those that the source stored.
#[derive(Default)]
pub(super) struct Guessed {
    rows: RoaringBitmap,
    /// A position by which later changes have replaced them all.
    replaced_by: Lsn,
    /// Some may not be replaced at all.
    needs_copy: bool,
    /// How many rows of the file have been completed.
    seen: u32,
}

impl PendingCommit {
    /// Opens a hole for the guessed rows of file `number`, and shortens the holes whose rows have all been replaced. No
    /// new snapshot is needed to end them.
    pub(super) fn note_guesses(&mut self, number: u32, guessed: Guessed, names: &[&String]) -> Result<()> {
        if guessed.rows.is_empty() && self.guesses.is_empty() {
            return Ok(());
        }
        let file = self.table.file(number)?;
        let from = file.first.0;
        let last = file.last;
        if guessed.needs_copy {
            let reason = "it was locked while its generated values were needed";
            names.iter().for_each(|name| self.table.header.note_hole(from, Some(name), reason));
            self.resnapshot_reason.get_or_insert_with(|| reason.into());
        } else if !guessed.rows.is_empty() {
            names.iter().for_each(|name| add_hole(&mut self.table.header, name, from, guessed.replaced_by));
            self.guesses.push((number, guessed));
        }
        for (number, guessed) in std::mem::take(&mut self.guesses) {
            let Some(from) = self.table.files.get(&number).map(|file| file.first.0) else { continue };
            if !guessed.rows.is_subset(self.deletion_vector(number)?) {
                self.guesses.push((number, guessed));
                continue;
            }
            let is_its_own = |hole: &&mut Hole| (hole.from, hole.until) == (from, Some(guessed.replaced_by));
            self.table.header.holes.iter_mut().filter(is_its_own).for_each(|hole| hole.until = Some(last));
        }
        Ok(())
    }
}

fn add_hole(header: &mut Header, column: &String, from: Lsn, until: Lsn) {
    let mut known = header.holes.iter_mut().filter(|hole| hole.column.as_ref() == Some(column));
    match known.nth(MOST_HOLES - 1).filter(|hole| hole.until.is_some()) {
        Some(hole) => hole.until = hole.until.max(Some(until)),
        None => header.holes.push(Hole {
            from,
            until: Some(until),
            column: Some(column.clone()),
            reason: "the source no longer has these rows, and their function has been altered or depends on the session that wrote them".into(),
            superseded: false,
        }),
    }
}

impl Generate<'_> {
    /// Passes the batch on in slices that have their generated columns.
    pub fn write(
        &self,
        batch: &RecordBatch,
        write: &mut dyn FnMut(&RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let size = |row| batch.columns().iter().map(|column| value_bytes(column, row)).sum();
        runs(0..batch.num_rows(), STATEMENT_BYTES, size).try_for_each(|run| {
            let (schema, mut columns, _) = self.complete(batch.slice(run.start, run.len()))?.into_parts();
            let at = self.schema_version.change_column(after::RESCUED);
            columns[at] = rescued::without_verbatim(&columns[at])?;
            write(&RecordBatch::try_new(schema, columns)?)
        })
    }

    fn complete(&self, batch: RecordBatch) -> Result<RecordBatch> {
        let ops = batch.column(self.schema_version.change_column(after::OP)).as_string::<i32>();
        let at = self.schema_version.change_column(after::RESCUED);
        let is_row = |row: &usize| Op::from_letter(ops.value(*row)).is_some_and(Op::is_row);
        let rows: Vec<usize> = (0..batch.num_rows()).filter(is_row).collect();
        let first_row = self.guessed.borrow().seen;
        self.guessed.borrow_mut().seen += batch.num_rows() as u32;
        if rows.is_empty() || self.columns.is_empty() {
            return Ok(batch);
        }
        let xids = batch.column(self.schema_version.change_column(after::XID)).as_primitive::<Int64Type>();
        let evaluated = self.evaluator.evaluate(&Evaluation {
            source: self.source,
            leaf: self.leaf,
            columns: self.columns,
            batch: &batch,
            rescued: batch.column(at),
            xids,
            rows: &rows,
        })?;
        let mut guessed = self.guessed.borrow_mut();
        guessed.rows.extend(evaluated.guesses.rows.iter().map(|&row| first_row + row as u32));
        guessed.replaced_by = guessed.replaced_by.max(evaluated.guesses.replaced_by);
        guessed.needs_copy |= evaluated.guesses.needs_copy;
        let values = evaluated.values;
        let places: UInt32Array = (0..batch.num_rows())
            .map(|row| rows.binary_search(&row).ok().map(|place| place as u32))
            .collect();
        let spread = |part: &dyn Fn(&Rows) -> &dyn Array| {
            take(&concat(&values.iter().map(part).collect::<Vec<_>>())?, &places, None)
        };
        let mut columns = batch.columns().to_vec();
        let texts = spread(&|some| &some.rescued)?;
        for (which, &column) in self.columns.iter().enumerate() {
            let name = &self.schema_version.columns[column].name;
            columns[column] = spread(&|some| some.columns[which].as_ref())?;
            rescued::replace(&mut columns[at], name, rescued::any(&texts), |row| {
                Ok(rescued::texts(&texts, row)?.remove(name))
            })?;
        }
        Ok(RecordBatch::try_new(batch.schema(), columns)?)
    }
}
