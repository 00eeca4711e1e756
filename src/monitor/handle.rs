//! The monitor that a sync reports to, and the threads that pass its reports on.

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::http::Listener;
use super::metrics;
use super::observed::{Advance, Observed, TableMetrics};
use super::status::{Activity, Counts, FollowerStatus};
use crate::lake::{Lake, StateDir, Table, Writer};
use crate::model::{Error, ErrorKind, Result};
use crate::schema::Watermark;

const WRITE_EVERY: Duration = Duration::from_secs(1);

/// Collects what a sync does. Clones share one state.
#[derive(Clone, Default)]
pub struct Monitor(Arc<Mutex<Observed>>);

/// The listener, and the thread that writes a follower's status. Dropping this ends both.
pub struct MonitorThreads {
    _listener: Option<Listener>,
    /// The thread ends when the sender is dropped.
    status_writer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Monitor {
    /// Only a follower, which has an `interval`, has its status written.
    pub fn start(listen: Option<SocketAddr>, interval: Option<Duration>) -> Result<(Self, MonitorThreads)> {
        let observed = Observed { interval, tables: listen.map(|_| Vec::new()), ..Observed::default() };
        let monitor = Self(Arc::new(Mutex::new(observed)));
        let served = monitor.clone();
        let answer = move |path: &str| metrics::answer(path, &served.0.lock());
        let listener = listen.map(|address| Listener::start(address, answer)).transpose()?;
        let status_writer = interval.map(|_| monitor.clone().spawn_status_writer()).transpose()?;
        Ok((monitor, MonitorThreads { _listener: listener, status_writer }))
    }

    fn spawn_status_writer(self) -> Result<(mpsc::Sender<()>, JoinHandle<()>)> {
        let (alive, ended) = mpsc::channel();
        let write = move || {
            while ended.recv_timeout(WRITE_EVERY) == Err(mpsc::RecvTimeoutError::Timeout) {
                self.write_status();
            }
        };
        Ok((alive, std::thread::Builder::new().name("status".into()).spawn(write)?))
    }

    pub fn update(&self, change: impl FnOnce(&mut FollowerStatus)) {
        change(&mut self.0.lock().status);
    }

    /// The sync is well, also if it has been in trouble.
    pub fn note_working(&self, activity: Activity) {
        self.set_activity(activity, None);
    }

    /// To be called before each pause of an outage.
    pub fn note_outage(&self, activity: Activity, error: &Error) {
        self.set_activity(activity, Some(error));
        self.update(|status| status.counts.reconnects += u64::from(activity == Activity::Reconnecting));
    }

    fn set_activity(&self, activity: Activity, trouble: Option<&Error>) {
        let status = &mut self.0.lock().status;
        status.activity = activity;
        status.trouble = trouble.map(|error| error.message().to_owned());
    }

    /// The lake lacks nothing up to there, though its last commit may be earlier.
    pub fn note_complete(&self, complete: Watermark) {
        self.0.lock().advance_to(complete);
    }

    pub fn counts(&self) -> Counts {
        self.0.lock().status.counts
    }

    /// Takes in what the lake's last commit says.
    pub fn observe_lake(&self, lake: &Lake) {
        let observed = &mut *self.0.lock();
        let state = &lake.state;
        observed.store.get_or_insert_with(|| lake.store.clone());
        observed.status.version = state.version();
        observed.faults.clone_from(&state.metadata.faults);
        let headers = state.tables.iter().map(|table| &table.header).filter(|header| header.halt.is_none());
        observed.most_overdue = headers
            .filter_map(|header| Some((header.comparisons.overdue_since?, header.name.to_string())))
            .min();
        state.reached().into_iter().for_each(|reached| observed.advance_to(reached));
        if let Some(tables) = &mut observed.tables {
            let metrics = |(at, table): (usize, &Table)| TableMetrics {
                name: table.header.name.to_string(),
                rows: state.published_files(at).iter().map(|&(_, rows)| u64::from(rows)).sum(),
                is_behind: table.header.halt.is_some(),
            };
            *tables = state
                .tables
                .iter()
                .enumerate()
                .filter(|(_, table)| !table.header.is_retired())
                .map(metrics)
                .collect();
        }
    }

    /// This run has become the lake's. A follower's status goes to the state folder, and any other run removes it.
    pub fn begin_session(&self, writer: &Writer, state_dir: &StateDir) {
        self.observe_lake(&writer.lake);
        let mut observed = self.0.lock();
        observed.catalog_faults = writer.catalog_faults().clone();
        match observed.interval {
            Some(_) => observed.folder = Some(state_dir.path.clone()),
            None => FollowerStatus::remove(&state_dir.path),
        }
    }

    /// To be called after each commit.
    pub fn count_commit(&self, writer: &mut Writer) {
        self.observe_lake(&writer.lake);
        let rescued: u64 =
            writer.pending_commits.iter_mut().map(|pending| std::mem::take(&mut pending.rescued)).sum();
        let tally = std::mem::take(&mut writer.tally);
        let counts = &mut self.0.lock().status.counts;
        counts.commits += tally.commits;
        counts.transactions += tally.transactions;
        counts.changes += tally.changes;
        counts.rows_copied += tally.rows_copied;
        counts.rescued_values += rescued;
    }

    /// Writes the last status, with why the run has failed if it has. Being fenced is no trouble of the lake's.
    pub fn stop(&self, failure: Option<&Error>) {
        self.set_activity(Activity::Stopped, failure.filter(|error| error.kind() != ErrorKind::Fenced));
        self.write_status();
        self.0.lock().folder = None;
    }

    fn write_status(&self) {
        let mut observed = self.0.lock();
        let complete = observed.status.complete;
        if observed.last_advance.is_none_or(|last| last.complete != complete) {
            observed.last_advance = Some(Advance { complete, at: Instant::now() });
        }
        let folder = observed.folder.clone();
        let status = observed.current_status();
        drop(observed);
        folder.iter().for_each(|folder| status.write(folder));
    }
}

impl Drop for MonitorThreads {
    fn drop(&mut self) {
        if let Some((alive, thread)) = self.status_writer.take() {
            drop(alive);
            let _ = thread.join();
        }
    }
}
