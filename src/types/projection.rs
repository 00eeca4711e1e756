//! Gives the rows of an output the columns and types that the user has chosen.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_schema::Field;

use super::{Column, ColumnRules, PgType, Width, convert, native, rescued};
use crate::model::{Error, Result, TableName};

/// The user's choices about the columns of an output.
#[derive(Clone, Default)]
pub struct ColumnOptions {
    pub rules: ColumnRules,
    /// Use Arrow's own types for uuid, time and JSON.
    pub native: bool,
    /// A value that must be rescued is an error.
    pub strict: bool,
    /// Just the columns of these names, in this order.
    pub only: Option<Vec<String>>,
}

impl ColumnOptions {
    /// `numeric=text` also reaches the decimals that a lake has inside arrays, ranges and composites.
    fn cast(&self, table: &TableName, column: &Column) -> Result<Column> {
        let cast = self.rules.cast(table, column, false)?;
        Ok(if self.rules.keeps_numeric_text(table, column) { cast.with_width(Width::Text) } else { cast })
    }

    fn numerics(&self, table: &TableName, columns: &[Column]) -> Vec<usize> {
        let is_open = |column: &Column| {
            column.pg_type.width() == Some(Width::Text) && !self.rules.keeps_numeric_text(table, column)
        };
        (0..columns.len()).filter(|&at| is_open(&columns[at])).collect()
    }

    /// Where the columns that are wanted stand among a table's, in the order in which they are wanted.
    pub fn kept(&self, table: &TableName, from: &[Column]) -> Result<Vec<usize>> {
        let Some(only) = &self.only else {
            return Ok((0..from.len()).filter(|&at| !self.rules.excludes(table, &from[at].name)).collect());
        };
        let find = |(at, name): (usize, &String)| {
            if only[..at].contains(name) {
                return Err(
                    Error::usage(format!("the column {name} is asked for twice")).hint("Name it once.")
                );
            }
            from.iter().position(|column| column.name == *name).ok_or_else(|| {
                let names: Vec<_> = from.iter().map(|column| column.name.as_str()).collect();
                Error::refused(format!("{table} has no column {name}"))
                    .hint(format!("It has {}.", names.join(", ")))
            })
        };
        match only.is_empty() {
            true => {
                Err(Error::usage("the list of columns is empty").hint("Name one at least, or give no list."))
            }
            false => only.iter().enumerate().map(find).collect(),
        }
    }
}

/// Turns rows of one table's columns into rows of the chosen columns and types.
#[derive(Clone)]
pub struct Projection {
    table: TableName,
    from: Vec<Column>,
    /// The place in `from` of each of `columns`.
    kept: Vec<usize>,
    pub columns: Vec<Column>,
    /// The places of the columns whose numerics are strings so far, and that the user has not asked to stay
    /// so.
    pub numerics: Vec<usize>,
    native: bool,
    strict: bool,
}

impl Projection {
    pub fn new(column_options: &ColumnOptions, table: &TableName, from: &[Column]) -> Result<Self> {
        let kept = column_options.kept(table, from)?;
        if kept.is_empty() {
            return Err(Error::usage(format!("--exclude-column leaves {table} no column"))
                .hint("Leave the table out with -T."));
        }
        let columns =
            kept.iter().map(|&at| column_options.cast(table, &from[at])).collect::<Result<Vec<_>>>();
        let columns = columns.map_err(|error| error.context(format!("cannot apply --cast to {table}")))?;
        Ok(Self {
            table: table.clone(),
            from: from.to_vec(),
            kept,
            numerics: column_options.numerics(table, &columns),
            columns,
            native: column_options.native,
            strict: column_options.strict,
        })
    }

    /// The projection for columns that have been chosen and cast already.
    pub fn whole(column_options: &ColumnOptions, table: &TableName, columns: &[Column]) -> Self {
        Self {
            table: table.clone(),
            from: columns.to_vec(),
            kept: (0..columns.len()).collect(),
            columns: columns.to_vec(),
            numerics: column_options.numerics(table, columns),
            native: column_options.native,
            strict: column_options.strict,
        }
    }

    /// A second projection, which takes this one's rows and gives the named columns their widths.
    pub fn then_widths(&self, widths: &BTreeMap<String, Width>) -> Self {
        let widened = |column: &Column| {
            widths.get(&column.name).map_or_else(|| column.clone(), |&width| column.with_width(width))
        };
        Self {
            table: self.table.clone(),
            from: self.columns.clone(),
            kept: (0..self.columns.len()).collect(),
            columns: self.columns.iter().map(widened).collect(),
            numerics: Vec::new(),
            ..*self
        }
    }

    /// Whether the same values are rescued as before.
    pub fn keeps_rescues(&self) -> bool {
        self.from == self.columns
            && !(self.native && self.columns.iter().any(|column| column.pg_type == PgType::Time))
    }

    /// The fields of `columns`, given a name for each of the original ones.
    pub fn fields(&self, names: &[String]) -> Vec<Field> {
        let field = |(column, &at): (&Column, &usize)| self.field(column).with_name(&names[at]);
        self.columns.iter().zip(&self.kept).map(field).collect()
    }

    pub fn field(&self, column: &Column) -> Field {
        if self.native { native::field(&column.pg_type, &column.field()) } else { column.field() }
    }

    /// Projects the arrays, and updates `rescued`, in which the columns' names have `prefix` before them.
    pub fn apply(&self, arrays: &[ArrayRef], rescued: &mut ArrayRef, prefix: &str) -> Result<Vec<ArrayRef>> {
        let key = |at: usize| format!("{prefix}{}", self.from[at].name);
        if rescued::any(rescued) {
            let mut left_out = (0..self.from.len()).filter(|at| !self.kept.contains(at));
            left_out.try_for_each(|at| rescued::replace(rescued, &key(at), false, |_| Ok(None)))?;
        }
        let mut projected = Vec::with_capacity(self.columns.len() + 1);
        for (to, &at) in self.columns.iter().zip(&self.kept) {
            let from = &self.from[at];
            let array = &arrays[at];
            let key = key(at);
            let array = if to == from { Arc::clone(array) } else { convert(from, to, array, rescued, &key)? };
            let converted = native::array(&array, self.field(to).data_type())?;
            if converted.null_count() > array.null_count() {
                let text = |row| {
                    (array.is_valid(row) && converted.is_null(row))
                        .then(|| array.as_string::<i32>().value(row).into())
                };
                rescued::replace(rescued, &key, true, |row| Ok(text(row)))?;
            }
            projected.push(converted);
        }
        if self.from != self.columns {
            // A row's own texts come before those that have a prefix.
            let others = if prefix.is_empty() { usize::MAX } else { 0 };
            let place = |name: &str| {
                self.from.iter().position(|column| Some(&*column.name) == name.strip_prefix(prefix))
            };
            rescued::sort(rescued, |name| place(name).map_or(others, |at| at + 1))?;
        }
        Ok(projected)
    }

    /// Under `--strict`, fails if a value has been rescued.
    pub fn check(&self, rescued: &ArrayRef) -> Result<()> {
        if self.strict { rescued::refuse(rescued, &self.table) } else { Ok(()) }
    }
}
