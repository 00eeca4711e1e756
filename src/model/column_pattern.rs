//! Names columns as `TABLE.COLUMN`, where both parts are patterns.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Error, Pattern, Result, TableName};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct ColumnPattern {
    table: Pattern,
    column: Pattern,
}

impl ColumnPattern {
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
        let unquoted = |&(at, _): &(usize, &str)| text[..at].matches('"').count().is_multiple_of(2);
        let (dot, _) = text.rmatch_indices('.').find(unquoted).ok_or_else(|| {
            Error::usage(format!("write TABLE.COLUMN, or for that column of every table, '*.{text}'"))
        })?;
        Ok(Self { table: text[..dot].parse()?, column: text[dot + 1..].parse()? })
    }
}

impl fmt::Display for ColumnPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.table, self.column)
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
