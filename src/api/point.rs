//! A point in history, as callers name it.

use std::fmt;
use std::str::FromStr;
use std::time::{SystemTime, UNIX_EPOCH};

use super::Error;
use crate::model::{self, Lsn, Time};

/// A point in a database's history: a position, a transaction or a time.
///
/// It is made from an [`Lsn`] or a [`SystemTime`], or parsed from what the command line takes: `16/B374D848`, the
/// number in `_lsn`, `xid:735`, `before-xid:735`, `2026-03-01 12:00:00+01` or `2h ago`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point(pub(crate) model::Point);

impl From<Lsn> for Point {
    fn from(lsn: Lsn) -> Self {
        Self(model::Point::Lsn(lsn))
    }
}

impl From<SystemTime> for Point {
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(model::Point::Time(Time(since.as_micros().try_into().unwrap_or(i64::MAX))))
    }
}

impl FromStr for Point {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.parse()
            .map(Self)
            .map_err(|error: model::Error| Error(error.context(format!("{text:?} is no point"))))
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
