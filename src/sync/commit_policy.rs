//! When to commit. Everything here is a pure function of the sync's state and the clock.

use std::time::{Duration, Instant};

use super::request::SyncRequest;
use crate::model::Lsn;

/// The transactions of one commit are listed in memory.
const MOST_TRANSACTIONS: usize = 1_000_000;
/// While catching up, nobody waits for fresh rows, and fewer commits make fewer files.
const CATCH_UP_INTERVAL: Duration = Duration::from_secs(30);
/// With nothing to store, a commit still lets the slot move on, and extends the history.
const IDLE_INTERVAL: Duration = Duration::from_secs(60);
/// The same, if not even the position has moved.
const STANDSTILL_INTERVAL: Duration = Duration::from_secs(300);
/// More WAL than an idle server writes by itself, so other tables or databases are busy. Their WAL is released after
/// the first pause, and then ever less often while it keeps coming.
const FOREIGN_WAL: u64 = 8 << 10;
const FIRST_FOREIGN_WAL_PAUSE: Duration = Duration::from_secs(1);
/// A follower commits when it has read this much of the journal, or a quarter of its limit.
const MOST_JOURNAL_BYTES: u64 = 256 << 20;
/// A commit that is due waits for a fresh mark this long at most, or a quarter of the interval.
const LONGEST_MARK_WAIT: Duration = Duration::from_millis(250);

/// Why the engine stops applying changes, to check the catalog if that is needed, and to commit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum CommitReason {
    /// A run without `--follow` has everything, or a follower all that a second sync has asked for.
    GoalReached,
    /// A follower has caught up for the first time, or with a finished copy.
    CaughtUp,
    /// The recorder waits for the room that a commit makes.
    JournalFull,
    JournalLarge,
    /// `verify` waits for a position that the stream has reached.
    VerifyWaiting,
    /// A purge, an expiry or a repair of Delta or Iceberg needs a commit.
    Maintenance,
    /// A signal ends the run, or a request the session.
    Stopping,
    /// The catalog has changed, and readers may have been given everything up to the last mark.
    LastMark,
    /// There is nothing to store, but the slot and the history should move on.
    Idle,
    /// The stream has passed the position that a migration waits for.
    MigrationReached,
    /// A copy that had to wait can begin.
    CopyDue,
    /// A running copy has finished a chunk.
    ChunkCopied,
    /// The catalog has changed, may have become stable, or has not been read for long.
    CatalogDue,
    /// `--batch-rows`.
    BatchFull,
    /// `--interval`.
    Interval,
}

impl CommitReason {
    /// Whether the commit is made even if there is nothing to store.
    pub fn is_forced(self) -> bool {
        !matches!(
            self,
            Self::MigrationReached
                | Self::CopyDue
                | Self::ChunkCopied
                | Self::CatalogDue
                | Self::BatchFull
                | Self::Interval
        )
    }
}

/// The options that bear on commits.
#[derive(Clone, Copy)]
pub(super) struct CommitPolicy {
    pub follow: bool,
    pub interval: Duration,
    pub batch_rows: Option<u64>,
    pub journal_limit: u64,
}

/// What has been applied since the last commit.
#[derive(Clone, Copy, Default)]
pub(super) struct BatchSize {
    pub changes: u64,
    pub transactions: usize,
}

/// When the engine last checked and committed.
#[derive(Clone, Copy)]
pub(super) struct Timers {
    /// While the catalog is stable: when the last interval ended.
    pub last_check: Instant,
    pub last_commit: Instant,
    foreign_wal_pause: Duration,
}

impl Timers {
    pub fn new(now: Instant) -> Self {
        Self { last_check: now, last_commit: now, foreign_wal_pause: FIRST_FOREIGN_WAL_PAUSE }
    }

    /// The commit has moved the lake on by `wal_bytes`, and with `had_news` has stored something.
    pub fn note_commit(&mut self, had_news: bool, wal_bytes: u64, now: Instant) {
        self.last_commit = now;
        self.foreign_wal_pause = if !had_news && wal_bytes >= FOREIGN_WAL {
            IDLE_INTERVAL.min(2 * self.foreign_wal_pause)
        } else {
            FIRST_FOREIGN_WAL_PAUSE
        };
    }

    /// Whether to commit with nothing to store, where that would move the lake on by `wal_bytes`.
    pub fn is_idle_commit_due(&self, wal_bytes: u64, lake_has_position: bool, now: Instant) -> bool {
        let pause = match wal_bytes {
            0 => STANDSTILL_INTERVAL,
            FOREIGN_WAL.. if lake_has_position => self.foreign_wal_pause,
            _ => IDLE_INTERVAL,
        };
        now - self.last_commit >= pause
    }
}

/// What others ask of a follower.
#[derive(Clone, Copy, Default)]
pub(super) struct Demands {
    /// The recorder waits for room, and the engine has applied the whole journal.
    pub is_journal_full: bool,
    /// How much of the journal has been read since the last commit.
    pub journal_bytes: u64,
    /// The position that a `verify` waits for.
    pub wanted: Option<Lsn>,
    pub maintenance: bool,
}

/// What decides a commit while each one needs a catalog check.
#[derive(Clone, Copy, Default)]
pub(super) struct Checking {
    pub goal: Lsn,
    /// The backlog that the session began with is still being read.
    pub is_catching_up: bool,
    pub has_committed: bool,
    pub is_copier_running: bool,
    /// The copier has ended in this very step, so the stream has not had time to reach its position.
    pub has_copier_just_ended: bool,
    /// Some copies have yet to be spliced in.
    pub has_copies: bool,
    pub is_chunk_due: bool,
    pub is_copy_due: bool,
    /// A check now may find the catalog stable.
    pub may_become_stable: bool,
}

/// What decides a commit while the catalog is stable, and the engine goes by the journal's marks.
#[derive(Clone, Copy, Default)]
pub(super) struct Marked {
    /// Everything up to the last mark has been applied.
    pub is_at_mark: bool,
    /// The heartbeat has yet to answer a request for a mark.
    pub is_mark_pending: bool,
    /// When the interval ended, if its commit is still to come.
    pub due_since: Option<Instant>,
}

#[derive(Clone, Copy)]
pub(super) enum Mode {
    Checking(Checking),
    Marked(Marked),
}

/// All that decides a commit of a lake that is fed from a slot.
#[derive(Clone, Copy)]
pub(super) struct CommitState {
    pub position: Lsn,
    /// The position of the last commit, or where the slot was created.
    pub committed: Lsn,
    pub lake_has_position: bool,
    pub has_transactions: bool,
    /// The first position that a migration waits for.
    pub earliest_wait: Option<Lsn>,
    pub demands: Demands,
    pub timers: Timers,
    pub mode: Mode,
}

/// All that decides a commit once an archive has been read to its end.
#[derive(Clone, Copy, Default)]
pub(super) struct ArchiveEnd {
    pub position: Lsn,
    pub committed: Lsn,
    pub has_news: bool,
    /// When the session last committed at the archive's end.
    pub last_commit: Option<Instant>,
    pub demands: Demands,
}

impl CommitPolicy {
    pub fn of<Source>(request: &SyncRequest<Source>) -> Self {
        Self {
            follow: request.follow,
            interval: request.interval,
            batch_rows: request.batch_rows,
            journal_limit: request.journal.limit,
        }
    }

    /// Asked after each frame, and when none has come for a moment. A forced reason goes before any other.
    pub fn commit_reason(&self, state: &CommitState, now: Instant) -> Option<CommitReason> {
        match &state.mode {
            Mode::Checking(checking) => self.reason_to_check(state, checking, now),
            Mode::Marked(marked) => self.reason_by_marks(state, marked, now),
        }
    }

    /// Asked after each transaction.
    #[inline]
    pub fn is_batch_full(&self, batch: BatchSize) -> bool {
        self.batch_rows.is_some_and(|most| batch.changes >= most) || batch.transactions >= MOST_TRANSACTIONS
    }

    /// Asked after each transaction of an archive.
    pub fn reason_within_archive(
        &self,
        batch: BatchSize,
        last_commit: Instant,
        now: Instant,
    ) -> Option<CommitReason> {
        if self.is_batch_full(batch) {
            return Some(CommitReason::BatchFull);
        }
        (now - last_commit >= self.catch_up_interval()).then_some(CommitReason::Interval)
    }

    /// Asked each time that an archive has been read to its end.
    pub fn reason_at_archive_end(&self, end: &ArchiveEnd, now: Instant) -> Option<CommitReason> {
        match end.last_commit {
            None => Some(CommitReason::CaughtUp),
            Some(_) if end.has_news => Some(CommitReason::Interval),
            Some(last_commit) if now - last_commit >= IDLE_INTERVAL => Some(CommitReason::Idle),
            Some(_) => self.demanded(&end.demands, end.position, end.committed),
        }
    }

    fn reason_to_check(
        &self,
        state: &CommitState,
        checking: &Checking,
        now: Instant,
    ) -> Option<CommitReason> {
        let is_caught_up = state.position >= checking.goal && !checking.is_copier_running;
        let is_migration_reached = state.earliest_wait.is_some_and(|until| until <= state.position);
        let may_commit = state.earliest_wait.is_none() || is_migration_reached;
        let since_check = now - state.timers.last_check;
        let interval =
            if checking.is_catching_up && !self.follow { self.catch_up_interval() } else { self.interval };

        if is_caught_up && !self.follow {
            Some(CommitReason::GoalReached)
        } else if is_caught_up && may_commit && (!checking.has_committed || checking.has_copies) {
            Some(CommitReason::CaughtUp)
        } else if let Some(reason) = self.demanded_of_follower(state) {
            Some(reason)
        } else if is_migration_reached {
            Some(CommitReason::MigrationReached)
        } else if checking.is_chunk_due {
            Some(CommitReason::ChunkCopied)
        } else if self.follow && checking.is_copy_due {
            Some(CommitReason::CopyDue)
        } else if checking.may_become_stable
            || (self.follow && !state.has_transactions && since_check >= IDLE_INTERVAL)
        {
            Some(CommitReason::CatalogDue)
        } else if since_check >= interval && !checking.has_copier_just_ended {
            Some(CommitReason::Interval)
        } else {
            None
        }
    }

    fn reason_by_marks(&self, state: &CommitState, marked: &Marked, now: Instant) -> Option<CommitReason> {
        let wal_bytes = state.position.since(state.committed);
        let is_idle = marked.is_at_mark && !state.has_transactions;
        let has_fresh_mark = marked.is_at_mark && !marked.is_mark_pending;
        let has_waited_enough = |since: Instant| now - since >= LONGEST_MARK_WAIT.min(self.interval / 4);

        if let Some(reason) = self.demanded_of_follower(state) {
            Some(reason)
        } else if is_idle && state.timers.is_idle_commit_due(wal_bytes, state.lake_has_position, now) {
            Some(CommitReason::Idle)
        } else if marked.due_since.is_some_and(|since| has_fresh_mark || has_waited_enough(since)) {
            Some(CommitReason::Interval)
        } else {
            None
        }
    }

    /// No demand can be met while a migration is awaited.
    fn demanded_of_follower(&self, state: &CommitState) -> Option<CommitReason> {
        let may_commit = self.follow && state.earliest_wait.is_none();
        self.demanded(&state.demands, state.position, state.committed).filter(|_| may_commit)
    }

    fn demanded(&self, demands: &Demands, position: Lsn, committed: Lsn) -> Option<CommitReason> {
        let has_moved = position > committed;
        if has_moved && demands.is_journal_full {
            Some(CommitReason::JournalFull)
        } else if has_moved && demands.journal_bytes >= MOST_JOURNAL_BYTES.min(self.journal_limit / 4) {
            Some(CommitReason::JournalLarge)
        } else if demands.wanted.is_some_and(|wanted| committed < wanted && wanted <= position) {
            Some(CommitReason::VerifyWaiting)
        } else {
            demands.maintenance.then_some(CommitReason::Maintenance)
        }
    }

    fn catch_up_interval(&self) -> Duration {
        CATCH_UP_INTERVAL.max(self.interval)
    }
}

#[cfg(test)]
mod tests {
    use super::CommitReason::*;
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const FOLLOWER: CommitPolicy = CommitPolicy {
        follow: true,
        interval: Duration::from_secs(4),
        batch_rows: None,
        journal_limit: 4000,
    };
    const ONE_RUN: CommitPolicy = CommitPolicy { follow: false, ..FOLLOWER };

    /// The stream is at 200, on its way from 100 to 300, and nothing is due.
    fn busy() -> (CommitState, Checking) {
        let checking = Checking { goal: Lsn(300), has_committed: true, ..Checking::default() };
        let state = CommitState {
            position: Lsn(200),
            committed: Lsn(100),
            lake_has_position: true,
            has_transactions: true,
            earliest_wait: None,
            demands: Demands::default(),
            timers: Timers::new(Instant::now()),
            mode: Mode::Checking(checking),
        };
        (state, checking)
    }

    fn reason(policy: CommitPolicy, state: CommitState, mode: Mode, seconds: f64) -> Option<CommitReason> {
        policy
            .commit_reason(&CommitState { mode, ..state }, state.timers.last_check + SECOND.mul_f64(seconds))
    }

    #[test]
    fn a_run_ends_at_its_goal_unless_the_copier_is_running() {
        let (state, checking) = busy();
        let at_goal = CommitState { position: Lsn(300), ..state };
        assert_eq!(reason(ONE_RUN, state, state.mode, 0.0), None);
        assert_eq!(reason(ONE_RUN, at_goal, state.mode, 0.0), Some(GoalReached));
        assert_eq!(reason(FOLLOWER, at_goal, state.mode, 0.0), None);
        let copying = Mode::Checking(Checking { is_copier_running: true, ..checking });
        assert_eq!(reason(ONE_RUN, at_goal, copying, 0.0), None);
    }

    #[test]
    fn a_follower_commits_as_soon_as_it_has_caught_up_at_its_start_or_with_a_copy() {
        let (state, checking) = busy();
        let at_goal = CommitState { position: Lsn(300), ..state };
        for checking in
            [Checking { has_committed: false, ..checking }, Checking { has_copies: true, ..checking }]
        {
            let mode = Mode::Checking(checking);
            assert_eq!(reason(FOLLOWER, state, mode, 0.0), None);
            assert_eq!(reason(FOLLOWER, at_goal, mode, 0.0), Some(CaughtUp));
            assert_eq!(
                reason(FOLLOWER, CommitState { earliest_wait: Some(Lsn(301)), ..at_goal }, mode, 0.0),
                None
            );
        }
    }

    #[test]
    fn only_a_run_that_is_to_end_stretches_the_interval_while_it_catches_up() {
        let (state, checking) = busy();
        let backlog = Mode::Checking(Checking { is_catching_up: true, ..checking });
        assert_eq!(reason(FOLLOWER, state, backlog, 3.9), None);
        assert_eq!(reason(FOLLOWER, state, backlog, 4.0), Some(Interval));
        assert_eq!(reason(ONE_RUN, state, state.mode, 4.0), Some(Interval));
        assert_eq!(reason(ONE_RUN, state, backlog, 29.0), None);
        assert_eq!(reason(ONE_RUN, state, backlog, 30.0), Some(Interval));
        let copied = Mode::Checking(Checking { has_copier_just_ended: true, ..checking });
        assert_eq!(reason(FOLLOWER, state, copied, 4.0), None);
    }

    #[test]
    fn demands_are_met_in_both_modes_but_not_during_a_migration() {
        let (state, _) = busy();
        let none = Demands::default();
        for (demands, expected) in [
            (Demands { is_journal_full: true, ..none }, Some(JournalFull)),
            (Demands { journal_bytes: 1000, ..none }, Some(JournalLarge)),
            (Demands { journal_bytes: 999, ..none }, None),
            (Demands { wanted: Some(Lsn(200)), ..none }, Some(VerifyWaiting)),
            (Demands { wanted: Some(Lsn(201)), ..none }, None),
            (Demands { wanted: Some(Lsn(100)), ..none }, None),
            (Demands { maintenance: true, ..none }, Some(Maintenance)),
        ] {
            let state = CommitState { demands, ..state };
            for mode in [state.mode, Mode::Marked(Marked::default())] {
                assert_eq!(reason(FOLLOWER, state, mode, 0.0), expected);
            }
            assert_eq!(
                reason(FOLLOWER, CommitState { earliest_wait: Some(Lsn(201)), ..state }, state.mode, 0.0),
                None
            );
            let unmoved = CommitState { position: state.committed, ..state };
            assert_eq!(
                reason(FOLLOWER, unmoved, state.mode, 0.0),
                expected.filter(|&why| why == Maintenance)
            );
        }
    }

    #[test]
    fn the_catalog_is_checked_for_a_migration_a_copy_and_its_own_sake_without_forcing_a_commit() {
        let (state, checking) = busy();
        let rarely = CommitPolicy { interval: 3600 * SECOND, ..FOLLOWER };
        let found = [
            reason(rarely, CommitState { earliest_wait: Some(Lsn(200)), ..state }, state.mode, 0.0),
            reason(rarely, state, Mode::Checking(Checking { is_copy_due: true, ..checking }), 0.0),
            reason(rarely, state, Mode::Checking(Checking { may_become_stable: true, ..checking }), 0.0),
            reason(rarely, CommitState { has_transactions: false, ..state }, state.mode, 60.0),
        ];
        assert_eq!(found, [MigrationReached, CopyDue, CatalogDue, CatalogDue].map(Some));
        assert!(found.into_iter().flatten().all(|reason| !reason.is_forced()));
        assert_eq!(reason(rarely, state, state.mode, 60.0), None);
    }

    #[test]
    fn a_chunk_is_committed_at_once_even_behind_a_backlog() {
        let (state, checking) = busy();
        let mode = Mode::Checking(Checking { is_chunk_due: true, is_catching_up: true, ..checking });
        assert_eq!(
            [FOLLOWER, ONE_RUN].map(|policy| reason(policy, state, mode, 0.0)),
            [Some(ChunkCopied); 2]
        );
    }

    #[test]
    fn a_due_commit_waits_briefly_for_a_fresh_mark() {
        let (state, _) = busy();
        let due =
            Marked { is_at_mark: true, is_mark_pending: true, due_since: Some(state.timers.last_check) };
        assert_eq!(reason(FOLLOWER, state, Mode::Marked(Marked { due_since: None, ..due }), 9.0), None);
        assert_eq!(reason(FOLLOWER, state, Mode::Marked(due), 0.2), None);
        assert_eq!(reason(FOLLOWER, state, Mode::Marked(due), 0.25), Some(Interval));
        assert_eq!(
            reason(FOLLOWER, state, Mode::Marked(Marked { is_mark_pending: false, ..due }), 0.0),
            Some(Interval)
        );
    }

    #[test]
    fn an_idle_follower_releases_foreign_wal_ever_less_often() {
        let (state, _) = busy();
        let at_mark = Mode::Marked(Marked { is_at_mark: true, ..Marked::default() });
        let idle = |wal_bytes, timers| {
            let state =
                CommitState { position: Lsn(100 + wal_bytes), has_transactions: false, timers, ..state };
            (1..).find(|&seconds| reason(FOLLOWER, state, at_mark, seconds.into()) == Some(Idle)).unwrap_or(0)
        };
        let mut timers = state.timers;
        assert_eq!([0, 8].map(|wal_bytes| idle(wal_bytes, timers)), [300, 60]);
        for seconds in [1, 2, 4, 8, 16, 32, 60, 60] {
            assert_eq!(idle(FOREIGN_WAL, timers), seconds);
            timers.note_commit(false, FOREIGN_WAL, timers.last_commit);
        }
        timers.note_commit(true, FOREIGN_WAL, timers.last_commit);
        assert_eq!(idle(FOREIGN_WAL, timers), 1);
    }

    #[test]
    fn an_archive_is_committed_by_batch_by_time_and_at_its_end() {
        let start = Instant::now();
        let policy = CommitPolicy { batch_rows: Some(10), ..FOLLOWER };
        let within = |changes, transactions, seconds| {
            policy.reason_within_archive(BatchSize { changes, transactions }, start, start + SECOND * seconds)
        };
        assert_eq!([within(9, 1, 29), within(10, 1, 0)], [None, Some(BatchFull)]);
        assert_eq!([within(9, 1, 30), within(0, MOST_TRANSACTIONS, 0)], [Some(Interval), Some(BatchFull)]);

        let quiet = ArchiveEnd { position: Lsn(200), last_commit: Some(start), ..ArchiveEnd::default() };
        let at_end = |end: ArchiveEnd, seconds| policy.reason_at_archive_end(&end, start + SECOND * seconds);
        assert_eq!([at_end(quiet, 59), at_end(quiet, 60)], [None, Some(Idle)]);
        assert_eq!(at_end(ArchiveEnd { last_commit: None, ..quiet }, 0), Some(CaughtUp));
        assert_eq!(at_end(ArchiveEnd { has_news: true, ..quiet }, 0), Some(Interval));
        let demands = Demands { wanted: Some(Lsn(150)), ..Demands::default() };
        assert_eq!(at_end(ArchiveEnd { demands, ..quiet }, 0), Some(VerifyWaiting));
    }
}
