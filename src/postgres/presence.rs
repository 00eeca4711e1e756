//! Advisory locks by which the runs of a slot know of each other, and clear away sessions that are stranded.
//!
//! When a network goes silent or a process is paused, its sessions stay on the server and keep the slot.

use super::{Connection, Endpoint, SlotName};
use crate::model::{Error, Result};

/// Spells "pgar", and keeps us apart from the application's own advisory locks.
const CLAIM: u32 = 1_885_823_346;
/// Every session of one run has the same.
const TAG: u32 = CLAIM + 1;
/// On the session of a follower that asks something every second.
const HEARTBEAT: u32 = CLAIM + 2;

/// On each session that reads in a snapshot which has been lent out.
const SEAT: u32 = CLAIM + 3;

fn holders(class: u32, key: u32) -> String {
    format!(
        "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND classid = '{class}' AND objid = '{key}' AND objsubid = 2
         AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
    )
}

fn share(connection: &mut Connection, class: u32, key: u32) -> Result<()> {
    connection.execute(&format!("SELECT pg_advisory_lock_shared({class}, ({})::int4)", key.cast_signed()))
}

/// Says whether there were any. Another role's sessions cannot be ended, and are left to time out.
fn end_tagged(connection: &mut Connection, tags: &str) -> Result<bool> {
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
    /// For the sessions of one run.
    pub fn tagged(&self) -> Result<Self> {
        let mut tagged = self.clone();
        tagged.tag = Some(getrandom::u32().map_err(Error::refused)?);
        Ok(tagged)
    }
}

impl Connection {
    /// Takes one of `count` seats of an exported snapshot until its transaction ends, and says whether one was free.
    pub(super) fn take_seat(&mut self, exported_snapshot: u32, count: u32) -> Result<bool> {
        let seats = (0..count).map(|seat| {
            format!(
                "pg_try_advisory_xact_lock({SEAT}, ({})::int4)",
                exported_snapshot.wrapping_add(seat).cast_signed()
            )
        });
        let first_free: String = seats.map(|seat| format!("WHEN {seat} THEN true ")).collect();
        self.query_one(&format!("SELECT CASE {first_free} ELSE false END"))?.flag(0)
    }

    pub(super) fn is_any_seat_taken(&mut self, exported_snapshot: u32, count: u32) -> Result<bool> {
        let seats: Vec<_> =
            (0..count).map(|seat| holders(SEAT, exported_snapshot.wrapping_add(seat))).collect();
        Ok(!self.query(&seats.join(" UNION ALL "))?.is_empty())
    }

    pub(super) fn wear_tag(&mut self) -> Result<()> {
        self.endpoint().tag.map_or(Ok(()), |tag| share(self, TAG, tag))
    }

    /// Ends every other session of this run.
    pub fn end_siblings(&mut self) -> Result<()> {
        self.endpoint().tag.map_or(Ok(()), |tag| end_tagged(self, &format!("'{tag}'")).map(drop))
    }
}

impl SlotName {
    fn key(&self) -> u32 {
        crc32fast::hash(self.to_string().as_bytes())
    }

    pub(super) fn try_claim(&self, connection: &mut Connection) -> Result<bool> {
        let lock = format!("SELECT pg_try_advisory_lock({CLAIM}, ({})::int4)", self.key().cast_signed());
        connection.query_one(&lock)?.flag(0)
    }

    /// Whether some session has claimed the slot.
    pub fn is_claimed(&self, connection: &mut Connection) -> Result<bool> {
        Ok(!connection.query(&holders(CLAIM, self.key()))?.is_empty())
    }

    pub(super) fn promise_heartbeat(&self, connection: &mut Connection) -> Result<()> {
        share(connection, HEARTBEAT, self.key())
    }

    /// Ends the sessions of a follower whose heart has stood still for four seconds, and says whether it did.
    pub(super) fn oust_sleeper(&self, connection: &mut Connection) -> Result<bool> {
        let tags = format!(
            "SELECT objid FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory' AND classid = '{TAG}'
             AND pid IN ({}) AND state = 'idle' AND state_change < clock_timestamp() - interval '4 s'",
            holders(HEARTBEAT, self.key())
        );
        end_tagged(connection, &tags)
    }
}
