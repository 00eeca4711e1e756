//! Decides whether a point that is only digits is a position, where it could as well be a time.
//!
//! Every database's LSN passes through numbers that look like dates and Unix times. So such a number counts as a
//! position only if the source could have put it in `_lsn`, which a time almost never matches to the byte.

use std::ops::ControlFlow::{Break, Continue};

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, civil};

use super::open::{Opened, Source};
use crate::lake::Lake;
use crate::model::{Error, ErrorKind, Lsn, Point, Result, Selection, Stop, Time};
use crate::physical::{Event, scan};
use crate::postgres;
use crate::source::physical;

const YEAR_SECONDS: i64 = 366 * 86_400;
const RECENT: SignedDuration = SignedDuration::from_hours(31 * 24);

/// The time that the digits would be, and in what notation, if that is one that somebody may mean.
fn as_time(number: u64, now: Timestamp) -> Option<(Timestamp, &'static str)> {
    let digits = number.to_string();
    let compact = || {
        let padded = [8, 12, 14].contains(&digits.len()).then(|| format!("{digits:0<14}"))?;
        let time: civil::DateTime = format!("{}T{}", &padded[..8], &padded[8..]).parse().ok()?;
        Some((TimeZone::UTC.to_timestamp(time).ok()?, "a date"))
    };
    let unix = |per_second: u64| {
        let microseconds = i64::try_from(u128::from(number) * 1_000_000 / u128::from(per_second)).ok()?;
        Some((Timestamp::from_microsecond(microseconds).ok()?, "a Unix time"))
    };
    let likely = now.as_second() - 10 * YEAR_SECONDS..now.as_second() + YEAR_SECONDS;
    let readings = [1, 1_000, 1_000_000, 1_000_000_000].into_iter().filter_map(unix).chain(compact());
    readings.into_iter().find(|(time, _)| likely.contains(&time.as_second()))
}

impl Source {
    pub(super) fn refuse_if_ambiguous(&self, lsn: Lsn, stop: &Stop) -> Result<()> {
        let Some((time, notation)) = as_time(lsn.0, Timestamp::now()) else { return Ok(()) };
        // The positions of every new cluster pass through the dates of ten years.
        let is_far_fetched = lsn.0 < 100_000_000 && time.duration_since(Timestamp::now()).abs() > RECENT;
        let is_position = match self.open(stop)? {
            // A slot takes no times, and refuses by itself a position that it has left behind.
            Opened::Server(endpoint) => lsn <= postgres::now(&mut postgres::session(&endpoint, stop)?)?.0.lsn,
            Opened::Files(mut files) => match files.resolve(Some(Point::Lsn(lsn)), stop) {
                Err(error) if error.kind() == ErrorKind::Refused => false,
                other => other.map(|_| is_far_fetched)? || ends_a_commit(files, lsn, stop)?,
            },
            Opened::Lake(lake) => {
                let points = [Some(Point::Lsn(lsn)), None];
                let lake = self.reaching(*lake, points, &Selection::default(), stop)?;
                // A consumer may resume from its last `_lsn` less one.
                (is_far_fetched && lake.resolve(Point::Lsn(lsn)).is_ok())
                    || is_in_lake(&lake, lsn)?
                    || is_in_lake(&lake, lsn.next())?
            }
        };
        if is_position {
            return Ok(());
        }
        let number = lsn.0;
        Err(Error::usage(format!("the point {number} is ambiguous: it could be an LSN or {notation}"))
            .hint(format!("For the LSN, write {lsn} or lsn:{number}."))
            .hint(format!(
                "For the time, write {}.",
                if time.subsec_nanosecond() == 0 { time.to_string() } else { Time::from(time).to_string() }
            )))
    }
}

fn is_in_lake(lake: &Lake, lsn: Lsn) -> Result<bool> {
    let mut known = Vec::from_iter(lake.state.metadata.start.map(|start| start.lsn));
    known.push(lake.horizon.moment.lsn);
    for table in &lake.state.tables {
        known.push(table.past.changed);
        known.extend(table.header.snapshotted.values());
        known.extend(table.header.schema_versions.iter().map(|schema_version| schema_version.since));
        known.extend(table.header.spans.iter().map(|span| span.from));
    }
    // An event with no WAL record of its own lies a few bytes past one that has.
    let record_end = lsn.record_boundary();
    if let Some((_, commit)) = lake.commit_reaching(record_end)? {
        known.extend(commit.reached.map(|reached| reached.lsn));
        if lsn > lake.horizon.moment.lsn {
            known.extend(commit.read_transactions(&lake.store)?.iter().map(|transaction| transaction.lsn));
        }
    }
    Ok(known.iter().any(|&known| known == lsn || known == record_end))
}

fn ends_a_commit(files: physical::PhysicalSource, lsn: Lsn, stop: &Stop) -> Result<bool> {
    let mut found = files.earliest()? == Some(lsn);
    scan(&mut *files.wal()?, files.base_backup(Some(lsn))?.start, stop, |record| {
        found |= record.end == lsn.record_boundary() && matches!(record.event()?, Some(Event::Commit(_)));
        Ok(if record.end < lsn { Continue(()) } else { Break(()) })
    })?;
    Ok(found)
}
