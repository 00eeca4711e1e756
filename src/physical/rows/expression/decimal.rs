//! `numeric`, with the digits after the point that PostgreSQL gives each result.

use std::cmp::Ordering;
use std::fmt;

use num_bigint::{BigInt, Sign};

use super::value::{division_by_zero, out_of_range};
use crate::model::Result;
use crate::types::print_stored_numeric;

/// The most digits after the point, and before it.
const MAX_SCALE: i64 = 0x3FFF;
const MAX_WHOLE_DIGITS: i64 = 0x2_0000;
/// A quotient has at least so many significant digits, unless that takes more places than this.
const QUOTIENT_DIGITS: i64 = 16;
const MAX_QUOTIENT_SCALE: i64 = 1000;

/// A value of the type `numeric`.
#[derive(Clone)]
pub enum Decimal {
    /// `units` counts the last of the `scale` places that are printed.
    Finite { units: BigInt, scale: i64 },
    /// NaN or an infinity.
    Special(f64),
}

/// Which way a number goes when it loses digits.
#[derive(Clone, Copy)]
pub enum Rounding {
    HalfAwayFromZero,
    TowardZero,
    Up,
    Down,
}

use Decimal::{Finite, Special};

fn power_of_ten(exponent: i64) -> BigInt {
    BigInt::from(10).pow(exponent as u32)
}

fn divide(dividend: &BigInt, divisor: &BigInt, rounding: Rounding) -> BigInt {
    let rest = dividend % divisor;
    let is_negative = dividend.sign() != divisor.sign();
    let moves_away = match rounding {
        _ if rest.sign() == Sign::NoSign => false,
        Rounding::HalfAwayFromZero => rest.magnitude() * 2_u8 >= *divisor.magnitude(),
        Rounding::TowardZero => false,
        Rounding::Up => !is_negative,
        Rounding::Down => is_negative,
    };
    dividend / divisor + i8::from(moves_away) * if is_negative { -1_i8 } else { 1 }
}

/// The digits in base 10,000 with no zero at either end, and the power of 10,000 that the first counts.
fn groups(units: &BigInt, scale: i64) -> (Vec<u16>, i64) {
    if units.sign() == Sign::NoSign {
        return (Vec::new(), 0);
    }
    let padding = (-scale).rem_euclid(4);
    let text = (units * power_of_ten(padding)).magnitude().to_string();
    let group = |digits: &[u8]| digits.iter().fold(0, |sum, digit| sum * 10 + u16::from(digit - b'0'));
    let mut groups: Vec<u16> = text.as_bytes().rchunks(4).rev().map(group).collect();
    let weight = groups.len() as i64 - (scale + padding) / 4 - 1;
    while groups.pop_if(|last| *last == 0).is_some() {}
    (groups, weight)
}

impl Decimal {
    /// `units` times ten to the power of `-scale`.
    pub fn scaled(units: impl Into<BigInt>, scale: i64) -> Self {
        Finite { units: units.into() * power_of_ten((-scale).max(0)), scale: scale.max(0) }
    }

    pub fn read(stored: &[u8]) -> Result<Self> {
        let mut text = Vec::new();
        print_stored_numeric(stored, &mut text)?;
        Self::parse(&String::from_utf8_lossy(&text)).ok_or_else(out_of_range)
    }

    /// Reads decimal digits, with a sign, a point and an exponent if need be, or NaN or an infinity.
    pub fn parse(text: &str) -> Option<Self> {
        if !text.contains(|letter: char| letter.is_ascii_digit()) {
            return text.parse().ok().map(Special);
        }
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let places = fraction.matches(|letter: char| letter.is_ascii_digit()).count() as i64;
        let scale = places - i64::from(exponent.parse::<i32>().ok()?);
        let units: BigInt = format!("{whole}{fraction}").parse().ok()?;
        (-MAX_WHOLE_DIGITS..=MAX_SCALE).contains(&scale).then(|| Self::scaled(units, scale))
    }

    /// The first `digits` significant digits of a float, without the zeros that end them.
    pub fn of_float(value: f64, digits: usize) -> Result<Self> {
        let text = format!("{value:.*e}", digits - 1);
        let Some((mantissa, exponent)) = text.split_once('e') else { return Ok(Special(value)) };
        Self::parse(&format!("{}e{exponent}", mantissa.trim_end_matches('0'))).ok_or_else(out_of_range)
    }

    /// The long form of a stored `numeric`.
    pub fn to_stored(&self) -> Result<Vec<u8>> {
        let words = match self {
            Special(value) if value.is_nan() => vec![0xC000],
            Special(value) => vec![if *value > 0.0 { 0xD000 } else { 0xF000 }],
            Finite { units, scale } => {
                let (groups, weight) = groups(units, *scale);
                let weight = i16::try_from(weight).map_err(|_| out_of_range())?;
                let sign = if units.sign() == Sign::Minus { 0x4000 } else { 0 };
                [vec![sign | *scale as u16, weight.cast_unsigned()], groups].concat()
            }
        };
        Ok(words.into_iter().flat_map(u16::to_le_bytes).collect())
    }

    /// -1, 0 or 1, or else NaN or an infinity. Beside one of those, no more of a number matters.
    fn outline(&self) -> f64 {
        match self {
            Finite { units, .. } => f64::from(units.sign() as i8 - Sign::NoSign as i8),
            Special(value) => *value,
        }
    }

    fn of_outline(value: f64) -> Self {
        if value.is_finite() { Self::scaled(value as i64, 0) } else { Special(value) }
    }

    /// The units of two finite numbers at the larger of their scales, and that scale.
    fn aligned(&self, other: &Self) -> Option<(BigInt, BigInt, i64)> {
        let (Finite { units: left, scale: left_scale }, Finite { units: right, scale: right_scale }) =
            (self, other)
        else {
            return None;
        };
        let scale = *left_scale.max(right_scale);
        Some((left * power_of_ten(scale - left_scale), right * power_of_ten(scale - right_scale), scale))
    }

    /// NaN equals itself, and is greater than all else.
    pub fn compare(&self, other: &Self) -> Ordering {
        match self.aligned(other) {
            Some((left, right, _)) => left.cmp(&right),
            None => compare_floats(self.outline(), other.outline()),
        }
    }

    pub fn sign(&self) -> Self {
        Self::of_outline(self.outline().clamp(-1.0, 1.0))
    }

    pub fn negated(&self) -> Self {
        match self {
            Finite { units, scale } => Finite { units: -units, scale: *scale },
            Special(value) => Special(-value),
        }
    }

    pub fn abs(&self) -> Self {
        if self.outline() < 0.0 { self.negated() } else { self.clone() }
    }

    pub fn plus(&self, other: &Self) -> Self {
        match self.aligned(other) {
            Some((left, right, scale)) => Finite { units: left + right, scale },
            None => Special(self.outline() + other.outline()),
        }
    }

    pub fn times(&self, other: &Self) -> Self {
        match (self, other) {
            (Finite { units: left, scale: left_scale }, Finite { units: right, scale: right_scale }) => {
                let scale = left_scale + right_scale;
                Finite { units: left * right, scale }.rounded(scale, Rounding::HalfAwayFromZero)
            }
            _ => Special(self.outline() * other.outline()),
        }
    }

    fn check_divisor(&self, divisor: &Self) -> Result<()> {
        if divisor.outline() == 0.0 && !self.outline().is_nan() { Err(division_by_zero()) } else { Ok(()) }
    }

    pub fn divided_by(&self, divisor: &Self) -> Result<Self> {
        self.check_divisor(divisor)?;
        let Some((left, right, least_scale)) = self.aligned(divisor) else {
            return Ok(Self::of_outline(self.outline() / divisor.outline()));
        };
        // PostgreSQL estimates the quotient's size from the first digits in base 10,000.
        let (left_groups, left_weight) = groups(&left, least_scale);
        let (right_groups, right_weight) = groups(&right, least_scale);
        let weight = left_weight - right_weight - i64::from(left_groups.first() <= right_groups.first());
        let scale = (QUOTIENT_DIGITS - 4 * weight).max(least_scale).min(MAX_QUOTIENT_SCALE);
        Ok(Finite { units: divide(&(left * power_of_ten(scale)), &right, Rounding::HalfAwayFromZero), scale })
    }

    pub fn remainder(&self, divisor: &Self) -> Result<Self> {
        self.check_divisor(divisor)?;
        Ok(match (self.aligned(divisor), self) {
            (Some((left, right, scale)), _) => Finite { units: left % right, scale },
            (None, Finite { .. }) if divisor.outline().is_infinite() => self.clone(),
            (None, _) => Special(f64::NAN),
        })
    }

    /// With `places` digits after the point. A negative count clears digits before it.
    pub fn rounded(&self, places: i64, rounding: Rounding) -> Self {
        let Finite { units, scale } = self else { return self.clone() };
        let places = places.clamp(-MAX_WHOLE_DIGITS - 1, MAX_SCALE);
        let units = match places - scale {
            gained @ 0.. => units * power_of_ten(gained),
            lost => divide(units, &power_of_ten(-lost), rounding),
        };
        Self::scaled(units, places)
    }

    /// As a value of `numeric(precision, scale)`.
    pub fn fitted(&self, precision: i64, scale: i64) -> Result<Self> {
        let rounded = self.rounded(scale, Rounding::HalfAwayFromZero);
        let fits = rounded.abs().compare(&Self::scaled(1, scale - precision)).is_lt();
        if fits || rounded.outline().is_nan() { Ok(rounded) } else { Err(out_of_range()) }
    }

    /// The nearest integer, if 64 bits hold it.
    pub fn to_integer(&self) -> Option<i64> {
        let Finite { units, .. } = self.rounded(0, Rounding::HalfAwayFromZero) else { return None };
        units.try_into().ok()
    }
}

/// PostgreSQL's order, in which NaN equals itself and is greater than all else.
pub fn compare_floats(left: f64, right: f64) -> Ordering {
    left.partial_cmp(&right).unwrap_or(left.is_nan().cmp(&right.is_nan()))
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.outline() < 0.0 {
            f.write_str("-")?;
        }
        match self {
            Special(value) => f.write_str(if value.is_nan() { "NaN" } else { "Infinity" }),
            Finite { units, scale: 0 } => write!(f, "{}", units.magnitude()),
            Finite { units, scale } => {
                let places = *scale as usize;
                let digits = format!("{:0>1$}", units.magnitude().to_string(), places + 1);
                let (whole, fraction) = digits.split_at(digits.len() - places);
                write!(f, "{whole}.{fraction}")
            }
        }
    }
}
