//! Lets `archive --new-base` ask an archiver that is already running for a base backup.

use std::time::Duration;

use crate::archive::format::{Archive, Request, RequestKind};
use crate::model::{Error, Result, Stop};
use crate::store::Store;

/// An archiver has no pin for a moment when it reconnects, so it is taken for gone only after this many looks.
const MOST_ABSENCES: u32 = 20;

/// Has the running archiver take a base backup, and waits for it. Returns false if no archiver is running.
pub(super) fn ask_for_base(store: &Store, stop: &Stop) -> Result<bool> {
    let newest = |archive: &Archive| Some(archive.state.current()?.bases.last()?.id.clone());
    let archive = Archive::open(store)?;
    if !archive.has_writer()? {
        return Ok(false);
    }
    tracing::info!("asking the running archiver for a base");
    let before = newest(&archive);
    let request = Request::post(store, RequestKind::Base, &[])?;
    let mut absences = 0;
    while request.is_waiting()? && absences < MOST_ABSENCES {
        stop.sleep(Duration::from_millis(100).max(Request::period(store) / 10))?;
        absences = if archive.has_writer()? { 0 } else { absences + 1 };
    }
    match newest(&Archive::open(store)?) {
        Some(id) if Some(&id) != before.as_ref() => Ok(true),
        _ => {
            Err(Error::refused("the running archiver has not taken a base").hint("Its own messages say why."))
        }
    }
}
