//! Checks a run's new choices against the tables that a server can stream.

use super::{Candidate, CatalogSnapshot};
use crate::model::{Error, Pattern, Result, Wanted};
use crate::schema::{Keyless, KeylessRule, PreviousSelection, Subscription};
use crate::types::ColumnRules;

impl CatalogSnapshot {
    /// Fails on a new pattern or rule that would have no effect, or that would lose a table's changes.
    pub fn check_rules(
        &self,
        subscription: &Subscription,
        earlier: Option<&PreviousSelection<'_>>,
        place: &str,
    ) -> Result<()> {
        let mut columns = Vec::new();
        for source in self.candidates.iter().map(|candidate| &candidate.source) {
            let attributes = source.attributes.iter().chain(&source.excluded);
            columns.extend(attributes.map(|attribute| (&source.name, &attribute.column)));
        }
        let mut earlier = earlier.cloned();
        // Through someone else's publication, a slot has had only what that sends.
        if let Some(PreviousSelection { synced: synced @ None, .. }) = &mut earlier
            && let Some(foreign) =
                self.publications.iter().flatten().find(|_| subscription.publication.is_some())
        {
            let sent = foreign.sent.keys().filter_map(|&oid| self.catalog.get(oid));
            *synced = Some(sent.flat_map(|leaf| self.catalog.lineage(leaf)).map(|up| &up.name).collect());
        }
        subscription.criteria().check(&self.catalog, &self.exclusions, &columns, earlier.as_ref(), place)?;
        let is_new = |rule: &&KeylessRule| {
            earlier.as_ref().is_none_or(|earlier| !earlier.subscription.keyless.contains(rule))
        };
        subscription.keyless.iter().filter(is_new).try_for_each(|rule| self.check_keyless(rule, place))
    }

    /// As [`Self::check_rules`]. Also fails if a new rule does not fit its table, or a newly named table is
    /// unfit.
    pub fn check_choices(
        &self,
        subscription: &Subscription,
        earlier: Option<&PreviousSelection<'_>>,
        place: &str,
    ) -> Result<()> {
        self.check_rules(subscription, earlier, place)?;
        let new = subscription.criteria().new_patterns(earlier);
        let has_new_rules = earlier.is_none_or(|earlier| {
            subscription.columns.since(&earlier.subscription.columns) != ColumnRules::default()
        });
        for candidate in self.candidates.iter().filter(|candidate| !candidate.skipped) {
            let name = &candidate.source.name;
            let is_synced =
                earlier.and_then(|earlier| earlier.synced.as_ref()).is_some_and(|all| all.contains(name));
            let is_newly_named = candidate.wanted == Wanted::ByName
                && !is_synced
                && new.include.iter().any(|pattern| pattern.is_exact() && pattern.matches(name));
            let obstacle = match is_newly_named {
                true => candidate.unfit.as_ref().or(candidate.forbidden.as_ref()),
                false => candidate.unfit.as_ref().filter(|_| candidate.has_rule_error && has_new_rules),
            };
            if let Some(finding) = obstacle {
                return Err(finding.error("stream"));
            }
        }
        if let Some(old) = earlier.map(|earlier| earlier.subscription) {
            let is_lifted = |rule: &&Pattern| !rule.lifts() && !subscription.selection.exclude.contains(rule);
            let tables = old.selection.exclude.iter().filter(is_lifted).map(ToString::to_string);
            let columns = old.columns.since(&subscription.columns).exclude;
            for lifted in tables.chain(columns.iter().map(ToString::to_string)) {
                tracing::warn!("{lifted} is no longer excluded");
            }
        }
        Ok(())
    }

    /// Fails if a rule that names a table would have no effect. Any other rule is a policy for future tables.
    fn check_keyless(&self, rule: &KeylessRule, place: &str) -> Result<()> {
        let Some(pattern) = &rule.tables else { return Ok(()) };
        pattern.require_match("--keyless", self.catalog.names(), place)?;
        let no_effect = |why: String| Error::usage(format!("--keyless {rule} would have no effect: {why}"));
        let named: Vec<_> =
            self.candidates.iter().filter(|table| pattern.matches(&table.source.name)).collect();
        // An earlier run may have set the identity that the rule asks for.
        let applies = |table: &&Candidate| match rule.how {
            Keyless::Full => table.keyless || table.has_full_identity,
            Keyless::Compare => table.keyless || !table.source.is_streamed(),
            Keyless::Skip | Keyless::Append => table.keyless,
        };
        if !pattern.is_exact() || named.iter().any(applies) {
            return Ok(());
        }
        if let Some(table) = named.iter().find(|table| !table.source.is_streamed()) {
            return Err(no_effect(format!("{} has no changes in the WAL", table.source.name))
                .hint("It is kept by comparison, since -t names it. Leave the option out."));
        }
        if let Some(table) = named.first() {
            return Err(no_effect(format!("{} has a replica identity", table.source.name))
                .hint("Its updates and deletes are taken. Leave the option out."));
        }
        let has_named_leaf =
            |table: &&Candidate| table.source.leaves.values().any(|leaf| pattern.matches(&leaf.name));
        self.candidates.iter().find(has_named_leaf).map_or(Ok(()), |table| {
            Err(no_effect(format!("that table is part of {}", table.source.name))
                .hint("Name the whole table."))
        })
    }
}
