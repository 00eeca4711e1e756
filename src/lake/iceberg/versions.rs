//! Which Iceberg version of each table readers have been given.
//!
//! As a rule that follows from the lake's log, and a snapshot's id is the number of its metadata file. That stops being
//! true when a sync leaves versions out, or another program commits. From then on the versions are recorded beside the
//! log.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::folder::metadata_key;
use crate::lake::state::LakeState;
use crate::lake::{Header, Lake, PRIVATE};
use crate::model::{Error, Result};
use crate::schema::Watermark;
use crate::store::Store;

/// One Iceberg version of a table.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Version {
    pub snapshot_id: u64,
    /// The number of the metadata file in which that snapshot is current.
    pub file: u64,
}

impl Version {
    /// The key of the version's metadata file.
    pub fn metadata_key(self, header: &Header) -> String {
        metadata_key(&header.folder, self.file)
    }
}

/// The newest Iceberg version of every table.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Versions {
    /// The lake commit that they all show.
    pub commit: u64,
    /// By the table's place.
    pub tables: Vec<Option<Version>>,
}

/// The key of the record.
pub fn key() -> String {
    format!("{PRIVATE}/iceberg.json")
}

impl Versions {
    /// The versions of a lake that has no record of them.
    pub fn implied(state: &LakeState) -> Self {
        let version = |table| state.iceberg_version(table).map(|id| Version { snapshot_id: id, file: id });
        Self { commit: state.version(), tables: (0..state.tables.len()).map(version).collect() }
    }

    pub fn recorded(store: &Store) -> Result<Option<Self>> {
        let damaged = |cause| {
            Error::malformed(format!("{} in {store} is damaged: {cause}", key()))
                .hint("The next sync replaces it.")
        };
        store.get(&key())?.map(|json| serde_json::from_slice(&json).map_err(damaged)).transpose()
    }

    pub fn record(&self, store: &Store) -> Result<()> {
        store.put(&key(), &serde_json::to_vec(self).map_err(Error::malformed_from)?)
    }

    pub fn remove_record(store: &Store) -> Result<()> {
        store.remove(&key())
    }

    pub fn get(&self, table: usize) -> Option<Version> {
        self.tables.get(table).copied().flatten()
    }

    /// The places of the tables that have a later version in the state.
    pub fn behind(&self, state: &LakeState) -> BTreeSet<usize> {
        let given = |table| self.get(table).map(|version| version.snapshot_id);
        (0..state.tables.len()).filter(|&table| given(table) < state.iceberg_version(table)).collect()
    }
}

impl Lake {
    fn given_to_iceberg(&self) -> Result<Versions> {
        let recorded = self.state.metadata.formats.iceberg.then(|| Versions::recorded(&self.store));
        Ok(recorded.transpose()?.flatten().unwrap_or_else(|| Versions::implied(&self.state)))
    }

    /// The newest Iceberg version of each table. They all show the same commit.
    pub fn iceberg_versions(&self) -> Result<Vec<Option<Version>>> {
        let versions = self.given_to_iceberg()?;
        Ok((0..self.state.tables.len()).map(|table| versions.get(table)).collect())
    }

    /// The moment that the Iceberg tables show, if that is before the lake's.
    pub fn iceberg_behind_at(&self) -> Result<Option<Watermark>> {
        let commit = self.commit_published_to_iceberg()?;
        let is_behind = (self.horizon.version.max(1)..self.state.version()).contains(&commit);
        Ok(if is_behind { self.commit(commit)?.reached } else { None })
    }

    /// The last commit, unless Iceberg has yet to be given some.
    pub fn commit_published_to_iceberg(&self) -> Result<u64> {
        let versions = self.given_to_iceberg()?;
        Ok(if versions.behind(&self.state).is_empty() { self.state.version() } else { versions.commit })
    }
}
