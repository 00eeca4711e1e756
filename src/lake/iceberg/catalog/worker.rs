//! Commits to the catalog on a thread of its own, so that a slow or unreachable catalog never holds the lake up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::CatalogSettings;
use super::client::Client;
use super::table::{Due, Known, Table};
use crate::lake::{CatalogFaults, Fault, FaultKind};
use crate::model::{Error, ErrorKind, Result, Stop};
use crate::store::Store;
use crate::supervisor::Backoff;

/// How many tables are committed to at the same time.
const AT_ONCE: usize = 8;
/// How long the catalog, or one table, is left alone after a failure.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));
/// The faults are stored again so often, since a `compact` or an `expire` may have stored its own.
const RECORD_INTERVAL: Duration = Duration::from_secs(60);
/// A failure that comes sooner than this is tried again almost at once, up to `QUICK_ATTEMPTS` in all.
const QUICK: Duration = Duration::from_secs(3);
const QUICK_ATTEMPTS: u32 = 3;
const QUICK_BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(200));
/// How long one table that is far behind may keep the others waiting.
const TURN: Duration = Duration::from_secs(5);
/// The least time between two looks at a table that has not changed in the lake.
const SHORTEST_RECHECK: Duration = Duration::from_secs(10);
/// An answer with so many snapshots counts as one more request.
const SNAPSHOTS_PER_REQUEST: usize = 100;

/// The handle of the thread. When it is dropped, the thread ends without being waited for.
pub struct Worker {
    news: Sender<News>,
    thread: JoinHandle<()>,
}

/// What the writer tells the thread.
enum News {
    Due(Vec<(usize, Due)>),
    /// One more attempt at what is due, whatever has failed before.
    Last,
}

impl Worker {
    pub fn start(settings: &CatalogSettings, store: &Store, faults: &CatalogFaults) -> Result<Self> {
        let (news, receiver) = mpsc::channel();
        let work = Work {
            settings: settings.clone(),
            store: store.clone(),
            client: None,
            tables: BTreeMap::new(),
            pause: BACKOFF,
            failures: BTreeMap::new(),
            faults: faults.clone(),
            recorded: None,
            rechecked: Instant::now(),
        };
        Ok(Self {
            news,
            thread: std::thread::Builder::new().name("catalog".into()).spawn(move || work.run(&receiver))?,
        })
    }

    /// Hands over new versions, by the tables' places.
    pub fn send(&self, due: Vec<(usize, Due)>) {
        let _ = self.news.send(News::Due(due));
    }

    /// Waits until the catalog has everything, or has failed once more.
    pub fn finish(self) {
        let _ = self.news.send(News::Last);
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

/// A table that the thread keeps up to date.
struct Tracked {
    due: Due,
    /// The catalog may lack the version.
    is_due: bool,
    known: Known,
    pause: Backoff,
}

/// The state of the thread.
struct Work {
    settings: CatalogSettings,
    store: Store,
    client: Option<Arc<Client>>,
    tables: BTreeMap<usize, Tracked>,
    /// For a failure of the catalog as a whole.
    pause: Backoff,
    /// What has not passed yet, by the table's place, and under `None` for the whole.
    failures: BTreeMap<Option<usize>, Fault>,
    /// Where the writer and the lake learn of the failures.
    faults: CatalogFaults,
    /// When the failures were last stored.
    recorded: Option<Instant>,
    /// When every table was last due to be read from the catalog.
    rechecked: Instant,
}

impl Work {
    fn run(mut self, news: &Receiver<News>) {
        let mut is_silent = false;
        loop {
            let pauses =
                self.tables.values().filter(|table| table.is_due).map(|table| table.pause.remaining());
            let wait = pauses.fold(self.until_recheck(), Duration::min).max(self.pause.remaining());
            let first = match news.recv_timeout(wait) {
                Err(RecvTimeoutError::Disconnected) => return,
                other => other.ok(),
            };
            let mut is_last = false;
            for news in first.into_iter().chain(news.try_iter()) {
                match news {
                    News::Due(due) => due.into_iter().for_each(|(at, due)| self.track(at, due)),
                    News::Last => is_last = true,
                }
            }
            if !is_last && self.until_recheck().is_zero() {
                self.recheck();
            }
            // A catalog that has just been waited for in vain is not waited for again.
            let is_due = if is_last { !is_silent } else { self.pause.remaining().is_zero() };
            if is_due {
                let started = Instant::now();
                is_silent = !self.round(is_last) && started.elapsed() > QUICK;
            }
            if is_last {
                return;
            }
        }
    }

    fn track(&mut self, place: usize, due: Due) {
        let tracked = match self.tables.remove(&place) {
            Some(earlier) => Tracked { due, is_due: true, ..earlier },
            None => Tracked { due, is_due: true, known: Known::default(), pause: BACKOFF },
        };
        self.tables.insert(place, tracked);
    }

    /// The time until every table is read again. That comes to one request a second at most.
    fn until_recheck(&self) -> Duration {
        let snapshots: usize = self.tables.values().map(|table| table.known.snapshots).sum();
        let requests = self.tables.len() + snapshots / SNAPSHOTS_PER_REQUEST;
        Duration::from_secs(requests as u64).max(SHORTEST_RECHECK).saturating_sub(self.rechecked.elapsed())
    }

    /// Has every table read again. Nothing else shows another program's commit to a table that the lake leaves alone.
    fn recheck(&mut self) {
        self.rechecked = Instant::now();
        for table in self.tables.values_mut() {
            table.is_due = true;
            table.known.listed = None;
        }
    }

    /// Gives each table that is due a turn, and says whether any got through.
    fn round(&mut self, is_last: bool) -> bool {
        let was_failing = !self.failures.is_empty();
        let got_through = match self.commit_all(is_last) {
            Ok(got_through) => {
                self.pause.reset();
                got_through
            }
            Err(error) => {
                self.pause.start_pause();
                self.note_failure(None, None, error);
                false
            }
        };
        if self.tables.values().all(|table| !table.is_due) || got_through {
            self.failures.remove(&None);
        }
        if was_failing && self.failures.is_empty() {
            tracing::info!("the catalog {} has caught up", self.settings.url);
        }
        self.record_faults();
        got_through
    }

    fn record_faults(&mut self) {
        let faults: Vec<_> = self.failures.values().cloned().collect();
        if faults != self.faults.get() || self.recorded.is_none_or(|at| at.elapsed() > RECORD_INTERVAL) {
            // The writer meets a store that fails, too, and knows whether to wait for it.
            self.recorded = self.faults.record(&self.store, faults).ok().map(|()| Instant::now());
        }
    }

    fn commit_all(&mut self, is_last: bool) -> Result<bool> {
        let is_ready = |table: &Tracked| table.is_due && (is_last || table.pause.remaining().is_zero());
        let ready = self.tables.values().filter(|table| is_ready(table)).count();
        let client = match &self.client {
            _ if ready == 0 => return Ok(false),
            Some(client) => Arc::clone(client),
            None => Arc::clone(self.client.insert(retry_quickly(|| Client::connect(&self.settings))?.into())),
        };
        let queue = Mutex::new(self.tables.iter_mut().filter(|(_, table)| is_ready(table)));
        let outcomes = Mutex::new(Vec::new());
        let committed = AtomicBool::new(false);
        // A catalog can answer 500 for one table alone, so it takes a few to show that it is down.
        let outage = |outcomes: &[Outcome]| {
            if committed.load(Relaxed) {
                return None;
            }
            let errors = outcomes.iter().filter_map(|outcome| outcome.result.as_ref().err());
            let mut general =
                errors.filter(|error| matches!(error.kind(), ErrorKind::Io | ErrorKind::Server));
            general.nth(ready.min(AT_ONCE) - 1).cloned()
        };
        let next = || if outage(&outcomes.lock()).is_some() { None } else { queue.lock().next() };
        let work = || {
            while let Some((&place, Tracked { due, is_due, known, pause })) = next() {
                let table = Table::new(&client, &self.settings, &self.store, due);
                let deadline = (!is_last).then(|| Instant::now() + TURN);
                let result = loop {
                    let before = known.reached;
                    let result = retry_quickly(|| table.catch_up(known, deadline));
                    // Failures count from the last snapshot that got through.
                    if result.is_ok() || known.reached <= before {
                        break result;
                    }
                };
                match &result {
                    Ok(progress) => {
                        *is_due = !progress.is_done;
                        pause.reset();
                        committed.store(true, Relaxed);
                    }
                    Err(_) => _ = pause.start_pause(),
                }
                let result = result.map(|progress| progress.fault);
                outcomes.lock().push(Outcome { place, name: table.full_name(), result });
            }
        };
        std::thread::scope(|scope| {
            (1..ready.min(AT_ONCE)).for_each(|_| _ = scope.spawn(work));
            work();
        });
        let outcomes = std::mem::take(&mut *outcomes.lock());
        if let Some(error) = outage(&outcomes).filter(|_| ready > 1) {
            return Err(error);
        }
        for Outcome { place, name, result } in outcomes {
            match result {
                Ok(None) => _ = self.failures.remove(&Some(place)),
                Ok(Some(fault)) => {
                    let fault = fault.context(format!("{name} in the catalog {}", self.settings.url));
                    self.note_fault(Some(place), Some(name), &fault);
                }
                Err(error) => self.note_failure(Some(place), Some(name), error),
            }
        }
        Ok(committed.into_inner())
    }

    fn note_failure(&mut self, place: Option<usize>, name: Option<String>, error: Error) {
        let what = name.as_deref().unwrap_or("the tables");
        let error = error
            .context(format!("cannot commit {what} to the catalog {}", self.settings.url))
            .hint("The lake goes on, and this sync or a later one brings the catalog up to it.");
        self.note_fault(place, name, &error);
    }

    fn note_fault(&mut self, place: Option<usize>, name: Option<String>, error: &Error) {
        if self.failures.insert(place, Fault::from_error(FaultKind::Catalog, name, error)).is_none() {
            tracing::warn!("{error}");
        }
    }
}

/// What has come of one table's turn.
struct Outcome {
    place: usize,
    name: String,
    /// A table that takes commits can still have a fault.
    result: Result<Option<Error>>,
}

fn retry_quickly<T>(attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    // Wrong credentials stay wrong, and trying them often can lock an account.
    QUICK_BACKOFF.retry(&Stop::default(), attempt, |error, attempts| {
        attempts < QUICK_ATTEMPTS && started.elapsed() < QUICK && error.kind() != ErrorKind::Server
    })
}
