//! Arithmetic on dates and timestamps, and their fields. They count days or microseconds from 2000.

use std::ops::Range;

use super::decimal::Decimal;
use super::function::{Function, Signature, nullable, total};
use super::value::*;
use crate::model::Result;
use crate::physical::fields::Fields;
use crate::types::civil_from_days;

const DAY: i64 = 86_400_000_000;
const DAYS_FROM_1970: i64 = 10_957;
/// The finite dates.
const DATES: Range<i64> = -2_451_545..2_145_031_949;
/// The first day that no timestamp has.
const END_OF_TIMESTAMPS: i64 = 106_751_983;

pub fn find(signature: &Signature<'_>) -> Option<Function> {
    Some(match (signature.name, signature.inputs) {
        ("+", [DATE, INT4]) => total(|args| later(args.int(0)?, args.int(1)?)),
        ("+", [INT4, DATE]) => total(|args| later(args.int(1)?, args.int(0)?)),
        ("-", [DATE, INT4]) => total(|args| later(args.int(0)?, -args.int(1)?)),
        ("-", [DATE, DATE]) => total(|args| match [args.int(0)?, args.int(1)?] {
            [left, right] if DATES.contains(&left) && DATES.contains(&right) => Ok(left - right),
            _ => Err(out_of_range()),
        }),
        ("-", [TIMESTAMP, TIMESTAMP] | [TIMESTAMPTZ, TIMESTAMPTZ]) => {
            total(|args| difference(args.int(0)?, args.int(1)?))
        }
        ("date", [TIMESTAMP]) => total(|args| args.int(0).map(date_of)),
        ("timestamp", [DATE]) => total(|args| match args.int(0)? {
            date if !DATES.contains(&date) => Ok(if date < 0 { i64::MIN } else { i64::MAX }),
            END_OF_TIMESTAMPS.. => Err(out_of_range()),
            date => Ok(date * DAY),
        }),
        ("extract" | "date_part", &[TEXT, from]) => {
            let Value::Bytes(field) = signature.first? else { return None };
            return extract(&field.to_ascii_lowercase(), from, signature.result);
        }
        _ => return None,
    })
}

fn later(date: i64, days: i64) -> Result<i64> {
    match DATES.contains(&date) {
        true => Some(date + days).filter(|date| DATES.contains(date)).ok_or_else(out_of_range),
        false => Ok(date),
    }
}

fn date_of(timestamp: i64) -> i64 {
    match timestamp {
        i64::MIN => i32::MIN.into(),
        i64::MAX => i32::MAX.into(),
        finite => finite.div_euclid(DAY),
    }
}

/// A stored interval: microseconds, days and months.
fn difference(left: i64, right: i64) -> Result<Vec<u8>> {
    let (time, days, months) = match (left, right) {
        (i64::MAX, i64::MAX) | (i64::MIN, i64::MIN) => return Err(out_of_range()),
        (i64::MAX, _) | (_, i64::MIN) => (i64::MAX, i32::MAX, i32::MAX),
        (i64::MIN, _) | (_, i64::MAX) => (i64::MIN, i32::MIN, i32::MIN),
        _ => left
            .checked_sub(right)
            .map(|time| (time % DAY, (time / DAY) as i32, 0))
            .ok_or_else(out_of_range)?,
    };
    Ok([&time.to_le_bytes()[..], &days.to_le_bytes(), &months.to_le_bytes()].concat())
}

/// The year, the month and the day. Year 0 is 1 BC.
fn civil(date: i64) -> (i64, i64, i64) {
    civil_from_days(date + DAYS_FROM_1970)
}

fn extract(field: &[u8], from: u32, result: u32) -> Option<Function> {
    // Each takes the date and the time of day.
    let code: fn(i64, i64) -> i64 = match (field, from) {
        (b"epoch", INTERVAL) if result == NUMERIC => return Some(total(|args| seconds_in(args.bytes(1)?))),
        (b"year", DATE | TIMESTAMP) => |date, _| civil(date).0 - i64::from(civil(date).0 <= 0),
        (b"quarter", DATE | TIMESTAMP) => |date, _| (civil(date).1 + 2) / 3,
        (b"month", DATE | TIMESTAMP) => |date, _| civil(date).1,
        (b"day", DATE | TIMESTAMP) => |date, _| civil(date).2,
        // The year 2000 began on a Saturday.
        (b"dow", DATE | TIMESTAMP) => |date, _| (date + 6).rem_euclid(7),
        (b"isodow", DATE | TIMESTAMP) => |date, _| (date + 5).rem_euclid(7) + 1,
        (b"hour", TIMESTAMP) => |_, time| time / 3_600_000_000,
        (b"minute", TIMESTAMP) => |_, time| time / 60_000_000 % 60,
        _ => return None,
    };
    let can_be_infinite = field == b"year";
    Some(nullable(move |args| {
        let value = args.int(1)?;
        let (date, time) = if from == DATE { (value, 0) } else { (date_of(value), value.rem_euclid(DAY)) };
        let infinity = f64::INFINITY.copysign(date as f64);
        Ok(match (DATES.contains(&date), result) {
            (true, NUMERIC) => Some(Decimal::scaled(code(date, time), 0).into()),
            (true, _) => Some((code(date, time) as f64).into()),
            (false, NUMERIC) => can_be_infinite.then(|| Decimal::Special(infinity).into()),
            (false, _) => can_be_infinite.then(|| infinity.into()),
        })
    }))
}

/// A year counts 365.25 days, and any further month 30.
fn seconds_in(interval: &[u8]) -> Result<Decimal> {
    let mut fields = Fields::new(interval);
    Ok(match (fields.u64()?.cast_signed(), fields.u32()?.cast_signed(), fields.u32()?.cast_signed()) {
        (i64::MAX, i32::MAX, i32::MAX) => Decimal::Special(f64::INFINITY),
        (i64::MIN, i32::MIN, i32::MIN) => Decimal::Special(f64::NEG_INFINITY),
        (time, days, months) => {
            let quarter_days =
                1461 * i128::from(months / 12) + 120 * i128::from(months % 12) + 4 * i128::from(days);
            Decimal::scaled(quarter_days * i128::from(DAY / 4) + i128::from(time), 6)
        }
    })
}
