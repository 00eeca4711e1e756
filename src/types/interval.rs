//! Intervals, whose months, days and microseconds do not convert into each other.

use super::datetime::{Digits, print_time};
use super::numeric::print_integer;
use crate::model::{Cursor, Result};

/// A value of PostgreSQL's `interval`.
#[derive(Clone, Copy)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub microseconds: i64,
}

impl Interval {
    pub fn from_binary(bytes: &[u8]) -> Result<Self> {
        let mut cursor = Cursor::new(bytes);
        let interval = Self { microseconds: cursor.i64()?, days: cursor.i32()?, months: cursor.i32()? };
        cursor.end()?;
        Ok(interval)
    }

    /// Reads the `postgres` style, such as `1 year -2 mons +3 days 04:05:06.7`.
    pub fn from_text(text: &[u8]) -> Option<Self> {
        let mut months = 0_i64;
        let mut days = 0;
        let mut microseconds = 0;
        let mut words = text.split(|&byte| byte == b' ');
        while let Some(word) = words.next() {
            let mut digits = Digits(word.strip_prefix(b"+").unwrap_or(word));
            let sign = digits.skip(b'-').map_or(1, |()| -1);
            match words.next().map(|unit| unit.strip_suffix(b"s").unwrap_or(unit)) {
                Some(b"year") => months = sign * digits.number(10)? * 12,
                Some(b"mon") => months = months.checked_add(sign * digits.number(10)?)?,
                Some(b"day") => days = sign * digits.number(10)?,
                Some(_) => return None,
                None => microseconds = i128::from(sign) * digits.time()?,
            }
            digits.0.is_empty().then_some(())?;
        }
        Some(Self {
            months: months.try_into().ok()?,
            days: days.try_into().ok()?,
            microseconds: microseconds.try_into().ok()?,
        })
    }

    /// The infinity that this stands for, on a server that has them.
    pub fn infinity(self) -> Option<&'static str> {
        match (self.months, self.days, self.microseconds) {
            (i32::MAX, i32::MAX, i64::MAX) => Some("infinity"),
            (i32::MIN, i32::MIN, i64::MIN) => Some("-infinity"),
            _ => None,
        }
    }

    pub fn print(self, out: &mut Vec<u8>) {
        let start = out.len();
        let mut after_negative = false;
        let mut print_sign = |negative: bool, out: &mut Vec<u8>| {
            if out.len() > start {
                out.push(b' ');
            }
            if negative || after_negative {
                out.push(if negative { b'-' } else { b'+' });
            }
            after_negative = negative;
        };
        for (count, unit) in [(self.months / 12, " year"), (self.months % 12, " mon"), (self.days, " day")] {
            if count != 0 {
                print_sign(count < 0, out);
                print_integer(count.unsigned_abs(), out);
                out.extend_from_slice(unit.as_bytes());
                if count != 1 {
                    out.push(b's');
                }
            }
        }
        if self.microseconds != 0 || out.len() == start {
            print_sign(self.microseconds < 0, out);
            print_time(self.microseconds.unsigned_abs(), out);
        }
    }
}
