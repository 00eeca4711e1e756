//! Before a new lake is begun: removes what a deleted lake in the same place has left on the server.
//!
//! Dropping the slot of a lake that still exists would give it a gap. So the slot stays if there is any sign that its
//! lake has been moved, and the run is refused if the lake's disk may only be missing.

use std::collections::{HashSet, VecDeque};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::signature::{Disk, Place, Signature};
use crate::lake::{Lake, StateDir};
use crate::model::{Error, Result, Stop};
use crate::postgres::{Connection, Publication, SlotRecord};
use crate::schema::SlotName;
use crate::source::server;
use crate::store::Store;

/// How long the lake's disk is searched for it.
const SEARCH_TIME: Duration = Duration::from_secs(2);

/// What has become of a lake that is no longer in its place.
enum Fate {
    Deleted,
    Moved,
    /// The place is not what it was, so the lake may be there again when a disk is mounted.
    Hidden,
}

/// Returns the slots that it has dropped.
pub(super) fn remove_deleted(
    store: &Store,
    system_id: &str,
    connection: &mut Connection,
    stop: &Stop,
) -> Result<Vec<SlotName>> {
    // Whoever owns a publication can write its comment, so only ours count.
    let rows = connection.query(
        "(SELECT slot_name FROM pg_replication_slots WHERE database = current_database() AND NOT temporary
          UNION SELECT pubname FROM pg_publication)
         EXCEPT SELECT pubname FROM pg_publication WHERE NOT pg_has_role(pubowner, 'USAGE')",
    )?;
    let place = Place::of(store)?;
    let mut removed = Vec::new();
    for row in rows {
        let Ok(slot) = row.get::<String>(0)?.parse::<SlotName>() else { continue };
        let record = SlotRecord::of(system_id, &slot);
        let signature = read_signature(&slot, &record, connection)?;
        let Some(signature) = signature.filter(|signature| signature.place == place) else { continue };
        match fate(&signature, &record) {
            Fate::Deleted => {
                server::remove(connection, &slot, None, false, stop)
                    .map_err(|error| error.context(format!("cannot replace the lake that was at {store}")))?;
                tracing::warn!(
                    "dropped the slot {slot}, since its lake at {store} has been deleted\n  If a copy of that lake is elsewhere, it goes on with --on-gap resync and a gap."
                );
                removed.push(slot);
            }
            Fate::Hidden if slot.inspect(connection)?.is_some() => return Err(missing(store, &slot)),
            Fate::Hidden | Fate::Moved => {}
        }
    }
    Ok(removed)
}

/// Removes the state folders of the lakes that `removed` were of. Any other of the same place stands for a lake
/// that is missed, and whose journal may have changes that nothing else has.
pub(super) fn clear_state(
    state_dir: &StateDir,
    store: &Store,
    removed: &[SlotName],
    connection: &mut Connection,
) -> Result<()> {
    for (folder, slot) in state_dir.predecessors(store) {
        if removed.contains(&slot) {
            fs::remove_dir_all(&folder)?;
        } else if slot.inspect(connection)?.is_some() {
            return Err(missing(store, &slot).hint(format!("Its state is in {}.", folder.display())));
        }
    }
    Ok(())
}

fn missing(store: &Store, slot: &SlotName) -> Error {
    Error::refused(format!("the lake at {store} is not there, though its slot {slot} is"))
        .hint("If a disk is missing, mount it, and run the command again. If the lake was moved, sync it once where it is.")
        .hint(format!("To begin a new lake there, first run: pg_arrow detach SOURCE --slot {slot}"))
}

fn read_signature(
    slot: &SlotName,
    record: &SlotRecord,
    connection: &mut Connection,
) -> Result<Option<Signature>> {
    let parse = |text: &str| serde_json::from_str::<Signature>(text).ok();
    let publication = Publication::read(connection, &slot.to_string())?;
    if let Some(ours) = publication.filter(|found| found.owner().is_some()) {
        return Ok(ours.signature().and_then(parse));
    }
    let Some(signature) = record.read().as_deref().and_then(parse) else { return Ok(None) };
    // A slot that has gone on since is being read from somewhere else.
    let is_unmoved =
        slot.inspect(connection)?.is_some_and(|found| Some(found.confirmed) <= signature.position);
    Ok(is_unmoved.then_some(signature))
}

fn fate(signature: &Signature, record: &SlotRecord) -> Fate {
    let Some(disk) = &signature.disk else { return Fate::Deleted };
    let folder = Path::new(&signature.place.location);
    let links = fs::metadata(record.link()).map(|link| link.nlink()).ok();
    if links != Some(1) && Disk::of(folder).as_ref() != Some(disk) {
        Fate::Hidden
    } else if links > Some(1)
        || is_beside(folder, &signature.lake_id)
        || (links.is_none() && is_on_disk(folder, &signature.lake_id))
    {
        Fate::Moved
    } else {
        Fate::Deleted
    }
}

/// Whether the lake, or a copy of it, has another name in the same folder.
fn is_beside(folder: &Path, lake_id: &str) -> bool {
    let neighbours = folder.parent().and_then(|parent| fs::read_dir(parent).ok());
    neighbours.into_iter().flatten().flatten().any(|entry| is_lake(&entry.path(), lake_id))
}

/// For want of a hard link that would tell, searches the disk that `folder` is on, the nearest folders first.
fn is_on_disk(folder: &Path, lake_id: &str) -> bool {
    let Some(start) = folder.parent() else { return false };
    let device = |path: &Path| fs::metadata(path).map(|found| found.dev()).ok();
    let disk = device(start);
    let started = Instant::now();
    let mut seen = HashSet::from([start.to_owned()]);
    let mut queue = VecDeque::from([start.to_owned()]);
    while let Some(next) = queue.pop_front().filter(|_| started.elapsed() < SEARCH_TIME) {
        if device(&next) != disk {
            continue;
        } else if is_lake(&next, lake_id) {
            return true;
        }
        let entries = fs::read_dir(&next).into_iter().flatten().flatten();
        let entries = entries.take_while(|_| started.elapsed() < SEARCH_TIME);
        let below = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        let around = below.map(|entry| entry.path()).chain(next.parent().map(Path::to_owned));
        queue.extend(around.filter(|path| seen.insert(path.clone())));
    }
    false
}

fn is_lake(path: &Path, lake_id: &str) -> bool {
    StateDir::is_lake(path)
        && Lake::find(&Store::new(path)).ok().flatten().is_some_and(|lake| lake.state.metadata.id == lake_id)
}
