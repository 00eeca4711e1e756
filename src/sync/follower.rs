//! The engine's loop under `--follow`: with catalog checks while the catalog changes, and by the journal's marks while
//! it is stable. Its `batch_clock` keeps the interval while the slot is read in batches.

mod batch_clock;

use std::time::{Duration, Instant};

use self::batch_clock::BatchClock;
use super::commit_policy::{CommitReason, Marked, Mode};
use super::compare::Need;
use super::engine::Engine;
use super::recorder::{Progress, Recorder, StableCatalog};
use super::stability::CatalogState;
use super::startup::{Inbox, Request};
use crate::lake::Header;
use crate::model::{Lsn, Result};
use crate::monitor::{Activity, Monitor};
use crate::postgres;
use crate::schema::Watermark;
use crate::source::server::checked_choices;

/// How long a step waits for a new mark, and for one that a commit needs.
const MARK_WAIT: Duration = Duration::from_millis(100);
const DUE_MARK_WAIT: Duration = Duration::from_millis(10);
/// A catalog that keeps changing is checked for stability once in this time, or in each interval.
const QUIET_PAUSE: Duration = Duration::from_secs(1);
/// How long a follower goes on after a signal, to take in what had committed before it.
const DRAIN_TIME: Duration = Duration::from_millis(1500);
const DRAIN_FRAME_WAIT: Duration = Duration::from_millis(20);
/// A table that a request's round has missed, as for a lock, gets another after this long, and then ever less often.
const FIRST_ROUND_PAUSE: Duration = Duration::from_millis(500);

struct Follower<'a, 'session> {
    engine: &'a mut Engine<'session>,
    recorder: &'a Recorder,
    monitor: &'a Monitor,
    inbox: &'a mut Inbox,
    batches: BatchClock,
    /// When the interval ended, while its commit waits for a fresh mark.
    due_since: Option<Instant>,
    awaited_round: Option<AwaitedRound>,
}

/// A round of comparisons that a request waits for.
struct AwaitedRound {
    position: Lsn,
    asked: Instant,
    /// Until another is asked for.
    pause: Duration,
}

/// Returns after a signal, or with a request that the next session is to carry out.
pub(super) fn follow(
    engine: &mut Engine<'_>,
    recorder: &Recorder,
    monitor: &Monitor,
    inbox: &mut Inbox,
) -> Result<Option<Request>> {
    let mut follower = Follower {
        engine,
        recorder,
        monitor,
        inbox,
        batches: BatchClock::default(),
        due_since: None,
        awaited_round: None,
    };
    while !follower.engine.control.stop.requested() {
        follower.finish_requests()?;
        if let Some(request) = follower.next_request()? {
            return follower.drain().map(|()| Some(request));
        }
        follower.pace_batches()?;
        follower.advance_comparison()?;
        follower.advance_stability()?;
        follower.engine.committer.maintain(follower.engine.tables.writer)?;
        if follower.engine.stability.is_stable() {
            follower.step_by_marks()?;
        } else {
            follower.engine.step()?;
        }
    }
    monitor.update(|status| status.activity = Activity::Stopped);
    follower.drain().map(|()| None)
}

impl Follower<'_, '_> {
    /// A request that would fail is refused here, before it can disturb the session.
    fn next_request(&mut self) -> Result<Option<Request>> {
        let engine = &mut *self.engine;
        let Some(request) = self.inbox.look().filter(|_| engine.tables.writer.lake.holds_anything()) else {
            return Ok(None);
        };
        // The request is laid over what the lake remembers, which must include all that was asked before.
        if !engine.committer.has_committed() {
            return engine.commit_if_possible(CommitReason::Maintenance).map(|()| None);
        }
        let lake = &engine.tables.writer.lake;
        let connection = &mut *engine.server.connection;
        let chosen = (request.asked.choices)
            .over(&lake.state.metadata.subscription, || postgres::search_path(connection))
            .and_then(|chosen| checked_choices(lake, chosen, connection));
        Ok(self.inbox.examine(&request, lake, chosen)?.then_some(request))
    }

    fn finish_requests(&mut self) -> Result<()> {
        if self.engine.committer.has_committed() {
            self.inbox.note_commit();
        }
        if !(self.inbox.has_open_requests() && self.has_done_all_it_can()) {
            return Ok(());
        }
        self.engine.commit_if_possible(CommitReason::GoalReached)?;
        if self.has_done_all_it_can() {
            let (writer, left_out) = self.engine.outcome();
            self.inbox.finish_requests(writer, left_out)?;
        }
        Ok(())
    }

    /// Whether the stream is at its goal, and each table is current or has a fault.
    fn has_done_all_it_can(&self) -> bool {
        let Engine { tables, server, .. } = &*self.engine;
        let is_accounted_for = |header: &Header| {
            let has_fault = || {
                let name = Some(header.name.to_string());
                tables.writer.metadata.faults.iter().any(|fault| fault.table == name)
            };
            header.halt.is_none() || header.is_retired() || has_fault()
        };
        tables.position() >= server.goal
            && !self.engine.has_work_under_way()
            && !tables.states.is_any_awaiting_migration()
            && tables.headers().all(is_accounted_for)
    }

    /// While the slot is read in batches, each interval ends with one that is asked for, and then committed.
    fn pace_batches(&mut self) -> Result<()> {
        let engine = &mut *self.engine;
        let now = Instant::now();
        if self.batches.has_arrived(engine.tables.position(), now) {
            engine.commit_if_possible(CommitReason::Interval)?;
        }
        if !self.recorder.feed.is_in_batches() {
            let last_check = &mut engine.timers.last_check;
            *last_check = self.batches.stop().map_or(*last_check, |last_cut| last_cut.min(*last_check));
        } else if self.batches.is_due(engine.timers.last_check, engine.policy.interval, now)
            || engine.committer.wanted_position(&engine.tables.writer.lake) > Some(engine.server.goal)
        {
            self.batches.cut(engine.server.extend_goal_to_now()?, now);
            engine.timers.last_check = now;
            self.due_since = None;
        }
        self.recorder.feed.read_to(engine.server.goal);
        Ok(())
    }

    /// The follower's own next round can be a whole interval away, or twenty times as long as the last one took.
    fn position_to_compare_for_request(&mut self) -> Option<Lsn> {
        if !(self.inbox.has_open_requests() && self.engine.owes_comparison()) {
            self.awaited_round = None;
        } else if self.awaited_round.as_ref().is_none_or(|round| round.asked.elapsed() >= round.pause) {
            self.awaited_round = Some(AwaitedRound {
                position: self.engine.tables.position(),
                asked: Instant::now(),
                pause: self.awaited_round.as_ref().map_or(FIRST_ROUND_PAUSE, |round| 2 * round.pause),
            });
        }
        self.awaited_round.as_ref().map(|round| round.position)
    }

    /// Corrections must not lie before what readers have been given, so they end the catalog's stability.
    fn advance_comparison(&mut self) -> Result<()> {
        let awaited = self.position_to_compare_for_request();
        match self.engine.advance_comparison(awaited)? {
            None => Ok(()),
            Some(Need::Commit) => self.engine.commit_if_possible(CommitReason::Maintenance),
            Some(Need::Check) if self.engine.stability.is_stable() => self.commit_at_last_mark(),
            Some(Need::Check) => self.engine.check_and_commit(CommitReason::CatalogDue).map(drop),
        }
    }

    /// The catalog becomes stable with a check that finds nothing, once the lake is past all that earlier ones found.
    fn advance_stability(&mut self) -> Result<()> {
        let engine = &mut *self.engine;
        let Some(digest) = engine.take_quiet_digest() else { return Ok(()) };
        match engine.stability.state() {
            CatalogState::Changing => {
                let now = Instant::now();
                let until = engine.server.extend_goal_to_now()?;
                engine.stability.become_quiet(until, engine.policy.interval.min(QUIET_PAUSE), now);
            }
            CatalogState::Quiet { until }
                if until <= engine.tables.position() && !engine.tables.has_news() =>
            {
                let version = engine.tables.writer.lake.state.version();
                engine.stability.become_stable(version, Instant::now());
                self.due_since = None;
                self.recorder.start_marking(StableCatalog { digest, version });
            }
            CatalogState::Quiet { .. } | CatalogState::Stable { .. } => {}
        }
        Ok(())
    }

    /// Applies one frame that lies before the last mark, or waits for a mark, and commits if the policy says so.
    fn step_by_marks(&mut self) -> Result<()> {
        let progress = self.wait_for_mark();
        let mark = progress.mark;
        self.engine.server.watermarks.push_if_later(Watermark { lsn: mark.position, time: mark.time });
        if self.engine.tables.position() < mark.position {
            self.apply_journal_frame()?;
            if !self.engine.stability.is_stable() {
                return Ok(());
            }
        }
        let reached = self.engine.reached();
        if self.engine.tables.applier.transactions.is_empty() {
            self.monitor.update(|status| status.complete = Some(reached));
        }

        let now = Instant::now();
        let is_at_mark = reached.lsn >= mark.position;
        let has_unmarked = progress.end > mark.position;
        let is_goal_unmarked = (mark.position.next()..=progress.end).contains(&self.engine.server.goal);
        if is_at_mark {
            if let Some(failure) = progress.failure {
                return self.engine.commit_if_possible(CommitReason::Interval).and(Err(failure));
            } else if self.engine.stability.is_reread_due(progress.has_digest_changed, now) {
                return self.reread_catalog();
            } else if has_unmarked
                && !progress.is_mark_pending
                && (progress.is_full || is_goal_unmarked || self.is_verify_waiting())
            {
                self.recorder.request_mark();
            }
        }
        let marked =
            Marked { is_at_mark, is_mark_pending: progress.is_mark_pending, due_since: self.due_since };
        if let Some(reason) = self.engine.commit_reason(Mode::Marked(marked), now) {
            self.due_since.take_if(|_| reason == CommitReason::Interval);
            return self.engine.commit_if_possible(reason);
        }
        if self.due_since.is_none() && self.rest_of_interval().is_zero() {
            self.engine.timers.last_check = now;
            self.due_since = Some(now);
            if has_unmarked {
                self.recorder.request_mark();
            }
        }
        Ok(())
    }

    fn wait_for_mark(&self) -> Progress {
        let position = self.engine.tables.position();
        let is_due = self.due_since.is_some();
        let wait = if is_due { DUE_MARK_WAIT } else { self.rest_of_interval().min(MARK_WAIT) };
        self.recorder.wait_for(wait, |progress| {
            progress.mark.position > position || (is_due && !progress.is_mark_pending)
        })
    }

    fn rest_of_interval(&self) -> Duration {
        self.engine.policy.interval.saturating_sub(self.engine.timers.last_check.elapsed())
    }

    fn is_verify_waiting(&mut self) -> bool {
        let Engine { committer, tables, .. } = &mut *self.engine;
        committer.wanted_position(&tables.writer.lake).is_some_and(|wanted| wanted > tables.committed())
    }

    /// The journal must have another frame.
    fn apply_journal_frame(&mut self) -> Result<()> {
        let frame = self.engine.messages.read_journal(self.engine.tables.position())?;
        self.engine.apply_frame(&frame)
    }

    /// Most changes of the catalog are to something that the lake does not take, and leave it stable.
    fn reread_catalog(&mut self) -> Result<()> {
        let started = Instant::now();
        let visible = self.recorder.visible();
        let digest = self.engine.digest_if_unchanged()?;
        self.engine.stability.note_reread(started.elapsed(), Instant::now());
        if let (Some(digest), CatalogState::Stable { version }) = (digest, self.engine.stability.state()) {
            // The digest may have changed again by each heartbeat, which would then never mark.
            self.recorder.mark(visible, version)?;
            self.recorder.start_marking(StableCatalog { digest, version });
            return Ok(());
        }
        self.commit_at_last_mark()?;
        self.engine.check_and_commit(CommitReason::CatalogDue).map(drop)
    }

    /// Ends the catalog's stability with a commit of all that readers may have been given.
    fn commit_at_last_mark(&mut self) -> Result<()> {
        let last_mark = self.engine.stop_marking();
        while self.engine.stability.is_stable() && self.engine.tables.position() < last_mark {
            self.apply_journal_frame()?;
        }
        if self.engine.stability.is_stable() {
            let has_moved = self.engine.tables.position() > self.engine.tables.committed();
            self.engine.commit_if_possible(if has_moved {
                CommitReason::LastMark
            } else {
                CommitReason::CatalogDue
            })?;
        }
        self.engine.end_stability();
        Ok(())
    }

    /// Commits what had committed before the signal or the request, as far as that can be done quickly.
    fn drain(&mut self) -> Result<()> {
        let started = Instant::now();
        let goal = match self.engine.server.extend_goal_to_now() {
            Err(error) if self.engine.stability.is_stable() => {
                return self.commit_at_last_mark().and(Err(error));
            }
            other => other?,
        };
        self.recorder.feed.read_to(goal);
        self.engine.stop_marking();
        while self.engine.tables.position() < goal && started.elapsed() < DRAIN_TIME {
            // The last mark gets a commit of its own only if the catalog has changed since.
            if self.engine.stability.is_stable() && self.engine.tables.position() >= self.engine.shown {
                match self.engine.digest_if_unchanged()? {
                    Some(_) => self.engine.end_stability(),
                    None => self.commit_at_last_mark()?,
                }
            }
            self.engine.apply_next_frame(DRAIN_FRAME_WAIT)?;
        }
        self.engine.end_stability();
        self.engine.poll_copier()?;
        // The slot may have been confirmed for more than the lake is about to have.
        let promised = self.recorder.stop_confirming().max(self.engine.shown);
        if promised <= self.engine.tables.position() {
            self.engine.tables.writer.metadata.journal = None;
        }
        self.engine.check_and_commit(CommitReason::Stopping).map(drop)
    }
}
