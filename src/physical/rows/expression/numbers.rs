//! Arithmetic on integers, floats and numerics, and the casts between them.
//!
//! Powers, logarithms and their kin are left out, since their last digit depends on the server's C library.

use super::conversion::parse_float;
use super::decimal::{Decimal, Rounding};
use super::function::{Function, Signature, total};
use super::node::damaged;
use super::value::*;
use crate::model::Result;

pub fn find(signature: &Signature<'_>) -> Option<Function> {
    let &Signature { name, inputs, result, .. } = signature;
    match (name, inputs) {
        ("int2" | "int4" | "int8" | "float4" | "float8" | "numeric" | "bool", &[from]) => cast(from, result),
        (_, [INT2 | INT4 | INT8] | [INT2 | INT4 | INT8, INT2 | INT4 | INT8]) => {
            of_integers(name, inputs.len(), result)
        }
        (_, [FLOAT4 | FLOAT8] | [FLOAT4 | FLOAT8, FLOAT4 | FLOAT8]) => of_floats(name, inputs.len(), result),
        (_, [NUMERIC, ..]) => of_numerics(name, inputs),
        _ => None,
    }
}

fn of_integers(name: &str, count: usize, result: u32) -> Option<Function> {
    let unary = |code: fn(i64) -> Option<i64>| total(move |args| Value::integer(code(args.int(0)?), result));
    let divides = matches!(name, "/" | "%" | "mod");
    let binary = |code: fn(i64, i64) -> Option<i64>| {
        total(move |args| match args.int(1)? {
            0 if divides => Err(division_by_zero()),
            right => Value::integer(code(args.int(0)?, right), result),
        })
    };
    Some(match (name, count) {
        ("+", 1) => unary(Some),
        ("-", 1) => unary(i64::checked_neg),
        ("@" | "abs", 1) => unary(i64::checked_abs),
        ("+", 2) => binary(i64::checked_add),
        ("-", 2) => binary(i64::checked_sub),
        ("*", 2) => binary(i64::checked_mul),
        ("/", 2) => binary(i64::checked_div),
        ("%" | "mod", 2) => binary(|left, right| Some(left.wrapping_rem(right))),
        ("&", 2) => binary(|left, right| Some(left & right)),
        ("|", 2) => binary(|left, right| Some(left | right)),
        ("#", 2) => binary(|left, right| Some(left ^ right)),
        _ => return None,
    })
}

/// Computing in 64 bits and then rounding to 32 gives what computing in 32 bits does.
fn narrowed(value: f64, type_oid: u32) -> f64 {
    if type_oid == FLOAT4 { (value as f32).into() } else { value }
}

/// Whether a float is neither zero, nor infinite, nor NaN.
fn is_ordinary(value: f64) -> bool {
    value.is_finite() && value != 0.0
}

fn of_floats(name: &str, count: usize, result: u32) -> Option<Function> {
    let unary = |code: fn(f64) -> f64| total(move |args| args.float(0).map(code));
    let divides = name == "/";
    let can_underflow = divides || name == "*";
    let binary = |code: fn(f64, f64) -> f64| {
        total(move |args| {
            let left = args.float(0)?;
            let right = args.float(1)?;
            let value = narrowed(code(left, right), result);
            let is_lost = value.is_infinite() || (can_underflow && value == 0.0);
            match is_ordinary(left) && is_ordinary(right) && is_lost {
                _ if divides && right == 0.0 && !left.is_nan() => Err(division_by_zero()),
                true => Err(out_of_range()),
                false => Ok(value),
            }
        })
    };
    Some(match (name, count) {
        ("+", 1) => unary(|value| value),
        ("-", 1) => unary(|value| -value),
        ("@" | "abs", 1) => unary(f64::abs),
        ("round", 1) => unary(f64::round_ties_even),
        ("ceil" | "ceiling", 1) => unary(f64::ceil),
        ("floor", 1) => unary(f64::floor),
        ("trunc", 1) => unary(f64::trunc),
        ("sign", 1) => unary(|value| f64::from(i8::from(value > 0.0) - i8::from(value < 0.0))),
        ("sqrt" | "|/", 1) => total(|args| {
            let value = args.float(0)?;
            if value < 0.0 { Err(out_of_range()) } else { Ok(value.sqrt()) }
        }),
        ("+", 2) => binary(|left, right| left + right),
        ("-", 2) => binary(|left, right| left - right),
        ("*", 2) => binary(|left, right| left * right),
        ("/", 2) => binary(|left, right| left / right),
        _ => return None,
    })
}

fn of_numerics(name: &str, inputs: &[u32]) -> Option<Function> {
    let unary = |code: fn(&Decimal) -> Decimal| total(move |args| args.numeric(0).map(code));
    let binary = |code: fn(&Decimal, &Decimal) -> Result<Decimal>| {
        total(move |args| code(args.numeric(0)?, args.numeric(1)?))
    };
    let round =
        |rounding| total(move |args| Ok(args.numeric(0)?.rounded(args.int(1).unwrap_or(0), rounding)));
    Some(match (name, inputs) {
        ("+", [_]) => unary(Decimal::clone),
        ("-", [_]) => unary(Decimal::negated),
        ("@" | "abs", [_]) => unary(Decimal::abs),
        ("sign", [_]) => unary(Decimal::sign),
        ("round", [_] | [_, INT4]) => round(Rounding::HalfAwayFromZero),
        ("trunc", [_] | [_, INT4]) => round(Rounding::TowardZero),
        ("ceil" | "ceiling", [_]) => round(Rounding::Up),
        ("floor", [_]) => round(Rounding::Down),
        ("+", [_, NUMERIC]) => binary(|left, right| Ok(left.plus(right))),
        ("-", [_, NUMERIC]) => binary(|left, right| Ok(left.plus(&right.negated()))),
        ("*", [_, NUMERIC]) => binary(|left, right| Ok(left.times(right))),
        ("/", [_, NUMERIC]) => binary(Decimal::divided_by),
        ("%" | "mod", [_, NUMERIC]) => binary(Decimal::remainder),
        // Past an offset of 4, a modifier's high half is the precision, and its low 11 bits are the scale.
        ("numeric", [_, INT4]) => total(|args| match args.int(1)? as i32 {
            typmod @ 4.. => {
                args.numeric(0)?.fitted(((typmod - 4) >> 16).into(), ((typmod - 4) << 21 >> 21).into())
            }
            _ => args.numeric(0).cloned(),
        }),
        _ => return None,
    })
}

fn cast(from: u32, to: u32) -> Option<Function> {
    let is_number = matches!(from, BOOL | INT2 | INT4 | INT8 | FLOAT4 | FLOAT8 | NUMERIC);
    is_number.then(|| total(move |args| convert(args.value(0)?, from, to)))
}

/// Casts a number or a boolean to another such type.
pub fn convert(value: &Value, from: u32, to: u32) -> Result<Value> {
    match (value, to) {
        (Value::Bool(value), INT4) => Ok(i64::from(*value).into()),
        (Value::Int(value), BOOL) => Ok((*value != 0).into()),
        (Value::Int(value), FLOAT4) => Ok(f64::from(*value as f32).into()),
        (Value::Int(value), FLOAT8) => Ok((*value as f64).into()),
        (Value::Int(value), NUMERIC) => Ok(Decimal::scaled(*value, 0).into()),
        (Value::Int(value), _) => Value::integer(Some(*value), to),
        (Value::Float(value), FLOAT4 | FLOAT8) => match narrowed(*value, to) {
            narrow if is_ordinary(*value) && !is_ordinary(narrow) => Err(out_of_range()),
            narrow => Ok(narrow.into()),
        },
        (Value::Float(value), NUMERIC) => {
            let digits = if from == FLOAT4 { f32::DIGITS } else { f64::DIGITS };
            Decimal::of_float(*value, digits as usize).map(Value::from)
        }
        (Value::Float(value), _) => {
            let whole = (!value.is_nan()).then(|| value.round_ties_even() as i128);
            Value::integer(whole.and_then(|whole| whole.try_into().ok()), to)
        }
        (Value::Numeric(value), NUMERIC) => Ok(value.clone().into()),
        (Value::Numeric(value), FLOAT4 | FLOAT8) => {
            parse_float(&value.to_string(), to).ok_or_else(out_of_range)
        }
        (Value::Numeric(value), _) => Value::integer(value.to_integer(), to),
        _ => Err(damaged()),
    }
}
