//! What a transaction has done to each table, by the catalog before it and after it, and the files in between.

use std::collections::HashMap;
use std::sync::Arc;

use super::held::Transaction;
use super::lineage::{Files, Lineage, Move, Origin, Youth};
use super::pass::{NEVER, Pass, Scan, Step, Target};
use crate::model::{Lsn, TableName};
use crate::physical::{DiskLeaf, DiskTable, RelFileLocator, Tables};

/// What has become of the table of one name.
pub enum Alteration<'a> {
    /// It has been dropped or renamed, or cannot be read any more.
    Gone {
        name: &'a TableName,
        /// The same transaction's changes to it have been given.
        is_changed: bool,
    },
    /// Its rows follow as changes.
    Created(&'a Arc<DiskTable>),
    /// Its rows stay what they were, and are NULL in any new column.
    Adjusted(&'a Arc<DiskTable>),
    /// Any row may differ, and the view has them all. No changes follow, though some may have come before.
    Reloaded(&'a Arc<DiskTable>),
}

/// An [`Alteration`] of a table that the transaction leaves.
#[derive(Clone, Copy)]
pub enum Fate {
    Created,
    Adjusted,
    Reloaded,
}

/// How one transaction's changes are given.
#[derive(Default)]
pub struct Plan {
    /// By their places before, each with whether `former` has changes of it.
    pub gone: Vec<(usize, bool)>,
    /// By their places afterwards.
    pub fates: Vec<(usize, Fate)>,
    /// The changes that tables have had before they went or were reloaded, in the columns that they had then.
    pub former: Pass,
    /// Those of the other tables, in the columns that they have afterwards.
    pub current: Pass,
    /// In order, where the pages of relations are to be read.
    pub moves: Vec<Move>,
}

struct Planner<'a> {
    plan: Plan,
    before: &'a Tables,
    after: &'a Tables,
    transaction: &'a Transaction,
    files: Files<'a>,
}

/// How a partition leaves its table.
#[derive(Clone, Copy, PartialEq)]
enum Departure {
    /// Before the transaction has changed any of its rows.
    Unchanged,
    /// After the change there, which is its last.
    After(Lsn),
}

impl Plan {
    pub fn steady(tables: &Tables) -> Self {
        let mut plan = Self::default();
        for target in tables.tables.iter().map(Target::of) {
            let leaves = target.table.leaves.iter().enumerate();
            plan.current.routes.extend(leaves.map(|(place, leaf)| (leaf.file, target.route(place))));
        }
        plan
    }

    pub(super) fn new(
        before: &Tables,
        after: &Tables,
        transaction: &Transaction,
        young: &HashMap<RelFileLocator, Youth>,
    ) -> Self {
        let files = Files::new(before, transaction, young);
        let plan = Self { moves: files.page_moves(), ..Self::default() };
        let mut planner = Planner { plan, before, after, transaction, files };
        let mut olds: HashMap<_, _> =
            before.tables.iter().enumerate().map(|(at, table)| (&table.name, at)).collect();
        for (at, new) in after.tables.iter().enumerate() {
            let namesake = olds.remove(&new.name).map(|old| &before.tables[old]);
            let old = namesake.filter(|old| old.oid == new.oid);
            let fate = planner.table(old, new);
            let is_adjusted = matches!(fate, Fate::Adjusted);
            if let Some(replaced) = namesake.filter(|_| !is_adjusted) {
                planner.route_former(replaced, true);
            }
            planner.plan.fates.extend((!is_adjusted || old != Some(new)).then_some((at, fate)));
        }
        for at in olds.into_values() {
            let old = &before.tables[at];
            // An extension that moves rows away deletes or truncates them here, and they are not gone.
            let has_moved = |leaf: &DiskLeaf| {
                after.catalog.relations.get(leaf.oid).is_some_and(|now| now.storage.is_elsewhere())
            };
            let is_changed = !old.leaves.iter().any(has_moved) && planner.route_former(old, false);
            planner.plan.gone.push((at, is_changed));
        }
        let mut plan = planner.plan;
        plan.gone.sort_unstable();
        plan.former.steps.sort_by_key(|(lsn, _)| *lsn);
        plan.current.steps.sort_by_key(|(lsn, _)| *lsn);
        plan
    }
}

impl Planner<'_> {
    /// `None` if the WAL does not tell how the leaf came to have its rows.
    fn lineage(&self, leaf: &DiskLeaf) -> Option<Lineage> {
        let lineage = self.files.lineage(leaf.oid);
        // TimescaleDB merges and splits chunks by what looks like VACUUM FULL.
        let is_chunk =
            self.after.catalog.relations.get(leaf.oid).is_some_and(|now| now.chunk_version.is_some());
        let is_known = lineage.lost.is_none()
            && !(is_chunk && lineage.is_rewritten())
            && lineage.stretches.last()?.file == leaf.file
            && (!self.transaction.is_incomplete || lineage.stretches.len() == 1);
        is_known.then_some(lineage)
    }

    /// Whether the catalog at the transaction's end would misread a row that it has updated or deleted: by a key that
    /// was not unique then, or without a default that a rewrite has since put into the rows.
    fn is_misread(&self, old: Option<&DiskLeaf>, new: &DiskLeaf, lineage: &Lineage) -> bool {
        let touched =
            lineage.stretches.iter().filter_map(|stretch| self.transaction.touched.get(&stretch.file));
        let Some(first) = touched.filter_map(|touched| touched.first_replaced).min() else { return false };
        let is_young = |index: u32| match old {
            Some(old) => self.before.catalog.key_index(old.oid) != Some(index),
            None => !self.transaction.classes.iter().any(|class| class.oid == index && class.lsn < first),
        };
        self.after.catalog.key_index(new.oid).is_some_and(is_young)
            || old.is_some_and(|old| !old.decoder.has_defaults_of(&new.decoder))
    }

    /// Whether the leaf was there before, but not in this table.
    fn is_foreign(&self, old: Option<&Arc<DiskTable>>, leaf: &DiskLeaf) -> bool {
        self.before.catalog.relations.get(leaf.oid).is_some()
            && old.is_none_or(|old| old.leaf(leaf.oid).is_none())
    }

    fn table(&mut self, old: Option<&Arc<DiskTable>>, new: &Arc<DiskTable>) -> Fate {
        let lineages: Option<Vec<_>> = new.leaves.iter().map(|leaf| self.lineage(leaf)).collect();
        let Some(lineages) = lineages else { return Fate::Reloaded };
        let is_misread = |(leaf, lineage): (&DiskLeaf, &Lineage)| {
            !self.is_foreign(old, leaf)
                && self.is_misread(old.and_then(|old| old.leaf(leaf.oid)), leaf, lineage)
        };
        // A rewrite also hides the default of a column that the same transaction has added.
        let is_rewritten = || lineages.iter().any(Lineage::is_rewritten);
        let is_wider = |old: &Arc<DiskTable>| {
            new.attributes.iter().any(|now| old.attributes.iter().all(|was| was.number != now.number))
        };
        if new.leaves.iter().zip(&lineages).any(is_misread) || (old.is_some_and(is_wider) && is_rewritten()) {
            return Fate::Reloaded;
        }
        let target = Target::of(new);
        let Some(old) = old else {
            if new.leaves.iter().any(|leaf| self.is_foreign(None, leaf)) || self.transaction.is_incomplete {
                return Fate::Reloaded;
            }
            self.plan.current.route_all(&target, &lineages);
            return Fate::Created;
        };
        if !keeps_rows(old, new) {
            return Fate::Reloaded;
        }
        let has_same_leaves = old.leaves.len() == new.leaves.len()
            && old.leaves.iter().all(|leaf| new.leaf(leaf.oid).is_some());
        if has_same_leaves
            && !self.transaction.is_incomplete
            && self.plan.current.route_together(&target, &lineages)
        {
            return Fate::Adjusted;
        }
        self.route_partitions(old, &target, &lineages)
    }

    /// For a table whose partitions have come, gone or been truncated apart, or whose changes are not all held.
    fn route_partitions(&mut self, old: &Arc<DiskTable>, target: &Target, lineages: &[Lineage]) -> Fate {
        let new = &target.table;
        let is_incomplete = self.transaction.is_incomplete;
        let leaving = old.leaves.iter().enumerate().filter(|(_, leaf)| new.leaf(leaf.oid).is_none());
        let leaving: Option<Vec<_>> =
            leaving.map(|(place, leaf)| Some((place, self.departure(leaf)?))).collect();
        let Some(leaving) = leaving else { return Fate::Reloaded };
        let staying = || new.leaves.iter().zip(lineages).filter(|(leaf, _)| old.leaf(leaf.oid).is_some());
        let last_cuts =
            || staying().filter_map(|(_, lineage)| Some((lineage, lineage.truncations().last()?)));
        let emptied = leaving.len() + last_cuts().count();
        // Deletes that a scan finds have the old columns.
        if (is_incomplete || emptied > 0) && old.attributes != new.attributes {
            return Fate::Reloaded;
        }
        let is_truncated = emptied > 0
            && emptied == old.leaves.len()
            && leaving.iter().all(|(_, departure)| *departure == Departure::Unchanged)
            && last_cuts().all(|(lineage, cut)| lineage.last_change_before(cut).is_none());
        let is_foreign: Vec<_> = new.leaves.iter().map(|leaf| self.is_foreign(Some(old), leaf)).collect();
        let pass = &mut self.plan.current;
        if is_truncated {
            pass.steps.push((Lsn::default(), Step::Truncate(target.clone())));
        }
        for (place, departure) in leaving.into_iter().filter(|_| !is_truncated) {
            let route = target.route_from(old, place);
            let file = route.leaf().file;
            pass.steps.push(match departure {
                Departure::Unchanged => (Lsn::default(), Step::Delete(route, file, Scan::BeforeTransaction)),
                Departure::After(last) => {
                    pass.routes.insert(file, route.clone());
                    (last.next(), Step::Delete(route, file, Scan::AfterTransaction))
                }
            });
        }
        for (place, (leaf, lineage)) in new.leaves.iter().zip(lineages).enumerate() {
            let route = target.route(place);
            let was =
                old.leaves.iter().position(|was| was.oid == leaf.oid).map(|was| target.route_from(old, was));
            // The rows that a scan finds are those of the transaction's end, so they come last.
            match was {
                Some(was) if is_incomplete => {
                    pass.steps.push((Lsn::default(), Step::Delete(was, leaf.file, Scan::Deleted)));
                    pass.steps.push((NEVER, Step::Insert(route, Scan::Inserted)));
                }
                None if is_incomplete || is_foreign[place] => {
                    pass.steps.push((NEVER, Step::Insert(route, Scan::AfterTransaction)))
                }
                Some(_) if is_truncated => pass.route(&route, lineage),
                was => pass.route_alone(&route, was.as_ref().unwrap_or(&route), lineage),
            }
        }
        Fate::Adjusted
    }

    /// `None` if the pages cannot show which rows the partition had when it left.
    fn departure(&self, leaf: &DiskLeaf) -> Option<Departure> {
        let lineage = self.files.lineage(leaf.oid);
        let classes = self.transaction.classes.iter();
        let detached = classes.filter(|class| class.oid == leaf.oid).find(|class| !class.is_partition);
        let left = detached.map_or(NEVER, |class| class.lsn);
        let touched =
            || lineage.stretches.iter().filter_map(|stretch| self.transaction.touched.get(&stretch.file));
        if self.transaction.is_incomplete || touched().all(|touched| touched.first > left) {
            return Some(Departure::Unchanged);
        }
        let last = touched().map(|touched| touched.last).max()?;
        (lineage.stretches.len() == 1 && lineage.lost.is_none() && last < left)
            .then_some(Departure::After(last))
    }

    /// Routes the changes of a table that goes or is replaced, for as long as its old form can read them. Says whether
    /// it has any.
    fn route_former(&mut self, old: &Arc<DiskTable>, precedes_copy: bool) -> bool {
        let before_rewrite = |leaf: &DiskLeaf| {
            let mut lineage = self.files.lineage(leaf.oid);
            let rewrite = lineage.stretches.iter().position(|stretch| stretch.origin == Origin::Rewrite);
            lineage.stretches.truncate(rewrite.unwrap_or(usize::MAX));
            lineage
        };
        let lineages: Vec<_> = old.leaves.iter().map(before_rewrite).collect();
        let keys: Vec<_> =
            old.leaves.iter().filter_map(|leaf| self.before.catalog.key_index(leaf.oid)).collect();
        let mut classes = self.transaction.classes.iter();
        let outdating = classes.find(|class| match class.row {
            None => keys.contains(&class.oid),
            Some(_) => class.is_widened && (class.is_composite || old.leaf(class.oid).is_some()),
        });
        // After a swap, what is written to the old file is another table's.
        let lost = lineages.iter().filter_map(|lineage| lineage.lost);
        let until = lost.chain(outdating.map(|class| class.lsn)).min().unwrap_or(NEVER);
        let stretches = lineages.iter().flat_map(|lineage| &lineage.stretches);
        let mut touched = stretches.filter_map(|stretch| self.transaction.touched.get(&stretch.file));
        let is_changed = !self.transaction.is_incomplete && touched.any(|touched| touched.first < until);
        if is_changed {
            self.plan.former.route_all(&Target { table: Arc::clone(old), precedes_copy, until }, &lineages);
        }
        is_changed
    }
}

/// Whether a consumer that knows columns by name still has the right rows.
fn keeps_rows(old: &DiskTable, new: &DiskTable) -> bool {
    let find = |table: &DiskTable, number: i16| table.attributes.iter().position(|one| one.number == number);
    let mut added = Vec::new();
    for (at, now) in new.attributes.iter().enumerate() {
        match find(old, now.number).map(|was| &old.attributes[was].column) {
            Some(was) if was.name == now.column.name && now.column.pg_type.holds_values_of(&was.pg_type) => {}
            None if old.attributes.iter().all(|was| was.column.name != now.column.name) => added.push(at),
            _ => return false,
        }
    }
    let is_dropped = |&column: &usize| find(new, old.attributes[column].number).is_none();
    if old.leaves.iter().any(|leaf| leaf.decoder.key().iter().any(is_dropped)) {
        return false;
    }
    let keeps_values = |leaf: &DiskLeaf| {
        added.iter().all(|&column| leaf.decoder.is_null_in_older_rows(column))
            && old.leaf(leaf.oid).is_none_or(|was| was.decoder.has_expressions_of(&leaf.decoder))
    };
    new.leaves.iter().all(keeps_values)
}
