//! What other runs do to an archive: `expire` and `detach`.

use schemars::JsonSchema;
use serde::Serialize;

use super::status::{Moment, extent};
use crate::archive::service::OTHER_NAME;
use crate::archive::{self, Archive, Removed};
use crate::model::{Error, Keep, Result, Stop};
use crate::postgres::{Endpoint, SlotRecord, WalSender};
use crate::schema::SlotName;
use crate::source::server::DetachReport;
use crate::store::Store;

/// What `expire` has removed from an archive.
#[derive(Serialize, JsonSchema)]
pub struct ArchiveExpiry {
    /// Nothing was removed: this is what would be.
    pub dry_run: bool,
    /// The earliest point that can still be restored.
    pub history_from: Option<Moment>,
    /// The bases that were given up.
    pub bases: usize,
    /// The objects that were removed, and how many of them a writer had left without committing them.
    pub files: usize,
    pub orphans: usize,
    pub bytes: u64,
    /// The objects that stay until a running reader has ended.
    pub held_files: usize,
}

/// Removes the history that is older than `keep`, or than the archive's own retention. With neither, only orphans go.
pub fn expire(store: &Store, keep: Option<Keep>, dry_run: bool, stop: &Stop) -> Result<ArchiveExpiry> {
    let keep = keep.or(Archive::open(store)?.state.settings.and_then(|settings| settings.keep));
    let (Removed { bases, objects, orphans, bytes, held }, state) =
        archive::expire(store, keep.and_then(Keep::since), dry_run, stop)?;
    let history_from = state.generations.iter().find_map(extent).map(|(from, _)| from);
    Ok(ArchiveExpiry { dry_run, history_from, bases, files: objects, orphans, bytes, held_files: held })
}

/// Drops the archive's slot on the server. A slot that is `given` must be that one.
pub fn detach(
    endpoint: &Endpoint,
    store: &Store,
    given: Option<&SlotName>,
    dry_run: bool,
    stop: &Stop,
) -> Result<DetachReport> {
    let state = Archive::open(store)?.state;
    let mut sender = WalSender::connect(endpoint, OTHER_NAME, stop)?;
    let system = sender.identify()?.system.to_string();
    let Some(slot) = state.settings.as_ref().map(|settings| &settings.slot).filter(|_| state.knows(&system))
    else {
        return Err(Error::refused(format!("{store} is not an archive of {endpoint}")).hint("Check SOURCE."));
    };
    if let Some(given) = given.filter(|&given| given != slot) {
        return Err(
            Error::usage(format!("the archive's slot is {slot}, not {given}")).hint("Leave --slot out.")
        );
    }
    let found = if dry_run { sender.has_slot(slot) } else { sender.drop_slot(slot) };
    let found = found.map_err(|error| match crate::postgres::is_in_use(&error) {
        true => error.hint("Stop the archiver first."),
        false => error,
    })?;
    if !dry_run {
        SlotRecord::of(&system, slot).remove();
    }
    Ok(DetachReport {
        dry_run,
        slots: found.then(|| slot.to_string()).into_iter().collect(),
        publications: Vec::new(),
    })
}
