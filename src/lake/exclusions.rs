//! Finds the excluded columns that retired and behind tables still have.
//!
//! A current table loses an excluded column as it would a dropped one, when the sync compares it with the catalog. A
//! halted table is compared with nothing, so the lake matches the rules against the names that it has stored.

use std::collections::{BTreeMap, BTreeSet};

use super::state::LakeState;
use super::{Header, Lake, SchemaVersion, Table};
use crate::model::{Lsn, TableName};
use crate::schema::{SourceTable, Subscription};

/// The columns that a halted table must lose.
pub(super) struct ExcludedColumns {
    /// Every id that they have had.
    pub ids: BTreeSet<u32>,
    /// The first schema version that must lose them. Earlier ones describe history, which keeps its columns.
    pub first_schema_version: usize,
    /// The position of the table's last right state.
    pub position: Lsn,
}

impl LakeState {
    /// By the table's place in the lake.
    pub(super) fn excluded_columns_of_halted_tables(&self) -> BTreeMap<usize, ExcludedColumns> {
        if self.metadata.subscription.columns.exclude.is_empty() {
            return BTreeMap::new();
        }
        let halted = (0..self.tables.len()).filter(|&index| self.tables[index].header.halt.is_some());
        halted.filter_map(|index| Some((index, self.excluded_columns(index)?))).collect()
    }

    fn excluded_columns(&self, index: usize) -> Option<ExcludedColumns> {
        let subscription = &self.metadata.subscription;
        let table = &self.tables[index];
        let header = &table.header;
        let end = header.spans.last().and_then(|span| span.to);
        let mut first = end.map_or(header.current_schema_version(), |end| header.schema_version_at(end));
        if self.published[index].versions > 0 {
            first = first.min(self.published[index].schema_version);
        }
        let schema_versions = header.schema_versions.get(first..)?;
        let position = end.unwrap_or(schema_versions.first()?.since);

        // A table that has been renamed is retired under its old name, and the rule may have the new one.
        let namesakes = self.tables_with_rows_of(table).filter(|_| header.is_retired());
        let inherited: BTreeSet<&str> =
            namesakes.flat_map(|other| other.header.names_of_excluded_columns(subscription)).collect();
        let is_excluded = |name: &str| inherited.contains(name) || header.excludes(subscription, name);
        let ids = ids_of(schema_versions, |name| {
            is_excluded(name)
                || header.generated_from.get(name).into_iter().flatten().any(|input| is_excluded(input))
        });
        // While a table has a catalog entry its columns are that entry's, and only the sync may change them.
        let is_left_to_sync = header.source.is_some() && schema_versions.last()?.has_any_of(&ids);
        (!ids.is_empty() && !is_left_to_sync).then_some(ExcludedColumns {
            ids,
            first_schema_version: first,
            position,
        })
    }

    /// The other tables that hold one of its relations: after a rename, or after a partition was attached or detached.
    fn tables_with_rows_of<'a>(&'a self, table: &'a Table) -> impl Iterator<Item = &'a Table> {
        let relations = table.relations();
        let others = self.tables.iter().filter(move |other| !std::ptr::eq(*other, table));
        others.filter(move |other| {
            !other.past.leaves.is_disjoint(&relations) && !other.relations().is_disjoint(&relations)
        })
    }
}

impl Lake {
    /// The columns of retired tables, which `--exclude-column` may name although the source no longer has them.
    ///
    /// A table that goes on under another name is not among them. A rule with its old name would not hold for its new
    /// rows, and must not pass for one that does.
    pub fn retired_columns(&self) -> Vec<(&TableName, &str)> {
        let mut columns = Vec::new();
        for table in self.state.tables.iter().filter(|table| table.header.is_retired()) {
            if self.state.tables_with_rows_of(table).all(|other| other.header.is_retired()) {
                let all = table.header.schema_versions.iter().flat_map(|version| &version.columns);
                columns.extend(all.map(|column| (&table.header.name, column.name.as_str())));
            }
        }
        columns
    }
}

impl Table {
    /// The oids of the relations whose rows it has.
    fn relations(&self) -> BTreeSet<u32> {
        match &self.header.source {
            Some(source) => source.leaves.keys().copied().collect(),
            None => self.files.values().map(|file| file.leaf).filter(|&leaf| leaf != 0).collect(),
        }
    }
}

impl Header {
    fn catalog_entries(&self) -> impl Iterator<Item = &SourceTable> {
        self.source.iter().chain(&self.former)
    }

    /// Whether a rule names the column, in this table or in a table that it was last known to be part of or made of.
    /// Or whether a rule has matched it at the source, where it has been renamed since the table was last right.
    fn excludes(&self, subscription: &Subscription, column: &str) -> bool {
        let leaves = self.catalog_entries().flat_map(|source| source.leaves.values());
        let relatives = leaves.flat_map(|leaf| leaf.ancestors.iter().chain([&leaf.name]));
        let is_matched = |former: &SourceTable| {
            let attribute = former.attributes.iter().find(|attribute| attribute.column.name == column);
            attribute.is_some_and(|attribute| subscription.followed.has_column(former.oid, attribute.number))
        };
        relatives.chain([&self.name]).any(|table| subscription.columns.excludes(table, column))
            || self.former.as_ref().is_some_and(is_matched)
    }

    /// Every name that the table's excluded columns have had in it.
    fn names_of_excluded_columns(&self, subscription: &Subscription) -> BTreeSet<&str> {
        // Columns that only inheritance children have are listed as excluded too, with negative numbers.
        let left_out =
            self.catalog_entries().flat_map(|source| &source.excluded).filter(|one| one.number > 0);
        let mut names: BTreeSet<&str> = left_out.map(|attribute| attribute.column.name.as_str()).collect();
        let ids =
            ids_of(&self.schema_versions, |name| names.contains(name) || self.excludes(subscription, name));
        for version in &self.schema_versions {
            let places = (0..version.columns.len()).filter(|&at| version.has_id_among(at, &ids));
            names.extend(places.map(|at| version.columns[at].name.as_str()));
        }
        names
    }
}

/// Every id of the columns that have a wanted name in one of the schema versions.
fn ids_of(schema_versions: &[SchemaVersion], is_wanted: impl Fn(&str) -> bool) -> BTreeSet<u32> {
    let mut ids = BTreeSet::new();
    for version in schema_versions {
        let places = (0..version.columns.len()).filter(|&at| is_wanted(&version.columns[at].name));
        ids.extend(places.flat_map(|at| version.all_ids(at)));
    }
    ids
}
