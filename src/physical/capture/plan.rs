//! What a transaction has done to each table, by the catalog before it and after it, and the files in between.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::Youth;
use super::held::Transaction;
use crate::model::{Lsn, Result, TableName};
use crate::physical::{DiskLeaf, DiskTable, RelFileLocator, Scratch, Tables, Toast};
use crate::types::RowsBuilder;

/// What has become of the table of one name.
pub enum Alteration<'a> {
    /// It has been dropped or renamed, or cannot be read any more.
    Gone(&'a TableName),
    /// Its rows follow as changes.
    Created(&'a Arc<DiskTable>),
    /// Its rows stay what they were, and are NULL in any new column.
    Adjusted(&'a Arc<DiskTable>),
    /// Any row may differ, and the view has them all. No changes follow.
    Reloaded(&'a Arc<DiskTable>),
}

#[derive(Clone, Copy)]
pub enum Fate {
    Created,
    Adjusted,
    Reloaded,
}

const NEVER: Lsn = Lsn(u64::MAX);

/// A table's place among those of a catalog, and a leaf's in it.
pub type Place = (usize, usize);

#[derive(Default)]
pub struct Plan {
    /// By their places before.
    pub gone: Vec<usize>,
    /// By their places afterwards, as is the rest unless it says otherwise.
    pub fates: Vec<(usize, Fate)>,
    /// Whose changes each file has, and between which positions they count.
    pub routes: hashbrown::HashMap<RelFileLocator, (Place, Range<Lsn>)>,
    /// In order.
    pub truncations: Vec<(Lsn, usize)>,
    /// The leaves, by their places before, whose deletes a scan finds, and the table that they are of afterwards.
    /// With `true` they lose all their rows.
    pub deletes: Vec<(Place, usize, bool)>,
    /// Those whose inserts it finds. With `true` all their rows are new to the table.
    pub inserts: Vec<(Place, bool)>,
    /// In order, the files that relations have been given, by oid.
    pub moves: Vec<(Lsn, u32, RelFileLocator)>,
}

/// The files that a leaf has had in a transaction, each with the position at which a truncation gave it, if one did.
type Lineage = Vec<(RelFileLocator, Option<Lsn>)>;

struct Planner<'a> {
    plan: Plan,
    before: &'a Tables,
    after: &'a Tables,
    transaction: &'a Transaction,
    young: &'a HashMap<RelFileLocator, Youth>,
    /// The files that were filled to take another's place.
    transient: Vec<RelFileLocator>,
}

impl Plan {
    pub fn steady(tables: &Tables) -> Self {
        let leaves = tables.tables.iter().enumerate().flat_map(|(at, table)| {
            table
                .leaves
                .iter()
                .enumerate()
                .map(move |(leaf, of)| (of.file, ((at, leaf), Lsn::default()..NEVER)))
        });
        Self { routes: leaves.collect(), ..Self::default() }
    }

    pub(super) fn new(
        before: &Tables,
        after: &Tables,
        transaction: &Transaction,
        young: &HashMap<RelFileLocator, Youth>,
    ) -> Result<Self> {
        let mut planner =
            Planner { plan: Self::default(), before, after, transaction, young, transient: Vec::new() };
        for (lsn, class) in transaction.classes.iter().filter(|(_, class)| class.file != 0) {
            let tablespace = if class.tablespace == 0 { after.database.tablespace } else { class.tablespace };
            let file = RelFileLocator { tablespace, database: after.database.oid, file: class.file };
            planner.plan.moves.push((*lsn, class.oid, file));
            planner.transient.extend((class.rewrite != 0).then_some(file));
        }
        let mut olds: HashMap<_, _> =
            before.tables.iter().enumerate().map(|(at, table)| (&table.name, at)).collect();
        for (at, new) in after.tables.iter().enumerate() {
            let old = olds
                .remove(&new.name)
                .map(|old| (old, &*before.tables[old]))
                .filter(|(_, old)| old.oid == new.oid);
            let fate = planner.table(old, (at, new))?;
            let is_same = matches!(fate, Fate::Adjusted) && old.is_some_and(|(_, old)| *old == **new);
            planner.plan.fates.extend((!is_same).then_some((at, fate)));
        }
        planner.plan.gone.extend(olds.into_values());
        planner.plan.truncations.sort_unstable();
        Ok(planner.plan)
    }
}

impl Planner<'_> {
    /// `None` if the WAL does not tell how the leaf came to have its rows.
    fn lineage(&self, leaf: &DiskLeaf) -> Option<Lineage> {
        let mut lineage = Lineage::from_iter(self.before.catalog.file(leaf.oid).map(|file| (file, None)));
        for &(lsn, _, file) in self.plan.moves.iter().filter(|(_, oid, _)| *oid == leaf.oid) {
            let (youth, is_transient) =
                (self.young.get(&file).copied().unwrap_or_default(), self.transient.contains(&file));
            match lineage.last() {
                Some(&(last, _)) if last == file => {}
                // ALTER TABLE inserts rows that it has computed. VACUUM FULL and CLUSTER write whole pages of the same ones.
                Some(_) if is_transient && youth.has_inserts => return None,
                Some(&(last, _))
                    if !is_transient && !youth.has_copies && last.tablespace == file.tablespace =>
                {
                    lineage.push((file, Some(lsn)))
                }
                _ => lineage.push((file, None)),
            }
        }
        let is_known =
            lineage.last()?.0 == leaf.file && (!self.transaction.is_incomplete || lineage.len() == 1);
        is_known.then_some(lineage)
    }

    /// Whether the catalog at the transaction's end would misread a row that it has updated or deleted: by a key that
    /// was not unique then, or without a default that a rewrite has since put into the rows.
    fn is_misread(&self, old: Option<&DiskLeaf>, new: &DiskLeaf, lineage: &Lineage) -> bool {
        let first = lineage.iter().filter_map(|(file, _)| self.transaction.replaced.get(file)).min();
        let Some(first) = first else { return false };
        let is_young = |index: u32| match old {
            Some(old) => self.before.catalog.key_index(old.oid) != Some(index),
            None => !self.transaction.classes.iter().any(|(lsn, class)| class.oid == index && lsn < first),
        };
        self.after.catalog.key_index(new.oid).is_some_and(is_young)
            || old.is_some_and(|old| !old.decoder.has_defaults_of(&new.decoder))
    }

    fn table(&mut self, old: Option<(usize, &DiskTable)>, (at, new): (usize, &DiskTable)) -> Result<Fate> {
        let lineages: Option<Vec<_>> = new.leaves.iter().map(|leaf| self.lineage(leaf)).collect();
        let is_foreign = |leaf: &DiskLeaf| {
            self.before.catalog.relations.get(leaf.oid).is_some()
                && old.is_none_or(|(_, old)| old.leaf(leaf.oid).is_none())
        };
        let Some(lineages) = lineages else { return Ok(Fate::Reloaded) };
        let is_misread = |(leaf, lineage): (&DiskLeaf, &Lineage)| {
            !is_foreign(leaf) && self.is_misread(old.and_then(|(_, old)| old.leaf(leaf.oid)), leaf, lineage)
        };
        // A rewrite also hides the default of a column that the same transaction has added.
        let is_rewritten = || lineages.iter().flatten().any(|(file, _)| self.transient.contains(file));
        let is_wider = |(_, old): (_, &DiskTable)| {
            new.attributes.iter().any(|now| old.attributes.iter().all(|was| was.number != now.number))
        };
        if new.leaves.iter().zip(&lineages).any(is_misread) || (old.is_some_and(is_wider) && is_rewritten()) {
            return Ok(Fate::Reloaded);
        }
        let is_truncated = |lineage: &Lineage| lineage.iter().any(|(_, truncated)| truncated.is_some());
        let stays = |leaf: &DiskLeaf| {
            new.leaves
                .iter()
                .zip(&lineages)
                .any(|(now, lineage)| now.oid == leaf.oid && !is_truncated(lineage))
        };
        let Some((was, old)) = old else {
            if new.leaves.iter().any(is_foreign) || self.transaction.is_incomplete {
                return Ok(Fate::Reloaded);
            }
            if !self.route_together(at, &lineages) {
                lineages.iter().enumerate().for_each(|(leaf, lineage)| self.route_last((at, leaf), lineage));
            }
            return Ok(Fate::Created);
        };
        if !keeps_rows(old, new)? {
            return Ok(Fate::Reloaded);
        }
        let has_same_leaves = old.leaves.len() == new.leaves.len()
            && old.leaves.iter().all(|leaf| new.leaf(leaf.oid).is_some());
        if has_same_leaves && !self.transaction.is_incomplete && self.route_together(at, &lineages) {
            return Ok(Fate::Adjusted);
        }
        let leaving: Vec<usize> = (0..old.leaves.len()).filter(|&leaf| !stays(&old.leaves[leaf])).collect();
        // Deletes that a scan finds have the old columns.
        let is_scanned = self.transaction.is_incomplete || !leaving.is_empty();
        if is_scanned && old.attributes != new.attributes {
            return Ok(Fate::Reloaded);
        }
        match leaving.len() {
            count @ 1.. if count == old.leaves.len() => self.plan.truncations.push((Lsn::default(), at)),
            _ => self.plan.deletes.extend(leaving.iter().map(|&leaf| ((was, leaf), at, true))),
        }
        if self.transaction.is_incomplete {
            self.plan.deletes.extend(
                (0..old.leaves.len())
                    .filter(|leaf| !leaving.contains(leaf))
                    .map(|leaf| ((was, leaf), at, false)),
            );
        }
        for (place, (leaf, lineage)) in new.leaves.iter().zip(&lineages).enumerate() {
            match is_foreign(leaf) || self.transaction.is_incomplete {
                true => self.plan.inserts.push(((at, place), old.leaf(leaf.oid).is_none())),
                false => self.route_last((at, place), lineage),
            }
        }
        Ok(Fate::Adjusted)
    }

    fn route(&mut self, file: RelFileLocator, place: Place, until: Lsn) {
        let emptied = self.young.get(&file).map_or(Lsn::default(), |youth| youth.emptied);
        self.plan.routes.insert(file, (place, emptied..until));
    }

    /// If all leaves have been truncated equally often, the table counts as truncated where the first one was each time.
    fn route_together(&mut self, table: usize, lineages: &[Lineage]) -> bool {
        let cuts =
            |lineage: &Lineage| lineage.iter().filter_map(|(_, truncated)| *truncated).collect::<Vec<_>>();
        let mut firsts = lineages.first().map(cuts).unwrap_or_default();
        for others in lineages.iter().map(cuts) {
            if others.len() != firsts.len() {
                return false;
            }
            firsts.iter_mut().zip(others).for_each(|(first, other)| *first = other.min(*first));
        }
        for (leaf, lineage) in lineages.iter().enumerate() {
            let mut round = 0;
            for &(file, truncated) in lineage {
                round += usize::from(truncated.is_some());
                self.route(file, (table, leaf), firsts.get(round).copied().unwrap_or(NEVER));
            }
        }
        self.plan.truncations.extend(firsts.into_iter().map(|lsn| (lsn, table)));
        true
    }

    /// Otherwise a partition loses its rows before any change, so those that its truncation has undone are left out.
    fn route_last(&mut self, place: Place, lineage: &Lineage) {
        let first = lineage.iter().rposition(|(_, truncated)| truncated.is_some()).unwrap_or(0);
        lineage[first..].iter().for_each(|&(file, _)| self.route(file, place, NEVER));
    }
}

/// Whether a consumer that knows columns by name still has the right rows.
fn keeps_rows(old: &DiskTable, new: &DiskTable) -> Result<bool> {
    let (mut added, find) = (Vec::new(), |table: &DiskTable, number: i16| {
        table.attributes.iter().position(|one| one.number == number)
    });
    for (at, now) in new.attributes.iter().enumerate() {
        match find(old, now.number).map(|was| &old.attributes[was].column) {
            Some(was) if was.name == now.column.name && now.column.pg_type.holds_values_of(&was.pg_type) => {}
            None if old.attributes.iter().all(|was| was.column.name != now.column.name) => added.push(at),
            _ => return Ok(false),
        }
    }
    let is_dropped = |&column: &usize| find(new, old.attributes[column].number).is_none();
    if old.leaves.iter().any(|leaf| leaf.decoder.key().iter().any(is_dropped)) {
        return Ok(false);
    }
    // A tuple with no values at all shows what old rows hold in the new columns.
    let mut bare = [0; 24];
    bare[22] = 24;
    for leaf in new.leaves.iter().filter(|_| !added.is_empty()) {
        let mut rows = RowsBuilder::new(leaf.decoder.columns());
        leaf.decoder.push(&bare, false, &NoToast, &mut Scratch::default(), &mut rows)?;
        rows.end_row();
        let rows = rows.finish()?;
        if rows.rescued_values > 0
            || added.iter().any(|&column| rows.columns[column].logical_null_count() == 0)
        {
            return Ok(false);
        }
    }
    Ok(true)
}

struct NoToast;

impl Toast for NoToast {
    fn fetch(&self, _: u32, value: u32, _: usize, _: &mut Vec<u8>) -> Result<()> {
        Err(crate::model::Error::malformed(format!("a default is said to be the large value {value}")))
    }
}
