//! What each exclusion has matched, by oid and column number, as a lake or a slot remembers it from run to
//! run.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Catalog, Relation, RelationKind};
use crate::model::{ColumnPattern, Pattern, TableName};

/// How many dropped tables are remembered for each rule, since their changes can still be on their way.
const MOST_DROPPED: usize = 256;

/// The tables and columns that each exclusion has matched, so that they stay out when they are renamed or
/// detached.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ExclusionMatches {
    /// What each `-T` has matched, by its text.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) tables: BTreeMap<String, Vec<Matched>>,
    /// What each `--exclude-column` has matched, by its text.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) columns: BTreeMap<String, Vec<Matched>>,
    /// If a rule holds for a table with partitions: the highest oid of any table when the last rule was
    /// added.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    newest_oid: Option<u32>,
    /// The oids and numbers are those of another server, so only the names count.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    by_name: bool,
    #[serde(default, skip_serializing_if = "Unclaimed::is_empty")]
    pub(super) unclaimed: Unclaimed,
}

/// Columns that were excluded by no rule in particular when some rules were lifted. The next reading of the
/// catalog gives them to the rules that remain.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(super) struct Unclaimed {
    /// The table oid and number of each column.
    pub numbers: BTreeSet<(u32, i16)>,
    /// The rules that were lifted.
    #[schemars(with = "Vec<String>")]
    pub lifted: Vec<ColumnPattern>,
}

impl Unclaimed {
    fn is_empty(&self) -> bool {
        self.numbers.is_empty()
    }
}

/// A table that a rule holds for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Matched {
    pub oid: u32,
    /// The name that it was last seen with.
    pub name: TableName,
    /// The number and the last name of each column that the rule has matched.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub columns: Vec<(i16, String)>,
}

impl ExclusionMatches {
    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && self.columns.is_empty() && self.unclaimed.is_empty()
    }

    /// The tables that `-T` has matched, by the names that they were last seen with.
    pub fn table_names(&self) -> impl Iterator<Item = &TableName> + Clone {
        self.tables.values().flatten().map(|table| &table.name)
    }

    /// Whether an `--exclude-column` has matched the column with this number, under whatever name.
    pub fn has_column(&self, oid: u32, number: i16) -> bool {
        let mut tables = self.columns.values().flatten().filter(|table| table.oid == oid);
        !self.by_name && tables.any(|table| table.columns.iter().any(|(known, _)| *known == number))
    }

    /// Makes the next reading go by names, because another server has taken the source's place.
    pub fn match_by_name(&mut self) {
        self.unclaimed = Unclaimed::default();
        self.by_name = !self.is_empty();
    }

    /// Prepares for lifting the rules `lifted`: those of the excluded `numbers` that no rule is known to have
    /// matched become [`Unclaimed`].
    pub fn set_aside(&mut self, mut numbers: BTreeSet<(u32, i16)>, lifted: Vec<ColumnPattern>) {
        for table in self.columns.values().flatten() {
            for (number, _) in &table.columns {
                numbers.remove(&(table.oid, *number));
            }
        }
        self.unclaimed.numbers.extend(numbers);
        if !self.unclaimed.is_empty() {
            self.unclaimed.lifted.extend(lifted);
        }
    }

    /// Forgets the matches of all rules but these.
    pub fn keep_only(&mut self, tables: &[Pattern], columns: &[ColumnPattern]) {
        self.tables.retain(|rule, _| tables.iter().any(|kept| kept.to_string() == *rule));
        self.columns.retain(|rule, _| columns.iter().any(|kept| kept.to_string() == *rule));
    }

    pub(super) fn is_by_name(&self) -> bool {
        self.by_name
    }

    /// Records which tables existed before the rules, so that those are not mistaken for former partitions.
    pub(super) fn record_newest_oid(&mut self, earlier: &Self, catalog: &Catalog) {
        let has_same_rules = self.tables.keys().all(|rule| earlier.tables.contains_key(rule))
            && self.columns.keys().all(|rule| earlier.columns.contains_key(rule));
        let kept = earlier.newest_oid.filter(|_| has_same_rules && !earlier.by_name);
        self.newest_oid = kept.or_else(|| catalog.relations().iter().map(|relation| relation.oid).max());
    }

    /// The tables that may be partitions which were made and detached since the last reading.
    pub fn possible_former_partitions<'a>(&self, catalog: &'a Catalog) -> Vec<&'a Relation> {
        let Some(newest_oid) = self.newest_oid.filter(|_| !self.by_name) else { return Vec::new() };
        let is_young_and_alone = |table: &&Relation| {
            table.oid > newest_oid && table.kind == RelationKind::Table && catalog.ancestors(table).is_empty()
        };
        catalog.relations().iter().filter(is_young_and_alone).collect()
    }

    /// Applies the rules to `detached` tables. The catalog says only that a table has been detached, so it is
    /// taken to come from those `parents` that have just its columns.
    pub fn add_former_partitions(&mut self, detached: &[Matched], parents: &[Matched]) {
        for table in detached {
            let alike: Vec<_> = parents.iter().filter(|parent| parent.names() == table.names()).collect();
            for matched in self.tables.values_mut().chain(self.columns.values_mut()) {
                extend_rule(matched, table, &alike);
            }
        }
    }

    /// One rule's remembered matches, by their oids in this catalog.
    pub(super) fn recall(&self, matched: Option<&Vec<Matched>>, catalog: &Catalog) -> BTreeMap<u32, Matched> {
        let matched = matched.into_iter().flatten();
        if !self.by_name {
            return matched.map(|table| (table.oid, table.clone())).collect();
        }
        let by_name: BTreeMap<_, _> = matched.map(|table| (&table.name, table)).collect();
        let found = catalog.relations().iter().filter_map(|relation| {
            let table = *by_name.get(&relation.name)?;
            Some((relation.oid, Matched { oid: relation.oid, ..table.clone() }))
        });
        found.collect()
    }
}

/// Makes a rule hold for a table if it holds for all the `parents` that the table can come from.
fn extend_rule(matched: &mut Vec<Matched>, table: &Matched, parents: &[&Matched]) {
    let find = |oid| matched.binary_search_by_key(&oid, |table| table.oid);
    let places: Option<Vec<usize>> = parents.iter().map(|parent| find(parent.oid).ok()).collect();
    let (Some([place, ..]), Some(parent), Err(at)) = (places.as_deref(), parents.first(), find(table.oid))
    else {
        return;
    };
    let is_hidden =
        |column: &&(i16, String)| matched[*place].columns.iter().any(|(number, _)| *number == column.0);
    let hidden: Vec<&String> = parent.columns.iter().filter(is_hidden).map(|(_, name)| name).collect();
    let mut table = table.clone();
    table.columns.retain(|(_, name)| hidden.contains(&name));
    matched.insert(at, table);
}

impl Matched {
    fn names(&self) -> BTreeSet<&String> {
        self.columns.iter().map(|(_, name)| name).collect()
    }
}

/// One rule's matches as they are stored: in the order of their oids, and without the oldest dropped tables.
pub(super) fn to_stored(matched: BTreeMap<u32, Matched>, catalog: &Catalog) -> Vec<Matched> {
    let dropped: Vec<u32> = matched.keys().copied().filter(|&oid| catalog.get(oid).is_none()).collect();
    let forgotten = &dropped[..dropped.len().saturating_sub(MOST_DROPPED)];
    matched.into_values().filter(|table| forgotten.binary_search(&table.oid).is_err()).collect()
}
