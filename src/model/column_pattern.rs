//! Names columns as `TABLE.COLUMN`, where both parts are patterns.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::selection::{FOR_ABSENT, did_you_mean};
use super::{Error, Pattern, Result, TableName, sql};

/// In the place of a pattern, it lifts the exclusions that are remembered.
const NONE: &str = "none";

/// A pattern of columns, as `--exclude-column` and `--cast` take it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct ColumnPattern {
    table: Pattern,
    column: Pattern,
}

impl ColumnPattern {
    /// Matches this one column.
    pub fn exactly(table: &TableName, column: &str) -> Result<Self> {
        Ok(Self { table: table.sql().parse()?, column: sql::identifier(column).parse()? })
    }

    /// Whether the pattern is the word `none`, which matches nothing.
    pub fn lifts(&self) -> bool {
        self.table.lifts()
    }

    pub fn is_about_every_table(&self) -> bool {
        self.table.matches_everything()
    }

    /// Fails if a rule that matches none of `columns` is likely to be a typing error, which could let a secret
    /// through. A rule with a wildcard may be meant for future columns, unless only case keeps it from matching.
    pub fn require_match<'a>(
        &self,
        columns: impl Iterator<Item = (&'a TableName, &'a str)> + Clone,
    ) -> Result<()> {
        let is_missed = |(table, column): (&TableName, &str)| {
            (self.table.matches(table) || self.table.matches_folded(table))
                && self.column.likeness(column) >= 1.0
        };
        let is_exact = self.table.is_exact() && self.column.is_exact();
        let is_for_later = || !is_exact && !columns.clone().any(is_missed);
        if self.lifts()
            || columns.clone().any(|(table, column)| self.matches(table, column))
            || is_for_later()
        {
            return Ok(());
        }
        let rate = |(table, column): (&TableName, &str)| {
            let of_table = if self.table.matches(table) { 1.0 } else { self.table.likeness(&table.table) };
            (of_table * self.column.likeness(column), format!("{table}.{}", sql::readable(column)))
        };
        let hint = did_you_mean(columns.map(rate))
            .unwrap_or_else(|| "Check the spelling. Capitals need \"double quotes\", as in SQL.".into());
        Err(Error::refused(format!("no column of the selected tables matches {self}"))
            .hint(hint)
            .hint(FOR_ABSENT))
    }

    pub fn is_about(&self, table: &TableName) -> bool {
        self.table.matches(table)
    }

    pub fn matches(&self, table: &TableName, column: &str) -> bool {
        self.table.matches(table) && self.names(column)
    }

    /// Whether it matches a column of this name in some table.
    pub fn names(&self, column: &str) -> bool {
        self.column.matches(&TableName { schema: String::new(), table: column.to_owned() })
    }
}

impl FromStr for ColumnPattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text == NONE {
            return Ok(Self { table: "".parse()?, column: "".parse()? });
        }
        let unquoted = |&(at, _): &(usize, &str)| text[..at].matches('"').count().is_multiple_of(2);
        let (dot, _) =
            text.rmatch_indices('.').find(unquoted).filter(|&(dot, _)| dot > 0).ok_or_else(|| {
                let column = text.trim_start_matches('.');
                Error::usage(format!("write TABLE.COLUMN, or for that column of every table, '*.{column}'"))
            })?;
        Ok(Self { table: text[..dot].parse()?, column: text[dot + 1..].parse()? })
    }
}

impl fmt::Display for ColumnPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.lifts() { f.write_str(NONE) } else { write!(f, "{}.{}", self.table, self.column) }
    }
}

impl From<ColumnPattern> for String {
    fn from(pattern: ColumnPattern) -> Self {
        pattern.to_string()
    }
}

impl TryFrom<String> for ColumnPattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}
