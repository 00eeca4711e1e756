//! `status` and `log`: what a lake holds, and how its sync is doing.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Serialize;

use crate::lake::{Confirm, DataFile, Deletes, Fault, Gap, Lake, Span, StateDir, Table};
use crate::model::{Description, Lsn, Result, Stop, Time, Transaction};
use crate::monitor::{Activity, FollowerStatus};
use crate::postgres::{self, Endpoint, System, Watermark};
use crate::source::server::same_database;

/// A follower writes its vitals every second.
const STALE_SECONDS: f64 = 10.0;

#[derive(Serialize, JsonSchema)]
pub struct StatusReport {
    /// The server that was last read.
    pub source: String,
    /// Empty for a lake that is fed from an archive, as the publications are.
    pub slot: String,
    pub publications: Vec<String>,
    /// The number of the last commit.
    pub version: u64,
    /// Null until the first sync has committed.
    pub position: Option<Lsn>,
    /// Everything that had committed by this time, on the source's clock, is in the lake.
    pub time: Option<Time>,
    /// How long ago that is.
    pub lag_seconds: Option<f64>,
    /// How old the state is that the Iceberg tables show, while that is an earlier one than the lake's.
    pub iceberg_lag_seconds: Option<f64>,
    /// The WAL that the server has written since `time`. This and the next two are null until it has been asked.
    pub lag_bytes: Option<u64>,
    /// The WAL that the server keeps for the slot.
    pub wal_held_bytes: Option<u64>,
    /// How much more it may keep under `max_slot_wal_keep_size`; null without that limit.
    pub wal_room_bytes: Option<u64>,
    /// The follower that has this state folder, or had it last.
    pub sync: Option<SyncStatus>,
    /// The changes in all its commits.
    pub changes: u64,
    pub rows_copied: u64,
    /// How many of all those have had a `_rescued` value.
    pub rescued_rows: u64,
    /// Where the kept history starts.
    pub history_from: Option<Watermark>,
    /// How long it is kept, as `--keep` takes it.
    pub keep: String,
    pub deletes: Deletes,
    /// The stretches whose changes could not be had.
    pub gaps: Vec<Gap>,
    pub tables: Vec<TableStatus>,
    /// What was asked for and is not current. With any, `--max-lag` exits with 3.
    pub faults: Vec<Fault>,
    pub warnings: Vec<String>,
    #[serde(skip)]
    asked: bool,
    #[serde(skip)]
    is_slot_lost: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct SyncStatus {
    /// `stopped` also if it has not been heard of for ten seconds.
    pub state: Activity,
    /// When it was last heard of. The figures about the server are of that time, unless `--source` is given.
    pub seen: Time,
    /// What it is waiting out, or has failed with.
    pub trouble: Option<String>,
    /// Where the journal ends.
    pub journal_position: Option<Lsn>,
    pub journal_bytes: u64,
    pub reconnects: u64,
}

/// A limit for [`StatusReport::exceeds`].
#[derive(Clone, Copy)]
pub enum MaxLag {
    Time(Duration),
    Bytes(u64),
}

#[derive(Clone, Copy, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TableCondition {
    Current,
    /// It awaits a base, and shows its last right state if it has one.
    Behind,
    /// It has left the selection or the source, and keeps its last state.
    Retired,
}

#[derive(Serialize, JsonSchema)]
pub struct TableStatus {
    /// As `-t` takes it.
    pub name: String,
    /// The folder for a Delta reader, below the lake's root.
    pub path: String,
    pub state: TableCondition,
    /// The last position at which it can be read.
    pub position: Option<Lsn>,
    /// For one that is behind: the time since it was last complete, or joined the lake.
    pub lag_seconds: Option<f64>,
    pub rows: u64,
    /// Its live data files, and their size.
    pub files: usize,
    pub bytes: u64,
    /// The version of its Delta log that shows it at this position.
    pub delta_version: Option<u64>,
    /// The newest Iceberg snapshot. While there is an `iceberg_lag_seconds`, it may show an earlier position.
    pub iceberg_snapshot_id: Option<u64>,
    /// The metadata file that has it as the current one, below the lake's root.
    pub iceberg_metadata: Option<String>,
    /// Only its inserts are taken.
    pub append_only: bool,
    /// What its files are partitioned by, such as `day(created_at)`.
    pub partition_by: Option<String>,
    /// The stretches in which it can be read.
    pub history: Vec<Span>,
    /// The columns that have another name in the lake than in the source.
    pub renamed_columns: BTreeMap<String, String>,
    /// With the columns under their names in the lake.
    #[serde(flatten)]
    pub description: Description,
}

#[derive(Serialize, JsonSchema)]
pub struct CommitReport {
    pub version: u64,
    pub position: Lsn,
    /// Everything that had committed by this time, on the source's clock, is within the position.
    pub time: Time,
    pub transactions: u64,
    pub changes: u64,
    pub rows_copied: u64,
    /// Why the changes since the commit before could not be had, if they could not.
    pub gap: Option<String>,
}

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

impl StatusReport {
    /// Says how the lag passes the limit, if it does. One that is not known does.
    pub fn exceeds(&self, limit: MaxLag) -> Option<String> {
        if let Some(fault) = self.faults.first() {
            return Some(fault.headline());
        } else if self.is_slot_lost {
            return Some(format!("the slot {} is missing or lost, so the lake cannot go on", self.slot));
        }
        let is_stopped = self.sync.as_ref().is_none_or(|sync| sync.state == Activity::Stopped);
        let is_uncopied =
            |table: &&TableStatus| table.state == TableCondition::Behind && table.position.is_none();
        if let Some(table) = self.tables.iter().find(is_uncopied).filter(|_| is_stopped) {
            return Some(format!("{} has not been copied yet", table.name));
        }
        match (limit, self.lag_seconds, self.lag_bytes) {
            (MaxLag::Time(most), Some(lag), _) => {
                let tables =
                    self.tables.iter().filter_map(|table| Some((table.name.as_str(), table.lag_seconds?)));
                let (name, lag) = [("the lake", lag)]
                    .into_iter()
                    .chain(self.iceberg_lag_seconds.filter(|_| is_stopped).map(|lag| ("Iceberg", lag)))
                    .chain(tables)
                    .find(|(_, lag)| *lag > most.as_secs_f64())?;
                Some(format!("{name} is {lag:.1} s behind, which is more than {most:?}"))
            }
            (MaxLag::Bytes(most), _, Some(lag)) if lag > most => {
                Some(format!("the lake is {lag} bytes of WAL behind, which is more than {most}"))
            }
            (MaxLag::Bytes(_), _, Some(_)) if self.asked || !is_stopped => None,
            (MaxLag::Bytes(_), Some(_), _) => {
                Some("no sync is running here, so the lag in bytes is not known; give --source".into())
            }
            _ => Some("the first sync has not finished".into()),
        }
    }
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

/// Oldest first. A commit that only records settings has no position, and is not listed.
pub fn commits(lake: &Lake) -> Result<Vec<CommitReport>> {
    let kept = lake.state.metadata.gaps.iter().filter(|gap| gap.until.lsn > lake.horizon.moment.lsn);
    let (mut gaps, mut reports): (Vec<_>, _) = (kept.rev().collect(), Vec::new());
    lake.commits(lake.horizon.version.max(1)..=lake.state.version(), |version, commit| {
        reports.extend(commit.reached.map(|reached| CommitReport {
            version,
            position: reached.lsn,
            time: reached.time,
            transactions: commit.transactions.as_ref().map_or(0, |file| file.count),
            changes: commit.changes,
            rows_copied: commit.rows_copied,
            gap: gaps.pop_if(|gap| gap.until.lsn <= reached.lsn).map(|gap| gap.reason.clone()),
        }));
        Ok(())
    })?;
    Ok(reports)
}

/// Oldest first, read one commit at a time.
pub fn transactions(lake: &Lake, mut each: impl FnMut(&Transaction) -> Result<()>) -> Result<()> {
    lake.commits(lake.horizon.version + 1..=lake.state.version(), |_, commit| {
        commit.read_transactions(&lake.store)?.iter().try_for_each(&mut each)
    })
}
