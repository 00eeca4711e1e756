//! Runs a job on a thread of its own, so that the slot is drained meanwhile.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use super::backup::BackupCopy;
use super::job::{Copied, Deliver, Job, SlotSnapshot};
use super::rounds::copy_in_rounds;
use super::view::View;
use crate::model::Result;

/// A running job. Dropping it stops the job, and waits for its thread.
pub struct Copier {
    pub job: Arc<Job>,
    results: Receiver<Vec<Copied>>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Copier {
    /// Without the snapshot of the lake's own slot, the job makes a temporary slot when it needs one.
    pub fn start(
        mut job: Job,
        slot_snapshot: Option<SlotSnapshot>,
        backup: Option<BackupCopy>,
    ) -> Result<Self> {
        job.control.stop = job.control.stop.child();
        let job = Arc::new(job);
        let running = Arc::clone(&job);
        let (sender, results) = mpsc::channel();
        let work = move || {
            // The receiver outlives the thread.
            let deliver = |copied| drop(sender.send(copied));
            match &backup {
                Some(backup) => copy_from_backup(&running, slot_snapshot, backup, &deliver),
                None => copy_in_rounds(&running, slot_snapshot, &deliver),
            }
        };
        let thread = std::thread::Builder::new().name("copier".into()).spawn(work)?;
        Ok(Self { job, results, thread: Some(thread) })
    }

    /// Adds what has been copied to `copied`, and gives the job's outcome if it has ended, or does so within `wait`.
    pub fn poll(&mut self, copied: &mut Vec<Copied>, wait: Duration) -> Option<Result<()>> {
        loop {
            match self.results.recv_timeout(wait) {
                Ok(results) => copied.extend(results),
                Err(RecvTimeoutError::Timeout) => return None,
                Err(RecvTimeoutError::Disconnected) => return Some(self.join()),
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

fn copy_from_backup(
    job: &Job,
    slot_snapshot: Option<SlotSnapshot>,
    backup: &BackupCopy,
    deliver: Deliver<'_>,
) -> Result<()> {
    let stop = &job.control.stop;
    let mut connection = job.endpoint.connect(stop)?;
    let slot =
        slot_snapshot.map_or_else(|| SlotSnapshot::temporary(&job.endpoint, &mut connection, stop), Ok)?;
    let View { snapshot, catalog, position, .. } = View::exact(job, connection, slot)?;
    snapshot.end()?;
    backup.copy(job, &catalog, position, &|copied| deliver(vec![copied]))
}
