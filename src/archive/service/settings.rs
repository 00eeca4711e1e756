//! Works out a run's settings, and whether the run may switch the archive to another server.

use super::session::Upstream;
use super::{ArchiveRequest, STREAM_NAME};
use crate::archive::format::{Archive, ArchiveState, Settings};
use crate::model::{Error, Result};
use crate::schema::SlotName;

/// A follower that has not moved its archive's time on for so long has lost its server, or has died and left its pin.
const ACTIVE_SECONDS: f64 = 30.0;

/// What the request says, over what the archive remembers.
pub(super) fn settings(
    request: &ArchiveRequest,
    state: &ArchiveState,
    source: &mut Upstream,
) -> Result<Settings> {
    let old = state.settings.as_ref();
    let system = source.cluster.system.clone();
    let slot = match (old.map(|old| &old.slot), &request.slot) {
        (Some(own), Some(given)) if own != given => {
            return Err(
                Error::usage(format!("the archive's slot is {own}, not {given}")).hint("Leave --slot out.")
            );
        }
        (Some(slot), _) | (_, Some(slot)) => slot.clone(),
        (None, None) => SlotName::random(STREAM_NAME)?,
    };
    if !state.knows(&system) && source.sender.has_slot(&slot)? {
        return Err(Error::refused(format!(
            "the server has a slot {slot} already, which is not this archive's"
        ))
        .hint(
            "Moving it on could take WAL from a standby or another archive. Choose another name, or drop it.",
        ));
    }
    Ok(Settings {
        source: source.sender.endpoint().to_string(),
        system,
        slot,
        keep: request.keep.or(old.and_then(|old| old.keep)),
        base_age: request.base_age.or(old.and_then(|old| old.base_age)),
        base_wal: request.base_wal.or(old.and_then(|old| old.base_wal)),
    })
}

/// A run that only asks the running archiver for a base cannot change that archiver's settings.
pub(super) fn check_unchanged(request: &ArchiveRequest) -> Result<()> {
    let Some(old) = Archive::open(&request.store)?.state.settings.clone() else { return Ok(()) };
    let changes = [
        ("--keep", request.keep.is_some() && request.keep != old.keep),
        ("--base-age", request.base_age.is_some() && request.base_age != old.base_age),
        ("--base-wal", request.base_wal.is_some() && request.base_wal != old.base_wal),
    ];
    changes.iter().find(|(_, is_changed)| *is_changed).map_or(Ok(()), |(option, _)| {
        Err(Error::usage(format!(
            "another pg_arrow is archiving into {}, and keeps its own {option}",
            request.store
        ))
        .hint("Leave the option out, or restart that archiver with it."))
    })
}

/// Refuses to take over from a healthy archiver of another server. The slot prevents that only on its own server, so
/// a mistaken SOURCE would fence that archiver, and the commits that wait for it would hang.
pub(super) fn check_move(archive: &Archive, new: &Settings, source: &mut Upstream) -> Result<()> {
    let Archive { store, state, .. } = archive;
    let Some((old, last)) = state.settings.as_ref().zip(state.current()) else { return Ok(()) };
    if old.source == new.source || source.sender.has_slot(&new.slot)? {
        return Ok(());
    }
    if archive.writers()? > 1 && last.time.seconds_ago() < ACTIVE_SECONDS {
        return Err(Error::refused(format!("another pg_arrow is archiving {} into {store}", old.source))
            .hint(format!("Check SOURCE. To go on from {} instead, stop the other first, or give this server the slot {}.", new.source, new.slot)));
    }
    tracing::warn!(
        "the archive was last fed from {}; if that still runs, `pg_arrow detach` drops the slot {} there",
        old.source,
        old.slot
    );
    Ok(())
}
