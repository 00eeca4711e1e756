//! Sets a new lake up, and takes back what is of no use if its first run fails.

use super::opening::{Opening, state_dir_text, write_options};
use super::predecessor;
use super::settings::{layout, selected_columns};
use crate::lake::{Lake, LakeMetadata, StateDir, Writer};
use crate::model::{Error, ErrorKind, Result, Stop};
use crate::postgres::{self, Connection, Subscription, System};
use crate::source::server;
use crate::sync::connections::Session;

/// Records what is about to be made in the source, so that whatever happens next, the lake knows of it.
pub(super) fn begin(
    &Opening { request, stop, patience, .. }: &Opening<'_>,
    unstarted: Option<Lake>,
    system: System,
    connection: &mut Connection,
) -> Result<Writer> {
    let earlier = unstarted.as_ref().map(|lake| &lake.state.metadata);
    let removed = match earlier {
        Some(_) => Vec::new(),
        None => predecessor::remove_deleted(&request.lake, &system.id, connection, stop)?,
    };
    let subscription = match earlier {
        Some(earlier) => {
            if !earlier.detached {
                server::remove(connection, &earlier.subscription.slot, Some(earlier), false, stop)?;
            }
            let (choices, old) = (&request.choices, earlier.subscription.clone());
            let (slot, publication) =
                (choices.slot.clone().unwrap_or(old.slot), choices.publication.clone().or(old.publication));
            let plugin = choices.plugin.unwrap_or(old.plugin);
            choices.over(&Subscription { slot, publication, plugin, ..old }, || {
                postgres::search_path(connection)
            })?
        }
        None => request.choices.fresh(connection)?,
    };
    server::examine(connection, &subscription, None)?.into_result("sync")?;
    let remembered = earlier.map(|earlier| earlier.layout.clone()).unwrap_or_default();
    let layout = layout(request, &remembered, || selected_columns(connection, &subscription))?;
    if subscription.slot.claim(connection, stop)?.is_some() {
        return Err(Error::refused(format!(
            "the slot {} has just been created by someone else",
            subscription.slot
        ))
        .hint("Choose another --slot."));
    }
    let new = LakeMetadata::new(subscription)?;
    let defaults = earlier.unwrap_or(&new).clone();
    let metadata = LakeMetadata {
        server: connection.endpoint().to_string(),
        system_id: system.id,
        timeline: system.timeline,
        database: system.database,
        database_oid: system.database_oid,
        max_file_bytes: request.max_file_bytes.unwrap_or(defaults.max_file_bytes),
        formats: request.formats.over(earlier.map(|earlier| &earlier.formats))?,
        layout,
        scanned: request.base.is_none(),
        deletes_stated: request.deletes.is_some() || defaults.deletes_stated,
        keep: request.keep.unwrap_or(defaults.keep),
        server_version: system.version,
        standby: system.standby,
        state_dir: state_dir_text(request)?.or(defaults.state_dir),
        ..new
    };
    let state_dir = StateDir::of(&request.lake, &metadata, None);
    predecessor::clear_state(&state_dir, &request.lake, &removed, connection)?;
    state_dir.create()?;
    let mut writer =
        Writer::create(&request.lake, unstarted, metadata, write_options(request, connection, patience))?;
    writer.commit(None, &[])?;
    Ok(writer)
}

/// A lake that holds nothing is not worth a slot. Whatever stays behind is announced.
pub fn clean_up(session: Session, writer: &Writer, error: Error) -> Error {
    let (slot, first_run) = (writer.metadata.subscription.slot.clone(), !writer.lake.holds_anything());
    let Session { mut connection, replication, .. } = session;
    drop(replication);
    let lake = writer.abandon();
    if !first_run && error.kind() == ErrorKind::Interrupted {
        return error.hint(format!(
            "What was committed stays, and the slot {slot} holds WAL. Run the sync again to go on, or: pg_arrow detach SOURCE LAKE"
        ));
    }
    if !first_run || error.kind() == ErrorKind::Fenced {
        return error;
    }
    let removed = lake.and_then(|lake| {
        let Some(lake) = lake.filter(|lake| !lake.holds_anything()) else { return Ok(false) };
        let stop = Stop::default().within(std::time::Duration::from_secs(60));
        connection.set_stop(&stop);
        if connection.execute("ROLLBACK").is_err() {
            connection = postgres::session(connection.endpoint(), &stop)?;
        }
        server::remove(&mut connection, &slot, Some(&lake.state.metadata), false, &stop)?;
        StateDir::of(&lake.store, &lake.state.metadata, None).journal.clear()?;
        lake.erase().map(|()| true)
    });
    match removed {
        Ok(true) => error.hint("Nothing was copied, and no slot or publication is left on the server."),
        _ => error.hint(format!("The slot {slot} may be left, holding WAL. Run the sync again, or: pg_arrow detach SOURCE --slot {slot}")),
    }
}
