//! A point in history, as callers name it.

use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

use jiff::civil;
use jiff::tz::TimeZone;

use super::open::Source;
use crate::model::{self, Lsn, Stop, Time};

/// A point in a database's history: a position, a transaction or a time.
///
/// It is made from an [`Lsn`] or a [`SystemTime`], or parsed from what the command line takes: `16/B374D848`, the
/// number in `_lsn`, `xid:735`, `before-xid:735`, `2026-03-01 12:00:00+01` or `2h ago`.
///
/// A time with no zone is refused unless this machine is in UTC. A number that could be a Unix time or a date is refused
/// when it is used, unless the source has a change at exactly that position; `lsn:1798859000` never is.
#[derive(Clone, Copy, Debug, Eq)]
pub struct Point(pub(crate) model::Point, Spelling);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Spelling {
    /// It can be understood in one way only, and prints much as it was written.
    Plain,
    BareNumber,
    ZonelessTime,
}

impl PartialEq for Point {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl From<Lsn> for Point {
    fn from(lsn: Lsn) -> Self {
        Self(model::Point::Lsn(lsn), Spelling::Plain)
    }
}

impl From<SystemTime> for Point {
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(model::Point::Time(Time(since.as_micros().try_into().unwrap_or(i64::MAX))), Spelling::Plain)
    }
}

impl Point {
    pub(crate) fn parse(text: &str) -> model::Result<Self> {
        let point = text.parse()?;
        let spelling = match (point, model::Point::zoneless_time(text)) {
            (model::Point::Lsn(_), _) if text.trim().bytes().all(|byte| byte.is_ascii_digit()) => {
                Spelling::BareNumber
            }
            (model::Point::Time(_), Some(time)) => {
                refuse_local_time(time).map(|()| Spelling::ZonelessTime)?
            }
            _ => Spelling::Plain,
        };
        Ok(Self(point, spelling))
    }

    fn meaning(self) -> String {
        match (self.0, self.1) {
            (model::Point::Lsn(lsn), Spelling::BareNumber) => {
                format!("the LSN {lsn}, which is {} in _lsn", lsn.0)
            }
            (model::Point::Lsn(lsn), _) => format!("the LSN {lsn}"),
            (model::Point::Xid(xid), _) => format!("the commit of transaction {xid}"),
            (model::Point::BeforeXid(xid), _) => format!("just before the commit of transaction {xid}"),
            (model::Point::Time(time), Spelling::ZonelessTime) => {
                format!("the time {time}, in UTC, which is this machine's zone")
            }
            (model::Point::Time(time), _) => format!("the time {time} (UTC)"),
        }
    }
}

/// Where local time is not UTC, a time with no zone could be either.
fn refuse_local_time(time: civil::DateTime) -> model::Result<()> {
    let zone = TimeZone::system();
    let offset = zone.to_offset(zone.to_timestamp(time).map_err(model::Error::usage)?);
    if offset.seconds() == 0 {
        return Ok(());
    }
    let name = zone.iana_name().map_or_else(|| format!("UTC{offset}"), str::to_owned);
    Err(model::Error::usage(format!("a time with no zone is ambiguous, since this machine is in {name}"))
        .hint(format!("For local time, write {time}{offset}."))
        .hint(format!("For UTC, write {time}Z.")))
}

impl Source {
    /// Says how a point is understood, and refuses one that is ambiguous. `role` is the option that has given it.
    pub(crate) fn check_point(&self, role: &str, point: Option<Point>, stop: &Stop) -> model::Result<()> {
        let Some(point) = point else { return Ok(()) };
        if let Point(model::Point::Lsn(lsn), Spelling::BareNumber) = point {
            self.refuse_if_ambiguous(lsn, stop)?;
        }
        tracing::info!("taking {role} as {}", point.meaning());
        Ok(())
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
