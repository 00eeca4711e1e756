//! Takes a session's rounds through their stages, one at a time.
//!
//! A run that is to end compares each table once, with the stream standing at the snapshot, so that its last commit is
//! exact. A follower compares beside the stream, again and again.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use twox_hash::XxHash64;

use super::order::Order;
use super::pace::{Pace, Size};
use super::planner::Planner;
use super::results::Results;
use super::round::{Outcome, Round, Settings, Verdict};
use crate::lake::Comparison;
use crate::model::{Control, Lsn, Result, Stop, Time};
use crate::postgres::Connection;
use crate::sync::lake_tables::LakeTables;
use crate::sync::request::SyncRequest;
use crate::sync::server::{Server, SourceQueries};

/// A longer backlog is read before a snapshot is taken, since a snapshot holds vacuum back.
const SHORT_BACKLOG: u64 = 16 << 20;
/// Asking for the stream costs the server, so a follower first gives it this long to come, or an interval.
const STREAM_PATIENCE: Duration = Duration::from_secs(5);
/// How long a locked table is waited for.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);
const FOLLOWER_LOCK_PATIENCE: Duration = Duration::from_millis(200);
/// A follower's round that takes longer makes its tables overdue, and the small ones that wait for it.
const LONG_ROUND: Duration = Duration::from_secs(60);
/// A follower's commits record this often that a table which only grows has been compared, since that takes its header.
const RECORD_SECONDS: f64 = 60.0;

/// What the comparer needs to know of the engine.
pub struct Situation {
    /// No copy or migration is about to move the goal.
    pub is_settled: bool,
    /// Readers are being given the journal, up to its marks.
    pub is_stable: bool,
    /// Readers may have been given everything up to here, so corrections must lie after it.
    pub shown: Lsn,
    /// The position that a `verify` or a reader of a point waits for.
    pub wanted: Option<Lsn>,
}

/// What a follower must do for the comparer.
pub enum Need {
    Commit,
    /// A catalog check, and then a commit.
    Check,
}

/// Keeps a session's tables that need comparing.
pub struct Comparer<'a> {
    request: &'a SyncRequest,
    control: &'a Control,
    stage: Stage,
    planner: Planner<'a>,
    results: Results,
    pace: Pace,
    /// The last wanted position that has had a round of its own.
    served: Lsn,
    last_transaction: Lsn,
}

enum Stage {
    Idle,
    Aligning(Box<Aligning>),
    Running(Running),
}

/// A round whose moments the stream has yet to pass.
struct Aligning {
    round: Round,
    cost: Cost,
    /// When the stream is to be asked for, unless it has been.
    ask_at: Option<Instant>,
}

/// The size of a round's tables, unless it has all, and the time that it has worked so far.
#[derive(Clone, Copy)]
struct Cost {
    size: Option<Size>,
    took: Duration,
}

/// A round on a thread of its own. Dropping it stops the round, and waits for the thread.
struct Running {
    stop: Stop,
    thread: Option<JoinHandle<Finished>>,
    /// Taken once it has become overdue.
    begun: Option<Begun>,
}

/// When a round began to read, also by the source's clock, and which tables.
struct Begun {
    at: Instant,
    time: Time,
    tables: Vec<usize>,
}

struct Finished {
    outcomes: Vec<Outcome>,
    connection: Option<Connection>,
    cost: Cost,
}

impl<'a> Comparer<'a> {
    pub fn new(request: &'a SyncRequest, control: &'a Control) -> Self {
        Self {
            request,
            control,
            stage: Stage::Idle,
            planner: Planner::new(request, &control.stop),
            results: Results::new(request.follow),
            pace: Pace::new(request.interval.min(request.refresh_interval), Instant::now()),
            served: Lsn::default(),
            last_transaction: Lsn::default(),
        }
    }

    /// Whether [`Self::advance`] may have anything to do.
    pub fn has_work(&self) -> bool {
        !(self.results.tables().is_empty() && matches!(self.stage, Stage::Idle))
    }

    /// Whether the session has compared each table once, or has failed to.
    pub fn is_done(&self) -> bool {
        self.results.is_done()
    }

    /// Begins a round if one is due, and takes it as far as the stream allows. It is cheap to call after each frame.
    pub fn advance(
        &mut self,
        tables: &mut LakeTables<'_>,
        server: &mut Server<'_>,
        situation: &Situation,
    ) -> Result<Option<Need>> {
        let position = tables.position();
        let is_near_goal = server.goal.since(position) <= SHORT_BACKLOG;
        if matches!(self.stage, Stage::Idle) && !self.results.needs_check() && is_near_goal {
            self.begin_if_due(tables, server.connection, situation)?;
        }
        if let Stage::Aligning(aligning) = &mut self.stage {
            aligning.ask_for_stream(position, server)?;
        }
        self.note_long_round(tables);
        let finished = match std::mem::replace(&mut self.stage, Stage::Idle) {
            Stage::Aligning(aligning) if aligning.round.goal() <= position => self.run(*aligning, tables)?,
            Stage::Running(mut running) if running.has_ended() => running.join(),
            other => {
                self.stage = other;
                None
            }
        };
        let has_records = finished.is_some_and(|finished| self.conclude(finished, tables));
        let need = (self.results.take_overdue_news() || has_records).then_some(Need::Commit);
        if !self.results.needs_check() {
            return Ok(need);
        }
        if situation.is_stable || position > situation.shown || !self.results.has_corrections() {
            return Ok(Some(Need::Check));
        }
        if server.goal <= situation.shown {
            server.extend_goal(situation.shown)?;
        }
        if !self.request.follow {
            // The run will end later than this snapshot, and every table must be known where it ends.
            self.results.start_over();
        }
        Ok(need)
    }

    fn begin_if_due(
        &mut self,
        tables: &mut LakeTables<'_>,
        connection: &mut Connection,
        situation: &Situation,
    ) -> Result<()> {
        let follow = self.request.follow;
        let started = Instant::now();
        let wanted = situation.wanted.filter(|&wanted| self.served < wanted && wanted <= tables.position());
        let size = match self.pace.due(started) {
            _ if !follow && (self.is_done() || !situation.is_settled) => return Ok(()),
            _ if !follow || wanted.is_some() => None,
            None => return Ok(()),
            size => size,
        };
        self.served = wanted.unwrap_or(self.served);
        let is_chosen = |&table: &usize| {
            (follow || !self.results.is_done_with(table))
                && size.is_none_or(|size| self.planner.size(tables, table) == size)
        };
        let chosen: Vec<usize> = self.results.tables().iter().copied().filter(is_chosen).collect();
        if chosen.is_empty() {
            self.note_cost(Cost { size, took: Duration::ZERO }, tables);
            return Ok(());
        }
        let mut round = self.planner.plan(&chosen, size.is_none(), tables, &mut self.results, connection)?;
        if follow && round.snapshot.is_none() {
            // The statistics hold for wherever the stream is.
            round.observed.position = round.observed.position.min(tables.position());
        }
        let patience =
            if size.is_some() { STREAM_PATIENCE.min(self.request.interval) } else { Duration::ZERO };
        let cost = Cost { size, took: started.elapsed() };
        self.stage = Stage::Aligning(Aligning { round, cost, ask_at: Some(started + patience) }.into());
        Ok(())
    }

    fn note_long_round(&mut self, tables: &mut LakeTables<'_>) {
        let Stage::Running(running) = &mut self.stage else { return };
        let Some(begun) = running.begun.take_if(|begun| begun.at.elapsed() > LONG_ROUND) else { return };
        let is_small = |&table: &usize| self.planner.size(tables, table) == Size::Small;
        let waiting: Vec<usize> = self.results.tables().iter().copied().filter(is_small).collect();
        for table in begun.tables.into_iter().chain(waiting) {
            self.results.note_overdue(table, Some(begun.time), tables);
        }
    }

    /// For a round that the stream has reached. Only a follower's reading goes on beside the stream.
    fn run(&mut self, aligned: Aligning, tables: &mut LakeTables<'_>) -> Result<Option<Finished>> {
        let Aligning { mut round, cost, .. } = aligned;
        let started = Instant::now();
        round.place(&tables.applier.transactions);
        let lacks_rows = |order: &mut Order| {
            !order.fits(tables.header(order.table))
                || order.source.leaves.keys().any(|leaf| tables.applier.parked.contains_key(leaf))
        };
        for order in Vec::from_iter(round.orders.extract_if(.., lacks_rows)) {
            self.results.take_outcome(Outcome::unread(order, Verdict::Outdated), tables);
        }
        let lend = |order: &Order| match order.due.is_empty() {
            true => Ok(Vec::new()),
            false => tables.pending(order.table).lend_rows(order.due.iter().map(|leaf| leaf.oid)),
        };
        let rows = round.orders.iter().map(lend).collect::<Result<Vec<_>>>()?;

        let is_beside_stream = self.request.follow && round.snapshot.is_some();
        let stop = self.control.stop.child();
        let settings = Settings {
            control: Control { stop: stop.clone(), ..self.control.clone() },
            // The digests that a lake has stored need the same seed in every run.
            seed: XxHash64::oneshot(0, tables.writer.metadata.id.as_bytes()),
            lock_patience: if self.request.follow { FOLLOWER_LOCK_PATIENCE } else { LOCK_PATIENCE },
        };
        let begun = Begun {
            at: started,
            time: round.observed.moment.now.time,
            tables: round.orders.iter().map(|order| order.table).collect(),
        };
        let work = move || {
            let (outcomes, connection) = round.run(rows, &settings);
            Finished { outcomes, connection, cost: Cost { took: cost.took + started.elapsed(), ..cost } }
        };
        if !is_beside_stream {
            return Ok(Some(work()));
        }
        let thread = std::thread::Builder::new().name("comparer".into()).spawn(work)?;
        self.stage = Stage::Running(Running { stop, thread: Some(thread), begun: Some(begun) });
        Ok(None)
    }

    /// Returns whether a follower should commit what the round has shown.
    fn conclude(&mut self, finished: Finished, tables: &mut LakeTables<'_>) -> bool {
        let Finished { outcomes, connection, cost } = finished;
        if self.control.stop.requested() {
            return false;
        }
        self.planner.note_round(&outcomes, connection);
        outcomes.into_iter().for_each(|outcome| self.results.take_outcome(outcome, tables));
        self.note_cost(cost, tables);

        // Transactions that `--at` refuses for now must not wait for an idle follower's next commit.
        let idle_since = tables.applier.transactions.is_empty().then_some(self.last_transaction);
        self.results.record(tables, |recorded, later| {
            let passes = |position: Lsn| {
                recorded
                    .last
                    .as_ref()
                    .is_none_or(|last| last.position < position && position <= later.position)
            };
            !self.request.follow
                || passes(self.served)
                || (recorded.has_changed && idle_since.is_some_and(passes))
        })
    }

    fn note_cost(&mut self, Cost { size, took }: Cost, tables: &LakeTables<'_>) {
        let Some(size) = size else { return };
        let has_both_sizes =
            self.results.tables().iter().any(|&table| self.planner.size(tables, table) != size);
        self.pace.note_round(size, took, has_both_sizes, Instant::now());
    }

    /// To be called after each catalog check. Writes the corrections, if the stream is past `shown`. Returns whether
    /// another check must follow.
    pub fn after_check(&mut self, tables: &mut LakeTables<'_>, shown: Lsn) -> Result<bool> {
        self.results.after_check(tables, shown)
    }

    /// To be called just before each commit.
    pub fn before_commit(&mut self, tables: &mut LakeTables<'_>) {
        let transactions = &tables.applier.transactions;
        if let Stage::Aligning(aligning) = &mut self.stage {
            aligning.round.place(transactions);
        }
        self.last_transaction = transactions.last().map_or(self.last_transaction, |last| last.lsn);
        let is_stopping = self.control.stop.requested();
        let is_old = |last: &Comparison| last.server.time.seconds_ago() >= RECORD_SECONDS;
        self.results.record(tables, |recorded, _| {
            is_stopping || recorded.has_changed || recorded.last.as_ref().is_none_or(is_old)
        });
    }
}

impl Aligning {
    fn ask_for_stream(&mut self, position: Lsn, server: &mut Server<'_>) -> Result<()> {
        if self.ask_at.take_if(|time| *time <= Instant::now()).is_none() || self.round.goal() <= position {
            return Ok(());
        }
        let moment = &self.round.last_placed().moment;
        server.extend_goal_to(moment.now, moment.flushed)
    }
}

impl Running {
    fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    fn join(&mut self) -> Option<Finished> {
        Some(self.thread.take()?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop.request();
        self.join();
    }
}
