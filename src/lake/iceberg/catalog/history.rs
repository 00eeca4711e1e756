//! A table's snapshots as the lake's metadata file has them, and which of those a catalog lacks.

use std::collections::{HashMap, HashSet};

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::listed::{Listed, Ours, Snapshot};
use crate::lake::iceberg::folder::Folder;
use crate::lake::iceberg::manifest::read_manifests;
use crate::lake::iceberg::metadata::{Metadata, THINNED};
use crate::lake::iceberg::versions::Version;
use crate::model::{Error, ErrorKind, Result};

/// How many snapshots a table starts with in a catalog. Each takes a commit, and no reader has seen an older snapshot
/// there.
const FIRST_SNAPSHOTS: usize = 256;

/// One of the lake's metadata files.
pub struct History {
    pub metadata: Listed,
    /// The text of each of the metadata's snapshots.
    texts: Vec<Box<RawValue>>,
}

/// One of the lake's snapshots.
pub struct Step<'a> {
    pub snapshot: &'a Snapshot,
    pub ours: Ours,
    text: &'a RawValue,
}

impl Step<'_> {
    pub fn to_json(&self) -> Result<Value> {
        serde_json::from_str(self.text.get()).map_err(Error::malformed_from)
    }

    /// Fails if a file of the snapshot is missing. Another program's maintenance may have deleted it.
    pub fn check_files(&self, folder: Folder<'_>) -> Result<()> {
        let check = || {
            let manifests = read_manifests(folder, folder.key_of(&self.snapshot.manifest_list)?)?;
            let stored: HashSet<_> = folder.store.walk(folder.table, "")?.into_iter().collect();
            for entry in manifests.iter().flat_map(|manifest| &manifest.entries) {
                let key = folder.key_of(&entry.path)?;
                if !stored.contains(key) && !folder.store.exists(key)? {
                    return Err(Error::malformed(format!("{key} in {} is missing", folder.store)));
                }
            }
            Ok(())
        };
        check().map_err(|error| match error.kind() {
            ErrorKind::Malformed => error.context("another program has deleted its files").hint(
                "Turn off whatever expires its snapshots or removes its files, and copy it again with sync --resync TABLE.",
            ),
            _ => error,
        })
    }
}

impl History {
    /// Reads the file of `version`. If that has been thinned, or is older than snapshot `reached`, reads the newest
    /// file.
    pub fn read(folder: Folder<'_>, version: Version, reached: Option<i64>) -> Result<Self> {
        let is_enough = |history: &Self| {
            history.metadata.property(THINNED).is_none() && history.metadata.main() >= reached
        };
        let announced = Self::read_file(folder, version.file);
        if announced.as_ref().is_ok_and(is_enough) {
            return announced;
        }
        let changed = || Error::refused("its Iceberg metadata in the lake changed while it was read");
        let newest = match folder.hint()?.filter(|&newest| newest > version.file) {
            // The hint may lead to another program's file.
            Some(newest) if Metadata::read(folder, newest)?.is_none() => return Err(changed()),
            Some(newest) => Self::read_file(folder, newest)?,
            None => announced?,
        };
        newest.metadata.property(THINNED).is_none().then_some(newest).ok_or_else(changed)
    }

    fn read_file(folder: Folder<'_>, file: u64) -> Result<Self> {
        #[derive(Deserialize)]
        struct Texts {
            snapshots: Vec<Box<RawValue>>,
        }
        folder.read(&folder.metadata_key(file), |bytes| {
            let texts: Texts = serde_json::from_slice(&bytes).map_err(Error::malformed_from)?;
            let metadata = serde_json::from_slice(&bytes).map_err(Error::malformed_from)?;
            Ok(Self { metadata, texts: texts.snapshots })
        })
    }

    /// The current snapshot and its ancestors, newest first, back to the one that shows the lake's commit `horizon`.
    pub fn ancestry(&self, horizon: u64) -> Vec<Step<'_>> {
        let listed = self.metadata.snapshots().iter().zip(&self.texts);
        let mut by_id: HashMap<_, _> =
            listed.map(|(snapshot, text)| (snapshot.id, (snapshot, text))).collect();
        let mut next = self.metadata.main();
        let step = || {
            let (snapshot, text) = by_id.remove(&next?)?;
            let ours = snapshot.ours?;
            next = snapshot.parent.filter(|_| ours.since.is_none_or(|since| since > horizon));
            Some(Step { snapshot, ours, text })
        };
        std::iter::from_fn(step).collect()
    }
}

/// The snapshots of an `ancestry` that the catalog is to be given, newest first.
pub fn lacking<'s, 'a>(ancestry: &'s [Step<'a>], listed: &Listed) -> &'s [Step<'a>] {
    let count = match listed.tip() {
        Some((_, tip)) => ancestry.iter().take_while(|step| step.snapshot.id > tip.version).count(),
        // Another program has expired all of ours, perhaps with their files.
        None if listed.last_sequence_number > 0 => 1,
        None => {
            let fits = |step: &&Step<'_>| listed.format_version < 3 || step.snapshot.has_row_ids;
            ancestry.iter().take(FIRST_SNAPSHOTS).take_while(fits).count().max(1)
        }
    };
    &ancestry[..count.min(ancestry.len())]
}
