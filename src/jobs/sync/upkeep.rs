//! Runs the merges that are due beside the stream, and hands their results to the next commit.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::lake::{Merge, Merged, Writer};
use crate::model::{ErrorKind, Lsn, Result, Stop};

/// Larger merges have a thread of their own, so that small files do not pile up behind one.
const LARGE_BYTES: u64 = 16 << 20;
const RETRY_AFTER: Duration = Duration::from_secs(600);

pub(super) struct Upkeep {
    scratch: PathBuf,
    stop: Stop,
    lanes: [Option<Lane>; 2],
    /// The tables and numbers of the files that are being merged, or could not be.
    busy: HashSet<(usize, u32)>,
    /// When a merge last failed.
    failed: Option<Instant>,
    pub has_started: bool,
}

struct Lane {
    results: Receiver<Result<Merged>>,
    thread: JoinHandle<()>,
    /// The commit whose files it reads.
    version: u64,
}

impl Upkeep {
    pub fn new(scratch: PathBuf, stop: &Stop) -> Self {
        let (lanes, busy, failed, has_started) = Default::default();
        Self { scratch, stop: stop.child(), lanes, busy, failed, has_started }
    }

    pub fn start(&mut self, writer: &Writer) -> Result<()> {
        self.has_started = true;
        let is_idle = self.lanes.iter().all(Option::is_none);
        if self.failed.take_if(|at| is_idle && at.elapsed() > RETRY_AFTER).is_some() {
            self.busy.clear();
        }
        let due = writer.merges(false, |table, number| self.busy.contains(&(table, number)));
        let (large, small): (Vec<Merge>, Vec<Merge>) =
            due.into_iter().partition(|merge| merge.bytes() >= LARGE_BYTES);
        for (lane, merges) in self
            .lanes
            .iter_mut()
            .zip([small, large])
            .filter(|(lane, merges)| lane.is_none() && !merges.is_empty())
        {
            self.busy.extend(
                merges.iter().flat_map(|merge| merge.files().into_iter().map(|number| (merge.table, number))),
            );
            let (scratch, stop, (sender, results)) =
                (self.scratch.clone(), self.stop.clone(), mpsc::channel());
            let work = move || {
                merges
                    .into_iter()
                    .for_each(|merge| _ = sender.send(stop.check().and_then(|()| merge.run(&scratch, &stop))))
            };
            *lane = Some(Lane {
                results,
                version: writer.lake.state.version(),
                thread: std::thread::Builder::new().name("upkeep".into()).spawn(work)?,
            });
        }
        Ok(())
    }

    /// Gives the drafts what has been merged, or with `wait`, all that is being. A commit at `position` must follow.
    pub fn deliver(&mut self, writer: &mut Writer, position: Lsn, wait: bool) -> Result<()> {
        for place in &mut self.lanes {
            let Some(lane) = place else { continue };
            let is_done = wait || lane.thread.is_finished();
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
                if !writer.drafts[table].replace(&merged, position)? {
                    merged.discard()?;
                }
            }
        }
        writer.merging = self.lanes.iter().flatten().map(|lane| lane.version).min();
        Ok(())
    }
}

impl Drop for Upkeep {
    fn drop(&mut self) {
        self.stop.request();
        self.lanes.iter_mut().filter_map(Option::take).for_each(|lane| _ = lane.thread.join());
    }
}
