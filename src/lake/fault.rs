//! What keeps a lake from being all that was asked for. Faults are stored, so that no report looks healthy meanwhile.

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Lake, PRIVATE};
use crate::model::{Error, Result};
use crate::store::Store;

/// Something that a sync was asked to keep current, and cannot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Fault {
    /// What has happened.
    pub kind: FaultKind,
    /// As `-t` takes it, or as the Iceberg catalog knows it. Null for what concerns no single table.
    pub table: Option<String>,
    /// The cause.
    pub reason: String,
    /// The way out.
    pub hint: String,
    /// The tables that it inherits from, whose rows are not whole without its own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ancestors: Vec<String>,
}

/// What a [`Fault`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FaultKind {
    /// A selected table cannot be synced. If the lake has it, it keeps its last state.
    LeftOut,
    /// The source no longer has a table that is selected by name.
    Gone,
    /// A table awaits a copy that has failed or could not be made.
    Behind,
    /// The Iceberg catalog lacks commits that the lake has.
    Catalog,
    /// A follower cannot remove deleted rows or old history.
    Erasure,
}

impl Fault {
    pub(crate) fn new(kind: FaultKind, table: impl ToString, reason: &str, hint: &str) -> Self {
        Self {
            kind,
            table: Some(table.to_string()),
            reason: reason.into(),
            hint: hint.into(),
            ancestors: Vec::new(),
        }
    }

    pub(crate) fn from_error(kind: FaultKind, table: Option<String>, error: &Error) -> Self {
        Self {
            kind,
            table,
            reason: error.message().into(),
            hint: error.hints().join("\n"),
            ancestors: Vec::new(),
        }
    }

    /// One line, without the way out.
    pub(crate) fn headline(&self) -> String {
        let table = self.table.as_deref().unwrap_or_default();
        match self.kind {
            FaultKind::LeftOut => format!("leaving out {table}: {}", self.reason),
            FaultKind::Gone => format!("{table} is selected by name, and {}", self.reason),
            FaultKind::Behind => format!("{table} is still behind: {}", self.reason),
            FaultKind::Catalog | FaultKind::Erasure => self.reason.clone(),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.headline())?;
        self.hint.lines().try_for_each(|line| write!(f, "\n  {line}"))
    }
}

/// The Iceberg catalog's faults, as its worker last saw them.
///
/// The catalog answers after the commit that it is told of, so these are stored in an object beside the log.
#[derive(Clone, Default)]
pub struct CatalogFaults(Arc<Mutex<Vec<Fault>>>);

fn catalog_faults_key() -> String {
    format!("{PRIVATE}/catalog-faults.json")
}

impl CatalogFaults {
    /// The faults at this moment.
    pub fn get(&self) -> Vec<Fault> {
        self.0.lock().clone()
    }

    pub(super) fn record(&self, store: &Store, faults: Vec<Fault>) -> Result<()> {
        let json = serde_json::to_vec(&faults).map_err(Error::malformed_from)?;
        let is_well = faults.is_empty();
        *self.0.lock() = faults;
        if is_well { store.remove(&catalog_faults_key()) } else { store.put(&catalog_faults_key(), &json) }
    }
}

impl Lake {
    /// The faults of the last commit, and those of the Iceberg catalog.
    pub fn faults(&self) -> Result<Vec<Fault>> {
        let metadata = &self.state.metadata;
        let mut faults = metadata.faults.clone();
        let key = catalog_faults_key();
        if metadata.formats.catalog.is_some()
            && let Some(json) = self.store.get(&key)?
        {
            let damaged = |cause| {
                Error::malformed(format!("{key} of {} is damaged: {cause}", self.store))
                    .hint("The next sync replaces it.")
            };
            faults.extend(serde_json::from_slice::<Vec<Fault>>(&json).map_err(damaged)?);
        }
        Ok(faults)
    }
}
