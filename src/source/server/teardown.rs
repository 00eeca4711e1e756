//! `detach`: removes a lake's slot and publications from the source.

use schemars::JsonSchema;
use serde::Serialize;

use super::identity::same_database;
use crate::archive::service::BACKUP_SLOT_PREFIX;
use crate::lake::{Lake, LakeMetadata, WriteOptions, Writer};
use crate::model::{Context, Error, Result, Stop, sql};
use crate::postgres::{
    self, Connection, Endpoint, HELD_WAL, Publication, PublicationOwner, ServerIdentity, Slot,
    drop_publications, memory_publication_name,
};
use crate::schema::{SlotName, own_publication_names};
use crate::store::Store;

/// What `detach` has removed from the server, or would remove.
#[derive(Default, Serialize, JsonSchema)]
pub struct DetachReport {
    /// Nothing was removed: this is what would be.
    pub dry_run: bool,
    pub slots: Vec<String>,
    pub publications: Vec<String>,
}

/// What `detach` removes: the slot of the lake in `store`, or else `slot`.
pub struct DetachRequest<'a> {
    pub endpoint: &'a Endpoint,
    pub store: Option<&'a Store>,
    pub slot: Option<&'a SlotName>,
    pub dry_run: bool,
    /// Also drops a slot that is not known to be ours.
    pub force: bool,
}

/// Removes a slot and its publications. A lake keeps its rows, and records that it is detached.
pub fn detach(request: &DetachRequest<'_>, stop: &Stop) -> Result<DetachReport> {
    let &DetachRequest { endpoint, store, slot, dry_run, force } = request;
    let if_gone = |error: Error| error.hint("If it is gone, `pg_arrow detach SOURCE` lists the slots.");
    let lake = store.map(Lake::open).transpose().map_err(if_gone)?;
    let mut connection = postgres::session(endpoint, stop)?;
    let metadata = lake.as_ref().map(|lake| &lake.state.metadata);
    if let Some(lake) = &lake {
        same_database(
            lake,
            &ServerIdentity::identify(&mut postgres::replication_session(connection.endpoint(), stop)?)?,
        )?;
    }
    let slot = match (slot, metadata.map(|metadata| metadata.subscription.slot()).transpose()?) {
        (Some(given), Some(own)) if given != own => {
            return Err(Error::usage(format!("the lake's slot is {own}, not {given}"))
                .hint("Give the lake or --slot, not both."));
        }
        (Some(slot), _) | (_, Some(slot)) => slot.clone(),
        (None, None) => return Err(which_slot(&mut connection)?),
    };
    // The name may have been given to another lake's slot since.
    if metadata.is_some_and(|metadata| metadata.detached) {
        return Ok(DetachReport { dry_run, ..DetachReport::default() });
    }
    if store.is_none()
        && let Some(found) = slot.inspect(&mut connection)?
    {
        let is_physical = found.database.is_none();
        let is_droppable = is_physical || found.plugin.is_some();
        if is_droppable && !force && !postgres::is_our_slot(&mut connection, &slot, &found)? {
            let whose = if is_physical { "a standby's" } else { "another program's" };
            return Err(Error::refused(format!("nothing shows that pg_arrow made the slot {slot}, so it may be {whose}"))
                .hint("Whatever reads it would lose changes. If it is of a lake or an archive, give that instead of --slot.")
                .hint("To drop it all the same, add --force."));
        }
        if is_physical || (force && is_of_this_database(&mut connection, &found)? && !is_droppable) {
            return remove_slot_alone(&mut connection, &slot, dry_run);
        }
    }
    let is_gone = store.is_none() && slot.inspect(&mut connection)?.is_none();
    let was_remembered = is_gone && !dry_run && postgres::forget_slot(&mut connection, &slot);
    let report = remove(&mut connection, &slot, metadata, dry_run, stop)?;
    match store.filter(|_| !dry_run) {
        Some(store) => {
            // A sync may have committed while we waited for the slot.
            let lake = Lake::open(store)?;
            let reached = lake.state.reached();
            let metadata = LakeMetadata { detached: true, ..lake.state.metadata.clone() };
            Writer::open(lake, metadata, WriteOptions::default())?.commit(reached, &[])?;
        }
        None if store.is_none()
            && !was_remembered
            && report.slots.is_empty()
            && report.publications.is_empty() =>
        {
            return Err(Error::refused(format!(
                "{endpoint} has no slot {slot}, and no publication of that name is ours"
            ))
            .hint("`pg_arrow detach SOURCE` lists the slots."));
        }
        None => {}
    }
    Ok(report)
}

fn is_of_this_database(connection: &mut Connection, slot: &Slot) -> Result<bool> {
    Ok(slot.database == Some(connection.query_one("SELECT current_database()")?.get(0)?))
}

fn remove_slot_alone(connection: &mut Connection, slot: &SlotName, dry_run: bool) -> Result<DetachReport> {
    if !dry_run {
        slot.drop(connection)?;
        postgres::forget_slot(connection, slot);
    }
    Ok(DetachReport { dry_run, slots: vec![slot.to_string()], ..DetachReport::default() })
}

/// Drops the slot, and the publications that we made for it. Those of anyone else stay.
pub fn remove(
    connection: &mut Connection,
    slot: &SlotName,
    metadata: Option<&LakeMetadata>,
    dry_run: bool,
    stop: &Stop,
) -> Result<DetachReport> {
    let mut report = DetachReport { dry_run, ..DetachReport::default() };
    let found = if dry_run { slot.inspect(connection)? } else { slot.claim(connection, stop)? };
    if let Some(other) = found.as_ref().filter(|found| found.plugin.is_none()) {
        let database =
            other.database.as_ref().map(|name| format!(", of the database {name},")).unwrap_or_default();
        return Err(Error::refused(format!(
            "the slot {slot}{database} is not a pgoutput or wal2json slot of this database"
        ))
        .hint("Check the database in SOURCE, and the slot's name. Another plugin's slot needs --force."));
    }
    for name in own_publication_names(slot).into_iter().chain([memory_publication_name(slot)]) {
        let publication = Publication::read(connection, &name)?;
        match (publication.as_ref().and_then(Publication::owner), metadata) {
            (Some(keeper), Some(metadata)) if keeper != PublicationOwner::Lake(&metadata.id) => {
                return Err(Error::refused(format!("the slot {slot} now belongs to another lake"))
                    .hint("This lake has nothing left on the server. To sync again, use a new folder."));
            }
            (Some(_), _) => report.publications.push(name),
            (None, _) => {}
        }
    }
    report.slots.extend(found.map(|_| slot.to_string()));
    if !dry_run {
        slot.drop(connection)?;
        postgres::forget_slot(connection, slot);
        metadata.iter().try_for_each(|metadata| drop_backup_slot(connection, metadata))?;
        drop_publications(connection, &report.publications, stop)
            .context(|| format!("the slot {slot} is gone, but its publications could not be dropped"))?;
    }
    Ok(report)
}

/// The physical slot that keeps WAL while a sync takes a backup for its initial snapshots.
pub fn backup_slot(metadata: &LakeMetadata) -> Result<SlotName> {
    format!("{BACKUP_SLOT_PREFIX}{}", metadata.id).parse()
}

/// Drops the lake's [`backup_slot`], which a killed run can have left.
pub fn drop_backup_slot(connection: &mut Connection, metadata: &LakeMetadata) -> Result<()> {
    let name = sql::literal(&backup_slot(metadata)?.to_string());
    connection.execute(&format!(
        "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = {name} AND NOT active"
    ))
}

fn which_slot(connection: &mut Connection) -> Result<Error> {
    let rows = connection.query(&format!(
        "SELECT slot_name, active, coalesce({HELD_WAL}, '0 bytes')
         FROM pg_replication_slots WHERE NOT temporary AND (database = current_database() AND plugin IN ('pgoutput', 'wal2json')
                                                           OR database IS NULL AND starts_with(slot_name, 'pg_arrow_')) ORDER BY 1",
    ))?;
    let error = Error::usage("detach needs the lake or the archive, or if that is gone, --slot NAME");
    let error = error.hint(if rows.is_empty() {
        "This database has no pgoutput or wal2json slot."
    } else {
        "This database has these, which may be other programs' too:"
    });
    rows.iter().try_fold(error, |error, row| {
        let name: String = row.get(0)?;
        // A follower that reads in batches leaves its slot inactive between them.
        let is_in_use =
            row.flag(1)? || name.parse().map_or(Ok(false), |slot: SlotName| slot.is_claimed(connection))?;
        let state = if is_in_use { "in use" } else { "idle" };
        Ok(error.hint(format!("--slot {name}  ({state}, holding {} of WAL)", row.get::<String>(2)?)))
    })
}
