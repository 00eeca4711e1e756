//! Spells a number the same on both sides where the lake stores it as another type: after a `--cast`, or as a
//! decimal, which does not keep the trailing zeros of a `numeric`.
//!
//! It shares nothing with the code that casts, whose faults it must not repeat.

use super::lines::{escape, fields, unescape};
use crate::types::{Column, PgType, map_parts};

/// Rewrites the numbers in the lines of one table.
pub struct Casts<'a> {
    /// For each column, the type that its numbers are spelled by. Empty if no column has one.
    targets: Vec<Option<&'a PgType>>,
    line: Vec<u8>,
}

impl<'a> Casts<'a> {
    pub fn new(columns: &'a [Column]) -> Self {
        let target = |column: &'a Column| match &column.pg_type {
            PgType::Cast { to, .. } if to.is_number() || matches!(**to, PgType::Array { .. }) => Some(&**to),
            other => other.has_auto_decimal().then_some(other),
        };
        let any = columns.iter().any(|column| target(column).is_some());
        Self { targets: columns.iter().filter(|_| any).map(target).collect(), line: Vec::new() }
    }

    #[inline]
    pub fn apply<'l>(&'l mut self, line: &'l [u8]) -> &'l [u8] {
        if self.targets.is_empty() {
            return line;
        }
        self.line.clear();
        for (field, target) in fields(line).zip(&self.targets) {
            let start = self.line.len();
            match target {
                None => self.line.extend_from_slice(field),
                Some(PgType::AutoDecimal { .. }) => self.line.extend_from_slice(trim_zeros(field)),
                Some(number) if number.is_number() => {
                    let spelled = str::from_utf8(field).ok().and_then(|text| spell(number, text));
                    self.line.extend_from_slice(spelled.as_ref().map_or(field, String::as_bytes));
                }
                // A vector that is cast to a list has the same floats, in other brackets.
                Some(PgType::Array { element, .. }) if **element == PgType::Float4 => match field {
                    [b'[', floats @ .., b']'] => self.line.extend([b"{", floats, b"}"].concat()),
                    list => self.line.extend_from_slice(list),
                },
                Some(nested) => match unescape(field) {
                    Some(text) => {
                        self.line.extend(trim_nested(nested, &text));
                        escape(&mut self.line, start);
                    }
                    None => self.line.extend_from_slice(field),
                },
            }
            self.line.push(b'\t');
        }
        self.line.pop();
        &self.line
    }
}

/// Drops the zeros that end a fraction, and then its point.
fn trim_zeros(number: &[u8]) -> &[u8] {
    let Some(point) = number.iter().position(|&byte| byte == b'.') else { return number };
    let last = number.iter().rposition(|&byte| byte != b'0').unwrap_or(point);
    &number[..if last == point { point } else { last + 1 }]
}

/// The same for every such numeric inside a value. Text that is not of its type stays as it is.
fn trim_nested(pg_type: &PgType, text: &[u8]) -> Vec<u8> {
    match pg_type {
        PgType::AutoDecimal { .. } => trim_zeros(text).into(),
        _ if pg_type.has_auto_decimal() => {
            map_parts(pg_type, text, trim_nested).unwrap_or_else(|_| text.into())
        }
        _ => text.into(),
    }
}

/// `None` for what stays as it is: NULL, NaN, the infinities, and what is too large for its float.
fn spell(target: &PgType, text: &str) -> Option<String> {
    let double = || text.parse::<f64>().ok().filter(|value| value.is_finite()).map(|value| value.to_string());
    match target {
        PgType::Float4 => {
            text.parse::<f32>().ok().filter(|value| value.is_finite()).map(|value| value.to_string())
        }
        PgType::Float8 => double(),
        _ if text.contains('e') => double(),
        _ if text.contains('.') => Some(text.trim_end_matches('0').trim_end_matches('.').to_owned()),
        _ => (text == "-0").then(|| "0".into()),
    }
}
