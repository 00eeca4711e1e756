//! Runs the merges that are due beside the stream, and hands their results to the next commit.
//!
//! A purge is a merge that rids files of dead rows. It is due when those are half of `--keep` old. The old files
//! expire one `--keep` later, which leaves time to spare within twice `--keep`.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::lake::{Deletes, ForeignWatch, Merge, Merged, Writer};
use crate::model::{ErrorKind, Lsn, Result, Stop, Time};

/// Larger merges have a thread of their own, so that small files do not pile up behind one.
const LARGE_BYTES: u64 = 16 << 20;
const RETRY_AFTER: Duration = Duration::from_secs(600);
/// A follower looks for dead rows sixteen times in each `--keep`, within these bounds.
const LOOK_PAUSES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(3600));
const LOOK_PAUSE_WHILE_PURGING: Duration = Duration::from_secs(1);
/// Where a purge takes longer than `--keep`, none can be in time, and a follower rests so many times as long.
const REST_FACTOR: u32 = 4;

const SMALL_LANE: usize = 0;
const LARGE_LANE: usize = 1;
const PURGE_LANE: usize = 2;

pub(super) struct Compactor {
    scratch: PathBuf,
    stop: Stop,
    lanes: [Option<Lane>; 3],
    /// The tables and numbers of the files that are being merged, or could not be.
    busy: HashSet<(usize, u32)>,
    /// When a merge last failed.
    failed: Option<Instant>,
    pub has_started: bool,
    /// When a follower next looks for dead rows.
    next_look: Instant,
    /// The last commit whose entry has been read for the bounds of dead rows.
    checked_version: u64,
    /// Dead rows cannot go before there is another commit, even if the stream brings nothing.
    pub wants_commit: bool,
    foreign_watch: ForeignWatch,
    /// The tables whose Delta logs another program has written to. The next commit restores them.
    overwritten: BTreeSet<usize>,
}

struct Lane {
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
            lanes: Default::default(),
            busy: HashSet::new(),
            failed: None,
            has_started: false,
            next_look: Instant::now(),
            checked_version: 0,
            wants_commit: false,
            foreign_watch: ForeignWatch::default(),
            overwritten: BTreeSet::new(),
        }
    }

    pub fn start(&mut self, writer: &Writer) -> Result<()> {
        self.has_started = true;
        self.forget_old_failures();
        let due = writer.merges(false, |table, number| self.busy.contains(&(table, number)));
        let (large, small) = due.into_iter().partition(|merge| merge.bytes() >= LARGE_BYTES);
        self.start_lane(SMALL_LANE, small, writer)?;
        self.start_lane(LARGE_LANE, large, writer)
    }

    /// Starts a purge if some rows have been dead for longer than `patience`, and says whether there are such.
    pub fn start_purge(&mut self, writer: &Writer, patience: Duration) -> Result<bool> {
        // Where masks are not wanted, only a table that was halted before that can still have any.
        let patience =
            if writer.metadata.layout.deletes == Deletes::Rewrite { Duration::ZERO } else { patience };
        let purges =
            |age| writer.purges(Time::ago(age), |table, number| self.busy.contains(&(table, number)));
        if purges(patience).is_empty() {
            return Ok(false);
        }
        // The files that would soon be due come along, so that purges are few.
        let merges = purges(patience / 4 * 3);
        self.start_lane(PURGE_LANE, merges, writer).map(|()| true)
    }

    /// For a follower, as often as it likes: starts a purge when one is due, and sets `wants_commit`. It does that
    /// too when it finds another program's commit in a Delta log.
    pub fn watch_dead_rows(&mut self, writer: &Writer) -> Result<()> {
        self.overwritten.extend(self.foreign_watch.look(&writer.lake));
        self.wants_commit |= !self.overwritten.is_empty();
        let now = Instant::now();
        if now < self.next_look {
            return Ok(());
        }
        let keep = writer.metadata.keep.duration().unwrap_or(Duration::MAX);
        self.forget_old_failures();
        self.start_purge(writer, keep / 2)?;
        let longest = if self.lanes[PURGE_LANE].is_some() { LOOK_PAUSE_WHILE_PURGING } else { LOOK_PAUSES.1 };
        self.next_look = now + (keep / 16).clamp(LOOK_PAUSES.0, longest);
        self.wants_commit |= self.lanes.iter().flatten().any(|lane| lane.thread.is_finished());
        let state = &writer.lake.state;
        let is_old = state.last.as_ref().is_some_and(|last| last.written <= Time::ago(keep / 2));
        if is_old && self.checked_version < state.version() {
            self.checked_version = state.version();
            self.wants_commit |= writer.lake.has_added_dead_file()?;
        }
        Ok(())
    }

    pub fn has_failed(&self) -> bool {
        self.failed.is_some()
    }

    fn forget_old_failures(&mut self) {
        let is_idle = self.lanes.iter().all(Option::is_none);
        if self.failed.take_if(|at| is_idle && at.elapsed() > RETRY_AFTER).is_some() {
            self.busy.clear();
        }
    }

    /// Does nothing if the lane is taken.
    fn start_lane(&mut self, lane: usize, merges: Vec<Merge>, writer: &Writer) -> Result<()> {
        if self.lanes[lane].is_some() || merges.is_empty() {
            return Ok(());
        }
        for merge in &merges {
            self.busy.extend(merge.files().into_iter().map(|number| (merge.table, number)));
        }
        let scratch = self.scratch.clone();
        let stop = self.stop.clone();
        let (sender, results) = mpsc::channel();
        let work = move || {
            for merge in merges {
                let _ = sender.send(stop.check().and_then(|()| merge.run(&scratch, &stop)));
            }
        };
        self.lanes[lane] = Some(Lane {
            results,
            thread: std::thread::Builder::new().name("upkeep".into()).spawn(work)?,
            version: writer.lake.state.version(),
            started: Instant::now(),
        });
        Ok(())
    }

    /// Gives the writer what has been merged, or with `wait`, all that is being. A commit at `position` must follow.
    pub fn deliver(&mut self, writer: &mut Writer, position: Lsn, wait: bool) -> Result<()> {
        self.wants_commit = false;
        writer.restore_delta_logs(&std::mem::take(&mut self.overwritten))?;
        for (index, place) in self.lanes.iter_mut().enumerate() {
            let Some(lane) = place else { continue };
            let is_done = wait || lane.thread.is_finished();
            let took = lane.started.elapsed();
            if is_done
                && index == PURGE_LANE
                && writer.metadata.keep.duration().is_some_and(|keep| took > keep)
            {
                self.next_look = Instant::now() + took * REST_FACTOR;
            }
            let results: Vec<_> =
                if is_done { lane.results.iter().collect() } else { lane.results.try_iter().collect() };
            if let Some(Err(panic)) = place.take_if(|_| is_done).map(|lane| lane.thread.join()) {
                std::panic::resume_unwind(panic);
            }
            for result in results {
                let merged = match result {
                    Ok(merged) => merged,
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    // Changes come first, and a lake that is out of reach shows in the commit itself.
                    Err(error) => {
                        tracing::warn!("some files cannot be merged for now: {error}");
                        self.failed = Some(Instant::now());
                        continue;
                    }
                };
                let table = merged.merge.table;
                merged.merge.files().into_iter().for_each(|number| _ = self.busy.remove(&(table, number)));
                writer.take_merged(merged, position)?;
            }
        }
        writer.merging = self.lanes.iter().flatten().map(|lane| lane.version).min();
        Ok(())
    }
}

impl Drop for Compactor {
    fn drop(&mut self) {
        self.stop.request();
        self.lanes.iter_mut().filter_map(Option::take).for_each(|lane| _ = lane.thread.join());
    }
}
