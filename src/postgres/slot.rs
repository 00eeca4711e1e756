//! Creates, inspects and drops logical replication slots.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::system::WAKE_PRIMARY;
use super::{Connection, Invalidation};
use crate::model::{Context, Error, Lsn, Result, Stop, Transient, sql};
use crate::schema::{Plugin, SlotName};
use crate::supervisor::Backoff;

/// How long the session of a run that has just died may take to release the slot.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);
/// How often a slot that is in use is looked at meanwhile.
const POLL: Duration = Duration::from_millis(25);

/// A row of `pg_replication_slots`.
#[derive(Debug)]
pub struct Slot {
    /// `None` unless the slot is in the database that we are connected to, and has a plugin that we can read.
    pub plugin: Option<Plugin>,
    pub database: Option<String>,
    pub confirmed: Lsn,
    /// Why the server has invalidated the slot, if it has.
    pub invalidation: Option<Invalidation>,
    /// The server process that is using the slot.
    pub user: Option<u32>,
    /// The server keeps WAL for the slot from here on.
    pub restart: Lsn,
    /// It is a standby's copy of the primary's slot, and cannot be read before a promotion.
    pub mirrored: bool,
}

/// A slot that has just been created, and the snapshot at its starting point.
pub struct CreatedSlot {
    pub position: Lsn,
    /// Valid until the next command on the connection that made the slot.
    pub snapshot: String,
}

impl SlotName {
    /// Reads the slot's state; `None` if it does not exist.
    pub fn inspect(&self, connection: &mut Connection) -> Result<Option<Slot>> {
        let invalidation = Invalidation::column(connection.server_version());
        let mirrored = if connection.server_version() >= 170_000 {
            "synced AND current_setting('in_hot_standby') = 'on'"
        } else {
            "false"
        };
        let rows = connection.query(&format!(
            "SELECT CASE WHEN database = current_database() THEN plugin END, database, confirmed_flush_lsn,
                    {invalidation}, active_pid, restart_lsn, {mirrored}
             FROM pg_replication_slots WHERE slot_name = '{self}'"
        ))?;
        let slot = |row: &super::Row| {
            Ok(Slot {
                plugin: row.optional::<String>(0)?.and_then(|name| name.parse().ok()),
                database: row.optional(1)?,
                confirmed: row.optional(2)?.unwrap_or_default(),
                invalidation: row.optional(3)?.map(Invalidation),
                user: row.optional(4)?,
                restart: row.optional(5)?.unwrap_or_default(),
                mirrored: row.flag(6)?,
            })
        };
        rows.first().map(slot).transpose()
    }

    /// Makes this session the only one of ours that works with the slot, and waits for the slot to be free.
    /// Fails with [`Transient::InUse`] if another pg_arrow keeps it, and with [`Transient::Blocked`] if
    /// another program does.
    pub fn claim(&self, connection: &mut Connection, stop: &Stop) -> Result<Option<Slot>> {
        let mut started = Instant::now();
        let mut locked = false;
        loop {
            locked = locked || self.try_claim(connection)?;
            let slot = self.inspect(connection)?;
            let user = slot.as_ref().filter(|slot| !slot.mirrored).and_then(|slot| slot.user);
            if locked && user.is_none() {
                return Ok(slot);
            }
            if started.elapsed() > RELEASE_TIMEOUT
                && !locked
                && self.terminate_stalled_follower(connection)?
            {
                tracing::warn!("taking the slot {self} over from a pg_arrow that has stopped answering");
                started = Instant::now();
            } else if started.elapsed() > RELEASE_TIMEOUT {
                let who = if locked { "another program" } else { "another pg_arrow" };
                let process = user.map(|pid| format!(" (server process {pid})")).unwrap_or_default();
                let error = Error::refused(format!("the slot {self} is in use by {who}{process}"))
                    .hint("Only one run at a time can read a slot. Wait for the other to end, or stop it.");
                return Err(error.with_transient(if locked { Transient::Blocked } else { Transient::InUse }));
            }
            stop.sleep(POLL)?;
        }
    }

    /// Creates the slot, which is temporary without a `plugin`. The server first waits for every open
    /// transaction that has written something, and `watcher` is used to name those in a warning.
    pub fn create(
        &self,
        replication: &mut Connection,
        plugin: Option<Plugin>,
        watcher: &mut Connection,
    ) -> Result<CreatedSlot> {
        let pid: u32 = replication.query_one("SELECT pg_backend_pid()")?.get(0)?;
        let temporary = plugin.is_none();
        let plugin = plugin.unwrap_or_default();
        let kind = if temporary { "TEMPORARY LOGICAL" } else { "LOGICAL" };
        let fails_over = !temporary && can_fail_over(replication)?;
        let options = if fails_over { "(SNAPSHOT 'export', FAILOVER)" } else { "EXPORT_SNAPSHOT" };
        let (done, waiting) = mpsc::channel::<()>();
        let created = std::thread::scope(|scope| {
            scope.spawn(move || {
                let mut pause = Duration::from_secs(1);
                while waiting.recv_timeout(pause) == Err(mpsc::RecvTimeoutError::Timeout) {
                    // The warning only informs, so its failure does not fail the run.
                    if warn_of_blockers(watcher, pid).unwrap_or(true) {
                        pause = Duration::from_secs(30);
                    }
                }
            });
            let _done = done;
            replication.query_one(&format!("CREATE_REPLICATION_SLOT \"{self}\" {kind} {plugin} {options}"))
        });
        let row =
            created.context(|| format!("cannot create the slot {self}")).map_err(|error| {
                match error.sqlstate() {
                    Some("58P01" | "42501") if plugin != Plugin::Pgoutput => error.hint(format!(
                        "Install {plugin} on the server and allow it there, or leave --plugin out."
                    )),
                    _ => error,
                }
            })?;
        Ok(CreatedSlot { position: row.get(1)?, snapshot: row.get(2)? })
    }

    /// Creates the slot as a permanent copy of a temporary one.
    pub fn copy_from(&self, other: &Self, plugin: Plugin, connection: &mut Connection) -> Result<()> {
        let failed = || format!("cannot create the slot {self}");
        connection
            .execute(&format!(
                "SELECT pg_copy_logical_replication_slot('{other}', '{self}', false, '{plugin}')"
            ))
            .context(failed)?;
        if can_fail_over(connection)? {
            let mut replication = super::replication_session(
                connection.endpoint(),
                &Stop::default().within(4 * RELEASE_TIMEOUT),
            )?;
            replication.execute(&format!("ALTER_REPLICATION_SLOT \"{self}\" (FAILOVER)")).context(failed)?;
        }
        Ok(())
    }

    pub fn drop(&self, connection: &mut Connection) -> Result<()> {
        let statement = format!(
            "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = {}",
            sql::literal(&self.to_string())
        );
        when_free(|| connection.execute(&statement)).context(|| format!("cannot drop the slot {self}"))
    }
}

/// Whether standbys can keep copies of a slot, so that it survives a failover.
fn can_fail_over(connection: &mut Connection) -> Result<bool> {
    Ok(connection.server_version() >= 170_000 && !super::is_standby(connection)?)
}

/// Retries `attempt` while a session that is ending still has the slot.
pub(super) fn when_free<T>(attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    Backoff::new(POLL, POLL)
        .retry(&Stop::default(), attempt, |error, _| is_in_use(error) && started.elapsed() < RELEASE_TIMEOUT)
}

/// Whether a command failed because another session has the slot.
pub fn is_in_use(error: &Error) -> bool {
    error.transient() == Some(Transient::InUse)
}

/// Warns of what a process that creates a slot waits for. Returns whether that is known.
fn warn_of_blockers(watcher: &mut Connection, pid: u32) -> Result<bool> {
    if super::is_standby(watcher)? {
        tracing::warn!(
            "a new slot on a standby waits until the primary has logged its running transactions, and those have ended\n  {WAKE_PRIMARY}"
        );
        return Ok(true);
    }
    let rows = watcher.query(&format!(
        "SELECT CASE WHEN b = 0 THEN 'a prepared transaction (see pg_prepared_xacts)' ELSE
                concat('the transaction of server process ', b, ' (', concat_ws(', ', 'xid ' || backend_xid, 'user ' || usename,
                       'database ' || datname, nullif(application_name, ''), 'open since ' || date_trunc('second', xact_start)), ')') END
         FROM unnest(pg_blocking_pids({pid})) AS b LEFT JOIN pg_stat_activity ON pid = b"
    ))?;
    for row in &rows {
        tracing::warn!("a new slot waits for open transactions to end, now for {}", row.get::<String>(0)?);
    }
    Ok(!rows.is_empty())
}
