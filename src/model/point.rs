//! The ways in which a user names a point in history.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, ZonedDateTime, civil};

use super::{Error, Lsn, Result, Time};

/// A point in history as the user has written it, before a source resolves it to a position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Point {
    Lsn(Lsn),
    /// Up to and with this transaction.
    Xid(u64),
    BeforeXid(u64),
    Time(Time),
}

impl Point {
    /// The time that a text names with no zone, and that parsing therefore takes for UTC.
    pub fn zoneless_time(text: &str) -> Option<civil::DateTime> {
        let text = joined(text.trim());
        text.parse().ok().filter(|_| !text.ends_with(']') && text.parse::<Timestamp>().is_err())
    }

    /// The transaction ids that `xid` can mean, the latest first. Without its epoch it can be any that lies `within`.
    pub fn whole_xids(xid: u64, within: RangeInclusive<u64>) -> impl Iterator<Item = u64> {
        let (oldest, latest) = match u32::try_from(xid) {
            Ok(short) => {
                let (oldest, newest) = within.into_inner();
                (oldest, newest.checked_sub((newest as u32).wrapping_sub(short).into()))
            }
            Err(_) => (xid, Some(xid)),
        };
        std::iter::successors(latest, |xid| xid.checked_sub(1 << 32)).take_while(move |&xid| xid >= oldest)
    }

    /// The start of the error for a point that a source does not have.
    pub fn outside_history(self, source: impl fmt::Display) -> Error {
        Error::refused(format!("{self} is outside the history of {source}"))
    }

    fn parse(text: &str, now: Timestamp) -> Option<Self> {
        if let Some(xid) = text.strip_prefix("xid:") {
            xid.parse().ok().map(Self::Xid)
        } else if let Some(xid) = text.strip_prefix("before-xid:") {
            xid.parse().ok().map(Self::BeforeXid)
        } else if let Some(lsn) = text.strip_prefix("lsn:") {
            lsn.parse().map(Lsn).ok().or_else(|| lsn.parse().ok()).map(Self::Lsn)
        } else if text.bytes().all(|byte| byte.is_ascii_digit()) {
            text.parse().ok().map(|number| Self::Lsn(Lsn(number)))
        } else if let Ok(lsn) = text.parse() {
            Some(Self::Lsn(lsn))
        } else {
            parse_time(text, now).map(|time| Self::Time(time.into()))
        }
    }
}

fn parse_time(text: &str, now: Timestamp) -> Option<Timestamp> {
    if text.ends_with(" ago") {
        let back: Span = text.parse().ok()?;
        return Some(now.to_zoned_datetime(TimeZone::UTC).checked_add(back).ok()?.timestamp());
    }
    let text = joined(text);
    if text.ends_with(']') {
        return text.parse::<ZonedDateTime>().ok().map(|zoned| zoned.timestamp());
    }
    text.parse().ok().or_else(|| TimeZone::UTC.to_timestamp(text.parse::<civil::DateTime>().ok()?).ok())
}

/// With the zone right after the time, as ISO 8601 has it.
fn joined(text: &str) -> String {
    text.replace(" UTC", "Z").replace(" +", "+").replace(" -", "-")
}

impl FromStr for Point {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text.trim(), Timestamp::now()).ok_or_else(|| {
            Error::usage("it is neither a position, a transaction nor a time").hint(
                "Write 16/B374D848, xid:735, before-xid:735, '2026-03-01 12:00:00+01', 2026-03-01 or '2h ago'.",
            )
        })
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lsn(lsn) => lsn.fmt(f),
            Self::Xid(xid) => write!(f, "xid:{xid}"),
            Self::BeforeXid(xid) => write!(f, "before-xid:{xid}"),
            Self::Time(time) => time.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_xid_without_its_epoch_means_the_latest_such_first() {
        let epoch = 1 << 32;
        let whole = |xid, within| Point::whole_xids(xid, within).collect::<Vec<_>>();
        assert_eq!(whole(7, 0..=2 * epoch + 7), [2 * epoch + 7, epoch + 7, 7]);
        assert_eq!(whole(7, 8..=2 * epoch + 6), [epoch + 7]);
        assert_eq!(whole(7, 0..=6), [0; 0]);
        assert_eq!(whole(epoch + 7, 0..=6), [epoch + 7]);
    }

    #[test]
    fn every_spelling_of_a_point_is_understood() {
        // 2026-03-01 11:00:00 UTC, from `date -u -d … +%s`.
        let eleven = 1_772_362_800;
        let at = |seconds: i64| Some(Point::Time(Time(seconds * 1_000_000)));
        let now = Timestamp::from_second(eleven).unwrap();
        for (text, expected) in [
            ("16/B374D848", Some(Point::Lsn(Lsn(0x16_B374_D848)))),
            ("97500059720", Some(Point::Lsn(Lsn(0x16_B374_D848)))),
            ("lsn:97500059720", Some(Point::Lsn(Lsn(0x16_B374_D848)))),
            ("xid:7", Some(Point::Xid(7))),
            ("before-xid:7", Some(Point::BeforeXid(7))),
            ("2026-03-01 12:00:00+01", at(eleven)),
            ("2026-03-01 06:00:00 -0500", at(eleven)),
            ("2026-03-01T11:00:00Z", at(eleven)),
            ("2026-03-01 11:00:00 UTC", at(eleven)),
            ("2026-03-01 11:00", at(eleven)),
            ("2026-03-01", at(eleven - 11 * 3600)),
            ("10m ago", at(eleven - 600)),
            ("2 days ago", at(eleven - 2 * 86_400)),
            ("", None),
            ("10m", None),
            ("03/01/2026", None),
            ("xid:-1", None),
            ("2026-03-01 11:00 PST", None),
        ] {
            assert_eq!(Point::parse(text, now), expected, "{text}");
        }
    }
}
