//! Works out which tables and columns of one catalog `-T` and `--exclude-column` keep out.
//!
//! A rule holds for what has a matching name today, for what it has matched before, and for the partitions
//! and inheritance children of both.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::derivations::Derivations;
use super::exclusion_matches::{Matched, Unclaimed, to_stored};
use super::{Attribute, Catalog, Criteria, ExclusionMatches, Finding, Relation, SelectedRelation};
use crate::model::{ColumnPattern, Pattern, Result, TableName};
use crate::types::ColumnRules;

/// The numbers and names of a relation's columns.
pub type Columns = BTreeMap<i16, String>;

/// The tables and columns that are excluded in one reading of the catalog.
#[derive(Clone, Default)]
pub struct Exclusions {
    table_rules: Vec<Pattern>,
    pub(super) column_rules: Vec<ColumnPattern>,
    /// The oids of the excluded tables. Some have been dropped.
    tables: HashSet<u32>,
    /// The excluded columns, by relation. Some have been dropped.
    pub(super) hidden: HashMap<u32, Columns>,
    /// The present columns of each excluded parent, and of each relation that a column rule holds for.
    pub(super) layouts: HashMap<u32, Columns>,
    /// The relations in `layouts` that have partitions or children, with their names.
    pub(super) parents: BTreeMap<u32, TableName>,
    pub(super) derivations: Derivations,
    pub(super) followed: ExclusionMatches,
}

/// The tables that one `--exclude-column` holds for.
struct Scope<'a> {
    rule: &'a ColumnPattern,
    matched: BTreeMap<u32, Matched>,
}

impl Exclusions {
    /// Works out the exclusions of a catalog that was read from files. `attributes` gives a relation's
    /// columns.
    pub fn resolve(
        catalog: &Catalog,
        criteria: &Criteria<'_>,
        attributes: impl Fn(u32) -> Result<Vec<Attribute>>,
    ) -> Result<Self> {
        let layout = |oid| {
            let columns =
                attributes(oid)?.into_iter().map(|attribute| (attribute.number, attribute.column.name));
            Ok((oid, columns.collect()))
        };
        let mut exclusions =
            Self::from_layouts(catalog, criteria, |oids| oids.into_iter().map(layout).collect())?;
        exclusions.derivations.extend(catalog.derivations.iter().copied());
        Ok(exclusions)
    }

    /// Works out the exclusions. `read_layouts` is asked once, for the columns of the relations that they
    /// concern.
    pub fn from_layouts(
        catalog: &Catalog,
        criteria: &Criteria<'_>,
        read_layouts: impl FnOnce(BTreeSet<u32>) -> Result<HashMap<u32, Columns>>,
    ) -> Result<Self> {
        let earlier = criteria.followed;
        let mut exclusions = Self {
            table_rules: criteria.selection.exclude.clone(),
            column_rules: criteria.rules.exclude.clone(),
            ..Self::default()
        };
        for rule in &criteria.selection.exclude {
            let recalled = earlier.recall(earlier.tables.get(&rule.to_string()), catalog);
            let matched = add_present_matches(recalled, catalog, |name| rule.matches(name));
            exclusions.tables.extend(matched.keys());
            if !matched.is_empty() {
                exclusions.followed.tables.insert(rule.to_string(), to_stored(matched, catalog));
            }
        }
        let scope = |rule| {
            let recalled = earlier.recall(earlier.columns.get(&ColumnPattern::to_string(rule)), catalog);
            Scope { rule, matched: add_present_matches(recalled, catalog, |name| rule.is_about(name)) }
        };
        let mut scopes: Vec<Scope<'_>> = criteria.rules.exclude.iter().map(scope).collect();

        let numbered = (criteria.numbers.iter().chain(&earlier.unclaimed.numbers))
            .filter_map(|&(oid, _)| catalog.get(oid));
        let excluded = exclusions.tables.iter().filter_map(|&oid| catalog.get(oid));
        let described: BTreeSet<u32> = (catalog.with_descendants(numbered).into_iter())
            .chain(excluded.filter(|relation| catalog.is_parent(relation)))
            .chain(scopes.iter().flat_map(|scope| scope.matched.keys()).filter_map(|&oid| catalog.get(oid)))
            .map(|relation| relation.oid)
            .collect();
        let parents = described.iter().filter_map(|&oid| catalog.get(oid)).filter(|up| catalog.is_parent(up));
        exclusions.parents = parents.map(|parent| (parent.oid, parent.name.clone())).collect();
        if !described.is_empty() {
            exclusions.layouts = read_layouts(described)?;
        }

        for scope in &mut scopes {
            exclusions.match_columns(scope, catalog, earlier.is_by_name());
        }
        for &(oid, number) in criteria.numbers {
            exclusions.hide_by_number(oid, number, &mut scopes, catalog);
        }
        exclusions.assign_unclaimed(&earlier.unclaimed, &mut scopes, catalog);
        for Scope { rule, mut matched } in scopes {
            // A rule about every table needs no memory to find a table again.
            matched.retain(|_, table| !table.columns.is_empty() || !rule.is_about_every_table());
            for table in matched.values().filter(|table| !table.columns.is_empty()) {
                exclusions.hidden.entry(table.oid).or_default().extend(table.columns.iter().cloned());
            }
            if !matched.is_empty() {
                exclusions.followed.columns.insert(rule.to_string(), to_stored(matched, catalog));
            }
        }
        if !exclusions.parents.is_empty() && !exclusions.followed.is_empty() {
            exclusions.followed.record_newest_oid(earlier, catalog);
        }
        Ok(exclusions)
    }

    /// Brings the columns that a rule has matched up to date.
    fn match_columns(&self, scope: &mut Scope<'_>, catalog: &Catalog, by_name: bool) {
        for table in scope.matched.values_mut() {
            let mut columns: Columns = std::mem::take(&mut table.columns).into_iter().collect();
            let names = if by_name { std::mem::take(&mut columns) } else { Columns::new() };
            for (&number, name) in self.layouts.get(&table.oid).into_iter().flatten() {
                if scope.rule.names(name)
                    || columns.contains_key(&number)
                    || names.values().any(|was| was == name)
                {
                    columns.insert(number, name.clone());
                }
            }
            table.columns = columns.into_iter().collect();
        }
        // A partition that came after a column was renamed has it under the new name, and under another
        // number.
        let mut inherited = Vec::new();
        for parent in self.parents.keys().filter_map(|oid| scope.matched.get(oid)) {
            let live = |(number, _): &(i16, String)| self.layouts.get(&parent.oid)?.get(number);
            for name in parent.columns.iter().filter_map(live) {
                inherited.extend(self.columns_named(catalog, parent.oid, name));
            }
        }
        for (oid, column) in inherited {
            if let Some(table) = scope.matched.get_mut(&oid)
                && let Err(at) = table.columns.binary_search(&column)
            {
                table.columns.insert(at, column);
            }
        }
    }

    /// The columns of this name in a relation and its descendants.
    fn columns_named(&self, catalog: &Catalog, top: u32, name: &str) -> Vec<(u32, (i16, String))> {
        let find = |relation: &Relation| {
            let (&number, _) = self.layouts.get(&relation.oid)?.iter().find(|(_, other)| *other == name)?;
            Some((relation.oid, (number, name.to_owned())))
        };
        catalog.with_descendants(catalog.get(top)).into_iter().filter_map(find).collect()
    }

    /// Excludes a column that no rule is known to have matched. It stays out as long as any rule about its
    /// table does.
    fn hide_by_number(&mut self, oid: u32, number: i16, scopes: &mut [Scope<'_>], catalog: &Catalog) {
        let Some(name) = self.layouts.get(&oid).and_then(|layout| layout.get(&number)).cloned() else {
            return;
        };
        for (oid, (number, name)) in self.columns_named(catalog, oid, &name) {
            self.hidden.entry(oid).or_default().insert(number, name);
        }
        let column = (number, name);
        let tables: Vec<_> = scopes.iter_mut().filter_map(|scope| scope.matched.get_mut(&oid)).collect();
        if tables.iter().all(|table| !table.columns.contains(&column)) {
            for table in tables {
                table.columns.push(column.clone());
                table.columns.sort();
            }
        }
    }

    /// Gives each unclaimed column to the remaining rules that may have matched it, unless a lifted rule
    /// names it.
    fn assign_unclaimed(&mut self, unclaimed: &Unclaimed, scopes: &mut [Scope<'_>], catalog: &Catalog) {
        // A rule that matches no table may be about one that has been renamed.
        let has_lost_table: Vec<bool> = scopes.iter().map(|scope| scope.matched.is_empty()).collect();
        for &(oid, number) in &unclaimed.numbers {
            let Some((table, column)) = catalog.get(oid).zip(self.column_name(oid, number)) else { continue };
            if unclaimed.lifted.iter().any(|rule| rule.matches(&table.name, column)) {
                continue;
            }
            let is_in_scope =
                |scopes: &[Scope<'_>]| scopes.iter().any(|scope| scope.matched.contains_key(&oid));
            if !is_in_scope(scopes) && !unclaimed.lifted.iter().any(|rule| rule.is_about(&table.name)) {
                for (scope, _) in scopes.iter_mut().zip(&has_lost_table).filter(|(_, has_lost)| **has_lost) {
                    scope.matched.insert(oid, Matched { oid, name: table.name.clone(), columns: Vec::new() });
                }
            }
            if is_in_scope(scopes) {
                self.hide_by_number(oid, number, scopes, catalog);
            }
        }
    }

    /// The matches that a lake or a slot is to remember.
    pub fn followed(&self) -> &ExclusionMatches {
        &self.followed
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.hidden.is_empty()
    }

    pub fn has_table(&self, oid: u32) -> bool {
        self.tables.contains(&oid)
    }

    /// Whether a relation is excluded that may not be in the catalog, or may have had another name.
    pub fn excludes_table(&self, oid: u32, name: &TableName) -> bool {
        self.has_table(oid) || self.names_table(name)
    }

    pub(super) fn names_table(&self, name: &TableName) -> bool {
        self.table_rules.iter().any(|rule| rule.matches(name))
    }

    pub fn has_column_rules(&self) -> bool {
        !self.column_rules.is_empty() || !self.hidden.is_empty()
    }

    /// The first `-T` that holds for a table.
    pub(super) fn rule_for(&self, oid: u32) -> Option<&str> {
        let mut rules = self.followed.tables.iter();
        rules.find(|(_, tables)| tables.iter().any(|table| table.oid == oid)).map(|(rule, _)| rule.as_str())
    }

    /// Why a table stays out although no `-T` matches its name or that of a table above it.
    pub fn displaced(&self, catalog: &Catalog, relation: &Relation) -> Option<Finding> {
        let rule = self.has_table(relation.oid).then(|| self.rule_for(relation.oid))??;
        let mut family = catalog.ancestors(relation).into_iter().chain([relation]);
        if family.any(|member| self.names_table(&member.name)) {
            return None;
        }
        let problem = format!("a table that -T {rule} has excluded has taken its name");
        let advice = format!(
            "Accept that with -T {}. To sync it, pass -T '' with the exclusions that are to stay, and spell that one in another way.",
            relation.name.argument()
        );
        Some(Finding::new(&relation.name, problem, advice))
    }

    /// Whether the rule holds for some column.
    pub(super) fn has_matched(&self, rule: &ColumnPattern) -> bool {
        let tables = self.followed.columns.get(&rule.to_string());
        tables.into_iter().flatten().any(|table| !table.columns.is_empty())
    }

    /// The columns of the tables that column rules are about.
    pub(super) fn known_columns<'a>(
        &'a self,
        catalog: &'a Catalog,
    ) -> impl Iterator<Item = (&'a TableName, &'a str)> + Clone {
        let tables = self.layouts.iter().filter_map(|(&oid, layout)| Some((&catalog.get(oid)?.name, layout)));
        tables.flat_map(|(table, layout)| layout.values().map(move |column| (table, column.as_str())))
    }

    pub(super) fn column_name(&self, oid: u32, number: i16) -> Option<&str> {
        self.layouts.get(&oid)?.get(&number).map(String::as_str)
    }

    /// The excluded columns that a relation has.
    pub(super) fn hidden_in(&self, oid: u32) -> impl Iterator<Item = (i16, &str)> {
        let numbers = self.hidden.get(&oid).into_iter().flat_map(Columns::keys);
        numbers.filter_map(move |&number| Some((number, self.column_name(oid, number)?)))
    }

    /// The names of a selected table's excluded columns. A column is left out of all rows or of none, so
    /// excluding it from one partition excludes it from the whole table.
    pub fn columns_of(&self, chosen: &SelectedRelation<'_>) -> BTreeSet<&str> {
        let relations = chosen.leaves.iter().chain([&chosen.relation]);
        relations.flat_map(|relation| self.hidden_in(relation.oid)).map(|(_, name)| name).collect()
    }

    /// The casts of `rules`, with an exact rule for each of this table's excluded columns. Fails if the table
    /// would reveal something that is excluded.
    pub fn rules_for(
        &self,
        catalog: &Catalog,
        chosen: &SelectedRelation<'_>,
        rules: &ColumnRules,
    ) -> Result<ColumnRules> {
        if let Some(finding) = self.leak(catalog, chosen) {
            return Err(finding.error("read"));
        }
        let names = self.columns_of(chosen).into_iter();
        let exclude = names.map(|name| ColumnPattern::exactly(&chosen.relation.name, name));
        Ok(ColumnRules { exclude: exclude.collect::<Result<_>>()?, casts: rules.casts.clone() })
    }
}

/// Adds to a rule's matches the relations that it names in this catalog, and the descendants of all.
fn add_present_matches(
    mut matched: BTreeMap<u32, Matched>,
    catalog: &Catalog,
    names: impl Fn(&TableName) -> bool,
) -> BTreeMap<u32, Matched> {
    let holds = |relation: &&Relation| matched.contains_key(&relation.oid) || names(&relation.name);
    for Relation { oid, name, .. } in catalog.with_descendants(catalog.relations().iter().filter(holds)) {
        let new = || Matched { oid: *oid, name: TableName::default(), columns: Vec::new() };
        matched.entry(*oid).or_insert_with(new).name.clone_from(name);
    }
    matched
}
