//! Finds the position of a transaction or a time in the WAL that follows some base backups.

use std::ops::ControlFlow::{self, Break, Continue};

use super::{Event, Record, TransactionEnd, WalSource, scan};
use crate::model::{Error, Lsn, Point, Result, Stop, Time};

/// A transaction id is never further than this from the one that the server hands out next.
const HALF_EPOCH: u64 = 1 << 31;

/// The WAL of a backup, or of one generation of an archive.
pub trait OpenWal {
    fn open_wal(&self) -> Result<Box<dyn WalSource + '_>>;
}

/// A search for points in one line of history.
pub struct WalSearch<'a> {
    pub wal: &'a dyn OpenWal,
    /// Where the WAL starts.
    pub start: Lsn,
    /// Oldest first.
    pub bases: Vec<BaseSpan>,
    /// The stretches that are known to hold commits, oldest first. They only save reading.
    pub commit_spans: Vec<std::ops::Range<Lsn>>,
    pub stop: &'a Stop,
}

/// Where a base backup lies in the WAL.
#[derive(Clone, Copy)]
pub struct BaseSpan {
    /// Where its replay begins.
    pub start: Lsn,
    /// The earliest position at which it is consistent.
    pub end: Lsn,
    /// As of its checkpoint, with the epoch.
    pub next_xid: u64,
}

/// A transaction's commit record.
pub struct CommitRecord {
    /// That of the top-level transaction, without its epoch.
    xid: u32,
    start: Lsn,
    pub end: Lsn,
}

/// What the WAL has shown up to the first commit that is stamped later than some time.
pub struct TimeScan {
    /// Where that commit starts, if there is one.
    pub later_commit: Option<Lsn>,
    /// The WAL that was read is known to cover the times from `earliest` to `latest`.
    pub earliest: Option<Time>,
    pub latest: Option<Time>,
    /// Where the reading ended.
    pub end: Lsn,
}

impl WalSearch<'_> {
    /// Reads on from `start` until `each` breaks with a value.
    pub fn find<T>(
        &self,
        start: Lsn,
        mut each: impl FnMut(&Record<'_>) -> Result<ControlFlow<T>>,
    ) -> Result<Option<T>> {
        let mut found = None;
        scan(&mut *self.wal.open_wal()?, start, self.stop, |record| {
            Ok(each(record)?.map_break(|value| found = Some(value)))
        })?;
        Ok(found)
    }

    /// The commit of a transaction, or of a subtransaction, since a row's `xmin` can be that of one.
    /// Fails if it was rolled back.
    pub fn commit_of(&self, xid: u64) -> Result<Option<CommitRecord>> {
        let next_xids = || self.bases.iter().map(|base| base.next_xid);
        let oldest = next_xids().min().unwrap_or(0).saturating_sub(HALF_EPOCH);
        let newest = next_xids().max().unwrap_or(0).saturating_add(HALF_EPOCH);
        let mut candidates = Point::whole_xids(xid, oldest..=newest);
        candidates.find_map(|xid| self.commit_of_whole(xid).transpose()).transpose()
    }

    fn commit_of_whole(&self, xid: u64) -> Result<Option<CommitRecord>> {
        let base_before = self.bases.iter().rfind(|base| base.next_xid <= xid);
        let mut next_xid = base_before.or(self.bases.first()).map_or(0, |base| base.next_xid);
        let short = xid as u32;
        self.find(base_before.map_or(self.start, |base| base.start), |record| {
            let is_sought = |ending: &TransactionEnd| {
                xid.abs_diff(next_xid) <= HALF_EPOCH
                    && (ending.xid == short || ending.subxids.contains(&short))
            };
            match record.event()? {
                Some(Event::Commit(commit)) if is_sought(&commit) => {
                    return Ok(Break(CommitRecord { xid: commit.xid, start: record.lsn, end: record.end }));
                }
                Some(Event::Abort(abort)) if is_sought(&abort) => {
                    let message = format!("transaction {xid} was rolled back, at {}", record.lsn);
                    return Err(
                        Error::refused(message).hint("Name one that committed, or give that position.")
                    );
                }
                Some(Event::Checkpoint(checkpoint)) => next_xid = checkpoint.next_xid,
                _ => {}
            }
            Ok(Continue(()))
        })
    }

    /// Reads from `start` up to the first commit that is stamped later than `time`.
    pub fn scan_until(&self, start: Lsn, time: Time) -> Result<TimeScan> {
        let mut seen = TimeScan { later_commit: None, earliest: None, latest: None, end: start };
        let later_commit = self.find(start, |record| {
            seen.end = record.end;
            match record.event()? {
                Some(Event::Commit(commit)) => {
                    seen.cover(commit.time, commit.time);
                    if commit.time > time {
                        return Ok(Break(record.lsn));
                    }
                }
                // Its time is cut to whole seconds.
                Some(Event::Checkpoint(checkpoint)) => {
                    seen.cover(Time(checkpoint.time.0.saturating_add(1_000_000)), checkpoint.time);
                }
                _ => {}
            }
            Ok(Continue(()))
        })?;
        Ok(TimeScan { later_commit, ..seen })
    }

    /// The position just before a commit. `None` if no base is consistent by then.
    pub fn before_commit(&self, commit: &CommitRecord) -> Result<Option<Lsn>> {
        self.settled_position(commit.start, |xid, _| xid != commit.xid)
    }

    /// The position of a time, given that the commits before `limit` are all that count. `None` likewise.
    pub fn at_time(&self, time: Time, limit: Lsn) -> Result<Option<Lsn>> {
        self.settled_position(limit, |_, stamp| stamp <= time)
    }

    /// Goes back from `limit` to the last commit, or to the last step of a prepared transaction that `counts`.
    /// What follows that is unfinished, and not all of it would be undone: DROP DATABASE acts before it commits.
    fn settled_position(&self, limit: Lsn, counts: impl Fn(u32, Time) -> bool) -> Result<Option<Lsn>> {
        let Some(base) = self.bases.iter().rfind(|base| base.end <= limit) else { return Ok(None) };
        // A span that a fork has cut short may have lost all of its commits, so earlier ones are tried too.
        let spans = self.commit_spans.iter().rev().filter(|span| span.end < limit);
        let starts = spans.map(|span| span.start).take_while(|&start| start > base.end);
        for start in starts.chain([base.start]) {
            let mut settled = None;
            self.find(start, |record| {
                match record.event()? {
                    _ if record.end > limit => {}
                    Some(Event::Commit(_)) => settled = Some(record.end),
                    Some(
                        Event::Prepare { xid, time }
                        | Event::Abort(TransactionEnd { xid, time, prepared: true, .. }),
                    ) if counts(xid, time) => settled = Some(record.end),
                    _ => {}
                }
                Ok(if record.end < limit { Continue(()) } else { Break(()) })
            })?;
            if let Some(settled) = settled {
                return Ok(Some(settled.max(base.end)));
            }
        }
        Ok(Some(base.end))
    }
}

impl TimeScan {
    fn cover(&mut self, from: Time, to: Time) {
        self.earliest = Some(self.earliest.map_or(from, |earliest| earliest.min(from)));
        self.latest = self.latest.max(Some(to));
    }
}
