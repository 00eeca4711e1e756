//! Decodes the common types inline, straight into Arrow's buffers.

use super::jsonb::{self, Nesting};
use crate::model::Result;
use crate::types::buffers::{Buffers, Fit, Values};
use crate::types::wire::fixed;
use crate::types::{PgType, datetime, float, hex, numeric};

/// Appends a value whose text is in UTF-8. Returns false, and appends nothing, for another type or for a
/// value that must be rescued.
#[inline(always)]
pub fn push(buffers: &mut Buffers, pg_type: &PgType, stored: &[u8], nesting: &mut Nesting) -> Result<bool> {
    match (pg_type, &mut buffers.values) {
        (PgType::Bool, Values::Bool(values)) => values.push(fixed(stored)? != [0]),
        (PgType::Int2, Values::I16(values)) => values.push(i16::from_le_bytes(fixed(stored)?)),
        (PgType::Int4, Values::I32(values)) => values.push(i32::from_le_bytes(fixed(stored)?)),
        (PgType::Int8, Values::I64(values)) => values.push(i64::from_le_bytes(fixed(stored)?)),
        (PgType::Float4, Values::F32(values)) => {
            values.push(float::one_nan32(f32::from_le_bytes(fixed(stored)?)))
        }
        (PgType::Float8, Values::F64(values)) => {
            values.push(float::one_nan64(f64::from_le_bytes(fixed(stored)?)))
        }
        (PgType::Decimal { precision, scale }, Values::I128(values)) => {
            let Some(value) = numeric::from_stored(stored, *precision, *scale)? else { return Ok(false) };
            values.push(value);
        }
        (PgType::Date, Values::I32(values)) => {
            let (days, Fit::Exact) = datetime::date_from_binary(i32::from_le_bytes(fixed(stored)?)) else {
                return Ok(false);
            };
            values.push(days);
        }
        (PgType::Timestamp | PgType::Timestamptz, Values::I64(values)) => {
            let (time, Fit::Exact) = datetime::timestamp_from_binary(i64::from_le_bytes(fixed(stored)?))
            else {
                return Ok(false);
            };
            values.push(time);
        }
        (PgType::Text | PgType::Json | PgType::Bytea, Values::Bytes(offsets, data)) => {
            data.extend_from_slice(stored);
            offsets.push(data.len())?;
        }
        (PgType::Numeric, Values::Bytes(offsets, data)) => {
            numeric::print_stored(stored, data)?;
            offsets.push(data.len())?;
        }
        (PgType::AutoDecimal { scale }, Values::I128(values)) => {
            let Some(value) = numeric::from_stored(stored, numeric::MAX_PRECISION, *scale)? else {
                return Ok(false);
            };
            values.push(value);
        }
        (PgType::Jsonb, Values::Bytes(offsets, data)) => {
            jsonb::print(stored, nesting, data)?;
            offsets.push(data.len())?;
        }
        (PgType::Uuid, Values::Bytes(offsets, data)) => {
            hex::print_uuid(fixed(stored)?, data);
            offsets.push(data.len())?;
        }
        _ => return Ok(false),
    }
    Ok(true)
}
