//! Makes a round: reads the statistics, orders the tables, and takes a snapshot if any leaf is in doubt.

use std::collections::BTreeSet;
use std::time::Duration;

use super::order::{Order, Standing};
use super::pace::Size;
use super::results::Results;
use super::round::{Outcome, Round, Verdict};
use crate::lake::{Comparison, Table};
use crate::model::{ErrorKind, Result, Stop};
use crate::postgres::{self, Connection, Moment, Snapshot, Statistics};
use crate::schema::{Compared, SourceTable};
use crate::sync::lake_tables::LakeTables;
use crate::sync::request::SyncRequest;

/// A table is large if its files are larger, or if it is a view whose comparison takes longer.
const SMALL_TABLE_BYTES: u64 = 64 << 20;
const QUICK_VIEW: Duration = Duration::from_secs(1);

/// What one round leaves for the planning of the next.
pub struct Planner<'a> {
    request: &'a SyncRequest,
    stop: &'a Stop,
    slow_views: BTreeSet<usize>,
    /// The last snapshot's.
    connection: Option<Connection>,
}

impl<'a> Planner<'a> {
    pub fn new(request: &'a SyncRequest, stop: &'a Stop) -> Self {
        Self { request, stop, slow_views: BTreeSet::new(), connection: None }
    }

    pub fn size(&self, tables: &LakeTables<'_>, table: usize) -> Size {
        let Table { files, .. } = &tables.writer.pending_commits[table].table;
        let live = || files.values().filter(|file| file.is_live());
        let rows: u64 = live().map(|file| u64::from(file.rows - file.liveness.dead)).sum();
        let bytes: u64 = live().map(|file| file.object.bytes).sum();
        let is_small = rows <= Compared::SMALL_TABLE_ROWS && bytes <= SMALL_TABLE_BYTES;
        if is_small && !self.slow_views.contains(&table) { Size::Small } else { Size::Large }
    }

    /// A round of the `chosen` tables. Unless it `is_asked_for`, a large view waits for the refresh interval.
    pub fn plan(
        &mut self,
        chosen: &[usize],
        is_asked_for: bool,
        tables: &mut LakeTables<'_>,
        results: &mut Results,
        connection: &mut Connection,
    ) -> Result<Round> {
        let sources = chosen.iter().flat_map(|&table| &tables.header(table).source);
        let heaps = sources.flat_map(|source| &source.leaves).flat_map(|(&oid, leaf)| leaf.heaps_or(oid));
        let statistics = Statistics::read(connection, heaps)?;
        let gap_end = tables.writer.metadata.gaps.last().map(|gap| gap.until.lsn).unwrap_or_default();
        let order = |&table: &usize| {
            let header = tables.header(table);
            let last = results.last_comparison(table, header);
            let is_small = self.size(tables, table) == Size::Small;
            let is_stale = last.is_none_or(|last| self.is_stale(last, &statistics));
            let is_overdue = header.comparisons.overdue_since.is_some();
            let is_awaited = is_asked_for || is_overdue || !results.is_done_with(table);
            if header.source.as_ref().is_some_and(is_computed) && !(is_small || is_stale || is_awaited) {
                return None;
            }
            let is_due =
                is_stale || header.comparisons.failure.is_some() || (is_small && !self.request.follow);
            Order::new(table, &Standing { header, last, gap_end, is_due }, &statistics)
        };
        let mut orders: Vec<Order> = chosen.iter().filter_map(order).collect();
        let needs_snapshot = orders.iter().any(|order| !order.due.is_empty());
        let snapshot = match needs_snapshot.then(|| self.begin_snapshot(connection)).transpose() {
            // As when the server has no connection to spare. The streamed changes can still be committed.
            Err(error) if !matches!(error.kind(), ErrorKind::Connection | ErrorKind::Interrupted) => {
                for order in orders.extract_if(.., |order| !order.due.is_empty()) {
                    results.take_outcome(Outcome::unread(order, Verdict::Failed(error.clone())), tables);
                }
                None
            }
            other => other?.map(|(moment, snapshot)| (moment.into(), snapshot)),
        };
        Ok(Round { orders, observed: statistics.moment.into(), snapshot })
    }

    fn is_stale(&self, last: &Comparison, statistics: &Statistics) -> bool {
        let age = statistics.moment.now.time.0.saturating_sub(last.time.0);
        Duration::from_micros(age.unsigned_abs()) >= self.request.refresh_interval
    }

    fn begin_snapshot(&mut self, exporter: &mut Connection) -> Result<(Moment, Snapshot)> {
        let connect = || postgres::session(exporter.endpoint(), self.stop);
        let mut reader = self.connection.take().map_or_else(connect, Ok)?;
        reader.set_stop(self.stop);
        Moment::begin_snapshot(exporter, reader)
    }

    /// Takes a finished round's outcomes, and its connection if it had one.
    pub fn note_round(&mut self, outcomes: &[Outcome], connection: Option<Connection>) {
        if self.request.follow && connection.is_some() {
            self.connection = connection;
        }
        for Outcome { order, took, .. } in outcomes {
            if is_computed(&order.source) && *took > QUICK_VIEW {
                self.slow_views.insert(order.table);
            } else {
                self.slow_views.remove(&order.table);
            }
        }
    }
}

fn is_computed(source: &SourceTable) -> bool {
    source.compared == Some(Compared::Computed)
}
