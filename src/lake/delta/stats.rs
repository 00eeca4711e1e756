//! A file's statistics, as Delta writes them.

use arrow_schema::{DataType, Schema};
use jiff::Timestamp;
use serde_json::{Map, Value, json};

use crate::lake::DataFile;
use crate::lake::stats::Bound;

/// The `stats` of a file's `add`. `schema` is the file's.
pub fn stats(schema: &Schema, file: &DataFile) -> Value {
    let mut least = Map::new();
    let mut greatest = Map::new();
    let mut nulls = Map::new();
    for (stats, field) in
        file.stats.iter().filter_map(|stats| Some((stats, schema.fields().get(stats.column)?)))
    {
        nulls.insert(field.name().clone(), stats.nulls.into());
        if let Some([lower, upper]) = &stats.bounds
            && let Some((lower, upper)) =
                value(lower, field.data_type(), false).zip(value(upper, field.data_type(), true))
        {
            least.insert(field.name().clone(), lower);
            greatest.insert(field.name().clone(), upper);
        }
    }
    json!({"minValues": least, "maxValues": greatest, "nullCount": nulls, "numRecords": file.rows, "tightBounds": file.liveness.dead == 0})
}

fn value(bound: &Bound, data_type: &DataType, upper: bool) -> Option<Value> {
    Some(match (bound, data_type) {
        (Bound::Number(days), DataType::Date32) => {
            Timestamp::from_second(days.checked_mul(86_400)?).ok()?.strftime("%Y-%m-%d").to_string().into()
        }
        (Bound::Number(microseconds), DataType::Timestamp(_, zone)) => {
            let milliseconds = microseconds.checked_add(if upper { 999 } else { 0 })?.div_euclid(1000);
            // Delta Kernel for Java fails on a space in the place of the `T`.
            let format = if zone.is_some() { "%Y-%m-%dT%H:%M:%S.%3fZ" } else { "%Y-%m-%dT%H:%M:%S.%3f" };
            Timestamp::from_millisecond(milliseconds).ok()?.strftime(format).to_string().into()
        }
        (Bound::Number(number), _) => (*number).into(),
        // Some readers take a JSON number for a double, which is exact to 15 digits.
        (Bound::Text(units), DataType::Decimal128(..=15, scale @ ..=4)) => {
            (units.parse::<f64>().ok()? / 10f64.powi(i32::from(*scale))).into()
        }
        (Bound::Text(text), DataType::Utf8) => text.as_str().into(),
        (Bound::Text(_), _) => return None,
    })
}

/// Parses the `stats` of an `add` so that the times of version 0.1.0, which have a space for the `T`, equal ours.
pub fn comparable(stats: &Value) -> Value {
    stats.as_str().and_then(|text| serde_json::from_str(&text.replace(' ', "T")).ok()).unwrap_or_default()
}
