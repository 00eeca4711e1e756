//! The files of one table's `_delta_log`, whoever has written them.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::lake::state::LakeState;
use crate::model::{Lsn, Result};
use crate::store::Store;

/// The file that names the newest checkpoint.
pub const POINTER: &str = "_last_checkpoint";

/// The actions of a commit, with a null for each line that is not JSON.
pub type Commit = Vec<Value>;

/// One table's `_delta_log`.
#[derive(Clone)]
pub struct Log<'a> {
    pub store: &'a Store,
    pub folder: String,
}

/// The commits and checkpoints in a log.
#[derive(Default)]
pub struct Listing {
    pub commits: BTreeSet<u64>,
    /// The names of each version's checkpoint files. Other programs write several parts.
    pub checkpoints: BTreeMap<u64, Vec<String>>,
}

/// The lake commit that a Delta commit of ours shows.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Signature {
    pub commit: u64,
    pub position: Lsn,
}

impl Signature {
    /// Reads a commit's signature. `None` for another program's commit.
    pub fn of(commit: &[Value]) -> Option<Self> {
        let info = &commit.first()?["commitInfo"];
        let position = serde_json::from_value(info["pg_arrow.lsn"].clone()).ok()?;
        Some(Self { commit: info["pg_arrow.version"].as_u64()?, position })
    }
}

impl<'a> Log<'a> {
    pub fn new(store: &'a Store, state: &LakeState, table: usize) -> Self {
        Self { store, folder: format!("{}/_delta_log", state.tables[table].header.folder) }
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.folder)
    }

    pub fn commit_key(&self, version: u64) -> String {
        self.key(&format!("{version:020}.json"))
    }

    pub fn checkpoint_key(&self, version: u64) -> String {
        self.key(&format!("{version:020}.checkpoint.parquet"))
    }

    /// The version of a commit or a checkpoint whose name is exactly one that we give.
    pub fn version_of(&self, key: &str) -> Option<u64> {
        let version = key.strip_prefix(&self.key(""))?.get(..20)?.parse().ok()?;
        (key == self.commit_key(version) || key == self.checkpoint_key(version)).then_some(version)
    }

    /// The first version in a log compaction file. Other programs write such files, with our statistics in them.
    pub fn start_of_compaction(&self, key: &str) -> Option<u64> {
        let (digits, rest) = key.strip_prefix(&self.key(""))?.split_at_checked(20)?;
        digits.parse().ok().filter(|_| rest.ends_with(".compacted.json"))
    }

    pub fn list(&self) -> Result<Listing> {
        let mut listing = Listing::default();
        for name in self.store.list(&self.folder)? {
            let Some((digits, rest)) = name.split_at_checked(20) else { continue };
            let Ok(version) = digits.parse::<i64>().map(i64::unsigned_abs) else { continue };
            if rest == ".json" {
                listing.commits.insert(version);
            } else if rest.starts_with(".checkpoint.")
                && [".parquet", ".json"].iter().any(|end| rest.ends_with(end))
            {
                listing.checkpoints.entry(version).or_default().push(name);
            }
        }
        Ok(listing)
    }

    pub fn read(&self, version: u64) -> Result<Option<Commit>> {
        Ok(self.store.get(&self.commit_key(version))?.as_deref().map(parse_lines))
    }

    pub fn read_many(&self, versions: impl Iterator<Item = u64>) -> Result<Vec<Option<Commit>>> {
        let keys: Vec<String> = versions.map(|version| self.commit_key(version)).collect();
        Ok(self.store.get_many(&keys)?.iter().map(|bytes| bytes.as_deref().map(parse_lines)).collect())
    }

    /// The signature of a version. `None` if it is missing, or is another program's.
    pub fn signature(&self, version: u64) -> Result<Option<Signature>> {
        Ok(self.read(version)?.as_deref().and_then(Signature::of))
    }

    /// Writes a commit unless its version is taken, and says whether it did.
    pub fn create(&self, version: u64, actions: &[Value]) -> Result<bool> {
        let lines: String = actions.iter().map(|action| format!("{action}\n")).collect();
        self.store.put_if_absent(&self.commit_key(version), lines.as_bytes())
    }
}

/// The version of the checkpoint that the contents of `_last_checkpoint` name.
pub fn pointed_version(pointer: &[u8]) -> Option<u64> {
    serde_json::from_slice::<Value>(pointer).ok()?["version"].as_u64()
}

pub fn parse_lines(bytes: &[u8]) -> Vec<Value> {
    let lines = bytes.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    lines.map(|line| serde_json::from_slice(line).unwrap_or_default()).collect()
}
