//! Runs a job on a thread of its own, so that the slot is drained meanwhile.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::thread::JoinHandle;

use super::backup::BackupCopy;
use super::job::{Copied, Job, SlotSnapshot};
use super::scan::scan_tables;
use crate::model::Result;
use crate::postgres::{self, CatalogSnapshot, Connection, Setback, Snapshot};
use crate::schema::SlotName;

/// A running job. Dropping it stops the job, and waits for its thread.
pub struct Copier {
    job: Arc<Job>,
    results: Receiver<Copied>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Copier {
    /// Without the snapshot of the lake's own slot, the job makes a temporary slot for one.
    pub fn start(
        mut job: Job,
        slot_snapshot: Option<SlotSnapshot>,
        backup: Option<BackupCopy>,
    ) -> Result<Self> {
        job.control.stop = job.control.stop.child();
        let job = Arc::new(job);
        let running = Arc::clone(&job);
        let (sender, results) = mpsc::channel();
        // The receiver outlives the thread.
        let work = move || run(&running, slot_snapshot, backup.as_ref(), &|copied| drop(sender.send(copied)));
        let thread = std::thread::Builder::new().name("copier".into()).spawn(work)?;
        Ok(Self { job, results, thread: Some(thread) })
    }

    /// Adds what has been copied to `copied`, and gives the job's outcome once it has ended.
    pub fn poll(&mut self, copied: &mut Vec<Copied>) -> Option<Result<()>> {
        loop {
            match self.results.try_recv() {
                Ok(result) => copied.push(result),
                Err(TryRecvError::Empty) => return None,
                Err(TryRecvError::Disconnected) => return Some(self.join()),
            }
        }
    }

    /// The table that could not be read, if the failure was one table's.
    pub fn culprit(&self) -> Option<usize> {
        self.job.culprit.get().copied()
    }

    fn join(&mut self) -> Result<()> {
        let Some(thread) = self.thread.take() else { return Ok(()) };
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for Copier {
    fn drop(&mut self) {
        self.job.control.stop.request();
        let _ = self.join();
    }
}

/// Takes a new snapshot for as long as the tables are altered before they have been read.
fn run(
    job: &Job,
    mut slot_snapshot: Option<SlotSnapshot>,
    backup: Option<&BackupCopy>,
    send: &(dyn Fn(Copied) + Sync),
) -> Result<()> {
    let stop = &job.control.stop;
    let mut connection = job.endpoint.connect(stop)?;
    let mut attempt = 0;
    loop {
        attempt += 1;
        let SlotSnapshot { exporter, created } =
            slot_snapshot.take().map_or_else(|| temporary_slot(job, &mut connection), Ok)?;
        let mut snapshot = Snapshot::adopt(connection, &created.snapshot)?;
        drop(exporter);
        let catalog = CatalogSnapshot::read(&mut snapshot.connection, &job.subscription)?;
        if let Some(backup) = backup {
            snapshot.end()?;
            return backup.copy(job, &catalog, created.position, send);
        }
        match scan_tables(job, &mut snapshot, &catalog, created.position, send) {
            Err(error) if Setback::of(&error) == Some(Setback::Changed) && attempt < 20 => {
                connection = snapshot.end()?
            }
            scanned => return scanned.and_then(|()| snapshot.end().map(drop)),
        }
    }
}

fn temporary_slot(job: &Job, connection: &mut Connection) -> Result<SlotSnapshot> {
    let mut exporter = postgres::replication_session(&job.endpoint, &job.control.stop)?;
    let created = SlotName::random("pg_arrow_base")?.create(&mut exporter, None, connection)?;
    Ok(SlotSnapshot { exporter, created })
}
