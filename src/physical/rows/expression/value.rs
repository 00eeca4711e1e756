//! The values of an expression, the oids of their types, and their stored forms.

use super::decimal::Decimal;
use super::node::damaged;
use crate::model::{Error, Result};
use crate::physical::fields::Fields;

pub const BOOL: u32 = 16;
pub const BYTEA: u32 = 17;
pub const INT8: u32 = 20;
pub const INT2: u32 = 21;
pub const INT4: u32 = 23;
/// It stands for `varchar` too.
pub const TEXT: u32 = 25;
pub const FLOAT4: u32 = 700;
pub const FLOAT8: u32 = 701;
pub const TEXT_ARRAY: u32 = 1009;
pub const BPCHAR: u32 = 1042;
pub const VARCHAR: u32 = 1043;
pub const DATE: u32 = 1082;
pub const TIMESTAMP: u32 = 1114;
pub const TIMESTAMPTZ: u32 = 1184;
pub const INTERVAL: u32 = 1186;
pub const NUMERIC: u32 = 1700;
pub const UUID: u32 = 2950;
pub const JSONB: u32 = 3802;

/// A value that is not NULL. Its type is known when the expression is compiled.
#[derive(Clone)]
pub enum Value {
    Bool(bool),
    /// An integer, a date or a timestamp.
    Int(i64),
    Float(f64),
    Numeric(Decimal),
    /// Any other type, as it is stored. Text is in the database's encoding.
    Bytes(Vec<u8>),
}

pub fn out_of_range() -> Error {
    Error::refused("a value in its expression is out of range")
}

pub fn division_by_zero() -> Error {
    Error::refused("its expression divides by zero")
}

impl Value {
    pub fn read(type_oid: u32, stored: &[u8]) -> Result<Self> {
        let mut fields = Fields::new(stored);
        Ok(match type_oid {
            BOOL => Self::Bool(fields.u8()? != 0),
            INT2 => Self::Int(fields.u16()?.cast_signed().into()),
            INT4 | DATE => Self::Int(fields.u32()?.cast_signed().into()),
            INT8 | TIMESTAMP | TIMESTAMPTZ => Self::Int(fields.u64()?.cast_signed()),
            FLOAT4 => Self::Float(f32::from_bits(fields.u32()?).into()),
            FLOAT8 => Self::Float(f64::from_bits(fields.u64()?)),
            NUMERIC => Self::Numeric(Decimal::read(stored)?),
            _ => Self::Bytes(stored.into()),
        })
    }

    pub fn into_stored(self, type_oid: u32) -> Result<Vec<u8>> {
        Ok(match (self, type_oid) {
            (Self::Bool(value), _) => vec![value.into()],
            (Self::Int(value), INT2) => value.to_le_bytes()[..2].into(),
            (Self::Int(value), INT4 | DATE) => value.to_le_bytes()[..4].into(),
            (Self::Int(value), _) => value.to_le_bytes().into(),
            (Self::Float(value), FLOAT4) => (value as f32).to_le_bytes().into(),
            (Self::Float(value), _) => value.to_le_bytes().into(),
            (Self::Numeric(value), _) => value.to_stored()?,
            (Self::Bytes(stored), _) => stored,
        })
    }

    /// An integer of this type. `None` stands for one that is too large for any.
    pub fn integer(value: Option<i64>, type_oid: u32) -> Result<Self> {
        let fits = |&value: &i64| match type_oid {
            INT2 => i16::try_from(value).is_ok(),
            INT4 => i32::try_from(value).is_ok(),
            _ => true,
        };
        value.filter(fits).map(Self::Int).ok_or_else(out_of_range)
    }
}

/// The arguments of a call, none of which is NULL.
#[derive(Clone, Copy)]
pub struct Arguments<'a>(pub &'a [Value]);

impl<'a> Arguments<'a> {
    pub fn value(self, at: usize) -> Result<&'a Value> {
        self.0.get(at).ok_or_else(damaged)
    }

    pub fn flag(self, at: usize) -> Result<bool> {
        if let Value::Bool(value) = self.value(at)? { Ok(*value) } else { Err(damaged()) }
    }

    pub fn int(self, at: usize) -> Result<i64> {
        if let Value::Int(value) = self.value(at)? { Ok(*value) } else { Err(damaged()) }
    }

    pub fn float(self, at: usize) -> Result<f64> {
        if let Value::Float(value) = self.value(at)? { Ok(*value) } else { Err(damaged()) }
    }

    pub fn numeric(self, at: usize) -> Result<&'a Decimal> {
        if let Value::Numeric(value) = self.value(at)? { Ok(value) } else { Err(damaged()) }
    }

    pub fn bytes(self, at: usize) -> Result<&'a [u8]> {
        if let Value::Bytes(value) = self.value(at)? { Ok(value) } else { Err(damaged()) }
    }
}

impl From<bool> for Value {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<i64> for Value {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

impl From<f64> for Value {
    fn from(value: f64) -> Self {
        Self::Float(value)
    }
}

impl From<Decimal> for Value {
    fn from(value: Decimal) -> Self {
        Self::Numeric(value)
    }
}

impl From<Vec<u8>> for Value {
    fn from(stored: Vec<u8>) -> Self {
        Self::Bytes(stored)
    }
}
