//! A table's partitioning as a partition spec, and a file's partition as manifests and their list have it.

use arrow_schema::DataType;
use serde_json::{Value, json};

use super::avro::{Decoder, Encoder};
use super::schema;
use crate::lake::partition::Transform;
use crate::lake::stats::Bound;
use crate::lake::{DataFile, Header};
use crate::model::Result;

/// The id before that of any partition field.
pub const BEFORE_FIELDS: usize = 999;

/// A partition spec, which has one field or none.
#[derive(Default)]
pub struct Spec {
    pub id: usize,
    /// The field as a metadata file has it.
    pub fields: Vec<Value>,
    /// The field as an Avro record has it.
    pub avro_fields: Vec<Value>,
    /// The type of the partition field, if there is one.
    value_type: Option<DataType>,
}

impl Spec {
    pub fn new(header: &Header, id: usize, schema_version: usize) -> Result<Self> {
        let Some(by) = header.partitioning(id) else { return Ok(Self::default()) };
        let columns = schema::columns(header, schema_version)?;
        let schema_version = header.schema_version(schema_version)?;
        let value_type = match by.transform {
            Transform::Identity => schema_version.columns[by.place(schema_version)?].pg_type.data_type(),
            Transform::Day => DataType::Date32,
            Transform::Month | Transform::Year => DataType::Int32,
        };
        let avro_type = match value_type {
            DataType::Date32 => json!({"type": "int", "logicalType": "date"}),
            DataType::Utf8 => "string".into(),
            DataType::Boolean => "boolean".into(),
            DataType::Int64 => "long".into(),
            _ => "int".into(),
        };
        let field_id = BEFORE_FIELDS + id;
        let mut name = by.field.clone();
        let field = |name: &str| json!({"name": name, "transform": by.transform.name(), "source-id": by.column, "field-id": field_id});
        // The column that has taken an underscore for a reserved name may have taken this name.
        while clashes(&field(&name), &columns) {
            name.push('_');
        }
        Ok(Self {
            id,
            fields: vec![field(&name)],
            avro_fields: vec![
                json!({"name": name, "type": ["null", avro_type], "default": null, "field-id": field_id}),
            ],
            value_type: Some(value_type),
        })
    }

    pub fn to_json(&self) -> Value {
        json!({"spec-id": self.id, "fields": self.fields})
    }

    /// A file's partition value. `None` for NULL, and where there is no partition field.
    pub fn partition(&self, file: &DataFile) -> Option<Bound> {
        file.partition.as_ref().filter(|partition| partition.spec == self.id)?.value.clone()
    }

    pub fn encode_partition(&self, record: &mut Encoder, partition: Option<&Bound>) {
        let Some(value_type) = &self.value_type else { return };
        record.optional(partition, |record, value| match value {
            &Bound::Number(number) if *value_type == DataType::Boolean => record.boolean(number != 0),
            &Bound::Number(number) => record.long(number),
            Bound::Text(text) => record.bytes(text.as_bytes()),
        });
    }

    /// Writes a manifest's `partitions`, from those of its live files. A file that has left has NULL there.
    pub fn encode_summary<'a>(
        &self,
        record: &mut Encoder,
        partitions: impl Iterator<Item = Option<&'a Bound>> + Clone,
    ) {
        record.some().array(self.value_type.as_slice(), |record, value_type| {
            let values = || partitions.clone().flatten();
            let contains_null = values().next().is_none() || partitions.clone().any(|value| value.is_none());
            record.boolean(contains_null).optional(Some(false), Encoder::boolean);
            for bound in [values().min(), values().max()] {
                let bytes = bound.and_then(|bound| schema::binary(bound, value_type));
                record.optional(bytes.as_deref(), Encoder::bytes);
            }
        });
    }
}

/// Reads an entry's partition value. `avro_type` is the type of the partition field, or null if there is none.
pub fn decode_partition(record: &mut Decoder<'_>, avro_type: &Value) -> Result<Option<Bound>> {
    if avro_type.is_null() {
        return Ok(None);
    }
    record.optional(|record| match avro_type.as_str() {
        Some("string") => record.text().map(|text| Bound::Text(text.to_owned())),
        Some("boolean") => record.boolean().map(|value| Bound::Number(value.into())),
        _ => record.long().map(Bound::Number),
    })
}

/// Whether a partition field has a column's name. Only the identity of that column may.
fn clashes(field: &Value, columns: &[Value]) -> bool {
    let is_own = |column: &Value| column["id"] == field["source-id"] && field["transform"] == "identity";
    columns.iter().any(|column| column["name"] == field["name"] && !is_own(column))
}

/// Whether a spec can be bound to the columns. Readers bind every listed spec to the current columns, and fail if they
/// cannot.
pub fn fits(spec: &Value, columns: &[Value]) -> bool {
    let has_source = |field: &Value| columns.iter().any(|column| column["id"] == field["source-id"]);
    spec["fields"].as_array().into_iter().flatten().all(|field| has_source(field) && !clashes(field, columns))
}
