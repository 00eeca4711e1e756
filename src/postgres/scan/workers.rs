//! Runs the scans of one snapshot on several connections.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::queue::{Next, Queue, TableOutcome, TableScans, Task};
use super::reader::Reader;
use super::setback::Setback;
use super::watcher::Watcher;
use crate::model::{Control, Result, first_cause};
use crate::postgres::snapshot::SAVEPOINT;
use crate::postgres::{Connection, Snapshot};

const POLL: Duration = Duration::from_millis(20);

/// What the connections of one run share.
struct Run<'a, W> {
    tables: &'a [TableScans<'a>],
    lock_patience: Option<Duration>,
    control: &'a Control,
    queue: Mutex<Queue<'a>>,
    queue_changed: Condvar,
    work: W,
}

impl Snapshot {
    /// Calls `work` for each scan, with its table's place and its own, on up to `control.jobs` connections. Gives an
    /// outcome for each table.
    ///
    /// If a table is locked before the reader has given anything of a scan, `work` must return the reader's error. It
    /// is then called again later, and other tables are read meanwhile, for `lock_patience` or else for ever. Any other
    /// error of `work` ends its table alone.
    /// The run itself fails, and raises `control.stop`, if a connection is lost or the snapshot is.
    ///
    /// The snapshot's own connection can do everything, so the others may connect late or never: a pooler or
    /// the server may have none to spare.
    pub fn run(
        &mut self,
        tables: &[TableScans<'_>],
        lock_patience: Option<Duration>,
        control: &Control,
        work: impl Fn(usize, usize, &mut Reader<'_>) -> Result<()> + Sync,
    ) -> Result<Vec<TableOutcome>> {
        let queue = Mutex::new(Queue::new(tables, lock_patience));
        let run = Run { tables, lock_patience, control, queue, queue_changed: Condvar::new(), work };
        let scans = || tables.iter().flat_map(|table| &table.scans);
        let connections = control.jobs.min(scans().filter(|scan| scan.is_shared()).count());
        let endpoint = self.connection.endpoint().clone();
        let too_late = control.stop.child();
        let id = &self.id;
        let assist = |watcher: &Watcher, rank: usize| {
            let connected = watcher.await_its_turn(&too_late).and_then(|()| endpoint.connect(&too_late));
            let joined = connected.and_then(|mut connection| {
                Snapshot::join(&mut connection, id, SAVEPOINT).map(|()| connection)
            });
            match joined {
                Ok(mut connection) => {
                    run.serve(&mut connection, watcher, rank).and_then(|()| connection.execute("ROLLBACK"))
                }
                Err(_) if too_late.requested() => Ok(()),
                Err(error) => {
                    tracing::warn!("going on with one connection fewer: {}", error.message());
                    Ok(())
                }
            }
        };
        let assist = &assist;
        Watcher::during(&endpoint, &control.stop, |watcher| {
            if connections > 1 && scans().any(|scan| scan.is_streamed()) {
                watcher.connect_first();
            }
            std::thread::scope(|scope| {
                let others: Vec<_> =
                    (1..connections).map(|rank| scope.spawn(move || assist(watcher, rank))).collect();
                let own = run.serve(&mut self.connection, watcher, 0);
                too_late.request();
                first_cause(own, others)
            })
        })?;
        Ok(run.queue.into_inner().into_outcomes())
    }
}

impl<W: Fn(usize, usize, &mut Reader<'_>) -> Result<()>> Run<'_, W> {
    fn serve(&self, connection: &mut Connection, watcher: &Watcher, rank: usize) -> Result<()> {
        let Control { stop, max_rate, .. } = self.control;
        connection.set_stop(stop);
        let mut serve = || {
            let mut reader = Reader::new(connection, watcher, max_rate.clone(), self.lock_patience)?;
            while let Some(task) = self.next_task(rank)? {
                self.read(task, &mut reader)?;
                self.queue_changed.notify_all();
            }
            Ok(())
        };
        serve().inspect_err(|_| stop.request())
    }

    fn next_task(&self, rank: usize) -> Result<Option<Task>> {
        let mut queue = self.queue.lock();
        loop {
            self.control.stop.check()?;
            match queue.next(rank) {
                Next::Read(task) => return Ok(Some(task)),
                Next::End => return Ok(None),
                Next::Wait => _ = self.queue_changed.wait_for(&mut queue, POLL),
            }
        }
    }

    fn read(&self, task: Task, reader: &mut Reader<'_>) -> Result<()> {
        reader.stop = self.tables[task.table].stop.clone();
        reader.can_put_off = true;
        match (self.work)(task.table, task.part, reader) {
            Ok(()) => self.queue.lock().succeed(task),
            Err(error) if reader.can_put_off && Setback::of(&error) == Some(Setback::Locked) => {
                self.queue.lock().put_off(task, error)
            }
            // A standby cancels the snapshot as a whole.
            Err(error)
                if self.control.stop.requested()
                    || !reader.connection.is_usable()
                    || error.sqlstate() == Some("40001") =>
            {
                return Err(error);
            }
            Err(error) => self.queue.lock().fail(task.table, error),
        }
        Ok(())
    }
}
