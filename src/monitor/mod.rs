//! What a running sync tells about itself: its `vitals` in a file for `status`, and as `metrics` over `http`.

mod http;
mod metrics;
mod vitals;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
pub use vitals::{Activity, Counts, FollowerStatus};

use crate::lake::{CatalogFaults, Fault, Lake, StateDir, Writer};
use crate::model::Result;
use crate::postgres::Watermark;
use crate::store::Store;

#[derive(Clone, Default)]
pub struct Monitor(Arc<Mutex<Shared>>);

#[derive(Default)]
struct Shared {
    vitals: FollowerStatus,
    follow: bool,
    interval: Duration,
    /// How far the lake was complete when that last changed, and when that was.
    progress: Option<(Option<Watermark>, Instant)>,
    /// Where they are written, once this run is the lake's.
    folder: Option<PathBuf>,
    /// Each table's name, its rows, and whether it is behind. Kept only for a listener.
    tables: Option<Vec<(String, u64, bool)>>,
    /// Those of the last commit.
    faults: Vec<Fault>,
    catalog_faults: CatalogFaults,
    store: Option<Store>,
}

impl Shared {
    /// A request to a bucket is repeated for a while before its failure reaches the sync.
    fn current_vitals(&self) -> FollowerStatus {
        let mut vitals = self.vitals.clone();
        if matches!(vitals.activity, Activity::Following | Activity::CatchingUp)
            && let Some(trouble) = self.store.as_ref().and_then(Store::trouble)
        {
            vitals.activity = Activity::LakeUnreachable;
            vitals.trouble = Some(trouble);
        }
        vitals
    }

    fn all_faults(&self) -> Vec<Fault> {
        [self.faults.clone(), self.catalog_faults.get()].concat()
    }
}

/// Dropping it ends them.
pub struct Threads {
    _listener: Option<http::Listener>,
    writer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Monitor {
    /// Only a follower, which has an `interval`, has its vitals written.
    pub fn start(listen: Option<SocketAddr>, interval: Option<Duration>) -> Result<(Self, Threads)> {
        let follow = interval.is_some();
        let monitor = Self::default();
        *monitor.0.lock() = Shared {
            follow,
            interval: interval.unwrap_or_default(),
            tables: listen.map(|_| Vec::new()),
            ..Shared::default()
        };
        let (served, written, (alive, ended)) = (monitor.clone(), monitor.clone(), mpsc::channel());
        let answer = move |path: &str| metrics::answer(path, &served.0.lock());
        let listener = listen.map(|address| http::Listener::start(address, answer)).transpose()?;
        let write = move || {
            while ended.recv_timeout(Duration::from_secs(1)) == Err(mpsc::RecvTimeoutError::Timeout) {
                written.write();
            }
        };
        let writer =
            follow.then(|| std::thread::Builder::new().name("vitals".into()).spawn(write)).transpose()?;
        Ok((monitor, Threads { _listener: listener, writer: writer.map(|thread| (alive, thread)) }))
    }

    pub fn note(&self, change: impl FnOnce(&mut FollowerStatus)) {
        change(&mut self.0.lock().vitals);
    }

    pub fn counts(&self) -> Counts {
        self.0.lock().vitals.counts
    }

    pub fn know(&self, lake: &Lake, state_dir: Option<&StateDir>) {
        let (shared, state) = (&mut *self.0.lock(), &lake.state);
        match state_dir {
            Some(state_dir) if shared.follow => shared.folder = Some(state_dir.path.clone()),
            Some(state_dir) => FollowerStatus::remove(&state_dir.path),
            None => {}
        }
        shared.store.get_or_insert_with(|| lake.store.clone());
        shared.vitals.version = state.version();
        shared.faults.clone_from(&state.metadata.faults);
        let newer = |reached: &Watermark| {
            shared.vitals.complete.is_none_or(|known| known.lsn < reached.lsn || known.time < reached.time)
        };
        shared.vitals.complete = state.reached().filter(newer).or(shared.vitals.complete);
        if let Some(tables) = &mut shared.tables {
            let taken = state
                .tables
                .iter()
                .map(|table| &table.header)
                .enumerate()
                .filter(|(_, header)| !header.is_retired());
            let rows = |at| state.shown_files(at).iter().map(|&(_, rows)| u64::from(rows)).sum();
            *tables = taken
                .map(|(at, header)| (header.name.to_string(), rows(at), header.halt.is_some()))
                .collect();
        }
    }

    pub fn watch_catalog(&self, faults: &CatalogFaults) {
        self.0.lock().catalog_faults = faults.clone();
    }

    /// To be called after each commit.
    pub fn count_commit(&self, writer: &mut Writer) {
        let rescued: u64 = writer
            .pending_commits
            .iter_mut()
            .map(|pending_commit| std::mem::take(&mut pending_commit.rescued))
            .sum();
        self.know(&writer.lake, None);
        let tally = std::mem::take(&mut writer.tally);
        let counts = &mut self.0.lock().vitals.counts;
        counts.commits += tally.commits;
        counts.transactions += tally.transactions;
        counts.changes += tally.changes;
        counts.rows_copied += tally.rows_copied;
        counts.rescued_values += rescued;
    }

    /// Writes the last vitals, with why the run has failed if it has.
    pub fn stop(&self, failure: Option<&str>) {
        self.note(|vitals| {
            (vitals.activity, vitals.trouble) = (Activity::Stopped, failure.map(str::to_owned))
        });
        self.write();
        self.0.lock().folder = None;
    }

    fn write(&self) {
        let mut shared = self.0.lock();
        let complete = shared.vitals.complete;
        shared.progress =
            shared.progress.filter(|(known, _)| *known == complete).or(Some((complete, Instant::now())));
        let (folder, vitals) = (shared.folder.clone(), shared.current_vitals());
        drop(shared);
        folder.iter().for_each(|folder| vitals.write(folder));
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if let Some((alive, thread)) = self.writer.take() {
            drop(alive);
            let _ = thread.join();
        }
    }
}
