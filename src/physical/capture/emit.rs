//! Hands one transaction to a consumer, as the rows that a slot would give for it.

use std::sync::Arc;

use super::held::{Held, Transaction};
use super::plan::{Alteration, Fate, Plan};
use crate::model::{Context, Lsn, Op, Result, Stamp, Stop};
use crate::physical::{Cluster, DiskLeaf, DiskTable, Scratch, Tables, View};
use crate::types::RowsBuilder;

pub trait Consumer {
    /// Comes once, with the tables at the position after which the changes begin.
    fn begin(&mut self, tables: &Tables, view: &View<'_>) -> Result<()>;
    /// Comes first for a transaction that may have changed the catalog.
    fn survey(&mut self, _tables: &Tables) -> Result<()> {
        Ok(())
    }
    /// Comes before the transaction's rows. The view is of its end.
    fn alter(
        &mut self,
        alteration: Alteration<'_>,
        position: Lsn,
        tables: &Tables,
        view: &View<'_>,
    ) -> Result<()>;
    fn truncate(&mut self, table: &Arc<DiskTable>, stamp: Stamp) -> Result<()>;
    fn row(&mut self, row: Row<'_>) -> Result<()>;
    /// With how many changes it had. An update of the key is one.
    fn commit(&mut self, stamp: Stamp, changes: u64) -> Result<()>;
}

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
}

impl Emitter<'_> {
    /// A tuple that is not there is empty.
    #[inline]
    fn change(
        &mut self,
        table: &Arc<DiskTable>,
        leaf: &DiskLeaf,
        old: &[u8],
        new: &[u8],
        view: &View<'_>,
    ) -> Result<()> {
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
            self.consumer.row(Row {
                table,
                leaf,
                op,
                stamp: self.stamp,
                tuple,
                before,
                view,
                scratch: &mut self.scratch,
            })?;
            self.stamp.seq += 1;
        }
        Ok(())
    }

    fn truncate(&mut self, table: &Arc<DiskTable>) -> Result<()> {
        self.consumer.truncate(table, self.stamp)?;
        (self.stamp.seq, self.changes) = (self.stamp.seq + 1, self.changes + 1);
        Ok(())
    }
}

/// `xids` are the transaction's, sorted.
pub(super) fn emit(
    cluster: &Cluster,
    (before, after): (&Tables, &Tables),
    plan: &Plan,
    (held, transaction): (&Held, Transaction),
    (stamp, xids): (Stamp, &[u32]),
    consumer: &mut dyn Consumer,
    stop: &Stop,
) -> Result<()> {
    let (mut view, last_view) = (View::new(cluster, &before.catalog), View::new(cluster, &after.catalog));
    if !std::ptr::eq(before, after) {
        consumer.survey(after)?;
    }
    let gone = plan.gone.iter().map(|&at| Alteration::Gone(&before.tables[at].name));
    let altered = plan.fates.iter().map(|&(at, fate)| match fate {
        Fate::Created => Alteration::Created(&after.tables[at]),
        Fate::Adjusted => Alteration::Adjusted(&after.tables[at]),
        Fate::Reloaded => Alteration::Reloaded(&after.tables[at]),
    });
    gone.chain(altered)
        .try_for_each(|alteration| consumer.alter(alteration, stamp.lsn, after, &last_view))?;

    let (mut emitter, is_incomplete) = (
        Emitter { consumer, stamp, changes: 0, scratch: Scratch::default(), stop },
        transaction.is_incomplete,
    );
    let (mut truncations, mut moves) = (plan.truncations.iter().peekable(), plan.moves.iter().peekable());
    let mut truncate_until = |emitter: &mut Emitter<'_>, lsn: Lsn| {
        std::iter::from_fn(|| truncations.next_if(|(at, _)| *at <= lsn))
            .try_for_each(|&(_, table)| emitter.truncate(&after.tables[table]))
    };
    let rows = || {
        truncate_until(&mut emitter, Lsn::default())?;
        for &((was, leaf), table, is_whole) in &plan.deletes {
            let leaf = &before.tables[was].leaves[leaf];
            cluster.tuples(leaf.file, None, (xids, (!is_whole).then_some(&[])), |tuple| {
                emitter.change(&after.tables[table], leaf, tuple, &[], &view)
            })?;
        }
        for &((table, leaf), is_whole) in &plan.inserts {
            let (table, leaf) = (&after.tables[table], &after.tables[table].leaves[leaf]);
            cluster.tuples(leaf.file, None, (&[], (!is_whole).then_some(xids)), |tuple| {
                emitter.change(table, leaf, &[], tuple, &last_view)
            })?;
        }
        held.read(transaction, |change| {
            let Some(&((table, leaf), _)) =
                plan.routes.get(&change.file).filter(|(_, range)| range.contains(&change.lsn))
            else {
                return Ok(());
            };
            truncate_until(&mut emitter, change.lsn)?;
            view.moved.extend(
                std::iter::from_fn(|| moves.next_if(|(at, ..)| *at <= change.lsn))
                    .map(|&(_, oid, file)| (oid, file)),
            );
            let (table, leaf) = (&after.tables[table], &after.tables[table].leaves[leaf]);
            emitter
                .change(table, leaf, change.old, change.new, &view)
                .context(|| format!("{}, at {}", leaf.name, change.lsn))
        })?;
        truncate_until(&mut emitter, stamp.lsn)
    };
    let xid = stamp.commit.unwrap_or_default().0;
    rows().context(|| format!("cannot decode transaction {xid}"))?;
    if is_incomplete && emitter.changes > 0 {
        tracing::warn!(
            "transaction {xid} began before the base, so only its result is given, as deletes and inserts"
        );
    }
    emitter.consumer.commit(stamp, emitter.changes)
}
