//! Decides whether a slot with no publications of its own may be read though its memory is not found.
//!
//! A run that forgot an exclusion would leak. This host's records and the output folder can say that there was a memory.
//! The server can only say that somebody has read the slot, which matters for a run that could have left nothing there.

use super::SlotRequest;
use super::memory::Home;
use super::note::Note;
use crate::model::{ColumnPattern, Error, Pattern, Result};
use crate::postgres::{Connection, SlotName, SlotRecord, System};

pub(super) fn require_stated_choices(
    request: &SlotRequest,
    connection: &mut Connection,
    system: &System,
    slot: &SlotName,
    home: &mut Home,
) -> Result<()> {
    let tables = &request.choices.selection.exclude;
    let columns = request.choices.exclude_columns.as_deref().unwrap_or_default();
    let starts_afresh = tables.iter().any(Pattern::lifts) || columns.iter().any(ColumnPattern::lifts);
    let file = home.file().unwrap_or_default();
    let folder = request.folder.as_ref();
    let last_file = SlotRecord::of(&system.id, slot).memory_file();
    // A host that has moved the slot, and has no record of a memory, never had one.
    let is_stranger = has_been_read(connection, slot)?
        && !Note::of(system, slot).exists()
        && folder.is_none_or(|folder| folder.system.is_none());
    home.loses_files = is_stranger;
    let is_expected = last_file.is_some()
        || folder.is_some_and(|folder| folder.had_memory)
        || (is_stranger && !home.may_use_server(connection)?);

    if is_expected && !starts_afresh {
        let error = Error::refused(format!(
            "the slot {slot} has been read before, and its exclusions and open gaps are not in {}",
            file.display()
        ));
        let way_back = match last_file.filter(|last| last.exists()) {
            Some(last) => format!("They are in {}: give its folder as --state-dir.", last.display()),
            None => "Put that file back, or give the folder that has it as --state-dir.".into(),
        };
        return Err(error.hint(way_back).hint(
            "If it is lost, or another program has read the slot, export the tables again, and pass --exclude-column none followed by every exclusion that is to hold. Do that once, with a --state-dir that lasts.",
        ));
    }
    tracing::warn!(
        "{} knows nothing of the slot {slot} yet: it takes this run's choices, and the tables as they are now",
        file.display()
    );
    Ok(())
}

fn has_been_read(connection: &mut Connection, slot: &SlotName) -> Result<bool> {
    let statement =
        format!("SELECT FROM pg_stat_replication_slots WHERE slot_name = '{slot}' AND total_txns > 0");
    Ok(!connection.query(&statement)?.is_empty())
}

/// Gives a new slot one transaction to decode, so that the server counts it as read from its first run on.
pub(super) fn mark_as_read(connection: &mut Connection) {
    // A standby cannot, nor can a role for which the function is revoked.
    let _ = connection.execute("SELECT pg_logical_emit_message(true, 'pg_arrow', '')");
}
