//! A follower's side of the journal, which goes on whatever the lake does.
//!
//! Three threads share a `Live`. The `recorder` appends what the feed brings, less what the `censor` withholds.
//! The `watch` asks the server whether its catalog is still the lake's, and marks the journal if so. The `keeper`
//! syncs the journal, confirms the slot from it, and trims it.

mod appender;
mod column_filter;
mod flusher;
mod heartbeat;

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

pub use column_filter::Policy;
use parking_lot::{Condvar, Mutex};

use super::JournalSettings;
use crate::journal::{Frame, Fsync, Journal, Mark};
use crate::model::{Error, ErrorKind, Lsn, Result, Stop};
use crate::monitor::Monitor;
use crate::postgres::{CatalogDigest, Feed, FeedHandle, FeedSettings, Watermark};

pub struct Live {
    pub journal: Journal,
    pub settings: JournalSettings,
    pub orders: Arc<FeedHandle>,
    pub state: Mutex<State>,
    monitor: Monitor,
    /// Ends every wait for the server, the last confirmation too.
    failing: Stop,
    /// Ends the three threads.
    ending: Stop,
    for_engine: Condvar,
    for_watch: Condvar,
    for_keeper: Condvar,
}

#[derive(Default)]
pub struct State {
    /// The journal has every transaction up to here.
    pub end: Lsn,
    synced: Lsn,
    /// The transactions that the server has not been seen to show yet, each with the journal's end before it.
    unseen: VecDeque<(Lsn, u32)>,
    /// The latest moment that lies within the journal.
    pub passed: Watermark,
    /// A recent transaction id, with its epoch.
    xid: u64,
    /// While the catalog has this digest, it is what the lake has said since that version.
    pub calm: Option<(CatalogDigest, u64)>,
    /// It has been seen with another.
    pub stirred: bool,
    pub mark: Mark,
    /// The engine waits for a mark. It is lowered once the server has been asked.
    pub poked: bool,
    /// The lake's position, once the lake says that there is a journal.
    checkpoint: Option<Lsn>,
    /// How far the slot has been confirmed from the journal, which ends with `closing`.
    confirmed: Lsn,
    closing: bool,
    /// The recorder waits for room.
    pub full: bool,
    /// The lake cannot commit before the journal has grown.
    pub hungry: bool,
    pub policy: Option<Arc<Policy>>,
    pub failure: Option<Error>,
}

/// The threads of a `Live`. Dropping it ends them.
pub struct Recording {
    pub live: Arc<Live>,
    threads: Vec<JoinHandle<()>>,
}

impl Recording {
    /// Nothing is read before there is a policy. `confirmed` is where the slot stands.
    pub fn start(
        journal: Journal,
        (end, confirmed): (Lsn, Lsn),
        feed: FeedSettings,
        settings: JournalSettings,
        interval: Duration,
        monitor: &Monitor,
    ) -> Result<Self> {
        let (watched, failing, ending) = (feed.clone(), feed.stop.clone(), feed.stop.child());
        let feed = Feed::start(feed, end, confirmed)?;
        let (for_engine, for_watch, for_keeper) = Default::default();
        let live = Arc::new(Live {
            journal,
            settings,
            orders: Arc::clone(&feed.orders),
            state: Mutex::new(State { end, synced: end, confirmed, ..State::default() }),
            monitor: monitor.clone(),
            failing,
            ending,
            for_engine,
            for_watch,
            for_keeper,
        });
        let mut recording = Self { live, threads: Vec::new() };
        recording.spawn("recorder", move |live| appender::run(live, feed))?;
        recording.spawn("watch", move |live| heartbeat::run(live, &watched, interval))?;
        recording.spawn("keeper", flusher::run)?;
        Ok(recording)
    }

    fn spawn(&mut self, name: &str, work: impl FnOnce(&Live) -> Result<()> + Send + 'static) -> Result<()> {
        let live = Arc::clone(&self.live);
        let run = move || {
            let ended = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&live)));
            match ended.unwrap_or_else(|_| Err(Error::refused("a thread of the sync has panicked"))) {
                Err(error) if error.kind() != ErrorKind::Interrupted => live.fail(error),
                _ => {}
            }
        };
        self.threads.push(std::thread::Builder::new().name(name.into()).spawn(run)?);
        Ok(())
    }

    /// Returns once the slot has been confirmed and released.
    pub fn end(&mut self) {
        self.live.wind_down();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.end();
    }
}

impl Live {
    fn wind_down(&self) {
        self.ending.request();
        let _state = self.state.lock();
        for condition in [&self.for_engine, &self.for_watch, &self.for_keeper] {
            condition.notify_all();
        }
    }

    /// A failure of the journal outranks one of the server, which would only be waited out.
    fn fail(&self, error: Error) {
        let failure = &mut self.state.lock().failure;
        if failure.as_ref().is_none_or(|first| {
            matches!(first.kind(), ErrorKind::Connection | ErrorKind::Io)
                && matches!(error.kind(), ErrorKind::Refused | ErrorKind::Full)
        }) {
            *failure = Some(error);
        }
        self.failing.request();
        self.for_engine.notify_all();
    }

    pub fn failure(&self) -> Option<Error> {
        self.state.lock().failure.clone()
    }

    /// The first policy starts the feed.
    pub fn set_policy(&self, policy: Arc<Policy>) {
        if policy.needs_text {
            self.orders.turn_to_text();
        }
        self.state.lock().policy = Some(policy);
        self.orders.follow();
    }

    /// The lake has committed `position`, and says that there is a journal.
    pub fn checkpoint(&self, position: Lsn) {
        self.orders.confirm(position);
        self.state.lock().checkpoint = Some(position);
        self.for_keeper.notify_all();
    }

    /// Lets the watch mark the journal for as long as the catalog has this digest.
    pub fn becalm(&self, digest: CatalogDigest, version: u64) {
        let mut state = self.state.lock();
        (state.calm, state.stirred, state.poked) = (Some((digest, version)), false, true);
        self.for_watch.notify_all();
    }

    /// Marks the journal for a lake that has said since `version` what the catalog said at that moment or later.
    pub fn mark(&self, state: &mut State, at: Watermark, version: u64) -> Result<()> {
        let mark = Mark { position: at.lsn, time: at.time, version, xid: state.xid };
        if mark.position > state.mark.position {
            self.journal.append(&Frame::Mark(mark))?;
        }
        if mark.position >= state.mark.position {
            state.mark = mark;
        }
        Ok(())
    }

    /// Ends the marking, and returns the position of the last mark.
    pub fn unsettle(&self) -> Lsn {
        let mut state = self.state.lock();
        (state.calm, state.stirred) = (None, false);
        state.mark.position
    }

    /// Stops confirming the slot from the journal, and returns how far that has gone.
    pub fn stop_confirming(&self) -> Lsn {
        let mut state = self.state.lock();
        state.closing = true;
        state.confirmed
    }

    pub fn poke(&self) {
        self.state.lock().poked = true;
        self.for_watch.notify_all();
    }

    /// Waits until `ready`, a failure, or the time is up.
    pub fn wait(&self, limit: Duration, ready: impl Fn(&State) -> bool) {
        self.for_engine.wait_while_for(
            &mut self.state.lock(),
            |state| !ready(state) && state.failure.is_none(),
            limit,
        );
    }

    /// What may be shown to readers.
    fn showable(&self, state: &State) -> Lsn {
        if self.settings.fsync == Fsync::Full { state.synced } else { state.end }
    }
}
