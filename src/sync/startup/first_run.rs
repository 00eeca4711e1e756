//! Sets a new lake up, and takes back what is of no use if its first run fails.

use std::time::Duration;

use super::predecessor;
use super::settings::{apply_settings, read_selected_columns, write_options};
use crate::lake::{Lake, LakeMetadata, StateDir, Writer};
use crate::model::{Error, ErrorKind, Result, Stop};
use crate::postgres::{self, Connection};
use crate::schema::{SlotName, Subscription};
use crate::source::server;
use crate::sync::connections::Connections;
use crate::sync::request::SyncRequest;

/// How long removing a failed first run's slot may take, even after a signal.
const CLEAN_UP_TIMEOUT: Duration = Duration::from_secs(60);

/// Records what is about to be made in the source, so that whatever happens next, the lake knows of it.
/// `unstarted` is the lake of an earlier first run that died. The writer's work ends at `deadline`.
pub fn create_lake(
    request: &SyncRequest,
    unstarted: Option<Lake>,
    connections: &mut Connections,
    stop: &Stop,
    deadline: &Stop,
) -> Result<Writer> {
    let connection = &mut connections.ordinary;
    let earlier = unstarted.as_ref().map(|lake| &lake.state.metadata);
    let mut removed_slots = Vec::new();
    let subscription = match earlier {
        Some(earlier) => start_again(request, earlier, connection, stop)?,
        None => {
            removed_slots =
                predecessor::remove_deleted(&request.lake, &connections.system.id, connection, stop)?;
            request.choices.fresh(connection)?
        }
    };
    server::examine(connection, &subscription, None)?.into_result("sync")?;
    let new = LakeMetadata { scanned: request.base.is_none(), ..LakeMetadata::new(subscription)? };
    let mut metadata =
        apply_settings(request, earlier, new, |selected| read_selected_columns(connection, selected))?;
    let slot = metadata.subscription.slot()?;
    if slot.claim(connection, stop)?.is_some() {
        return Err(Error::refused(format!("the slot {slot} has just been created by someone else"))
            .hint("Choose another --slot."));
    }
    connections.describe_server(&mut metadata);

    let state_dir = StateDir::of(&request.lake, &metadata, None);
    predecessor::clear_state(&state_dir, &request.lake, &removed_slots, &mut connections.ordinary)?;
    state_dir.create()?;
    let options = write_options(request, &connections.ordinary, deadline);
    let mut writer = Writer::create(&request.lake, unstarted, metadata, options)?;
    writer.commit(None, &[])?;
    Ok(writer)
}

/// Removes what the dead first run has made on the server. The new run may choose another slot, publication or plugin.
fn start_again(
    request: &SyncRequest,
    earlier: &LakeMetadata,
    connection: &mut Connection,
    stop: &Stop,
) -> Result<Subscription> {
    let old = &earlier.subscription;
    if !earlier.detached {
        server::remove(connection, old.slot()?, Some(earlier), false, stop)?;
    }
    let choices = &request.choices;
    let subscription = Subscription {
        publication: choices.publication.clone().or(old.publication.clone()),
        plugin: choices.plugin.unwrap_or(old.plugin),
        ..old.clone()
    };
    let slot = choices.slot.as_ref().unwrap_or(old.slot()?).clone();
    choices.over(&subscription.with_slot(slot), || postgres::search_path(connection))
}

/// For a run that ends with `error`. A lake that holds nothing is not worth a slot. The error names whatever stays.
pub fn clean_up(connections: Connections, writer: &Writer, error: Error) -> Error {
    let Connections { ordinary, replication, .. } = connections;
    drop(replication);
    let holds_anything = writer.lake.holds_anything();
    let lake = writer.abandon();
    let Ok(slot) = writer.metadata.subscription.slot() else { return error };
    match error.kind() {
        ErrorKind::Interrupted if holds_anything => error.hint(format!(
            "What was committed stays, and the slot {slot} holds WAL. Run the sync again to go on, or: pg_arrow detach SOURCE LAKE"
        )),
        kind if holds_anything || kind == ErrorKind::Fenced => error,
        _ => match lake.ok().flatten().filter(|lake| !lake.holds_anything()).map(|lake| erase(lake, slot, ordinary)) {
            Some(Ok(())) => error.hint("Nothing was copied, and no slot or publication is left on the server."),
            _ => error.hint(format!(
                "The slot {slot} may be left, holding WAL. Run the sync again, or: pg_arrow detach SOURCE --slot {slot}"
            )),
        },
    }
}

/// Removes an empty lake, with its slot, publications and journal.
fn erase(lake: Lake, slot: &SlotName, mut connection: Connection) -> Result<()> {
    let stop = Stop::default().within(CLEAN_UP_TIMEOUT);
    connection.set_stop(&stop);
    if connection.execute("ROLLBACK").is_err() {
        connection = postgres::session(connection.endpoint(), &stop)?;
    }
    server::remove(&mut connection, slot, Some(&lake.state.metadata), false, &stop)?;
    StateDir::of(&lake.store, &lake.state.metadata, None).journal.clear()?;
    lake.erase()
}
