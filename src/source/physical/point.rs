//! Turns a point that a user names into a position in a backup's WAL.

use std::ops::ControlFlow::{Break, Continue};

use crate::archive::restore::widen;
use crate::model::{Error, Lsn, Point, Result, Stop, Time};
use crate::physical::{Backup, Ending, Event, scan};

/// An LSN may still turn out to lie past the end.
pub(super) fn resolve(backup: &Backup, point: Point, stop: &Stop) -> Result<Lsn> {
    let place = backup.base_backup.files.name("");
    let consistent = backup.consistent.ok_or_else(|| {
        Error::refused(format!("a server is running on {place}, so it can be read only as it is now"))
            .hint("Pages cannot be rewound. Leave the point out, or read a backup or an archive.")
            .hint(Backup::IF_CRASHED)
    })?;
    let too_early = || {
        Error::refused(format!("{point} is before {place} is consistent, which is at {consistent}"))
            .hint("Pages cannot be rewound. Choose a later point, or an earlier backup.")
    };
    if let Point::Lsn(lsn) = point {
        return if lsn < consistent { Err(too_early()) } else { Ok(lsn) };
    }
    // What follows the last commit is unfinished, and not all of it would be undone: DROP DATABASE acts before it commits.
    let (mut settled, mut found, mut known) = (consistent, None, None::<(Time, Time)>);
    let mut near = backup.base_backup.control.checkpoint.next_xid;
    let scanned = scan(&mut *backup.wal()?, backup.base_backup.start, stop, |record| {
        let is_it = |xid: u64, ending: &Ending| {
            (xid >> 32 == 0 || widen(xid as u32, near) == xid)
                && (ending.xid == xid as u32 || ending.subxids.contains(&(xid as u32)))
        };
        let mut note = |from: Time, to: Time| {
            known = Some(known.map_or((from, to), |known| (known.0.min(from), known.1.max(to))))
        };
        match (record.event()?, point) {
            (Some(Event::Commit(commit)), _) => {
                found = match point {
                    Point::Xid(xid) if is_it(xid, &commit) => Some(record.end),
                    Point::BeforeXid(xid) if is_it(xid, &commit) => Some(settled.min(record.lsn)),
                    Point::Time(time) if commit.time > time => Some(settled.min(record.lsn)),
                    _ => None,
                };
                note(commit.time, commit.time);
                settled = settled.max(record.end);
            }
            (Some(Event::Abort(abort)), Point::Xid(xid) | Point::BeforeXid(xid)) if is_it(xid, &abort) => {
                return Err(Error::refused(format!("transaction {xid} was rolled back, at {}", record.lsn))
                    .hint("Name one that committed, or give that position."));
            }
            // Its time is cut to whole seconds.
            (Some(Event::Checkpoint(checkpoint)), _) => {
                note(Time(checkpoint.time.0.saturating_add(1_000_000)), checkpoint.time);
                near = checkpoint.next_xid;
            }
            _ => {}
        }
        Ok(if found.is_some() { Break(()) } else { Continue(()) })
    })?;
    match (found, point, known.unwrap_or_default()) {
        (Some(lsn), ..) if lsn < consistent => Err(too_early()),
        (_, Point::Time(time), (first, _)) if time < first => Err(too_early()),
        (Some(lsn), ..) => Ok(lsn),
        (None, Point::Time(time), (_, last)) if time <= last => Ok(settled),
        (None, _, (_, last)) => Err(outside(point, &place, consistent, scanned.end)
            .hint(format!("The last time in it is {last}. `pg_arrow wal` lists its transactions."))),
    }
}

pub(super) fn outside(point: Point, place: &str, from: Lsn, to: Lsn) -> Error {
    Error::refused(format!("{point} is outside the history of {place}")).hint(format!(
        "It reaches from {from} to {to}. Choose a point within that, or give more WAL with --wal."
    ))
}
