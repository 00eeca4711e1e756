//! `status`: what a lake holds, and how its sync is doing.

use std::path::Path;

use super::status_report::{StatusReport, SyncStatus, TableCondition, TableStatus};
use crate::lake::{Confirm, DataFile, Lake, StateDir, Table};
use crate::model::{Lsn, Result, Stop};
use crate::monitor::{Activity, FollowerStatus};
use crate::postgres::{self, Endpoint, System};
use crate::source::server::same_database;

/// A follower writes its vitals every second.
const STALE_SECONDS: f64 = 10.0;

/// With a `source`, the figures about the slot are the server's own, of now.
pub fn status(
    lake: &Lake,
    state_dir: Option<&Path>,
    source: Option<&Endpoint>,
    stop: &Stop,
) -> Result<StatusReport> {
    let (state, range) = (&lake.state, lake.range().ok());
    // A follower may have committed since the lake was read.
    let is_current =
        |vitals: &FollowerStatus| vitals.version <= state.version() || lake.is_outdated().unwrap_or(false);
    let written =
        FollowerStatus::read(&StateDir::of(&lake.store, &state.metadata, state_dir).path).filter(is_current);
    let mut vitals = written.clone().unwrap_or_default();
    let end = range.map(|(_, end)| end);
    vitals.complete = vitals
        .complete
        .filter(|complete| end.is_some_and(|end| end.lsn <= complete.lsn && end.time <= complete.time))
        .or(end);
    if let Some(source) = source {
        let mut replication = postgres::replication_session(source, stop)?;
        same_database(lake, &System::identify(&mut replication)?)?;
        vitals.slot = Some(state.metadata.subscription.slot.load(&mut replication)?);
    }
    let iceberg = lake.iceberg_versions()?;
    let mut tables: Vec<_> = state
        .tables
        .iter()
        .enumerate()
        .map(|(at, table)| TableStatus {
            iceberg_snapshot_id: iceberg[at].map(|version| version.snapshot_id),
            iceberg_metadata: iceberg[at].map(|version| version.metadata_key(&table.header)),
            history: table.header.spans_from(lake.horizon.moment.lsn),
            ..table_status(table, state.position(), state.delta_version(at), state.shown_files(at))
        })
        .collect();
    for (table, status) in
        state.tables.iter().zip(&mut tables).filter(|(_, status)| status.state == TableCondition::Behind)
    {
        let known = status.position.unwrap_or(table.header.joined);
        let since = lake.commit_reaching(known)?.and_then(|(_, commit)| commit.reached);
        status.lag_seconds = since.or(state.metadata.start).map(|since| since.time.seconds_ago());
    }
    tables.sort_by(|a, b| a.name.cmp(&b.name));
    let (slot, has_slot) = (&state.metadata.subscription.slot, state.metadata.generation.is_none());
    let mut warnings = Vec::from_iter(state.metadata.formats.warning(&lake.store));
    let is_iceberg_behind = (0..iceberg.len())
        .any(|at| iceberg[at].map(|version| version.snapshot_id) < state.iceberg_version(at));
    let iceberg_at = is_iceberg_behind.then(|| lake.iceberg_behind_at()).transpose()?.flatten();
    warnings.extend(iceberg_at.map(|at| {
        format!(
            "the Iceberg tables show {}, as of {:.0} s ago; a running sync lets a table with many snapshots \
             wait, and every sync ends with them current",
            at.lsn,
            at.time.seconds_ago()
        )
    }));
    if state.metadata.detached {
        warnings.push("the lake is detached from its source, and gets no more changes".to_owned());
    } else if range.is_none() && has_slot {
        warnings.push(format!("the first sync has not finished; the slot {slot} may exist and hold WAL"));
    }
    let is_slot_lost =
        vitals.slot.is_some_and(|slot| slot.wal_held_bytes.is_none()) && !state.metadata.detached;
    if is_slot_lost {
        warnings.push(format!("the slot {slot} is missing or lost"));
    }
    if state.metadata.journal == Some(Confirm::Journal)
        && (vitals.activity == Activity::Stopped
            || written.is_some() && vitals.written.seconds_ago() > STALE_SECONDS)
    {
        warnings.push(
            "the journal may have changes that neither the lake nor the server has; a sync commits them"
                .to_owned(),
        );
    }
    if vitals.journal_full {
        warnings.push("the journal is full, so the server keeps its WAL".to_owned());
    }
    warnings.extend(vitals.trouble.as_ref().map(|trouble| format!("the sync says: {trouble}")));
    for header in state.tables.iter().map(|table| &table.header) {
        warnings.extend(
            header.outgrown.as_ref().map(|(_, why)| format!("{} is not partitioned: {why}", header.name)),
        );
        let state = if header.is_retired() { "retired" } else { "behind" };
        warnings
            .extend(header.halt.as_ref().map(|halt| format!("{} is {state}: {}", header.name, halt.reason)));
    }
    let sync = written.map(|vitals| SyncStatus {
        state: if vitals.written.seconds_ago() < STALE_SECONDS { vitals.activity } else { Activity::Stopped },
        seen: vitals.written,
        trouble: vitals.trouble,
        journal_position: vitals.journal_position,
        journal_bytes: vitals.journal_bytes,
        reconnects: vitals.counts.reconnects,
    });
    Ok(StatusReport {
        source: state.metadata.server.clone(),
        slot: if has_slot { slot.to_string() } else { String::new() },
        publications: if has_slot { state.metadata.subscription.publications() } else { Vec::new() },
        version: state.version(),
        position: range.map(|(_, end)| end.lsn),
        time: vitals.complete.map(|complete| complete.time),
        lag_seconds: vitals.complete.map(|complete| complete.time.seconds_ago()),
        iceberg_lag_seconds: iceberg_at.map(|at| at.time.seconds_ago()),
        lag_bytes: vitals.lag_bytes(),
        wal_held_bytes: vitals.slot.and_then(|slot| slot.wal_held_bytes),
        wal_room_bytes: vitals.slot.and_then(|slot| slot.wal_room_bytes),
        sync,
        changes: state.totals().changes,
        rows_copied: state.totals().rows_copied,
        rescued_rows: state.totals().rescued_rows,
        history_from: range.map(|(start, _)| start),
        keep: state.metadata.keep.to_string(),
        deletes: state.metadata.layout.deletes,
        gaps: state.metadata.gaps.clone(),
        tables,
        faults: lake.faults()?,
        warnings,
        asked: source.is_some(),
        is_slot_lost,
    })
}

fn table_status(
    table: &Table,
    position: Lsn,
    delta_version: Option<u64>,
    shown: Vec<(&DataFile, u32)>,
) -> TableStatus {
    let header = &table.header;
    let names = header.schema_versions.last().into_iter().flat_map(|schema_version| {
        schema_version.columns.iter().map(|column| column.name.clone()).zip(schema_version.stored_names())
    });
    TableStatus {
        name: header.name.to_string(),
        path: header.folder.clone(),
        state: header.halt.as_ref().map_or(TableCondition::Current, |halt| {
            if halt.retired { TableCondition::Retired } else { TableCondition::Behind }
        }),
        position: header.last_known(position),
        lag_seconds: None,
        rows: shown.iter().map(|&(_, rows)| u64::from(rows)).sum(),
        files: shown.len(),
        bytes: shown.iter().map(|(file, _)| file.object.bytes).sum(),
        delta_version,
        iceberg_snapshot_id: None,
        iceberg_metadata: None,
        append_only: header.source.as_ref().is_some_and(|source| source.append),
        partition_by: header
            .partitioning(header.arrangement.spec)
            .zip(header.schema_versions.last())
            .map(|(by, schema_version)| by.describe(schema_version)),
        history: Vec::new(),
        renamed_columns: names.filter(|(name, stored)| name != stored).collect(),
        description: header
            .schema_versions
            .last()
            .map(|schema_version| schema_version.describe(&header.description))
            .unwrap_or_default(),
    }
}
