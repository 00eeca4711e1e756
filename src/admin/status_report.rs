//! The report of `status`, and whether it passes `--max-lag`.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Serialize;

use crate::lake::{CopyProgress, Deletes, Fault, Gap, Span};
use crate::model::{Description, Lsn, Time};
use crate::monitor::Activity;
use crate::schema::Watermark;

/// The report of `status` for a lake.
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
    pub(super) asked: bool,
    #[serde(skip)]
    pub(super) is_slot_lost: bool,
}

/// What a follower last said of itself.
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

/// Whether a table is current.
#[derive(Clone, Copy, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum TableCondition {
    Current,
    /// It awaits a snapshot or cannot be compared, and shows its last right state if it has one.
    Behind,
    /// It has left the selection or the source, and keeps its last state.
    Retired,
}

/// One table in the report of `status`.
#[derive(Serialize, JsonSchema)]
pub struct TableStatus {
    /// As `-t` takes it.
    pub name: String,
    /// The folder for a Delta reader, below the lake's root.
    pub path: String,
    pub state: TableCondition,
    /// The last position at which it can be read.
    pub position: Option<Lsn>,
    /// For a table that is behind: the time since it was last complete, or joined the lake. For one that is kept by
    /// comparison: how long that has been overdue.
    pub lag_seconds: Option<f64>,
    /// For a table that is behind: how far its copy had come by the last commit. Null until it has begun, and for a
    /// table that is too small to take long.
    pub copy: Option<CopyProgress>,
    pub rows: u64,
    /// Its live data files, and their size.
    pub files: usize,
    pub bytes: u64,
    /// The version of its Delta log that shows it at this position.
    pub delta_version: Option<u64>,
    /// The newest Iceberg snapshot. While there is an `iceberg_lag_seconds`, it may show an earlier position.
    pub iceberg_snapshot_id: Option<u64>,
    /// The metadata file in which that snapshot is current, below the lake's root.
    pub iceberg_metadata: Option<String>,
    /// Only its inserts are taken.
    pub append_only: bool,
    /// For a table that is kept by comparison: when its rows were last compared with the source's.
    pub last_compared: Option<Time>,
    /// For such a table: the position up to which it has all its updates and deletes.
    pub compared_position: Option<Lsn>,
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

impl StatusReport {
    /// Says how the lag passes the limit, if it does. A lag that is not known passes every limit.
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
