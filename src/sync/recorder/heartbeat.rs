//! Takes the server's heartbeat, and marks the journal as far as the catalog is known to be the lake's.

use std::time::{Duration, Instant};

use super::audience::Audience;
use super::shared::{InvisibleTransaction, Recorder, RecorderState};
use crate::model::change::widen_xid;
use crate::model::{Error, ErrorKind, Lsn, Result};
use crate::monitor::{Activity, Monitor};
use crate::postgres::{self, Connection, FeedSettings, Heartbeat, SlotLoad};
use crate::sync::watermarks::Watermarks;

/// Another run takes a follower for dead that has asked nothing for four of these.
const HEARTBEAT: Duration = Duration::from_secs(1);
const WITH_READERS: MarkPace = MarkPace { shortest_pause: Duration::from_millis(10), cost_factor: 8 };
const WITHOUT_READERS: MarkPace = MarkPace { shortest_pause: Duration::from_millis(100), cost_factor: 50 };
/// While the slot is read in batches, readers are looked for this often.
const READER_POLL: Duration = Duration::from_millis(20);
/// A smart shutdown waits for our sessions, and shows only in that new ones are refused. So one is tried this often.
const SHUTDOWN_POLL: Duration = Duration::from_secs(10);

/// How often the journal is marked while transactions come.
struct MarkPace {
    shortest_pause: Duration,
    /// The pause is also at least this many times what the catalog's digest costs the server.
    cost_factor: u32,
}

struct HeartbeatThread<'a> {
    recorder: &'a Recorder,
    connection: Connection,
    watermarks: Watermarks,
    is_standby: bool,
    /// The follower's `--interval`.
    interval: Duration,
    audience: Audience,
    /// The WAL that the slot holds, as of the last report.
    held_bytes: Option<u64>,
    last_beat: Instant,
    /// When the catalog's digest was last read, and about how long that takes.
    last_digest: Instant,
    digest_cost: Duration,
}

pub(super) fn run(
    recorder: &Recorder,
    settings: &FeedSettings,
    monitor: &Monitor,
    interval: Duration,
) -> Result<()> {
    let endpoint = &settings.endpoint;
    let slot = settings.subscription.slot()?;
    let mut connection = postgres::session(endpoint, &recorder.ending)?;
    Heartbeat::prepare(&mut connection, slot)?;
    let mut thread = HeartbeatThread {
        recorder,
        is_standby: postgres::is_standby(&mut connection)?,
        connection,
        watermarks: Watermarks::default(),
        interval,
        audience: Audience::default(),
        held_bytes: None,
        last_beat: Instant::now(),
        last_digest: Instant::now(),
        digest_cost: Duration::ZERO,
    };
    let mut next_report = Instant::now();
    let mut next_shutdown_poll = Instant::now() + SHUTDOWN_POLL;
    loop {
        if Instant::now() >= next_report {
            next_report = Instant::now() + HEARTBEAT;
            let slot_load = slot.load(&mut thread.connection)?;
            thread.held_bytes = slot_load.wal_held_bytes;
            report(recorder, monitor, slot_load);
        }
        if Instant::now() >= next_shutdown_poll {
            if endpoint.is_shutting_down(&recorder.ending.within(2 * HEARTBEAT)) {
                return Err(Error::new(ErrorKind::Connection, format!("{endpoint} is shutting down")));
            }
            next_shutdown_poll = Instant::now() + SHUTDOWN_POLL;
        }
        let with_digest = thread.wait_for_beat()?;
        thread.beat(with_digest)?;
    }
}

fn report(recorder: &Recorder, monitor: &Monitor, slot_load: SlotLoad) {
    let progress = recorder.state.lock().progress.clone();
    monitor.update(|status| {
        status.slot = Some(slot_load);
        status.journal_position = Some(progress.end);
        status.journal_bytes = recorder.journal.bytes();
        status.journal_full = progress.is_full;
        if status.activity.is_working() {
            status.activity =
                if recorder.feed.is_in_bulk() { Activity::CatchingUp } else { Activity::Following };
        }
    });
}

impl HeartbeatThread<'_> {
    /// Returns whether the next beat is to read the catalog's digest.
    fn wait_for_beat(&mut self) -> Result<bool> {
        let recorder = self.recorder;
        loop {
            recorder.ending.check()?;
            let is_in_batches = recorder.feed.is_in_batches();
            let has_readers = self.audience.look(&recorder.journal.folder, is_in_batches);
            let pace = if has_readers { WITH_READERS } else { WITHOUT_READERS };
            let digest_pause = self.digest_cost * pace.cost_factor;
            let mut state = recorder.state.lock();
            let has_news =
                state.invisible.front().is_some_and(|first| first.after < recorder.showable(&state));
            let pause = if has_news {
                pace.shortest_pause.max(digest_pause).min(HEARTBEAT)
            } else {
                self.interval.clamp(HEARTBEAT / 4, HEARTBEAT)
            };
            let is_requested = state.progress.is_mark_pending;
            if is_requested || self.last_beat.elapsed() >= pause || self.audience.has_just_arrived() {
                return Ok(is_marking(&state) && (is_requested || self.last_digest.elapsed() >= digest_pause));
            }
            let next_beat = self.last_beat + pause;
            let next_look =
                if is_in_batches { next_beat.min(Instant::now() + READER_POLL) } else { next_beat };
            recorder.wake_heartbeat.wait_until(&mut state, next_look);
        }
    }

    fn beat(&mut self, with_digest: bool) -> Result<()> {
        let recorder = self.recorder;
        // The position comes first, so that the catalog which is then read is no older.
        let state = recorder.state.lock();
        let showable = recorder.showable(&state);
        let was_requested = state.progress.is_mark_pending;
        drop(state);
        let heartbeat = self.ask_server(with_digest)?;
        recorder.feed.allow_reports(!heartbeat.would_wait_for_us);
        recorder.feed.note_flushed(heartbeat.flushed);
        match self.held_bytes.filter(|_| !self.audience.needs_stream()) {
            Some(held_bytes) => recorder.feed.allow_batches(self.interval, held_bytes),
            None => recorder.feed.forbid_batches(),
        }

        let state = &mut *recorder.state.lock();
        self.advance_visible(state, &heartbeat, showable);
        if let Some((stable, digest)) = state.stable.as_ref().zip(heartbeat.catalog) {
            if stable.digest == digest {
                let version = stable.version;
                let visible = state.visible;
                recorder.append_mark(state, visible, version)?;
            } else {
                state.progress.has_digest_changed = true;
            }
        }
        let shown = if is_marking(state) { state.progress.mark.position } else { state.visible.lsn };
        self.audience.note_beat(heartbeat.flushed, shown);
        // A request that came after this beat had been planned without a digest is for the next one.
        if was_requested && (with_digest || !is_marking(state)) {
            state.progress.is_mark_pending = false;
        }
        recorder.wake_engine.notify_all();
        Ok(())
    }

    fn ask_server(&mut self, with_digest: bool) -> Result<Heartbeat> {
        self.last_beat = Instant::now();
        let heartbeat = Heartbeat::read(&mut self.connection, with_digest)?;
        if with_digest {
            // One slow answer is more often a busy machine than a large catalog.
            let took = self.last_beat.elapsed();
            self.digest_cost = took.min(self.digest_cost + took.saturating_sub(self.digest_cost) / 32);
            self.last_digest = self.last_beat;
        }
        if heartbeat.standby != self.is_standby {
            return Err(Error::new(ErrorKind::Connection, "the server has been promoted"));
        }
        Ok(heartbeat)
    }

    /// A commit can be streamed a moment before other sessions see it, and what it did to the catalog.
    fn advance_visible(&mut self, state: &mut RecorderState, heartbeat: &Heartbeat, showable: Lsn) {
        let unseen = &heartbeat.unseen;
        let is_visible = |transaction: &mut InvisibleTransaction| {
            transaction.after < showable && !unseen.contains(widen_xid(transaction.xid, unseen.from))
        };
        while state.invisible.pop_front_if(is_visible).is_some() {}
        let position = state.invisible.front().map_or(showable, |first| showable.min(first.after));
        self.watermarks.push(heartbeat.now);
        state.visible = self.watermarks.reach(position.max(state.visible.lsn));
        state.recent_xid = unseen.from;
    }
}

fn is_marking(state: &RecorderState) -> bool {
    state.stable.is_some() && !state.progress.has_digest_changed
}
