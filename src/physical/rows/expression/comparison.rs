//! Compares two values.

use std::cmp::Ordering;

use super::decimal::compare_floats;
use super::function::{Function, Signature, total};
use super::node::damaged;
use super::text::without_padding;
use super::value::*;
use crate::model::Result;

pub fn find(signature: &Signature<'_>) -> Option<Function> {
    let (holds, needs_order): (fn(Ordering) -> bool, _) = match signature.name {
        "=" => (Ordering::is_eq, false),
        "<>" => (Ordering::is_ne, false),
        "<" => (Ordering::is_lt, true),
        "<=" => (Ordering::is_le, true),
        ">" => (Ordering::is_gt, true),
        ">=" => (Ordering::is_ge, true),
        _ => return None,
    };
    let collation = signature.collation;
    let is_known = match *signature.inputs {
        [INT2 | INT4 | INT8, INT2 | INT4 | INT8] | [FLOAT4 | FLOAT8, FLOAT4 | FLOAT8] => true,
        [TEXT, TEXT] | [BPCHAR, BPCHAR] if needs_order => collation.orders_by_bytes,
        [TEXT, TEXT] | [BPCHAR, BPCHAR] => collation.is_deterministic,
        [left @ (BOOL | NUMERIC | DATE | TIMESTAMP | TIMESTAMPTZ | UUID | BYTEA), right] => left == right,
        _ => false,
    };
    let is_padded = signature.inputs == [BPCHAR, BPCHAR];
    is_known.then(|| total(move |args| compare(args.value(0)?, args.value(1)?, is_padded).map(holds)))
}

fn compare(left: &Value, right: &Value, is_padded: bool) -> Result<Ordering> {
    Ok(match (left, right) {
        (Value::Bool(left), Value::Bool(right)) => left.cmp(right),
        (Value::Int(left), Value::Int(right)) => left.cmp(right),
        (Value::Float(left), Value::Float(right)) => compare_floats(*left, *right),
        (Value::Numeric(left), Value::Numeric(right)) => left.compare(right),
        (Value::Bytes(left), Value::Bytes(right)) if is_padded => {
            without_padding(left).cmp(without_padding(right))
        }
        (Value::Bytes(left), Value::Bytes(right)) => left.cmp(right),
        _ => return Err(damaged()),
    })
}
