//! Retention: how long history stays available for time travel.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use jiff::SignedDuration;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Error, Result, Time, parse_duration};

const MINUTE: u64 = 60_000;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;

/// A retention period in milliseconds; null means for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Keep(Option<u64>);

impl Keep {
    /// Reads the value of an option that removes no history, where `m` is minutes.
    pub fn erasing_nothing(text: &str) -> Result<Self> {
        let milliseconds = || u64::try_from(parse_duration(text)?.as_millis()).ok();
        match text {
            "forever" => Ok(Self(None)),
            "0" => Ok(Self(Some(0))),
            _ => milliseconds().map(|length| Self(Some(length))).ok_or_else(|| {
                Error::usage("write a number with a unit, such as 90d, 30min, 12h, 6mo, 1y or 0s, or forever")
            }),
        }
    }

    pub fn duration(self) -> Option<Duration> {
        self.0.map(Duration::from_millis)
    }

    /// The earliest time that is kept now, unless all are.
    pub fn since(self) -> Option<Time> {
        self.duration().map(Time::ago)
    }
}

impl Default for Keep {
    fn default() -> Self {
        Self(Some(7 * DAY))
    }
}

/// History that expires by mistake is lost for good, so an ambiguous duration is refused.
impl FromStr for Keep {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        if text.parse::<f64>().is_ok_and(|number| number.is_finite() && number > 0.0) {
            return Err(Error::usage(format!(
                "{text} has no unit; write {text}s, {text}min, {text}h, {text}d, {text}w, {text}mo or {text}y"
            )));
        }
        if let Some([minutes, months]) = meanings_of_m(text) {
            return Err(Error::usage(format!(
                "{text} could mean minutes or months; write {minutes} or {months}"
            )));
        }
        Self::erasing_nothing(text)
    }
}

/// The two readings of a final `m`, as minutes and as months. `None` if there is no such `m`, or other units settle it.
fn meanings_of_m(text: &str) -> Option<[String; 2]> {
    let before = text.strip_suffix(['m', 'M']).filter(|before| !before.ends_with(char::is_alphabetic))?;
    let mut units =
        before.split(|character: char| !character.is_alphabetic()).filter(|unit| !unit.is_empty());
    let is_zero = before.trim().parse() == Ok(0u8);
    (!is_zero && units.all(|unit| unit.starts_with(['y', 'Y'])))
        .then(|| [format!("{before}min"), format!("{before}mo")])
}

/// In a form that is read back as the same.
impl fmt::Display for Keep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            None => f.write_str("forever"),
            Some(length @ DAY..) if length.is_multiple_of(DAY) => write!(f, "{}d", length / DAY),
            Some(length @ MINUTE..HOUR) if length.is_multiple_of(MINUTE) => {
                write!(f, "{}min", length / MINUTE)
            }
            Some(length) => f.write_str(
                &format!("{:#}", SignedDuration::from_millis(length.cast_signed())).replace(' ', ""),
            ),
        }
    }
}
