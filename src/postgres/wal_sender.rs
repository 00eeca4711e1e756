//! The short commands of physical replication: who the server is, its timelines, and physical slots.

use std::time::{Duration, Instant};

use super::slot::when_free;
use super::{Connection, Endpoint};
use crate::model::{Context, Error, Lsn, Result, Stop};
use crate::schema::SlotName;

/// None of these commands does any work, so a longer wait means that the network has failed.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// A working archiver reports several times in this span.
const STALL_TIMEOUT: Duration = Duration::from_secs(4);

/// A physical replication connection, which has no database.
pub struct WalSender(pub(super) Connection);

/// What a WAL sender says of its cluster.
#[derive(Clone, Debug)]
pub struct SenderIdentity {
    pub system: u64,
    pub timeline: u32,
    /// How far the server can send WAL.
    pub flushed: Lsn,
    pub standby: bool,
    /// As `server_version_num`.
    pub version: u32,
    pub segment_size: u32,
    pub page_size: u32,
}

impl WalSender {
    pub fn connect(endpoint: &Endpoint, application_name: &str, stop: &Stop) -> Result<Self> {
        endpoint.connect_physical(application_name, stop).map(Self)
    }

    /// The endpoint of this very server, among those that were given.
    pub fn endpoint(&self) -> &Endpoint {
        self.0.endpoint()
    }

    fn query_row(&mut self, command: &str) -> Result<super::Row> {
        let row = self.0.query_within(command, ANSWER_TIMEOUT)?.pop();
        row.ok_or_else(|| Error::malformed(format!("the server answered {command} with no row")))
    }

    fn show(&mut self, setting: &str) -> Result<String> {
        self.query_row(&format!("SHOW {setting}"))?.get(0)
    }

    pub fn identify(&mut self) -> Result<SenderIdentity> {
        let row = self.query_row("IDENTIFY_SYSTEM")?;
        let size = self.show("wal_segment_size")?;
        let segment_size = [("MB", 1 << 20), ("GB", 1 << 30)]
            .into_iter()
            .find_map(|(unit, bytes)| size.strip_suffix(unit)?.parse::<u32>().ok()?.checked_mul(bytes));
        Ok(SenderIdentity {
            system: row.get(0)?,
            timeline: row.get(1)?,
            flushed: row.get(2)?,
            standby: self.0.parameter("in_hot_standby") == Some("on"),
            version: self.0.server_version(),
            segment_size: segment_size
                .ok_or_else(|| Error::malformed(format!("the server's wal_segment_size is {size:.40}")))?,
            page_size: self.query_row("SHOW wal_block_size")?.get(0)?,
        })
    }

    /// The text of a timeline's history file. The first timeline has none.
    pub fn history(&mut self, timeline: u32) -> Result<String> {
        if timeline == 1 {
            Ok(String::new())
        } else {
            self.query_row(&format!("TIMELINE_HISTORY {timeline}"))?.get(1)
        }
    }

    /// Whether commits may wait for a standby of this name.
    pub fn may_wait_for(&mut self, name: &str) -> Result<bool> {
        let names = self.show("synchronous_standby_names")?.to_lowercase();
        Ok(names.contains('*') || names.contains(&name.to_lowercase()))
    }

    /// Creates a slot that holds WAL from the last checkpoint on, unless it exists. Returns whether it was
    /// created.
    pub fn create_slot(&mut self, slot: &SlotName) -> Result<bool> {
        match self.0.execute(&format!("CREATE_REPLICATION_SLOT \"{slot}\" PHYSICAL RESERVE_WAL")) {
            Err(error) if error.sqlstate() == Some("42710") => Ok(false),
            other => other.map(|()| true).context(|| format!("cannot create the slot {slot}")),
        }
    }

    pub fn has_slot(&mut self, slot: &SlotName) -> Result<bool> {
        if self.0.server_version() >= 150_000 {
            return Ok(self.read_slot(slot)?.optional::<String>(0)?.is_some());
        }
        // PostgreSQL 14 has no READ_REPLICATION_SLOT, but creating a slot checks its name before it looks for
        // room.
        match self.0.execute(&format!("CREATE_REPLICATION_SLOT \"{slot}\" TEMPORARY PHYSICAL")) {
            Ok(()) => self.drop_slot(slot).map(|_| false),
            Err(error) if matches!(error.sqlstate(), Some("42710" | "53400" | "55000")) => {
                Ok(error.sqlstate() == Some("42710"))
            }
            Err(error) => Err(error),
        }
    }

    /// Whether the server has given up keeping WAL for a slot. PostgreSQL 14 shows it only once WAL is
    /// missed.
    pub fn has_lost(&mut self, slot: &SlotName) -> Result<bool> {
        Ok(self.0.server_version() >= 150_000 && self.read_slot(slot)?.optional::<Lsn>(1)?.is_none())
    }

    fn read_slot(&mut self, slot: &SlotName) -> Result<super::Row> {
        self.query_row(&format!("READ_REPLICATION_SLOT \"{slot}\""))
    }

    /// Drops a slot. Returns whether it existed.
    pub fn drop_slot(&mut self, slot: &SlotName) -> Result<bool> {
        match when_free(|| self.0.execute(&format!("DROP_REPLICATION_SLOT \"{slot}\""))) {
            Err(error) if error.sqlstate() == Some("42704") => Ok(false),
            other => other.map(|()| true).context(|| format!("cannot drop the slot {slot}")),
        }
    }
}

impl SlotName {
    /// Terminates the stream of an archiver that holds the slot and has stopped reporting. Returns whether it
    /// did. This needs a login to a database, and the right to see and terminate that session.
    pub fn terminate_stalled_stream(&self, endpoint: &Endpoint, name: &str, stop: &Stop) -> Result<bool> {
        let mut connection = super::session(endpoint, stop)?;
        let stream = format!(
            "FROM pg_stat_replication JOIN pg_replication_slots ON pid = active_pid
             WHERE slot_name = '{self}' AND application_name = {} AND state IS NOT NULL",
            crate::model::sql::literal(name)
        );
        let last_reply = format!("SELECT pid, reply_time {stream}");
        let first = connection.query(&last_reply)?;
        let since = Instant::now();
        let Some(pid) = first.first().map(|row| row.get::<u32>(0)).transpose()? else { return Ok(false) };
        while since.elapsed() < STALL_TIMEOUT {
            stop.sleep(Duration::from_millis(100))?;
            if connection.query(&last_reply)? != first {
                return Ok(false);
            }
        }
        Ok(!connection
            .query(&format!("SELECT pg_terminate_backend(pid) {stream} AND pid = {pid}"))?
            .is_empty())
    }
}

impl Endpoint {
    /// Waits for the WAL writer to flush asynchronous commits. This needs a login to a database.
    pub fn await_asynchronous_commits(&self, stop: &Stop) -> Result<()> {
        let mut connection = super::session(self, stop)?;
        let delay =
            connection.query_one("SELECT setting FROM pg_settings WHERE name = 'wal_writer_delay'")?;
        // PostgreSQL flushes a commit within three delays. What is left after that is no commit, and may stay
        // for long.
        let limit = Duration::from_millis(delay.get(0)?) * 4;
        let since = Instant::now();
        let (now, mut flushed) = super::now(&mut connection)?;
        while flushed < now.lsn && since.elapsed() < limit {
            stop.sleep(Duration::from_millis(10))?;
            flushed = super::now(&mut connection)?.1;
        }
        Ok(())
    }
}
