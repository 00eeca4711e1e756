//! Reads a column as another type than its own, by way of PostgreSQL's text for each value.

use super::buffers::{Buffers, Fit, Values, mismatch};
use super::{Column, PgType, float, from_text, numeric};
use crate::model::{Error, Result};

/// The type that `--cast` names.
pub fn target(name: &str) -> Result<PgType> {
    let name = name.to_ascii_lowercase().replace(' ', "");
    let decimal = || {
        let size = ["decimal(", "decimal128(", "numeric("]
            .iter()
            .find_map(|start| name.strip_prefix(start))?
            .strip_suffix(')')?;
        let (precision, scale) = size.split_once(',').unwrap_or((size, "0"));
        let precision: u8 = precision.parse().ok()?;
        let scale: u8 = scale.parse().ok()?;
        ((1..=38).contains(&precision) && scale <= precision).then_some(PgType::Decimal { precision, scale })
    };
    Ok(match name.as_str() {
        "text" | "string" | "utf8" => PgType::Text,
        "bytes" => PgType::Bytea,
        "int16" | "smallint" => PgType::Int2,
        "int32" | "integer" | "int" => PgType::Int4,
        "int64" | "bigint" => PgType::Int8,
        "float32" | "real" => PgType::Float4,
        "float64" | "double" | "doubleprecision" => PgType::Float8,
        _ => decimal().ok_or_else(|| {
            Error::usage(format!("there is no type {name} to cast to")).hint(
                "Use text, bytes, int16, int32, int64, float32, float64, or decimal(P,S) with up to 38 digits.",
            )
        })?,
    })
}

impl Column {
    /// Anything can become text, and a number can become another kind of number.
    pub fn cast(&self, to: &PgType) -> Result<Self> {
        let from = self.pg_type.stored();
        if from.data_type() == to.data_type() {
            return Ok(self.clone());
        }
        if *to == PgType::Bytea {
            return Err(Error::usage(format!(
                "the column {} can be cast to bytes only where it is read from pages",
                self.name
            )));
        }
        if *to != PgType::Text && (!from.is_number() || matches!(from, PgType::Money(_))) {
            return Err(Error::usage(format!(
                "the column {} is of type {}, which can be cast only to text",
                self.name, self.type_name
            )));
        }
        Ok(Self {
            pg_type: PgType::Cast { from: Box::new(from.clone()), to: Box::new(to.clone()) },
            ..self.clone()
        })
    }
}

impl PgType {
    /// The type that describes the Arrow values.
    pub fn stored(&self) -> &Self {
        if let Self::Cast { to, .. } = self { to } else { self }
    }

    /// The type that the source has.
    pub fn original(&self) -> &Self {
        if let Self::Cast { from, .. } = self { from } else { self }
    }

    /// Whether different values can become the same in a cast to another type.
    pub fn is_rounded_by(&self, to: &Self) -> bool {
        match (self.stored(), to) {
            (from, _) if from == to => false,
            (_, Self::Float4 | Self::Float8) => true,
            (Self::Decimal { scale: from, .. }, Self::Decimal { scale, .. }) => scale < from,
            (
                Self::Numeric | Self::AutoDecimal { .. } | Self::Float4 | Self::Float8,
                Self::Decimal { .. },
            ) => true,
            _ => false,
        }
    }
}

/// Appends a number's text to decimals: exactly if it can, and else rounded.
pub(super) fn push_rounded(values: &mut Vec<i128>, text: &[u8], precision: u8, scale: u8) -> Result<Fit> {
    let (value, fit) = match numeric::from_text(text, precision, scale)? {
        Some(exact) => (Some(exact), Fit::Exact),
        None => (numeric::rounded_from_text(text, precision, scale)?, Fit::Clamped),
    };
    values.extend(value);
    Ok(if value.is_some() { fit } else { Fit::Unfit })
}

/// Appends a value's text as the type `to`. A float rounds, as the user has asked. A decimal rounds too, and
/// reports that. An integer takes a value exactly or not at all.
pub(super) fn push(buffers: &mut Buffers, to: &PgType, text: &[u8]) -> Result<Fit> {
    if *to == PgType::Text {
        return from_text::push(buffers, to, text);
    }
    let float = || str::from_utf8(text).ok()?.parse::<f64>().ok();
    let infinite = text.ends_with(b"Infinity");
    // Rust prints a float without an exponent.
    let spelled_out = text.contains(&b'e').then(float).flatten().map(|value| value.to_string());
    let digits = spelled_out.as_ref().map_or(text, String::as_bytes);
    let exactly = |precision, scale| numeric::from_text(digits, precision, scale).ok()?;
    let pushed = match (to, &mut buffers.values) {
        (PgType::Float8, Values::F64(values)) => float()
            .filter(|value| value.is_infinite() == infinite)
            .map(|value| values.push(float::one_nan64(value))),
        (PgType::Float4, Values::F32(values)) => {
            let value = str::from_utf8(text).ok().and_then(|text| text.parse::<f32>().ok());
            value
                .filter(|value| value.is_infinite() == infinite)
                .map(|value| values.push(float::one_nan32(value)))
        }
        (PgType::Decimal { precision, scale }, Values::I128(values)) => {
            return Ok(push_rounded(values, digits, *precision, *scale).unwrap_or(Fit::Unfit));
        }
        (_, Values::I16(values)) => {
            exactly(38, 0).and_then(|value| value.try_into().ok()).map(|value| values.push(value))
        }
        (_, Values::I32(values)) => {
            exactly(38, 0).and_then(|value| value.try_into().ok()).map(|value| values.push(value))
        }
        (_, Values::I64(values)) => {
            exactly(38, 0).and_then(|value| value.try_into().ok()).map(|value| values.push(value))
        }
        _ => return Err(mismatch()),
    };
    Ok(pushed.map_or(Fit::Unfit, |()| Fit::Exact))
}
