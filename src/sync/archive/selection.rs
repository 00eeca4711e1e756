//! Chooses the tables and columns that a session reads from an archive, and checks the user's new choices.

use super::resume_point::ResumePoint;
use crate::lake::{Lake, LakeMetadata};
use crate::model::{Control, Error, ErrorKind, Result};
use crate::physical::{TableOptions, Tables};
use crate::schema::Subscription;
use crate::source::physical::PhysicalSource;
use crate::source::server::{SubscriptionChoices, previous_selection};
use crate::sync::request::{ArchiveSource, SyncRequest};

/// What a session takes.
pub struct Selected {
    pub subscription: Subscription,
    pub options: TableOptions,
    /// As of the resume point.
    pub tables: Tables,
}

pub fn select(
    request: &SyncRequest<ArchiveSource>,
    choices: &SubscriptionChoices,
    lake: Option<&Lake>,
    source: &PhysicalSource,
    resume_point: &ResumePoint,
    control: &Control,
) -> Result<Selected> {
    let remembered = lake.map(|lake| &lake.state.metadata);
    let subscription = subscription(choices, remembered, resume_point)?;
    let mut options = TableOptions {
        database: request.source.database.clone().or(remembered.map(|metadata| metadata.database.clone())),
        database_oid: remembered
            .filter(|metadata| metadata.start.is_some() && resume_point.gap.is_none())
            .map(|metadata| metadata.database_oid),
        selection: subscription.selection.clone(),
        rules: subscription.columns.clone(),
        excluded: subscription.excluded.clone(),
        followed: subscription.followed.clone(),
        held: lake
            .iter()
            .flat_map(|lake| &lake.state.tables)
            .map(|table| table.header.name.clone())
            .collect(),
        ..TableOptions::default()
    };
    let (_, tables) = source.read(Some(resume_point.from.lsn), &options, false, control)?;
    let database = &tables.database;
    if let Some((lake, name)) =
        lake.zip(request.source.database.as_ref()).filter(|(_, name)| **name != database.name)
    {
        return Err(Error::usage(format!(
            "{} is the lake of the database {}, not of {name}",
            lake.store, database.name
        ))
        .hint("Leave --database out, or use a new folder."));
    }
    options.database_oid = Some(database.oid);
    options.followed = tables.exclusions.followed().clone();
    check_choices(source, resume_point, &mut options, &tables, lake, control)?;
    Ok(Selected { subscription, options, tables })
}

fn subscription(
    choices: &SubscriptionChoices,
    remembered: Option<&LakeMetadata>,
    resume_point: &ResumePoint,
) -> Result<Subscription> {
    let blank = || Subscription::without_slot(TableOptions::search_path());
    let mut old = remembered.map_or_else(blank, |metadata| metadata.subscription.clone());
    // Version 0.1.0 stored a slot named "none".
    old.clear_slot();
    let mut subscription = choices.over(&old, || Ok(TableOptions::search_path()))?;
    // Another server may have given the same numbers to other tables and columns.
    if remembered.is_some_and(|metadata| metadata.system_id != resume_point.system) {
        subscription.followed.match_by_name();
    }
    Ok(subscription)
}

/// Fails on a new pattern or rule that names nothing. `tables` are those at the lake's position, but the user knows
/// today's names, so an exclusion also holds for what it matches at the archive's end.
fn check_choices(
    source: &PhysicalSource,
    resume_point: &ResumePoint,
    options: &mut TableOptions,
    tables: &Tables,
    lake: Option<&Lake>,
    control: &Control,
) -> Result<()> {
    let previous_selection = lake.map(previous_selection);
    let is_remembered = previous_selection.as_ref().is_some_and(|previous_selection| {
        previous_selection.subscription.selection == options.selection
            && previous_selection.subscription.columns == options.rules
    });
    if is_remembered {
        return Ok(());
    }
    let checked = tables.check_names(options, previous_selection.as_ref(), &source.place());
    if resume_point.from.lsn >= resume_point.end {
        return checked;
    }
    let latest = source.read(Some(resume_point.end), options, false, control)?.1;
    options.followed = latest.exclusions.followed().clone();
    let Err(error) = latest.check_names(options, previous_selection.as_ref(), &source.place()) else {
        return Ok(());
    };
    // A cast may be for a column that has gone since. A table that would lose its changes is not excused.
    let mut without_casts = options.clone();
    without_casts.rules.casts.clear();
    match latest.check_names(&without_casts, previous_selection.as_ref(), &source.place()) {
        Err(error) if error.kind() == ErrorKind::Usage => Err(error),
        _ => checked.map_err(|_| error),
    }
}
