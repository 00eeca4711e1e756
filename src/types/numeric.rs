//! Whole and decimal numbers: `numeric` into decimal128, and each of them into text.

use crate::model::{Cursor, Error, Result};

/// The most digits of a decimal128.
pub const MAX_PRECISION: u8 = 38;

const POWERS_OF_TEN: [u128; 39] = {
    let mut powers = [1; 39];
    let mut exponent = 1;
    while exponent < 39 {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

const POSITIVE: u16 = 0x0000;
const NEGATIVE: u16 = 0x4000;
const NAN: u16 = 0xC000;
const INFINITY: u16 = 0xD000;
const NEGATIVE_INFINITY: u16 = 0xF000;
const MAX_DISPLAY_SCALE: u16 = 0x3FFF;

/// The binary form: digits in base 10,000, the first of which counts 10,000 to the power of `weight`.
///
/// They are big-endian, unless `STORED` in a page.
struct Numeric<'a, const STORED: bool> {
    weight: i32,
    sign: u16,
    display_scale: u16,
    digits: &'a [[u8; 2]],
}

impl<'a> Numeric<'a, false> {
    #[inline]
    fn read(bytes: &'a [u8]) -> Result<Self> {
        let mut cursor = Cursor::new(bytes);
        let count = usize::from(cursor.u16()?);
        let weight = cursor.u16()?.cast_signed().into();
        let sign = cursor.u16()?;
        let display_scale = cursor.u16()?;
        let digits = cursor.bytes(count * 2)?.as_chunks().0;
        cursor.end()?;
        Self { weight, sign, display_scale, digits }.checked()
    }
}

impl<'a> Numeric<'a, true> {
    #[inline]
    fn stored(bytes: &'a [u8]) -> Result<Self> {
        const SHORT: u16 = 0x8000;
        let ([header, rest @ ..], []) = bytes.as_chunks() else { return Err(not_numeric()) };
        let header = u16::from_le_bytes(*header);
        let (weight, sign, display_scale, digits) = match (header & 0xC000, rest) {
            (NAN, _) => (0, header & 0xF000, 0, &[][..]),
            // One bit of sign, six of scale, and seven of weight with its own sign.
            (SHORT, _) => {
                ((header << 9).cast_signed() >> 9, header << 1 & NEGATIVE, header >> 7 & 0x3F, rest)
            }
            (sign, [weight, digits @ ..]) => {
                (i16::from_le_bytes(*weight), sign, header & MAX_DISPLAY_SCALE, digits)
            }
            _ => return Err(not_numeric()),
        };
        Self { weight: weight.into(), sign, display_scale, digits }.checked()
    }
}

impl<const STORED: bool> Numeric<'_, STORED> {
    #[inline]
    fn number(digit: [u8; 2]) -> u16 {
        if STORED { u16::from_le_bytes(digit) } else { u16::from_be_bytes(digit) }
    }

    #[inline]
    fn checked(self) -> Result<Self> {
        if self.digits.iter().any(|&digit| Self::number(digit) > 9999) {
            Err(not_numeric())
        } else {
            Ok(self)
        }
    }

    #[inline]
    fn decimal(&self, precision: u8, scale: u8) -> Result<Option<i128>> {
        match self.sign {
            POSITIVE | NEGATIVE => Ok(decimal(self.magnitude(scale), self.sign == NEGATIVE, precision)),
            NAN | INFINITY | NEGATIVE_INFINITY => Ok(None),
            _ => Err(not_numeric()),
        }
    }

    /// The digit that counts 10,000 to the power of `weight`.
    fn digit(&self, weight: i32) -> u64 {
        let digit = usize::try_from(self.weight - weight).ok().and_then(|index| self.digits.get(index));
        digit.map_or(0, |&digit| Self::number(digit).into())
    }

    /// The absolute value times ten to the power of `scale`, if that is a whole number of 128 bits.
    #[inline]
    fn magnitude(&self, scale: u8) -> Option<u128> {
        let Some((&last, leading)) = self.digits.split_last() else { return Some(0) };
        let last = Self::number(last);
        // The last digit may reach up to three places past the scale, which then hold zeros.
        let shift = 4 * (self.weight - leading.len() as i32) + i32::from(scale);
        let (last, room): (u16, u16) = match shift {
            0.. => (last, 10_000),
            -1 if last % 10 == 0 => (last / 10, 1000),
            -2 if last % 100 == 0 => (last / 100, 100),
            -3 if last % 1000 == 0 => (last / 1000, 10),
            _ => return None,
        };
        let mut leading = leading.iter().map(|&digit| Self::number(digit));
        let digits = if leading.len() < 4 {
            u128::from(
                leading.fold(0, |sum, digit| sum * 10_000 + u64::from(digit)) * u64::from(room)
                    + u64::from(last),
            )
        } else {
            let sum =
                leading.try_fold(0_u128, |sum, digit| sum.checked_mul(10_000)?.checked_add(digit.into()))?;
            sum.checked_mul(room.into())?.checked_add(last.into())?
        };
        if shift > 0 { digits.checked_mul(*POWERS_OF_TEN.get(shift as usize)?) } else { Some(digits) }
    }
}

#[cold]
fn not_numeric() -> Error {
    Error::malformed("it is not a numeric")
}

#[inline]
fn decimal(magnitude: Option<u128>, negative: bool, precision: u8) -> Option<i128> {
    let limit = *POWERS_OF_TEN.get(usize::from(precision))?;
    let magnitude = magnitude.filter(|&magnitude| magnitude < limit)?.cast_signed();
    Some(if negative { -magnitude } else { magnitude })
}

/// Converts the binary form to a decimal. `None` if the decimal cannot hold the value exactly.
#[inline]
pub fn from_binary(bytes: &[u8], precision: u8, scale: u8) -> Result<Option<i128>> {
    Numeric::read(bytes)?.decimal(precision, scale)
}

/// As [`from_binary`], for the form in a page.
#[inline]
pub fn from_stored(bytes: &[u8], precision: u8, scale: u8) -> Result<Option<i128>> {
    Numeric::stored(bytes)?.decimal(precision, scale)
}

/// Turns the form in a page into the binary one.
pub fn send_stored(bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let Numeric { weight, sign, display_scale, digits } = Numeric::stored(bytes)?;
    let count = u16::try_from(digits.len()).map_err(|_| not_numeric())?;
    out.extend([count, weight as u16, sign, display_scale].map(u16::to_be_bytes).as_flattened());
    out.extend(digits.iter().flat_map(|&[low, high]| [high, low]));
    Ok(())
}

/// Parses a decimal. `None` if the decimal cannot hold the value exactly.
#[inline]
pub fn from_text(text: &[u8], precision: u8, scale: u8) -> Result<Option<i128>> {
    let Some(Truncated { magnitude, negative, beyond }) = truncate(text, scale)? else { return Ok(None) };
    Ok(decimal(magnitude.filter(|_| beyond.iter().all(|&digit| digit == b'0')), negative, precision))
}

/// The nearest value, with a half rounded away from zero as PostgreSQL does. `None` if that is out of range.
pub fn rounded_from_text(text: &[u8], precision: u8, scale: u8) -> Result<Option<i128>> {
    let Some(Truncated { magnitude, negative, beyond }) = truncate(text, scale)? else { return Ok(None) };
    let carry = u128::from(beyond.first().is_some_and(|&digit| digit >= b'5'));
    Ok(decimal(magnitude.and_then(|magnitude| magnitude.checked_add(carry)), negative, precision))
}

/// A number's text, cut off at a scale.
struct Truncated<'a> {
    /// The absolute value times ten to the power of the scale, if 128 bits hold that.
    magnitude: Option<u128>,
    negative: bool,
    /// The digits that were cut off.
    beyond: &'a [u8],
}

/// Parses a number's text up to a scale. `None` for NaN and the infinities.
#[inline]
fn truncate(text: &[u8], scale: u8) -> Result<Option<Truncated<'_>>> {
    if matches!(text, b"NaN" | b"Infinity" | b"-Infinity") {
        return Ok(None);
    }
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let (whole, fraction) = match unsigned.iter().position(|&byte| byte == b'.') {
        Some(point) => (&unsigned[..point], &unsigned[point + 1..]),
        None => (unsigned, &[][..]),
    };
    if whole.is_empty() || !whole.iter().chain(fraction).all(u8::is_ascii_digit) {
        return Err(not_numeric());
    }
    let (kept, beyond) = fraction.split_at(fraction.len().min(scale.into()));
    let mut digits = whole.iter().chain(kept).map(|digit| digit - b'0');
    let digits = match whole.len() + kept.len() {
        ..=19 => Some(digits.fold(0, |sum, digit| sum * 10 + u64::from(digit)).into()),
        _ => digits.try_fold(0_u128, |sum, digit| sum.checked_mul(10)?.checked_add(digit.into())),
    };
    let magnitude =
        digits.and_then(|digits| digits.checked_mul(*POWERS_OF_TEN.get(usize::from(scale) - kept.len())?));
    Ok(Some(Truncated { magnitude, negative: unsigned.len() < text.len(), beyond }))
}

pub fn print_binary(bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    print(&Numeric::read(bytes)?, out)
}

pub fn print_stored(bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    print(&Numeric::stored(bytes)?, out)
}

fn print<const STORED: bool>(numeric: &Numeric<'_, STORED>, out: &mut Vec<u8>) -> Result<()> {
    match numeric.sign {
        NAN => out.extend_from_slice(b"NaN"),
        INFINITY => out.extend_from_slice(b"Infinity"),
        NEGATIVE_INFINITY => out.extend_from_slice(b"-Infinity"),
        POSITIVE | NEGATIVE if numeric.display_scale <= MAX_DISPLAY_SCALE => {
            if numeric.sign == NEGATIVE {
                out.push(b'-');
            }
            print_integer(numeric.digit(numeric.weight.max(0)), out);
            (0..numeric.weight).rev().for_each(|weight| print_padded(numeric.digit(weight), 4, out));
            if numeric.display_scale > 0 {
                out.push(b'.');
                let end = out.len() + usize::from(numeric.display_scale);
                (1..=numeric.display_scale.div_ceil(4))
                    .for_each(|place| print_padded(numeric.digit(-i32::from(place)), 4, out));
                out.truncate(end);
            }
        }
        _ => return Err(not_numeric()),
    }
    Ok(())
}

pub fn print_decimal(value: i128, scale: u8, out: &mut Vec<u8>) {
    if value < 0 {
        out.push(b'-');
    }
    let width = usize::from(scale) + 1;
    match u64::try_from(value.unsigned_abs()) {
        Ok(small) => print_padded(small, width, out),
        Err(_) => print_padded(value.unsigned_abs(), width, out),
    }
    if scale > 0 {
        out.insert(out.len() - usize::from(scale), b'.');
    }
}

/// Leaves out the zeros that end the fraction, as `trim_scale` does.
pub fn print_trimmed(value: i128, scale: u8, out: &mut Vec<u8>) {
    print_decimal(value, scale, out);
    if scale > 0 {
        while out.pop_if(|byte| *byte == b'0').is_some() {}
        out.pop_if(|byte| *byte == b'.');
    }
}

#[inline]
pub fn print_integer(value: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

/// Prints a number that is not negative, with leading zeros up to `width`.
#[inline]
pub fn print_padded(value: impl itoa::Integer, width: usize, out: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(value);
    out.resize(out.len() + width.saturating_sub(digits.len()), b'0');
    out.extend_from_slice(digits.as_bytes());
}
