//! What the recorder's threads share, and all that the engine can ask of them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::column_filter::ColumnFilter;
use crate::journal::{Frame, Fsync, Journal, Mark};
use crate::model::{Durable, Error, ErrorKind, Lsn, Result, Stop};
use crate::postgres::{CatalogDigest, FeedHandle};
use crate::schema::Watermark;
use crate::sync::request::JournalSettings;

/// A journal that is being filled from a slot.
pub struct Recorder {
    pub journal: Journal,
    pub feed: Arc<FeedHandle>,
    pub(super) settings: JournalSettings,
    pub(super) state: Mutex<RecorderState>,
    /// Ends the three threads.
    pub(super) ending: Stop,
    /// Is requested on a failure, and ends every wait for the server, the last confirmation too.
    failing: Stop,
    pub(super) wake_engine: Condvar,
    pub(super) wake_heartbeat: Condvar,
    pub(super) wake_flusher: Condvar,
}

/// How far the recorder has got.
#[derive(Clone, Default)]
pub struct Progress {
    /// The journal has every transaction up to here.
    pub end: Lsn,
    pub mark: Mark,
    /// A mark has been requested, and the heartbeat has yet to ask the server.
    pub is_mark_pending: bool,
    /// The catalog has been seen with another digest than the stable one.
    pub has_digest_changed: bool,
    /// The appender waits for room.
    pub is_full: bool,
    pub failure: Option<Error>,
}

/// While the catalog has this digest, it is what the lake has said since this version of its log.
#[derive(Clone)]
pub struct StableCatalog {
    pub digest: CatalogDigest,
    pub version: u64,
}

/// What the engine has told a recorder. With that, another can go on while the lake is out of reach.
#[derive(Clone)]
pub struct Instructions {
    pub filter: Arc<ColumnFilter>,
    pub stable: Option<StableCatalog>,
}

/// A transaction in the journal that other sessions are not yet known to see.
pub(super) struct InvisibleTransaction {
    pub xid: u32,
    /// Where the journal ended before it.
    pub after: Lsn,
}

#[derive(Default)]
pub(super) struct RecorderState {
    pub progress: Progress,
    /// The journal is on disk up to here.
    pub synced: Lsn,
    pub invisible: VecDeque<InvisibleTransaction>,
    /// The journal has every transaction up to here, and other sessions see them all.
    pub visible: Watermark,
    /// A recent transaction id, with its epoch.
    pub recent_xid: u64,
    /// Nothing is read before there is one.
    pub filter: Option<Arc<ColumnFilter>>,
    pub stable: Option<StableCatalog>,
    /// The lake's position, once the lake says that there is a journal.
    pub committed: Option<Lsn>,
    /// The lake cannot commit before the journal has grown, so its limit does not hold.
    pub lake_needs_more: bool,
    /// How far the slot has been confirmed from the journal.
    pub confirmed: Lsn,
    pub has_stopped_confirming: bool,
}

impl Recorder {
    /// The journal ends at `end`, and the slot stands at `confirmed`. A failure requests `stop`.
    pub(super) fn new(
        journal: Journal,
        feed: Arc<FeedHandle>,
        settings: JournalSettings,
        end: Lsn,
        confirmed: Lsn,
        stop: &Stop,
    ) -> Self {
        let progress = Progress { end, ..Progress::default() };
        Self {
            journal,
            feed,
            settings,
            state: Mutex::new(RecorderState { progress, synced: end, confirmed, ..RecorderState::default() }),
            ending: stop.child(),
            failing: stop.clone(),
            wake_engine: Condvar::new(),
            wake_heartbeat: Condvar::new(),
            wake_flusher: Condvar::new(),
        }
    }

    /// Waits until `is_ready`, a failure, or the time is up.
    pub fn wait_for(&self, limit: Duration, is_ready: impl Fn(&Progress) -> bool) -> Progress {
        let mut state = self.state.lock();
        let must_wait =
            |state: &mut RecorderState| !is_ready(&state.progress) && state.progress.failure.is_none();
        self.wake_engine.wait_while_for(&mut state, must_wait, limit);
        state.progress.clone()
    }

    pub fn failure(&self) -> Option<Error> {
        self.state.lock().progress.failure.clone()
    }

    /// `None` before the first catalog check.
    pub fn instructions(&self) -> Option<Instructions> {
        let state = self.state.lock();
        Some(Instructions { filter: state.filter.clone()?, stable: state.stable.clone() })
    }

    /// The first filter starts the feed.
    pub fn set_filter(&self, filter: Arc<ColumnFilter>) {
        if filter.needs_text {
            self.feed.turn_to_text();
        }
        self.state.lock().filter = Some(filter);
        self.feed.follow();
    }

    /// The lake has committed up to there, and says that there is a journal.
    pub fn note_commit(&self, committed: Durable) {
        self.feed.confirm_up_to(committed);
        self.state.lock().committed = Some(committed.lsn());
        self.wake_flusher.notify_all();
    }

    /// For an engine that has applied everything up to `position`. If that is the whole journal and the lake
    /// `needs_more` to commit, the journal may pass its limit. Returns whether the appender waits for a commit.
    pub fn negotiate_room(&self, position: Lsn, needs_more: bool) -> bool {
        let mut state = self.state.lock();
        let is_at_end = position >= state.progress.end;
        state.lake_needs_more = is_at_end && needs_more;
        is_at_end && state.progress.is_full
    }

    /// For when no engine is reading the journal.
    pub fn enforce_limit(&self) {
        self.state.lock().lake_needs_more = false;
    }

    /// Lets the heartbeat mark the journal for as long as the catalog keeps its digest.
    pub fn start_marking(&self, stable: StableCatalog) {
        let mut state = self.state.lock();
        state.stable = Some(stable);
        state.progress.has_digest_changed = false;
        state.progress.is_mark_pending = true;
        self.wake_heartbeat.notify_all();
    }

    /// Returns the position of the last mark.
    pub fn stop_marking(&self) -> Lsn {
        let mut state = self.state.lock();
        state.stable = None;
        state.progress.has_digest_changed = false;
        state.progress.mark.position
    }

    pub fn request_mark(&self) {
        self.state.lock().progress.is_mark_pending = true;
        self.wake_heartbeat.notify_all();
    }

    /// A catalog that is read after this call has seen every transaction up to there.
    pub fn visible(&self) -> Watermark {
        self.state.lock().visible
    }

    /// Marks the journal for a lake that has said since `version` what the catalog said at that moment or later.
    pub fn mark(&self, at: Watermark, version: u64) -> Result<()> {
        self.append_mark(&mut self.state.lock(), at, version)
    }

    pub(super) fn append_mark(&self, state: &mut RecorderState, at: Watermark, version: u64) -> Result<()> {
        let mark = Mark { position: at.lsn, time: at.time, version, xid: state.recent_xid };
        let last = &mut state.progress.mark;
        if mark.position > last.position {
            self.journal.append(&Frame::Mark(mark))?;
        }
        if mark.position >= last.position {
            *last = mark;
        }
        Ok(())
    }

    /// Stops confirming the slot from the journal, and returns how far that has gone.
    pub fn stop_confirming(&self) -> Lsn {
        let mut state = self.state.lock();
        state.has_stopped_confirming = true;
        state.confirmed
    }

    /// How far readers may be shown the journal.
    pub(super) fn showable(&self, state: &RecorderState) -> Lsn {
        if self.settings.fsync == Fsync::Full { state.synced } else { state.progress.end }
    }

    /// A failure of the journal outranks one of the server, which would only be waited out.
    pub(super) fn fail(&self, error: Error) {
        let failure = &mut self.state.lock().progress.failure;
        let outranks = |first: &Error| {
            matches!(first.kind(), ErrorKind::Connection | ErrorKind::Io)
                && matches!(error.kind(), ErrorKind::Refused | ErrorKind::Full)
        };
        if failure.as_ref().is_none_or(outranks) {
            *failure = Some(error);
        }
        self.failing.request();
        self.wake_engine.notify_all();
    }

    pub(super) fn end_threads(&self) {
        self.ending.request();
        let _state = self.state.lock();
        for condition in [&self.wake_engine, &self.wake_heartbeat, &self.wake_flusher] {
            condition.notify_all();
        }
    }
}
