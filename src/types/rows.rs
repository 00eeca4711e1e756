//! Collects rows of PostgreSQL's values as Arrow columns, and rescues the values that do not fit.

use std::mem::take;

use arrow_array::builder::StringBuilder;
use arrow_array::{Array, ArrayRef, StringArray};
use arrow_schema::DataType;

use super::buffers::{Buffers, Fit, not_utf8};
use super::{Column, disk, from_binary, from_text, print, rescued};
use crate::model::{Cursor, Error, Result};

/// A batch of one table's rows, as Arrow columns.
pub struct Rows {
    pub columns: Vec<ArrayRef>,
    /// For each row, NULL or a JSON object with PostgreSQL's text for the values that did not fit, by column
    /// name.
    pub rescued: StringArray,
    pub rescued_values: u64,
    pub len: usize,
}

impl Rows {
    /// Roughly what they take in PostgreSQL's pages, where each has a header and a pointer.
    pub fn bytes_on_disk(&self) -> u64 {
        let values = self.columns.iter().filter_map(|column| column.to_data().get_slice_memory_size().ok());
        (values.sum::<usize>() + 28 * self.len) as u64
    }
}

/// Builds [`Rows`], value by value. After an error from a push it holds part of a row, and should be dropped.
pub struct RowsBuilder {
    columns: Vec<ColumnBuilder>,
    /// The columns whose values differ in size.
    variable: Vec<usize>,
    /// The bytes that a row takes apart from those columns' data.
    width: usize,
    rescued: Rescued,
    len: usize,
    bytes: usize,
}

struct ColumnBuilder {
    column: Column,
    data_type: DataType,
    buffers: Buffers,
    copied_in_binary: bool,
}

/// Why the text of the column at a place is kept.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Kept {
    Rescued(usize),
    Verbatim(usize),
}

#[derive(Default)]
struct Rescued {
    /// The columns of the current row whose text is kept, with that text.
    pending: Vec<(Kept, String)>,
    /// The rows that have any, with their JSON.
    rows: Vec<(usize, String)>,
    values: u64,
    bytes: usize,
}

impl RowsBuilder {
    pub fn new(columns: &[Column]) -> Self {
        let columns: Vec<_> = columns.iter().map(ColumnBuilder::new).collect();
        let varies = |&index: &usize| {
            !columns[index].data_type.is_primitive() && columns[index].data_type != DataType::Boolean
        };
        Self {
            variable: (0..columns.len()).filter(varies).collect(),
            width: columns.iter().map(|column| column.buffers.width()).sum::<usize>() + size_of::<i32>(),
            columns,
            rescued: Rescued::default(),
            len: 0,
            bytes: 0,
        }
    }

    #[inline]
    pub fn push_null(&mut self, column: usize) {
        self.columns[column].buffers.push_null();
    }

    #[inline]
    pub fn push_binary(&mut self, column: usize, bytes: &[u8]) -> Result<()> {
        self.push_binary_inline(column, bytes)
    }

    #[inline(always)]
    fn push_binary_inline(&mut self, column: usize, bytes: &[u8]) -> Result<()> {
        let builder = &mut self.columns[column];
        match from_binary::push(&mut builder.buffers, &builder.column.pg_type, bytes) {
            Ok(Fit::Exact) => Ok(()),
            outcome => self.rescue_binary(column, outcome, bytes),
        }
    }

    /// Appends a value of a common type as it lies in a page. If this returns false, the value must be pushed
    /// in another form.
    #[inline(always)]
    pub fn push_stored(&mut self, column: usize, stored: &[u8], nesting: &mut disk::Nesting) -> Result<bool> {
        let builder = &mut self.columns[column];
        disk::push(&mut builder.buffers, &builder.column.pg_type, stored, nesting)
            .map_err(|error| builder.name_in_error(error))
    }

    pub fn push_text(&mut self, column: usize, bytes: &[u8]) -> Result<()> {
        let builder = &mut self.columns[column];
        match from_text::push(&mut builder.buffers, &builder.column.pg_type, bytes) {
            Ok(Fit::Exact) => Ok(()),
            outcome => self.rescue(column, outcome.map(|fit| (fit, bytes.to_vec()))),
        }
    }

    /// Appends the text of a value of another type, and rescues it if it is no value of this column's type.
    pub fn push_foreign_text(&mut self, column: usize, bytes: &[u8]) -> Result<()> {
        self.push_text(column, bytes).or_else(|_| self.push_rescued(column, bytes))
    }

    /// Leaves the column NULL, and puts the text in the row's `_rescued`.
    pub fn push_rescued(&mut self, column: usize, text: &[u8]) -> Result<()> {
        self.rescue(column, Ok((Fit::Unfit, text.to_vec())))
    }

    /// Besides a push, keeps the value's own text in `_rescued` until [`rescued::without_verbatim`].
    pub fn keep_verbatim(&mut self, column: usize, text: Vec<u8>) -> Result<()> {
        let text = String::from_utf8(text).map_err(|_| self.columns[column].name_in_error(not_utf8()))?;
        self.rescued.pending.push((Kept::Verbatim(column), text));
        Ok(())
    }

    pub fn column(&self, column: usize) -> &Column {
        &self.columns[column].column
    }

    /// Ends a row, after exactly one push for each column, in any order.
    #[inline]
    pub fn end_row(&mut self) {
        if !self.rescued.pending.is_empty() {
            self.end_rescued_row();
        }
        self.len += 1;
        let variable: usize =
            self.variable.iter().map(|&column| self.columns[column].buffers.variable_bytes()).sum();
        self.bytes = self.len * self.width + variable + self.rescued.bytes;
    }

    /// Reads one tuple of a binary `COPY` that selected each [`Column::copy_expression`], from its field
    /// count on.
    pub fn push_copy_row(&mut self, row: &mut Cursor<'_>) -> Result<()> {
        let fields = usize::from(row.u16()?);
        if fields != self.columns.len() {
            return Err(Error::malformed(format!("a row has {fields} fields, not {}", self.columns.len())));
        }
        for column in 0..fields {
            match row.value().map_err(|error| self.columns[column].name_in_error(error))? {
                Some(bytes) if self.columns[column].copied_in_binary => {
                    self.push_binary_inline(column, bytes)?
                }
                Some(bytes) => self.push_text(column, bytes)?,
                None => self.push_null(column),
            }
        }
        self.end_row();
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// About how many bytes of Arrow data the ended rows take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Hands the rows over, and leaves the builder empty.
    pub fn finish(&mut self) -> Result<Rows> {
        let len = take(&mut self.len);
        let rescued = take(&mut self.rescued);
        self.bytes = 0;
        let columns = self
            .columns
            .iter_mut()
            .map(|column| column.finish(len).map_err(|error| column.name_in_error(error)));
        Ok(Rows {
            columns: columns.collect::<Result<_>>()?,
            rescued_values: rescued.values,
            rescued: rescued.finish(len)?,
            len,
        })
    }

    #[cold]
    fn rescue_binary(&mut self, column: usize, outcome: Result<Fit>, bytes: &[u8]) -> Result<()> {
        let mut text = Vec::new();
        let outcome = outcome.and_then(|fit| {
            print::value(&self.columns[column].column.pg_type, bytes, &mut text).map(|()| fit)
        });
        self.rescue(column, outcome.map(|fit| (fit, text)))
    }

    #[cold]
    fn rescue(&mut self, column: usize, outcome: Result<(Fit, Vec<u8>)>) -> Result<()> {
        let builder = &mut self.columns[column];
        let (fit, text) = outcome.map_err(|error| builder.name_in_error(error))?;
        if fit == Fit::Unfit {
            builder.buffers.truncate(self.len);
            builder.buffers.push_null();
        }
        self.rescued.pending.push((
            Kept::Rescued(column),
            String::from_utf8(text).map_err(|_| builder.name_in_error(not_utf8()))?,
        ));
        Ok(())
    }

    #[cold]
    fn end_rescued_row(&mut self) {
        let Rescued { pending, rows, values, bytes } = &mut self.rescued;
        // Rows are found by comparing this text, so it must not depend on the order of the pushes.
        pending.sort_unstable();
        *values += pending.iter().filter(|(kept, _)| matches!(kept, Kept::Rescued(_))).count() as u64;
        let members = pending.drain(..).map(|(kept, text)| match kept {
            Kept::Rescued(column) => (self.columns[column].column.name.clone(), text),
            Kept::Verbatim(column) => (rescued::verbatim_key(&self.columns[column].column.name), text),
        });
        let json = members.collect::<serde_json::Value>().to_string();
        *bytes += json.len();
        rows.push((self.len, json));
    }
}

impl ColumnBuilder {
    fn new(column: &Column) -> Self {
        let data_type = column.pg_type.data_type();
        let copied_in_binary = column.is_copied_in_binary();
        Self { column: column.clone(), buffers: Buffers::new(&data_type), data_type, copied_in_binary }
    }

    fn finish(&mut self, len: usize) -> Result<ArrayRef> {
        // Whatever a failed push left behind goes first.
        self.buffers.truncate(len);
        let array = self.buffers.finish(&self.data_type)?;
        if array.len() == len { Ok(array) } else { Err(Error::malformed("a row has no value for it")) }
    }

    #[cold]
    fn name_in_error(&self, error: Error) -> Error {
        error.context(format!("cannot read column {:?} of type {}", self.column.name, self.column.type_name))
    }
}

impl Rescued {
    fn finish(self, len: usize) -> Result<StringArray> {
        if self.rows.is_empty() {
            return Ok(StringArray::new_null(len));
        }
        if i32::try_from(self.bytes).is_err() {
            return Err(Error::refused(
                "the rescued values of one row take more than the 2 GiB that an Arrow array can hold",
            ));
        }
        let mut array = StringBuilder::with_capacity(len, self.bytes);
        let mut next = 0;
        for (row, json) in self.rows {
            array.append_nulls(row - next);
            array.append_value(json);
            next = row + 1;
        }
        array.append_nulls(len - next);
        Ok(array.finish())
    }
}
