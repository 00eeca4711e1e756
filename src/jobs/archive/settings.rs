//! Settles a run's settings.

use super::session::Source;
use super::{ArchiveRequest, STREAM_NAME};
use crate::archive::{Settings, State};
use crate::model::{Error, Result};
use crate::server::SlotName;

/// What the request says, over what the archive remembers.
pub(super) fn settings(request: &ArchiveRequest, state: &State, source: &mut Source) -> Result<Settings> {
    let (old, system) = (state.settings.as_ref(), source.cluster.system.clone());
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
