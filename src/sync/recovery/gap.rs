//! Takes a lake across a gap, on a new slot: by copying its tables again, or by showing that they need not be.

use crate::journal::Recovered;
use crate::lake::{Gap, Header, Lake, LakeMetadata, StateDir, Writer};
use crate::model::{Control, Error, ErrorKind, Result, Stop, sql};
use crate::postgres::{
    self, CatalogSnapshot, Connection, Publication, PublicationOwner, create_own_publications,
    drop_publications, run_ddl,
};
use crate::schema::{Attribute, SourceTable, Watermark, own_publication_names};
use crate::source::server::other_database;
use crate::sync::connections::Connections;
use crate::sync::lake_tables::headers;
use crate::sync::request::OnGap;
use crate::sync::session::Session;
use crate::sync::table_state::{TableStates, Unknown};
use crate::verify::{Across, ComparisonOutcome, TableComparison, compare_across};

const WAYS_OUT: &str = "With --on-gap resync it makes a new slot and copies the tables again. With --reattach it goes on \
    without copying, if they still equal the source's. Do neither if a newer copy of this lake uses the slot.\n\
    Or run `pg_arrow detach SOURCE LAKE`, and sync into a new folder.";
/// How many differing tables an error names.
const MOST_LISTED: usize = 10;

/// What the user allows at a gap.
#[derive(Clone, Copy)]
pub struct Remedies {
    pub reattach: bool,
    pub on_gap: OnGap,
}

/// Marks the error of a gap that is not to be crossed, and that already gives the ways out.
#[derive(Debug)]
pub struct GapRefused;

/// A temporary slot for the lake to go on from.
struct NewStart {
    across: Across,
    /// For each table, its reading at that slot if its rows are still the source's.
    equal_tables: Vec<Option<SourceTable>>,
}

/// The error of a gap that a running session has found, and that is not to be crossed.
pub fn gap_error(lake: &Lake, reason: &str) -> Error {
    describe_gap(lake, reason).hint(WAYS_OUT)
}

fn describe_gap(lake: &Lake, reason: &str) -> Error {
    Error::new(ErrorKind::Gap, format!("{} cannot be continued: {reason}", lake.store)).hint(format!(
        "That is a gap: the changes after its position, {}, cannot be had. It stays whole and readable up to there.",
        lake.state.position()
    ))
}

/// Fails unless the gap can be crossed, and the user has asked for that.
pub fn permit_crossing(
    lake: &Lake,
    connections: &Connections,
    journal: &Recovered,
    state_dir: &StateDir,
    reason: &str,
    remedies: Remedies,
) -> Result<()> {
    let metadata = &lake.state.metadata;
    let server_position = connections.system.flushed;
    let shown = journal.mark.map_or(lake.state.position(), |mark| mark.position);
    let earlier_state = StateDir::of(&lake.store, metadata, None);
    let way_out = if server_position < shown {
        format!(
            "The server, at {server_position}, is behind it, and positions in a lake never go back. Sync into a new folder: it needs a new lake."
        )
    } else if metadata.journal.is_some()
        && earlier_state.path != state_dir.path
        && earlier_state.path.exists()
    {
        format!(
            "They may be in {}. Run once without --state-dir, or move that folder's contents to {}.",
            earlier_state.journal,
            state_dir.path.display()
        )
    } else if metadata.detached && connections.slot.is_some() {
        "Its slot's name has been given to another slot since. Sync into a new folder.".to_owned()
    } else if remedies.reattach || (remedies.on_gap == OnGap::Resync && !metadata.detached) {
        return Ok(());
    } else if metadata.detached {
        "Sync into a new folder, or give --reattach, with --on-gap resync if tables have changed.".to_owned()
    } else {
        WAYS_OUT.to_owned()
    };
    Err(describe_gap(lake, reason).hint(way_out).with_report(GapRefused))
}

/// Replaces the slot, and commits the gap. The old slot goes only once it is sure that the lake will go on.
pub fn cross_gap(session: &mut Session, reason: String, remedies: Remedies, control: &Control) -> Result<()> {
    let Session { connections, writer, state_dir, journal, .. } = session;
    let connection = &mut connections.ordinary;
    let created_publications = republish(connection, &writer.metadata, &control.stop)?;
    let is_other_server = other_database(&writer.lake, &connections.system).is_some();
    let found = find_new_start(connection, writer, is_other_server, remedies, control);
    let NewStart { across, equal_tables } = found.map_err(|error| {
        let _ = drop_publications(connection, &created_publications, &control.stop);
        // It must not pass for a gap that crossing would help.
        if error.kind() == ErrorKind::Gap { error.with_kind(ErrorKind::Refused) } else { error }
    })?;
    let slot = writer.metadata.subscription.slot()?.clone();
    slot.drop(connection)?;
    slot.copy_from(&across.slot, writer.metadata.subscription.plugin, connection)?;
    let gap = Gap {
        after: writer.lake.state.reached().unwrap_or_default(),
        until: Watermark { lsn: across.position, time: postgres::now(connection)?.0.time },
        reason,
    };
    drop(across);
    move_tables_across(writer, equal_tables, &gap);

    let until = gap.until;
    connections.slot = slot.inspect(connection)?;
    connections.describe_server(&mut writer.metadata);
    writer.metadata.gaps.push(gap);
    writer.metadata.detached = false;
    state_dir.journal.clear()?;
    *journal = Recovered::at(until.lsn);
    writer.commit(Some(until), &[]).map(drop)
}

fn move_tables_across(writer: &mut Writer, equal_tables: Vec<Option<SourceTable>>, gap: &Gap) {
    let Gap { after, until, reason } = gap;
    let unknown = Unknown { after: after.lsn, until: until.lsn };
    let mut states = TableStates::default();
    let mut kept = 0;
    let mut copied = 0;
    for (table, (pending, equal)) in writer.pending_commits.iter_mut().zip(equal_tables).enumerate() {
        if pending.table.header.is_retired() {
            continue;
        } else if let Some(source) = equal {
            pending.table.header.forget(unknown.after, unknown.until);
            pending.adopt(&source);
            states.resume(&mut pending.table.header);
            kept += 1;
        } else {
            states.require_snapshot(
                table,
                &mut pending.table.header,
                &format!("there was a gap: {reason}"),
                unknown,
            );
            copied += 1;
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
}

/// Makes sure of our own publications, and returns those that it has had to create.
fn republish(connection: &mut Connection, metadata: &LakeMetadata, stop: &Stop) -> Result<Vec<String>> {
    if !metadata.subscription.has_own_publications() {
        return Ok(Vec::new());
    }
    let slot = metadata.subscription.slot()?;
    let names = own_publication_names(slot);
    let mut existing = Vec::new();
    for name in &names {
        match Publication::read(connection, name)? {
            Some(found) if found.owner() == Some(PublicationOwner::Lake(&metadata.id)) => {
                existing.push(name.clone())
            }
            Some(_) => {
                return Err(Error::refused(format!("the publication {name} is not this lake's"))
                    .hint("Another lake uses its name on this server. Sync into a new folder."));
            }
            None => {}
        }
    }
    if existing.len() < names.len() {
        drop_publications(connection, &existing, stop)?;
        create_own_publications(connection, slot, PublicationOwner::Lake(&metadata.id))?;
        return Ok(names.into());
    }
    if metadata.server_version < 180_000 && connection.server_version() >= 180_000 {
        let publish_generated = |name: &String| {
            format!("ALTER PUBLICATION {} SET (publish_generated_columns = stored);", sql::identifier(name))
        };
        run_ddl(connection, &names.iter().map(publish_generated).collect::<String>())?;
    }
    Ok(Vec::new())
}

/// Tables are compared only with `--reattach`.
fn find_new_start(
    connection: &mut Connection,
    writer: &mut Writer,
    is_other_server: bool,
    remedies: Remedies,
    control: &Control,
) -> Result<NewStart> {
    if is_other_server {
        renumber_exclusions(connection, writer)?;
    }
    let subscription = &writer.metadata.subscription;
    postgres::publish_all_tables(connection, subscription, &control.stop)?;
    if !remedies.reattach {
        let across = Across::slot_only(connection, &control.stop)?;
        return Ok(NewStart { across, equal_tables: vec![None; writer.pending_commits.len()] });
    }
    let (across, catalog, compared) =
        compare_across(&writer.lake, subscription, &Default::default(), connection, control)?;
    let mut equal_tables = Vec::new();
    let mut differences = Vec::new();
    for header in headers(writer) {
        let outcome = equal_reading(header, &catalog, &compared);
        differences.extend(outcome.as_ref().err().map(|why| format!("{}: {why}", header.name)));
        equal_tables.push(outcome.unwrap_or_default());
    }
    if differences.is_empty() || remedies.on_gap == OnGap::Resync {
        return Ok(NewStart { across, equal_tables });
    }
    let message = format!(
        "cannot reattach {}: {} table(s) differ from the source",
        writer.lake.store,
        differences.len()
    );
    let error = differences.iter().take(MOST_LISTED).fold(Error::refused(message), Error::hint);
    Err(error.hint("The lake is unchanged. Add --on-gap resync to copy only those again."))
}

/// The table's new reading if it can go on as it is, or how it differs. `None` for a table that was not current.
fn equal_reading(
    header: &Header,
    catalog: &CatalogSnapshot,
    compared: &[TableComparison],
) -> Result<Option<SourceTable>, String> {
    let comparison = compared.iter().find(|table| table.name == header.name.to_string());
    let (Some(old), Some(comparison), None) = (&header.source, comparison, &header.halt) else {
        return Ok(None);
    };
    if comparison.result != ComparisonOutcome::Equal {
        let TableComparison { changed, missing, extra, .. } = comparison;
        let counts = || format!("{changed} rows differ, {missing} are missing, {extra} are extra");
        return Err(comparison.reason.clone().unwrap_or_else(counts));
    }
    match catalog.candidate(&header.name) {
        Some(candidate) if has_same_numbers(old, &candidate.source) => Ok(Some(candidate.source.clone())),
        _ => Err("it has been made anew, not upgraded in place".to_owned()),
    }
}

/// Whether the lake's files, which know leaves and columns by number, still fit.
fn has_same_numbers(old: &SourceTable, new: &SourceTable) -> bool {
    let column = |attribute: &Attribute| (attribute.number, attribute.column.clone());
    old.oid == new.oid
        && old.append == new.append
        && old.leaves.keys().eq(new.leaves.keys())
        && old.attributes.iter().map(column).eq(new.attributes.iter().map(column))
}

/// An excluded column that has been renamed is known by numbers, which another server may give to other columns.
fn renumber_exclusions(connection: &mut Connection, writer: &mut Writer) -> Result<()> {
    let subscription = &mut writer.metadata.subscription;
    subscription.excluded.clear();
    subscription.followed.match_by_name();
    let catalog =
        postgres::read_only(connection, |connection| CatalogSnapshot::read(connection, subscription))?;
    for old in writer.pending_commits.iter().filter_map(|pending| pending.table.header.source.as_ref()) {
        let Some(new) = catalog.candidate(&old.name).map(|candidate| &candidate.source) else { continue };
        let was_excluded = |now: &&Attribute| {
            old.excluded.iter().any(|was| was.number > 0 && was.column.name == now.column.name)
        };
        subscription
            .excluded
            .extend(new.attributes.iter().filter(was_excluded).map(|now| (new.oid, now.number)));
    }
    Ok(())
}
