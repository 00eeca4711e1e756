//! Arrow's own types for uuid, time and JSON, which the usual mapping leaves as strings.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, FixedSizeBinaryArray, ListArray, Time64MicrosecondArray};
use arrow_schema::{DataType, Field, TimeUnit};

use super::PgType;
use super::buffers::mismatch;
use crate::model::Result;

pub const EXTENSION_NAME: &str = "ARROW:extension:name";
pub const UUID: &str = "arrow.uuid";
pub const JSON: &str = "arrow.json";

/// The field with Arrow's own type, for a column of those types or a list of uuid or JSON.
pub fn field(pg_type: &PgType, usual: &Field) -> Field {
    let extension = |field: Field, name: &str| {
        let mut metadata = field.metadata().clone();
        metadata.insert(EXTENSION_NAME.to_owned(), name.to_owned());
        metadata.insert("ARROW:extension:metadata".to_owned(), String::new());
        field.with_metadata(metadata)
    };
    let retyped = |data_type| usual.clone().with_data_type(data_type);
    match (pg_type, usual.data_type()) {
        (PgType::Array { element, .. }, DataType::List(inner)) if **element != PgType::Time => {
            retyped(DataType::List(Arc::new(field(
                if matches!(inner.data_type(), DataType::List(_)) { pg_type } else { element },
                inner,
            ))))
        }
        (PgType::Uuid, _) => extension(retyped(DataType::FixedSizeBinary(16)), UUID),
        (PgType::Json | PgType::Jsonb, _) => extension(usual.clone(), JSON),
        (PgType::Time, _) => retyped(DataType::Time64(TimeUnit::Microsecond)),
        _ => usual.clone(),
    }
}

/// Converts to the type that [`field`] gave. Arrow has no 24:00:00, so that becomes NULL.
pub fn array(usual: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let texts = || usual.as_string_opt::<i32>().ok_or_else(mismatch);
    Ok(match to {
        _ if usual.data_type() == to => Arc::clone(usual),
        DataType::List(element) => {
            let list = usual.as_list_opt::<i32>().ok_or_else(mismatch)?;
            let values = array(list.values(), element.data_type())?;
            Arc::new(ListArray::try_new(
                Arc::clone(element),
                list.offsets().clone(),
                values,
                list.nulls().cloned(),
            )?)
        }
        DataType::FixedSizeBinary(_) => {
            let uuid = |text: &str| {
                text.chars()
                    .filter_map(|digit| digit.to_digit(16))
                    .fold(0, |sum: u128, digit| sum << 4 | u128::from(digit))
            };
            let values = texts()?.iter().map(|text| text.map(|text| uuid(text).to_be_bytes()));
            Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(values, 16)?)
        }
        _ => {
            let time = |text: &str| {
                Some(
                    text.parse::<jiff::civil::Time>().ok()?.duration_since(jiff::civil::Time::MIN).as_micros()
                        as i64,
                )
            };
            Arc::new(texts()?.iter().map(|text| text.and_then(time)).collect::<Time64MicrosecondArray>())
        }
    })
}
