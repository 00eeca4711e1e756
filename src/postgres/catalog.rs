//! Lists a database's relations, and chooses among them.

use std::collections::{HashMap, HashSet};

use super::{Connection, Criteria, Derivation, Exclusions, Row, Storage, storage};
use crate::model::{Namespace, Result, Selection, TableName, Wanted};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Table,
    Partitioned,
    MaterializedView,
    View,
    Foreign,
}

#[derive(Clone, Debug)]
pub struct Relation {
    pub oid: u32,
    pub name: TableName,
    pub kind: Kind,
    /// The table that it is a partition of, and the version of the catalog row that says so.
    pub parent: Option<(u32, u32)>,
    pub schema_oid: u32,
    pub file: u32,
    pub toast: u32,
    pub unlogged: bool,
    /// It is a member of an extension, or one keeps another table's rows in it.
    pub in_extension: bool,
    pub storage: Storage,
    /// If it is a chunk of a TimescaleDB hypertable, the version of the catalog row that says so.
    pub chunk_version: Option<u32>,
    /// Its rows lie in heap pages, so it can be read by ranges of them.
    pub heap: bool,
    /// We may read the whole table, not only some columns.
    pub readable: bool,
    pub owned: bool,
    /// A row security policy applies to us.
    pub row_security: bool,
    pub populated: bool,
}

const RELATIONS: &str = "
    SELECT c.oid, n.nspname, c.relname, c.relkind, i.inhparent, i.xmin, n.oid, c.relfilenode, c.reltoastrelid,
           c.relpersistence = 'u',
           EXISTS (SELECT FROM pg_depend d WHERE d.classid = 'pg_class'::regclass AND d.objid = c.oid AND d.deptype = 'e'),
           c.relkind IN ('r', 'm') AND c.relam = 2,
           coalesce(has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE'), false),
           pg_has_role(c.relowner, 'USAGE'),
           c.relrowsecurity AND row_security_active(c.oid),
           c.relispopulated,
           CASE WHEN NOT c.relispartition THEN
               (SELECT json_agg(json_build_array(inhparent::int8, h.xmin::text::int8) ORDER BY inhseqno)
                FROM pg_inherits h WHERE h.inhrelid = c.oid) END,
           CASE WHEN c.relkind = 'r' AND c.relam <> 2 THEN
               (SELECT amname FROM pg_am WHERE oid = c.relam AND amname <> 'tde_heap'
                                           AND amhandler <> 'heap_tableam_handler'::regproc) END
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = c.relnamespace
    LEFT JOIN pg_inherits i ON c.relispartition AND i.inhrelid = c.oid AND NOT i.inhdetachpending
    WHERE c.relkind IN ('r', 'p', 'm', 'v', 'f') AND c.relpersistence <> 't'
      AND n.nspname NOT IN ('pg_catalog', 'information_schema')
    ORDER BY n.nspname, c.relname";

impl Relation {
    fn from_row(row: &Row) -> Result<Self> {
        Ok(Self {
            oid: row.get(0)?,
            name: TableName { schema: row.get(1)?, table: row.get(2)? },
            kind: match row.get(3)? {
                'r' => Kind::Table,
                'p' => Kind::Partitioned,
                'm' => Kind::MaterializedView,
                'v' => Kind::View,
                _ => Kind::Foreign,
            },
            parent: row.optional(4)?.zip(row.optional(5)?),
            schema_oid: row.get(6)?,
            file: row.get(7)?,
            toast: row.get(8)?,
            unlogged: row.flag(9)?,
            in_extension: row.flag(10)?,
            storage: row.optional(17)?.map_or(Storage::Own, Storage::AccessMethod),
            chunk_version: None,
            heap: row.flag(11)?,
            readable: row.flag(12)?,
            owned: row.flag(13)?,
            row_security: row.flag(14)?,
            populated: row.flag(15)?,
        })
    }

    /// Whether it is pg_repack's copy of a table or of its changes, which has the excluded columns too.
    fn is_work_table(&self) -> bool {
        let oid = ["table_", "log_"].iter().find_map(|prefix| self.name.table.strip_prefix(prefix));
        self.name.schema == "repack" && oid.is_some_and(|oid| oid.parse::<u32>().is_ok())
    }

    pub fn is_table(&self) -> bool {
        matches!(self.kind, Kind::Table | Kind::Partitioned)
    }
}

/// A row of `pg_inherits` for a table that is not a partition.
#[derive(Clone, Copy, Debug)]
pub struct Inheritance {
    pub child: u32,
    pub parent: u32,
    /// The version of the row.
    pub version: u32,
}

pub struct Catalog {
    relations: Vec<Relation>,
    positions: HashMap<u32, usize>,
    /// Partitions and inheritance children. No table has both.
    children: HashMap<u32, Vec<usize>>,
    /// By child.
    inheritances: HashMap<u32, Vec<Inheritance>>,
    /// Only in a catalog that is read from files. A server is asked when there is an exclusion.
    pub derivations: Vec<Derivation>,
}

/// A selected relation, with the partitions or inheritance children that make it up.
pub struct SelectedRelation<'a> {
    pub relation: &'a Relation,
    pub wanted: Wanted,
    /// What holds its rows: its partitions, or else the relation itself and the children that are not selected.
    pub leaves: Vec<&'a Relation>,
    /// No partition or child is excluded.
    pub whole: bool,
    /// A chunk that a wildcard excludes, which may have been meant for TimescaleDB's own tables.
    pub(super) swept_chunk: Option<&'a Relation>,
}

impl SelectedRelation<'_> {
    /// Whether it has the rows of inheritance children.
    pub fn has_children(&self) -> bool {
        self.relation.kind != Kind::Partitioned && self.leaves.len() > 1
    }

    /// The names of the tables above one of its leaves, but for its own.
    pub fn ancestors(&self, catalog: &Catalog, leaf: &Relation) -> Vec<TableName> {
        let others = catalog.ancestors(leaf).into_iter().filter(|up| up.oid != self.relation.oid);
        others.map(|up| up.name.clone()).collect()
    }
}

impl Catalog {
    pub fn read(connection: &mut Connection) -> Result<Self> {
        let mut relations = Vec::new();
        let mut inheritances = Vec::new();
        for row in connection.query(RELATIONS)?.iter() {
            let relation = Relation::from_row(row)?;
            let parents: Option<Vec<(u32, u32)>> = row.json(16)?;
            let link = |(parent, version)| Inheritance { child: relation.oid, parent, version };
            inheritances.extend(parents.into_iter().flatten().map(link));
            relations.push(relation);
        }
        let mut catalog = Self::new(relations, inheritances);
        storage::read_extensions(connection, &mut catalog).map(|()| catalog)
    }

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
        Self { relations, positions, children, inheritances, derivations: Vec::new() }
    }

    pub fn relations(&self) -> &[Relation] {
        &self.relations
    }

    pub fn get(&self, oid: u32) -> Option<&Relation> {
        self.positions.get(&oid).map(|&at| &self.relations[at])
    }

    /// `change` must leave its name and its parents alone.
    pub(super) fn change(&mut self, oid: u32, change: impl FnOnce(&mut Relation)) {
        if let Some(&at) = self.positions.get(&oid) {
            change(&mut self.relations[at]);
        }
    }

    /// The relation itself, then its parent, and so on up to the root.
    pub fn lineage<'a>(&'a self, relation: &'a Relation) -> impl Iterator<Item = &'a Relation> {
        std::iter::successors(Some(relation), |child| self.get(child.parent?.0)).take(self.relations.len())
    }

    pub fn leaves<'a>(&'a self, relation: &'a Relation) -> Vec<&'a Relation> {
        if relation.kind != Kind::Partitioned {
            return vec![relation];
        }
        let children = self.children.get(&relation.oid).into_iter().flatten();
        children.flat_map(|&child| self.leaves(&self.relations[child])).collect()
    }

    pub fn inheritances(&self, child: u32) -> &[Inheritance] {
        self.inheritances.get(&child).map_or(&[], Vec::as_slice)
    }

    /// Whether it has, or is made to have, partitions or inheritance children.
    pub fn is_parent(&self, relation: &Relation) -> bool {
        relation.kind == Kind::Partitioned || self.children.contains_key(&relation.oid)
    }

    /// The tables that it is a partition or an inheritance child of, at any remove.
    pub fn ancestors<'a>(&'a self, relation: &'a Relation) -> Vec<&'a Relation> {
        let parents = |child: &Relation| -> Vec<_> {
            let inherited = self.inheritances(child.oid).iter().map(|link| link.parent);
            inherited.chain(child.parent.map(|(parent, _)| parent)).filter_map(|oid| self.get(oid)).collect()
        };
        reach([relation], parents).split_off(1)
    }

    /// The relations themselves, and then their partitions and inheritance children at any remove, each once.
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

    /// With no pattern, the user's own tables. Views come with a pattern, and foreign tables and those of
    /// extensions with their name. A partition or a chunk stands alone only when its parent is not selected. Any other
    /// inheritance child stands alone whenever it is selected, and otherwise its rows are its parent's.
    pub fn select<'a>(
        &'a self,
        criteria: &Criteria<'_>,
        exclusions: &Exclusions,
    ) -> Vec<SelectedRelation<'a>> {
        let excluded = |relation: &Relation| exclusions.has_table(relation.oid);
        let included = Selection { include: criteria.selection.include.clone(), exclude: Vec::new() };
        let answers = self.namespace(criteria.search_path).choose(&included);
        let wanted = |relation: &Relation| answers[self.positions[&relation.oid]];
        let matches = |relation: &Relation| {
            let least = match relation.kind {
                _ if relation.in_extension || relation.is_work_table() => Wanted::ByName,
                Kind::Table | Kind::Partitioned => Wanted::ByDefault,
                Kind::MaterializedView | Kind::View => Wanted::ByPattern,
                Kind::Foreign => Wanted::ByName,
            };
            wanted(relation) >= least && !excluded(relation)
        };
        let selected = |relation: &Relation| {
            let is_in_hypertable =
                || relation.chunk_version.is_some() && self.ancestors(relation).into_iter().any(matches);
            matches(relation) && !is_in_hypertable()
        };
        let topmost =
            |relation: &&Relation| selected(relation) && !self.lineage(relation).skip(1).any(selected);
        let holders = |relation: &'a Relation| {
            if relation.kind == Kind::Partitioned || !self.is_parent(relation) {
                return self.leaves(relation);
            }
            let mut family = self.with_descendants([relation]);
            let alone = family.iter().skip(1).copied().filter(|child| selected(child));
            let elsewhere: HashSet<u32> = self.with_descendants(alone).iter().map(|down| down.oid).collect();
            family.retain(|member| !elsewhere.contains(&member.oid));
            family
        };
        let choose = |relation: &'a Relation| {
            let (out, leaves): (Vec<_>, _) = holders(relation).into_iter().partition(|leaf| excluded(leaf));
            let is_named = |chunk: &Relation| {
                criteria.selection.exclude.iter().any(|rule| rule.is_exact() && rule.matches(&chunk.name))
            };
            let swept_chunk =
                out.iter().copied().find(|leaf| leaf.chunk_version.is_some() && !is_named(leaf));
            SelectedRelation {
                relation,
                wanted: wanted(relation),
                leaves,
                whole: out.is_empty(),
                swept_chunk,
            }
        };
        self.relations.iter().filter(topmost).map(choose).collect()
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
