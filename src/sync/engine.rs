//! The loop of a sync: apply a frame, ask the commit policy, check the catalog, commit, confirm.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::catalog::{CatalogCheck, CatalogMemory};
use super::commit_policy::{
    BatchSize, Checking, CommitPolicy, CommitReason, CommitState, Demands, Mode, Timers,
};
use super::committer::{Batch, Committer};
use super::compare::{Comparer, Need, Situation};
use super::lake_tables::LakeTables;
use super::message_source::MessageSource;
use super::request::SyncRequest;
use super::server::Server;
use super::session::{Session, StartPoint};
use super::snapshot::{CopierEnd, SnapshotQueue};
use super::stability::Stability;
use crate::apply::Applier;
use crate::journal::{Frame, records};
use crate::lake::Writer;
use crate::model::{Control, DurableStore, Error, ErrorKind, Lsn, Pattern, Phase, Result, Stop};
use crate::monitor::Monitor;
use crate::postgres::{CatalogDigest, InvisibleTransactions};
use crate::schema::Watermark;
use crate::schema::pgoutput::AFTER_MALFORMED;

/// After a signal, a follower goes on applying for this long, to take in what had committed before it.
const APPLY_AFTER_SIGNAL: Duration = Duration::from_secs(2);
/// How long a step waits for a frame. The copier's results are polled in between.
const FRAME_WAIT: Duration = Duration::from_millis(50);
const FRAME_WAIT_WHILE_COPYING: Duration = Duration::from_millis(10);

/// What an engine is given besides its session.
pub(super) struct EngineSetup<'a> {
    pub request: &'a SyncRequest,
    pub control: &'a Control,
    pub monitor: &'a Monitor,
    /// Comes a little after a signal, and ends whatever still hangs.
    pub deadline: &'a Stop,
    pub start: StartPoint,
    pub messages: MessageSource,
}

/// Keeps a lake equal to a database for the length of one session.
pub(super) struct Engine<'a> {
    pub request: &'a SyncRequest,
    pub control: &'a Control,
    pub server: Server<'a>,
    pub messages: MessageSource,
    pub tables: LakeTables<'a>,
    snapshots: SnapshotQueue<'a>,
    comparer: Comparer<'a>,
    catalog: CatalogMemory,
    pub stability: Stability,
    pub policy: CommitPolicy,
    pub timers: Timers,
    pub committer: Committer,
    /// Readers of the journal may have been given changes up to here.
    pub shown: Lsn,
    /// The progress through the backlog that the session began with.
    backlog: Option<Arc<Phase>>,
}

impl<'a> Engine<'a> {
    pub fn new(session: &'a mut Session, setup: EngineSetup<'a>) -> Result<Self> {
        let EngineSetup { request, control, monitor, deadline, start, messages } = setup;
        let Session { connections, writer, state_dir, .. } = session;
        let connection = &mut connections.ordinary;
        let recent_xid = InvisibleTransactions::read(connection)?.from;
        // From here on a signal ends the run between two steps, after a last commit, unless a step hangs.
        connection.set_stop(deadline);
        let apply_stop =
            control.stop.delayed(if request.follow { APPLY_AFTER_SIGNAL } else { Duration::ZERO });
        let applier = Applier::new(
            start.from.lsn,
            recent_xid,
            writer.metadata.max_file_bytes,
            &state_dir.path,
            &apply_stop,
        );
        let tables = LakeTables::new(writer, applier);
        Ok(Self {
            request,
            control,
            server: Server::new(
                connection,
                if request.follow { deadline } else { &control.stop },
                start.from,
            ),
            messages,
            snapshots: SnapshotQueue::new(request, control, start.slot_snapshot, tables.has_position()),
            tables,
            comparer: Comparer::new(request, control),
            catalog: CatalogMemory::default(),
            stability: Stability::default(),
            policy: CommitPolicy::of(request),
            timers: Timers::new(Instant::now()),
            committer: Committer::new(monitor, request.follow, state_dir.path.clone(), &control.stop),
            shown: start.from.lsn,
            backlog: None,
        })
    }

    /// Sets the goal, and makes the first catalog check.
    pub fn begin(&mut self, resync: &[Pattern]) -> Result<()> {
        let is_new_lake = self.snapshots.has_slot_snapshot();
        self.server.extend_goal_to_now()?;
        self.tables.applier.load_parked(self.tables.writer)?;
        self.tables.resync(resync, is_new_lake)?;
        self.declare_journal()?;
        if !is_new_lake {
            let bytes = self.server.goal.since(self.tables.position());
            self.backlog = Some(self.control.progress.begin("catching up", bytes));
        }
        self.check_catalog()?;
        // The stream is then read only once, up to the comparison's snapshot.
        self.compare_unless_following()
    }

    /// The lake must say that there is a journal before anything is shown or confirmed from it.
    fn declare_journal(&mut self) -> Result<()> {
        let writer = &mut *self.tables.writer;
        // A follower that did not end well may have shown anything up to now.
        if writer.metadata.journal.is_some() {
            self.shown = self.server.goal;
        }
        if !self.request.follow {
            return Ok(());
        }
        writer.metadata.journal = Some(self.request.journal.confirm);
        let stored = &writer.lake.state.metadata;
        let is_declared =
            stored.journal == writer.metadata.journal && stored.state_dir == writer.metadata.state_dir;
        match writer.lake.state.reached() {
            Some(_) if is_declared => self.messages.confirm(writer.lake.durable()),
            Some(_) => self.commit()?,
            None => {}
        }
        Ok(())
    }

    /// The loop of a run without `--follow`.
    pub fn run_to_goal(&mut self) -> Result<()> {
        while !self.control.stop.requested() {
            if self.step()? {
                return Ok(());
            }
        }
        self.poll_copier()?;
        self.check_and_commit(CommitReason::Stopping).and(Err(Error::interrupted()))
    }

    /// Ends the session with the `outcome` of its loop. Returns the selected tables that cannot be synced.
    pub fn end(mut self, outcome: Result<()>) -> Result<Vec<String>> {
        self.snapshots.stop_copier();
        match outcome.and(self.messages.close()) {
            // An error about one of the lake's files has its own way out.
            Err(error) if error.kind() == ErrorKind::Malformed && !error.has_hint() => {
                let slot = self.tables.writer.metadata.subscription.slot()?;
                return Err(error
                    .context(format!("cannot go on with the slot {slot}"))
                    .hint(AFTER_MALFORMED));
            }
            other => other?,
        }
        match self.snapshots.take_failure().filter(|_| !self.request.follow) {
            Some(failure) => Err(failure.hint(
                "What could be synced is committed, and the slot is kept. `pg_arrow status` shows which tables are behind.",
            )),
            None => Ok(self.catalog.left_out),
        }
    }

    /// Applies the next frame, and checks and commits if the policy says so. Returns whether the run is complete.
    pub fn step(&mut self) -> Result<bool> {
        self.messages.feed().read_to(self.server.goal);
        self.apply_next_frame(self.frame_wait())?;
        self.backlog.take_if(|backlog| backlog.total == 0);
        let has_copier_just_ended = self.poll_copier()?;
        self.compare_unless_following()?;

        let now = Instant::now();
        let checking = Checking {
            goal: self.server.goal,
            is_catching_up: self.backlog.is_some(),
            has_committed: self.committer.has_committed(),
            is_copier_running: self.snapshots.is_copier_running(),
            has_copier_just_ended,
            has_copies: self.snapshots.has_copies(),
            is_chunk_due: self.snapshots.is_chunk_due(self.tables.position(), now),
            is_copy_due: self.snapshots.is_copy_due(now),
            may_become_stable: self.stability.may_become_stable(self.tables.position(), now),
        };
        let Some(reason) = self.commit_reason(Mode::Checking(checking), now) else { return Ok(false) };
        self.take_watermark()?;
        let has_committed = self.check_and_commit(reason)?;
        // A signal ends the copier, and keeps another from starting, which must not pass for a complete run.
        Ok(has_committed
            && reason == CommitReason::GoalReached
            && !self.has_work_under_way()
            && !self.control.stop.requested())
    }

    /// Whether a run that is at its goal must go on.
    pub fn has_work_under_way(&self) -> bool {
        self.snapshots.is_copier_running()
            || self.catalog.awaits_postponed_migration()
            || !self.comparer.is_done()
    }

    /// The writer, and the selected tables that cannot be synced.
    pub fn outcome(&mut self) -> (&mut Writer, &[String]) {
        (self.tables.writer, &self.catalog.left_out)
    }

    fn frame_wait(&self) -> Duration {
        if self.snapshots.is_copier_running() {
            FRAME_WAIT_WHILE_COPYING
        } else if !self.request.follow && self.tables.position() >= self.server.goal {
            Duration::ZERO
        } else {
            FRAME_WAIT
        }
    }

    /// Dates the coming commit, and while a run that is to end is copying, keeps its slot draining.
    fn take_watermark(&mut self) -> Result<()> {
        if self.request.follow {
            self.server.read_clock()?;
        } else if self.snapshots.is_copier_running() && self.tables.position() >= self.server.goal {
            self.server.extend_goal_to_now()?;
        }
        Ok(())
    }

    /// Does nothing if no frame comes within `wait`.
    pub fn apply_next_frame(&mut self, wait: Duration) -> Result<()> {
        match self.messages.next_frame(self.tables.position(), wait)? {
            Some(frame) => self.apply_frame(&frame),
            None => Ok(()),
        }
    }

    /// Commits within the frame whenever a batch is full.
    pub fn apply_frame(&mut self, frame: &Frame) -> Result<()> {
        let position_before = self.tables.position();
        let changes_before = self.tables.applier.changes;
        for message in records(frame.messages()) {
            let ends_transaction = self.tables.applier.apply_message(self.tables.writer, message?)?;
            if ends_transaction && self.is_batch_full() {
                self.commit_if_possible(CommitReason::BatchFull)?;
            }
        }
        self.tables.applier.end_frame(frame)?;
        let changes = self.tables.applier.changes;
        if changes > 0 {
            self.committer.start_compacting(self.tables.writer)?;
        }
        if let Some(backlog) = &self.backlog {
            backlog.advance(
                self.tables.position().since(position_before),
                changes.saturating_sub(changes_before),
            );
        }
        self.backlog.take_if(|backlog| backlog.done() >= backlog.total);
        Ok(())
    }

    #[inline]
    fn is_batch_full(&self) -> bool {
        let applier = &self.tables.applier;
        self.policy
            .is_batch_full(BatchSize { changes: applier.changes, transactions: applier.transactions.len() })
            && !self.tables.states.is_any_awaiting_migration()
    }

    /// Whether no copy or migration is about to move the goal.
    fn is_settled(&self) -> bool {
        !(self.snapshots.is_busy() || self.tables.states.is_any_awaiting_migration())
    }

    /// Whether a run that is to end would compare tables now.
    pub fn owes_comparison(&self) -> bool {
        !self.comparer.is_done() && self.is_settled()
    }

    /// Takes the comparison of the tables that need one a step on. Returns what a follower must then do. An `awaited`
    /// position gets a round out of turn, as that of a `verify` does.
    pub fn advance_comparison(&mut self, awaited: Option<Lsn>) -> Result<Option<Need>> {
        if !self.comparer.has_work() {
            return Ok(None);
        }
        let lake = &self.tables.writer.lake;
        let situation = Situation {
            is_settled: self.is_settled(),
            is_stable: self.stability.is_stable(),
            shown: self.shown.max(self.tables.committed()),
            wanted: self.request.follow.then(|| self.committer.wanted_position(lake)).flatten().max(awaited),
        };
        self.comparer.advance(&mut self.tables, &mut self.server, &situation)
    }

    /// A run that is to end checks and commits at its goal anyway.
    fn compare_unless_following(&mut self) -> Result<()> {
        if self.request.follow { Ok(()) } else { self.advance_comparison(None).map(drop) }
    }

    /// Takes in the copier's results, and says whether it has just ended.
    pub fn poll_copier(&mut self) -> Result<bool> {
        let Some(end) = self.snapshots.poll(&mut self.tables, &mut self.server)? else { return Ok(false) };
        if end == CopierEnd::Finished {
            self.server.extend_goal_to_now()?;
        }
        Ok(true)
    }

    pub fn commit_reason(&mut self, mode: Mode, now: Instant) -> Option<CommitReason> {
        let state = CommitState {
            position: self.tables.position(),
            committed: self.tables.committed(),
            lake_has_position: self.tables.has_position(),
            has_transactions: !self.tables.applier.transactions.is_empty(),
            earliest_wait: self.tables.states.earliest_wait(),
            demands: self.demands(),
            timers: self.timers,
            mode,
        };
        self.policy.commit_reason(&state, now)
    }

    /// Also lets a full journal grow if the lake cannot commit before the stream has gone further.
    fn demands(&mut self) -> Demands {
        let Some(recorder) = self.messages.recorder() else { return Demands::default() };
        let position = self.tables.position();
        let needs_more =
            self.tables.states.is_any_awaiting_migration() || self.snapshots.has_copy_after(position);
        let has_moved = position > self.tables.committed();
        Demands {
            is_journal_full: recorder.negotiate_room(position, needs_more),
            journal_bytes: self.messages.uncommitted_bytes(),
            wanted: has_moved.then(|| self.committer.wanted_position(&self.tables.writer.lake)).flatten(),
            maintenance: self.committer.wants_commit(),
        }
    }

    /// Commits without a check while the catalog is stable, unless the stream contradicts the marks.
    pub fn commit_if_possible(&mut self, reason: CommitReason) -> Result<()> {
        if self.stability.is_stable() {
            let writer = &mut *self.tables.writer;
            if self.tables.applier.fits_known_catalog(writer)? && !writer.note_outgrown_decimals()? {
                let has_transactions = !self.tables.applier.transactions.is_empty();
                return self.commit_if_worthwhile(reason, has_transactions).map(drop);
            }
            self.end_stability();
        }
        self.check_and_commit(reason).map(drop)
    }

    /// Checks the catalog, and commits unless a migration is awaited. Returns whether it has committed.
    pub fn check_and_commit(&mut self, reason: CommitReason) -> Result<bool> {
        self.check_catalog()?;
        // A column that is to become text makes the next check copy its table.
        while self.tables.writer.note_outgrown_decimals()? {
            self.check_catalog()?;
        }
        self.timers.last_check = Instant::now();
        if self.tables.states.is_any_awaiting_migration()
            || !self.commit_if_worthwhile(reason, self.tables.has_news())?
        {
            return Ok(false);
        }
        // What a follower's first copy has finished is now safe, and its failure ends the session.
        if self.request.follow
            && let Some(failure) = self.snapshots.take_failure()
        {
            return Err(failure);
        }
        Ok(true)
    }

    fn commit_if_worthwhile(&mut self, reason: CommitReason, has_news: bool) -> Result<bool> {
        let is_idle_commit_due = self.timers.is_idle_commit_due(
            self.uncommitted_wal(),
            self.tables.has_position(),
            Instant::now(),
        );
        if !(reason.is_forced() || has_news || is_idle_commit_due) {
            return Ok(false);
        }
        // The lake then has all that a follower's journal can have shown.
        if !self.request.follow && self.tables.position() >= self.shown {
            self.tables.writer.metadata.journal = None;
        }
        tracing::debug!(?reason, "committing {}", self.tables.position());
        self.commit().map(|()| true)
    }

    /// The pending commits must be flushed, and known to fit the catalog.
    fn commit(&mut self) -> Result<()> {
        let reached = self.reached();
        let had_news = self.tables.has_news();
        self.comparer.before_commit(&mut self.tables);
        let wal_bytes = self.uncommitted_wal();
        let is_last =
            !self.request.follow && reached.lsn >= self.server.goal && !self.snapshots.is_copier_running();
        let LakeTables { writer, applier, schema_log, .. } = &mut self.tables;
        let batch = Batch { reached, transactions: &applier.transactions, is_last };
        let durable = self.committer.commit(writer, batch, schema_log)?;
        self.messages.confirm(durable);
        applier.begin_next_commit();
        self.timers.note_commit(had_news, wal_bytes, Instant::now());
        Ok(())
    }

    fn uncommitted_wal(&self) -> u64 {
        self.tables.position().since(self.tables.committed())
    }

    /// Where the stream stands, and the time up to which that is complete.
    pub fn reached(&mut self) -> Watermark {
        self.server.watermarks.reach(self.tables.position())
    }

    /// Also writes what comparisons have found, which only a check can show to be still right.
    fn check_catalog(&mut self) -> Result<()> {
        loop {
            if !self.catalog_check().run()? {
                self.stability.note_change();
            }
            let shown = self.shown.max(self.tables.committed());
            if !self.comparer.after_check(&mut self.tables, shown)? {
                return Ok(());
            }
        }
    }

    /// The catalog's digest, if a check would find nothing to do or to say.
    pub fn digest_if_unchanged(&mut self) -> Result<Option<CatalogDigest>> {
        self.catalog_check().digest_if_unchanged()
    }

    /// The digest from before the last check, if that has left nothing to do. It is given once.
    pub fn take_quiet_digest(&mut self) -> Option<CatalogDigest> {
        self.catalog.quiet_digest.take()
    }

    fn catalog_check(&mut self) -> CatalogCheck<'_, 'a> {
        CatalogCheck {
            tables: &mut self.tables,
            server: &mut self.server,
            snapshots: &mut self.snapshots,
            messages: &self.messages,
            memory: &mut self.catalog,
            follow: self.request.follow,
        }
    }

    /// Ends the marking of the journal, and returns the position of the last mark.
    pub fn stop_marking(&mut self) -> Lsn {
        let last_mark = self.messages.recorder().map(|recorder| recorder.stop_marking()).unwrap_or_default();
        self.shown = self.shown.max(last_mark);
        last_mark
    }

    /// From now on each commit needs a check.
    pub fn end_stability(&mut self) {
        self.stop_marking();
        self.stability.note_change();
    }
}
