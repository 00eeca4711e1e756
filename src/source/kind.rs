//! Tells which kind of source a location holds, without opening it.

use std::path::Path;

use super::open::store;
use crate::archive::Archive;
use crate::model::{Result, Stop};
use crate::physical::Backup;
use crate::postgres::Endpoint;
use crate::store::Store;

/// What a command's SOURCE is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SourceKind {
    Server,
    /// Or nothing at all, which opening it reports.
    Lake,
    Archive,
    /// A base backup or a data directory.
    Backup,
}

/// A source's kind, with the store that had to be asked for it.
pub(super) enum Located {
    Server,
    Lake(Store),
    Archive(Store),
    Backup,
}

impl Located {
    pub fn at(location: &Path, stop: &Stop) -> Result<Self> {
        if location.to_str().is_some_and(Endpoint::recognizes) {
            return Ok(Self::Server);
        }
        if Backup::is_at(location) {
            return Ok(Self::Backup);
        }
        let store = store(location, stop)?;
        Ok(if Archive::is_at(&store)? { Self::Archive(store) } else { Self::Lake(store) })
    }

    pub fn kind(&self) -> SourceKind {
        match self {
            Self::Server => SourceKind::Server,
            Self::Lake(_) => SourceKind::Lake,
            Self::Archive(_) => SourceKind::Archive,
            Self::Backup => SourceKind::Backup,
        }
    }
}

/// The archive at `location`. Anything else is left to the caller, whose own attempt to open it reports its faults.
pub fn archive_at(location: &Path, stop: &Stop) -> Result<Option<Store>> {
    let Ok(store) = store(location, stop) else { return Ok(None) };
    Ok(Archive::is_at(&store)?.then_some(store))
}

impl SourceKind {
    /// With its article, for messages.
    pub(super) fn noun(self) -> &'static str {
        match self {
            Self::Server => "a server",
            Self::Lake => "a lake",
            Self::Archive => "an archive",
            Self::Backup => "a backup",
        }
    }
}
