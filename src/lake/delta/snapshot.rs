//! What a Delta reader makes of a log at one version, whoever has written it.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::actions::Actions;
use super::checkpoint;
use super::log::{Listing, Log};
use crate::model::Result;

const READ_AT_ONCE: usize = 64;

/// A Delta table at one version. Each value is the body of an action.
#[derive(Default)]
pub struct Snapshot {
    pub protocol: Value,
    pub metadata: Value,
    /// The `add` actions by `identity`.
    pub files: BTreeMap<String, Value>,
    tombstones: BTreeMap<String, Value>,
    transactions: BTreeMap<String, Value>,
    domains: BTreeMap<String, Value>,
    /// Part of the log is missing or cannot be read, so readers may find anything.
    pub is_damaged: bool,
    /// Readers start from a checkpoint that we cannot read.
    pub is_unchecked: bool,
}

/// What it takes to make a snapshot show what the lake does.
pub struct Difference<'a> {
    pub in_definition: bool,
    /// The `add` actions of the files that the lake's table does not have.
    pub surplus: Vec<&'a Value>,
    /// The numbers of the files that the snapshot lacks.
    pub missing: Vec<u32>,
}

impl Difference<'_> {
    pub fn is_empty(&self) -> bool {
        !self.in_definition && self.surplus.is_empty() && self.missing.is_empty()
    }
}

impl Snapshot {
    /// Replays a log up to a version, from the newest checkpoint that we can read.
    pub fn read(log: &Log<'_>, listing: &Listing, version: u64) -> Result<Self> {
        let mut snapshot = Self::default();
        let mut first = 0;
        for (&checkpointed, names) in listing.checkpoints.range(..=version).rev() {
            if let Some(actions) = checkpoint::read(log, checkpointed, names)? {
                snapshot.apply(actions);
                first = checkpointed + 1;
                break;
            }
            snapshot.is_unchecked = true;
        }
        let versions: Vec<u64> = listing.commits.range(first..version + 1).copied().collect();
        snapshot.is_damaged |= first + versions.len() as u64 != version + 1;
        for some in versions.chunks(READ_AT_ONCE) {
            for commit in log.read_many(some.iter().copied())? {
                snapshot.apply(commit.unwrap_or_else(|| vec![Value::Null]));
            }
        }
        Ok(snapshot)
    }

    pub fn apply(&mut self, actions: Vec<Value>) {
        for action in actions {
            let Value::Object(action) = action else {
                self.is_damaged = true;
                continue;
            };
            for (kind, body) in action.into_iter().filter(|(_, body)| body.is_object()) {
                match kind.as_str() {
                    "protocol" => self.protocol = body,
                    "metaData" => self.metadata = body,
                    "add" => {
                        self.tombstones.remove(&identity(&body));
                        self.files.insert(identity(&body), body);
                    }
                    "remove" => {
                        self.files.remove(&identity(&body));
                        self.tombstones.insert(identity(&body), body);
                    }
                    "txn" => _ = self.transactions.insert(body["appId"].to_string(), body),
                    "domainMetadata" if body["removed"] == true => {
                        self.domains.remove(&body["domain"].to_string());
                    }
                    "domainMetadata" => _ = self.domains.insert(body["domain"].to_string(), body),
                    _ => {}
                }
            }
        }
    }

    /// Compares the snapshot with the table that `actions` describe.
    pub fn compare(&self, actions: &Actions<'_>) -> Result<Difference<'_>> {
        let mut surplus: BTreeMap<&String, &Value> = self.files.iter().collect();
        let mut missing = Vec::new();
        for &number in actions.published.files.keys() {
            if surplus.remove(&identity(&actions.add(number, true)?["add"])).is_none() {
                missing.push(number);
            }
        }
        let [protocol, metadata] = actions.definition()?;
        let expected = essentials(&protocol["protocol"], &metadata["metaData"]);
        let in_definition = self.is_damaged || essentials(&self.protocol, &self.metadata) != expected;
        Ok(Difference { in_definition, surplus: surplus.into_values().collect(), missing })
    }

    /// The actions that a checkpoint needs and the lake's state does not have, with the oldest tombstone first.
    pub fn into_history(self) -> Vec<Value> {
        let mut tombstones: Vec<Value> = self.tombstones.into_values().collect();
        tombstones.sort_by_key(|remove| remove["deletionTimestamp"].as_i64());
        let transactions = self.transactions.into_values().map(|txn| json!({"txn": txn}));
        let domains = self.domains.into_values().map(|domain| json!({"domainMetadata": domain}));
        transactions
            .chain(domains)
            .chain(tombstones.into_iter().map(|remove| json!({"remove": remove})))
            .collect()
    }
}

/// Identifies a file as Delta does: by its path and its deletion vector together.
pub fn identity(file: &Value) -> String {
    let vector = &file["deletionVector"];
    format!("{} {} {}", file["path"], vector["pathOrInlineDv"], vector["offset"])
}

pub fn schema_of(metadata: &Value) -> Value {
    serde_json::from_str(metadata["schemaString"].as_str().unwrap_or_default()).unwrap_or_default()
}

/// The protocol and the metadata, without what writers spell in different ways: the order of features and keys, and
/// empty or absent.
fn essentials(protocol: &Value, metadata: &Value) -> Value {
    let names = |list: &Value| {
        let mut names: Vec<String> = list.as_array().into_iter().flatten().map(Value::to_string).collect();
        names.sort_unstable();
        names
    };
    json!([
        protocol["minReaderVersion"],
        protocol["minWriterVersion"],
        names(&protocol["readerFeatures"]),
        names(&protocol["writerFeatures"]),
        metadata["id"],
        metadata["name"],
        metadata["description"],
        schema_of(metadata),
        names(&metadata["partitionColumns"]),
        metadata["configuration"].as_object().filter(|properties| !properties.is_empty()),
    ])
}
