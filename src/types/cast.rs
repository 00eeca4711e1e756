//! Reads a column as another type than its own, by way of PostgreSQL's text for each value.

use super::buffers::{Buffers, Fit, Values, mismatch};
use super::{Column, PgType, float, from_text, numeric, print, vector};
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
        "bytes" | "bytea" | "binary" => PgType::Bytea,
        "float32[]" | "real[]" | "float4[]" => PgType::float_array(),
        "int16" | "smallint" => PgType::Int2,
        "int32" | "integer" | "int" => PgType::Int4,
        "int64" | "bigint" => PgType::Int8,
        "float32" | "real" => PgType::Float4,
        "float64" | "double" | "doubleprecision" => PgType::Float8,
        _ => decimal().ok_or_else(|| {
            Error::usage(format!("there is no type {name} to cast to")).hint(
                "Use text, bytes, int16, int32, int64, float32, float64, decimal(P,S) with up to 38 digits, or float32[].",
            )
        })?,
    })
}

impl Column {
    /// Anything can become text, text its bytes, a number another kind of number, and a vector a list.
    pub fn cast(&self, to: &PgType) -> Result<Self> {
        let from = self.pg_type.stored();
        if from.data_type() == to.data_type() {
            return Ok(self.clone());
        }
        let refusal =
            match to {
                PgType::Text => None,
                PgType::Bytea => (!self.has_text_bytes())
                    .then_some("can be cast to bytes only where it is read from pages"),
                PgType::Array { .. } => (!self.is_vector()).then_some("is not pgvector's vector or halfvec"),
                _ => (!from.is_number() || matches!(from, PgType::Money(_)))
                    .then_some("can be cast only to text"),
            };
        if let Some(refusal) = refusal {
            let Self { name, type_name, .. } = self;
            return Err(Error::usage(format!("the column {name} is of type {type_name}, which {refusal}")));
        }
        Ok(Self {
            pg_type: PgType::Cast { from: Box::new(from.clone()), to: Box::new(to.clone()) },
            ..self.clone()
        })
    }

    /// Whether a cast to bytes gives the bytes of its text, which every source has. Otherwise it gives the
    /// stored form.
    pub fn has_text_bytes(&self) -> bool {
        let from = self.pg_type.stored();
        from.has_text() && from.has_binary_decoder()
    }

    /// A lake of version 0.1.0 knows a vector only by its type's name.
    fn is_vector(&self) -> bool {
        let name = self.type_name.split('(').next().and_then(|name| name.rsplit('.').next());
        match self.pg_type.stored() {
            PgType::Other => matches!(name, Some("vector" | "halfvec")),
            known => matches!(known, PgType::Vector | PgType::Halfvec),
        }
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

    /// Whether the values are the bytes of PostgreSQL's text for them, in the database's own encoding.
    pub fn is_text_as_bytes(&self) -> bool {
        matches!(self, Self::Cast { to, .. } if **to == Self::Bytea)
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

/// Appends the binary form of a value of the type `from` as the type `to`.
pub(super) fn push_binary(buffers: &mut Buffers, from: &PgType, to: &PgType, bytes: &[u8]) -> Result<Fit> {
    match (from, to) {
        (PgType::Vector | PgType::Halfvec, PgType::Array { .. }) => vector::push_binary(buffers, from, bytes),
        (PgType::Text, _) => push(buffers, to, bytes),
        _ => {
            let mut text = Vec::new();
            print::value(from, bytes, &mut text)?;
            push(buffers, to, &text)
        }
    }
}

/// Appends a value's text as the type `to`.
pub(super) fn push(buffers: &mut Buffers, to: &PgType, text: &[u8]) -> Result<Fit> {
    match to {
        // Bytes lie in the same buffers as text, and are not checked.
        PgType::Text | PgType::Bytea => from_text::push(buffers, &PgType::Text, text),
        PgType::Array { .. } => vector::push_text(buffers, text),
        _ => push_number(buffers, to, text),
    }
}

/// A float rounds, as the user has asked. A decimal rounds too, and reports that. An integer takes a value
/// exactly or not at all.
fn push_number(buffers: &mut Buffers, to: &PgType, text: &[u8]) -> Result<Fit> {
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
