//! Turns a point that a user names into the place where the restored WAL ends.

use std::ops::ControlFlow::{self, Break, Continue};

use crate::archive::format::{Archive, Generation};
use crate::model::{Error, Lsn, Point, Result, Stop, Time};
use crate::physical::{Ending, Event, Record, scan};

/// The generation that has the point, the newest if several do, and the end of a record in it that some base reaches.
pub fn resolve<'a>(
    archive: &'a Archive,
    number: Option<u32>,
    point: Option<Point>,
    stop: &Stop,
) -> Result<(&'a Generation, Lsn)> {
    let with_base = || archive.generations().iter().filter(|generation| !generation.bases.is_empty());
    for generation in with_base().rev().filter(|generation| number.is_none_or(|it| it == generation.number)) {
        if let Some(end) = (Search { archive, generation, stop }).point(point)? {
            if let Some(point) = point.filter(|_| number.is_none()) {
                refuse_rival(&Search { archive, generation, stop }, point, end)?;
            }
            if (number, point) == (None, None) {
                let way_out = format!(
                    "For the end of the one before, at {end}, give --generation {}.",
                    generation.number
                );
                require_newest_base(archive).map_err(|error| error.hint(way_out))?;
            }
            return Ok((generation, end));
        }
    }
    let place = number.map(|number| format!("generation {number} of ")).unwrap_or_default();
    let mut error = match point {
        _ if with_base().next().is_none() => Error::refused(format!("{} has no base yet", archive.store))
            .hint("Wait for `pg_arrow archive`, or run it again."),
        Some(point) => Error::refused(format!("{point} is outside the history of {place}{}", archive.store)),
        None => Error::refused(format!("there is nothing to restore in {place}{}", archive.store)),
    };
    for Generation { number, bases, end, time, .. } in with_base() {
        let (from, since) = (bases[0].end, bases[0].time);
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
fn refuse_rival(chosen: &Search<'_>, point: Point, end: Lsn) -> Result<()> {
    let Generation { number, cluster, start, .. } = chosen.generation;
    let place = |generation: &Generation, end: Lsn| {
        generation.history().ok().map(|history| (end, history.timeline_at(Lsn(end.0.saturating_sub(1)))))
    };
    let is_rival = |generation: &&Generation| {
        let overlaps =
            generation.number < *number && generation.cluster == *cluster && generation.end > *start;
        let found = || Search { generation, ..*chosen }.point(Some(point)).ok().flatten();
        overlaps && found().is_some_and(|other| place(generation, other) != place(chosen.generation, end))
    };
    chosen.archive.generations().iter().rfind(is_rival).map_or(Ok(()), |Generation { number: other, .. }| {
        Err(Error::refused(format!("{point} is ambiguous: generations {other} and {number} both have it, with other transactions"))
            .hint(format!("Give --generation {number} for the history that the server went on with, or --generation {other} for the one that was lost.")))
    })
}

struct Search<'a> {
    archive: &'a Archive,
    /// It has a base.
    generation: &'a Generation,
    stop: &'a Stop,
}

struct Commit {
    xid: u32,
    start: Lsn,
    end: Lsn,
}

impl Search<'_> {
    fn point(&self, point: Option<Point>) -> Result<Option<Lsn>> {
        let found = match point {
            None => Some(self.generation.end),
            Some(Point::Lsn(lsn)) => self.position(lsn)?,
            Some(Point::Time(time)) => self.time(time)?,
            Some(Point::Xid(xid)) => self.commit(xid)?.map(|commit| commit.end),
            Some(Point::BeforeXid(xid)) => match self.commit(xid)? {
                Some(commit) => self.settle(commit.start, |other, _| other != commit.xid)?,
                None => None,
            },
        };
        Ok(found.filter(|&end| end >= self.generation.bases[0].end))
    }

    /// Reads on from `start` until `each` breaks.
    fn find<T>(
        &self,
        start: Lsn,
        mut each: impl FnMut(&Record<'_>) -> Result<ControlFlow<T>>,
    ) -> Result<Option<T>> {
        let mut found = None;
        scan(&mut self.archive.wal(self.generation)?, start, self.stop, |record| {
            Ok(each(record)?.map_break(|value| found = Some(value)))
        })?;
        Ok(found)
    }

    fn position(&self, lsn: Lsn) -> Result<Option<Lsn>> {
        let Generation { ranges, bases, end, .. } = self.generation;
        if lsn < bases[0].end || lsn > self.generation.format()?.next_record(*end) {
            return Ok(None);
        }
        let mut reached = ranges.iter().find(|range| lsn < range.end).map_or(*end, |range| range.start);
        if reached < lsn {
            self.find(reached, |record| {
                reached = if record.end <= lsn { record.end } else { reached };
                Ok(if record.end < lsn { Continue(()) } else { Break(()) })
            })?;
        }
        Ok(Some(reached))
    }

    /// Everything before the first commit that is stamped later.
    fn time(&self, time: Time) -> Result<Option<Lsn>> {
        let Generation { ranges, bases, end, .. } = self.generation;
        if time < bases[0].time {
            return Ok(None);
        }
        let later = match ranges.iter().find(|range| range.latest_commit > Some(time)) {
            Some(range) => self.find(range.start, |record| match record.event()? {
                Some(Event::Commit(commit)) if commit.time > time => Ok(Break(record.lsn)),
                _ => Ok(Continue(())),
            })?,
            None => None,
        };
        match later.or((time <= self.generation.time).then_some(*end)) {
            Some(limit) => self.settle(limit, |_, when| when <= time),
            None => Ok(None),
        }
    }

    /// Goes back from `limit` to the last commit, or to the last step of a prepared transaction that `counts`.
    /// What follows that is unfinished, and not all of it would be undone: DROP DATABASE acts before it commits.
    fn settle(&self, limit: Lsn, counts: impl Fn(u32, Time) -> bool) -> Result<Option<Lsn>> {
        let Generation { ranges, bases, .. } = self.generation;
        let Some(base) = bases.iter().rfind(|base| base.end <= limit) else { return Ok(None) };
        // A range that a fork has cut short may have lost all of its commits.
        let committing =
            ranges.iter().rev().filter(|range| range.end < limit && range.latest_commit.is_some());
        for start in
            committing.map(|range| range.start).take_while(|&start| start > base.end).chain([base.end])
        {
            let mut settled = None;
            self.find(start, |record| {
                match record.event()? {
                    _ if record.end > limit => {}
                    Some(Event::Commit(_)) => settled = Some(record.end),
                    Some(
                        Event::Prepare { xid, time } | Event::Abort(Ending { xid, time, prepared: true, .. }),
                    ) if counts(xid, time) => settled = Some(record.end),
                    _ => {}
                }
                Ok(if record.end < limit { Continue(()) } else { Break(()) })
            })?;
            if settled.is_some() {
                return Ok(settled);
            }
        }
        Ok(Some(base.end))
    }

    /// An id without its epoch means the latest such.
    fn commit(&self, xid: u64) -> Result<Option<Commit>> {
        let Ok(short) = u32::try_from(xid) else { return self.commit_of_whole(xid) };
        let epochs = self.generation.bases.iter().map(|base| base.next_xid);
        let (oldest, newest) = (epochs.clone().min().unwrap_or(0), epochs.max().unwrap_or(0));
        let candidates = (widen(short, oldest) >> 32..=widen(short, newest) >> 32).rev();
        candidates.filter_map(|epoch| self.commit_of_whole(epoch << 32 | xid).transpose()).next().transpose()
    }

    /// The id may be that of a subtransaction, as a row's `xmin` can.
    fn commit_of_whole(&self, xid: u64) -> Result<Option<Commit>> {
        let Generation { bases, start, .. } = self.generation;
        let before = bases.iter().rfind(|base| base.next_xid <= xid);
        let mut near = before.unwrap_or(&bases[0]).next_xid;
        self.find(before.map_or(*start, |base| base.start), |record| {
            let is_it = |ending: &Ending| {
                widen(xid as u32, near) == xid
                    && (ending.xid == xid as u32 || ending.subxids.contains(&(xid as u32)))
            };
            match record.event()? {
                Some(Event::Commit(commit)) if is_it(&commit) => {
                    return Ok(Break(Commit { xid: commit.xid, start: record.lsn, end: record.end }));
                }
                Some(Event::Abort(abort)) if is_it(&abort) => {
                    return Err(Error::refused(format!(
                        "transaction {xid} was rolled back, at {}",
                        record.lsn
                    ))
                    .hint("Name one that committed, or give that position."));
                }
                Some(Event::Checkpoint(checkpoint)) => near = checkpoint.next_xid,
                _ => {}
            }
            Ok(Continue(()))
        })
    }
}

/// The whole id that is nearest to another.
pub fn widen(short: u32, near: u64) -> u64 {
    near.checked_add_signed(short.wrapping_sub(near as u32).cast_signed().into()).unwrap_or(short.into())
}
