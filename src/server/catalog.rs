//! Lists a database's relations, and chooses among them.

use std::collections::HashMap;

use super::{Connection, Row};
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
    pub in_extension: bool,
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
           c.relispopulated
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
            heap: row.flag(11)?,
            readable: row.flag(12)?,
            owned: row.flag(13)?,
            row_security: row.flag(14)?,
            populated: row.flag(15)?,
        })
    }

    pub fn is_table(&self) -> bool {
        matches!(self.kind, Kind::Table | Kind::Partitioned)
    }
}

pub struct Catalog {
    relations: Vec<Relation>,
    positions: HashMap<u32, usize>,
    children: HashMap<u32, Vec<usize>>,
}

/// A selected relation, with the partitions that make it up.
pub struct Chosen<'a> {
    pub relation: &'a Relation,
    pub wanted: Wanted,
    /// What holds its rows: the relation itself, unless it is partitioned.
    pub leaves: Vec<&'a Relation>,
    /// No partition is excluded.
    pub whole: bool,
}

impl Catalog {
    pub fn read(connection: &mut Connection) -> Result<Self> {
        connection.query(RELATIONS)?.iter().map(Relation::from_row).collect::<Result<_>>().map(Self::new)
    }

    /// `relations` are in the order of their names.
    pub fn new(relations: Vec<Relation>) -> Self {
        let positions = relations.iter().enumerate().map(|(at, relation)| (relation.oid, at)).collect();
        let mut children: HashMap<u32, Vec<usize>> = HashMap::new();
        for (at, relation) in relations.iter().enumerate() {
            if let Some((parent, _)) = relation.parent {
                children.entry(parent).or_default().push(at);
            }
        }
        Self { relations, positions, children }
    }

    pub fn relations(&self) -> &[Relation] {
        &self.relations
    }

    pub fn get(&self, oid: u32) -> Option<&Relation> {
        self.positions.get(&oid).map(|&at| &self.relations[at])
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

    pub fn namespace(&self, search_path: &[String]) -> Namespace<'_> {
        Namespace::new(self.relations.iter().map(|relation| &relation.name), search_path)
    }

    /// With no pattern, the user's own tables. Views come with a pattern, and foreign tables and those of
    /// extensions with their name. A partition stands alone only when its parent is not selected.
    pub fn choose(&self, selection: &Selection, search_path: &[String]) -> Vec<Chosen<'_>> {
        let answers = self.namespace(search_path).choose(selection);
        let wanted = |relation: &Relation| answers[self.positions[&relation.oid]];
        let excluded = |relation: &Relation| self.lineage(relation).any(|up| wanted(up) == Wanted::Excluded);
        let selected = |relation: &Relation| {
            let least = match relation.kind {
                _ if relation.in_extension => Wanted::ByName,
                Kind::Table | Kind::Partitioned => Wanted::ByDefault,
                Kind::MaterializedView | Kind::View => Wanted::ByPattern,
                Kind::Foreign => Wanted::ByName,
            };
            wanted(relation) >= least && !excluded(relation)
        };
        let topmost =
            |relation: &&Relation| selected(relation) && !self.lineage(relation).skip(1).any(selected);
        let choose = |relation| {
            let (out, leaves): (Vec<_>, _) =
                self.leaves(relation).into_iter().partition(|leaf| excluded(leaf));
            Chosen { relation, wanted: wanted(relation), leaves, whole: out.is_empty() }
        };
        self.relations.iter().filter(topmost).map(choose).collect()
    }
}
