//! How long history is kept.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use jiff::{SignedDuration, Span, SpanRelativeTo};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Error, Result, Time};

const DAY: u64 = 86_400_000;

/// In milliseconds; null for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Keep(Option<u64>);

impl Keep {
    pub fn duration(self) -> Option<Duration> {
        self.0.map(Duration::from_millis)
    }

    /// The earliest time that is kept now, unless all are.
    pub fn since(self) -> Option<Time> {
        Some(Time(Time::now().0.checked_sub(i64::try_from(self.0?).ok()?.checked_mul(1000)?)?))
    }
}

impl Default for Keep {
    fn default() -> Self {
        Self(Some(7 * DAY))
    }
}

impl FromStr for Keep {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let milliseconds = || {
            let length = text.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
            u64::try_from(length.as_millis()).ok()
        };
        match text {
            "forever" => Ok(Self(None)),
            "0" => Ok(Self(Some(0))),
            _ => milliseconds().map(|length| Self(Some(length))).ok_or_else(|| {
                Error::usage("write a number with a unit from s to w, such as 90d, 12h or 0s, or forever")
            }),
        }
    }
}

impl fmt::Display for Keep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            None => f.write_str("forever"),
            Some(length @ DAY..) if length.is_multiple_of(DAY) => write!(f, "{}d", length / DAY),
            Some(length) => write!(f, "{:#}", SignedDuration::from_millis(length.cast_signed())),
        }
    }
}
