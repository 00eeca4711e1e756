//! Joins a backup's own WAL and a folder of archived WAL, in a temporary folder of links.

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::tar::{COMPRESSIONS, decompressed, split_compression};
use crate::model::{Context, Error, Lsn, Result, Stop};
use crate::physical::{Scanned, WalFolder, WalFormat, WalSource};

pub struct Segments {
    /// Where they are read, and what messages call that.
    folder: PathBuf,
    shown: PathBuf,
    _room: Option<TempDir>,
}

/// Has messages name the folder that the user knows.
pub struct Renamed<'a> {
    pub folder: WalFolder,
    segments: &'a Segments,
}

pub fn room() -> Result<TempDir> {
    tempfile::tempdir().context(|| format!("cannot make a folder in {}", std::env::temp_dir().display()))
}

impl Segments {
    pub fn in_place(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), shown: folder.to_owned(), _room: None }
    }

    /// `room` has those that were unpacked from the backup at `place`.
    pub fn unpacked(room: TempDir, place: &Path) -> Self {
        Self { folder: room.path().to_owned(), shown: place.join("pg_wal"), _room: Some(room) }
    }

    /// An archived segment is whole, so it takes the place of the backup's own. `first` ends the oldest name that matters.
    pub fn with_archived(self, archived: &Path, first: &str, stop: &Stop) -> Result<Self> {
        let own = self._room.is_none().then(|| self.folder.join("pg_wal")).filter(|own| own.is_dir());
        let room = self._room.map_or_else(room, Ok)?;
        own.iter().try_for_each(|own| add_all(own, room.path(), first, stop).map(drop))?;
        let inner = archived.join("pg_wal");
        let archived = if inner.is_dir() { &inner } else { archived };
        if !add_all(archived, room.path(), first, stop)? {
            tracing::warn!("{} has no segment of WAL from the backup's start on", archived.display());
        }
        Ok(Self { folder: room.path().to_owned(), shown: archived.to_owned(), _room: Some(room) })
    }

    pub fn open(&self) -> Result<Renamed<'_>> {
        let folder = WalFolder::open(&self.folder, None).map_err(|error| self.rename(error))?;
        Ok(Renamed { folder, segments: self })
    }

    fn rename(&self, error: Error) -> Error {
        let (folder, shown) = (self.folder.to_string_lossy(), self.shown.to_string_lossy());
        if folder == shown {
            return error;
        }
        let text = error.to_string().replace(&*folder, &shown);
        let mut lines = text.lines();
        let renamed = Error::new(error.kind(), lines.next().unwrap_or_default());
        lines.map(str::trim_start).fold(renamed, Error::hint)
    }
}

/// The segment whose name this starts with, if it is not too old to matter.
fn segment<'a>(name: &'a str, first: &str) -> Option<&'a str> {
    name.get(..24).filter(|name| name.bytes().all(|digit| digit.is_ascii_hexdigit()) && name[8..] >= *first)
}

/// Says whether the folder has any segment. One in a form that cannot be read must not pass for the end of the WAL.
fn add_all(folder: &Path, room: &Path, first: &str, stop: &Stop) -> Result<bool> {
    let names = fs::read_dir(folder).and_then(|entries| {
        entries
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect::<std::io::Result<Vec<_>>>()
    });
    let mut names = names.context(|| format!("cannot read {}", folder.display()))?;
    // A whole segment then comes after its `.partial`.
    names.sort_by_key(|name| std::cmp::Reverse(name.contains(".partial")));
    let (mut added, mut others) = (HashSet::new(), Vec::new());
    for whole in &names {
        stop.check()?;
        let partial = if whole.ends_with(".partial") { ".partial" } else { "" };
        let (name, compression) = split_compression(&whole[..whole.len() - partial.len()]);
        let (path, segment) = (folder.join(whole), segment(name, first));
        if name.ends_with(".history") || segment == Some(name) {
            add(&path, room, (name, compression, partial))
                .context(|| format!("cannot read {}", path.display()))?;
            added.extend(segment);
        } else if ![".backup", ".tmp", ".temp"].iter().any(|suffix| whole.contains(suffix)) {
            others.extend(segment.map(|segment| (segment, path)));
        }
    }
    match others.iter().filter(|(segment, _)| !added.contains(segment)).min() {
        Some((segment, path)) => {
            Err(Error::refused(format!("cannot read {}: its form is not known", path.display()))
                .hint(format!("Give it as {segment}, or with one of {}.", COMPRESSIONS.join(", "))))
        }
        None => Ok(!added.is_empty()),
    }
}

fn add(path: &Path, room: &Path, (name, compression, partial): (&str, &str, &str)) -> Result<()> {
    let _ = fs::remove_file(room.join(name));
    let place = room.join(format!("{name}{partial}"));
    let _ = fs::remove_file(&place);
    if compression.is_empty() {
        return Ok(std::os::unix::fs::symlink(std::path::absolute(path)?, place)?);
    }
    let copied = std::io::copy(&mut decompressed(File::open(path)?, compression)?, &mut File::create(place)?);
    match copied {
        // It is still being written.
        Err(error) if !partial.is_empty() && error.kind() == std::io::ErrorKind::UnexpectedEof => Ok(()),
        other => Ok(other.map(drop)?),
    }
}

impl WalSource for Renamed<'_> {
    fn format(&self) -> WalFormat {
        self.folder.format()
    }

    fn read(&mut self, at: Lsn) -> Result<&[u8]> {
        self.folder.read(at).map_err(|error| self.segments.rename(error))
    }

    fn confirm_end(&mut self, scanned: &Scanned) -> Result<()> {
        self.folder.confirm_end(scanned).map_err(|error| self.segments.rename(error))
    }
}
