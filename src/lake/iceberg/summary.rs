//! A snapshot's summary: its operation, its counts, and the lake commit that it shows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::manifest::{Content, Manifest, entries};
use crate::lake::delta::PublishedTable;
use crate::model::{Error, Result};

const OPERATION: &str = "operation";
const COMMIT: &str = "pg_arrow.version";
const POSITION: &str = "pg_arrow.lsn";
const SPEC: &str = "pg_arrow.spec";
/// The lake commit that outdated a snapshot's parent, where that is not the commit that the snapshot shows.
const SINCE: &str = "pg_arrow.since";
const TOTAL: &str = "total-";

/// A JSON object of strings, kept as text. Each commit writes every listed snapshot, and looks into only a few.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Summary(Box<RawValue>);

impl PartialEq for Summary {
    fn eq(&self, other: &Self) -> bool {
        self.0.get() == other.0.get()
    }
}

impl Summary {
    /// For the snapshot `id`, which has these manifests. `since` is the lake commit that outdated its parent.
    pub fn new(
        published: &PublishedTable,
        id: u64,
        operation: &str,
        since: u64,
        manifests: &[Manifest],
    ) -> Result<Self> {
        let data = || entries(manifests, Content::Data);
        let added = || data().filter(|entry| entry.since == id);
        let deletes = || entries(manifests, Content::Deletes);
        let numbers = [
            ("added-data-files", added().count() as u64),
            ("added-records", added().map(|entry| entry.rows).sum()),
            ("total-data-files", data().count() as u64),
            ("total-records", data().map(|entry| entry.rows).sum()),
            ("total-delete-files", deletes().count() as u64),
            ("total-position-deletes", deletes().map(|entry| entry.rows).sum()),
            ("total-equality-deletes", 0),
            ("total-files-size", data().chain(deletes()).map(|entry| entry.content_bytes()).sum()),
            (COMMIT, published.commit),
            (SPEC, published.arrangement.spec as u64),
        ];
        let numbers = numbers.into_iter().chain((since != published.commit).then_some((SINCE, since)));
        let texts = [(OPERATION, operation.to_owned()), (POSITION, published.position.to_string())];
        let all = numbers.map(|(name, number)| (name, number.to_string())).chain(texts);
        Self::encode(&all.collect::<BTreeMap<_, _>>())
    }

    pub fn encode(values: &impl Serialize) -> Result<Self> {
        serde_json::value::to_raw_value(values).map(Self).map_err(Error::malformed_from)
    }

    /// No name or value of ours needs an escape, so all can be borrowed.
    fn values(&self) -> BTreeMap<&str, &str> {
        serde_json::from_str(self.0.get()).unwrap_or_default()
    }

    fn number(&self, name: &str) -> Option<u64> {
        self.values().get(name)?.parse().ok()
    }

    pub fn operation(&self) -> &str {
        self.values().get(OPERATION).copied().unwrap_or_default()
    }

    /// The lake commit that the snapshot shows.
    pub fn commit(&self) -> u64 {
        self.number(COMMIT).unwrap_or_default()
    }

    /// The lake commit that outdated the snapshot's parent.
    pub fn since(&self) -> u64 {
        self.number(SINCE).unwrap_or_else(|| self.commit())
    }

    /// The id of the snapshot's partition spec.
    pub fn spec(&self) -> u64 {
        self.number(SPEC).unwrap_or_default()
    }

    /// Whether it names the commit and the position of the table's last version.
    pub fn shows(&self, published: &PublishedTable) -> bool {
        self.commit() == published.commit
            && self.values().get(POSITION) == Some(&&*published.position.to_string())
    }

    /// Whether `other` has all of its values.
    pub fn is_part_of(&self, other: &Self) -> bool {
        let all = other.values();
        self.values().iter().all(|(name, value)| all.get(name) == Some(value))
    }

    pub fn has_totals(&self) -> bool {
        self.values().keys().any(|name| name.starts_with(TOTAL))
    }

    pub fn drop_totals(&mut self) -> Result<()> {
        let mut values = self.values();
        values.retain(|name, _| !name.starts_with(TOTAL));
        *self = Self::encode(&values)?;
        Ok(())
    }
}
