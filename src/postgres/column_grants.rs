//! Finds what a role lacks to copy a table of which it may read only some columns.

use super::Extent;
use super::candidate::PublishedTable;
use crate::model::sql;
use crate::schema::{Finding, Relation, SourceTable};

impl PublishedTable<'_> {
    /// The first column that a copy reads, and that this role may not.
    pub(super) fn ungranted_column(&self, source: &SourceTable) -> Option<Finding> {
        self.chosen.leaves.iter().find_map(|leaf| self.ungranted_column_of(source, leaf))
    }

    fn ungranted_column_of(&self, source: &SourceTable, leaf: &Relation) -> Option<Finding> {
        let root = self.chosen.relation;
        let entry_point = Extent { root, leaf, columns: [].into(), filter: None }.entry_point();
        if entry_point.readable {
            return None;
        }
        let granted = &self.details(entry_point).granted_columns;
        let is_ungranted = |column: &&str| !granted.iter().any(|name| name == column);
        let mut stored = source.attributes.iter().map(|attribute| attribute.column.name.as_str());
        let filtered = self.sent(leaf).into_iter().flat_map(|sent| &sent.filter_columns).map(String::as_str);
        // A partition's rows are found by its bounds, and a child's only by this.
        let mut needed = filtered.chain(self.is_child(leaf).then_some("tableoid"));
        let (column, advice) = match stored.find(is_ungranted).map(sql::readable) {
            Some(column) => {
                let advice = format!("Leave it out with --exclude-column {}.{column}, or run:", source.name);
                (column, advice)
            }
            None => {
                (sql::readable(needed.find(is_ungranted)?), "The copy needs it to find its rows. Run:".into())
            }
        };
        let finding =
            Finding::new(&source.name, format!("its column {column} may not be read by this role"), advice);
        Some(finding.with_sql(format!("GRANT SELECT ({column}) ON {} TO {};", entry_point.name, self.role)))
    }
}
