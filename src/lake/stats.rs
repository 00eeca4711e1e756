//! A file's statistics, from its Parquet footer.

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Int64Type};
use arrow_array::{Array, ArrayRef};
use arrow_schema::{DataType, Field};
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::file::metadata::ParquetMetaData;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::schema_version::SchemaVersion;
use crate::model::change::{COMMIT_TIME, LSN};

/// How many columns get statistics. It is the number that Delta's own writers cover.
const COLUMNS: usize = 32;

/// The statistics of one column of a file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ColumnStats {
    /// The column's place in the file, counted from 0.
    pub column: usize,
    pub nulls: u64,
    /// The least and the greatest value, dead rows included. Long text is truncated so that it is still a bound.
    pub bounds: Option<[Bound; 2]>,
}

/// A value in statistics, or of a partition.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Bound {
    /// An integer, or the days or microseconds since 1970.
    Number(i64),
    /// Text, or a decimal's digits without its point.
    Text(String),
}

/// Collects a file's statistics. A missing bound costs a reader time and a wrong bound costs rows, so a doubtful bound
/// is left out.
pub fn file_stats(schema_version: &SchemaVersion, footer: &ParquetMetaData) -> Vec<ColumnStats> {
    let schema = schema_version.schema();
    let groups = footer.row_groups();
    let stats = |column: usize, field: &Field| {
        let converter =
            StatisticsConverter::try_new(field.name(), &schema, footer.file_metadata().schema_descr())
                .ok()?
                .with_missing_null_counts_as_zero(false);
        let counts =
            converter.row_group_null_counts(groups).ok().filter(|counts| counts.null_count() == 0)?;
        let with_values = || {
            groups
                .iter()
                .zip(counts.values())
                .filter(|(group, nulls)| group.num_rows() as u64 > **nulls)
                .map(|(group, _)| group)
        };
        let lower = converter.row_group_mins(with_values()).ok().and_then(|bounds| extreme(&bounds, false));
        let upper = converter.row_group_maxes(with_values()).ok().and_then(|bounds| extreme(&bounds, true));
        Some(ColumnStats {
            column,
            nulls: counts.values().iter().sum(),
            bounds: lower.zip(upper).map(Into::into),
        })
    };
    let covered = schema.fields().iter().enumerate().filter(|(at, field)| {
        !field.data_type().is_nested()
            && (*at < COLUMNS || [LSN, COMMIT_TIME].contains(&field.name().as_str()))
    });
    covered.filter_map(|(at, field)| stats(at, field)).collect()
}

fn extreme(bounds: &ArrayRef, upper: bool) -> Option<Bound> {
    fn pick<T: Ord>(values: impl Iterator<Item = T>, upper: bool) -> Option<T> {
        if upper { values.max() } else { values.min() }
    }
    if bounds.null_count() > 0 {
        return None;
    }
    match bounds.data_type() {
        DataType::Int16 | DataType::Int32 | DataType::Int64 | DataType::Date32 | DataType::Timestamp(..) => {
            let wide = arrow_cast::cast(bounds, &DataType::Int64).ok()?;
            pick(wide.as_primitive::<Int64Type>().iter().flatten(), upper).map(Bound::Number)
        }
        DataType::Decimal128(..) => pick(bounds.as_primitive::<Decimal128Type>().iter().flatten(), upper)
            .map(|units| Bound::Text(units.to_string())),
        // Parquet truncates long text so that it is still a bound. Text that it could not truncate is left out.
        DataType::Utf8 => pick(bounds.as_string::<i32>().iter().flatten(), upper)
            .filter(|text| text.len() <= 128)
            .map(|text| Bound::Text(text.into())),
        _ => None,
    }
}
