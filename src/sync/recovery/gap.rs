//! Takes a lake across a gap, on a new slot: by copying its tables again, or by showing that they need not be.

use crate::journal::Recovered;
use crate::lake::{Gap, Halt, Lake, LakeMetadata, PendingCommit, StateDir, Writer};
use crate::model::{Control, Error, ErrorKind, Result, sql};
use crate::postgres::{
    self, CatalogSnapshot, Connection, Publication, PublicationOwner, SourceTable, Watermark, create_own,
    drop_statement, own_names, publish, run_briefly,
};
use crate::source::server::other_database;
use crate::sync::OnGap;
use crate::sync::connections::Session;
use crate::sync::startup::Opened;
use crate::verify::{Across, ComparisonOutcome, compare_across};

/// What the user allows.
#[derive(Clone, Copy)]
pub struct Remedies {
    pub reattach: bool,
    pub on_gap: OnGap,
}

/// What is said of a gap that is left as it is.
pub fn refusal(lake: &Lake, reason: &str) -> Error {
    Error::refused(format!("{} cannot be continued: {reason}", lake.store)).hint(format!(
        "That is a gap: the changes after its position, {}, cannot be had. It stays whole and readable up to there.",
        lake.state.position()
    ))
}

pub const WAYS_OUT: &str = "With --on-gap resync it makes a new slot and copies the tables again. With --reattach it goes on \
    without copying, if they still equal the source's. Do neither if a newer copy of this lake uses the slot.\n\
    Or run `pg_arrow detach SOURCE LAKE`, and sync into a new folder.";

/// Fails unless the gap can be mended, and the user has asked for that.
pub fn permit(
    lake: &Lake,
    session: &Session,
    journal: &Recovered,
    state_dir: &StateDir,
    reason: &str,
    remedies: Remedies,
) -> Result<()> {
    let (metadata, error) = (&lake.state.metadata, refusal(lake, reason));
    let shown = journal.mark.map_or(lake.state.position(), |mark| mark.position);
    let earlier = StateDir::of(&lake.store, metadata, None);
    Err(match () {
        () if session.system.flushed < shown => error.hint(format!(
            "The server, at {}, is behind it, and positions in a lake never go back. Sync into a new folder: it needs a new lake.",
            session.system.flushed
        )),
        () if metadata.journal.is_some() && earlier.path != state_dir.path && earlier.path.exists() => error.hint(format!(
            "They may be in {}. Run once without --state-dir, or move that folder's contents to {}.",
            earlier.journal,
            state_dir.path.display()
        )),
        () if metadata.detached && session.slot.is_some() => {
            error.hint("Its slot's name has been given to another slot since. Sync into a new folder.")
        }
        () if remedies.reattach || (remedies.on_gap == OnGap::Resync && !metadata.detached) => return Ok(()),
        () if metadata.detached => error.hint("Sync into a new folder, or give --reattach, with --on-gap resync if tables have changed."),
        () => error.hint(WAYS_OUT),
    })
}

/// The old slot goes only once it is sure that the lake will go on.
pub fn mend(opened: &mut Opened, reason: String, remedies: Remedies, control: &Control) -> Result<()> {
    let Opened { session, writer, state_dir, journal, .. } = opened;
    let connection = &mut session.connection;
    let made = republish(connection, &writer.metadata)?;
    let is_stranger = other_database(&writer.lake, &session.system).is_some();
    let found = find_equal(connection, writer, is_stranger, remedies, control);
    let (across, equal) = found.map_err(|error| {
        let _ = run_briefly(connection, &made.iter().map(|name| drop_statement(name)).collect::<String>());
        // It must not pass for a gap that mending would help.
        if error.kind() == ErrorKind::Gap { error.with_kind(ErrorKind::Refused) } else { error }
    })?;
    let slot = writer.metadata.subscription.slot.clone();
    slot.drop(connection)?;
    slot.copy_from(&across.slot, writer.metadata.subscription.plugin, connection)?;
    let (after, until) = (
        writer.lake.state.reached().unwrap_or_default(),
        Watermark { lsn: across.position, time: postgres::now(connection)?.0.time },
    );
    drop(across);
    let (mut kept, mut copied) = (0, 0);
    for (pending_commit, equal) in writer
        .pending_commits
        .iter_mut()
        .zip(equal)
        .filter(|(pending_commit, _)| !pending_commit.table.header.is_retired())
    {
        pending_commit.table.header.forget(after.lsn, until.lsn);
        match equal {
            Some(source) => {
                pending_commit.adopt(&source);
                pending_commit.table.header.resume();
                kept += 1;
            }
            None => {
                pending_commit.table.header.halt(Halt {
                    reason: format!("there was a gap: {reason}"),
                    retired: false,
                    unfit: false,
                });
                copied += 1;
            }
        }
    }
    let outcome = match (kept, copied) {
        (0, _) => "the tables will be copied again".to_owned(),
        (_, 0) => "every table equals the source's, and goes on as it is".to_owned(),
        _ => {
            format!("{copied} of {} tables differ from the source's, and will be copied again", kept + copied)
        }
    };
    tracing::warn!("there is a gap from {} to {}: {reason}; {outcome}", after.lsn, until.lsn);
    session.slot = slot.inspect(connection)?;
    session.describe(&mut writer.metadata);
    writer.metadata.gaps.push(Gap { after, until, reason });
    writer.metadata.detached = false;
    state_dir.journal.clear()?;
    *journal = Recovered::at(until.lsn);
    writer.commit(Some(until), &[]).map(drop)
}

/// Makes sure of our own publications, and returns those that it has had to create.
fn republish(connection: &mut Connection, metadata: &LakeMetadata) -> Result<Vec<String>> {
    if !metadata.subscription.has_own_publications() {
        return Ok(Vec::new());
    }
    let (names, mut standing) = (own_names(&metadata.subscription.slot), Vec::new());
    for name in &names {
        match Publication::read(connection, name, false)? {
            Some(found) if found.keeper() == Some(PublicationOwner::Lake(&metadata.id)) => {
                standing.push(name)
            }
            Some(_) => {
                return Err(Error::refused(format!("the publication {name} is not this lake's"))
                    .hint("Another lake uses its name on this server. Sync into a new folder."));
            }
            None => {}
        }
    }
    if standing.len() < names.len() {
        run_briefly(connection, &standing.into_iter().map(|name| drop_statement(name)).collect::<String>())?;
        return create_own(connection, &metadata.subscription.slot, PublicationOwner::Lake(&metadata.id))
            .map(|()| names.into());
    }
    if metadata.server_version < 180_000 && connection.server_version() >= 180_000 {
        let set = |name: &String| {
            format!("ALTER PUBLICATION {} SET (publish_generated_columns = stored);", sql::identifier(name))
        };
        run_briefly(connection, &names.iter().map(set).collect::<String>())?;
    }
    Ok(Vec::new())
}

/// Makes a temporary slot, and gives for each table its new reading if it can go on from there as it is.
fn find_equal(
    connection: &mut Connection,
    writer: &mut Writer,
    is_stranger: bool,
    remedies: Remedies,
    control: &Control,
) -> Result<(Across, Vec<Option<SourceTable>>)> {
    if is_stranger {
        renumber_exclusions(connection, writer)?;
    }
    let subscription = &writer.metadata.subscription;
    publish::patiently(connection, subscription, &control.stop)?;
    if !remedies.reattach {
        return Ok((Across::slot_only(connection, &control.stop)?, vec![None; writer.pending_commits.len()]));
    }
    let (across, catalog_snapshot, tables) =
        compare_across(&writer.lake, subscription, &Default::default(), connection, control)?;
    let mut unequal = Vec::new();
    let mut judge = |pending_commit: &PendingCommit| {
        let (header, old) = (&pending_commit.table.header, pending_commit.table.header.source.as_ref()?);
        let compared = tables.iter().find(|table| table.name == header.name.to_string());
        let new = catalog_snapshot.candidate(&header.name).map(|candidate| &candidate.source);
        let why = match (compared.filter(|_| header.halt.is_none())?, new) {
            (table, Some(new)) if table.result == ComparisonOutcome::Equal && is_kin(old, new) => {
                return Some(new.clone());
            }
            (table, _) if table.result == ComparisonOutcome::Equal => {
                "it has been made anew, not upgraded in place".to_owned()
            }
            (table, _) => table.reason.clone().unwrap_or_else(|| {
                format!(
                    "{} rows differ, {} are missing, {} are extra",
                    table.changed, table.missing, table.extra
                )
            }),
        };
        unequal.push(format!("{}: {why}", header.name));
        None
    };
    let equal = writer.pending_commits.iter().map(&mut judge).collect();
    if unequal.is_empty() || remedies.on_gap == OnGap::Resync {
        return Ok((across, equal));
    }
    let error = Error::refused(format!(
        "cannot reattach {}: {} table(s) differ from the source",
        writer.lake.store,
        unequal.len()
    ));
    Err(unequal
        .iter()
        .take(10)
        .fold(error, Error::hint)
        .hint("The lake is unchanged. Add --on-gap resync to copy only those again."))
}

/// Whether the lake's files, which know leaves and columns by number, still fit.
fn is_kin(old: &SourceTable, new: &SourceTable) -> bool {
    let columns = |source: &SourceTable| {
        source.attributes.iter().map(|one| (one.number, one.column.clone())).collect::<Vec<_>>()
    };
    (old.oid, old.append) == (new.oid, new.append)
        && old.leaves.keys().eq(new.leaves.keys())
        && columns(old) == columns(new)
}

/// An excluded column that has been renamed is known by numbers, which another server may give to others.
fn renumber_exclusions(connection: &mut Connection, writer: &mut Writer) -> Result<()> {
    let subscription = &mut writer.metadata.subscription;
    subscription.excluded.clear();
    subscription.followed.match_by_name();
    let catalog_snapshot =
        postgres::read_only(connection, |connection| CatalogSnapshot::read(connection, subscription))?;
    for old in
        writer.pending_commits.iter().filter_map(|pending_commit| pending_commit.table.header.source.as_ref())
    {
        let Some(new) = catalog_snapshot.candidate(&old.name).map(|candidate| &candidate.source) else {
            continue;
        };
        let hidden = new.attributes.iter().filter(|now| {
            old.excluded.iter().any(|was| was.number > 0 && was.column.name == now.column.name)
        });
        subscription.excluded.extend(hidden.map(|attribute| (new.oid, attribute.number)));
    }
    Ok(())
}
