//! Runs the compactions that are due beside the stream, and hands their results to the next commit.
//!
//! A purge is a compaction that rids files of dead rows. It is due when those are half of `--keep` old. The old files
//! expire one `--keep` later, which leaves time to spare within twice `--keep`.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::lake::{Deletes, Merge, Merged, Writer};
use crate::model::{ErrorKind, Lsn, Result, Stop, Time};

/// Larger compactions have a thread of their own, so that small files do not pile up behind one.
const LARGE_BYTES: u64 = 16 << 20;
const RETRY_AFTER: Duration = Duration::from_secs(600);
/// A follower looks for dead rows sixteen times in each `--keep`, within these bounds.
const SHORTEST_LOOK_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_LOOK_PAUSE: Duration = Duration::from_secs(3600);
const LONGEST_LOOK_PAUSE_WHILE_PURGING: Duration = Duration::from_secs(1);
/// Where a purge takes longer than `--keep`, none can be in time, and a follower pauses so many times as long.
const SLOW_PURGE_FACTOR: u32 = 4;

/// Each kind of compaction has a thread of its own.
#[derive(Clone, Copy, PartialEq)]
enum Lane {
    Small,
    Large,
    Purge,
}

/// The compactions of one session. Dropping it stops them, and waits for their threads.
pub(super) struct Compactor {
    scratch: PathBuf,
    stop: Stop,
    /// At most one for each lane.
    workers: Vec<Worker>,
    /// The tables and numbers of the files that are being compacted, or could not be.
    busy_files: HashSet<(usize, u32)>,
    last_failure: Option<Instant>,
    has_started: bool,
    /// When a follower next looks for dead rows.
    next_look: Instant,
    /// The last commit whose entry has been read for the bounds of dead rows.
    checked_version: u64,
}

struct Worker {
    lane: Lane,
    results: Receiver<Result<Merged>>,
    thread: JoinHandle<()>,
    /// The commit whose files it reads.
    version: u64,
    started: Instant,
}

impl Compactor {
    pub fn new(scratch: PathBuf, stop: &Stop) -> Self {
        Self {
            scratch,
            stop: stop.child(),
            workers: Vec::new(),
            busy_files: HashSet::new(),
            last_failure: None,
            has_started: false,
            next_look: Instant::now(),
            checked_version: 0,
        }
    }

    pub fn has_started(&self) -> bool {
        self.has_started
    }

    pub fn has_failed(&self) -> bool {
        self.last_failure.is_some()
    }

    /// Starts what is due, in the lanes that are free.
    pub fn start_compactions(&mut self, writer: &Writer) -> Result<()> {
        self.has_started = true;
        self.forget_old_failures();
        let due = writer.merges(false, |table, number| self.busy_files.contains(&(table, number)));
        let (large, small) = due.into_iter().partition(|merge| merge.bytes() >= LARGE_BYTES);
        self.start_worker(Lane::Small, small, writer)?;
        self.start_worker(Lane::Large, large, writer)
    }

    /// Starts a purge if some rows have been dead for longer than `age`, and says whether there are such rows.
    pub fn start_purge(&mut self, writer: &Writer, age: Duration) -> Result<bool> {
        // Where deletion vectors are not wanted, only a table that was halted before that can still have any.
        let age = if writer.metadata.layout.deletes == Deletes::Rewrite { Duration::ZERO } else { age };
        let purges =
            |age| writer.purges(Time::ago(age), |table, number| self.busy_files.contains(&(table, number)));
        if purges(age).is_empty() {
            return Ok(false);
        }
        // The files that would soon be due come along, so that purges are few.
        let merges = purges(age / 4 * 3);
        self.start_worker(Lane::Purge, merges, writer).map(|()| true)
    }

    /// For a follower: starts a purge when one is due. Returns whether dead rows cannot go before there is a commit.
    pub fn watch_dead_rows(&mut self, writer: &Writer) -> Result<bool> {
        let now = Instant::now();
        if now < self.next_look {
            return Ok(false);
        }
        let keep = writer.metadata.keep.duration().unwrap_or(Duration::MAX);
        self.forget_old_failures();
        self.start_purge(writer, keep / 2)?;
        let longest =
            if self.is_running(Lane::Purge) { LONGEST_LOOK_PAUSE_WHILE_PURGING } else { LONGEST_LOOK_PAUSE };
        self.next_look = now + (keep / 16).clamp(SHORTEST_LOOK_PAUSE, longest);
        let mut needs_commit = self.workers.iter().any(|worker| worker.thread.is_finished());
        let state = &writer.lake.state;
        let is_last_commit_old = state.last.as_ref().is_some_and(|last| last.written <= Time::ago(keep / 2));
        if is_last_commit_old && self.checked_version < state.version() {
            self.checked_version = state.version();
            needs_commit |= writer.lake.has_added_dead_file()?;
        }
        Ok(needs_commit)
    }

    /// Gives the writer what has been compacted, or with `wait`, all that is being. A commit at `position` must follow.
    pub fn deliver(&mut self, writer: &mut Writer, position: Lsn, wait: bool) -> Result<()> {
        let ended = Vec::from_iter(self.workers.extract_if(.., |worker| wait || worker.thread.is_finished()));
        let mut results: Vec<_> = self.workers.iter().flat_map(|worker| worker.results.try_iter()).collect();
        for worker in ended {
            let took = worker.started.elapsed();
            if worker.lane == Lane::Purge && writer.metadata.keep.duration().is_some_and(|keep| took > keep) {
                self.next_look = Instant::now() + took * SLOW_PURGE_FACTOR;
            }
            worker.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            results.extend(worker.results);
        }
        for result in results {
            match result {
                Ok(merged) => {
                    for number in merged.merge.files() {
                        self.busy_files.remove(&(merged.merge.table, number));
                    }
                    writer.add_merged(merged, position)?;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // Changes come first, and a lake that is out of reach shows in the commit itself.
                Err(error) => {
                    tracing::warn!("some files cannot be merged for now: {error}");
                    self.last_failure = Some(Instant::now());
                }
            }
        }
        writer.merging = self.workers.iter().map(|worker| worker.version).min();
        Ok(())
    }

    fn is_running(&self, lane: Lane) -> bool {
        self.workers.iter().any(|worker| worker.lane == lane)
    }

    fn forget_old_failures(&mut self) {
        if self.last_failure.take_if(|at| self.workers.is_empty() && at.elapsed() > RETRY_AFTER).is_some() {
            self.busy_files.clear();
        }
    }

    /// Does nothing if the lane is taken.
    fn start_worker(&mut self, lane: Lane, merges: Vec<Merge>, writer: &Writer) -> Result<()> {
        if self.is_running(lane) || merges.is_empty() {
            return Ok(());
        }
        for merge in &merges {
            self.busy_files.extend(merge.files().into_iter().map(|number| (merge.table, number)));
        }
        let scratch = self.scratch.clone();
        let stop = self.stop.clone();
        let (sender, results) = mpsc::channel();
        let work = move || {
            for merge in merges {
                let _ = sender.send(stop.check().and_then(|()| merge.run(&scratch, &stop)));
            }
        };
        let thread = std::thread::Builder::new().name("compaction".into()).spawn(work)?;
        self.workers.push(Worker {
            lane,
            results,
            thread,
            version: writer.lake.state.version(),
            started: Instant::now(),
        });
        Ok(())
    }
}

impl Drop for Compactor {
    fn drop(&mut self) {
        self.stop.request();
        self.workers.drain(..).for_each(|worker| _ = worker.thread.join());
    }
}
