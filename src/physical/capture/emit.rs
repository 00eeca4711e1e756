//! Hands one transaction to a consumer, as the rows that a slot would give for it.

use std::sync::Arc;

use super::held::{Held, Transaction};
use super::lineage::Move;
use super::pass::{NEVER, Pass, Route, Scan, Step, Target};
use super::plan::{Alteration, Fate, Plan};
use crate::model::{Context, Lsn, Op, Result, Stamp, Stop};
use crate::physical::{Cluster, DiskLeaf, DiskTable, Scratch, Tables, TupleFilter, View};
use crate::types::RowsBuilder;

/// Is added to the `_seq` of a change that a copy at the same position follows, whose `T` has -1.
const BEFORE_COPY: i64 = -(1 << 32);

/// Takes the changes that a capture decodes.
pub trait Consumer {
    /// Comes once, with the tables at the position after which the changes begin.
    fn begin(&mut self, tables: &Tables, view: &View<'_>) -> Result<()>;
    /// Comes first for a transaction that may have changed the catalog.
    fn note_catalog(&mut self, _tables: &Tables) -> Result<()> {
        Ok(())
    }
    /// Comes before the rows that the transaction gives in the table's new form, and after those in its old one. The view
    /// is of its end.
    fn alter(
        &mut self,
        alteration: Alteration<'_>,
        position: Lsn,
        tables: &Tables,
        view: &View<'_>,
    ) -> Result<()>;
    fn truncate(&mut self, table: &Arc<DiskTable>, stamp: Stamp) -> Result<()>;
    fn row(&mut self, row: Row<'_>) -> Result<()>;
    /// Comes before the commit of a transaction whose single changes are not known.
    fn note_net_result(&mut self, _position: Lsn, _reason: String) {}
    /// With how many changes it had. An update of the key is one.
    fn commit(&mut self, stamp: Stamp, changes: u64) -> Result<()>;
}

/// One changed row, which is decoded when it is pushed.
pub struct Row<'a> {
    pub table: &'a Arc<DiskTable>,
    pub leaf: &'a DiskLeaf,
    pub op: Op,
    pub stamp: Stamp,
    tuple: &'a [u8],
    /// The version that it replaces.
    before: Option<&'a [u8]>,
    view: &'a View<'a>,
    scratch: &'a mut Scratch,
}

impl Row<'_> {
    /// Pushes its cells, and does not end the row. A delete has its key alone, as from a slot.
    #[inline]
    pub fn push(&mut self, rows: &mut RowsBuilder) -> Result<()> {
        let only_key = self.op == Op::Delete && !self.leaf.decoder.is_full();
        self.leaf.decoder.push(self.tuple, only_key, self.view, self.scratch, rows)
    }

    /// The same for the whole version that it replaces, if there is one.
    pub fn push_before(&mut self, rows: &mut RowsBuilder) -> Result<bool> {
        self.before.map_or(Ok(false), |before| {
            self.leaf.decoder.push(before, false, self.view, self.scratch, rows).map(|()| true)
        })
    }
}

struct Emitter<'a> {
    consumer: &'a mut dyn Consumer,
    stamp: Stamp,
    changes: u64,
    scratch: Scratch,
    stop: &'a Stop,
    /// The transaction's, sorted.
    xids: &'a [u32],
    /// Of the transaction's end.
    last_view: &'a View<'a>,
}

impl Emitter<'_> {
    /// A tuple that is not there is empty.
    #[inline]
    fn change(&mut self, route: &Route, old: &[u8], new: &[u8], view: &View<'_>) -> Result<()> {
        let leaf = route.leaf();
        self.changes += 1;
        if self.changes.is_multiple_of(4096) {
            self.stop.check()?;
        }
        let is_update =
            !old.is_empty() && !new.is_empty() && leaf.decoder.same_key(old, new, view, &mut self.scratch)?;
        let rows = if is_update {
            [(Op::Update, new, Some(old)), (Op::Insert, &[][..], None)]
        } else {
            [(Op::Delete, old, Some(old)), (Op::Insert, new, None)]
        };
        for (op, tuple, before) in rows.into_iter().filter(|(_, tuple, _)| !tuple.is_empty()) {
            let stamp = self.next_stamp(&route.target);
            self.consumer.row(Row {
                table: &route.target.table,
                leaf,
                op,
                stamp,
                tuple,
                before,
                view,
                scratch: &mut self.scratch,
            })?;
        }
        Ok(())
    }

    #[inline]
    fn next_stamp(&mut self, target: &Target) -> Stamp {
        let seq = self.stamp.seq + if target.precedes_copy { BEFORE_COPY } else { 0 };
        self.stamp.seq += 1;
        Stamp { seq, ..self.stamp }
    }

    fn step(&mut self, step: &Step, view: &View<'_>) -> Result<()> {
        let xids = self.xids;
        let last_view = self.last_view;
        let filter = |scan: &Scan| match scan {
            Scan::BeforeTransaction => TupleFilter { without: xids, unless_without: None },
            Scan::AfterTransaction => TupleFilter::default(),
            Scan::Deleted => TupleFilter { without: xids, unless_without: Some(&[]) },
            Scan::Inserted => TupleFilter { without: &[], unless_without: Some(xids) },
        };
        match step {
            Step::Truncate(target) => {
                let stamp = self.next_stamp(target);
                self.changes += 1;
                self.consumer.truncate(&target.table, stamp)
            }
            Step::Delete(route, pages, scan) => {
                view.cluster.tuples(*pages, None, filter(scan), |tuple| self.change(route, tuple, &[], view))
            }
            Step::Insert(route, scan) => {
                view.cluster.tuples(route.leaf().file, None, filter(scan), |tuple| {
                    self.change(route, &[], tuple, last_view)
                })
            }
        }
    }

    /// `view` is of the transaction's start, and follows the `moves`.
    fn run(
        &mut self,
        pass: &Pass,
        mut moves: &[Move],
        held: &Held,
        transaction: &Transaction,
        mut view: View<'_>,
    ) -> Result<()> {
        if pass.is_empty() {
            return Ok(());
        }
        let mut move_until = |view: &mut View<'_>, lsn: Lsn| {
            while let Some((next, rest)) = moves.split_first().filter(|(next, _)| next.lsn <= lsn) {
                view.moved.insert(next.oid, next.file);
                moves = rest;
            }
        };
        let mut steps = pass.steps.iter().peekable();
        let mut reach = |emitter: &mut Self, view: &mut View<'_>, lsn: Lsn| {
            while let Some((at, step)) = steps.next_if(|(at, _)| *at <= lsn) {
                move_until(view, *at);
                emitter.step(step, view)?;
            }
            move_until(view, lsn);
            Ok(())
        };
        held.read(transaction, |change| {
            let Some(route) = pass.routes.get(&change.file).filter(|route| change.lsn < route.target.until)
            else {
                return Ok(());
            };
            reach(self, &mut view, change.lsn)?;
            self.change(route, change.old, change.new, &view)
                .context(|| format!("{}, at {}", route.leaf().name, change.lsn))
        })?;
        reach(self, &mut view, NEVER)
    }
}

/// A transaction that has committed.
#[derive(Clone, Copy)]
pub(super) struct Committed<'a> {
    /// The catalog before it and after it, which are the same unless it may have changed that.
    pub before: &'a Tables,
    pub after: &'a Tables,
    pub plan: &'a Plan,
    pub held: &'a Held,
    pub transaction: &'a Transaction,
    pub stamp: Stamp,
    /// Its own and its subtransactions', sorted.
    pub xids: &'a [u32],
}

pub(super) fn emit(
    cluster: &Cluster,
    committed: Committed<'_>,
    consumer: &mut dyn Consumer,
    stop: &Stop,
) -> Result<()> {
    let Committed { before, after, plan, held, transaction, stamp, xids } = committed;
    let last_view = View::new(cluster, &after.catalog);
    if !std::ptr::eq(before, after) {
        consumer.note_catalog(after)?;
    }
    let xid = stamp.commit.unwrap_or_default().0;
    let mut emitter = Emitter {
        consumer,
        stamp,
        changes: 0,
        scratch: Scratch::default(),
        stop,
        xids,
        last_view: &last_view,
    };
    let run = |emitter: &mut Emitter<'_>, pass: &Pass| {
        let ran = emitter.run(pass, &plan.moves, held, transaction, View::new(cluster, &before.catalog));
        ran.context(|| format!("cannot decode transaction {xid}"))
    };
    run(&mut emitter, &plan.former)?;
    let gone = plan
        .gone
        .iter()
        .map(|&(at, is_changed)| Alteration::Gone { name: &before.tables[at].name, is_changed });
    let altered = plan.fates.iter().map(|&(at, fate)| match fate {
        Fate::Created => Alteration::Created(&after.tables[at]),
        Fate::Adjusted => Alteration::Adjusted(&after.tables[at]),
        Fate::Reloaded => Alteration::Reloaded(&after.tables[at]),
    });
    gone.chain(altered)
        .try_for_each(|alteration| emitter.consumer.alter(alteration, stamp.lsn, after, &last_view))?;
    run(&mut emitter, &plan.current)?;
    if transaction.is_incomplete && emitter.changes > 0 {
        let reason = format!(
            "transaction {xid} began before the base, so only its result is given, as deletes and inserts"
        );
        emitter.consumer.note_net_result(stamp.lsn, reason);
    }
    emitter.consumer.commit(stamp, emitter.changes)
}
