//! Edits `_rescued`, where rows are put together from other rows.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, StringArray};
use serde_json::{Map, Value};

use super::Cells;
use crate::model::{Error, Result, TableName};

/// PostgreSQL's text, by column name.
pub type Texts = Map<String, Value>;

/// Empty for nearly every row.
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

/// Sets or removes one column's text in every row. Unless `adds`, `text` gives none.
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

/// Puts PostgreSQL's text for a value in `out`, whether it was rescued or not, and says whether it is not NULL.
pub fn print(
    cells: &Cells<'_>,
    rescued: &dyn Array,
    name: &str,
    row: usize,
    out: &mut Vec<u8>,
) -> Result<bool> {
    out.clear();
    match texts(rescued, row)?.get(name).and_then(Value::as_str) {
        Some(text) => out.extend_from_slice(text.as_bytes()),
        None if cells.is_null(row) => return Ok(false),
        None => cells.print(row, out)?,
    }
    Ok(true)
}

/// The column and the text of the first value that was rescued.
pub fn first(rescued: &dyn Array) -> Result<Option<(String, Value)>> {
    let row = any(rescued).then(|| (0..rescued.len()).find(|&row| rescued.is_valid(row))).flatten();
    Ok(row.map(|row| texts(rescued, row)).transpose()?.and_then(|texts| texts.into_iter().next()))
}

/// The option that makes room for any value of a column.
pub fn cast_to_text(table: &TableName, column: &str) -> String {
    let column = column.strip_prefix("_before.").unwrap_or(column);
    format!("--cast {}", column_argument(table, column, "=text"))
}

/// Names a column as a shell must be given it.
pub fn column_argument(table: &TableName, column: &str, suffix: &str) -> String {
    let argument = format!("{table}.{}{suffix}", crate::model::sql::readable(column));
    if argument.contains('"') { format!("'{}'", argument.replace('\'', "'\\''")) } else { argument }
}

/// For `--strict`.
pub fn refuse(rescued: &dyn Array, table: &TableName) -> Result<()> {
    let Some((column, text)) = first(rescued)? else { return Ok(()) };
    let shown: String = text.as_str().unwrap_or_default().chars().take(60).collect();
    Err(Error::refused(format!(
        "the column {column} of {table} has a value that its Arrow type cannot hold: {shown}"
    ))
    .hint(format!(
        "Pass {}, or leave --strict out to have the value kept in _rescued.",
        cast_to_text(table, &column)
    )))
}
