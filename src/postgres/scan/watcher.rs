//! Cancels a long statement of ours when another session waits for one of its locks.
//!
//! The watcher needs a connection of its own, which it opens once a statement has lasted, or before other readers
//! could take the last one.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::suspension;
use crate::model::{Error, Result, Stop, Transient};
use crate::postgres::connection::BEGIN_STATEMENTS;
use crate::postgres::setup::local_settings;
use crate::postgres::{Connection, Endpoint};

/// A statement is left alone for so long, which lets a short one end.
const GRACE: Duration = Duration::from_millis(150);
const POLL: Duration = Duration::from_millis(50);
const TURN_POLL: Duration = Duration::from_millis(2);
/// How long a statement may wait for its consumer while the watcher has no connection.
const CONNECT_TIME: Duration = Duration::from_millis(500);
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
const ANSWER_LIMIT: Duration = Duration::from_secs(10);
/// Tells a DBA why this session sits in a transaction and reads nothing.
const NAME_ITSELF: &str =
    "SELECT set_config('application_name', 'lock watcher of ' || current_setting('application_name'), true)";

/// Watches the long statements of the connections that read in one snapshot.
#[derive(Default)]
pub struct Watcher {
    /// Locked while the server is asked, so that no cancellation can reach a connection's next statement.
    statements: Mutex<Vec<Statement>>,
    woken: Condvar,
    is_connected: AtomicBool,
    /// Other connections wait until the watcher has tried to open its own.
    is_first: AtomicBool,
}

struct Statement {
    pid: u32,
    since: Instant,
    cancelled: Stop,
}

/// Keeps one statement watched until it is dropped.
pub(super) struct Watch<'a> {
    watcher: &'a Watcher,
    pid: u32,
    since: Instant,
    cancelled: Stop,
}

impl Watcher {
    /// Runs `work` with a watcher beside it.
    pub fn during<T>(endpoint: &Endpoint, stop: &Stop, work: impl FnOnce(&Self) -> T) -> T {
        let watcher = Self::default();
        let end = stop.child();
        std::thread::scope(|scope| {
            scope.spawn(|| watcher.run(endpoint, &end));
            let _ending = Ending { watcher: &watcher, end: &end };
            work(&watcher)
        })
    }

    /// Has the watcher connect at once, since a server or a pooler may have few connections to spare.
    pub(super) fn connect_first(&self) {
        let _waiting = self.statements.lock();
        self.is_first.store(true, SeqCst);
        self.woken.notify_all();
    }

    /// Waits for the try that [`Self::connect_first`] has asked for.
    pub(super) fn await_its_turn(&self, stop: &Stop) -> Result<()> {
        while self.is_first.load(SeqCst) {
            stop.sleep(TURN_POLL)?;
        }
        Ok(())
    }

    /// Runs `work` in the connection's open transaction, and fails with [`Transient::Blocked`] if that had to give way.
    pub fn giving_way<T>(
        endpoint: &Endpoint,
        stop: &Stop,
        connection: &mut Connection,
        work: impl FnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let pid = connection.query_one("SELECT pg_backend_pid()")?.get(0)?;
        Self::during(endpoint, stop, |watcher| {
            let _running = suspension::put_off();
            let watch = watcher.watch(pid);
            let outcome = work(connection);
            if watch.end() {
                return Err(
                    Error::refused("another session needs the table").with_transient(Transient::Blocked)
                );
            }
            outcome
        })
    }

    /// Watches the statement that the server process `pid` is about to run.
    pub(super) fn watch(&self, pid: u32) -> Watch<'_> {
        let watch = Watch { watcher: self, pid, since: Instant::now(), cancelled: Stop::default() };
        self.statements.lock().push(Statement {
            pid,
            since: watch.since,
            cancelled: watch.cancelled.clone(),
        });
        watch
    }

    fn run(&self, endpoint: &Endpoint, end: &Stop) {
        let mut has_warned = false;
        while self.await_long_statement(end) {
            let outcome = self.serve(endpoint, end);
            self.is_connected.store(false, SeqCst);
            let was_early = self.is_first.swap(false, SeqCst);
            let Err(error) = outcome else { return };
            if !was_early && !end.requested() && !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(
                    "a migration would have to wait for a long read, which cannot be watched: {}\n  Allow one more connection.",
                    error.message()
                );
            }
            if end.sleep(RECONNECT_PAUSE).is_err() {
                return;
            }
        }
    }

    fn serve(&self, endpoint: &Endpoint, end: &Stop) -> Result<()> {
        let mut connection = endpoint.connect(end)?;
        // Behind a pooler the transaction keeps a server process, so that no later question waits for one.
        connection.execute(&format!("{BEGIN_STATEMENTS} {} {NAME_ITSELF}", local_settings(&connection)))?;
        self.is_connected.store(true, SeqCst);
        self.is_first.store(false, SeqCst);
        loop {
            self.cancel_blockers(&mut connection)?;
            if !self.await_long_statement(end) {
                connection.set_stop(&Stop::default());
                return connection.query_within("ROLLBACK", ANSWER_LIMIT).map(drop);
            }
        }
    }

    /// Pauses, and for as long as no statement has lasted. Returns false at the end.
    fn await_long_statement(&self, end: &Stop) -> bool {
        let mut statements = self.statements.lock();
        while !end.requested() {
            if self.is_first.load(SeqCst) {
                return true;
            }
            self.woken.wait_for(&mut statements, POLL);
            if statements.iter().any(Statement::has_lasted) {
                return !end.requested();
            }
        }
        false
    }

    fn cancel_blockers(&self, connection: &mut Connection) -> Result<()> {
        let statements = self.statements.lock();
        let pids: Vec<String> =
            statements.iter().filter(|own| own.has_lasted()).map(|own| own.pid.to_string()).collect();
        // A standby's startup process has no blockers, by `pg_blocking_pids`, when it waits to replay a migration.
        let query = format!(
            "WITH locks AS MATERIALIZED (SELECT pid, database, relation, mode, granted FROM pg_locks),
                  blockers (pid) AS MATERIALIZED (
                      SELECT unnest(pg_blocking_pids(pid)) FROM locks WHERE NOT granted
                      UNION SELECT held.pid FROM locks held JOIN locks awaited USING (database, relation)
                            WHERE held.granted AND NOT awaited.granted AND awaited.mode = 'AccessExclusiveLock')
             SELECT own, pg_cancel_backend(own) FROM unnest('{{{}}}'::int4[]) AS own WHERE {} OR own IN (TABLE blockers)",
            pids.join(","),
            suspension::is_pending()
        );
        for row in connection.query_within(&query, ANSWER_LIMIT)? {
            let pid: u32 = row.get(0)?;
            statements.iter().filter(|own| own.pid == pid).for_each(|own| own.cancelled.request());
        }
        Ok(())
    }
}

impl Statement {
    fn has_lasted(&self) -> bool {
        self.since.elapsed() >= GRACE
    }
}

impl Watch<'_> {
    /// Whether the statement must be taken off the socket at once: it has been cancelled, which a server process
    /// does not notice while it waits to send, or nobody would cancel it.
    pub fn must_hurry(&self) -> bool {
        self.cancelled.requested()
            || (self.since.elapsed() > CONNECT_TIME && !self.watcher.is_connected.load(SeqCst))
    }

    /// Says whether the statement has been cancelled.
    pub fn end(self) -> bool {
        let cancelled = self.cancelled.clone();
        drop(self);
        cancelled.requested()
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.watcher.statements.lock().retain(|statement| statement.pid != self.pid);
    }
}

/// Ends the watcher's thread when it is dropped, also by a panic.
struct Ending<'a> {
    watcher: &'a Watcher,
    end: &'a Stop,
}

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.end.request();
        let _waiting = self.watcher.statements.lock();
        self.watcher.woken.notify_all();
    }
}
