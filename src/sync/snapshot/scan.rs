//! Reads pages in one snapshot, and delivers them as whole leaves or as chunks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::executors::{Assigner, Staging};
use super::job::{Job, LeafCopy};
use super::plan::{LeafPlan, plan_leaves, range_bytes, slower_range_bytes};
use super::sample::widen_decimals;
use super::table_copy::TableCopy;
use super::view::{Lifetime, View};
use crate::lake::{SnapshotFiles, WrittenParts};
use crate::model::{Error, ErrorKind, Lsn, Phase, Progress, Result, Stop};
use crate::postgres::{Reader, Setback, TableOutcome, TableScans};
use crate::types::rescued;

/// A chunk ends after half of `--interval`. It ends sooner while that is over a quarter of the time that its table has
/// been read for, so that runs which are cut short lose little of their work.
const SHORTEST_CHUNK: Duration = Duration::from_secs(1);
const LEAST_CHUNKS: u32 = 4;
/// How long a leaf may stay locked before it is left to another snapshot. Without a window, that loses what was read.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);
const LOCK_PATIENCE_WITHOUT_WINDOW: Duration = Duration::from_secs(50);

/// Which tables a snapshot reads.
#[derive(Clone, Copy, PartialEq)]
pub enum Reads {
    All,
    /// The others only get their windows, and are read from a replica.
    WithoutKeys,
}

/// What the threads that read in one snapshot share.
struct PageRound<'r, 'a> {
    job: &'a Job,
    tables: Vec<TableRead<'r, 'a>>,
    leaves: Vec<LeafRead<'r>>,
    /// The snapshot's position, if it is exact.
    exact: Option<Lsn>,
    lifetime: Lifetime,
    /// Whether other work waits for the snapshot's end, and whether one of its own tables does.
    is_awaited: &'r (dyn Fn() -> bool + Sync),
    has_waiting_table: AtomicBool,
    phase: Arc<Phase>,
}

struct TableRead<'r, 'a> {
    copy: Mutex<&'r mut TableCopy<'a>>,
    /// Counts what this snapshot has to read of it.
    phase: Arc<Phase>,
    /// When its first scan began, and when its progress was last due.
    times: Mutex<Option<(Instant, Instant)>>,
}

struct LeafRead<'r> {
    plan: &'r LeafPlan,
    stop: Stop,
    state: Mutex<LeafState>,
}

#[derive(Default)]
struct LeafState {
    /// How many scans have been started, and how many are in finished files.
    started: usize,
    written: usize,
    /// It has given rows, which without a window only this snapshot can complete.
    has_rows: bool,
    /// No more of its scans are started.
    is_ended: bool,
    /// For a leaf without a window, its files so far.
    copy: LeafCopy,
}

/// Goes on until all is read, or until the snapshot's time is over. `is_awaited` says that other work waits for that.
pub fn read_pages<'a>(
    job: &'a Job,
    mut view: View,
    tables: &mut [TableCopy<'a>],
    reads: Reads,
    is_awaited: &(dyn Fn() -> bool + Sync),
) -> Result<()> {
    let has_waiting_table = tables.iter().any(|table| !table.is_done() && table.has_all_pages());
    let mut tables = tables_to_read(&view, tables, reads);
    let Some(deliver) = tables.first().map(|table| table.deliver) else {
        return view.snapshot.end().map(drop);
    };
    widen_decimals(job, &mut view, &mut tables)?;
    let plans = plan_leaves(job, &mut view, &mut tables, deliver)?;

    let mut bytes = vec![0; tables.len()];
    plans.iter().for_each(|plan| bytes[plan.table] += plan.bytes);
    let earlier = |(table, &left): (&&mut TableCopy<'_>, &u64)| match table.chunks.is_empty() {
        true => 0,
        false => table.progress.total_bytes.saturating_sub(left),
    };
    let earlier_bytes = tables.iter().zip(&bytes).map(earlier).sum();
    let table_read = |(copy, &bytes)| TableRead {
        copy: Mutex::new(copy),
        phase: Progress::default().begin("", bytes),
        times: Mutex::default(),
    };
    let leaf_read = |plan| LeafRead { plan, stop: view.control.stop.child(), state: Mutex::default() };
    let round = PageRound {
        job,
        tables: tables.into_iter().zip(&bytes).map(table_read).collect(),
        leaves: plans.iter().map(leaf_read).collect(),
        exact: view.is_exact.then_some(view.position),
        lifetime: view.lifetime,
        is_awaited,
        has_waiting_table: has_waiting_table.into(),
        phase: job.control.progress.resume("copying", earlier_bytes, bytes.iter().sum()),
    };
    round.begin();
    match &job.executors {
        Some(executors) => {
            let scans: Vec<_> = plans.iter().map(|plan| &plan.scans).collect();
            let staging =
                Staging { run: &job.run, max_file_bytes: job.max_file_bytes, range_bytes: range_bytes(job) };
            executors.copy(&view.snapshot, &scans, &round, &staging, &job.control)?
        }
        None => round.run(&mut view)?,
    }
    // What has made reading slow may have passed.
    if view.lifetime.is_over(false) {
        job.range_limit.store(job.range_limit.load(Relaxed).saturating_mul(2), Relaxed);
    }
    view.snapshot.end().map(drop)
}

/// Gives each table that has work for this snapshot its reading.
fn tables_to_read<'r, 'a>(
    view: &View,
    tables: &'r mut [TableCopy<'a>],
    reads: Reads,
) -> Vec<&'r mut TableCopy<'a>> {
    let mut chosen = Vec::new();
    for table in tables {
        let is_opened = view.is_exact && table.needs_exact_snapshot();
        let has_work = is_opened || (table.has_unread_pages() && reads == Reads::All);
        if table.is_done() || !has_work || !view.can_read(table) {
            continue;
        }
        // What makes a table unfit can depend on the role, which may be another on a replica.
        let candidate =
            view.catalog.candidate(&table.order.name).filter(|found| !is_opened || found.unfit.is_none());
        table.read_anew(candidate.map(|candidate| &candidate.source), view.position);
        let has_keys = !table.windows.is_empty() || (!table.unopened.is_empty() && table.has_keys());
        if reads == Reads::WithoutKeys && has_keys {
            table.open_windows();
        } else if !table.is_done() {
            chosen.push(table);
        }
    }
    chosen
}

impl PageRound<'_, '_> {
    /// Reports the sizes of the large tables, and delivers the leaves that have nothing to read.
    fn begin(&self) {
        for table in self.tables.iter().filter(|table| table.phase.total > range_bytes(self.job)) {
            let mut copy = table.copy.lock();
            table.update_progress(&mut copy);
            copy.report(Vec::new(), None);
        }
        for (at, leaf) in self.leaves.iter().enumerate().filter(|(_, leaf)| leaf.plan.scans.scans.is_empty())
        {
            self.deliver(
                at,
                &mut leaf.state.lock(),
                WrittenParts { parts: 0, files: Vec::new(), rescued: 0 },
            );
        }
    }

    /// Runs the scans on the job's own connections.
    fn run(&self, view: &mut View) -> Result<()> {
        let Job { run, max_file_bytes, .. } = self.job;
        let open_files = |LeafRead { plan, stop, .. }: &LeafRead<'_>| {
            let scans = &plan.scans;
            SnapshotFiles::new(
                run,
                &scans.folder,
                &scans.schema_version,
                scans.scans.len(),
                *max_file_bytes,
                stop,
            )
        };
        let files: Vec<SnapshotFiles> = self.leaves.iter().map(open_files).collect();
        let scans: Vec<_> = (self.leaves.iter())
            .map(|leaf| TableScans { scans: leaf.plan.scans.scans.iter().collect(), stop: leaf.stop.clone() })
            .collect();
        let failure = Mutex::new(None);
        let outcomes =
            view.snapshot.run(&scans, Some(self.lock_patience()), &view.control, |at, part, reader| {
                self.read_scan(at, part, &files[at], reader).inspect_err(|error| match Setback::of(error) {
                    Some(Setback::Changed) => self.has_waiting_table.store(true, Relaxed),
                    None if error.kind() != ErrorKind::Interrupted => {
                        failure.lock().get_or_insert_with(|| (at, error.clone()));
                        view.control.stop.request();
                    }
                    _ => {}
                })
            });

        // However the snapshot has ended, the ranges that are whole count.
        for (at, files) in files.into_iter().enumerate() {
            if self.leaves[at].plan.rests.is_some() && files.cut().is_ok() {
                self.take_written(at, &files);
            }
            files.discard();
        }
        if let Some((at, error)) = failure.into_inner() {
            return Err(self.blame(at, error));
        }
        for (at, outcome) in outcomes?.into_iter().enumerate() {
            if let TableOutcome::Changed(_) = outcome {
                self.note_setback(at, Setback::Changed);
            }
        }
        Ok(())
    }

    fn read_scan(
        &self,
        at: usize,
        part: usize,
        files: &SnapshotFiles,
        reader: &mut Reader<'_>,
    ) -> Result<()> {
        if !self.may_start(at, part) {
            return Ok(());
        }
        let LeafRead { plan, state, .. } = &self.leaves[at];
        let table = &self.tables[plan.table];
        let scan = &plan.scans.scans[part];
        let mut written = files.part(part);
        // A scan that is put off has done none of its share.
        let mut shares = None;
        let started = Instant::now();
        let mut read = 0;
        let new_shares = || [&self.phase, &table.phase].map(|phase| phase.share(scan.weight));
        reader.read(scan, |rows| {
            if shares.is_none() {
                state.lock().has_rows = true;
            }
            let bytes = rows.bytes_on_disk();
            shares
                .get_or_insert_with(new_shares)
                .iter_mut()
                .for_each(|share| share.advance(bytes, rows.len as u64));
            read += bytes;
            if plan.has_key && scan.pages().is_some() {
                self.watch_pace(scan.weight, read, started.elapsed())?;
            }
            if self.job.run.write_options.strict {
                rescued::refuse_unless_widened(&rows.rescued, scan.columns(), &plan.scans.table)?;
            }
            if plan.rests.is_none() {
                self.report_if_due(table);
            }
            written.write(rows)
        })?;
        drop(shares.unwrap_or_else(new_shares));
        written.end()?;
        if plan.rests.is_some() && table.is_progress_due(self.job.interval) {
            files.cut()?;
        }
        self.take_written(at, files);
        Ok(())
    }

    /// Has another snapshot go on with smaller ranges, if one of `weight` bytes is too slow for `--interval`. Unless most
    /// of that range has been read, it is given up.
    fn watch_pace(&self, weight: u64, read: u64, time: Duration) -> Result<()> {
        let Some(bytes) = slower_range_bytes(self.job.interval, weight, read, time) else { return Ok(()) };
        self.job.range_limit.fetch_min(bytes, Relaxed);
        self.has_waiting_table.store(true, Relaxed);
        if 2 * read < weight { Err(Error::interrupted()) } else { Ok(()) }
    }

    fn take_written(&self, at: usize, files: &SnapshotFiles) {
        // Under the lock, so that chunks are delivered in order.
        let mut state = self.leaves[at].state.lock();
        if let Some(written) = files.take_written().filter(|written| written.parts > state.written) {
            self.deliver(at, &mut state, written);
        }
    }

    fn deliver(&self, at: usize, state: &mut LeafState, written: WrittenParts) {
        let LeafPlan { table, oid, scans, rests, .. } = self.leaves[at].plan;
        let WrittenParts { parts, files, rescued } = written;
        let table = &self.tables[*table];
        let mut copy = table.copy.lock();
        state.written = parts;
        state.copy.files.extend(files);
        state.copy.rescued += rescued;
        match rests {
            Some(rests) => {
                table.update_progress(&mut copy);
                let next = rests.get(parts.saturating_sub(1)).copied().flatten();
                copy.add_pages(*oid, std::mem::take(&mut state.copy), next, self.exact);
                self.has_waiting_table.fetch_or(copy.has_all_pages(), Relaxed);
            }
            None if parts == scans.scans.len() => copy.finish_leaf(*oid, std::mem::take(&mut state.copy)),
            None => {}
        }
    }

    /// For a table that has no chunks to bring its progress.
    fn report_if_due(&self, table: &TableRead<'_, '_>) {
        if table.is_progress_due(self.job.interval.max(2 * SHORTEST_CHUNK)) {
            let mut copy = table.copy.lock();
            table.update_progress(&mut copy);
            copy.progress.rows = table.phase.rows();
            copy.report(Vec::new(), None);
        }
    }

    fn blame(&self, at: usize, error: Error) -> Error {
        // A lost connection or a cancelled snapshot is no table's fault.
        if error.kind() != ErrorKind::Connection && error.sqlstate() != Some("40001") {
            self.job.blame(self.tables[self.leaves[at].plan.table].copy.lock().order.table, &error);
        }
        error
    }
}

impl Assigner for PageRound<'_, '_> {
    fn lock_patience(&self) -> Duration {
        let is_bound = |leaf: &LeafRead<'_>| leaf.plan.rests.is_none() && leaf.plan.scans.scans.len() > 1;
        if self.leaves.iter().any(is_bound) { LOCK_PATIENCE_WITHOUT_WINDOW } else { LOCK_PATIENCE }
    }

    fn may_start(&self, leaf: usize, part: usize) -> bool {
        let LeafRead { plan, stop, state } = &self.leaves[leaf];
        let table = &self.tables[plan.table];
        let is_cancelled = table.copy.lock().order.is_cancelled.load(Relaxed);
        let is_over = self.lifetime.is_over(self.has_waiting_table.load(Relaxed) || (self.is_awaited)());
        let mut state = state.lock();
        state.is_ended |= is_cancelled || (is_over && (plan.rests.is_some() || !state.has_rows));
        if state.is_ended {
            // Later scans may be waiting for this one's turn.
            if part + 1 < state.started {
                stop.request();
            }
            return false;
        }
        state.started = state.started.max(part + 1);
        table.times.lock().get_or_insert_with(|| (Instant::now(), Instant::now()));
        true
    }

    fn accept(&self, leaf: usize, written: WrittenParts) {
        let LeafRead { plan, state, .. } = &self.leaves[leaf];
        let table = &self.tables[plan.table];
        let mut state = state.lock();
        let bytes = plan.scans.scans[state.written..written.parts].iter().map(|scan| scan.weight).sum();
        let rows = written.files.iter().map(|file| file.rows()).sum();
        [&self.phase, &table.phase].iter().for_each(|phase| phase.advance(bytes, rows));
        state.has_rows = true;
        if plan.rests.is_none() {
            self.report_if_due(table);
        }
        self.deliver(leaf, &mut state, written);
    }

    fn note_setback(&self, leaf: usize, setback: Setback) {
        let LeafRead { plan, state, .. } = &self.leaves[leaf];
        state.lock().is_ended = true;
        if setback == Setback::Changed {
            self.has_waiting_table.store(true, Relaxed);
            self.tables[plan.table].copy.lock().note_setback(plan.oid);
        }
    }
}

impl TableRead<'_, '_> {
    /// Says so once each time.
    fn is_progress_due(&self, interval: Duration) -> bool {
        let mut times = self.times.lock();
        let Some((began, last)) = times.as_mut() else { return false };
        let is_due = last.elapsed() >= (began.elapsed() / LEAST_CHUNKS).max(SHORTEST_CHUNK).min(interval / 2);
        if is_due {
            *last = Instant::now();
        }
        is_due
    }

    fn update_progress(&self, copy: &mut TableCopy<'_>) {
        let progress = &mut copy.progress;
        let done = self.phase.done();
        let left = self.phase.total - done;
        progress.total_bytes = progress.total_bytes.max(self.phase.total);
        progress.bytes = progress.total_bytes - left;
        if let Some((began, _)) = self.times.lock().filter(|_| done > 0) {
            progress.seconds_left =
                Some((began.elapsed().as_secs_f64() * left as f64 / done as f64).ceil() as u64);
        }
    }
}
