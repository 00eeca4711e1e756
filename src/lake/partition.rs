//! `--partition-by`: the rule, what it comes to for a table's columns, and the partition of each row.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::schema_version::SchemaVersion;
use super::stats::Bound;
use crate::model::{Error, Pattern, Result, UniqueNames};
use crate::types::{Column, civil_from_days};

const DAY_MICROSECONDS: i64 = 86_400_000_000;

/// How a partition is derived from a column's value. The names are Iceberg's.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Transform {
    Identity,
    Day,
    Month,
    Year,
}

/// One `--partition-by`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PartitionRule {
    #[schemars(with = "String")]
    pub tables: Pattern,
    transform: Transform,
    pub column: String,
}

/// A rule as it applies to one table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Partitioning {
    pub transform: Transform,
    /// The column's id, which it keeps when it is renamed.
    pub column: u32,
    /// The name by which the rule knows the column.
    asked: String,
    /// The name of Iceberg's partition field.
    pub field: String,
}

/// The partition that a file's live rows are in.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Partition {
    /// Which of the table's partitionings, counted from 1.
    pub spec: usize,
    /// The column's value, or the days, months or years since 1970. Null for NULL.
    pub value: Option<Bound>,
}

impl Transform {
    pub fn name(self) -> &'static str {
        match self {
            Self::Identity => "identity",
            Self::Day => "day",
            Self::Month => "month",
            Self::Year => "year",
        }
    }

    fn describe(self, column: &str) -> String {
        if self == Self::Identity { column.into() } else { format!("{}({column})", self.name()) }
    }
}

impl FromStr for PartitionRule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bad = || Error::usage("write TABLE=COLUMN, or TABLE=day(COLUMN), month(COLUMN) or year(COLUMN)");
        let unquoted = |&(at, _): &(usize, &str)| text[..at].matches('"').count().is_multiple_of(2);
        let (at, _) = text.match_indices('=').find(unquoted).ok_or_else(bad)?;
        let tables = text[..at].trim();
        let by = text[at + 1..].trim();
        let (transform, column) = match by.strip_suffix(')').and_then(|call| call.split_once('(')) {
            Some((name, column)) => {
                let mut known = [Transform::Day, Transform::Month, Transform::Year].into_iter();
                (
                    known.find(|known| name.trim().eq_ignore_ascii_case(known.name())).ok_or_else(bad)?,
                    column.trim(),
                )
            }
            None => (Transform::Identity, by),
        };
        let column = match column.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(quoted) => quoted.replace("\"\"", "\""),
            None if column.contains(['"', '(', ')', ',']) => return Err(bad()),
            None => column.to_ascii_lowercase(),
        };
        match tables.is_empty() || column.is_empty() {
            true => Err(bad()),
            false => Ok(Self { tables: tables.parse()?, transform, column }),
        }
    }
}

impl fmt::Display for PartitionRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.tables, self.transform.describe(&self.column))
    }
}

impl PartitionRule {
    /// Says what the column would have to be, unless the rule can partition by it.
    pub fn misfit(&self, column: &Column) -> Option<&'static str> {
        use DataType::{Boolean, Date32, Int16, Int32, Int64, Timestamp, Utf8};
        match (self.transform, column.pg_type.data_type()) {
            (Transform::Identity, Boolean | Int16 | Int32 | Int64 | Date32 | Utf8) => None,
            (Transform::Identity, Timestamp(..)) => Some("Put a timestamp in day(), month() or year()."),
            (Transform::Identity, _) => Some("The column must be an integer, a date, a boolean or text."),
            (_, Date32 | Timestamp(..)) => None,
            _ => Some("day(), month() and year() take a date or a timestamp."),
        }
    }

    /// The partitioning for a table: `old` if that still holds, or else a new one with the id `spec`. `None` if no
    /// column fits.
    pub(super) fn apply(
        &self,
        schema_versions: &[SchemaVersion],
        old: Option<&Partitioning>,
        spec: usize,
    ) -> Option<Partitioning> {
        let old = old.filter(|old| old.transform == self.transform && old.asked == self.column);
        let schema_version = schema_versions.last()?;
        let named = |name: &str| schema_version.columns.iter().position(|column| column.name == name);
        // A column keeps its id when it is renamed, and its name when its type changes.
        let last_name = || {
            schema_versions.iter().rev().find_map(|schema_version| {
                Some(&schema_version.columns[schema_version.position(old?.column)?].name)
            })
        };
        let at = named(&self.column)
            .or_else(|| schema_version.position(old?.column))
            .or_else(|| named(last_name()?));
        let at = at.filter(|&at| self.misfit(&schema_version.columns[at]).is_none())?;
        // Only a column's own value may bear its name.
        let schema = schema_version.schema();
        let others = schema
            .fields()
            .iter()
            .enumerate()
            .filter(|&(other, _)| other != at || self.transform != Transform::Identity);
        let claim =
            |name: &str| UniqueNames::besides(others.clone().map(|(_, field)| field.name())).claim(name);
        if let Some(old) =
            old.filter(|old| old.column == schema_version.ids[at] && claim(&old.field) == old.field)
        {
            return Some(old.clone());
        }
        // The field must have a name that Avro takes, and a catalog takes no name twice.
        let mut field = schema.field(at).name().replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
        if field.starts_with(|letter: char| letter.is_ascii_digit()) {
            field.insert(0, '_');
        }
        field.extend((self.transform != Transform::Identity).then(|| format!("_{}", self.transform.name())));
        field.extend((spec > 1).then(|| format!("_{spec}")));
        Some(Partitioning {
            transform: self.transform,
            column: schema_version.ids[at],
            asked: self.column.clone(),
            field: claim(&field),
        })
    }
}

impl Partitioning {
    /// The place of its column in a schema version.
    pub fn place(&self, schema_version: &SchemaVersion) -> Result<usize> {
        schema_version.position(self.column).ok_or_else(|| {
            Error::malformed(format!("the lake lacks the column {} that it partitions by", self.asked))
        })
    }

    /// As `--partition-by` would name it, such as `day(created_at)`.
    pub fn describe(&self, schema_version: &SchemaVersion) -> String {
        self.transform.describe(
            schema_version.position(self.column).map_or(&self.asked, |at| &schema_version.columns[at].name),
        )
    }

    /// The partition of each value of its column, as text or as a 64-bit number.
    pub fn values(&self, column: &ArrayRef) -> Result<ArrayRef> {
        if *column.data_type() == DataType::Utf8 {
            return Ok(Arc::clone(column));
        }
        let per_day = if *column.data_type() == DataType::Date32 { 1 } else { DAY_MICROSECONDS };
        let value = |number: i64| {
            let months = || {
                let (year, month, _) = civil_from_days(number.div_euclid(per_day));
                (year - 1970) * 12 + month - 1
            };
            match self.transform {
                Transform::Identity => number,
                Transform::Day => number.div_euclid(per_day),
                Transform::Month => months(),
                Transform::Year => months().div_euclid(12),
            }
        };
        let numbers = arrow_cast::cast(column, &DataType::Int64)?;
        Ok(Arc::new(numbers.as_primitive::<Int64Type>().unary::<_, Int64Type>(value)))
    }
}

/// Splits what [`Partitioning::values`] gives into runs of equal values.
pub fn runs(values: &ArrayRef) -> impl Iterator<Item = (Range<usize>, Option<Bound>)> {
    let texts = values.as_string_opt::<i32>();
    let numbers = values.as_primitive_opt::<Int64Type>();
    let at = move |row: usize| {
        values
            .is_valid(row)
            .then(|| (texts.map(|texts| texts.value(row)), numbers.map_or(0, |numbers| numbers.value(row))))
    };
    let mut start = 0;
    std::iter::from_fn(move || {
        let value = (start < values.len()).then(|| at(start))?;
        let end = (start + 1..values.len()).find(|&row| at(row) != value).unwrap_or(values.len());
        let bound =
            value.map(|(text, number)| text.map_or(Bound::Number(number), |text| Bound::Text(text.into())));
        Some((std::mem::replace(&mut start, end)..end, bound))
    })
}
