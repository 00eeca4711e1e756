//! The advisory locks by which the runs of a slot know of each other, and find stranded sessions to
//! terminate.
//!
//! When a network goes silent or a process is paused, its sessions stay on the server and keep the slot.

use super::{Connection, Endpoint};
use crate::model::{Error, Result};
use crate::schema::SlotName;

/// The class of the lock that one run holds on a slot. It spells "pgar", to stay apart from the application's
/// locks.
const CLAIM: u32 = 1_885_823_346;
/// The class of a lock that all sessions of one run share.
const TAG: u32 = CLAIM + 1;
/// The class of the lock on a follower's session that sends a query every second.
const HEARTBEAT: u32 = CLAIM + 2;

/// The class of the lock on each session that reads in an exported snapshot.
const READER_PERMIT: u32 = CLAIM + 3;

/// Says of a row of `pg_stat_activity` that its session has sent no heartbeat for four seconds. It is null for a
/// session of another role.
const STALLED: &str = "state = 'idle' AND state_change < clock_timestamp() - interval '4 s'";

/// A query for the processes that hold a lock in any database.
fn holders_anywhere(class: u32, key: u32) -> String {
    format!(
        "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND classid = '{class}' AND objid = '{key}' AND objsubid = 2"
    )
}

/// A query for the processes that hold a lock in this database.
fn holders(class: u32, key: u32) -> String {
    let anywhere = holders_anywhere(class, key);
    format!("{anywhere} AND database = (SELECT oid FROM pg_database WHERE datname = current_database())")
}

fn lock_shared(connection: &mut Connection, class: u32, key: u32) -> Result<()> {
    connection.execute(&format!("SELECT pg_advisory_lock_shared({class}, ({})::int4)", key.cast_signed()))
}

/// Terminates the other sessions that have one of these tags, and returns whether there were any. Another
/// role's sessions cannot be terminated, and are left to time out.
fn terminate_tagged(connection: &mut Connection, tags: &str) -> Result<bool> {
    let ended = connection.query(&format!(
        "SELECT pg_terminate_backend(pid) FROM (SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND classid = '{TAG}'
         AND objid IN ({tags}) AND objsubid = 2 AND pid <> pg_backend_pid() OFFSET 0) AS stranded"
    ));
    match ended {
        Err(error) if error.sqlstate() == Some("42501") => Ok(false),
        other => other.map(|rows| !rows.is_empty()),
    }
}

impl Endpoint {
    /// The same endpoint, with a new tag for the sessions of one run.
    pub fn tagged(&self) -> Result<Self> {
        let mut tagged = self.clone();
        tagged.tag = Some(getrandom::u32().map_err(Error::refused_from)?);
        Ok(tagged)
    }
}

impl Connection {
    /// Acquires one of an exported snapshot's `count` permits until the transaction ends. Returns whether one
    /// was free.
    pub(super) fn acquire_permit(&mut self, exported_snapshot: u32, count: u32) -> Result<bool> {
        let permits = (0..count).map(|permit| {
            format!(
                "pg_try_advisory_xact_lock({READER_PERMIT}, ({})::int4)",
                exported_snapshot.wrapping_add(permit).cast_signed()
            )
        });
        let first_free: String = permits.map(|permit| format!("WHEN {permit} THEN true ")).collect();
        self.query_one(&format!("SELECT CASE {first_free} ELSE false END"))?.flag(0)
    }

    pub(super) fn is_any_permit_held(&mut self, exported_snapshot: u32, count: u32) -> Result<bool> {
        let permits: Vec<_> =
            (0..count).map(|permit| holders(READER_PERMIT, exported_snapshot.wrapping_add(permit))).collect();
        Ok(!self.query(&permits.join(" UNION ALL "))?.is_empty())
    }

    pub(super) fn lock_run_tag(&mut self) -> Result<()> {
        self.endpoint().tag.map_or(Ok(()), |tag| lock_shared(self, TAG, tag))
    }

    /// Terminates every other session of this run.
    pub fn terminate_other_sessions(&mut self) -> Result<()> {
        self.endpoint().tag.map_or(Ok(()), |tag| terminate_tagged(self, &format!("'{tag}'")).map(drop))
    }
}

impl SlotName {
    fn key(&self) -> u32 {
        crc32fast::hash(self.to_string().as_bytes())
    }

    /// A follower whose idle session has been terminated has no claim until it notices, and between two batches not the
    /// slot either. So its heartbeat counts too.
    pub(super) fn try_claim(&self, connection: &mut Connection) -> Result<bool> {
        let lock = format!(
            "SELECT CASE WHEN EXISTS (SELECT FROM ({}) AS beating, pg_stat_get_activity(beating.pid) WHERE ({STALLED}) IS NOT TRUE)
                    THEN false ELSE pg_try_advisory_lock({CLAIM}, ({})::int4) END",
            holders(HEARTBEAT, self.key()),
            self.key().cast_signed()
        );
        connection.query_one(&lock)?.flag(0)
    }

    /// Whether some session has claimed the slot, which may be of another database.
    pub fn is_claimed(&self, connection: &mut Connection) -> Result<bool> {
        Ok(!connection.query(&holders_anywhere(CLAIM, self.key()))?.is_empty())
    }

    /// Whether the slot's follower still sends heartbeats. `None` if no session of a follower is there to send any.
    pub fn has_heartbeat(&self, connection: &mut Connection) -> Result<Option<bool>> {
        let beating = format!(
            "SELECT ({STALLED}) IS NOT TRUE FROM pg_stat_activity WHERE pid IN ({}) ORDER BY 1 DESC",
            holders(HEARTBEAT, self.key())
        );
        connection.query(&beating)?.first().map(|row| row.flag(0)).transpose()
    }

    pub(super) fn lock_heartbeat(&self, connection: &mut Connection) -> Result<()> {
        lock_shared(connection, HEARTBEAT, self.key())
    }

    /// Terminates the sessions of a follower that has sent no heartbeat for four seconds. Returns whether it
    /// did.
    pub(super) fn terminate_stalled_follower(&self, connection: &mut Connection) -> Result<bool> {
        let tags = format!(
            "SELECT objid FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory' AND classid = '{TAG}'
             AND pid IN ({}) AND {STALLED}",
            holders(HEARTBEAT, self.key())
        );
        terminate_tagged(connection, &tags)
    }
}
