//! One round: its snapshot, that snapshot's place in the stream, and the comparison of its tables.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::correction::Correction;
use super::leaf::{Leaf, Source};
use super::order::Order;
use crate::lake::LeafRows;
use crate::model::{Control, Error, Lsn, Result, Transaction};
use crate::postgres::{Connection, Extent, Moment, RowHash, Setback, Snapshot};
use crate::schema::{Catalog, Compared};
use crate::source::changes::BatchSpool;

/// The rows that may differ are kept in memory up to this size, and then in a temporary file.
const SUSPECT_BYTES_IN_MEMORY: usize = 32 << 20;

/// A moment of the server, and where it lies among the lake's transactions: just before the first that it does not see.
pub struct Placed {
    pub moment: Moment,
    pub position: Lsn,
}

/// Some tables that are compared at one time.
pub struct Round {
    pub orders: Vec<Order>,
    /// When the statistics were read, which vouch for the leaves that are not due.
    pub observed: Placed,
    /// What the leaves that are due are read in, if there are any.
    pub snapshot: Option<(Placed, Snapshot)>,
}

/// How a round reads.
pub struct Settings {
    pub control: Control,
    pub seed: u64,
    pub lock_patience: Duration,
}

/// What a round has found of one table.
pub struct Outcome {
    pub order: Order,
    pub verdict: Verdict,
    pub took: Duration,
}

/// Whether a table could be compared.
pub enum Verdict {
    Compared(Findings),
    /// It has been altered or truncated meanwhile.
    Outdated,
    Failed(Error),
}

/// How a table differs from the source.
#[derive(Default)]
pub struct Findings {
    /// Some rows have been updated or deleted, even if others now have their values.
    pub has_lost_rows: bool,
    pub corrections: Vec<Correction>,
}

impl From<Moment> for Placed {
    fn from(moment: Moment) -> Self {
        Self { position: moment.now.lsn, moment }
    }
}

impl Outcome {
    pub fn unread(order: Order, verdict: Verdict) -> Self {
        Self { order, verdict, took: Duration::ZERO }
    }

    pub fn has_corrections(&self) -> bool {
        matches!(&self.verdict, Verdict::Compared(findings) if !findings.corrections.is_empty())
    }
}

impl Round {
    /// The later of its moments.
    pub fn last_placed(&self) -> &Placed {
        self.snapshot.as_ref().map_or(&self.observed, |(placed, _)| placed)
    }

    /// The round can run once the stream is here. A snapshot may see transactions after one that it does not.
    pub fn goal(&self) -> Lsn {
        self.snapshot.as_ref().map_or(self.observed.position, |(placed, _)| placed.moment.now.lsn)
    }

    /// Must be shown every transaction that the stream has had since the round began.
    pub fn place(&mut self, transactions: &[Transaction]) {
        for Placed { moment, position } in
            self.snapshot.iter_mut().map(|(placed, _)| placed).chain([&mut self.observed])
        {
            if let Some(unseen) =
                transactions.iter().find(|transaction| moment.unseen.contains(transaction.xid))
            {
                *position = unseen.lsn.previous().min(*position);
            }
        }
    }

    /// `rows` has those of each order's due leaves, from when the stream had passed the round's moments. Also returns
    /// the snapshot's connection, if that is still of use.
    pub fn run(self, rows: Vec<Vec<LeafRows>>, settings: &Settings) -> (Vec<Outcome>, Option<Connection>) {
        let Self { orders, observed, snapshot } = self;
        let spool = Mutex::new(BatchSpool::new(SUSPECT_BYTES_IN_MEMORY));
        let mut reading = snapshot.map(|(placed, mut snapshot)| {
            snapshot.connection.set_stop(&settings.control.stop);
            let catalog = Catalog::read(&mut snapshot.connection);
            (placed, snapshot, catalog)
        });
        let mut outcomes = Vec::new();
        for (mut order, rows) in orders.into_iter().zip(rows) {
            order.comparison.position = observed.position.max(order.since);
            let Some((placed, snapshot, catalog)) = reading.as_mut().filter(|_| !order.due.is_empty()) else {
                outcomes.push(Outcome::unread(order, Verdict::Compared(Findings::default())));
                continue;
            };
            let position = if order.reads_all_leaves() {
                placed.position
            } else {
                placed.position.min(observed.position)
            };
            order.comparison.position = position.max(order.since);
            let started = Instant::now();
            // A lost connection raises the stop, and must not pass for a signal with the next table.
            let control = Control { stop: settings.control.stop.child(), ..settings.control.clone() };
            let mut source = Source {
                snapshot,
                moment: &placed.moment,
                position: placed.position,
                lock_patience: settings.lock_patience,
                control: &control,
                spool: &spool,
            };
            let compared = catalog.as_ref().map_err(Error::clone);
            let verdict = match compared
                .and_then(|catalog| compare(&mut order, &rows, catalog, &mut source, settings.seed))
            {
                Ok(verdict) => verdict,
                Err(error) if Setback::of(&error) == Some(Setback::Changed) => Verdict::Outdated,
                Err(error) => Verdict::Failed(error),
            };
            outcomes.push(Outcome { order, verdict, took: started.elapsed() });
        }
        (outcomes, reading.and_then(|(_, snapshot, _)| snapshot.end().ok()))
    }
}

fn compare(
    order: &mut Order,
    rows: &[LeafRows],
    catalog: &Catalog,
    source: &mut Source<'_>,
    seed: u64,
) -> Result<Verdict> {
    let table = &order.source;
    let columns = Arc::from(table.columns());
    let is_repeatable = table.compared != Some(Compared::Computed);
    let hash = RowHash { columns: &columns, seed };
    let mut findings = Findings::default();
    for (due, rows) in order.due.iter().zip(rows) {
        let file = |oid| catalog.get(oid).map(|relation| relation.file);
        if file(table.oid).is_none() || file(due.oid) != table.leaves.get(&due.oid).map(|leaf| leaf.file) {
            return Ok(Verdict::Outdated);
        }
        let scans = source.snapshot.plan(&Extent::of_leaf(catalog, table, due.oid, &columns))?.concat();
        let leaf = Leaf {
            oid: due.oid,
            hash: &hash,
            scans: &scans,
            has_versions: is_repeatable && scans.iter().all(|scan| scan.pages().is_some()),
            is_repeatable,
            rows,
            seen_through: due.seen_through,
            earlier: due.earlier,
        };
        let found = source.compare(&leaf)?;
        order.comparison.leaves.entry(due.oid).and_modify(|leaf| leaf.recent = found.recent);
        findings.has_lost_rows |= found.has_lost_rows;
        findings.corrections.extend(found.correction);
    }
    Ok(Verdict::Compared(findings))
}
