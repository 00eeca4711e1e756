//! Waits until another session sees all that a slot's snapshot does: on the source itself, or on a read replica.

use std::fmt;
use std::time::{Duration, Instant};

use super::{Connection, Endpoint, ServerIdentity, Snapshot, read_only, replication_session};
use crate::model::{Context, Error, Lsn, Result, Stop, sql};
use crate::supervisor::Backoff;

/// A wait is logged once it has lasted so long, and again after each further pause.
const QUIET_WAIT: Duration = Duration::from_secs(1);
const WARNING_PAUSE: Duration = Duration::from_secs(30);

/// A physical replica that rows are read from, and the source that it must be a replica of.
#[derive(Clone)]
pub struct Replica {
    pub endpoint: Endpoint,
    pub system_id: String,
    pub timeline: u32,
    pub database_oid: u32,
}

/// What a replica says of itself.
struct ReplicaState {
    replayed: Lsn,
    /// The last timeline that its control file names. It may have gone on to a later one.
    timeline: u32,
}

/// The pauses of a wait, and when to speak of it.
struct Wait {
    backoff: Backoff,
    next_warning: Instant,
}

impl Wait {
    fn new() -> Self {
        let backoff = Backoff::new(Duration::from_millis(5), Duration::from_millis(250));
        Self { backoff, next_warning: Instant::now() + QUIET_WAIT }
    }

    fn pause(&mut self, stop: &Stop, warning: impl FnOnce() -> String) -> Result<()> {
        if Instant::now() >= self.next_warning {
            tracing::warn!("{}", warning());
            self.next_warning = Instant::now() + WARNING_PAUSE;
        }
        self.backoff.wait(stop)
    }
}

impl Snapshot {
    /// A slot's snapshot sees a transaction from its commit record on, and other sessions only once it has ended.
    /// `other` is a session of the same server.
    pub fn wait_until_others_see_as_much(&mut self, other: &mut Connection, stop: &Stop) -> Result<()> {
        let ours: String = self.connection.query_one("SELECT pg_current_snapshot()")?.get(0)?;
        let sees_as_much = format!(
            "SELECT pg_snapshot_xmax(theirs) >= pg_snapshot_xmax(ours)
                    AND NOT EXISTS (SELECT FROM pg_snapshot_xip(theirs) AS xid WHERE pg_visible_in_snapshot(xid, ours))
             FROM pg_current_snapshot() AS theirs, CAST({} AS pg_snapshot) AS ours",
            sql::literal(&ours)
        );
        let mut wait = Wait::new();
        while !other.query_one(&sees_as_much)?.flag(0)? {
            wait.pause(stop, || {
                "waiting for a transaction to become visible: it may be waiting for a synchronous standby"
                    .into()
            })?;
        }
        Ok(())
    }
}

impl Replica {
    /// A connection to the replica, once it has replayed `position`. `None` if the caller `has_other_work` before that.
    pub fn connect_when_past(
        &self,
        position: Lsn,
        has_other_work: &dyn Fn() -> bool,
        stop: &Stop,
    ) -> Result<Option<Connection>> {
        let mut connection = self.endpoint.connect(stop).context(|| "cannot use --copy-from")?;
        let mut wait = Wait::new();
        loop {
            let ReplicaState { replayed, timeline } =
                read_only(&mut connection, |connection| self.examine(connection))?;
            if replayed >= position {
                return self.check_timeline(timeline, &connection, stop).map(|()| Some(connection));
            } else if has_other_work() {
                return Ok(None);
            }
            wait.pause(stop, || {
                format!(
                    "waiting for the replica {self} to replay {position}: it is {} bytes behind",
                    position.since(replayed)
                )
            })?;
        }
    }

    fn examine(&self, connection: &mut Connection) -> Result<ReplicaState> {
        let row = connection.query_one(
            "SELECT pg_is_in_recovery(), (pg_control_system()).system_identifier::bit(64)::text,
                    (SELECT oid FROM pg_database WHERE datname = current_database()), pg_last_wal_replay_lsn(),
                    greatest((pg_control_checkpoint()).timeline_id, (pg_control_recovery()).min_recovery_end_timeline)",
        )?;
        // SQL has the identifier as a signed number.
        let system_id = u64::from_str_radix(&row.get::<String>(1)?, 2).map_err(Error::malformed_from)?;
        if system_id.to_string() != self.system_id {
            return Err(self.refusal("it belongs to another cluster"));
        } else if !row.flag(0)? {
            return Err(self.refusal("it is not in recovery"));
        } else if row.get::<u32>(2)? != self.database_oid {
            return Err(self.refusal("it names another database"));
        }
        let timeline = row.get(4)?;
        if timeline > self.timeline {
            return Err(self.refusal("it follows a server that has been promoted"));
        }
        Ok(ReplicaState { replayed: row.optional(3)?.unwrap_or_default(), timeline })
    }

    /// On another timeline, the same position stands for other transactions.
    fn check_timeline(&self, recorded: u32, connection: &Connection, stop: &Stop) -> Result<()> {
        if recorded == self.timeline {
            return Ok(());
        }
        let replayed =
            ServerIdentity::identify(&mut replication_session(connection.endpoint(), stop)?)?.timeline;
        match replayed == self.timeline {
            true => Ok(()),
            false => {
                Err(self
                    .refusal(&format!("it is on timeline {replayed}, and the source on {}", self.timeline)))
            }
        }
    }

    fn refusal(&self, why: &str) -> Error {
        Error::refused(format!("--copy-from {self} is no replica of the source's database: {why}"))
            .hint("Give the same database on a physical standby of the source, or leave --copy-from out.")
    }
}

impl fmt::Display for Replica {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.endpoint.fmt(f)
    }
}
