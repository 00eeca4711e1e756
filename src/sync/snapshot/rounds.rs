//! Takes a job through as many snapshots as it needs.
//!
//! Only a new window, or a leaf that is copied whole, needs an exact snapshot. The slot for that waits for every open
//! transaction, so it is made on the side, while the tables that have their windows go on in ordinary snapshots.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use super::finish::finish_tables;
use super::job::{Deliver, Job, SlotSnapshot};
use super::scan::{Reads, read_pages};
use super::table_copy::TableCopy;
use super::view::View;
use crate::model::{Error, Lsn, Result, Stop, Transient};
use crate::postgres::{Connection, Replica};
use crate::supervisor::Backoff;

/// How long other work waits for a new slot.
const SLOT_WAIT: Duration = Duration::from_secs(1);
const SLOT_POLL: Duration = Duration::from_millis(2);
/// When so many ordinary snapshots in a row have had no place among a table's changes, an exact one is taken.
const MOST_MISPLACED: u32 = 5;
/// A run that is to end gives up after so many failures of the replica with no chunk in between.
const MOST_REPLICA_FAILURES: u32 = 10;

/// A slot's snapshot, and a connection that is free to import it.
type NewSlot = (SlotSnapshot, Connection);

struct Rounds<'scope, 'a> {
    job: &'a Job,
    scope: &'scope Scope<'scope, 'a>,
    tables: Vec<TableCopy<'a>>,
    /// The snapshot of the lake's own slot, until it is used.
    first_slot: Option<SlotSnapshot>,
    new_slot: Option<ScopedJoinHandle<'scope, Result<NewSlot>>>,
    /// Ends the wait for that.
    slot_stop: Stop,
    misplaced: u32,
    replica_failures: u32,
}

pub fn copy_in_rounds(job: &Job, first_slot: Option<SlotSnapshot>, deliver: Deliver<'_>) -> Result<()> {
    let has_delivered = AtomicBool::new(false);
    let deliver = |copied: Vec<_>| {
        has_delivered.store(true, Relaxed);
        deliver(copied)
    };
    std::thread::scope(|scope| {
        let mut rounds = Rounds {
            job,
            scope,
            tables: job.orders.iter().map(|order| TableCopy::new(order, &deliver)).collect(),
            first_slot,
            new_slot: None,
            slot_stop: job.control.stop.child(),
            misplaced: 0,
            replica_failures: 0,
        };
        let outcome = rounds.run(&has_delivered);
        rounds.slot_stop.request();
        outcome
    })
}

impl Rounds<'_, '_> {
    fn run(&mut self, has_delivered: &AtomicBool) -> Result<()> {
        let mut backoff = Backoff::new(Duration::from_millis(20), Duration::from_secs(2));
        loop {
            self.finish_in_ordinary_snapshot()?;
            self.read_in_next_snapshot()?;
            if !self.any(|_| true) || self.job.give_way.requested() {
                return Ok(());
            }
            match has_delivered.swap(false, Relaxed) {
                true => backoff.reset(),
                false => backoff.wait(&self.job.control.stop)?,
            }
        }
    }

    /// Whether it holds for any table that is not done.
    fn any(&self, holds: impl Fn(&TableCopy<'_>) -> bool) -> bool {
        self.tables.iter().any(|table| !table.is_done() && holds(table))
    }

    /// A standby's snapshot does not tell which transactions it sees.
    fn finish_in_ordinary_snapshot(&mut self) -> Result<()> {
        let job = self.job;
        if job.is_standby || !self.any(|table| table.has_all_pages()) {
            return Ok(());
        }
        // No snapshot is held while the stream catches up.
        let least = job.ask_for_parked(Vec::new(), Lsn::default())?.position;
        let view = View::ordinary(job, job.endpoint.connect(&job.control.stop)?)?;
        let are_placed = finish_tables(job, view, &mut self.tables, least)?;
        self.misplaced = if are_placed { 0 } else { self.misplaced + 1 };
        Ok(())
    }

    fn read_in_next_snapshot(&mut self) -> Result<()> {
        let job = self.job;
        let can_finish = self.any(|table| table.has_all_pages());
        let finishes_exactly = can_finish && (job.is_standby || self.misplaced >= MOST_MISPLACED);
        let has_pages = self.any(|table| table.has_unread_pages());
        let needs_slot = finishes_exactly || self.any(|table| table.needs_exact_snapshot());
        if needs_slot && self.new_slot.is_none() && self.first_slot.is_none() {
            if finishes_exactly {
                job.ask_for_parked(Vec::new(), Lsn::default())?;
            }
            self.begin_slot();
        }
        let has_other_work = has_pages || (can_finish && !job.is_standby) || !needs_slot;
        match self.take_slot(has_other_work.then_some(if needs_slot { SLOT_WAIT } else { Duration::ZERO }))? {
            Some((slot, connection)) if finishes_exactly => {
                self.misplaced = 0;
                finish_tables(job, View::exact(job, connection, slot)?, &mut self.tables, Lsn::default())
                    .map(drop)
            }
            Some((slot, connection)) if needs_slot => {
                let reads = if job.replica.is_some() { Reads::WithoutKeys } else { Reads::All };
                self.read(View::exact(job, connection, slot)?, reads)
            }
            _ if !has_pages => Ok(()),
            _ => match &job.replica {
                Some(replica) => self.read_from_replica(replica),
                None => self.read(View::ordinary(job, job.endpoint.connect(&job.control.stop)?)?, Reads::All),
            },
        }
    }

    fn begin_slot(&mut self) {
        let endpoint = &self.job.endpoint;
        let stop = self.slot_stop.clone();
        self.new_slot = Some(self.scope.spawn(move || {
            let mut connection = endpoint.connect(&stop)?;
            Ok((SlotSnapshot::temporary(endpoint, &mut connection, &stop)?, connection))
        }));
    }

    /// Waits for the slot that is being made, with no `limit` until it is there.
    fn take_slot(&mut self, limit: Option<Duration>) -> Result<Option<NewSlot>> {
        if let Some(slot) = self.first_slot.take() {
            return Ok(Some((slot, self.job.endpoint.connect(&self.job.control.stop)?)));
        }
        let started = Instant::now();
        while self.new_slot.is_some()
            && limit.is_some_and(|limit| started.elapsed() < limit)
            && !is_ready(&self.new_slot)
        {
            std::thread::sleep(SLOT_POLL);
        }
        let thread = self.new_slot.take_if(|thread| limit.is_none() || thread.is_finished());
        thread
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .transpose()
    }

    fn read(&mut self, view: View, reads: Reads) -> Result<()> {
        let Self { job, new_slot, tables, .. } = self;
        read_pages(job, view, tables, reads, &|| is_ready(new_slot) || job.give_way.requested())
    }

    /// A replica cancels snapshots that are in the way of its recovery, and may be restarted at any time. The stream
    /// need not notice that.
    fn read_from_replica(&mut self, replica: &Replica) -> Result<()> {
        let job = self.job;
        let chunks = |rounds: &Self| rounds.tables.iter().map(|table| table.chunks.len()).sum::<usize>();
        let chunks_before = chunks(self);
        let readings = self.tables.iter().filter(|table| !table.is_done() && table.has_unread_pages());
        let needed =
            readings.filter_map(|table| Some(table.reading.as_ref()?.position)).max().unwrap_or_default();
        let is_awaited = || is_ready(&self.new_slot) || job.give_way.requested();
        let outcome =
            replica.connect_when_past(needed, &is_awaited, &job.control.stop).and_then(|connection| {
                connection
                    .map_or(Ok(()), |connection| self.read(View::ordinary(job, connection)?, Reads::All))
            });
        self.replica_failures = if chunks(self) > chunks_before { 0 } else { self.replica_failures };
        match outcome {
            Err(error)
                if may_pass(&error) && (job.follow || self.replica_failures < MOST_REPLICA_FAILURES) =>
            {
                job.control.stop.check()?;
                if self.replica_failures.is_multiple_of(3 * MOST_REPLICA_FAILURES) {
                    tracing::warn!("{}; trying {replica} again", error.message());
                }
                self.replica_failures += 1;
                Ok(())
            }
            other => other,
        }
    }
}

fn is_ready(slot: &Option<ScopedJoinHandle<'_, Result<NewSlot>>>) -> bool {
    slot.as_ref().is_some_and(ScopedJoinHandle::is_finished)
}

fn may_pass(error: &Error) -> bool {
    matches!(
        error.transient(),
        Some(Transient::Conflict | Transient::Cancelled | Transient::ServerUnavailable)
    )
}
