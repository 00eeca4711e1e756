//! Prints floats with PostgreSQL's digits, and gives NaN one bit pattern.

use std::fmt::LowerExp;
use std::str::FromStr;

use super::numeric::{print_integer, print_padded};

/// Gives every NaN the same bits. Text cannot distinguish NaNs, so binary must not either.
#[inline]
pub fn one_nan32(value: f32) -> f32 {
    if value.is_nan() { f32::NAN } else { value }
}

#[inline]
pub fn one_nan64(value: f64) -> f64 {
    if value.is_nan() { f64::NAN } else { value }
}

/// `f32` or `f64`.
pub trait Float: ryu::Float + Copy + Into<f64> + FromStr + LowerExp + PartialEq {
    const MANTISSA_BITS: u32;
    /// The power of ten from which PostgreSQL writes an exponent.
    const EXPONENT_FROM: i32;
}

impl Float for f32 {
    const MANTISSA_BITS: u32 = f32::MANTISSA_DIGITS;
    const EXPONENT_FROM: i32 = 6;
}

impl Float for f64 {
    const MANTISSA_BITS: u32 = f64::MANTISSA_DIGITS;
    const EXPONENT_FROM: i32 = 15;
}

pub fn print<F: Float>(value: F, out: &mut Vec<u8>) {
    let wide: f64 = value.into();
    if wide.is_nan() {
        return out.extend_from_slice(b"NaN");
    }
    if wide.is_sign_negative() {
        out.push(b'-');
    }
    if wide.is_infinite() {
        return out.extend_from_slice(b"Infinity");
    }
    if wide == 0.0 {
        return out.push(b'0');
    }
    let Decimal { digits, exponent } = shortest(value);
    let length = digits.ilog10() as i32 + 1;
    let leading_exponent = exponent + length - 1;
    if !(-4..F::EXPONENT_FROM).contains(&leading_exponent) {
        print_integer(digits, out);
        if length > 1 {
            out.insert(out.len() - (length - 1) as usize, b'.');
        }
        out.extend_from_slice(if leading_exponent < 0 { b"e-" } else { b"e+" });
        print_padded(leading_exponent.unsigned_abs(), 2, out);
    } else if exponent >= 0 {
        print_integer(digits, out);
        out.resize(out.len() + exponent as usize, b'0');
    } else {
        let places = exponent.unsigned_abs() as usize;
        print_padded(digits, places + 1, out);
        out.insert(out.len() - places, b'.');
    }
}

/// `digits`, which do not end in zero, times ten to the power of `exponent`.
#[derive(Clone, Copy)]
struct Decimal {
    digits: u64,
    exponent: i32,
}

impl Decimal {
    /// Reads what ryu or `{:e}` wrote for a finite value other than zero.
    fn read(text: &str) -> Self {
        let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
        let mut decimal = Self { digits: 0, exponent: exponent.parse().unwrap_or_default() };
        let mut in_fraction = false;
        for byte in mantissa.bytes() {
            in_fraction |= byte == b'.';
            if byte.is_ascii_digit() {
                decimal.digits = decimal.digits * 10 + u64::from(byte - b'0');
                decimal.exponent -= i32::from(in_fraction);
            }
        }
        while decimal.digits > 0 && decimal.digits.is_multiple_of(10) {
            decimal = Self { digits: decimal.digits / 10, exponent: decimal.exponent + 1 };
        }
        decimal
    }

    /// Whether this is a whole number exactly halfway between two floats, which needs just one more bit than
    /// they have.
    fn is_halfway<F: Float>(self) -> bool {
        let fives = u32::try_from(self.exponent).ok().and_then(|exponent| 5_u64.checked_pow(exponent));
        let odd_part = fives.and_then(|fives| fives.checked_mul(self.digits >> self.digits.trailing_zeros()));
        odd_part.is_some_and(|odd_part| odd_part.ilog2() == F::MANTISSA_BITS)
    }
}

/// The usual Ryu's digits for a finite value, and the power of ten that the last of them counts.
pub fn shortest_digits(value: f64) -> (u64, i32) {
    let Decimal { digits, exponent } = Decimal::read(ryu::Buffer::new().format_finite(value));
    (digits, exponent)
}

/// PostgreSQL's Ryu differs from the usual one: it passes over a decimal that is halfway to the next float.
/// So it prints the double nearest to 1e23 as 9.999999999999999e+22.
fn shortest<F: Float>(value: F) -> Decimal {
    let usual = Decimal::read(ryu::Buffer::new().format_finite(value));
    if !usual.is_halfway::<F>() {
        return usual;
    }
    (usual.digits.ilog10() as usize..17)
        .map(|places| format!("{value:.places$e}"))
        .filter(|text| text.parse::<F>().is_ok_and(|parsed| parsed == value))
        .map(|text| Decimal::read(&text))
        .find(|decimal| !decimal.is_halfway::<F>())
        .unwrap_or(usual)
}
