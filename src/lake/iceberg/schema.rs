//! A schema version's columns and a file's statistics, in Iceberg's types.

use arrow_schema::{DataType, Field, Fields, Schema};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use serde_json::{Value, json};

use super::manifest::Metrics;
use crate::lake::schema_version::SchemaVersion;
use crate::lake::stats::Bound;
use crate::lake::{DataFile, Header};
use crate::model::{Lsn, Result, UniqueNames};

/// Iceberg's metadata columns, and those of its changelog. Spark reads no table that has a column of such a name.
const RESERVED: [&str; 10] = [
    "_file",
    "_pos",
    "_deleted",
    "_spec_id",
    "_partition",
    "_row_id",
    "_last_updated_sequence_number",
    "_change_type",
    "_change_ordinal",
    "_commit_snapshot_id",
];

/// A schema version's columns, none of them required. Readers find a column in a file by its id, so its name can differ
/// from the file's.
pub fn columns(header: &Header, schema_version: usize) -> Result<Vec<Value>> {
    let schema = header.schema_version(schema_version)?.numbered_schema();
    let names: Vec<_> = schema.fields().iter().map(|field| field.name()).collect();
    let names = UniqueNames::besides(RESERVED).claim_all(&names);
    Ok(schema.fields().iter().zip(&names).map(|(column, name)| field(column, name)).collect())
}

pub fn columns_of(schema: &Value) -> &[Value] {
    schema["fields"].as_array().map_or(&[], Vec::as_slice)
}

/// Whether both give a reader the same values under the same names, apart from trailing underscores.
pub fn are_alike(some: &[Value], others: &[Value]) -> bool {
    fn name(column: &Value) -> Option<&str> {
        column["name"].as_str().map(|name| name.trim_end_matches('_'))
    }
    let is_alike = |(one, other): (&Value, &Value)| {
        one["id"] == other["id"] && one["type"] == other["type"] && name(one) == name(other)
    };
    some.len() == others.len() && some.iter().zip(others).all(is_alike)
}

/// The schema of a table that has only the change columns.
pub fn change_columns() -> Value {
    let fields = fields(SchemaVersion::for_snapshot(&[], &[], Lsn::default()).numbered_schema().fields());
    json!({"type": "struct", "schema-id": 0, "fields": fields})
}

fn id(field: &Field) -> u64 {
    field.metadata().get(PARQUET_FIELD_ID_META_KEY).and_then(|id| id.parse().ok()).unwrap_or_default()
}

fn fields(fields: &Fields) -> Value {
    fields.iter().map(|one| field(one, one.name())).collect()
}

/// The field is not required, because the dead row of a delete holds NULL outside its key.
fn field(field: &Field, name: &str) -> Value {
    json!({"id": id(field), "name": name, "required": false, "type": iceberg_type(field.data_type())})
}

fn iceberg_type(data_type: &DataType) -> Value {
    match data_type {
        DataType::List(element) => {
            json!({"type": "list", "element-id": id(element), "element": iceberg_type(element.data_type()), "element-required": false})
        }
        DataType::Struct(inner) => json!({"type": "struct", "fields": fields(inner)}),
        DataType::Decimal128(precision, scale) => format!("decimal({precision}, {scale})").into(),
        DataType::Boolean => "boolean".into(),
        DataType::Int16 | DataType::Int32 => "int".into(),
        DataType::Int64 => "long".into(),
        DataType::Float32 => "float".into(),
        DataType::Float64 => "double".into(),
        DataType::Binary => "binary".into(),
        DataType::Date32 => "date".into(),
        DataType::Timestamp(_, Some(_)) => "timestamptz".into(),
        DataType::Timestamp(_, None) => "timestamp".into(),
        _ => "string".into(),
    }
}

/// A file's statistics for its manifest entry. `schema` is the file's, with its field ids.
pub fn metrics(schema: &Schema, file: &DataFile) -> Metrics {
    let mut metrics = Metrics::default();
    for (stats, field) in
        file.stats.iter().filter_map(|stats| Some((stats, schema.fields().get(stats.column)?)))
    {
        metrics.nulls.push((id(field), stats.nulls));
        if let Some([Some(lower), Some(upper)]) = stats
            .bounds
            .as_ref()
            .map(|bounds| bounds.each_ref().map(|bound| binary(bound, field.data_type())))
        {
            metrics.bounds.push((id(field), [lower, upper]));
        }
    }
    metrics
}

/// The specification's "binary single-value serialization".
pub fn binary(bound: &Bound, data_type: &DataType) -> Option<Vec<u8>> {
    Some(match (bound, data_type) {
        (&Bound::Number(number), DataType::Int16 | DataType::Int32 | DataType::Date32) => {
            i32::try_from(number).ok()?.to_le_bytes().into()
        }
        (&Bound::Number(number), DataType::Boolean) => vec![u8::from(number != 0)],
        (Bound::Number(number), _) => number.to_le_bytes().into(),
        (Bound::Text(units), DataType::Decimal128(..)) => {
            let units: i128 = units.parse().ok()?;
            // In as few bytes as keep the sign.
            let repeated = if units < 0 { units.leading_ones() } else { units.leading_zeros() };
            units.to_be_bytes()[(repeated as usize - 1) / 8..].into()
        }
        (Bound::Text(text), _) => text.as_bytes().into(),
    })
}
