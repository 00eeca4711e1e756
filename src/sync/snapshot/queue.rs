//! Decides which tables are copied and when, runs one copier at a time, and says what its failure means.

use std::collections::BTreeSet;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::backup::BackupCopy;
use super::copier::Copier;
use super::job::{Copied, Job, Order, ParkedReply, ParkedRequest, Piece, SlotSnapshot};
use super::splice::splice;
use crate::lake::{LakeMetadata, Writer};
use crate::model::{Control, Error, ErrorKind, Lsn, Result, Stop};
use crate::postgres::{CatalogSnapshot, Connection, Endpoint, Replica};
use crate::schema::SourceTable;
use crate::source::server::drop_backup_slot;
use crate::sync::faults::record_failed_copy;
use crate::sync::lake_tables::LakeTables;
use crate::sync::request::SyncRequest;
use crate::sync::server::SourceQueries;

/// A run that is to end begins no more jobs than this for tables that keep changing.
const MOST_JOBS: u32 = 6;
/// A follower begins a job at most once in this time, or in each interval.
const JOB_PAUSE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(60);
/// A chunk is committed as soon as it comes, unless one has been within this time, or a quarter of the interval.
const CHUNK_PAUSE: Duration = Duration::from_millis(500);
/// After a signal, how long the last commit waits for the chunks that the copier is closing.
const LAST_CHUNKS_WAIT: Duration = Duration::from_millis(500);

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
    /// The tables and leaves that the running job has yet to deliver.
    awaited: BTreeSet<(usize, u32)>,
    /// The copier's request, and the position at which it is answered.
    parked_request: Option<(ParkedRequest, Lsn)>,
    last_splice: Instant,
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
            awaited: BTreeSet::new(),
            parked_request: None,
            last_splice: Instant::now(),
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

    /// Whether a copy cannot go on before the stream is past `position`.
    pub fn has_copy_after(&self, position: Lsn) -> bool {
        self.copies.iter().any(|copied| copied.position > position) || self.parked_request.is_some()
    }

    /// Whether a commit at `position` would make more of a running copy durable.
    pub fn is_chunk_due(&self, position: Lsn, now: Instant) -> bool {
        let has_chunk = |copied: &Copied| matches!(copied.piece, Piece::Progress { chunk: Some(_), .. });
        now - self.last_splice >= CHUNK_PAUSE.min(self.request.interval / 4)
            && self.copies.iter().take_while(|copied| copied.position <= position).any(has_chunk)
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
        review_partial_copies(tables, sources);
        self.signal_changes(tables, sources);
        let mut orders = orders(tables, catalog, sources);
        // A follower tries a failed copy again, but only when no other table waits.
        let has_failed = |order: &Order| tables.states.has_failed_copy(order.table);
        if !(self.request.follow && orders.iter().all(has_failed)) {
            orders.retain(|order| !has_failed(order));
        }
        let slot_snapshot = self.slot_snapshot.take();
        if orders.is_empty() || !self.may_begin_job(Instant::now()) {
            self.is_postponed = !orders.is_empty();
            self.make_way_for(&orders, tables);
            return None;
        }
        for order in &mut orders {
            let may_lack_files = self.jobs_begun == 0 || tables.states.has_failed_copy(order.table);
            resume_order(order, tables, may_lack_files);
        }
        tables.states.begin_copy(orders.iter().map(|order| order.table));
        self.awaited =
            orders.iter().flat_map(|order| order.leaves.iter().map(|&leaf| (order.table, leaf))).collect();
        Some(PlannedCopy { orders, slot_snapshot })
    }

    /// Tells the running job what the last check has found of its tables.
    fn signal_changes(&self, tables: &LakeTables<'_>, sources: &[Option<&SourceTable>]) {
        let columns = |source: &SourceTable| (source.last_number, source.attributes.len());
        for order in self.copier.iter().flat_map(|copier| &copier.job.orders) {
            order.is_cancelled.store(!tables.states.is_in_copy(order.table), Relaxed);
            if let Some((copy, now)) = tables.header(order.table).copy.as_ref().zip(sources[order.table]) {
                order.is_overtaken.store(columns(&copy.source) != columns(now), Relaxed);
            }
        }
    }

    /// A follower's job may take days, so it ends when another copy is due. The next job has both.
    fn make_way_for(&self, orders: &[Order], tables: &LakeTables<'_>) {
        let is_new = |order: &Order| {
            !tables.states.is_in_copy(order.table)
                || order.leaves.iter().any(|&leaf| !self.awaited.contains(&(order.table, leaf)))
        };
        let has_had_its_turn = self.not_before.is_some_and(|time| time <= Instant::now());
        if let Some(copier) = self.copier.as_ref().filter(|_| has_had_its_turn && orders.iter().any(is_new)) {
            copier.job.give_way.request();
        }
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
            is_standby: writer.metadata.standby,
            replica: request.copy_from.as_ref().map(|endpoint| replica(endpoint, &writer.metadata)),
            subscription: writer.metadata.subscription.clone(),
            follow: request.follow,
            interval: request.interval,
            range_limit: u64::MAX.into(),
            run: writer.run.clone(),
            max_file_bytes: writer.metadata.max_file_bytes,
            orders: copy.orders,
            executors: request.executors.clone(),
            control: self.control.clone(),
            give_way: Stop::default(),
            request: Mutex::default(),
            culprit: OnceLock::new(),
        };
        drop_backup_slot(connection, &writer.metadata)?;
        self.copier = Some(Copier::start(job, copy.slot_snapshot, backup)?);
        Ok(())
    }

    /// Takes in the copier's results and answers its request. Says if it has just ended.
    pub fn poll(
        &mut self,
        tables: &mut LakeTables<'_>,
        server: &mut dyn SourceQueries,
    ) -> Result<Option<CopierEnd>> {
        let Some(copier) = &mut self.copier else { return Ok(None) };
        let known = self.copies.len();
        let is_stopping = self.control.stop.requested();
        let outcome =
            copier.poll(&mut self.copies, if is_stopping { LAST_CHUNKS_WAIT } else { Duration::ZERO });
        let request = copier.job.request.lock().take();
        if !is_stopping {
            self.lead_stream_on(known, request, server)?;
        }
        self.answer_request(tables);
        let Some(outcome) = outcome else { return Ok(None) };
        self.parked_request = None;
        let culprit = self.copier.take().and_then(|copier| copier.culprit());
        match outcome {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(Some(CopierEnd::Interrupted)),
            Err(error) => self.handle_failure(tables, culprit, error)?,
        }
        Ok(Some(CopierEnd::Finished))
    }

    /// Makes the run go on to where the results from `first` on count, and where the `request` can be answered.
    fn lead_stream_on(
        &mut self,
        first: usize,
        request: Option<ParkedRequest>,
        server: &mut dyn SourceQueries,
    ) -> Result<()> {
        let new = &mut self.copies[first..];
        let is_urgent = |copied: &Copied| {
            matches!(copied.piece, Piece::Void { .. } | Piece::Progress { chunk: Some(_), .. })
        };
        if request.is_none() && !new.iter().any(is_urgent) {
            return Ok(());
        }
        let positions =
            new.iter().map(|copied| copied.position).chain(request.iter().map(|request| request.least));
        let now = server.extend_goal(positions.max().unwrap_or_default().previous())?;
        // What has voided a leaf lies before the present, and may be a truncation.
        for copied in new.iter_mut().filter(|copied| matches!(copied.piece, Piece::Void { .. })) {
            copied.position = now;
        }
        self.parked_request = request.map(|request| (request, now)).or(self.parked_request.take());
        Ok(())
    }

    fn answer_request(&mut self, tables: &LakeTables<'_>) {
        let reached = self.parked_request.take_if(|(_, position)| *position <= tables.position());
        let Some((ParkedRequest { leaves, reply, .. }, position)) = reached else { return };
        let parked = |leaf: u32| Some((leaf, tables.applier.parked.get(&leaf)?.clone()));
        // The copier may have been stopped meanwhile.
        let _ = reply.send(ParkedReply { position, parked: leaves.into_iter().filter_map(parked).collect() });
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
        for Copied { table, piece, .. } in &self.copies[..reached] {
            if let Piece::Leaf { oid, .. } | Piece::Void { oid, .. } = piece {
                self.awaited.remove(&(*table, *oid));
            }
        }
        if reached > 0 {
            self.last_splice = Instant::now();
        }
        splice(tables, server, self.copies.drain(..reached).collect())?;
        if !self.is_busy() {
            for table in Vec::from_iter(tables.states.tables_in_copy()) {
                tables.header_mut(table).copy.take_if(|copy| copy.windows.is_empty());
            }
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

fn replica(endpoint: &Endpoint, source: &LakeMetadata) -> Replica {
    Replica {
        endpoint: endpoint.clone(),
        system_id: source.system_id.clone(),
        timeline: source.timeline,
        database_oid: source.database_oid,
    }
}

/// Gives up the chunks that have a column which is now excluded, and those of leaves whose changes are no longer parked.
fn review_partial_copies(tables: &mut LakeTables<'_>, sources: &[Option<&SourceTable>]) {
    let Writer { pending_commits, metadata, .. } = &mut *tables.writer;
    for (table, (pending, source)) in pending_commits.iter_mut().zip(sources).enumerate() {
        let header = &mut pending.table.header;
        let Some((copy, now)) = header.copy.as_mut().zip(*source) else { continue };
        copy.windows.retain(|leaf, _| now.leaves.contains_key(leaf));
        let has_excluded = now
            .excluded
            .iter()
            .any(|excluded| copy.source.attribute(excluded.number).is_some())
            || copy.windows.keys().any(|&leaf| copy.source.predates(&metadata.subscription.columns, leaf));
        if has_excluded {
            tables.states.cancel_copy(table, header);
        }
    }
}

/// Lets the order go on from the table's chunks. Files that cannot be looked for fail the copy when they are needed.
fn resume_order(order: &mut Order, tables: &mut LakeTables<'_>, may_lack_files: bool) {
    let pending = tables.pending(order.table);
    if may_lack_files
        && pending.table.header.has_windows()
        && pending.has_all_chunks().is_ok_and(|has_all| !has_all)
    {
        tracing::warn!("the copy of {} starts again: some of its files have been deleted", order.name);
        pending.table.header.copy = None;
    }
    pending.table.header.copy.take_if(|copy| copy.windows.is_empty());
    order.partial_copy.clone_from(&pending.table.header.copy);
    order.chunks = pending.table.open_chunks().cloned().collect();
    if let Some(copy) = order.partial_copy.as_ref().filter(|_| may_lack_files && !order.chunks.is_empty()) {
        tracing::info!("going on with the copy of {}, which has {} rows", order.name, copy.progress.rows);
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
                partial_copy: None,
                chunks: Vec::new(),
                is_cancelled: false.into(),
                is_overtaken: false.into(),
            });
        }
    }
    orders
}
