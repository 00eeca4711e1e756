//! One reading of a transaction's held changes: whose each file's are, and what comes between them.

use std::sync::Arc;

use super::lineage::Lineage;
use crate::model::Lsn;
use crate::physical::{DiskLeaf, DiskTable, RelFileLocator};

pub const NEVER: Lsn = Lsn(u64::MAX);

/// Which table each file's changes are given for, and the steps between them.
#[derive(Default)]
pub struct Pass {
    pub routes: hashbrown::HashMap<RelFileLocator, Route>,
    /// Each comes before the changes from its position on.
    pub steps: Vec<(Lsn, Step)>,
}

/// The table that changes are given for.
#[derive(Clone)]
pub struct Target {
    pub table: Arc<DiskTable>,
    /// A copy of the table follows, at the same position.
    pub precedes_copy: bool,
    /// Later changes are not given.
    pub until: Lsn,
}

/// The target of one leaf, and how its tuples are decoded.
#[derive(Clone)]
pub struct Route {
    pub target: Target,
    /// The form of the table that has the leaf, and the leaf's place in it.
    holder: Arc<DiskTable>,
    place: usize,
}

/// Changes that have no WAL record of their own.
pub enum Step {
    Truncate(Target),
    /// The rows that a scan of these pages finds.
    Delete(Route, RelFileLocator, Scan),
    Insert(Route, Scan),
}

/// Which rows of a file are wanted.
#[derive(Clone, Copy)]
pub enum Scan {
    BeforeTransaction,
    AfterTransaction,
    Deleted,
    Inserted,
}

impl Target {
    pub fn of(table: &Arc<DiskTable>) -> Self {
        Self { table: Arc::clone(table), precedes_copy: false, until: NEVER }
    }

    /// For a leaf of the table itself.
    pub fn route(&self, place: usize) -> Route {
        self.route_from(&self.table, place)
    }

    /// For a leaf of an earlier form of the table, with the same columns.
    pub fn route_from(&self, holder: &Arc<DiskTable>, place: usize) -> Route {
        Route { target: self.clone(), holder: Arc::clone(holder), place }
    }
}

impl Route {
    #[inline]
    pub fn leaf(&self) -> &DiskLeaf {
        &self.holder.leaves[self.place]
    }
}

impl Pass {
    pub fn is_empty(&self) -> bool {
        self.routes.is_empty() && self.steps.is_empty()
    }

    pub fn route(&mut self, route: &Route, lineage: &Lineage) {
        self.routes.extend(lineage.stretches.iter().map(|stretch| (stretch.file, route.clone())));
    }

    /// Routes all leaves if they have only been truncated together. The table then counts as truncated where the first
    /// one was each time.
    pub fn route_together(&mut self, target: &Target, lineages: &[Lineage]) -> bool {
        let cuts: Vec<Vec<Lsn>> = lineages.iter().map(|lineage| lineage.truncations().collect()).collect();
        let rounds = cuts.first().map_or(0, Vec::len);
        if cuts.iter().any(|own| own.len() != rounds) {
            return false;
        }
        let firsts: Vec<Lsn> =
            (0..rounds).filter_map(|round| cuts.iter().map(|own| own[round]).min()).collect();
        let is_changed_between = |(lineage, own): (&Lineage, &Vec<Lsn>)| {
            own.iter().zip(&firsts).any(|(&cut, &first)| lineage.last_change_before(cut) > Some(first))
        };
        if lineages.iter().zip(&cuts).any(is_changed_between) {
            return false;
        }
        lineages.iter().enumerate().for_each(|(place, lineage)| self.route(&target.route(place), lineage));
        let given = firsts.into_iter().filter(|&lsn| lsn < target.until);
        self.steps.extend(given.map(|lsn| (lsn, Step::Truncate(target.clone()))));
        true
    }

    /// Routes a leaf that loses its rows one by one at each truncation. `first` reads the file that it had at first.
    pub fn route_alone(&mut self, route: &Route, first: &Route, lineage: &Lineage) {
        self.route(route, lineage);
        for (at, pair) in lineage.stretches.windows(2).enumerate() {
            if let Some(lsn) = pair[1].truncation().filter(|&lsn| lsn < route.target.until) {
                let reader = if at == 0 { first } else { route };
                self.steps.push((lsn, Step::Delete(reader.clone(), pair[0].pages, Scan::AfterTransaction)));
            }
        }
    }

    /// Routes all leaves of a table, which are the same before and after.
    pub fn route_all(&mut self, target: &Target, lineages: &[Lineage]) {
        if !self.route_together(target, lineages) {
            for (place, lineage) in lineages.iter().enumerate() {
                let route = target.route(place);
                self.route_alone(&route, &route, lineage);
            }
        }
    }
}
