//! A snapshot with its place in the WAL, which takes no slot and so waits for nobody's transaction.

use super::system::{now_columns, read_now};
use super::{Connection, InvisibleTransactions, Row, Snapshot};
use crate::model::{Error, Lsn, Result};
use crate::schema::Watermark;

/// A standby's snapshot does not list its running transactions, so they are looked up.
const SNAPSHOT: &str = "
    (SELECT CASE WHEN NOT pg_is_in_recovery() THEN s::text ELSE
                concat(s, (SELECT string_agg(xid::text, ',')
                           FROM generate_series(pg_snapshot_xmin(s)::text::int8, pg_snapshot_xmax(s)::text::int8 - 1) AS xid
                           WHERE pg_xact_status(xid::text::xid8) = 'in progress')) END
     FROM pg_current_snapshot() AS s)";
/// How many snapshots are taken of a standby in search of one around which it has replayed nothing.
const MOST_SNAPSHOTS: u32 = 200;

/// What one snapshot of the server sees.
pub struct Moment {
    /// No transaction that it sees commits after this position.
    pub now: Watermark,
    pub flushed: Lsn,
    pub unseen: InvisibleTransactions,
    /// Every transaction below this one had ended.
    pub horizon: u64,
    /// It stays the same until some transaction ends.
    pub snapshot: String,
}

impl Moment {
    /// How many columns [`Self::columns`] has.
    pub(super) const WIDTH: usize = 5;

    pub(super) fn columns() -> String {
        format!("{}, {SNAPSHOT}", now_columns())
    }

    pub(super) fn from_row(row: &Row) -> Result<Self> {
        let (now, flushed) = read_now(row)?;
        let snapshot: String = row.get(Self::WIDTH - 1)?;
        let horizon =
            snapshot.split(':').next().unwrap_or_default().parse().map_err(Error::malformed_from)?;
        Ok(Self { now, flushed, unseen: InvisibleTransactions::parse(&snapshot)?, horizon, snapshot })
    }

    /// Takes a snapshot through `exporter`, for `reader` to read in.
    pub fn begin_snapshot(exporter: &mut Connection, reader: Connection) -> Result<(Self, Snapshot)> {
        let taken =
            Self::export(exporter).and_then(|(moment, id)| Ok((moment, Snapshot::adopt(reader, &id)?)));
        let ended = exporter.execute("ROLLBACK");
        taken.and_then(|taken| ended.map(|()| taken))
    }

    /// Leaves the transaction open.
    fn export(connection: &mut Connection) -> Result<(Self, String)> {
        const REPLAYED: &str =
            "CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn()::text ELSE '' END";
        let mut end_last_attempt = "";
        for _ in 0..MOST_SNAPSHOTS {
            let row = connection.query_one(&format!(
                "{end_last_attempt} BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY;
                 SELECT WHERE set_config('pg_arrow.replayed', {REPLAYED}, true) IS NULL;
                 SELECT {}, current_setting('pg_arrow.replayed') = {REPLAYED}, pg_export_snapshot()",
                Self::columns()
            ))?;
            if row.flag(Self::WIDTH)? {
                return Ok((Self::from_row(&row)?, row.get(Self::WIDTH + 1)?));
            }
            end_last_attempt = "ROLLBACK;";
        }
        Err(Error::refused(format!("the standby replayed WAL during each of {MOST_SNAPSHOTS} snapshots"))
            .hint("Try again when it has caught up, or sync from the primary."))
    }
}
