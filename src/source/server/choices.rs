//! Lays what the user has asked for over what a lake remembers.

use crate::lake::Lake;
use crate::model::{ColumnPattern, Error, Pattern, Result, Selection};
use crate::postgres::{self, CatalogSnapshot, Connection};
use crate::schema::{
    Catalog, Exclusions, Keyless, KeylessRule, Plugin, PreviousSelection, SlotName, Subscription,
};
use crate::types::CastRule;

/// The options about tables, columns and the slot that a run was given.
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
    /// The subscription of a new lake or slot.
    pub fn fresh(&self, connection: &mut Connection) -> Result<Subscription> {
        let slot = self.slot.clone().map_or_else(|| SlotName::random("pg_arrow"), Ok)?;
        let blank = Subscription {
            publication: self.publication.clone(),
            plugin: self.plugin.unwrap_or_default(),
            default_keyless: Keyless::Compare,
            ..Subscription::new(slot, postgres::search_path(connection)?)
        };
        let mut subscription = self.rules_over(&blank);
        // Making a slot can take long, and a table that is renamed meanwhile must stay out.
        if !subscription.selection.exclude.is_empty() || !subscription.columns.exclude.is_empty() {
            let exclusions = postgres::read_only(connection, |connection| {
                let catalog = Catalog::read(connection)?;
                Exclusions::read(connection, &catalog, &subscription.criteria())
            })?;
            subscription.remember(&exclusions);
        }
        Ok(subscription)
    }

    /// Lays these options over a remembered subscription. Fails on an option that cannot change.
    pub fn over(
        &self,
        remembered: &Subscription,
        search_path: impl FnOnce() -> Result<Vec<String>>,
    ) -> Result<Subscription> {
        let fixed = |flag: &str, value: String| {
            Error::usage(format!("this lake was made with {value}, and {flag} cannot change"))
                .hint(format!("Leave {flag} out, or sync into a new folder."))
        };
        if let Some(slot) = &self.slot
            && slot != remembered.slot()?
        {
            return Err(fixed("--slot", format!("the slot {}", remembered.slot()?)));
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
        let mut subscription = self.rules_over(remembered);
        if subscription.selection.include != remembered.selection.include {
            subscription.search_path = search_path()?;
        }
        Ok(subscription)
    }

    /// Exclusions add up. Any other list that is given replaces the remembered list.
    fn rules_over(&self, remembered: &Subscription) -> Subscription {
        let mut new = remembered.clone();
        if !self.selection.include.is_empty() {
            new.selection.include.clone_from(&self.selection.include);
        }
        if !self.keyless.is_empty() {
            new.keyless.clone_from(&self.keyless);
        }
        if let Some(casts) = &self.casts {
            new.columns.casts.clone_from(casts);
        }
        add_up(&mut new.selection.exclude, &self.selection.exclude, Pattern::lifts);
        add_up(
            &mut new.columns.exclude,
            self.exclude_columns.as_deref().unwrap_or_default(),
            ColumnPattern::lifts,
        );
        let lifted = remembered.columns.since(&new.columns).exclude;
        if !lifted.is_empty() {
            new.followed.set_aside(std::mem::take(&mut new.excluded), lifted);
        }
        new.followed.keep_only(&new.selection.exclude, &new.columns.exclude);
        new
    }
}

/// A word that `lifts` ends only the exclusions that are remembered and not given again.
fn add_up<T: Clone + PartialEq>(exclusions: &mut Vec<T>, given: &[T], lifts: impl Fn(&T) -> bool) {
    if given.iter().any(&lifts) {
        exclusions.retain(|exclusion| given.contains(exclusion));
    }
    for exclusion in given {
        if !exclusions.contains(exclusion) {
            exclusions.push(exclusion.clone());
        }
    }
    exclusions.retain(|exclusion| !lifts(exclusion));
}

/// What a lake's new choices are checked against.
pub fn previous_selection(lake: &Lake) -> PreviousSelection<'_> {
    let headers = lake.state.tables.iter().map(|table| &table.header);
    PreviousSelection {
        subscription: &lake.state.metadata.subscription,
        synced: Some(
            headers.clone().filter(|header| !header.is_retired()).map(|header| &header.name).collect(),
        ),
        known: headers.map(|header| &header.name).collect(),
        retired_columns: lake.retired_columns(),
    }
}

/// Checks what is new in the subscription, and has it remember what its exclusions match now.
pub fn checked_choices(
    lake: &Lake,
    mut subscription: Subscription,
    connection: &mut Connection,
) -> Result<Subscription> {
    if subscription != lake.state.metadata.subscription {
        let catalog_snapshot = postgres::read_only(connection, |connection| {
            CatalogSnapshot::read_around_locks(connection, &subscription)
        })?;
        catalog_snapshot.check_choices(
            &subscription,
            Some(&previous_selection(lake)),
            &connection.endpoint().to_string(),
        )?;
        subscription.remember(&catalog_snapshot.exclusions);
    }
    Ok(subscription)
}
