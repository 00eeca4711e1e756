//! Turns a point that a user names into the place where the restored WAL ends.

use std::ops::ControlFlow::{Break, Continue};

use crate::archive::format::{Archive, Generation};
use crate::model::{Error, Lsn, Point, Result, Stop, Time};
use crate::physical::{BaseSpan, OpenWal, WalSearch, WalSource};

/// The generation that has the point, the newest if several do, and the end of a record in it that some base reaches.
pub fn resolve<'a>(
    archive: &'a Archive,
    number: Option<u32>,
    point: Option<Point>,
    stop: &Stop,
) -> Result<(&'a Generation, Lsn)> {
    let with_base = || archive.generations().iter().filter(|generation| !generation.bases.is_empty());
    for generation in with_base().rev().filter(|generation| number.is_none_or(|n| n == generation.number)) {
        let history = GenerationWal { archive, generation };
        let Some(end) = history.position_of(point, stop)? else { continue };
        match (number, point) {
            (None, Some(point)) => refuse_rival(&history, point, end, stop)?,
            (None, None) => require_newest_base(archive).map_err(|error| {
                let number = generation.number;
                error.hint(format!(
                    "For the end of the generation before, at {end}, give --generation {number}."
                ))
            })?,
            (Some(_), _) => {}
        }
        return Ok((generation, end));
    }
    let place = number.map(|number| format!("generation {number} of ")).unwrap_or_default();
    let mut error = match point {
        _ if with_base().next().is_none() => Error::refused(format!("{} has no base yet", archive.store))
            .hint("Wait for `pg_arrow archive`, or run it again."),
        Some(point) => point.outside_history(format!("{place}{}", archive.store)),
        None => Error::refused(format!("there is nothing to restore in {place}{}", archive.store)),
    };
    for Generation { number, bases, end, time, .. } in with_base() {
        let from = bases[0].end;
        let since = bases[0].time;
        error = error.hint(format!("Generation {number} reaches from {from} ({since}) to {end} ({time})."));
    }
    Err(match point {
        Some(Point::Xid(_) | Point::BeforeXid(_)) => {
            error.hint("Only transactions that committed within that are known; `pg_arrow wal ARCHIVE` lists them.")
        }
        Some(_) => error.hint("Choose a point within that, or leave the option out. `pg_arrow archive` extends it to the present."),
        None => error,
    })
}

/// Fails if the archive's latest WAL cannot be read, since its generation has no base.
pub fn require_newest_base(archive: &Archive) -> Result<()> {
    match archive.generations().last().filter(|newest| newest.bases.is_empty()) {
        Some(newest) => Err(Error::refused(format!(
            "the end of {} cannot be read: its generation {} has no base yet",
            archive.store, newest.number
        ))
        .hint("Wait for `pg_arrow archive`, or run it again.")),
        None => Ok(()),
    }
}

/// Around a failover, an older generation can have the same point with other transactions.
fn refuse_rival(chosen: &GenerationWal<'_>, point: Point, end: Lsn, stop: &Stop) -> Result<()> {
    let Generation { number, cluster, start, .. } = chosen.generation;
    let place = |generation: &Generation, end: Lsn| {
        generation.history().ok().map(|history| (end, history.timeline_at(end.previous())))
    };
    let is_rival = |generation: &&Generation| {
        let overlaps =
            generation.number < *number && generation.cluster == *cluster && generation.end > *start;
        let found = || GenerationWal { generation, ..*chosen }.position_of(Some(point), stop).ok().flatten();
        overlaps && found().is_some_and(|other| place(generation, other) != place(chosen.generation, end))
    };
    chosen.archive.generations().iter().rfind(is_rival).map_or(Ok(()), |Generation { number: other, .. }| {
        Err(Error::refused(format!("{point} is ambiguous: generations {other} and {number} both have it, with other transactions"))
            .hint(format!("Give --generation {number} for the history that the server went on with, or --generation {other} for the one that was lost.")))
    })
}

/// The WAL of one generation, which must have a base.
struct GenerationWal<'a> {
    archive: &'a Archive,
    generation: &'a Generation,
}

impl OpenWal for GenerationWal<'_> {
    fn open_wal(&self) -> Result<Box<dyn WalSource + '_>> {
        Ok(Box::new(self.archive.wal(self.generation)?))
    }
}

impl GenerationWal<'_> {
    /// With no point, the generation's end. `None` if no base of this generation reaches the point.
    fn position_of(&self, point: Option<Point>, stop: &Stop) -> Result<Option<Lsn>> {
        let Generation { start, bases, ranges, end, .. } = self.generation;
        let with_commits = ranges.iter().filter(|range| range.latest_commit.is_some());
        let search = WalSearch {
            wal: self,
            start: *start,
            bases: bases
                .iter()
                .map(|base| BaseSpan { start: base.start, end: base.end, next_xid: base.next_xid })
                .collect(),
            commit_spans: with_commits.map(|range| range.start..range.end).collect(),
            stop,
        };
        let found = match point {
            None => Some(*end),
            Some(Point::Lsn(lsn)) => self.record_end_up_to(&search, lsn)?,
            Some(Point::Time(time)) => self.position_at_time(&search, time)?,
            Some(Point::Xid(xid)) => search.commit_of(xid)?.map(|commit| commit.end),
            Some(Point::BeforeXid(xid)) => match search.commit_of(xid)? {
                Some(commit) => search.before_commit(&commit)?,
                None => None,
            },
        };
        Ok(found.filter(|&end| end >= bases[0].end))
    }

    fn record_end_up_to(&self, search: &WalSearch<'_>, lsn: Lsn) -> Result<Option<Lsn>> {
        let Generation { ranges, bases, end, .. } = self.generation;
        if lsn < bases[0].end || lsn > self.generation.format()?.next_record(*end) {
            return Ok(None);
        }
        let mut reached = ranges.iter().find(|range| lsn < range.end).map_or(*end, |range| range.start);
        if reached < lsn {
            search.find(reached, |record| {
                if record.end <= lsn {
                    reached = record.end;
                }
                Ok(if record.end < lsn { Continue(()) } else { Break(()) })
            })?;
        }
        Ok(Some(reached))
    }

    /// Everything before the first commit that is stamped later.
    fn position_at_time(&self, search: &WalSearch<'_>, time: Time) -> Result<Option<Lsn>> {
        let Generation { ranges, bases, end, .. } = self.generation;
        if time < bases[0].time {
            return Ok(None);
        }
        let later_commit = match ranges.iter().find(|range| range.latest_commit > Some(time)) {
            Some(range) => search.scan_until(range.start, time)?.later_commit,
            None => None,
        };
        match later_commit.or((time <= self.generation.time).then_some(*end)) {
            Some(limit) => search.at_time(time, limit),
            None => Ok(None),
        }
    }
}
