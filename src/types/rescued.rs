//! Reads and edits `_rescued`, the column that has PostgreSQL's text for the values that did not fit their
//! Arrow type.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, StringArray};
use serde_json::{Map, Value};

use super::{Cells, Column, Digits};
use crate::model::{Error, Result, TableName};

/// One row's rescued values: PostgreSQL's text, by column name.
pub type Texts = Map<String, Value>;

/// One row's rescued values. Nearly every row has none.
pub fn texts(rescued: &dyn Array, row: usize) -> Result<Texts> {
    match rescued.as_string_opt::<i32>().filter(|_| rescued.is_valid(row)) {
        Some(column) => serde_json::from_str(column.value(row))
            .map_err(|_| Error::malformed("a _rescued value is not a JSON object")),
        None => Ok(Texts::new()),
    }
}

pub fn any(rescued: &dyn Array) -> bool {
    rescued.null_count() < rescued.len()
}

/// The rows that have a rescued value.
pub fn rows(rescued: &dyn Array) -> impl Iterator<Item = usize> {
    (0..if any(rescued) { rescued.len() } else { 0 }).filter(|&row| rescued.is_valid(row))
}

/// Builds the column from each row's texts.
pub fn column(rows: usize, mut texts: impl FnMut(usize) -> Result<Texts>) -> Result<ArrayRef> {
    let json = |texts: Texts| (!texts.is_empty()).then(|| Value::Object(texts).to_string());
    Ok(Arc::new((0..rows).map(|row| texts(row).map(json)).collect::<Result<StringArray>>()?))
}

/// Keeps the columns that have a new name, under that name.
pub fn rename(rescued: &ArrayRef, names: &[(String, String)]) -> Result<ArrayRef> {
    if !any(rescued) {
        return Ok(Arc::clone(rescued));
    }
    column(rescued.len(), |row| {
        let old = texts(rescued, row)?;
        Ok(names.iter().filter_map(|(from, to)| Some((to.clone(), old.get(from)?.clone()))).collect())
    })
}

/// Puts each row's texts in the order of their `rank`, so that equal rows have an equal `_rescued`.
pub fn sort(rescued: &mut ArrayRef, rank: impl Fn(&str) -> usize) -> Result<()> {
    if any(rescued) {
        *rescued = column(rescued.len(), |row| {
            let mut texts: Vec<_> = texts(rescued, row)?.into_iter().collect();
            texts.sort_by_key(|(name, _)| rank(name));
            Ok(texts.into_iter().collect())
        })?;
    }
    Ok(())
}

/// Sets or removes one column's text in every row. If `adds` is false, `text` must give none.
pub fn replace(
    rescued: &mut ArrayRef,
    name: &str,
    adds: bool,
    text: impl Fn(usize) -> Result<Option<Value>>,
) -> Result<()> {
    if adds || any(rescued) {
        *rescued = column(rescued.len(), |row| {
            let mut texts = texts(rescued, row)?;
            texts.shift_remove(name);
            texts.extend(text(row)?.map(|text| (name.to_owned(), text)));
            Ok(texts)
        })?;
    }
    Ok(())
}

/// Puts PostgreSQL's text for a value in `out`, whether it was rescued or not. Returns false for NULL.
pub fn print(
    cells: &Cells<'_>,
    rescued: &dyn Array,
    name: &str,
    row: usize,
    out: &mut Vec<u8>,
) -> Result<bool> {
    out.clear();
    let texts = texts(rescued, row)?;
    let verbatim = || (!texts.is_empty()).then(|| texts.get(&verbatim_key(name))).flatten();
    match texts.get(name).or_else(verbatim).and_then(Value::as_str) {
        Some(text) => out.extend_from_slice(text.as_bytes()),
        None if cells.is_null(row) => return Ok(false),
        None => cells.print(row, out)?,
    }
    Ok(true)
}

/// The key of a text that is kept only for a while. No column's name has a NUL, so it cannot clash.
pub(super) fn verbatim_key(name: &str) -> String {
    format!("\0{name}")
}

/// Takes out what [`RowsBuilder::keep_verbatim`](super::RowsBuilder::keep_verbatim) has put in, which is
/// never stored.
pub fn without_verbatim(rescued: &ArrayRef) -> Result<ArrayRef> {
    if !any(rescued) {
        return Ok(Arc::clone(rescued));
    }
    column(rescued.len(), |row| {
        Ok(texts(rescued, row)?.into_iter().filter(|(name, _)| !name.starts_with('\0')).collect())
    })
}

/// The column and the text of the first value that was rescued.
pub fn first(rescued: &dyn Array) -> Result<Option<(String, Value)>> {
    Ok(rows(rescued)
        .next()
        .map(|row| texts(rescued, row))
        .transpose()?
        .and_then(|texts| texts.into_iter().next()))
}

/// The option that makes room for any value of a column.
pub fn cast_to_text(table: &TableName, column: &str) -> String {
    let column = column.strip_prefix("_before.").unwrap_or(column);
    format!("--cast {}", column_argument(table, column, "=text"))
}

/// Names a column as a shell must be given it.
pub fn column_argument(table: &TableName, column: &str, suffix: &str) -> String {
    let argument = format!("{table}.{}{suffix}", crate::model::sql::readable(column));
    if argument.contains('"') { crate::model::shell_word(&argument) } else { argument }
}

/// The start of a rescued text, for a message.
pub fn excerpt(text: &Value) -> String {
    text.as_str().unwrap_or_default().chars().take(60).collect()
}

/// Fails if a value has been rescued, for `--strict`.
pub fn refuse(rescued: &dyn Array, table: &TableName) -> Result<()> {
    first(rescued)?.map_or(Ok(()), |(column, text)| Err(refusal(table, &column, &text)))
}

/// As [`refuse`], for a lake, which takes a number with too many digits by widening its column.
pub fn refuse_unless_widened(rescued: &dyn Array, columns: &[Column], table: &TableName) -> Result<()> {
    for row in rows(rescued) {
        for (name, text) in texts(rescued, row)? {
            let column =
                columns.iter().find(|column| column.name == name && column.pg_type.has_auto_decimal());
            let measured = column.map(|column| Digits::of_texts(column, text.as_str())).transpose()?;
            if !measured.is_some_and(|(digits, is_held)| is_held && !digits.has_special) {
                return Err(refusal(table, &name, &text));
            }
        }
    }
    Ok(())
}

fn refusal(table: &TableName, column: &str, text: &Value) -> Error {
    Error::refused(format!(
        "the column {column} of {table} has a value that its Arrow type cannot hold: {}",
        excerpt(text)
    ))
    .hint(format!(
        "Pass {}, or leave --strict out to have the value kept in _rescued.",
        cast_to_text(table, column)
    ))
}

/// Warns a library's user of rescued values, once for each column.
#[derive(Default)]
pub struct Warnings {
    warned: HashSet<(TableName, String)>,
}

impl Warnings {
    /// Warns of the columns that have their first rescued value. `is_kept` says whether the user is given
    /// `rescued`.
    pub fn note(&mut self, table: &TableName, rescued: &dyn Array, is_kept: bool) {
        let way_out = match is_kept {
            true => "_rescued has its exact text.",
            false => {
                "The rows had begun without _rescued. For the exact text, read again with the option `rescued` on."
            }
        };
        for (column, text) in rows(rescued).flat_map(|row| texts(rescued, row).unwrap_or_default()) {
            if self.warned.insert((table.clone(), column.clone())) {
                tracing::warn!(
                    "the column {column} of {table} cannot hold the value {}, and has NULL or the nearest value in the place of each such one\n  {way_out}",
                    excerpt(&text)
                );
            }
        }
    }
}
