//! What the user has asked for and ruled out, and the checks that each new choice must pass.
//!
//! Only new choices are checked, since a remembered rule may have outlived its table.

use std::collections::{BTreeSet, HashSet};

use super::{Catalog, ExclusionMatches, Exclusions, Relation, Subscription};
use crate::model::{Error, Pattern, Result, Selection, TableName};
use crate::types::{Column, ColumnRules};

/// The patterns and rules that choose tables and columns.
#[derive(Clone, Copy)]
pub struct Criteria<'a> {
    pub selection: &'a Selection,
    /// Where a `-t` without a schema looks.
    pub search_path: &'a [String],
    pub rules: &'a ColumnRules,
    /// What the exclusions have matched before.
    pub followed: &'a ExclusionMatches,
    /// The table oid and number of each column that is excluded by no rule in particular.
    pub numbers: &'a BTreeSet<(u32, i16)>,
}

/// What a lake or a slot had chosen before this run.
#[derive(Clone)]
pub struct PreviousSelection<'a> {
    pub subscription: &'a Subscription,
    /// The tables whose changes it takes, if it keeps a list.
    pub synced: Option<HashSet<&'a TableName>>,
    /// The tables that it has had, which `-T` may name although the source no longer does.
    pub known: Vec<&'a TableName>,
    /// The columns of its retired tables, which `--exclude-column` may name likewise.
    pub retired_columns: Vec<(&'a TableName, &'a str)>,
}

impl<'a> PreviousSelection<'a> {
    /// For a slot, which keeps no list of its tables.
    pub fn slot(subscription: &'a Subscription) -> Self {
        Self { subscription, synced: None, known: Vec::new(), retired_columns: Vec::new() }
    }

    fn has(&self, name: &TableName) -> bool {
        self.synced.as_ref().is_none_or(|synced| synced.contains(name))
    }
}

impl Criteria<'_> {
    /// Fails on a new pattern or rule that would have no effect or would lose changes. `columns` are those of
    /// the selected tables, the excluded ones too, and `place` is what messages call the source.
    pub fn check(
        &self,
        catalog: &Catalog,
        exclusions: &Exclusions,
        columns: &[(&TableName, &Column)],
        earlier: Option<&PreviousSelection<'_>>,
        place: &str,
    ) -> Result<()> {
        let new = self.new_patterns(earlier);
        catalog.namespace(self.search_path).require(&new.include, place)?;
        let named_before = earlier.map_or(&[][..], |earlier| &earlier.subscription.selection.include);
        let known = earlier.into_iter().flat_map(|earlier| earlier.known.iter().copied());
        for pattern in &new.exclude {
            if !named_before.iter().any(|named| pattern.covers(named)) {
                pattern.require_match("-T", catalog.names().chain(known.clone()), place)?;
            }
        }
        self.refuse_overruled(catalog, exclusions, &new)?;
        if let Some(earlier) = earlier {
            self.refuse_losses(catalog, exclusions, earlier)?;
        }

        let mut rules = earlier
            .map_or_else(|| self.rules.clone(), |earlier| self.rules.since(&earlier.subscription.columns));
        let retired = earlier.into_iter().flat_map(|earlier| earlier.retired_columns.iter().copied());
        let names = columns.iter().map(|&(table, column)| (table, column.name.as_str())).chain(retired);
        for pattern in rules.exclude.drain(..).filter(|pattern| !exclusions.has_matched(pattern)) {
            pattern.require_match(names.clone().chain(exclusions.known_columns(catalog)))?;
        }
        rules.require(columns.iter().copied(), catalog.names())
    }

    /// The `-t` and `-T` patterns that this run adds.
    pub fn new_patterns(&self, earlier: Option<&PreviousSelection<'_>>) -> Selection {
        let mut new = self.selection.clone();
        if let Some(old) = earlier.map(|earlier| &earlier.subscription.selection) {
            new.include.retain(|pattern| !old.include.contains(pattern));
            new.exclude.retain(|pattern| !old.exclude.contains(pattern));
        }
        new
    }

    /// Fails if `-t` names a table that an exclusion keeps out, unless the same run gives both.
    fn refuse_overruled(&self, catalog: &Catalog, exclusions: &Exclusions, new: &Selection) -> Result<()> {
        let namespace = catalog.namespace(self.search_path);
        let accepted: HashSet<usize> =
            new.exclude.iter().flat_map(|pattern| namespace.matching(pattern)).collect();
        let named = new.include.iter().filter(|pattern| pattern.is_exact());
        for at in named.flat_map(|pattern| namespace.matching(pattern)).filter(|at| !accepted.contains(at)) {
            let Relation { oid, name, .. } = &catalog.relations()[at];
            let Some(rule) = exclusions.rule_for(*oid) else { continue };
            let error = Error::usage(format!("-t names {name}, which -T {rule} excludes"));
            if new.exclude.iter().any(|pattern| pattern.to_string() == rule) {
                return Err(error.hint(
                    "A -T holds for partitions and children too, and in every schema unless it names one. Change either option.",
                ));
            }
            let others =
                self.selection.exclude.iter().filter(|other| !other.lifts() && other.to_string() != rule);
            return Err(error.hint(format!(
                "Exclusions are remembered. To lift that one, pass: -T ''{}",
                arguments("-T", others)
            )));
        }
        Ok(())
    }

    /// Fails if a new `-t` drops a table that no `-T` names. All tables share one position, so its changes
    /// would be lost.
    fn refuse_losses(
        &self,
        catalog: &Catalog,
        exclusions: &Exclusions,
        earlier: &PreviousSelection<'_>,
    ) -> Result<()> {
        let old = earlier.subscription;
        if old.selection.include == self.selection.include {
            return Ok(());
        }
        let chosen = catalog.select(self, exclusions);
        let holders = chosen.iter().flat_map(|chosen| chosen.leaves.iter().chain([&chosen.relation]));
        let kept: HashSet<u32> = holders.map(|relation| relation.oid).collect();
        let mut lost = catalog.select(&old.criteria(), exclusions);
        lost.retain(|table| {
            // A child that went into its parent would leave a table of its name frozen.
            let is_absorbed = !catalog.inheritances(table.relation.oid).is_empty()
                && chosen.iter().all(|now| now.relation.oid != table.relation.oid);
            // Its rows may go on under other names: as its partitions, or as part of its root.
            let lives_on = kept.contains(&table.relation.oid)
                || (!table.leaves.is_empty() && table.leaves.iter().all(|leaf| kept.contains(&leaf.oid)));
            let name = &table.relation.name;
            table.relation.is_table()
                && (is_absorbed || !lives_on)
                && earlier.has(name)
                && !old.excludes_table(name)
        });
        let Some(first) = lost.first() else { return Ok(()) };
        let more = match lost.len() - 1 {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        let added = self.selection.include.iter().filter(|pattern| !old.selection.include.contains(pattern));
        let both = match old.selection.include.is_empty() {
            true => "Every table is selected already: leave -t out.".into(),
            false => {
                format!("To keep all, pass:{}", arguments("-t", old.selection.include.iter().chain(added)))
            }
        };
        // A -T holds for partitions and children too, so it must not name a table above one that is kept.
        let is_above_kept =
            |table: &Relation| catalog.with_descendants([table]).iter().any(|down| kept.contains(&down.oid));
        let mut given_up = Vec::new();
        for table in &lost {
            match is_above_kept(table.relation) {
                true => given_up.extend(table.leaves.iter().filter(|leaf| !kept.contains(&leaf.oid))),
                false => given_up.push(table.relation),
            }
        }
        let others = match given_up.iter().find(|table| is_above_kept(table)) {
            Some(parent) => format!(
                "A -T for {} would hold for its children too. To have them alone, start anew, with another lake or slot.",
                parent.name
            ),
            None => {
                let names = given_up.iter().take(20).map(|table| format!(" -T {}", table.name.argument()));
                format!("To give the others up, add:{}", names.collect::<String>())
            }
        };
        Err(Error::usage(format!(
            "-t replaces the earlier choice of tables, so the changes of {}{more} would be lost",
            first.relation.name
        ))
        .hint(both)
        .hint(others))
    }
}

/// The option with each pattern, as a shell must be given them, with a space before each.
fn arguments<'a>(option: &str, patterns: impl Iterator<Item = &'a Pattern>) -> String {
    patterns.map(|pattern| format!(" {option} {}", pattern.argument())).collect()
}
