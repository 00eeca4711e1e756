//! Before a sync: checks that the lake and the source belong together, or sets both up. After one that failed:
//! takes back what is of no use.

use std::time::{Duration, Instant};

use super::copier::FirstSnapshot;
use super::recheck::same_history;
use super::{SyncRequest, publish};
use crate::jobs::{check, detach};
use crate::lake::{Intake, Lake, Origin, Writer};
use crate::model::{Error, ErrorKind, Lsn, Result, Stop, TableName, Wanted};
use crate::server::publication::create_own;
use crate::server::{
    self, Connection, Evaluator, FeedSettings, Moment, Slot, Subscription, Survey, System, Transport,
};

const DEFAULT_FILE_BYTES: u64 = 256 << 20;
/// How long a first run keeps trying for the locks that publishing takes.
const PUBLISH_PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Session {
    /// Holds the claim on the slot.
    pub connection: Connection,
    replication: Option<Connection>,
    confirmed: Lsn,
}

pub(super) struct Start {
    pub from: Moment,
    pub confirmed: Lsn,
    pub snapshot: Option<FirstSnapshot>,
}

/// Changes nothing in the source, but for clearing away an earlier first run that died.
pub(super) fn open(request: &SyncRequest, stop: &Stop) -> Result<(Session, Writer)> {
    let lake = Lake::find(&request.lake)?;
    let mut replication = match server::replication_session(&request.endpoint, stop) {
        Ok(replication) => replication,
        Err(error) => return Err(diagnose(request, lake.is_some(), error, stop)),
    };
    let system = System::identify(&mut replication)?;
    let mut connection = server::session(replication.endpoint(), stop)?;
    let (mut lake, mut slot) = (lake, None);
    if let Some(seen) = &lake {
        same_database(seen, &system)?;
        slot = seen.state.origin.subscription.slot.claim(&mut connection, stop)?;
        // The run that we may have waited for may have committed.
        if seen.is_outdated()? {
            lake = Lake::find(&request.lake)?;
        }
    }
    let writer = match lake {
        Some(lake) if lake.state.origin.start.is_some() => {
            continuity(&lake, slot.as_ref(), &mut replication, request.transport, stop)?;
            let remembered = &lake.state.origin;
            let origin = Origin {
                server: connection.endpoint().to_string(),
                timeline: system.timeline,
                database: system.database,
                subscription: request.choices.over(&remembered.subscription, &mut connection)?,
                max_file_bytes: request.max_file_bytes.unwrap_or(remembered.max_file_bytes),
                formats: request.formats.over(Some(&remembered.formats))?,
                ..remembered.clone()
            };
            check_choices(&lake, &origin.subscription, &mut connection)?;
            Writer::open(lake, origin, intake(request, &connection))?
        }
        unstarted => begin(request, unstarted, system, &mut connection, stop)?,
    };
    let confirmed = slot.map(|slot| slot.confirmed).unwrap_or_default();
    Ok((Session { connection, replication: Some(replication), confirmed }, writer))
}

fn intake(request: &SyncRequest, connection: &Connection) -> Intake {
    Intake {
        strict: request.strict,
        unchecked_text: connection.has_unchecked_text(),
        evaluator: Evaluator::new(connection.endpoint()),
    }
}

/// An ordinary connection tells better why a replication connection fails.
fn diagnose(request: &SyncRequest, has_lake: bool, error: Error, stop: &Stop) -> Error {
    if error.kind() == ErrorKind::Interrupted || (error.sqlstate()).is_some_and(|code| code == "28P01") {
        return error;
    }
    let examined = request.endpoint.connect(stop).and_then(|mut connection| {
        let mut subscription = request.choices.fresh(&mut connection)?;
        if has_lake {
            subscription.slot = server::SlotName::random("pg_arrow")?;
        }
        let mut report = check::examine(&mut connection, &subscription, Some(error))?;
        report.errors.truncate(if has_lake { 1 } else { usize::MAX });
        report.into_result()
    });
    examined.err().unwrap_or_else(|| Error::refused("a replication connection failed"))
}

/// Records what is about to be made in the source, so that whatever happens next, the lake knows of it.
fn begin(
    request: &SyncRequest,
    unstarted: Option<Lake>,
    system: System,
    connection: &mut Connection,
    stop: &Stop,
) -> Result<Writer> {
    let earlier = unstarted.as_ref().map(|lake| &lake.state.origin);
    let subscription = match earlier {
        Some(earlier) => {
            if !earlier.detached {
                detach::remove(connection, &earlier.subscription.slot, Some(earlier), false, stop)?;
            }
            let (choices, old) = (&request.choices, earlier.subscription.clone());
            let (slot, publication) =
                (choices.slot.clone().unwrap_or(old.slot), choices.publication.clone().or(old.publication));
            choices.over(&Subscription { slot, publication, ..old }, connection)?
        }
        None => request.choices.fresh(connection)?,
    };
    check::examine(connection, &subscription, None)?.into_result()?;
    if subscription.slot.claim(connection, stop)?.is_some() {
        return Err(Error::refused(format!(
            "the slot {} has just been created by someone else",
            subscription.slot
        ))
        .hint("Choose another --slot."));
    }
    let origin = Origin {
        id: format!("{:016x}", getrandom::u64().map_err(Error::refused)?),
        server: connection.endpoint().to_string(),
        system_id: system.id,
        timeline: system.timeline,
        database: system.database,
        database_oid: system.database_oid,
        subscription,
        max_file_bytes: request
            .max_file_bytes
            .or(earlier.map(|earlier| earlier.max_file_bytes))
            .unwrap_or(DEFAULT_FILE_BYTES),
        formats: request.formats.over(earlier.map(|earlier| &earlier.formats))?,
        start: None,
        detached: false,
    };
    let mut writer = Writer::create(&request.lake, unstarted, origin, intake(request, connection))?;
    writer.commit(None, &[])?;
    let place = request
        .lake
        .local_root()
        .map_or_else(|| Ok(request.lake.to_string().into()), |root| root.canonicalize())?;
    if place
        .to_string_lossy()
        .contains(|character: char| !character.is_ascii_graphic() || "\"#%<>?[]^`{|}".contains(character))
    {
        tracing::warn!(
            "Polars returns deleted rows from a Delta table whose path needs escaping in a URL, as {} does; other readers are right",
            place.display()
        );
    }
    Ok(writer)
}

/// For a new lake, publishes the tables and creates the slot.
pub(super) fn start(session: &mut Session, writer: &mut Writer, stop: &Stop) -> Result<Start> {
    let replication = session.replication.take();
    let Some(mut replication) = replication.filter(|_| writer.origin.start.is_none()) else {
        let from = writer.lake.state.reached().unwrap_or_default();
        return Ok(Start { from, confirmed: session.confirmed, snapshot: None });
    };
    let (connection, subscription) = (&mut session.connection, &writer.origin.subscription);
    if subscription.publication.is_none() {
        create_own(connection, &subscription.slot, &writer.origin.id)?;
    }
    let started = Instant::now();
    loop {
        match publish::settled_survey(connection, subscription, |_| false)?.1.pop() {
            None => break,
            Some(error) if error.sqlstate() != Some("55P03") || started.elapsed() > PUBLISH_PATIENCE => {
                return Err(error);
            }
            Some(_) => stop.sleep(Duration::from_secs(1))?,
        }
    }
    tracing::info!(
        "creating the slot {}, which holds WAL on the server until the next sync or `pg_arrow detach`",
        subscription.slot
    );
    let created = subscription.slot.create(&mut replication, false, connection)?;
    let from = Moment { lsn: created.position, time: server::now(connection)?.0.time };
    writer.origin.start = Some(from);
    Ok(Start { from, confirmed: from.lsn, snapshot: Some(FirstSnapshot { exporter: replication, created }) })
}

pub fn same_database(lake: &Lake, system: &System) -> Result<()> {
    let origin = &lake.state.origin;
    let why = match () {
        () if origin.system_id != system.id => {
            format!("another server (system {}, and this is {})", origin.system_id, system.id)
        }
        () if origin.database_oid != system.database_oid && origin.database == system.database => {
            format!("an earlier database named {}", origin.database)
        }
        () if origin.database_oid != system.database_oid => {
            format!("another database ({}, and this is {})", origin.database, system.database)
        }
        () => return Ok(()),
    };
    Err(Error::refused(format!("{} is the lake of {why}", lake.store))
        .hint(format!("It was last synced from {}. Give that SOURCE, or use a new folder.", origin.server)))
}

/// Whether the slot can give exactly what comes after the lake's position.
fn continuity(
    lake: &Lake,
    slot: Option<&Slot>,
    replication: &mut Connection,
    transport: Transport,
    stop: &Stop,
) -> Result<()> {
    let (origin, position) = (&lake.state.origin, lake.state.position());
    let name = &origin.subscription.slot;
    // Again, since a run that we waited for may have gone past the first answer.
    let system = System::identify(replication)?;
    let settings = FeedSettings {
        endpoint: replication.endpoint().clone(),
        subscription: origin.subscription.clone(),
        binary: false,
        transport,
    };
    let gap = match slot {
        _ if origin.detached => "it has been detached from its source".to_owned(),
        _ if !system.descends_from(replication, origin.timeline, position)? => {
            format!(
                "the server (at {}, timeline {}) never had its position: it has been restored, or promoted while behind",
                system.flushed, system.timeline
            )
        }
        None => format!("its slot {name} is missing"),
        Some(slot) if !slot.fits => format!("its slot {name} has been replaced by another kind of slot"),
        Some(slot) if slot.lost => format!(
            "its slot {name} is lost: the server has removed WAL that it needed (see max_slot_wal_keep_size)"
        ),
        // The server would start at the slot's position, and not say so.
        Some(slot) if slot.confirmed > position => {
            format!(
                "its slot {name} is ahead of it, at {}: the lake is an older copy, or something else has read the slot",
                slot.confirmed
            )
        }
        Some(slot) if slot.confirmed < position && !same_history(lake, settings, slot.confirmed, stop)? => {
            format!(
                "the server has other transactions after {} than the lake: it has been restored",
                slot.confirmed
            )
        }
        Some(_) => return Ok(()),
    };
    Err(Error::refused(format!("{} cannot be continued: {gap}", lake.store))
        .hint(format!("The changes after its position, {position}, cannot be had. It stays whole and readable up to there."))
        .hint(if origin.detached { "Sync into a new folder." } else { "Sync into a new folder. Unless a newer copy of this lake uses the slot, first run: pg_arrow detach SOURCE LAKE" }))
}

/// A table that is asked for by name for the first time must be fit to sync, as in a first run.
fn check_choices(lake: &Lake, subscription: &Subscription, connection: &mut Connection) -> Result<()> {
    let (remembered, old_rules) =
        (&lake.state.origin.subscription.selection, &lake.state.origin.subscription.columns);
    if subscription.selection == *remembered && subscription.columns == *old_rules {
        return Ok(());
    }
    let survey = server::read_only(connection, |connection| Survey::read(connection, subscription))?;
    let new: Vec<_> = subscription
        .selection
        .include
        .iter()
        .filter(|pattern| !remembered.include.contains(pattern))
        .cloned()
        .collect();
    survey.catalog.namespace(&subscription.search_path).require(&new, &connection.endpoint().to_string())?;
    let mut new_rules = subscription.columns.clone();
    new_rules.exclude.retain(|pattern| !old_rules.exclude.contains(pattern));
    new_rules.casts.retain(|rule| !old_rules.casts.contains(rule));
    survey.require_columns(&new_rules)?;
    for lifted in old_rules.exclude.iter().filter(|pattern| !subscription.columns.exclude.contains(pattern)) {
        tracing::warn!("{lifted} is no longer excluded: --exclude-column replaces the lake's whole list");
    }
    if let Some(finding) = survey
        .candidates
        .iter()
        .filter(|candidate| candidate.misruled)
        .find_map(|candidate| candidate.unfit.as_ref())
    {
        return Err(finding.error("sync"));
    }
    let held = |name: &TableName| {
        lake.state.tables.iter().any(|table| table.header.name == *name && !table.header.is_retired())
    };
    let named = survey
        .candidates
        .iter()
        .filter(|candidate| candidate.wanted == Wanted::ByName && !held(&candidate.source.name));
    named
        .filter_map(|candidate| candidate.unfit.as_ref().or(candidate.forbidden.as_ref()))
        .next()
        .map_or(Ok(()), |finding| Err(finding.error("sync")))
}

/// A lake that holds nothing is not worth a slot. Whatever stays behind is announced.
pub(super) fn clean_up(session: Session, writer: Writer, error: Error) -> Error {
    let (slot, first_run) = (writer.origin.subscription.slot.clone(), !writer.lake.holds_anything());
    let Session { mut connection, replication, .. } = session;
    drop(replication);
    let lake = writer.abandon();
    if !first_run || error.kind() == ErrorKind::Fenced {
        return error;
    }
    let removed = lake.and_then(|lake| {
        let Some(lake) = lake.filter(|lake| !lake.holds_anything()) else { return Ok(false) };
        let stop = Stop::default();
        connection.set_stop(&stop);
        if connection.execute("ROLLBACK").is_err() {
            connection = server::session(connection.endpoint(), &stop)?;
        }
        detach::remove(&mut connection, &slot, Some(&lake.state.origin), false, &stop)?;
        lake.erase().map(|()| true)
    });
    match removed {
        Ok(true) => error.hint("Nothing was copied, and no slot or publication is left on the server."),
        _ => error.hint(format!("The slot {slot} may be left, holding WAL. Run the sync again, or: pg_arrow detach SOURCE --slot {slot}")),
    }
}
