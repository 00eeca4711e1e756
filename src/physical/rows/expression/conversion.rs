//! The casts that go through a type's input or output function.

use super::decimal::Decimal;
use super::function::{Function, total};
use super::value::*;
use crate::model::{Error, Result};
use crate::types::disk::JsonbItem;
use crate::types::{parse_hex, print_float, print_uuid};

/// The code for a `CoerceViaIO`.
pub fn find(from: u32, to: u32) -> Option<Function> {
    match (from, to) {
        (_, TEXT | BPCHAR) if is_printable(from) => Some(total(move |args| print(args.value(0)?, from))),
        (TEXT | BPCHAR, BOOL | INT2 | INT4 | INT8 | FLOAT4 | FLOAT8 | NUMERIC | UUID) => {
            Some(total(move |args| {
                let text = str::from_utf8(args.bytes(0)?).ok();
                let text = text.map(|text| text.trim_matches([' ', '\t', '\n', '\x0B', '\x0C', '\r']));
                text.and_then(|text| parse(text, to))
                    .ok_or_else(|| Error::refused("its expression casts text that is no value of the type"))
            }))
        }
        _ => None,
    }
}

pub fn is_printable(type_oid: u32) -> bool {
    matches!(type_oid, BOOL | INT2 | INT4 | INT8 | FLOAT4 | FLOAT8 | NUMERIC | TEXT | UUID | JSONB)
}

/// Casts a value of a printable type to text.
pub fn print(value: &Value, type_oid: u32) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    match (value, type_oid) {
        (Value::Bool(value), _) => text = value.to_string().into(),
        (Value::Int(value), _) => text = value.to_string().into(),
        (Value::Numeric(value), _) => text = value.to_string().into(),
        (Value::Float(value), FLOAT4) => print_float(*value as f32, &mut text),
        (Value::Float(value), _) => print_float(*value, &mut text),
        (Value::Bytes(stored), UUID) => {
            print_uuid(stored[..].try_into().map_err(Error::malformed_from)?, &mut text);
        }
        (Value::Bytes(stored), JSONB) => JsonbItem::Container(stored).print(&mut text)?,
        (Value::Bytes(stored), _) => text.clone_from(stored),
    }
    Ok(text)
}

fn parse(text: &str, type_oid: u32) -> Option<Value> {
    match type_oid {
        BOOL => parse_bool(&text.to_ascii_lowercase()).map(Value::from),
        // C's `strtod` takes hexadecimal too.
        FLOAT4 | FLOAT8 => {
            parse_float(text, type_oid).or_else(|| parse_float(&parse_integer(text)?.to_string(), type_oid))
        }
        NUMERIC => {
            let whole = || parse_integer(text).map(|whole| Decimal::scaled(whole, 0));
            whole().or_else(|| Decimal::parse(text)).map(Value::from)
        }
        UUID => {
            let mut stored = Vec::new();
            parse_hex(text.replace(['-', '{', '}'], "").to_ascii_lowercase().as_bytes(), &mut stored)?;
            (stored.len() == 16).then(|| stored.into())
        }
        _ => Value::integer(parse_integer(text), type_oid).ok(),
    }
}

/// Any beginning of a word will do, unless it is that of two.
fn parse_bool(text: &str) -> Option<bool> {
    let begins = |words: [&str; 4]| words.iter().any(|word| word.starts_with(text));
    let is_true = begins(["true", "yes", "on", "1"]);
    (is_true != begins(["false", "no", "off", "0"])).then_some(is_true)
}

fn parse_integer(text: &str) -> Option<i64> {
    let (sign, unsigned) = text.split_at(usize::from(text.starts_with(['+', '-'])));
    let unsigned = unsigned.replace('_', "").to_ascii_lowercase();
    let prefixed = |(prefix, radix)| Some((unsigned.strip_prefix(prefix)?, radix));
    let (digits, radix) =
        [("0x", 16), ("0o", 8), ("0b", 2)].into_iter().find_map(prefixed).unwrap_or((&unsigned, 10));
    i64::from_str_radix(&format!("{sign}{digits}"), radix).ok()
}

/// `None` also for a number that would become zero or infinite.
pub fn parse_float(text: &str, type_oid: u32) -> Option<Value> {
    let value: f64 = if type_oid == FLOAT4 { text.parse::<f32>().ok()?.into() } else { text.parse().ok()? };
    let is_nonzero = text.split(['e', 'E']).next()?.contains(|digit| matches!(digit, '1'..='9'));
    (!is_nonzero || (value.is_finite() && value != 0.0)).then_some(value.into())
}
