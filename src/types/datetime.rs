//! Dates and times, in the proleptic Gregorian calendar and PostgreSQL's ISO style.

use super::buffers::Fit;
use super::numeric::print_padded;

pub const SECOND: i64 = 1_000_000;
const DAY: i64 = 86_400 * SECOND;
/// PostgreSQL counts from 2000-01-01, and Arrow from 1970-01-01.
const POSTGRES_EPOCH: i64 = 10_957;
/// 0001-01-01 and 9999-12-31: the range that every reader takes.
const FIRST_DAY: i64 = -719_162;
const LAST_DAY: i64 = 2_932_896;

#[inline]
fn clamp(value: i64, first: i64, last: i64) -> (i64, Fit) {
    if (first..=last).contains(&value) {
        (value, Fit::Exact)
    } else {
        (value.clamp(first, last), Fit::Clamped)
    }
}

#[inline]
fn clamp_date(days: i64) -> (i32, Fit) {
    let (days, fit) = clamp(days, FIRST_DAY, LAST_DAY);
    (days as i32, fit)
}

#[inline]
fn clamp_timestamp(microseconds: i64) -> (i64, Fit) {
    clamp(microseconds, FIRST_DAY * DAY, (LAST_DAY + 1) * DAY - 1)
}

#[inline]
pub fn date_from_binary(days: i32) -> (i32, Fit) {
    clamp_date(i64::from(days) + POSTGRES_EPOCH)
}

#[inline]
pub fn timestamp_from_binary(microseconds: i64) -> (i64, Fit) {
    clamp_timestamp(microseconds.saturating_add(POSTGRES_EPOCH * DAY))
}

pub fn date_from_text(text: &[u8]) -> Option<(i32, Fit)> {
    if let Some(infinity) = infinity(text) {
        return Some(clamp_date(infinity));
    }
    let (mut text, before_christ) = Digits::without_era(text);
    let days = text.date(before_christ)?;
    text.0.is_empty().then(|| clamp_date(days))
}

pub fn timestamp_from_text(text: &[u8]) -> Option<(i64, Fit)> {
    if let Some(infinity) = infinity(text) {
        return Some(clamp_timestamp(infinity));
    }
    let (mut text, before_christ) = Digits::without_era(text);
    let days = text.date(before_christ)?;
    text.skip(b' ')?;
    let time = i64::try_from(text.time()?).ok()?;
    let offset = if text.0.is_empty() { 0 } else { text.offset()? };
    text.0
        .is_empty()
        .then(|| clamp_timestamp(days.saturating_mul(DAY).saturating_add(time).saturating_sub(offset)))
}

fn infinity(text: &[u8]) -> Option<i64> {
    match text {
        b"infinity" => Some(i64::MAX),
        b"-infinity" => Some(i64::MIN),
        _ => None,
    }
}

/// The part of a date or time that has not been read yet.
pub struct Digits<'a>(pub &'a [u8]);

impl<'a> Digits<'a> {
    fn without_era(text: &'a [u8]) -> (Self, bool) {
        text.strip_suffix(b" BC").map_or((Self(text), false), |text| (Self(text), true))
    }

    pub fn skip(&mut self, mark: u8) -> Option<()> {
        self.0 = self.0.strip_prefix(&[mark])?;
        Some(())
    }

    /// Reads from one to `most` digits.
    pub fn number(&mut self, most: usize) -> Option<i64> {
        let (digits, rest) =
            self.0.split_at(self.0.iter().take(most).take_while(|byte| byte.is_ascii_digit()).count());
        self.0 = rest;
        digits.iter().map(|digit| i64::from(digit - b'0')).reduce(|sum, digit| sum * 10 + digit)
    }

    fn two_digits_after(&mut self, mark: u8) -> Option<i64> {
        self.skip(mark)?;
        self.number(2)
    }

    fn date(&mut self, before_christ: bool) -> Option<i64> {
        let year = self.number(7)?;
        let month = self.two_digits_after(b'-')?;
        let day = self.two_digits_after(b'-')?;
        let possible = (1..=12).contains(&month) && (1..=31).contains(&day);
        possible.then(|| days_from_civil(if before_christ { 1 - year } else { year }, month, day))
    }

    /// Reads `H:MM:SS.F` as microseconds. An interval's hours have up to ten digits.
    pub fn time(&mut self) -> Option<i128> {
        let seconds =
            self.number(10)? * 3600 + self.two_digits_after(b':')? * 60 + self.two_digits_after(b':')?;
        let mut fraction = 0;
        if self.skip(b'.').is_some() {
            let before = self.0.len();
            fraction = self.number(6)? * 10_i64.pow(6 - (before - self.0.len()) as u32);
        }
        Some(i128::from(seconds) * i128::from(SECOND) + i128::from(fraction))
    }

    /// Reads a zone as microseconds east of UTC.
    fn offset(&mut self) -> Option<i64> {
        let sign = self.skip(b'+').map(|()| 1).or_else(|| self.skip(b'-').map(|()| -1))?;
        let mut seconds = self.number(2)? * 3600;
        for unit in [60, 1] {
            if !self.0.is_empty() {
                seconds += self.two_digits_after(b':')? * unit;
            }
        }
        Some(sign * seconds * SECOND)
    }
}

// The calendar repeats every 400 years, and a year that starts in March has its leap day last.
const DAYS_IN_400_YEARS: i64 = 146_097;
const MARCH_OF_YEAR_ZERO: i64 = -719_468;

fn days_from_civil(year: i64, month: i64, day: i64) -> i64 {
    let (year, month) = if month <= 2 { (year - 1, month + 9) } else { (year, month - 3) };
    let cycle = year.div_euclid(400);
    let year = year.rem_euclid(400);
    MARCH_OF_YEAR_ZERO + cycle * DAYS_IN_400_YEARS + year * 365 + year / 4 - year / 100
        + (153 * month + 2) / 5
        + day
        - 1
}

pub fn civil_from_days(days: i64) -> (i64, i64, i64) {
    let days = days - MARCH_OF_YEAR_ZERO;
    let cycle = days.div_euclid(DAYS_IN_400_YEARS);
    let day = days.rem_euclid(DAYS_IN_400_YEARS);
    let year = (day - day / 1460 + day / 36_524 - day / 146_096) / 365;
    let day = day - (year * 365 + year / 4 - year / 100);
    let month = (5 * day + 2) / 153;
    let day = day - (153 * month + 2) / 5 + 1;
    if month < 10 { (cycle * 400 + year, month + 3, day) } else { (cycle * 400 + year + 1, month - 9, day) }
}

/// What stands between a timestamp's date and time, and after its time.
#[derive(Clone, Copy)]
pub struct Style(u8, &'static [u8]);

impl Style {
    pub fn postgres(zoned: bool) -> Self {
        Self(b' ', if zoned { b"+00" } else { b"" })
    }

    pub fn iso_8601(zoned: bool) -> Self {
        Self(b'T', if zoned { b"+00:00" } else { b"" })
    }
}

/// Prints an Arrow date.
pub fn print_date(days: i32, out: &mut Vec<u8>) {
    print_day(days.into(), None, out);
}

/// Prints an Arrow timestamp.
pub fn print_timestamp(microseconds: i64, style: Style, out: &mut Vec<u8>) {
    print_day(microseconds.div_euclid(DAY), Some((microseconds.rem_euclid(DAY), style)), out);
}

pub fn print_binary_date(days: i32, out: &mut Vec<u8>) {
    match days {
        i32::MAX => out.extend_from_slice(b"infinity"),
        i32::MIN => out.extend_from_slice(b"-infinity"),
        _ => print_day(i64::from(days) + POSTGRES_EPOCH, None, out),
    }
}

pub fn print_binary_timestamp(microseconds: i64, style: Style, out: &mut Vec<u8>) {
    match microseconds {
        i64::MAX => out.extend_from_slice(b"infinity"),
        i64::MIN => out.extend_from_slice(b"-infinity"),
        _ => print_day(
            microseconds.div_euclid(DAY) + POSTGRES_EPOCH,
            Some((microseconds.rem_euclid(DAY), style)),
            out,
        ),
    }
}

fn print_day(days: i64, time: Option<(i64, Style)>, out: &mut Vec<u8>) {
    let (year, month, day) = civil_from_days(days);
    print_padded(if year > 0 { year } else { 1 - year }, 4, out);
    print_two_digits_after(b'-', month as u8, out);
    print_two_digits_after(b'-', day as u8, out);
    if let Some((time, Style(between, zone))) = time {
        out.push(between);
        print_time(time.unsigned_abs(), out);
        out.extend_from_slice(zone);
    }
    if year <= 0 {
        out.extend_from_slice(b" BC");
    }
}

fn print_two_digits_after(mark: u8, value: u8, out: &mut Vec<u8>) {
    out.extend_from_slice(&[mark, b'0' + value / 10, b'0' + value % 10]);
}

/// Prints `HH:MM:SS`, and a fraction without its trailing zeros.
pub fn print_time(microseconds: u64, out: &mut Vec<u8>) {
    let seconds = microseconds / SECOND as u64;
    let fraction = microseconds % SECOND as u64;
    print_padded(seconds / 3600, 2, out);
    print_two_digits_after(b':', (seconds / 60 % 60) as u8, out);
    print_two_digits_after(b':', (seconds % 60) as u8, out);
    if fraction > 0 {
        out.push(b'.');
        print_padded(fraction, 6, out);
        while out.pop_if(|digit| *digit == b'0').is_some() {}
    }
}

pub fn print_zone(seconds_west: i32, out: &mut Vec<u8>) {
    let seconds = seconds_west.unsigned_abs();
    out.push(if seconds_west > 0 { b'-' } else { b'+' });
    print_padded(seconds / 3600, 2, out);
    if !seconds.is_multiple_of(3600) {
        print_two_digits_after(b':', (seconds / 60 % 60) as u8, out);
    }
    if !seconds.is_multiple_of(60) {
        print_two_digits_after(b':', (seconds % 60) as u8, out);
    }
}
