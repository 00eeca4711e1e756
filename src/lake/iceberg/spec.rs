//! A table's partitioning as a partition spec, and a file's partition as a manifest has it.

use arrow_schema::DataType;
use serde_json::{Value, json};

use super::avro::Encoder;
use crate::lake::partition::Transform;
use crate::lake::stats::Bound;
use crate::lake::{DataFile, Header};
use crate::model::Result;

/// The id before that of any partition field.
pub const BEFORE_FIELDS: usize = 999;

#[derive(Default)]
pub struct Spec {
    pub id: usize,
    /// None or one, as the metadata has it, and as a field of an Avro record.
    pub fields: Vec<Value>,
    pub avro_fields: Vec<Value>,
    is_boolean: bool,
}

impl Spec {
    pub fn new(header: &Header, id: usize, era: usize) -> Result<Self> {
        let (Some(by), era) = (header.partitioning(id), header.era(era)?) else { return Ok(Self::default()) };
        let avro_type = match (by.transform, era.columns[by.place(era)?].pg_type.data_type()) {
            (Transform::Day, _) | (Transform::Identity, DataType::Date32) => {
                json!({"type": "int", "logicalType": "date"})
            }
            (Transform::Identity, DataType::Utf8) => "string".into(),
            (Transform::Identity, DataType::Boolean) => "boolean".into(),
            (Transform::Identity, DataType::Int64) => "long".into(),
            _ => "int".into(),
        };
        let field_id = BEFORE_FIELDS + id;
        Ok(Self {
            id,
            fields: vec![
                json!({"name": by.field, "transform": by.transform.name(), "source-id": by.column, "field-id": field_id}),
            ],
            is_boolean: avro_type == "boolean",
            avro_fields: vec![
                json!({"name": by.field, "type": ["null", avro_type], "default": null, "field-id": field_id}),
            ],
        })
    }

    pub fn to_json(&self) -> Value {
        json!({"spec-id": self.id, "fields": self.fields})
    }

    /// The record of a file's partition, encoded.
    pub fn partition(&self, file: &DataFile) -> Vec<u8> {
        let mut record = Encoder::default();
        match file
            .partition
            .as_ref()
            .filter(|partition| partition.spec == self.id)
            .map(|partition| &partition.value)
        {
            None => &mut record,
            Some(None) => record.null(),
            Some(&Some(Bound::Number(number))) if self.is_boolean => {
                record.some().raw(&[u8::from(number != 0)])
            }
            Some(&Some(Bound::Number(number))) => record.some().long(number),
            Some(Some(Bound::Text(text))) => record.some().bytes(text.as_bytes()),
        };
        record.0
    }
}
