//! Numbered, checksummed entries, each committed by one create-if-absent, and checkpoints of their sum.
//!
//! A horizon is a checkpoint that must stay, since what comes before its own entry may be removed.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::Store;
use crate::model::{Error, ErrorKind, Result};

/// The version of everything that is stored below `_pg_arrow`.
pub const FORMAT: u32 = 1;
const READ_AT_ONCE: usize = 32;
/// In a folder, the log ends where so many entries in a row are absent. Fewer are a hole, which is damage.
const LOOK_AHEAD: u64 = 128;
/// [`LOOK_AHEAD`] for a bucket that cannot list from the middle, where each probe is a request.
const REMOTE_LOOK_AHEAD: u64 = 16;

/// A log entry or a checkpoint as it is stored.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Sealed<Body> {
    /// The version of the lake's format. A newer one than the program knows is refused.
    format: u32,
    /// The number in the file's name.
    version: u64,
    /// The CRC-32 of `body`, byte for byte as it stands in the file.
    crc32: u32,
    body: Body,
}

/// The log of a lake or an archive, with its checkpoints and horizons.
#[derive(Clone)]
pub struct CommitLog {
    store: Store,
    entries: String,
    checkpoints: String,
    horizons: String,
    /// The number of an entry that has existed, at which a listing can start.
    seen: Arc<AtomicU64>,
}

impl CommitLog {
    pub fn new(store: &Store, folder: &str) -> Self {
        Self {
            store: store.clone(),
            entries: format!("{folder}/log"),
            checkpoints: format!("{folder}/checkpoints"),
            horizons: format!("{folder}/horizons"),
            seen: Arc::default(),
        }
    }

    fn versions(&self, folder: &str) -> Result<Vec<u64>> {
        Ok(self.store.list(folder)?.iter().filter_map(|name| number(name)).collect())
    }

    pub fn entries(&self) -> Result<Vec<u64>> {
        self.versions(&self.entries)
    }

    pub fn checkpoints(&self) -> Result<Vec<u64>> {
        self.versions(&self.checkpoints)
    }

    pub fn horizons(&self) -> Result<Vec<u64>> {
        self.versions(&self.horizons)
    }

    pub fn horizon_key(&self, version: u64) -> String {
        key(&self.horizons, version)
    }

    pub fn entry_key(&self, version: u64) -> String {
        key(&self.entries, version)
    }

    pub fn checkpoint_key(&self, version: u64) -> String {
        key(&self.checkpoints, version)
    }

    /// The number of the last entry; entries count from 1.
    pub fn latest(&self) -> Result<u64> {
        let seen = self.seen.load(Relaxed);
        let found = if seen > 0 { self.latest_from(seen)? } else { None };
        let latest =
            found.map_or_else(|| self.entries().map(|mut all| all.pop()), |found| Ok(Some(found)))?;
        Ok(latest.inspect(|&version| self.note_entry(version)).unwrap_or(0))
    }

    /// Looks only from `seen` on, since a whole listing takes as long as the history is. `None` if the log ends before.
    fn latest_from(&self, seen: u64) -> Result<Option<u64>> {
        if let Some(names) = self.store.list_after(&self.entries, &format!("{:020}.json", seen - 1))? {
            return Ok(names.iter().rev().find_map(|name| number(name)));
        }
        if !self.store.exists(&self.entry_key(seen))? {
            return Ok(None);
        }
        let ahead = if self.store.is_remote() { REMOTE_LOOK_AHEAD } else { LOOK_AHEAD };
        let mut latest = seen;
        let mut next = seen + 1;
        while next <= latest + ahead {
            let versions = next..latest + ahead + 1;
            let keys: Vec<_> = versions.clone().map(|version| self.entry_key(version)).collect();
            next = versions.end;
            let present = versions.zip(self.store.exist(&keys)?).filter(|(_, exists)| *exists);
            latest = present.last().map_or(latest, |(version, _)| version);
        }
        Ok(Some(latest))
    }

    fn note_entry(&self, version: u64) {
        self.seen.store(version, Relaxed);
        self.store.anchor(&self.entries);
    }

    /// Hands over the entries in order. Several are fetched at a time.
    pub fn read<T: DeserializeOwned>(
        &self,
        versions: RangeInclusive<u64>,
        mut each: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        for first in versions.clone().step_by(READ_AT_ONCE) {
            let keys: Vec<_> =
                (first..=*versions.end()).take(READ_AT_ONCE).map(|version| self.entry_key(version)).collect();
            for ((version, key), bytes) in (first..).zip(&keys).zip(self.store.get_many(&keys)?) {
                each(self.unseal(
                    key,
                    version,
                    &bytes.ok_or_else(|| self.damaged(key, "it is missing"))?,
                )?)?;
            }
        }
        Ok(())
    }

    pub fn entry<T: DeserializeOwned>(&self, version: u64) -> Result<T> {
        let key = key(&self.entries, version);
        let bytes = self.store.get(&key)?.ok_or_else(|| self.damaged(&key, "it is missing"))?;
        self.unseal(&key, version, &bytes)
    }

    /// Commits the entry, unless another writer has taken its number.
    pub fn append(&self, version: u64, entry: &impl Serialize) -> Result<bool> {
        // The lake may have been removed, or replaced by an older copy.
        if version > 1 && !self.store.exists(&self.entry_key(version - 1))? {
            return Err(Error::new(
                ErrorKind::Io,
                format!("the log of {} has gone, or is an older one", self.store),
            ));
        }
        self.append_unchecked(version, entry)
    }

    /// Appends in one request, for a caller that makes sure itself that the previous entry exists.
    pub fn append_unchecked(&self, version: u64, entry: &impl Serialize) -> Result<bool> {
        let placed = self.store.put_if_absent(&key(&self.entries, version), &seal(version, entry)?);
        placed.inspect(|_| self.note_entry(version))
    }

    /// The newest checkpoint among these that can be read. Checkpoints only save time, so a damaged one is passed over.
    pub fn checkpoint<T: DeserializeOwned>(&self, among: RangeInclusive<u64>) -> Result<Option<T>> {
        for version in self.checkpoints()?.into_iter().rev().filter(|version| among.contains(version)) {
            let key = key(&self.checkpoints, version);
            match self.store.get(&key)?.map(|bytes| self.unseal(&key, version, &bytes)) {
                Some(Ok(checkpoint)) => {
                    self.seen.fetch_max(version, Relaxed);
                    return Ok(Some(checkpoint));
                }
                Some(Err(error)) => tracing::warn!("{}; reading the log without it", error.message()),
                None => {}
            }
        }
        Ok(None)
    }

    pub fn checkpoint_at<T: DeserializeOwned>(&self, version: u64) -> Result<Option<T>> {
        let key = self.checkpoint_key(version);
        self.store.get(&key)?.map(|bytes| self.unseal(&key, version, &bytes)).transpose()
    }

    pub fn write_checkpoint(&self, version: u64, checkpoint: &impl Serialize) -> Result<()> {
        self.store.put(&key(&self.checkpoints, version), &seal(version, checkpoint)?)
    }

    /// Calls `attempt` with the current horizons, and again if it fails and they have changed: an expiry may
    /// have removed what it was reading.
    pub fn beside_expiry<T>(&self, attempt: impl Fn(&[u64]) -> Result<T>) -> Result<T> {
        let mut horizons = self.horizons()?;
        loop {
            match attempt(&horizons) {
                Err(error) if error.kind() == ErrorKind::Malformed => {
                    if std::mem::replace(&mut horizons, self.horizons()?) == horizons {
                        return Err(error);
                    }
                }
                other => return other,
            }
        }
    }

    pub fn horizon_at<T: DeserializeOwned>(&self, version: u64) -> Result<T> {
        let key = self.horizon_key(version);
        let bytes = self.store.get(&key)?.ok_or_else(|| self.damaged(&key, "it is missing"))?;
        self.seen.fetch_max(version, Relaxed);
        self.unseal(&key, version, &bytes)
    }

    pub fn write_horizon(&self, version: u64, sum: &impl Serialize) -> Result<()> {
        self.store.put_if_absent(&self.horizon_key(version), &seal(version, sum)?).map(drop)
    }

    /// The entries, checkpoints and horizons that a horizon makes needless, with their sizes, in the order in
    /// which they are to be removed.
    pub fn before_horizon(&self, horizon: u64) -> Result<Vec<(String, u64)>> {
        let mut needless = Vec::new();
        for (folder, end) in
            [(&self.checkpoints, horizon + 1), (&self.horizons, horizon), (&self.entries, horizon)]
        {
            let is_before =
                |key: &str| key.get(folder.len() + 1..).and_then(number).is_some_and(|version| version < end);
            needless.extend(self.store.walk_sized(folder, "")?.into_iter().filter(|(key, _)| is_before(key)));
        }
        Ok(needless)
    }

    pub fn remove_checkpoint(&self, version: u64) -> Result<()> {
        self.store.remove(&key(&self.checkpoints, version))
    }

    fn unseal<T: DeserializeOwned>(&self, key: &str, version: u64, bytes: &[u8]) -> Result<T> {
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        let header: Header = serde_json::from_slice(bytes).map_err(|error| self.damaged(key, error))?;
        if header.format > FORMAT {
            let message = format!(
                "{} has format {}, and this pg_arrow reads up to {FORMAT}",
                self.store, header.format
            );
            return Err(Error::refused(message).hint("Upgrade pg_arrow."));
        }
        let sealed: Sealed<&RawValue> =
            serde_json::from_slice(bytes).map_err(|error| self.damaged(key, error))?;
        if sealed.version != version || sealed.crc32 != crc32fast::hash(sealed.body.get().as_bytes()) {
            return Err(self.damaged(key, "its checksum does not match"));
        }
        serde_json::from_str(sealed.body.get()).map_err(|error| self.damaged(key, error))
    }

    fn damaged(&self, key: &str, why: impl std::fmt::Display) -> Error {
        Error::malformed(format!("{key} in {} is damaged: {why}", self.store))
            .hint("Restore that file from a backup, or sync into a new lake.")
    }
}

fn number(name: &str) -> Option<u64> {
    name.strip_suffix(".json").filter(|digits| digits.len() == 20)?.parse().ok()
}

fn key(folder: &str, version: u64) -> String {
    format!("{folder}/{version:020}.json")
}

fn seal(version: u64, body: &impl Serialize) -> Result<Vec<u8>> {
    let body = serde_json::value::to_raw_value(body).map_err(Error::malformed_from)?;
    let crc32 = crc32fast::hash(body.get().as_bytes());
    let mut bytes = serde_json::to_vec(&Sealed { format: FORMAT, version, crc32, body })
        .map_err(Error::malformed_from)?;
    bytes.push(b'\n');
    Ok(bytes)
}
