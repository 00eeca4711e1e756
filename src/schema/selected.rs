//! Chooses the relations that the user has asked for, each with the leaves that hold its rows.

use std::collections::HashSet;

use super::{Catalog, Criteria, Exclusions, Finding, Relation, RelationKind};
use crate::model::{Selection, TableName, Wanted};

/// A selected relation, with the partitions or inheritance children that make it up.
pub struct SelectedRelation<'a> {
    pub relation: &'a Relation,
    /// How explicitly the user has asked for it.
    pub wanted: Wanted,
    /// The relations that hold its rows: its partitions, or else itself and the children that are not
    /// selected.
    pub leaves: Vec<&'a Relation>,
    /// No partition or child is excluded.
    pub whole: bool,
    /// A chunk that a wildcard excludes, which may have been meant for TimescaleDB's own tables.
    pub(super) wildcard_excluded_chunk: Option<&'a Relation>,
}

impl SelectedRelation<'_> {
    /// Whether it has the rows of inheritance children.
    pub fn has_children(&self) -> bool {
        self.relation.kind != RelationKind::Partitioned && self.leaves.len() > 1
    }

    /// Whether some of its rows change without a trace in the WAL that could be decoded.
    pub fn lacks_wal(&self) -> bool {
        self.leaves.iter().any(|leaf| leaf.unlogged || leaf.kind != RelationKind::Table)
    }

    /// Whether it is a view, materialized or not.
    pub fn is_view(&self) -> bool {
        matches!(self.relation.kind, RelationKind::View | RelationKind::MaterializedView)
    }

    /// Whether all its rows are in unlogged tables.
    pub fn is_unlogged(&self) -> bool {
        !self.leaves.is_empty() && self.leaves.iter().all(|leaf| leaf.unlogged)
    }

    /// The names of the tables above one of the leaves, other than this relation.
    pub fn ancestors(&self, catalog: &Catalog, leaf: &Relation) -> Vec<TableName> {
        let others = catalog.ancestors(leaf).into_iter().filter(|up| up.oid != self.relation.oid);
        others.map(|up| up.name.clone()).collect()
    }
}

impl Catalog {
    /// The relations that the criteria select.
    ///
    /// Without a pattern, those are the user's own tables. A view needs a pattern, and a foreign table or an
    /// extension's table needs its exact name. A partition or a chunk is a table of its own only if its
    /// parent is not selected. Any other inheritance child is one whenever it is selected; otherwise its rows
    /// count as its parent's.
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
                RelationKind::Table | RelationKind::Partitioned => Wanted::ByDefault,
                RelationKind::MaterializedView | RelationKind::View => Wanted::ByPattern,
                RelationKind::Foreign => Wanted::ByName,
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
        let leaves_of = |relation: &'a Relation| {
            if relation.kind == RelationKind::Partitioned || !self.is_parent(relation) {
                return self.leaves(relation);
            }
            let mut family = self.with_descendants([relation]);
            let alone = family.iter().skip(1).copied().filter(|child| selected(child));
            let elsewhere: HashSet<u32> = self.with_descendants(alone).iter().map(|down| down.oid).collect();
            family.retain(|member| !elsewhere.contains(&member.oid));
            family
        };
        let choose = |relation: &'a Relation| {
            let (out, leaves): (Vec<_>, _) = leaves_of(relation).into_iter().partition(|leaf| excluded(leaf));
            let is_named = |chunk: &Relation| {
                criteria.selection.exclude.iter().any(|rule| rule.is_exact() && rule.matches(&chunk.name))
            };
            let wildcard_excluded_chunk =
                out.iter().copied().find(|leaf| leaf.chunk_version.is_some() && !is_named(leaf));
            SelectedRelation {
                relation,
                wanted: wanted(relation),
                leaves,
                whole: out.is_empty(),
                wildcard_excluded_chunk,
            }
        };
        self.relations().iter().filter(topmost).map(choose).collect()
    }
}

/// Finds a child that `parent` shares with another selected table. A change belongs to one table, so the two
/// cannot both be streamed.
pub fn shared_child(all: &[SelectedRelation<'_>], parent: &SelectedRelation<'_>) -> Option<Finding> {
    if !parent.has_children() {
        return None;
    }
    let children: HashSet<u32> = parent.leaves.iter().map(|leaf| leaf.oid).collect();
    let mut others =
        all.iter().filter(|other| other.has_children() && other.relation.oid != parent.relation.oid);
    others.find_map(|other| {
        let child = other.leaves.iter().find(|leaf| children.contains(&leaf.oid))?;
        let problem = format!("its child {} is also a child of {}", child.name, other.relation.name);
        let advice = format!(
            "Add -t {} to have the child as a table of its own, or give each parent a lake or a slot of its own.",
            child.name.argument()
        );
        Some(Finding::new(&parent.relation.name, problem, advice))
    })
}
