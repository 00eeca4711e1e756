//! Turns a point that a user names into a position in a backup's WAL.

use crate::model::{Error, Lsn, Point, Result, Stop, Time};
use crate::physical::{Backup, BaseSpan, OpenWal, TimeScan, WalSearch, WalSource};

impl OpenWal for Backup {
    fn open_wal(&self) -> Result<Box<dyn WalSource + '_>> {
        self.wal()
    }
}

/// An LSN may still turn out to lie past the end.
pub(super) fn resolve(backup: &Backup, point: Point, stop: &Stop) -> Result<Lsn> {
    let place = backup.base_backup.files.name("");
    let consistent = backup.consistent.ok_or_else(|| {
        Error::refused(format!("a server is running on {place}, so it can be read only as it is now"))
            .hint("Pages cannot be rewound. Leave the point out, or read a backup or an archive.")
            .hint(Backup::IF_CRASHED)
    })?;
    let start = backup.base_backup.start;
    let base = BaseSpan { start, end: consistent, next_xid: backup.base_backup.control.checkpoint.next_xid };
    let search = WalSearch { wal: backup, start, bases: vec![base], commit_spans: Vec::new(), stop };
    let not_found = |whole: TimeScan| {
        let latest = whole.latest.unwrap_or_default();
        outside(point, &place, consistent, whole.end)
            .hint(format!("The last time in it is {latest}. `pg_arrow wal` lists its transactions."))
    };
    let commit_of = |xid| match search.commit_of(xid)? {
        Some(commit) => Ok(commit),
        None => Err(not_found(search.scan_until(start, Time(i64::MAX))?)),
    };
    let position = match point {
        Point::Lsn(lsn) => Some(lsn),
        Point::Xid(xid) => Some(commit_of(xid)?.end),
        Point::BeforeXid(xid) => search.before_commit(&commit_of(xid)?)?,
        Point::Time(time) => {
            let seen = search.scan_until(start, time)?;
            match seen.later_commit {
                _ if Some(time) < seen.earliest => None,
                Some(limit) => search.at_time(time, limit)?,
                None if Some(time) <= seen.latest => search.at_time(time, seen.end)?,
                None => return Err(not_found(seen)),
            }
        }
    };
    position.filter(|&position| position >= consistent).ok_or_else(|| {
        Error::refused(format!("{point} is before {place} is consistent, which is at {consistent}"))
            .hint("Pages cannot be rewound. Choose a later point, or an earlier backup.")
    })
}

/// The error for a point that the WAL from `from` to `to` does not have.
pub(super) fn outside(point: Point, place: &str, from: Lsn, to: Lsn) -> Error {
    point.outside_history(place).hint(format!(
        "It reaches from {from} to {to}. Choose a point within that, or give more WAL with --wal."
    ))
}
