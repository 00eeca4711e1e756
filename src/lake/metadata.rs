//! What a lake remembers about its source and its settings.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Fault, Formats, LayoutRules};
use crate::model::{Error, Keep, Result};
use crate::schema::{Subscription, Watermark};

const DEFAULT_FILE_BYTES: u64 = 256 << 20;

/// Where a lake's rows come from, and the settings that it remembers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LakeMetadata {
    /// Chosen at random when the lake is created.
    pub id: String,
    /// The server's address when it was last read, without any password.
    pub server: String,
    /// For a lake that is fed from an archive, the generation that was last read. `server` is then the archive's
    /// location.
    pub generation: Option<u32>,
    pub system_id: String,
    pub timeline: u32,
    /// The server's version, as `server_version_num`.
    pub server_version: u32,
    /// The server was a standby.
    pub standby: bool,
    pub database: String,
    pub database_oid: u32,
    pub subscription: Subscription,
    pub max_file_bytes: u64,
    pub formats: Formats,
    pub layout: LayoutRules,
    /// How long history is kept.
    pub keep: Keep,
    /// Where the slot was created, which is where history starts until some has expired.
    pub start: Option<Watermark>,
    /// The slot has been dropped on purpose.
    pub detached: bool,
    /// `--state-dir`, as an absolute path.
    pub state_dir: Option<String>,
    /// Set while a follower may have shown readers, or confirmed, more than the log has.
    pub journal: Option<Confirm>,
    /// The stretches whose changes could not be had, oldest first.
    pub gaps: Vec<Gap>,
    /// The selected tables that are not current, unless the user has accepted that.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<Fault>,
    /// `--deletes` has been given, so the lake's path does not decide it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub deletes_stated: bool,
    /// The first copy was taken without `--base`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub scanned: bool,
    /// Its Delta tables keep other writers out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub protected: bool,
}

impl LakeMetadata {
    /// The metadata of a new lake, with a new id. The caller fills in the source.
    pub fn new(subscription: Subscription) -> Result<Self> {
        Ok(Self {
            id: format!("{:016x}", getrandom::u64().map_err(Error::refused_from)?),
            server: String::new(),
            generation: None,
            system_id: String::new(),
            timeline: 0,
            server_version: 0,
            standby: false,
            database: String::new(),
            database_oid: 0,
            subscription,
            max_file_bytes: DEFAULT_FILE_BYTES,
            formats: Formats::default(),
            layout: LayoutRules::default(),
            keep: Keep::default(),
            start: None,
            detached: false,
            state_dir: None,
            journal: None,
            gaps: Vec::new(),
            faults: Vec::new(),
            deletes_stated: false,
            scanned: false,
            protected: true,
        })
    }
}

/// What must have a transaction before the server is told that it may forget it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Confirm {
    /// What is in the lake, so that losing the journal loses nothing
    #[default]
    Lake,
    /// What is in the journal, so that an outage of the lake makes the server keep no WAL
    Journal,
}

/// A stretch whose changes the lake could not get.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Gap {
    /// The last moment before the gap.
    pub after: Watermark,
    /// Where the slot was created anew.
    pub until: Watermark,
    pub reason: String,
}
