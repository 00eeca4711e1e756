//! The table formats in which a lake is published.

use std::collections::BTreeSet;
use std::str::FromStr;

use rayon::prelude::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Lake;
use super::iceberg::{CatalogChoices, CatalogSettings};
use crate::model::{Error, Result};
use crate::store::Store;

/// The formats that a lake is published in, and its Iceberg catalog.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Formats {
    pub delta: bool,
    pub iceberg: bool,
    /// Iceberg's format version is 3, not 2.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub iceberg_v3: bool,
    pub catalog: Option<CatalogSettings>,
    /// Where the lake is. Iceberg's paths are absolute, and start with this.
    pub location: String,
    /// How often the location or Iceberg's format version has changed, or Iceberg was switched off. Each time, every
    /// table gets a new Iceberg version.
    pub moves: u64,
    /// The commit that last changed any of this.
    pub since: u64,
}

impl Default for Formats {
    fn default() -> Self {
        Self {
            delta: true,
            iceberg: true,
            iceberg_v3: false,
            catalog: None,
            location: String::new(),
            moves: 0,
            since: 0,
        }
    }
}

impl Formats {
    /// Fills in the location and the counters for commit `version`. `before` is what the last commit has.
    pub(super) fn prepare_commit(&mut self, before: &Self, store: &Store, version: u64) -> Result<()> {
        self.location = location(store)?;
        let has_moved = !before.location.is_empty() && before.location != self.location;
        let is_upgraded = before.iceberg && self.iceberg_v3 && !before.iceberg_v3;
        // A new Iceberg history must not reuse a snapshot id at which a stream may have paused.
        let has_ended = before.iceberg && !self.iceberg && !before.location.is_empty();
        self.moves = before.moves + u64::from(has_moved || is_upgraded || has_ended);
        self.since = before.since;
        if self != before {
            self.since = version;
        }
        Ok(())
    }

    /// The warning for a lake that has been moved or copied since its last commit.
    pub fn warning(&self, store: &Store) -> Option<String> {
        (self.iceberg && location(store).is_ok_and(|here| here != self.location)).then(|| {
            format!(
                "the lake was at {}, and until the next sync its Iceberg tables lead there",
                self.location
            )
        })
    }
}

impl Lake {
    /// Removes these tables' metadata in the formats that are switched off, where readers would find stale rows.
    pub(super) fn remove_unused_formats(&self, tables: &BTreeSet<usize>) -> Result<()> {
        let formats = &self.state.metadata.formats;
        let remove = |&table: &usize| {
            if !formats.delta {
                self.remove_delta_log(table)?;
            }
            if !formats.iceberg {
                self.remove_iceberg_metadata(table)?;
            }
            Ok(())
        };
        self.store.spread(|| tables.par_iter().try_for_each(remove))
    }
}

/// A key in a table's Delta log or Iceberg folder, and whether it exists while no other program has written there.
pub(super) struct ExpectedKey {
    pub key: String,
    pub exists: bool,
}

impl ExpectedKey {
    pub fn present(key: String) -> Self {
        Self { key, exists: true }
    }

    pub fn absent(key: String) -> Self {
        Self { key, exists: false }
    }
}

/// The absolute location of a lake. A folder is named by its path, since readers disagree on how to decode a `file:`
/// URL.
pub fn location(store: &Store) -> Result<String> {
    let Some(root) = store.local_root() else { return Ok(store.to_string()) };
    let root = std::path::absolute(root)?;
    // A new lake's folder may not exist yet.
    let resolved = root
        .ancestors()
        .find_map(|known| Some(known.canonicalize().ok()?.join(root.strip_prefix(known).ok()?)));
    Ok(resolved.unwrap_or(root).to_string_lossy().trim_end_matches('/').to_owned())
}

/// What `--formats` names.
#[derive(Clone, Copy, Debug, Default)]
pub struct FormatList {
    delta: bool,
    iceberg_v2: bool,
    iceberg_v3: bool,
}

impl FromStr for FormatList {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut list = Self::default();
        for name in text.split(',').map(str::trim) {
            match name.to_ascii_lowercase().as_str() {
                "delta" => list.delta = true,
                "iceberg" | "iceberg-v2" => list.iceberg_v2 = true,
                "iceberg-v3" => list.iceberg_v3 = true,
                "none" => {}
                _ => {
                    return Err(Error::usage(
                        "the formats are delta and iceberg, or iceberg-v3 for its version 3",
                    )
                    .hint("Write one, two with a comma, or none."));
                }
            }
        }
        Ok(list)
    }
}

/// The options about formats that a run was given.
#[derive(Clone, Default)]
pub struct FormatChoices {
    pub formats: Vec<FormatList>,
    pub catalog: CatalogChoices,
}

impl FormatChoices {
    /// Lays these options over what the lake remembers.
    pub fn over(&self, remembered: Option<&Formats>) -> Result<Formats> {
        let mut formats = remembered.cloned().unwrap_or_default();
        if !self.formats.is_empty() {
            formats.delta = self.formats.iter().any(|list| list.delta);
            let v2 = self.formats.iter().any(|list| list.iceberg_v2);
            let v3 = self.formats.iter().any(|list| list.iceberg_v3);
            if v2 && v3 {
                return Err(Error::usage("a lake's Iceberg tables have one format version")
                    .hint("Give --formats either iceberg, for version 2, or iceberg-v3."));
            }
            if v2 && formats.iceberg_v3 {
                return Err(Error::usage(
                    "the lake's Iceberg tables have version 3, and cannot go back to 2",
                )
                .hint("To keep them, write iceberg-v3 in --formats.")
                .hint(
                    "To start them again in version 2, without their snapshots, sync once with \
                         --formats delta --catalog none, drop them from the catalog without purging if they \
                         are in one, and run this again.",
                ));
            }
            formats.iceberg = v2 || v3;
            formats.iceberg_v3 = v3;
        }
        formats.catalog = self.catalog.over(formats.catalog)?;
        if formats.catalog.is_some() && !formats.iceberg {
            return Err(Error::usage("a catalog needs the Iceberg format")
                .hint("Add iceberg to --formats, or give --catalog none."));
        }
        for (folder, dropped) in remembered.iter().flat_map(|was| {
            [("_delta_log", was.delta && !formats.delta), ("_iceberg", was.iceberg && !formats.iceberg)]
        }) {
            if dropped {
                tracing::info!("removing each table's {folder}, which is no longer kept up");
            }
        }
        Ok(formats)
    }
}
