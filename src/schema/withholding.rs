//! Says which columns of a relation in the change stream are excluded.
//!
//! The stream knows columns only by name, and describes a relation as it was or will be, not as the catalog
//! has it.

use super::exclusions::Columns;
use super::{Exclusions, SourceTable, pgoutput};
use crate::model::{ColumnPattern, TableName};

impl Exclusions {
    /// Whether a rule names a column that the stream describes, in its relation or in the `table` which that
    /// is part of.
    pub fn names_column(
        &self,
        relation: &pgoutput::Relation,
        table: Option<&TableName>,
        column: &str,
    ) -> bool {
        let own = TableName { schema: relation.schema.clone(), table: relation.name.clone() };
        let holds = |rule: &ColumnPattern| {
            let followed = self.followed.columns.get(&rule.to_string());
            rule.is_about(&own)
                || table.is_some_and(|table| rule.is_about(table))
                || followed
                    .is_some_and(|all| all.binary_search_by_key(&relation.oid, |table| table.oid).is_ok())
        };
        self.column_rules.iter().any(|rule| rule.names(column) && holds(rule))
    }

    /// Whether a column of this name is excluded from some table, or would be.
    pub fn may_name(&self, column: &str) -> bool {
        self.column_rules.iter().any(|rule| rule.names(column))
            || self.hidden.values().flat_map(Columns::values).any(|name| name == column)
    }

    /// Whether a column of this name would be excluded from a new partition or child of some table.
    fn is_inherited(&self, column: &str) -> bool {
        let is_about_parent = |rule: &ColumnPattern| {
            let mut followed = self.followed.columns.get(&rule.to_string()).into_iter().flatten();
            self.parents.values().any(|parent| rule.is_about(parent))
                || followed.any(|table| self.parents.contains_key(&table.oid))
        };
        let mut hidden = self.parents.keys().filter_map(|oid| self.hidden.get(oid)).flat_map(Columns::values);
        hidden.any(|name| name == column)
            || self.column_rules.iter().any(|rule| rule.names(column) && is_about_parent(rule))
    }

    /// The excluded tables that a relation with these columns may be a new partition or child of.
    pub fn possible_parents<'a>(&'a self, columns: &'a [&str]) -> impl Iterator<Item = u32> {
        let fits = |layout: &Columns| layout.values().all(|name| columns.contains(&name.as_str()));
        let excluded = self.parents.keys().copied().filter(|&oid| self.has_table(oid));
        excluded.filter(move |oid| self.layouts.get(oid).is_some_and(fits))
    }

    /// For each column that the stream describes, whether it is excluded. The stream is behind the catalog,
    /// so it can call an excluded column by a name that the column has since lost.
    pub fn withheld(&self, relation: &pgoutput::Relation, source: Option<&SourceTable>) -> Vec<bool> {
        let none = Columns::new();
        let hidden = self.hidden.get(&relation.oid).unwrap_or(&none);
        let live = self.layouts.get(&relation.oid).unwrap_or(&none);
        let is_live = |name: &str| live.values().any(|now| now == name);
        let has_dropped = relation.columns.len() > live.len();
        let is_unknown_table = source.is_none() && hidden.is_empty() && live.is_empty();
        let is_named = |name: &str| {
            let is_hidden = |(number, last): (&i16, &String)| {
                last == name && (live.contains_key(number) || has_dropped || !is_live(name))
            };
            hidden.iter().any(is_hidden)
                || source
                    .is_some_and(|source| source.excluded.iter().any(|excluded| excluded.column.name == name))
                || self.names_column(relation, source.map(|source| &source.name), name)
                || (is_unknown_table && self.is_inherited(name))
        };
        let mut flags: Vec<bool> = relation.columns.iter().map(|column| is_named(&column.name)).collect();

        // An excluded column that is not found by name may be any column whose name is gone. Dropping other
        // columns moves it only to the left.
        let expected = hidden.keys().filter(|number| has_dropped || live.contains_key(number));
        let last = expected.clone().max().map_or(0, |&number| usize::from(number.unsigned_abs()));
        if flags.iter().take(last).filter(|&&flag| flag).count() < expected.count() {
            for (flag, column) in flags.iter_mut().zip(&relation.columns).take(last) {
                *flag |= !is_live(&column.name);
            }
        }
        flags
    }
}
