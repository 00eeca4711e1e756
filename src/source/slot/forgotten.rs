//! Decides whether a slot with no publications of its own may be read though its memory is not found.
//!
//! A run that forgot an exclusion would leak, and one that forgot the tables would miss a gap. This host's records and
//! the output folder can say that there was a memory, and a marker that it had exclusions. The server's statistics can say that somebody has read the slot,
//! but never that nobody has, since a crash resets them.

use super::SlotFolder;
use super::memory::Home;
use super::note::Note;
use crate::model::{ColumnPattern, Error, Pattern, Result};
use crate::postgres::{Connection, ExclusionMarker, ServerIdentity, SlotRecord};
use crate::schema::SlotName;
use crate::source::server::SubscriptionChoices;

pub(super) fn require_stated_choices(
    choices: &SubscriptionChoices,
    folder: Option<&SlotFolder>,
    connection: &mut Connection,
    system: &ServerIdentity,
    slot: &SlotName,
    home: &mut Home,
) -> Result<()> {
    let tables = &choices.selection.exclude;
    let columns = choices.exclude_columns.as_deref().unwrap_or_default();
    let starts_afresh = tables.iter().any(Pattern::lifts) || columns.iter().any(ColumnPattern::lifts);
    let file = home.file().unwrap_or_default();
    let last_file = SlotRecord::of(&system.id, slot).memory_file();
    // A host that has moved the slot, and has no record of a memory, never had one.
    let is_new_host = !Note::of(system, slot).exists() && folder.is_none_or(|folder| folder.system.is_none());
    let is_read_elsewhere = is_new_host && has_been_read(connection, slot)?;
    let is_read = is_read_elsewhere
        || last_file.is_some()
        || folder.is_some_and(|folder| folder.had_memory)
        || !ExclusionMarker::list(connection, slot)?.is_empty();
    // An earlier run that could use the server has left its exclusions there. Any other has left no sure trace.
    let may_be_read = is_read || (is_new_host && !home.may_use_server(connection)?);
    home.prefers_server = is_read_elsewhere;

    if may_be_read && !starts_afresh {
        let error = Error::refused(format!(
            "the slot {slot} {} been read before, and its exclusions and open gaps are not in {}",
            if is_read { "has" } else { "may have" },
            file.display()
        ));
        let way_back = match last_file.filter(|last| last.exists()) {
            Some(last) => format!("They are in {}: give its folder as --state-dir.", last.display()),
            None => "Put that file back, or give the folder that has it as --state-dir.".into(),
        };
        return Err(error.hint(way_back).hint(
            "If it is lost, or the slot is another program's, export the tables again, and pass --exclude-column none followed by every exclusion that is to hold. Do that once, with a --state-dir that lasts.",
        ));
    }
    tracing::warn!(
        "{} knows nothing of the slot {slot} yet: it takes this run's choices, and the tables as they are now",
        file.display()
    );
    mark_as_read(connection);
    Ok(())
}

fn has_been_read(connection: &mut Connection, slot: &SlotName) -> Result<bool> {
    let statement =
        format!("SELECT FROM pg_stat_replication_slots WHERE slot_name = '{slot}' AND total_txns > 0");
    Ok(!connection.query(&statement)?.is_empty())
}

/// Gives a slot one transaction to decode, so that the server counts it as read from its first run on.
pub(super) fn mark_as_read(connection: &mut Connection) {
    // A standby cannot, nor can a role for which the function is revoked.
    let _ = connection.execute("SELECT pg_logical_emit_message(true, 'pg_arrow', '')");
}
