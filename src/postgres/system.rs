//! Which server this is, and where its WAL stands.

use std::time::Duration;

use super::{Connection, Row};
use crate::model::{Error, ErrorKind, Lsn, Result, Stop, Time};
use crate::schema::Watermark;

#[derive(Clone, Debug)]
pub struct System {
    pub id: String,
    pub timeline: u32,
    pub flushed: Lsn,
    pub database: String,
    pub database_oid: u32,
    pub standby: bool,
    /// As `server_version_num`.
    pub version: u32,
}

impl System {
    pub fn identify(replication: &mut Connection) -> Result<Self> {
        let row = replication.query_one("IDENTIFY_SYSTEM")?;
        let oid = replication.query_one("SELECT oid FROM pg_database WHERE datname = current_database()")?;
        Ok(Self {
            id: row.get(0)?,
            timeline: row.get(1)?,
            flushed: row.get(2)?,
            database: row.get(3)?,
            database_oid: oid.get(0)?,
            standby: is_standby(replication)?,
            version: replication.server_version(),
        })
    }

    /// How far this server's history runs along `timeline`; `None` if it never did.
    pub fn shares(&self, replication: &mut Connection, timeline: u32) -> Result<Option<Lsn>> {
        if timeline >= self.timeline {
            return Ok((timeline == self.timeline).then_some(self.flushed));
        }
        let history: String =
            replication.query_one(&format!("TIMELINE_HISTORY {}", self.timeline))?.get(1)?;
        // Each line has a timeline, and the position at which the next one forked from it.
        Ok(history.lines().find_map(|line| {
            let mut words = line.split_whitespace();
            (words.next()?.parse() == Ok(timeline)).then(|| words.next()?.parse::<Lsn>().ok())?
        }))
    }
}

pub fn is_standby(connection: &mut Connection) -> Result<bool> {
    connection.query_one("SELECT current_setting('in_hot_standby') = 'on'")?.flag(0)
}

/// SQL for the end of the WAL that can be decoded.
pub(super) const FLUSHED: &str =
    "CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END";

pub(super) fn now_columns() -> String {
    format!(
        "(extract(epoch FROM statement_timestamp()) * 1000000)::int8,
         CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_insert_lsn() END,
         {FLUSHED}, current_setting('wal_block_size')"
    )
}

/// Now, with a position that may not be on disk yet, and the position that is.
pub fn now(connection: &mut Connection) -> Result<(Watermark, Lsn)> {
    read_now(&connection.query_one(&format!("SELECT {}", now_columns()))?)
}

/// The end of the WAL, or 0/0 where the functions for that are revoked, or refused as Aurora refuses them.
/// To be called in a transaction, which goes on either way.
pub fn position_if_told(connection: &mut Connection) -> Result<Lsn> {
    match connection.query_one(&format!("SAVEPOINT wal; SELECT {}; RELEASE wal", now_columns())) {
        Err(error) if error.kind() == ErrorKind::Server && !error.is_retryable() => {
            connection.execute("ROLLBACK TO wal; RELEASE wal").map(|()| Lsn::default())
        }
        row => Ok(read_now(&row?)?.0.lsn),
    }
}

pub(super) fn read_now(row: &Row) -> Result<(Watermark, Lsn)> {
    let (mut lsn, flushed): (Lsn, Lsn) = (row.get(1)?, row.get(2)?);
    // At the start of a page, the next record would go after its header, where no record ends.
    let header = lsn.0 % row.get::<u64>(3)?.max(1);
    if matches!(header, 24 | 40) && flushed.0 == lsn.0 - header {
        lsn = flushed;
    }
    Ok((Watermark { time: Time(row.get(0)?), lsn }, flushed))
}

/// Now, with a position on disk, past `after`.
///
/// With `synchronous_commit = off`, committed work lies beyond the flush position, and an idle server is in
/// no hurry to flush. So where WAL is waiting, an empty message of ours is committed behind it.
pub fn barrier(connection: &mut Connection, after: Lsn, stop: &Stop) -> Result<Watermark> {
    let (mut moment, mut flushed) = now(connection)?;
    let mut pushed = false;
    while moment.lsn <= after || flushed < moment.lsn {
        if std::mem::replace(&mut pushed, true) {
            stop.sleep(Duration::from_millis(20))?;
        } else {
            push_wal(connection)?;
        }
        let later;
        (later, flushed) = now(connection)?;
        if moment.lsn <= after {
            moment = later;
        }
    }
    Ok(moment)
}

fn push_wal(connection: &mut Connection) -> Result<()> {
    let refused = |error: &Error| matches!(error.sqlstate(), Some("42501" | "55000" | "25006"));
    // A bare commit is flushed too, though only when the WAL writer next wakes.
    for statement in ["SELECT pg_logical_emit_message(true, 'pg_arrow', '')", "SELECT pg_current_xact_id()"] {
        match connection.execute(statement) {
            Err(error) if refused(&error) => {}
            other => return other,
        }
    }
    Ok(())
}

/// Before the minor releases of May 2025, advancing a slot could let go of catalog rows that it still needed,
/// and a table that was published while a transaction wrote to it could stay unpublished for a running stream.
pub fn has_decoding_fixes(connection: &Connection) -> bool {
    let version = connection.server_version();
    [(14, 18), (15, 13), (16, 9), (17, 5)]
        .iter()
        .all(|&(major, minor)| major != version / 10_000 || version % 10_000 >= minor)
}

pub(super) const WOULD_WAIT: &str =
    "(SELECT strpos(names, '*') > 0 OR (names <> '' AND strpos(names, lower(current_setting('application_name'))) > 0)
      FROM lower(current_setting('synchronous_standby_names')) AS names)";

/// Whether the server would take a stream of ours for a synchronous standby, and make commits wait for the lake.
pub fn would_wait_for_us(connection: &mut Connection) -> Result<bool> {
    connection.query_one(&format!("SELECT {WOULD_WAIT}"))?.flag(0)
}

/// The transactions that a snapshot cannot see.
pub struct InvisibleTransactions {
    /// This one and all later ones.
    pub from: u64,
    running: Vec<u64>,
}

impl InvisibleTransactions {
    pub fn read(connection: &mut Connection) -> Result<Self> {
        Self::parse(&connection.query_one("SELECT pg_current_snapshot()")?.get::<String>(0)?)
    }

    /// From `xmin:xmax:xip,xip`.
    pub(super) fn parse(snapshot: &str) -> Result<Self> {
        let xids = snapshot.split([':', ',']).skip(1).filter(|xid| !xid.is_empty()).map(str::parse);
        let mut running = xids.collect::<Result<Vec<u64>, _>>().map_err(Error::malformed)?;
        running.sort_unstable();
        let from = running.pop().ok_or_else(|| Error::malformed("the server gave no snapshot"))?;
        Ok(Self { from, running })
    }

    pub fn contains(&self, xid: u64) -> bool {
        xid >= self.from || self.running.binary_search(&xid).is_ok()
    }
}
