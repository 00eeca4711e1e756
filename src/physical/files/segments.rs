//! A backup's own WAL, joined with a folder of archived WAL.

use std::path::{Path, PathBuf};

use crate::model::Result;
use crate::physical::{SegmentName, WalFile, WalFolder, WalPlaces};

/// Where a backup's WAL segments are.
pub enum Segments {
    /// In the data directory at this path.
    InPlace(PathBuf),
    Listed(WalPlaces),
}

impl Segments {
    /// For segments that are members of the tar files at `place`.
    pub fn in_tars(members: Vec<WalFile>, place: &Path) -> Self {
        Self::Listed(WalPlaces { members, shown: place.join("pg_wal"), ..WalPlaces::default() })
    }

    /// The segments in a folder of archived WAL, from `first` on. `None` if it has none.
    pub fn archived(folder: &Path, first: SegmentName) -> Result<Option<WalPlaces>> {
        let inner = folder.join("pg_wal");
        let places = WalPlaces { first, ..WalPlaces::folder(if inner.is_dir() { &inner } else { folder }) };
        Ok(places.has_segments()?.then_some(places))
    }

    /// Adds archived WAL. An archived segment is complete, so it takes precedence over the backup's own.
    pub fn with_archived(self, mut places: WalPlaces) -> Self {
        match self {
            Self::InPlace(folder) => {
                places.folders.extend(Some(folder.join("pg_wal")).filter(|own| own.is_dir()))
            }
            Self::Listed(own) => {
                places.folders.extend(own.folders);
                places.members = own.members;
            }
        }
        Self::Listed(places)
    }

    pub fn open(&self) -> Result<WalFolder> {
        match self {
            Self::InPlace(folder) => WalFolder::open(folder, None),
            Self::Listed(places) => WalFolder::of_places(places.clone(), None),
        }
    }
}
