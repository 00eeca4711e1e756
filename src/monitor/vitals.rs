//! How a follower is doing, in a file that is replaced every second.

use std::fs;
use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Lsn, Time};
use crate::postgres::{SlotLoad, Watermark};

const FILE: &str = "vitals.json";
const STAGED: &str = "vitals.json.new";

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
    pub journal_position: Option<Lsn>,
    pub journal_bytes: u64,
    pub journal_full: bool,
    pub counts: Counts,
}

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

/// Since the run began.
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
    /// They only inform, so what cannot be read is not there.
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

    /// The WAL that the server has written since the lake was last complete.
    pub fn lag_bytes(&self) -> Option<u64> {
        Some(self.slot?.server_position.since(self.complete?.lsn))
    }
}
