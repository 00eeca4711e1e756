//! A backup's own WAL, joined with a folder of archived WAL.

use std::path::{Path, PathBuf};

use crate::model::{Error, Result};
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

    /// The segments in a folder of archived WAL, from `first` on.
    pub fn archived(folder: &Path, first: SegmentName) -> WalPlaces {
        let inner = folder.join("pg_wal");
        WalPlaces { first, ..WalPlaces::folder(if inner.is_dir() { &inner } else { folder }) }
    }

    /// Adds a folder of archived WAL, from the segment `first` on. An archived segment is complete, so it
    /// takes precedence over the backup's own.
    pub fn with_archived(self, archived: &Path, first: SegmentName) -> Result<Self> {
        let mut places = Self::archived(archived, first);
        if !places.has_segments()? {
            return Err(Error::refused(format!(
                "{} has no segment of WAL from the backup's start on",
                archived.display()
            ))
            .hint("Check --wal, or leave it out to read the backup as of its own end."));
        }
        match self {
            Self::InPlace(folder) => {
                places.folders.extend(Some(folder.join("pg_wal")).filter(|own| own.is_dir()))
            }
            Self::Listed(own) => {
                places.folders.extend(own.folders);
                places.members = own.members;
            }
        }
        Ok(Self::Listed(places))
    }

    pub fn open(&self) -> Result<WalFolder> {
        match self {
            Self::InPlace(folder) => WalFolder::open(folder, None),
            Self::Listed(places) => WalFolder::of_places(places.clone(), None),
        }
    }
}
