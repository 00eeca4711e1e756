//! How a follower is doing, in a file that is replaced every second.

use std::fs;
use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Lsn, Time};
use crate::postgres::SlotLoad;
use crate::schema::Watermark;

const FILE: &str = "vitals.json";
const STAGED: &str = "vitals.json.new";

/// What a follower has last said of itself.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct FollowerStatus {
    pub written: Time,
    /// The lake's last commit.
    pub version: u64,
    pub activity: Activity,
    pub trouble: Option<String>,
    /// The lake lacks nothing up to here. While its tables are idle, that is later than its last commit.
    pub complete: Option<Watermark>,
    pub slot: Option<SlotLoad>,
    /// For a lake that is fed from an archive: where that ends. Such a follower has no slot and no journal.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub archive_end: Option<Lsn>,
    pub journal_position: Option<Lsn>,
    pub journal_bytes: u64,
    pub journal_full: bool,
    pub counts: Counts,
}

/// What a follower is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Activity {
    #[default]
    Starting,
    Following,
    /// It reads a backlog in bulk.
    CatchingUp,
    Reconnecting,
    LakeUnreachable,
    Stopped,
}

/// What a run has done since it began.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counts {
    pub commits: u64,
    pub transactions: u64,
    pub changes: u64,
    pub rows_copied: u64,
    pub rescued_values: u64,
    pub reconnects: u64,
}

impl Activity {
    pub const ALL: [Self; 6] = [
        Self::Starting,
        Self::Following,
        Self::CatchingUp,
        Self::Reconnecting,
        Self::LakeUnreachable,
        Self::Stopped,
    ];

    /// Whether both the source and the lake are being reached.
    pub fn is_working(self) -> bool {
        matches!(self, Self::Following | Self::CatchingUp)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Following => "following",
            Self::CatchingUp => "catching_up",
            Self::Reconnecting => "reconnecting",
            Self::LakeUnreachable => "lake_unreachable",
            Self::Stopped => "stopped",
        }
    }
}

impl FollowerStatus {
    /// The file only informs, so one that cannot be read counts as missing.
    pub fn read(folder: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(folder.join(FILE)).ok()?).ok()
    }

    pub(super) fn remove(folder: &Path) {
        [FILE, STAGED].iter().for_each(|name| _ = fs::remove_file(folder.join(name)));
    }

    pub(super) fn write(&self, folder: &Path) {
        let staged = folder.join(STAGED);
        let json = serde_json::to_vec(&Self { written: Time::now(), ..self.clone() }).unwrap_or_default();
        let _ = fs::write(&staged, json).and_then(|()| fs::rename(&staged, folder.join(FILE)));
    }

    /// The WAL that the server has written, or the archive has taken, since the lake was last complete.
    pub fn lag_bytes(&self) -> Option<u64> {
        let source_end = self.slot.map(|slot| slot.server_position).or(self.archive_end)?;
        Some(source_end.since(self.complete?.lsn))
    }
}
