//! Decides which tables are copied and when, runs one copier at a time, and says what its failure means.

use std::collections::BTreeSet;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use super::backup::BackupCopy;
use super::copier::Copier;
use super::job::{Copied, Job, Order, SlotSnapshot};
use super::splice::splice;
use crate::lake::Writer;
use crate::model::{Control, Error, ErrorKind, Lsn, Result};
use crate::postgres::{CatalogSnapshot, Connection};
use crate::schema::SourceTable;
use crate::source::server::drop_backup_slot;
use crate::sync::faults::record_failed_copy;
use crate::sync::lake_tables::LakeTables;
use crate::sync::request::SyncRequest;
use crate::sync::server::SourceQueries;

/// A run that is to end takes no more snapshots than this for tables that keep changing.
const MOST_JOBS: u32 = 6;
/// A follower begins a job at most once in this time, or in each interval.
const JOB_PAUSE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(60);

/// The copies of one session.
pub struct SnapshotQueue<'a> {
    request: &'a SyncRequest,
    control: &'a Control,
    /// The lake had a position when the session began.
    is_resumed: bool,
    /// Of use only to the first check of a new lake.
    slot_snapshot: Option<SlotSnapshot>,
    copier: Option<Copier>,
    /// The copier's results that the stream has not reached yet.
    copies: Vec<Copied>,
    jobs_begun: u32,
    not_before: Option<Instant>,
    /// The last check would have begun a job.
    is_postponed: bool,
    /// A failure that is to end the run once the rest is committed.
    failure: Option<Error>,
}

/// A job that a check has decided on, and starts once the changes of its tables are being parked.
pub struct PlannedCopy {
    orders: Vec<Order>,
    slot_snapshot: Option<SlotSnapshot>,
}

/// How a copier has ended.
#[derive(PartialEq)]
pub enum CopierEnd {
    /// Perhaps with a failure, which has been recorded.
    Finished,
    Interrupted,
}

impl<'a> SnapshotQueue<'a> {
    pub fn new(
        request: &'a SyncRequest,
        control: &'a Control,
        slot_snapshot: Option<SlotSnapshot>,
        is_resumed: bool,
    ) -> Self {
        Self {
            request,
            control,
            is_resumed,
            slot_snapshot,
            copier: None,
            copies: Vec::new(),
            jobs_begun: 0,
            not_before: None,
            is_postponed: false,
            failure: None,
        }
    }

    pub fn has_slot_snapshot(&self) -> bool {
        self.slot_snapshot.is_some()
    }

    pub fn is_copier_running(&self) -> bool {
        self.copier.is_some()
    }

    /// Whether there are copies to splice in.
    pub fn has_copies(&self) -> bool {
        !self.copies.is_empty()
    }

    pub fn has_copy_after(&self, position: Lsn) -> bool {
        self.copies.iter().any(|copied| copied.position > position)
    }

    /// Whether a job is running, or has yet to be spliced in.
    pub fn is_busy(&self) -> bool {
        self.is_copier_running() || self.has_copies()
    }

    /// Whether a job that had to wait can begin.
    pub fn is_copy_due(&self, now: Instant) -> bool {
        self.is_postponed && self.may_begin_job(now)
    }

    /// After a check: whether the tables that are behind may still be copied by this run.
    pub fn will_copy(&self) -> bool {
        if self.request.follow { !self.control.stop.requested() } else { self.is_busy() }
    }

    fn may_begin_job(&self, now: Instant) -> bool {
        !self.is_busy()
            && (self.request.follow || self.jobs_begun < MOST_JOBS)
            && self.not_before.is_none_or(|time| time <= now)
            && !self.control.stop.requested()
    }

    /// Decides on a job for the tables that need a snapshot. `sources` has what the `catalog` says of each table.
    pub fn plan_copy(
        &mut self,
        tables: &mut LakeTables<'_>,
        catalog: &CatalogSnapshot,
        sources: &[Option<&SourceTable>],
    ) -> Option<PlannedCopy> {
        self.is_postponed = false;
        // A table that awaits its migration still takes the changes of partitions that have gone to another.
        if tables.states.is_any_awaiting_migration() {
            return None;
        }
        let mut orders = orders(tables, catalog, sources);
        // A follower tries a failed copy again, but only when no other table waits.
        let has_failed = |order: &Order| tables.states.has_failed_copy(order.table);
        if !(self.request.follow && orders.iter().all(has_failed)) {
            orders.retain(|order| !has_failed(order));
        }
        let slot_snapshot = self.slot_snapshot.take();
        if orders.is_empty() || !self.may_begin_job(Instant::now()) {
            self.is_postponed = !orders.is_empty();
            return None;
        }
        tables.states.begin_copy(orders.iter().map(|order| order.table));
        Some(PlannedCopy { orders, slot_snapshot })
    }

    pub fn start_copy(
        &mut self,
        copy: PlannedCopy,
        writer: &Writer,
        connection: &mut Connection,
    ) -> Result<()> {
        let request = self.request;
        // Later copies are of single tables, for which a whole backup would be too much.
        let is_initial = writer.lake.state.tables.iter().all(|table| table.header.spans.is_empty());
        let uses_backup = self.jobs_begun == 0 && (is_initial || !request.resync.is_empty());
        let backup = request.base.as_ref().filter(|_| uses_backup).map(|base| BackupCopy::new(base, writer));
        self.jobs_begun += 1;
        self.not_before = request.follow.then(|| Instant::now() + request.interval.min(JOB_PAUSE));
        let job = Job {
            endpoint: connection.endpoint().clone(),
            subscription: writer.metadata.subscription.clone(),
            run: writer.run.clone(),
            max_file_bytes: writer.metadata.max_file_bytes,
            orders: copy.orders,
            executors: request.executors.clone(),
            control: self.control.clone(),
            culprit: OnceLock::new(),
        };
        drop_backup_slot(connection, &writer.metadata)?;
        self.copier = Some(Copier::start(job, copy.slot_snapshot, backup)?);
        Ok(())
    }

    /// Takes in the copier's results, and says if it has just ended.
    pub fn poll(&mut self, tables: &mut LakeTables<'_>) -> Result<Option<CopierEnd>> {
        let Some(outcome) = self.copier.as_mut().and_then(|copier| copier.poll(&mut self.copies)) else {
            return Ok(None);
        };
        let culprit = self.copier.take().and_then(|copier| copier.culprit());
        match outcome {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(Some(CopierEnd::Interrupted)),
            Err(error) => self.handle_failure(tables, culprit, error)?,
        }
        Ok(Some(CopierEnd::Finished))
    }

    /// Fails if the session cannot go on with the other tables.
    fn handle_failure(
        &mut self,
        tables: &mut LakeTables<'_>,
        culprit: Option<usize>,
        error: Error,
    ) -> Result<()> {
        let SyncRequest { follow, strict, .. } = *self.request;
        let kind = error.kind();
        if kind != ErrorKind::Connection {
            for table in
                tables.states.tables_in_copy().filter(|&table| culprit.is_none_or(|one| one == table))
            {
                record_failed_copy(tables.writer, table, &error);
            }
        }
        if follow && matches!(kind, ErrorKind::Connection | ErrorKind::Full | ErrorKind::Io) {
            return Err(error);
        }
        if follow && self.is_resumed {
            tracing::warn!("{}; trying again in a minute", error.message());
            self.not_before = Some(Instant::now() + RETRY_PAUSE);
            culprit.into_iter().for_each(|table| tables.states.fail_copy(Some(table)));
            return Ok(());
        }
        if !tables.writer.lake.holds_anything() {
            return Err(error);
        }
        tables.states.fail_copy(culprit);
        let is_refused_table = kind == ErrorKind::Refused && culprit.is_some() && !strict;
        let is_only_a_fault = !follow && (kind == ErrorKind::Server || is_refused_table);
        if !is_only_a_fault {
            self.failure.get_or_insert(error);
        }
        Ok(())
    }

    /// Splices in the copies whose position the stream has reached.
    pub fn splice_reached(
        &mut self,
        tables: &mut LakeTables<'_>,
        server: &mut dyn SourceQueries,
    ) -> Result<()> {
        let reached = self.copies.iter().take_while(|copied| copied.position <= tables.position()).count();
        splice(tables, server, self.copies.drain(..reached).collect())?;
        if !self.is_busy() {
            tables.states.end_copy();
        }
        Ok(())
    }

    pub fn stop_copier(&mut self) {
        self.copier = None;
    }

    pub fn take_failure(&mut self) -> Option<Error> {
        self.failure.take()
    }
}

/// One for each table that lacks a snapshot of some leaf. A table that this role may not copy only gets that reason.
fn orders(
    tables: &mut LakeTables<'_>,
    catalog: &CatalogSnapshot,
    sources: &[Option<&SourceTable>],
) -> Vec<Order> {
    let mut orders = Vec::new();
    for (table, source) in sources.iter().enumerate() {
        let Some(source) = source else { continue };
        let header = tables.header_mut(table);
        let is_whole = header.source.is_none();
        let leaves: BTreeSet<u32> =
            source.leaves.keys().copied().filter(|leaf| !header.snapshotted.contains_key(leaf)).collect();
        let forbidden = catalog.candidate(&header.name).and_then(|candidate| candidate.forbidden.as_ref());
        if let Some((halt, finding)) = header.halt.as_mut().zip(forbidden) {
            halt.reason = format!("{}. {}", finding.problem, finding.way_out());
        } else if is_whole || !leaves.is_empty() {
            orders.push(Order {
                table,
                name: header.name.clone(),
                folder: header.folder.clone(),
                schema_versions: header.schema_versions.clone(),
                is_whole,
                leaves,
            });
        }
    }
    orders
}
