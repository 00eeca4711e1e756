//! Runs the scans of one snapshot on several connections.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use super::{Connection, Scan, Snapshot};
use crate::model::{Result, Stop, first_cause};

/// The scans of one run, and the next to be started.
struct Queue<'a> {
    scans: &'a [&'a Scan],
    next: AtomicUsize,
    work: &'a (dyn Fn(usize, &mut Connection) -> Result<()> + Sync),
}

impl Snapshot {
    /// Calls `work` once for each scan, starting them in order. The first failure raises `stop`.
    ///
    /// The snapshot's own connection can do everything, so the others may connect late or never: a pooler or
    /// the server may have none to spare.
    pub fn run(
        &mut self,
        scans: &[&Scan],
        connections: usize,
        stop: &Stop,
        work: impl Fn(usize, &mut Connection) -> Result<()> + Sync,
    ) -> Result<()> {
        let queue = Queue { scans, next: AtomicUsize::new(0), work: &work };
        let shared = scans.iter().filter(|scan| scan.lock.is_some()).count();
        let endpoint = self.connection.endpoint().clone();
        let id = &self.id;
        let too_late = stop.child();
        let assist = || {
            let joined = endpoint.connect(&too_late).and_then(|mut connection| {
                Snapshot::join(&mut connection, id)?;
                connection.execute("SET LOCAL lock_timeout = '100ms'; SAVEPOINT scan")?;
                Ok(connection)
            });
            match joined {
                Ok(connection) => queue.assist(connection, stop).inspect_err(|_| stop.request()),
                Err(_) if too_late.requested() => Ok(()),
                Err(error) => {
                    tracing::warn!("going on with one connection fewer: {}", error.message());
                    Ok(())
                }
            }
        };
        self.connection.set_stop(stop);
        std::thread::scope(|scope| {
            let others: Vec<_> = (1..connections.min(shared)).map(|_| scope.spawn(assist)).collect();
            let own = queue.lead(&mut self.connection, stop).inspect_err(|_| stop.request());
            too_late.request();
            first_cause(own, others)
        })
    }
}

impl Queue<'_> {
    /// Works through the scans on the snapshot's own connection, which holds the table locks.
    fn lead(&self, connection: &mut Connection, stop: &Stop) -> Result<()> {
        // Rolling back to the savepoint releases the locks on indexes, and undoes the settings for a view.
        connection.execute("SAVEPOINT scan")?;
        loop {
            stop.check()?;
            let index = self.next.fetch_add(1, SeqCst);
            if index >= self.scans.len() {
                return Ok(());
            }
            (self.work)(index, connection)?;
            connection.execute("ROLLBACK TO scan")?;
        }
    }

    /// Works through the scans on another connection. It locks a scan's table before it claims the scan:
    /// otherwise it could wait behind a migration that waits for the lead's lock, in a cycle that the server
    /// cannot see.
    fn assist(&self, mut connection: Connection, stop: &Stop) -> Result<()> {
        connection.set_stop(stop);
        loop {
            stop.check()?;
            let index = self.next.load(SeqCst);
            let Some(scan) = self.scans.get(index) else { return connection.execute("ROLLBACK") };
            let locked = match scan.lock.as_ref().map(|lock| {
                connection.execute(&format!("ROLLBACK TO scan; {lock} SET LOCAL lock_timeout = 0"))
            }) {
                Some(Err(error)) if error.sqlstate() == Some("55P03") => false,
                other => other.transpose()?.is_some(),
            };
            if !locked {
                std::thread::sleep(Duration::from_millis(20));
            } else if self.next.compare_exchange(index, index + 1, SeqCst, SeqCst).is_ok() {
                (self.work)(index, &mut connection)?;
            }
        }
    }
}
