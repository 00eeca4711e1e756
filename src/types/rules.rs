//! The user's choices about columns: which to leave out, and which to cast.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Column, PgType, cast};
use crate::model::{ColumnPattern, Context, Error, Result, TableName};

/// The `--exclude-column` and `--cast` options.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ColumnRules {
    #[schemars(with = "Vec<String>")]
    pub exclude: Vec<ColumnPattern>,
    #[schemars(with = "Vec<String>")]
    pub casts: Vec<CastRule>,
}

/// One `--cast` option.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct CastRule {
    text: String,
    subject: Subject,
    to: PgType,
    /// It comes from a settings file, which serves many tables, so it need not match a column.
    standing: bool,
}

impl PartialEq for CastRule {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Subject {
    Column(Box<ColumnPattern>),
    /// A type, as `format_type` spells it.
    Type(String),
}

const ALIASES: [(&str, &str); 16] = [
    ("bool", "boolean"),
    ("int", "integer"),
    ("int2", "smallint"),
    ("int4", "integer"),
    ("int8", "bigint"),
    ("float4", "real"),
    ("float8", "double precision"),
    ("decimal", "numeric"),
    ("varchar", "character varying"),
    ("char", "character"),
    ("bpchar", "character"),
    ("varbit", "bit varying"),
    ("time", "time without time zone"),
    ("timetz", "time with time zone"),
    ("timestamp", "timestamp without time zone"),
    ("timestamptz", "timestamp with time zone"),
];

impl FromStr for CastRule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (subject, to) = text.rsplit_once('=').filter(|(subject, _)| !subject.trim().is_empty()).ok_or_else(|| {
            Error::usage("write TABLE.COLUMN=TYPE or PGTYPE=TYPE, such as orders.total=decimal(38,9) or numeric=float64")
        })?;
        let subject = if subject.contains('.') {
            Subject::Column(Box::new(subject.trim().parse()?))
        } else {
            let name = subject.trim().to_ascii_lowercase().replace(", ", ",");
            let (base, rest) = name.split_at(name.find(['(', '[']).unwrap_or(name.len()));
            Subject::Type(format!(
                "{}{rest}",
                ALIASES.iter().find(|(alias, _)| *alias == base).map_or(base, |(_, name)| name)
            ))
        };
        Ok(Self { text: text.to_owned(), subject, to: cast::target(to)?, standing: false })
    }
}

impl CastRule {
    pub fn standing(self) -> Self {
        Self { standing: true, ..self }
    }

    pub fn is_standing(&self) -> bool {
        self.standing
    }

    fn is_by_name(&self) -> bool {
        matches!(self.subject, Subject::Column(_))
    }

    fn is_for_numeric(&self) -> bool {
        matches!(&self.subject, Subject::Type(name) if name == "numeric")
    }

    /// `numeric=text` also reaches into arrays, ranges and composites.
    fn reaches(&self, table: &TableName, column: &Column) -> bool {
        self.matches(table, column)
            || (self.is_for_numeric() && self.to == PgType::Text && column.pg_type.width().is_some())
    }

    fn matches(&self, table: &TableName, column: &Column) -> bool {
        let wanted = match &self.subject {
            Subject::Column(pattern) => return pattern.matches(table, &column.name),
            Subject::Type(wanted) => wanted,
        };
        let name = column.type_name.rsplit('.').next().unwrap_or_default().to_ascii_lowercase();
        let plain = name
            .split_once('(')
            .and_then(|(before, rest)| Some(format!("{before}{}", rest.split_once(')')?.1)));
        // These reach domains too.
        let base = match column.pg_type {
            PgType::Decimal { .. } | PgType::AutoDecimal { .. } | PgType::Numeric => "numeric",
            PgType::Vector => "vector",
            PgType::Halfvec => "halfvec",
            _ => "",
        };
        name == *wanted || plain.as_ref() == Some(wanted) || base == wanted
    }
}

impl ColumnRules {
    pub fn excludes(&self, table: &TableName, column: &str) -> bool {
        self.exclude.iter().any(|pattern| pattern.matches(table, column))
    }

    /// The cast for a column. A rule that names the column beats one for its type, and a later rule an
    /// earlier one.
    fn rule_for(&self, table: &TableName, column: &Column) -> Option<&CastRule> {
        self.casts.iter().filter(|rule| rule.matches(table, column)).max_by_key(|rule| rule.is_by_name())
    }

    pub fn wants_bytes(&self, table: &TableName, column: &Column) -> bool {
        self.rule_for(table, column).is_some_and(|rule| rule.to == PgType::Bytea)
    }

    /// Applies the casts that belong to the reading of a value: to bytes, which a string could not hold, and
    /// to a list, which needs no text.
    pub fn cast_for_reading(&self, table: &TableName, column: &Column) -> Result<Column> {
        match self.rule_for(table, column).map(|rule| &rule.to) {
            Some(to @ (PgType::Bytea | PgType::Array { .. })) => {
                column.cast(to).context(|| format!("cannot apply --cast to {table}"))
            }
            _ => Ok(column.clone()),
        }
    }

    /// Fails on a cast to bytes, for a stream whose text the server converts from another encoding.
    pub fn refuse_bytes(&self) -> Result<()> {
        self.casts.iter().find(|rule| rule.to == PgType::Bytea).map_or(Ok(()), |rule| {
            Err(Error::usage(format!(
                "--cast {rule} cannot be streamed: the server converts this database's text to UTF-8"
            ))
            .hint("Leave the cast out. export gives those bytes, and so does a sync from an archive."))
        })
    }

    /// Whether the numerics in a column stay strings. `numeric=text` also reaches those in arrays, ranges and
    /// composites.
    pub fn keeps_numeric_text(&self, table: &TableName, column: &Column) -> bool {
        let rule =
            self.rule_for(table, column).or_else(|| self.casts.iter().rfind(|rule| rule.is_for_numeric()));
        rule.is_some_and(|rule| rule.to == PgType::Text)
    }

    /// Applies the cast for a column. A lake finds rows by their key, so a column that `is_key` is never
    /// rounded.
    pub fn cast(&self, table: &TableName, column: &Column, is_key: bool) -> Result<Column> {
        match self.rule_for(table, column) {
            Some(rule) if is_key && column.pg_type.is_rounded_by(&rule.to) => match rule.is_by_name() {
                true => Err(Error::usage(format!(
                    "the column {} is part of its key, which --cast {rule} would round",
                    column.name
                ))),
                false => Ok(column.clone()),
            },
            Some(rule) => column.cast(&rule.to),
            None => Ok(column.clone()),
        }
    }

    /// The rules that `earlier` does not have.
    pub fn since(&self, earlier: &Self) -> Self {
        let mut new = self.clone();
        new.exclude.retain(|pattern| !earlier.exclude.contains(pattern));
        new.casts.retain(|rule| !earlier.casts.contains(rule));
        new
    }

    /// Fails on a rule that would have no effect: a typing error in one could let a secret through. An
    /// exclusion or a standing cast for one of the `other` tables, which are not selected, is passed over.
    pub fn require<'a>(
        &self,
        columns: impl Iterator<Item = (&'a TableName, &'a Column)> + Clone,
        other: impl Iterator<Item = &'a TableName> + Clone,
    ) -> Result<()> {
        let names = columns.clone().map(|(table, column)| (table, column.name.as_str()));
        let no_effect = |rule: &CastRule, why: String| {
            Error::usage(format!("--cast {rule} would have no effect: {why}"))
                .hint("A rule for columns to come belongs in a settings file.")
        };
        let mut named: Vec<&ColumnPattern> = self.exclude.iter().collect();
        for rule in &self.casts {
            match &rule.subject {
                Subject::Column(pattern) if rule.standing => named.push(pattern),
                Subject::Column(pattern) => {
                    pattern.require_match(names.clone())?;
                    if !names.clone().any(|(table, column)| pattern.matches(table, column)) {
                        return Err(no_effect(rule, "no selected column matches".into()));
                    }
                }
                Subject::Type(_) if rule.standing => {}
                Subject::Type(_) if columns.clone().any(|(table, column)| rule.reaches(table, column)) => {}
                Subject::Type(name) => {
                    return Err(no_effect(rule, format!("no selected column has the type {name}"))
                        .hint("For a column, write TABLE.COLUMN=TYPE."));
                }
            }
        }
        let is_elsewhere = |pattern: &ColumnPattern| {
            other.clone().any(|table| pattern.is_about(table))
                && !columns.clone().any(|(table, _)| pattern.is_about(table))
        };
        named
            .into_iter()
            .filter(|pattern| !is_elsewhere(pattern))
            .try_for_each(|pattern| pattern.require_match(names.clone()))
    }
}

impl fmt::Display for CastRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl From<CastRule> for String {
    fn from(rule: CastRule) -> Self {
        rule.text
    }
}

impl TryFrom<String> for CastRule {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}
