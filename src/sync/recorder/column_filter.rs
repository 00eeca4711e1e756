//! Decides what of a relation's changes may reach the journal.
//!
//! The stream can be ahead of what the lake knows of a table. So where a column may be an excluded one under
//! another name, its values are withheld, and if the lake turns out to need them, it copies the table again.

use std::collections::{HashMap, HashSet};

use crate::model::TableName;
use crate::schema::pgoutput::Relation;
use crate::schema::{Exclusions, SourceTable};

/// The exclusions, and the tables as the last catalog check found them.
#[derive(Default)]
pub struct ColumnFilter {
    /// Some table has a type that must come as text.
    pub needs_text: bool,
    ignored: HashSet<u32>,
    exclusions: Exclusions,
    leaves: HashMap<u32, KnownLeaf>,
}

struct KnownLeaf {
    table: TableName,
    /// In the order in which they are sent, and whether each is excluded. Left empty if no rule is about columns.
    columns: Vec<(String, bool)>,
}

/// What becomes of a relation's changes.
pub(super) enum Treatment {
    Keep,
    Drop,
    /// They are kept without the flagged cells.
    Withhold(Vec<bool>),
}

impl ColumnFilter {
    /// `ignored` are the relations that the lake does not take.
    pub fn new<'a>(
        exclusions: &Exclusions,
        tables: impl Iterator<Item = &'a SourceTable>,
        ignored: HashSet<u32>,
        needs_text: bool,
    ) -> Self {
        let mut leaves = HashMap::new();
        for source in tables {
            let column = |&number: &i16| {
                Some((source.sent_attribute(number)?.column.name.clone(), source.attribute(number).is_none()))
            };
            for (&oid, leaf) in &source.leaves {
                let order = leaf.order.iter().filter(|_| exclusions.has_column_rules());
                leaves.insert(
                    oid,
                    KnownLeaf { table: source.name.clone(), columns: order.filter_map(column).collect() },
                );
            }
        }
        Self { needs_text, ignored, exclusions: exclusions.clone(), leaves }
    }

    pub(super) fn treatment_of(&self, relation: &Relation) -> Treatment {
        if self.ignored.contains(&relation.oid) {
            return Treatment::Drop;
        }
        let names: Vec<&str> = relation.columns.iter().map(|column| column.name.as_str()).collect();
        let own = TableName { schema: relation.schema.clone(), table: relation.name.clone() };
        let exclusions = &self.exclusions;
        let flagged: Vec<bool> = match self.leaves.get(&relation.oid) {
            Some(known) => {
                let ruled = |name| exclusions.names_column(relation, Some(&known.table), name);
                known
                    .may_be_excluded(&names)
                    .into_iter()
                    .zip(&names)
                    .map(|(flagged, name)| flagged || ruled(name))
                    .collect()
            }
            // Only what others publish is known to be ignored, and only they would send such a new partition.
            None if exclusions.excludes_table(relation.oid, &own)
                || exclusions.possible_parents(&names).any(|parent| self.ignored.contains(&parent)) =>
            {
                vec![true; names.len()]
            }
            // It may be a new partition of any table, or a new table that is yet to get its name.
            None => names.iter().map(|name| exclusions.may_name(name)).collect(),
        };
        if flagged.contains(&true) { Treatment::Withhold(flagged) } else { Treatment::Keep }
    }
}

impl KnownLeaf {
    /// Which of these columns may be one that is excluded.
    fn may_be_excluded(&self, names: &[&str]) -> Vec<bool> {
        let is_hidden = |at: usize| self.columns.get(at).is_some_and(|(_, excluded)| *excluded);
        let mut rest = self.columns.iter();
        let only_drops: Option<Vec<bool>> = names
            .iter()
            .map(|name| rest.find(|(known, _)| known == name).map(|(_, excluded)| *excluded))
            .collect();
        let in_place = |at: usize| {
            self.columns.get(at).zip(names.get(at)).is_some_and(|((known, _), name)| known == name)
        };
        let last_hidden = (0..self.columns.len()).rfind(|&at| is_hidden(at));
        // Without an excluded column, it may be that one under the name of another that was dropped.
        let hidden = self.columns.iter().filter(|(_, excluded)| *excluded).count();
        match only_drops.filter(|flags| flags.iter().filter(|&&flag| flag).count() == hidden) {
            Some(flags) => flags,
            None if (0..self.columns.len()).all(|at| !is_hidden(at) || in_place(at)) => {
                (0..names.len()).map(is_hidden).collect()
            }
            // A rename leaves the others where they were.
            None if names.len() >= self.columns.len()
                && (0..self.columns.len()).all(|at| is_hidden(at) || in_place(at)) =>
            {
                (0..names.len()).map(is_hidden).collect()
            }
            // Drops move a column only to the left.
            None => (0..names.len())
                .map(|at| Some(at) <= last_hidden && (is_hidden(at) || !in_place(at)))
                .collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::KnownLeaf;

    #[test]
    fn an_excluded_column_is_withheld_whatever_has_been_done_to_the_table() {
        let columns = ["id", "a", "secret", "b"].map(|name| (name.to_owned(), name == "secret")).into();
        let known =
            KnownLeaf { table: crate::model::TableName { schema: "s".into(), table: "t".into() }, columns };
        for (now, withheld) in [
            ("id a secret b", "secret"),
            ("id a secret b new", "secret"),
            ("id secret b", "secret"),
            ("id a b", "b"),
            ("id other secret b", "secret"),
            ("id a renamed b", "renamed"),
            ("id renamed b", "renamed b"),
            ("id secret a b", "secret a"),
        ] {
            let names: Vec<_> = now.split(' ').collect();
            let flagged = names.iter().zip(known.may_be_excluded(&names)).filter(|(_, flagged)| *flagged);
            assert_eq!(flagged.map(|(name, _)| *name).collect::<Vec<_>>().join(" "), withheld, "{now}");
        }
    }
}
