//! A database's relations, and how they descend from each other.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use super::{Derivation, Storage};
use crate::model::{Namespace, TableName};

/// A relation's `relkind`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RelationKind {
    Table,
    Partitioned,
    MaterializedView,
    View,
    Foreign,
}

/// A table, a view or a foreign table, as `pg_class` describes it.
#[derive(Clone, Debug)]
pub struct Relation {
    pub oid: u32,
    pub name: TableName,
    pub kind: RelationKind,
    /// For a partition: the oid of its parent, and the `xmin` of its row in `pg_inherits`.
    pub parent: Option<(u32, u32)>,
    pub schema_oid: u32,
    /// Its `relfilenode`.
    pub file: u32,
    /// The oid of its TOAST table, or 0.
    pub toast: u32,
    pub unlogged: bool,
    /// It is a member of an extension, or an extension keeps another table's rows in it.
    pub in_extension: bool,
    pub storage: Storage,
    /// For a chunk of a TimescaleDB hypertable: the `xmin` of its row in TimescaleDB's catalog.
    pub chunk_version: Option<u32>,
    /// Its rows lie in heap pages, so it can be read by ranges of them.
    pub heap: bool,
    /// We may read the whole table, not only some columns.
    pub readable: bool,
    /// We have the rights of its owner.
    pub owned: bool,
    /// A row security policy applies to us.
    pub row_security: bool,
    /// False for a materialized view that has never been refreshed.
    pub populated: bool,
}

impl Relation {
    /// Whether it is pg_repack's copy of a table or of its changes, which has the excluded columns too.
    pub(super) fn is_work_table(&self) -> bool {
        let oid = ["table_", "log_"].iter().find_map(|prefix| self.name.table.strip_prefix(prefix));
        self.name.schema == "repack" && oid.is_some_and(|oid| oid.parse::<u32>().is_ok())
    }

    pub fn is_table(&self) -> bool {
        matches!(self.kind, RelationKind::Table | RelationKind::Partitioned)
    }
}

/// A row of `pg_inherits` for a table that is not a partition.
#[derive(Clone, Copy, Debug)]
pub struct Inheritance {
    pub child: u32,
    pub parent: u32,
    /// The row's `xmin`.
    pub version: u32,
}

/// The relations of one database, in the order of their names.
pub struct Catalog {
    relations: Vec<Relation>,
    /// The place of each relation in `relations`, by oid.
    pub(super) positions: HashMap<u32, usize>,
    /// The same by name, once one has been looked up.
    positions_by_name: OnceLock<HashMap<TableName, usize>>,
    /// The places of each table's partitions or inheritance children. No table has both.
    children: HashMap<u32, Vec<usize>>,
    /// The links to inheritance parents, by the child's oid.
    inheritances: HashMap<u32, Vec<Inheritance>>,
    /// Filled only when the catalog is read from files. A server is asked for them only if something is
    /// excluded.
    pub derivations: Vec<Derivation>,
}

impl Catalog {
    /// `relations` are in the order of their names.
    pub fn new(relations: Vec<Relation>, links: Vec<Inheritance>) -> Self {
        let mut inheritances: HashMap<u32, Vec<Inheritance>> = HashMap::new();
        for link in links {
            inheritances.entry(link.child).or_default().push(link);
        }
        let positions = relations.iter().enumerate().map(|(at, relation)| (relation.oid, at)).collect();
        let mut children: HashMap<u32, Vec<usize>> = HashMap::new();
        for (at, relation) in relations.iter().enumerate() {
            let inherited = inheritances.get(&relation.oid).into_iter().flatten().map(|link| link.parent);
            for parent in inherited.chain(relation.parent.map(|(parent, _)| parent)) {
                children.entry(parent).or_default().push(at);
            }
        }
        Self {
            relations,
            positions,
            positions_by_name: OnceLock::new(),
            children,
            inheritances,
            derivations: Vec::new(),
        }
    }

    pub fn relations(&self) -> &[Relation] {
        &self.relations
    }

    pub fn get(&self, oid: u32) -> Option<&Relation> {
        self.positions.get(&oid).map(|&at| &self.relations[at])
    }

    pub fn named(&self, name: &TableName) -> Option<&Relation> {
        let positions = self.positions_by_name.get_or_init(|| self.names().cloned().zip(0..).collect());
        positions.get(name).map(|&at| &self.relations[at])
    }

    /// Changes a relation, but not its name or its parents, by which it is indexed.
    pub(super) fn change(&mut self, oid: u32, change: impl FnOnce(&mut Relation)) {
        if let Some(&at) = self.positions.get(&oid) {
            change(&mut self.relations[at]);
        }
    }

    /// The relation itself, then its parent, and so on up to the root.
    pub fn lineage<'a>(&'a self, relation: &'a Relation) -> impl Iterator<Item = &'a Relation> {
        std::iter::successors(Some(relation), |child| self.get(child.parent?.0)).take(self.relations.len())
    }

    /// The partitions that hold a partitioned table's rows, or else the relation itself.
    pub fn leaves<'a>(&'a self, relation: &'a Relation) -> Vec<&'a Relation> {
        if relation.kind != RelationKind::Partitioned {
            return vec![relation];
        }
        let children = self.children.get(&relation.oid).into_iter().flatten();
        children.flat_map(|&child| self.leaves(&self.relations[child])).collect()
    }

    /// The links from a table to its inheritance parents.
    pub fn inheritances(&self, child: u32) -> &[Inheritance] {
        self.inheritances.get(&child).map_or(&[], Vec::as_slice)
    }

    /// Whether the relation is partitioned or has inheritance children.
    pub fn is_parent(&self, relation: &Relation) -> bool {
        relation.kind == RelationKind::Partitioned || self.children.contains_key(&relation.oid)
    }

    /// The tables that the relation is a partition or an inheritance child of, at any depth.
    pub fn ancestors<'a>(&'a self, relation: &'a Relation) -> Vec<&'a Relation> {
        let parents = |child: &Relation| -> Vec<_> {
            let inherited = self.inheritances(child.oid).iter().map(|link| link.parent);
            inherited.chain(child.parent.map(|(parent, _)| parent)).filter_map(|oid| self.get(oid)).collect()
        };
        reach([relation], parents).split_off(1)
    }

    /// The relations themselves, and then their partitions and inheritance children at any depth, each once.
    pub fn with_descendants<'a>(&'a self, tops: impl IntoIterator<Item = &'a Relation>) -> Vec<&'a Relation> {
        reach(tops, |parent| {
            self.children.get(&parent.oid).into_iter().flatten().map(|&at| &self.relations[at]).collect()
        })
    }

    pub fn names(&self) -> impl Iterator<Item = &TableName> + Clone {
        self.relations.iter().map(|relation| &relation.name)
    }

    pub fn namespace(&self, search_path: &[String]) -> Namespace<'_> {
        Namespace::new(self.names(), search_path)
    }
}

/// `start`, and all that `next` leads to from there, each once.
fn reach<'a>(
    start: impl IntoIterator<Item = &'a Relation>,
    next: impl Fn(&'a Relation) -> Vec<&'a Relation>,
) -> Vec<&'a Relation> {
    let mut seen = HashSet::new();
    let mut found: Vec<_> = start.into_iter().filter(|relation| seen.insert(relation.oid)).collect();
    let mut done = 0;
    while let Some(&relation) = found.get(done) {
        found.extend(next(relation).into_iter().filter(|other| seen.insert(other.oid)));
        done += 1;
    }
    found
}
