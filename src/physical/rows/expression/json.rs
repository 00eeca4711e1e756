//! Takes parts out of a `jsonb`.

use super::arrays::elements;
use super::function::{Function, Signature, nullable, total};
use super::numbers::convert;
use super::value::*;
use crate::model::{Error, Result};
use crate::types::disk::JsonbItem;

pub fn find(&Signature { name, inputs, result, .. }: &Signature<'_>) -> Option<Function> {
    let extract = |find: for<'a> fn(&'a [u8], Arguments<'_>) -> Result<Option<JsonbItem<'a>>>| {
        nullable(move |args| find(args.bytes(0)?, args)?.map_or(Ok(None), |item| value_of(item, result)))
    };
    Some(match (name, inputs) {
        ("->" | "->>", [JSONB, TEXT]) => {
            extract(|stored, args| JsonbItem::root(stored)?.field(args.bytes(1)?))
        }
        // To these operators a scalar is an array of one.
        ("->" | "->>", [JSONB, INT4]) => {
            extract(|stored, args| JsonbItem::Container(stored).element(args.int(1)?))
        }
        ("#>" | "#>>", [JSONB, TEXT_ARRAY]) => extract(|stored, args| at_path(stored, args.bytes(1)?)),
        ("?", [JSONB, TEXT]) => total(|args| {
            let whole = JsonbItem::Container(args.bytes(0)?);
            let key = args.bytes(1)?;
            Ok(whole.field(key)?.is_some()
                || whole.elements()?.is_some_and(|all| all.contains(&JsonbItem::String(key))))
        }),
        ("jsonb_typeof", [JSONB]) => {
            total(|args| Ok(type_name(JsonbItem::root(args.bytes(0)?)?)?.as_bytes().to_vec()))
        }
        ("jsonb_array_length", [JSONB]) => {
            total(
                |args| Ok(JsonbItem::root(args.bytes(0)?)?.elements()?.ok_or_else(other_kind)?.len() as i64),
            )
        }
        ("int2" | "int4" | "int8" | "float4" | "float8" | "numeric" | "bool", [JSONB]) => {
            nullable(move |args| match (JsonbItem::root(args.bytes(0)?)?, result == BOOL) {
                (JsonbItem::Null, _) => Ok(None),
                (JsonbItem::Bool(value), true) => Ok(Some(value.into())),
                (JsonbItem::Number(stored), false) => {
                    convert(&Value::read(NUMERIC, stored)?, NUMERIC, result).map(Some)
                }
                _ => Err(other_kind()),
            })
        }
        _ => return None,
    })
}

fn other_kind() -> Error {
    Error::refused("a jsonb value is not of the kind that its expression needs")
}

/// An item as a `jsonb` of its own, or as text.
fn value_of(item: JsonbItem<'_>, type_oid: u32) -> Result<Option<Value>> {
    let mut bytes = Vec::new();
    match item {
        _ if type_oid == JSONB => bytes = item.to_stored(),
        JsonbItem::Null => return Ok(None),
        JsonbItem::String(text) => bytes = text.into(),
        _ => item.print(&mut bytes)?,
    }
    Ok(Some(bytes.into()))
}

fn at_path<'a>(stored: &'a [u8], path: &[u8]) -> Result<Option<JsonbItem<'a>>> {
    let mut item = JsonbItem::root(stored)?;
    for step in elements(path, TEXT)? {
        let Some(Value::Bytes(step)) = step else { return Ok(None) };
        let index = str::from_utf8(step.trim_ascii_start()).ok().and_then(|step| step.parse().ok());
        let element = index.map(|index| item.element(index)).transpose()?.flatten();
        let Some(inner) = item.field(&step)?.or(element) else { return Ok(None) };
        item = inner;
    }
    Ok(Some(item))
}

fn type_name(item: JsonbItem<'_>) -> Result<&'static str> {
    Ok(match item {
        JsonbItem::String(_) => "string",
        JsonbItem::Number(_) => "number",
        JsonbItem::Bool(_) => "boolean",
        JsonbItem::Null => "null",
        JsonbItem::Container(_) if item.elements()?.is_some() => "array",
        JsonbItem::Container(_) => "object",
    })
}
