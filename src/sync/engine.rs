//! The loop of a sync: read the slot, and commit when it is time.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::SyncRequest;
use super::committer::IDLE_INTERVAL;
use super::compaction::Compactor;
use super::expiry::Expirer;
use super::follower::Weather;
use super::message_source::MessageSource;
use super::migrate::Awaited;
use super::snapshot::{Copied, Copier, FirstSnapshot};
use super::startup::Opened;
use crate::apply::Applier;
use crate::journal::{Frame, records};
use crate::lake::Writer;
use crate::model::{Control, Error, ErrorKind, Lsn, Pattern, Phase, Result, Stop};
use crate::monitor::Monitor;
use crate::postgres::{self, AFTER_MALFORMED, Connection, InvisibleTransactions, Watermark};

/// While catching up, nobody waits for fresh rows, and fewer commits make fewer files.
pub(super) const CATCH_UP_INTERVAL: Duration = Duration::from_secs(30);
/// A run that is to end takes no more snapshots than this for tables that keep changing.
const MOST_COPIES: u32 = 6;

pub(super) struct Engine<'a> {
    pub request: &'a SyncRequest,
    pub control: &'a Control,
    pub connection: &'a mut Connection,
    pub writer: &'a mut Writer,
    pub applier: Applier,
    /// The tables whose migration waits for the stream. Nothing is committed while there is one.
    pub awaited: BTreeMap<usize, Awaited>,
    pub copies: Copies,
    /// By oid, the position from which a new table's changes are known to be its own, and no partition's.
    pub alone: HashMap<u32, Lsn>,
    /// What has been said once need not be said at every check.
    pub warned: HashSet<String>,
    /// The selected tables that cannot be synced.
    pub left_out: Vec<String>,
    /// Whether some table has a type that must come as text.
    pub needs_text: bool,
    /// The position of the last commit, or where the slot was created.
    pub committed: Lsn,
    /// Readers of the journal may have been given changes up to here.
    pub shown: Lsn,
    pub message_source: MessageSource,
    pub weather: Weather,
    pub compaction: Compactor,
    pub expirer: Expirer,
    pub monitor: &'a Monitor,
    /// Ends whatever hangs after a signal.
    pub stop: &'a Stop,
    /// The run does not end before here.
    pub goal: Lsn,
    /// Moments that the stream has yet to pass, and the last one that it has.
    pub ahead: VecDeque<Watermark>,
    pub passed: Watermark,
    pub last_check: Instant,
    pub last_commit: Instant,
    /// How much of the journal had been read by then.
    pub committed_bytes: u64,
    pub idle_pause: Duration,
    /// The position that a `verify` waits for, and when that was looked up.
    pub wanted: (Option<Lsn>, Instant),
    phase: Option<Arc<Phase>>,
    /// The lake held something when the session began.
    resumed: bool,
    pub commits: u64,
}

#[derive(Default)]
pub(super) struct Copies {
    pub copier: Option<Copier>,
    /// The tables whose results are still wanted from the copier.
    pub tables: HashSet<usize>,
    /// Results that the stream has not reached yet.
    pub results: Vec<Copied>,
    pub first: Option<FirstSnapshot>,
    pub jobs: u32,
    pub failure: Option<Error>,
    /// The tables whose copy has failed. The others are copied without them.
    pub shunned: HashSet<usize>,
    pub not_before: Option<Instant>,
    /// The last check would have ordered a copy.
    pub postponed: bool,
}

pub(super) struct Setting<'a> {
    pub request: &'a SyncRequest,
    pub control: &'a Control,
    pub monitor: &'a Monitor,
    pub resync: &'a [Pattern],
    pub stop: &'a Stop,
}

/// Returns the selected tables that cannot be synced. A follower returns after a signal.
pub(super) fn run(
    Setting { request, control, monitor, resync, stop }: Setting<'_>,
    opened: &mut Opened,
    (from, first): (Watermark, Option<FirstSnapshot>),
    message_source: MessageSource,
) -> Result<Vec<String>> {
    let Opened { session, writer, state_dir, .. } = opened;
    let (connection, now) = (&mut session.connection, Instant::now());
    // A follower first takes in what had committed before the signal.
    let patience = control.stop.delayed(Duration::from_secs(if request.follow { 2 } else { 0 }));
    let recent_xid = InvisibleTransactions::read(connection)?.from;
    let mut engine = Engine {
        applier: Applier::new(
            from.lsn,
            recent_xid,
            writer.metadata.max_file_bytes,
            &state_dir.path,
            &patience,
        ),
        copies: Copies { first, ..Copies::default() },
        awaited: BTreeMap::new(),
        alone: HashMap::new(),
        warned: HashSet::new(),
        left_out: Vec::new(),
        needs_text: false,
        committed: from.lsn,
        shown: from.lsn,
        message_source,
        weather: Weather::default(),
        compaction: Compactor::new(state_dir.path.clone(), &control.stop),
        expirer: Expirer::new(&control.stop),
        goal: from.lsn,
        ahead: VecDeque::new(),
        passed: from,
        last_check: now,
        last_commit: now,
        committed_bytes: 0,
        idle_pause: Duration::from_secs(1),
        wanted: (None, now),
        phase: None,
        resumed: writer.lake.state.reached().is_some(),
        commits: 0,
        request,
        control,
        monitor,
        stop,
        connection,
        writer,
    };
    let ended = engine.run(resync);
    engine.copies.copier = None;
    let complete = engine.check_complete();
    let Engine { message_source, left_out, writer, .. } = engine;
    match ended.and(message_source.close()) {
        // An error about one of the lake's files has its own way out.
        Err(error) if error.kind() == ErrorKind::Malformed && !error.has_hint() => {
            let slot = &writer.metadata.subscription.slot;
            Err(error.context(format!("cannot go on with the slot {slot}")).hint(AFTER_MALFORMED))
        }
        other => other.and(if request.follow { Ok(()) } else { complete }).map(|()| left_out),
    }
}

impl Engine<'_> {
    fn run(&mut self, resync: &[Pattern]) -> Result<()> {
        // From here on a signal ends the run between two steps, after a last commit, unless a step hangs.
        self.connection.set_stop(self.stop);
        self.extend_goal(Lsn::default())?;
        self.applier.load_parked(self.writer)?;
        self.resync(resync)?;
        self.declare_journal()?;
        let backlog = self.goal.since(self.applier.position);
        self.phase = self.copies.first.is_none().then(|| self.control.progress.begin("catching up", backlog));
        self.check_catalog()?;
        while !self.control.stop.requested() {
            self.clear_up()?;
            self.tend_history()?;
            if self.weather.is_calm() {
                self.pump_calm()?;
            } else if self.pump()? {
                return Ok(());
            }
        }
        if self.request.follow {
            return self.finish_following();
        }
        self.poll_copier()?;
        self.settle(true).and(Err(Error::interrupted()))
    }

    /// The lake must say that there is a journal before anything is shown or confirmed from it.
    fn declare_journal(&mut self) -> Result<()> {
        // A follower that did not end well may have shown anything up to now.
        if self.writer.metadata.journal.is_some() {
            self.shown = self.goal;
        }
        if self.request.follow {
            self.writer.metadata.journal = Some(self.request.journal.confirm);
            let (old, new) = (&self.writer.lake.state.metadata, &self.writer.metadata);
            if self.resumed && (old.journal, &old.state_dir) != (new.journal, &new.state_dir) {
                self.commit()?;
            } else if self.resumed {
                self.message_source.confirm(self.committed);
            }
        }
        Ok(())
    }

    /// Makes the run go on to the present, which lies past `after`, and returns that position.
    pub fn extend_goal(&mut self, after: Lsn) -> Result<Lsn> {
        let moment = postgres::barrier(
            self.connection,
            after,
            if self.request.follow { self.stop } else { &self.control.stop },
        )?;
        self.ahead.push_back(moment);
        self.goal = self.goal.max(moment.lsn);
        Ok(moment.lsn)
    }

    /// The application's commits must never come to wait for the lake.
    pub fn stay_asynchronous(&mut self) -> Result<()> {
        self.message_source.orders.allow_reports(!postgres::would_wait_for_us(self.connection)?);
        Ok(())
    }

    /// Applies a frame, and commits within it whenever a batch is full.
    pub fn take(&mut self, frame: &Frame) -> Result<()> {
        let (start, changes) = (self.applier.position, self.applier.changes);
        for message in records(frame.messages()) {
            if self.applier.accept(self.writer, message?)? && self.is_batch_full() {
                if self.weather.is_calm() {
                    self.commit_calm(false)?
                } else {
                    self.settle(false).map(drop)?
                }
            }
        }
        self.applier.pass(frame)?;
        // A run that finds nothing new leaves the files alone.
        if self.applier.changes > 0 && !self.compaction.has_started {
            self.compaction.start(self.writer)?;
        }
        if let Some(phase) = self.phase.take() {
            phase.advance(self.applier.position.since(start), self.applier.changes.saturating_sub(changes));
            self.phase = (phase.done() < phase.total).then_some(phase);
        }
        Ok(())
    }

    /// Takes the next frame, commits whenever that is due, and says whether the run is complete.
    pub fn pump(&mut self) -> Result<bool> {
        let idle = !self.request.follow && self.applier.position >= self.goal;
        let wait = match self.copies.copier {
            Some(_) => 10,
            None if idle => 0,
            None => 50,
        };
        self.message_source.orders.read_to(self.goal);
        if let Some(frame) = self.message_source.next(self.applier.position, Duration::from_millis(wait))? {
            self.take(&frame)?;
        }
        self.phase.take_if(|phase| phase.total == 0);
        let copy_ended = self.poll_copier()?;
        let caught_up = self.applier.position >= self.goal && self.copies.copier.is_none();
        let ending = !self.request.follow && caught_up;
        let interval = match self.phase {
            Some(_) if !self.request.follow => CATCH_UP_INTERVAL.max(self.request.interval),
            _ => self.request.interval,
        };
        let released = self.awaited.values().any(|awaited| awaited.until <= self.applier.position);
        let first_fruits =
            self.request.follow && caught_up && (self.commits == 0 || !self.copies.results.is_empty());
        let pressed = self.is_pressed();
        if ending
            || released
            || (first_fruits && self.awaited.is_empty())
            || pressed
            || (self.request.follow && self.last_check.elapsed() >= IDLE_INTERVAL && !self.has_news())
            || (self.copies.postponed && self.request.follow && self.may_copy())
            || self.weather.may_clear(self.applier.position)
            || (self.last_check.elapsed() >= interval && !copy_ended)
        {
            self.mark_time()?;
            let settled = self.settle(ending || first_fruits || pressed)?;
            // A signal ends the copier, and keeps another from starting, which must not pass for a complete run.
            return Ok(settled && ending && self.copies.copier.is_none() && !self.control.stop.requested());
        }
        Ok(false)
    }

    /// Notes the time, and while a copy runs, keeps the slot draining.
    fn mark_time(&mut self) -> Result<()> {
        if self.request.follow {
            self.ahead.push_back(postgres::now(self.connection)?.0);
        } else if self.copies.copier.is_some() && self.applier.position >= self.goal {
            self.extend_goal(Lsn::default())?;
        }
        Ok(())
    }

    /// Says whether the copier has just ended.
    pub fn poll_copier(&mut self) -> Result<bool> {
        let Some(outcome) =
            self.copies.copier.as_mut().and_then(|copier| copier.poll(&mut self.copies.results))
        else {
            return Ok(false);
        };
        let culprit = self.copies.copier.take().and_then(|copier| copier.culprit());
        let is_fault = outcome.as_ref().is_err_and(|error| self.note_failed_copy(culprit, error));
        match outcome {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(true),
            Err(error) if self.request.follow && error.kind() == ErrorKind::Connection => return Err(error),
            Err(error) if matches!(error.kind(), ErrorKind::Full | ErrorKind::Io) && self.request.follow => {
                return Err(error);
            }
            Err(error) if self.request.follow && self.resumed => {
                tracing::warn!("{}; trying again in a minute", error.message());
                self.copies.not_before = Some(Instant::now() + Duration::from_secs(60));
                self.copies.shunned.extend(culprit);
            }
            Err(error) if !self.writer.lake.holds_anything() => return Err(error),
            Err(error) => {
                self.copies
                    .shunned
                    .extend(culprit.map_or_else(|| self.copies.tables.clone(), |table| [table].into()));
                if !is_fault {
                    self.copies.failure.get_or_insert(error);
                }
            }
        }
        self.extend_goal(Lsn::default()).map(|_| true)
    }

    pub fn may_copy(&self) -> bool {
        let Copies { copier, results, jobs, not_before, .. } = &self.copies;
        let patient = self.request.follow || *jobs < MOST_COPIES;
        copier.is_none()
            && results.is_empty()
            && patient
            && not_before.is_none_or(|time| time <= Instant::now())
            && !self.control.stop.requested()
    }

    fn check_complete(&mut self) -> Result<()> {
        if let Some(failure) = self.copies.failure.take() {
            return Err(failure.hint(
                "What could be synced is committed, and the slot is kept. `pg_arrow status` shows which tables are behind.",
            ));
        }
        Ok(())
    }
}
