//! Checks that a server's database is the one that a lake was synced from.

use crate::lake::{Lake, LakeMetadata};
use crate::model::{Error, Result};
use crate::postgres::ServerIdentity;

/// Describes the database that the lake was synced from, unless that is the database of `system`.
pub fn other_database(lake: &Lake, system: &ServerIdentity) -> Option<String> {
    let metadata = &lake.state.metadata;
    if metadata.system_id != system.id {
        let old_major = metadata.server_version / 10_000;
        let new_major = system.version / 10_000;
        return Some(if (1..new_major).contains(&old_major) {
            format!(
                "another server (PostgreSQL {old_major}, and this is {new_major}, as after a major upgrade)"
            )
        } else {
            format!("another server (system {}, and this is {})", metadata.system_id, system.id)
        });
    }
    if metadata.database_oid == system.database_oid {
        None
    } else if metadata.database == system.database {
        Some(format!("an earlier database named {}", metadata.database))
    } else {
        Some(format!("another database ({}, and this is {})", metadata.database, system.database))
    }
}

/// Refuses a lake that is fed from an archive.
pub fn require_slot(lake: &Lake) -> Result<()> {
    let LakeMetadata { server, generation, .. } = &lake.state.metadata;
    if generation.is_none() {
        return Ok(());
    }
    Err(Error::refused(format!(
        "{} is fed from the archive {server}, and has nothing on a server",
        lake.store
    ))
    .hint("Give that archive as the source."))
}

/// Refuses a lake that was not synced from a slot in the database of `system`.
pub fn same_database(lake: &Lake, system: &ServerIdentity) -> Result<()> {
    require_slot(lake)?;
    let Some(other) = other_database(lake, system) else { return Ok(()) };
    let metadata = &lake.state.metadata;
    let error = Error::refused(format!("{} is the lake of {other}", lake.store))
        .hint(format!("It was last synced from {}. Give that SOURCE, or use a new folder.", metadata.server));
    if metadata.database != system.database || metadata.start.is_none() {
        return Err(error);
    }
    Err(error.hint(
        "If this one has replaced it, that is a gap. After an upgrade, `sync --reattach` goes on without copying; \
         `sync --on-gap resync` copies again.",
    ))
}
