//! `status`: what a lake holds, and how its sync is doing.

use std::path::Path;

use super::status_report::{StatusReport, SyncStatus, TableCondition, TableStatus};
use crate::lake::{Confirm, IcebergVersion, Lake, StateDir};
use crate::model::{Result, Stop, Time};
use crate::monitor::{Activity, FollowerStatus};
use crate::postgres::{self, Endpoint, ServerIdentity};
use crate::schema::Watermark;
use crate::source::server::same_database;

/// A follower writes its status every second. After so many it counts as stopped.
const STALE_SECONDS: f64 = 10.0;

/// Reports on a lake. With a `source`, the figures about the slot are the server's own, of now.
pub fn status(
    lake: &Lake,
    state_dir: Option<&Path>,
    source: Option<&Endpoint>,
    stop: &Stop,
) -> Result<StatusReport> {
    let state = &lake.state;
    let metadata = &state.metadata;
    let (start, end) = lake.range().ok().unzip();
    let follower = read_follower_status(lake, state_dir);
    let mut latest = follower.clone().unwrap_or_default();
    let is_past_end =
        |complete: &Watermark| end.is_some_and(|end| end.lsn <= complete.lsn && end.time <= complete.time);
    latest.complete = latest.complete.filter(is_past_end).or(end);
    if let Some(source) = source {
        let mut replication = postgres::replication_session(source, stop)?;
        same_database(lake, &ServerIdentity::identify(&mut replication)?)?;
        latest.slot = Some(metadata.subscription.slot()?.load(&mut replication)?);
    }
    let iceberg_versions = lake.iceberg_versions()?;
    let is_iceberg_behind = |(index, version): (usize, &Option<IcebergVersion>)| {
        version.map(|version| version.snapshot_id) < state.iceberg_version(index)
    };
    let iceberg_at = if iceberg_versions.iter().enumerate().any(is_iceberg_behind) {
        lake.iceberg_behind_at()?
    } else {
        None
    };
    let tables =
        iceberg_versions.iter().enumerate().map(|(index, &iceberg)| table_status(lake, index, iceberg));
    let mut tables = tables.collect::<Result<Vec<_>>>()?;
    tables.sort_by(|one, other| one.name.cmp(&other.name));
    let has_slot = metadata.generation.is_none();
    let mut report = StatusReport {
        source: metadata.server.clone(),
        slot: if has_slot { metadata.subscription.slot()?.to_string() } else { String::new() },
        publications: if has_slot { metadata.subscription.publications() } else { Vec::new() },
        version: state.version(),
        position: end.map(|end| end.lsn),
        time: latest.complete.map(|complete| complete.time),
        lag_seconds: latest.complete.map(|complete| complete.time.seconds_ago()),
        iceberg_lag_seconds: iceberg_at.map(|at| at.time.seconds_ago()),
        lag_bytes: latest.lag_bytes(),
        wal_held_bytes: latest.slot.and_then(|slot| slot.wal_held_bytes),
        wal_room_bytes: latest.slot.and_then(|slot| slot.wal_room_bytes),
        sync: follower.map(sync_status),
        changes: state.totals().changes,
        rows_copied: state.totals().rows_copied,
        rescued_rows: state.totals().rescued_rows,
        history_from: start,
        keep: metadata.keep.to_string(),
        deletes: metadata.layout.deletes,
        gaps: metadata.gaps.clone(),
        tables,
        faults: lake.faults()?,
        warnings: Vec::new(),
        asked: source.is_some(),
        is_slot_lost: latest.slot.is_some_and(|slot| slot.wal_held_bytes.is_none()) && !metadata.detached,
    };
    report.warnings =
        [format_warnings(lake, iceberg_at), sync_warnings(lake, &report, &latest), table_warnings(lake)]
            .concat();
    Ok(report)
}

/// What a follower last wrote to the state folder, unless that is ahead of the lake's log.
fn read_follower_status(lake: &Lake, state_dir: Option<&Path>) -> Option<FollowerStatus> {
    let folder = StateDir::of(&lake.store, &lake.state.metadata, state_dir).path;
    // A follower may have committed since the lake was read.
    FollowerStatus::read(&folder)
        .filter(|status| status.version <= lake.state.version() || lake.is_outdated().unwrap_or(false))
}

fn sync_status(follower: FollowerStatus) -> SyncStatus {
    SyncStatus {
        state: if follower.written.seconds_ago() < STALE_SECONDS {
            follower.activity
        } else {
            Activity::Stopped
        },
        seen: follower.written,
        trouble: follower.trouble,
        journal_position: follower.journal_position,
        journal_bytes: follower.journal_bytes,
        reconnects: follower.counts.reconnects,
    }
}

fn table_status(lake: &Lake, index: usize, iceberg: Option<IcebergVersion>) -> Result<TableStatus> {
    let state = &lake.state;
    let header = &state.tables[index].header;
    let condition = match &header.halt {
        None if header.comparisons.failure.is_none() => TableCondition::Current,
        Some(halt) if halt.retired => TableCondition::Retired,
        _ => TableCondition::Behind,
    };
    let failed_at = header.comparisons.failure.as_ref().and(header.compared_position());
    let position = header.last_known(state.position()).map(|last| failed_at.map_or(last, |at| at.min(last)));
    let mut behind_since = None;
    if condition == TableCondition::Behind {
        let commit = lake.commit_reaching(position.unwrap_or(header.joined))?;
        behind_since = commit.and_then(|(_, commit)| commit.reached).or(state.metadata.start);
    }
    let late_since = behind_since.map(|since| since.time).or(header.comparisons.overdue_since);
    let files = state.published_files(index);
    let columns = header.schema_versions.last();
    let names = columns.into_iter().flat_map(|version| {
        version.columns.iter().map(|column| column.name.clone()).zip(version.stored_names())
    });
    let partitioning = header.partitioning(header.arrangement.spec).zip(columns);
    Ok(TableStatus {
        name: header.name.to_string(),
        path: header.folder.clone(),
        state: condition,
        position,
        lag_seconds: late_since.map(Time::seconds_ago),
        copy: header.copy.as_ref().map(|copy| copy.progress),
        rows: files.iter().map(|&(_, rows)| u64::from(rows)).sum(),
        files: files.len(),
        bytes: files.iter().map(|(file, _)| file.object.bytes).sum(),
        delta_version: state.delta_version(index),
        iceberg_snapshot_id: iceberg.map(|version| version.snapshot_id),
        iceberg_metadata: iceberg.map(|version| version.metadata_key(header)),
        append_only: header.is_append_only(),
        last_compared: header.comparisons.last.as_ref().map(|last| last.time),
        compared_position: header.comparisons.last.as_ref().map(|last| last.position),
        partition_by: partitioning.map(|(by, columns)| by.describe(columns)),
        history: header.comparisons.known_parts(header.spans_from(lake.horizon.moment.lsn)),
        renamed_columns: names.filter(|(name, stored)| name != stored).collect(),
        description: header.stored_description(),
    })
}

/// `iceberg_at` is the moment that the Iceberg tables show, if that is before the lake's.
fn format_warnings(lake: &Lake, iceberg_at: Option<Watermark>) -> Vec<String> {
    let is_waiting = iceberg_at.map(|at| {
        format!(
            "the Iceberg tables show {}, as of {:.0} s ago; a running sync lets a table with many snapshots \
             wait, and every sync ends with them current",
            at.lsn,
            at.time.seconds_ago()
        )
    });
    lake.state.metadata.formats.warning(&lake.store).into_iter().chain(is_waiting).collect()
}

fn sync_warnings(lake: &Lake, report: &StatusReport, follower: &FollowerStatus) -> Vec<String> {
    let metadata = &lake.state.metadata;
    let slot = &report.slot;
    let mut warnings = Vec::new();
    if metadata.detached {
        warnings.push("the lake is detached from its source, and gets no more changes".to_owned());
    } else if report.position.is_none() && !slot.is_empty() {
        warnings.push(format!("the first sync has not finished; the slot {slot} may exist and hold WAL"));
    }
    if report.is_slot_lost {
        warnings.push(format!("the slot {slot} is missing or lost"));
    }
    let activity = report.sync.as_ref().map_or(follower.activity, |sync| sync.state);
    if metadata.journal == Some(Confirm::Journal) && activity == Activity::Stopped {
        warnings.push(
            "the journal may have changes that neither the lake nor the server has; a sync commits them"
                .to_owned(),
        );
    }
    if follower.journal_full {
        warnings.push("the journal is full, so the server keeps its WAL".to_owned());
    }
    warnings.extend(follower.trouble.as_ref().map(|trouble| format!("the sync says: {trouble}")));
    warnings
}

fn table_warnings(lake: &Lake) -> Vec<String> {
    let mut warnings = Vec::new();
    for header in lake.state.tables.iter().map(|table| &table.header) {
        if let Some((_, limit)) = &header.outgrown {
            warnings.push(format!("{} is not partitioned: {limit}", header.name));
        }
        if let Some(halt) = &header.halt {
            let condition = if halt.retired { "retired" } else { "behind" };
            warnings.push(format!("{} is {condition}: {}", header.name, halt.reason));
        } else if let Some(since) = header.comparisons.overdue_since {
            warnings.push(format!(
                "the comparison of {} has been overdue since {since}: it is locked or being altered, or a comparison \
                 takes long",
                header.name
            ));
        }
    }
    warnings
}
