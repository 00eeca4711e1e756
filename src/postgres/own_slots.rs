//! Distinguishes the slots that pg_arrow has created from other programs', and reports ours that nothing is
//! reading.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::ExclusionMarker;
use super::connection::Connection;
use super::provider::Provider;
use super::publication::{Publication, memory_publication_name};
use super::slot::Slot;
use super::slot_loss::SlotRisks;
use crate::model::{Lsn, Result, url_component};
use crate::schema::SlotName;
use crate::store::{cache_folder, state_folder};

/// The start of every slot name that we generate.
const PREFIX: &str = "pg_arrow_";

/// An SQL expression over `pg_replication_slots`, for the WAL that a slot holds.
pub const HELD_WAL: &str = "pg_size_pretty(CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_lsn() END - restart_lsn)";

/// A file in which this host records a slot that it has created.
///
/// A slot cannot have a comment, and may have no publication of ours. The file holds a lake's signature, or
/// else the position that this host has moved the slot to. Losing it only makes us more careful, so no
/// failure to read or write it is an error.
pub struct SlotRecord(PathBuf);

impl SlotRecord {
    pub fn of(system_id: &str, slot: &SlotName) -> Self {
        Self(cache_folder().join("pg_arrow/slots").join(format!("{}-{slot}", url_component(system_id))))
    }

    /// `None` if the server does not tell this role its system identifier.
    fn find(connection: &mut Connection, slot: &SlotName) -> Option<Self> {
        system_id(connection).map(|id| Self::of(&id, slot))
    }

    /// The record's text, unless it is missing or another account has written it.
    pub fn read(&self) -> Option<String> {
        // Without a home, the cache is in a folder that every account can write to.
        let owner = fs::metadata(&self.0).ok()?.uid();
        let is_our_slot = tempfile::tempfile().and_then(|file| file.metadata()).ok()?.uid() == owner;
        fs::read_to_string(&self.0).ok().filter(|_| is_our_slot)
    }

    pub fn write(&self, text: &str) {
        if fs::read_to_string(&self.0).is_ok_and(|known| known == text) {
            return;
        }
        let _ = self.0.parent().map(|folder| DirBuilder::new().recursive(true).mode(0o700).create(folder));
        let _ = fs::write(&self.0, text);
    }

    pub fn is_of_a_lake(&self) -> bool {
        self.read().is_some_and(|text| text.starts_with('{'))
    }

    /// Whether the record accounts for a slot at `confirmed`. A slot that is further than this host has moved
    /// it may be another program's, created under the same name after ours was dropped.
    pub fn reaches(&self, confirmed: Lsn) -> bool {
        #[derive(serde::Deserialize)]
        struct Signed {
            position: Lsn,
        }
        let signed = |text: &str| serde_json::from_str::<Signed>(text).ok().map(|signed| signed.position);
        let position = self.read().and_then(|text| text.parse().ok().or_else(|| signed(&text)));
        position.is_some_and(|position| confirmed <= position)
    }

    /// Where the last run on this host kept the slot's memory, if that was in a file.
    pub fn memory_file(&self) -> Option<PathBuf> {
        self.memory_record().read().map(PathBuf::from)
    }

    pub fn record_memory_file(&self, file: &Path) {
        self.memory_record().write(&std::path::absolute(file).unwrap_or_default().to_string_lossy());
    }

    fn memory_record(&self) -> Self {
        Self(self.0.with_extension("memory"))
    }

    /// Where a hard link to one of the lake's files is kept.
    pub fn link(&self) -> PathBuf {
        self.0.with_extension("link")
    }

    pub fn remove(&self) {
        let _ = fs::remove_file(&self.0);
        let _ = fs::remove_file(self.link());
        let _ = fs::remove_file(self.memory_record().0);
    }
}

fn system_id(connection: &mut Connection) -> Option<String> {
    connection.query_one("SELECT system_identifier FROM pg_control_system()").ok()?.get(0).ok()
}

/// Removes this host's records of a slot and its exclusion markers, since its name may be used again. Returns
/// whether a consumer's remembered choices were among them.
pub fn forget_slot(connection: &mut Connection, slot: &SlotName) -> bool {
    // A marker that stays only makes a later slot of this name ask for its exclusions.
    let _ = ExclusionMarker::drop_others(connection, slot, None);
    let Some(system_id) = system_id(connection) else { return false };
    SlotRecord::of(&system_id, slot).remove();
    let stem = memory_file_stem(&system_id, slot);
    let entries = fs::read_dir(state_folder()).into_iter().flatten().flatten();
    let files = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(&stem));
    files.filter(|file| fs::remove_file(file.path()).is_ok()).count() > 0
}

/// What the names of the files that remember a slot's choices start with.
pub fn memory_file_stem(system_id: &str, slot: &SlotName) -> String {
    format!(".pg_arrow-slot-{system_id}-{slot}.")
}

/// Whether its name, its publication or this host's record shows that pg_arrow has made the slot. The
/// publication that holds a slot's memory shows nothing: a slot of another program that we read has one too.
pub fn is_our_slot(connection: &mut Connection, slot: &SlotName, found: &Slot) -> Result<bool> {
    Ok(is_marked(connection, slot, &[slot.to_string()])?
        || SlotRecord::find(connection, slot).is_some_and(|record| record.reaches(found.confirmed)))
}

/// Whether the slot's name has our prefix, or one of `publications` has our comment.
fn is_marked(connection: &mut Connection, slot: &SlotName, publications: &[String]) -> Result<bool> {
    if slot.to_string().starts_with(PREFIX) {
        return Ok(true);
    }
    for publication in publications {
        if Publication::read(connection, publication)?.is_some_and(|found| found.owner().is_some()) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Records a new slot that is read with no lake. To be called outside a transaction.
pub fn record_new_slot(connection: &mut Connection, slot: &SlotName) -> Result<()> {
    let position = slot.inspect(connection)?.map(|found| found.confirmed).unwrap_or_default();
    SlotRecord::find(connection, slot).iter().for_each(|record| record.write(&position.to_string()));
    log_held_wal(connection, slot)
}

/// Logs our other slots that hold WAL, and what happens if the `new` one is forgotten.
pub fn log_held_wal(connection: &mut Connection, new: &SlotName) -> Result<()> {
    let rows = connection.query(&format!(
        "SELECT slot_name, nullif(database, current_database()), {HELD_WAL}
         FROM pg_replication_slots
         WHERE NOT active AND NOT temporary AND wal_status <> 'lost' AND slot_name <> '{new}' ORDER BY restart_lsn"
    ))?;
    let mut others = Vec::new();
    for row in rows {
        let Ok(slot) = row.get::<String>(0)?.parse::<SlotName>() else { continue };
        // A follower that reads in batches leaves its slot inactive between them.
        if slot.is_claimed(connection)? {
            continue;
        }
        let is_recorded = SlotRecord::find(connection, &slot).is_some_and(|record| record.read().is_some());
        if is_recorded || is_marked(connection, &slot, &[slot.to_string(), memory_publication_name(&slot)])? {
            let database = row.optional::<String>(1)?.map(|name| format!(", of the database {name}"));
            others.push(format!(
                "\n  {slot} holds {} of WAL{}",
                row.get::<String>(2)?,
                database.unwrap_or_default()
            ));
        }
    }
    if !others.is_empty() {
        tracing::info!(
            "pg_arrow has other slots on this server that are inactive now:{}\n  To drop one that is no longer needed: pg_arrow detach SOURCE --slot NAME",
            others.concat()
        );
    }
    if connection.query_one("SHOW max_slot_wal_keep_size")?.get::<String>(0)? == "-1" {
        tracing::info!(
            "max_slot_wal_keep_size is unlimited: if {new} is neither read nor detached, the server keeps all its WAL until the disk is full"
        );
    }
    let provider = Provider::detect(connection);
    SlotRisks::read(connection, provider)?.pressing.iter().for_each(|risk| tracing::info!("{risk}"));
    Ok(())
}
