//! Which server this is, and where its WAL stands.

use std::time::{Duration, Instant};

use super::{Connection, Row};
use crate::model::{Error, ErrorKind, Lsn, Result, Stop, Time};
use crate::schema::Watermark;

/// The identity of a server and of the database that we are connected to.
#[derive(Clone, Debug)]
pub struct ServerIdentity {
    /// The cluster's system identifier.
    pub id: String,
    pub timeline: u32,
    pub flushed: Lsn,
    pub database: String,
    pub database_oid: u32,
    pub standby: bool,
    /// As `server_version_num`.
    pub version: u32,
}

impl ServerIdentity {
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

    /// How far this server's history runs along `timeline`; `None` if that is not among its timelines.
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

/// The way out for a standby that waits for WAL.
pub(super) const WAKE_PRIMARY: &str =
    "If the primary is idle, run this there: SELECT pg_log_standby_snapshot();";
/// A wait for the primary that lasts this long gets a warning.
const STANDBY_WARNING: Duration = Duration::from_secs(2);

/// SQL for the end of the WAL that can be decoded.
pub(super) const FLUSHED: &str =
    "CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END";

/// The select list that [`read_now`] reads.
pub(super) fn now_columns() -> String {
    format!(
        "(extract(epoch FROM statement_timestamp()) * 1000000)::int8,
         CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_insert_lsn() END,
         {FLUSHED}, current_setting('wal_block_size')"
    )
}

/// The present time with the WAL's insert position, which may not be on disk yet, and the flush position.
pub fn now(connection: &mut Connection) -> Result<(Watermark, Lsn)> {
    read_now(&connection.query_one(&format!("SELECT {}", now_columns()))?)
}

/// The end of the WAL, or 0/0 if the functions for it are revoked, or refused as on Aurora. To be called in a
/// transaction, which stays usable either way.
pub fn position_if_allowed(connection: &mut Connection) -> Result<Lsn> {
    match connection.query_one(&format!("SAVEPOINT wal; SELECT {}; RELEASE wal", now_columns())) {
        Err(error) if error.kind() == ErrorKind::Server && !error.is_retryable() => {
            connection.execute("ROLLBACK TO wal; RELEASE wal").map(|()| Lsn::default())
        }
        row => Ok(read_now(&row?)?.0.lsn),
    }
}

pub(super) fn read_now(row: &Row) -> Result<(Watermark, Lsn)> {
    const PAGE_HEADER_LENGTHS: [u64; 2] = [24, 40];
    let mut lsn: Lsn = row.get(1)?;
    let flushed: Lsn = row.get(2)?;
    // At the start of a page, the next record would go after its header, where no record ends.
    let offset_in_page = lsn.0 % row.get::<u64>(3)?.max(1);
    if PAGE_HEADER_LENGTHS.contains(&offset_in_page) && flushed.advance(offset_in_page) == lsn {
        lsn = flushed;
    }
    Ok((Watermark { time: Time(row.get(0)?), lsn }, flushed))
}

/// The present time, with a position that is on disk and past `after`.
///
/// With `synchronous_commit = off`, committed work lies beyond the flush position, and an idle server does
/// not flush it soon. So if WAL is waiting, we commit an empty logical message behind it.
pub fn barrier(connection: &mut Connection, after: Lsn, stop: &Stop) -> Result<Watermark> {
    let (mut watermark, mut flushed) = now(connection)?;
    let mut has_forced_flush = false;
    let mut warn_at = Some(Instant::now() + STANDBY_WARNING);
    while watermark.lsn <= after || flushed < watermark.lsn {
        if warn_at.take_if(|time| *time <= Instant::now()).is_some() && is_standby(connection)? {
            tracing::warn!(
                "a migration on a standby waits until the primary has written something after it\n  {WAKE_PRIMARY}"
            );
        }
        if std::mem::replace(&mut has_forced_flush, true) {
            stop.sleep(Duration::from_millis(20))?;
        } else {
            force_flush(connection)?;
        }
        let later;
        (later, flushed) = now(connection)?;
        if watermark.lsn <= after {
            watermark = later;
        }
    }
    Ok(watermark)
}

fn force_flush(connection: &mut Connection) -> Result<()> {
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

/// Whether the server has two fixes of May 2025. Before those, advancing a slot could release catalog rows
/// that it still needed, and a table that was published while a transaction wrote to it could stay
/// unpublished for a running stream.
pub fn has_decoding_fixes(connection: &Connection) -> bool {
    let version = connection.server_version();
    [(14, 18), (15, 13), (16, 9), (17, 5)]
        .iter()
        .all(|&(major, minor)| major != version / 10_000 || version % 10_000 >= minor)
}

pub(super) const WOULD_WAIT: &str =
    "(SELECT strpos(names, '*') > 0 OR (names <> '' AND strpos(names, lower(current_setting('application_name'))) > 0)
      FROM lower(current_setting('synchronous_standby_names')) AS names)";

/// Whether the server would take a stream of ours for a synchronous standby, and make commits wait for the
/// lake.
pub fn would_wait_for_us(connection: &mut Connection) -> Result<bool> {
    connection.query_one(&format!("SELECT {WOULD_WAIT}"))?.flag(0)
}

/// The transactions that a snapshot cannot see.
pub struct InvisibleTransactions {
    /// This transaction and all later ones are invisible.
    pub from: u64,
    /// The earlier transactions that were still running, sorted.
    running: Vec<u64>,
}

impl InvisibleTransactions {
    pub fn read(connection: &mut Connection) -> Result<Self> {
        Self::parse(&connection.query_one("SELECT pg_current_snapshot()")?.get::<String>(0)?)
    }

    /// Parses a `pg_snapshot`: `xmin:xmax:xip,xip`.
    pub(super) fn parse(snapshot: &str) -> Result<Self> {
        let xids = snapshot.split([':', ',']).skip(1).filter(|xid| !xid.is_empty()).map(str::parse);
        let mut running = xids.collect::<Result<Vec<u64>, _>>().map_err(Error::malformed_from)?;
        running.sort_unstable();
        let from = running.pop().ok_or_else(|| Error::malformed("the server gave no snapshot"))?;
        Ok(Self { from, running })
    }

    pub fn contains(&self, xid: u64) -> bool {
        xid >= self.from || self.running.binary_search(&xid).is_ok()
    }
}
