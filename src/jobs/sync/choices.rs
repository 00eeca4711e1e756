//! Lays what the user has asked for over what a lake remembers.

use std::collections::BTreeSet;

use super::SyncRequest;
use crate::lake::{Lake, LayoutRules};
use crate::model::{ColumnPattern, Error, Pattern, Result, Selection, TableName, Wanted};
use crate::server::{self, Connection, KeylessRule, Plugin, SlotName, Subscription, Survey};
use crate::types::{CastRule, Column, ColumnRules};

/// What the user has said. For the rest, a lake goes by what it remembers.
#[derive(Clone, Default)]
pub struct SubscriptionChoices {
    pub selection: Selection,
    pub slot: Option<SlotName>,
    pub publication: Option<String>,
    pub plugin: Option<Plugin>,
    pub keyless: Vec<KeylessRule>,
    pub exclude_columns: Option<Vec<ColumnPattern>>,
    pub casts: Option<Vec<CastRule>>,
}

impl SubscriptionChoices {
    pub(in crate::jobs) fn fresh(&self, connection: &mut Connection) -> Result<Subscription> {
        Ok(Subscription {
            slot: self.slot.clone().map_or_else(|| SlotName::random("pg_arrow"), Ok)?,
            publication: self.publication.clone(),
            plugin: self.plugin.unwrap_or_default(),
            selection: self.selection.clone(),
            search_path: server::search_path(connection)?,
            keyless: self.keyless.clone(),
            columns: self.column_rules(&ColumnRules::default()),
            excluded: BTreeSet::new(),
        })
    }

    pub(in crate::jobs) fn over(
        &self,
        remembered: &Subscription,
        search_path: impl FnOnce() -> Result<Vec<String>>,
    ) -> Result<Subscription> {
        let fixed = |flag: &str, value: String| {
            Error::usage(format!("this lake was made with {value}, and {flag} cannot change"))
                .hint(format!("Leave {flag} out, or sync into a new folder."))
        };
        if self.slot.as_ref().is_some_and(|slot| *slot != remembered.slot) {
            return Err(fixed("--slot", format!("the slot {}", remembered.slot)));
        }
        if self.plugin.is_some_and(|plugin| plugin != remembered.plugin)
            || (self.publication.is_some() && remembered.plugin == Plugin::Wal2json)
        {
            let flag = if self.publication.is_some() { "--publication" } else { "--plugin" };
            return Err(fixed(flag, format!("the plugin {}", remembered.plugin)));
        }
        if self.publication.is_some() && self.publication != remembered.publication {
            return Err(fixed("--publication", format!("the publication {}", remembered.publications()[0])));
        }
        let given =
            |new: &Vec<Pattern>, old: &Vec<Pattern>| if new.is_empty() { old.clone() } else { new.clone() };
        let selection = Selection {
            include: given(&self.selection.include, &remembered.selection.include),
            exclude: given(&self.selection.exclude, &remembered.selection.exclude),
        };
        let search_path =
            if selection == remembered.selection { remembered.search_path.clone() } else { search_path()? };
        let keyless = if self.keyless.is_empty() { &remembered.keyless } else { &self.keyless }.clone();
        let columns = self.column_rules(&remembered.columns);
        let none_lifted = remembered.columns.exclude.iter().all(|pattern| columns.exclude.contains(pattern));
        let excluded = if none_lifted { remembered.excluded.clone() } else { BTreeSet::new() };
        Ok(Subscription { selection, search_path, keyless, columns, excluded, ..remembered.clone() })
    }

    pub fn column_rules(&self, remembered: &ColumnRules) -> ColumnRules {
        ColumnRules {
            exclude: self.exclude_columns.as_ref().unwrap_or(&remembered.exclude).clone(),
            casts: self.casts.as_ref().unwrap_or(&remembered.casts).clone(),
        }
    }
}

/// A table that is asked for by name for the first time must be fit to sync, as in a first run.
pub(super) fn check_choices(
    lake: &Lake,
    subscription: &Subscription,
    connection: &mut Connection,
) -> Result<()> {
    let (remembered, old_rules) =
        (&lake.state.origin.subscription.selection, &lake.state.origin.subscription.columns);
    if subscription.selection == *remembered && subscription.columns == *old_rules {
        return Ok(());
    }
    let survey = server::read_only(connection, |connection| Survey::read(connection, subscription))?;
    let new: Vec<_> = subscription
        .selection
        .include
        .iter()
        .filter(|pattern| !remembered.include.contains(pattern))
        .cloned()
        .collect();
    survey.catalog.namespace(&subscription.search_path).require(&new, &connection.endpoint().to_string())?;
    let mut new_rules = subscription.columns.clone();
    new_rules.exclude.retain(|pattern| !old_rules.exclude.contains(pattern));
    new_rules.casts.retain(|rule| !old_rules.casts.contains(rule));
    survey.require_columns(&new_rules)?;
    for lifted in old_rules.exclude.iter().filter(|pattern| !subscription.columns.exclude.contains(pattern)) {
        tracing::warn!("{lifted} is no longer excluded: --exclude-column replaces the lake's whole list");
    }
    if let Some(finding) = survey
        .candidates
        .iter()
        .filter(|candidate| candidate.misruled)
        .find_map(|candidate| candidate.unfit.as_ref())
    {
        return Err(finding.error("sync"));
    }
    let held = |name: &TableName| {
        lake.state.tables.iter().any(|table| table.header.name == *name && !table.header.is_retired())
    };
    let named = survey
        .candidates
        .iter()
        .filter(|candidate| candidate.wanted == Wanted::ByName && !held(&candidate.source.name));
    named
        .filter_map(|candidate| candidate.unfit.as_ref().or(candidate.forbidden.as_ref()))
        .next()
        .map_or(Ok(()), |finding| Err(finding.error("sync")))
}

/// Those of each selected table.
type Columns = Vec<(TableName, Vec<Column>)>;

pub(super) fn selected_columns(connection: &mut Connection, subscription: &Subscription) -> Result<Columns> {
    let survey = server::read_only(connection, |connection| Survey::read(connection, subscription))?;
    Ok(survey
        .candidates
        .iter()
        .map(|candidate| (candidate.source.name.clone(), candidate.source.columns()))
        .collect())
}

/// The layout that is asked for. A new rule must fit some table, since it is most often a typing error if it does not.
pub(super) fn layout<S>(
    request: &SyncRequest<S>,
    remembered: &LayoutRules,
    tables: impl FnOnce() -> Result<Columns>,
) -> Result<LayoutRules> {
    let rules = LayoutRules {
        partition_by: request.partition_by.as_ref().unwrap_or(&remembered.partition_by).clone(),
        deletes: request.deletes.unwrap_or(remembered.deletes),
    };
    let new: Vec<_> =
        rules.partition_by.iter().filter(|rule| !remembered.partition_by.contains(rule)).collect();
    if new.is_empty() {
        return Ok(rules);
    }
    let tables = tables()?;
    for rule in new {
        let refuse = |why: String| Error::refused(format!("cannot partition by {rule}: {why}"));
        let matching = || tables.iter().filter(|(name, _)| rule.tables.matches(name));
        let Some((first, its)) = matching().next() else {
            return Err(refuse(format!("no selected table matches {}", rule.tables))
                .hint("Check the spelling, and -t and -T."));
        };
        let columns = matching().flat_map(|(name, columns)| columns.iter().map(move |column| (name, column)));
        let named: Vec<_> = columns.filter(|(_, column)| column.name == rule.column).collect();
        if named.is_empty() {
            let names: Vec<_> = its.iter().map(|column| column.name.as_str()).collect();
            return Err(refuse(format!("{first} has no column {}", rule.column))
                .hint(format!("It has {}. A name with capitals needs double quotes.", names.join(", "))));
        }
        for (table, column) in named.iter().filter(|(table, _)| rules.rule_for(table) == Some(rule)) {
            if let Some(way_out) = rule.misfit(column) {
                return Err(refuse(format!("in {table} that column is {}", column.type_name)).hint(way_out));
            }
        }
    }
    Ok(rules)
}
