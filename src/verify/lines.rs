//! A row as a line of `COPY`'s text format, which both sides are brought into.

use std::slice;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, StringArray};
use serde_json::{Map, Value};

use crate::model::{Error, Result};
use crate::types::{Cells, Column, PgType, RowsBuilder};

const NULL: &[u8] = b"\\N";
/// The bytes that `COPY` escapes, with the letter that it writes after the backslash.
const ESCAPES: [(u8, u8); 7] =
    [(b'\\', b'\\'), (8, b'b'), (b'\t', b't'), (b'\n', b'n'), (11, b'v'), (12, b'f'), (b'\r', b'r')];

/// Takes each line, without its line break.
pub type Lines<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

/// Prints the rows of one part, batch after batch.
pub struct LinePrinter<'a> {
    columns: &'a [Column],
    /// The places of the rows to print, unless all are wanted.
    wanted: Option<&'a [u32]>,
    next_place: u32,
    line: Vec<u8>,
}

/// A batch that is ready to be printed.
struct BatchPrinter<'a> {
    columns: &'a [Column],
    cells: Vec<Cells<'a>>,
    rescued: &'a StringArray,
}

impl<'a> LinePrinter<'a> {
    pub fn new(columns: &'a [Column], wanted: Option<&'a [u32]>) -> Self {
        Self { columns, wanted, next_place: 0, line: Vec::new() }
    }

    /// `arrays` are the table's columns, and then `_rescued`.
    pub fn print_batch(&mut self, arrays: &[ArrayRef], lines: Lines<'_>) -> Result<()> {
        let batch = BatchPrinter::new(self.columns, arrays)?;
        for row in 0..batch.rescued.len() {
            if self.wanted.is_none_or(|wanted| wanted.contains(&self.next_place)) {
                batch.print_row(row, &mut self.line)?;
                lines(&self.line)?;
            }
            self.next_place = self.next_place.wrapping_add(1);
        }
        Ok(())
    }
}

impl<'a> BatchPrinter<'a> {
    fn new(columns: &'a [Column], arrays: &'a [ArrayRef]) -> Result<Self> {
        let cells = columns.iter().zip(arrays).map(|(column, array)| Cells::new(&column.pg_type, array));
        let rescued = arrays.get(columns.len()).and_then(|array| array.as_string_opt());
        let rescued = rescued.ok_or_else(|| Error::malformed("the rows lack _rescued"))?;
        Ok(Self { columns, cells: cells.collect::<Result<_>>()?, rescued })
    }

    /// Replaces what `line` holds. There is no line break at the end.
    fn print_row(&self, row: usize, line: &mut Vec<u8>) -> Result<()> {
        line.clear();
        let texts = self.rescued.is_valid(row).then(|| self.rescued.value(row));
        // Where it is not an object, the values that it should hold show as different.
        let texts = texts.and_then(|json| serde_json::from_str::<Map<String, Value>>(json).ok());
        for (at, (cells, column)) in self.cells.iter().zip(self.columns).enumerate() {
            if at > 0 {
                line.push(b'\t');
            }
            let start = line.len();
            match texts.as_ref().and_then(|texts| texts.get(&column.name)?.as_str()) {
                Some(text) => print_rescued(column, text, printed(cells, row)?, line),
                None if cells.is_null(row) => {
                    line.extend_from_slice(NULL);
                    continue;
                }
                None => cells.print(row, line)?,
            }
            escape(line, start);
        }
        Ok(())
    }
}

fn printed(cells: &Cells<'_>, row: usize) -> Result<Option<Vec<u8>>> {
    let mut text = Vec::new();
    (!cells.is_null(row)).then(|| cells.print(row, &mut text).map(|()| text)).transpose()
}

/// The text counts, but most readers see only the column, so that must hold what stands in for the text.
#[cold]
fn print_rescued(column: &Column, text: &str, held: Option<Vec<u8>>, line: &mut Vec<u8>) {
    let stand_in = || {
        let mut builder = RowsBuilder::new(slice::from_ref(column));
        builder.push_text(0, text.as_bytes())?;
        builder.end_row();
        printed(&Cells::new(&column.pg_type, &builder.finish()?.columns[0])?, 0)
    };
    line.extend_from_slice(text.as_bytes());
    // A lake can have rows from before a cast to a decimal rounded, which hold NULL.
    let is_unrounded = held.is_none() && matches!(column.pg_type, PgType::Cast { .. });
    if !is_unrounded && !stand_in().is_ok_and(|expected| expected == held) {
        line.extend_from_slice(b" in _rescued, beside ");
        line.extend_from_slice(held.as_deref().unwrap_or(b"NULL"));
    }
}

#[inline]
pub fn escape(line: &mut Vec<u8>, start: usize) {
    // Having no early exit lets this run on many bytes at once.
    if line[start..].iter().fold(false, |found, byte| found | matches!(byte, 8..=13 | b'\\')) {
        for byte in line.split_off(start) {
            match ESCAPES.iter().find(|(plain, _)| *plain == byte) {
                Some(&(_, letter)) => line.extend([b'\\', letter]),
                None => line.push(byte),
            }
        }
    }
}

pub fn fields(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b'\t')
}

/// The value of a field; `None` for NULL.
pub fn unescape(field: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = field.iter().copied();
    let mut value = Vec::new();
    while let Some(byte) = bytes.next() {
        let letter = if byte == b'\\' { bytes.next() } else { None };
        value
            .push(ESCAPES.iter().find(|(_, known)| Some(*known) == letter).map_or(byte, |(plain, _)| *plain));
    }
    (field != NULL).then_some(value)
}
