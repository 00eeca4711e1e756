//! The journal's folder, and the header of each segment file in it.
//!
//! Each writer has a generation of its own and touches no other's files but to delete older ones. So a writer
//! that was paused and wakes later can harm nothing, and no lock is needed.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use twox_hash::XxHash64;

use super::frame::{Chain, read_at};
use crate::model::{Context, Error, Lsn, Result};
use crate::store::private;

const MAGIC: u64 = u64::from_be_bytes(*b"PGARJRNL");
const FORMAT: u64 = 1;
/// Magic, format, lake, salt, timeline, start, and their checksum.
const FIXED: usize = 7 * 8;
/// Then the length that has been synced, and its checksum. Only these are ever overwritten.
pub(super) const HEADER: usize = FIXED + 2 * 8;

/// The folder with one lake's segments. It need not exist.
#[derive(Clone, Debug)]
pub struct JournalFolder {
    path: PathBuf,
    /// A digest of the id of the lake that it belongs to.
    lake: u64,
}

/// A segment's place in the journal, which is also its file name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    pub generation: u64,
    pub number: u64,
}

/// An open segment file whose header is intact.
pub(super) struct Segment {
    pub name: Name,
    pub file: File,
    /// It has the transactions that end after this.
    pub start: Lsn,
    pub timeline: u32,
    /// The checksum of its header, which the salt is part of.
    seed: u64,
}

/// What opening a segment has found.
pub(super) enum Found {
    Segment(Segment),
    /// It has been deleted, belongs to another lake, or its header never reached the disk.
    Nothing,
    Damaged,
}

impl JournalFolder {
    pub fn new(state_folder: &Path, lake: &str) -> Self {
        Self { path: state_folder.join("journal"), lake: XxHash64::oneshot(0, lake.as_bytes()) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn file(&self, Name { generation, number }: Name) -> PathBuf {
        self.path.join(format!("{generation:010}-{number:010}.journal"))
    }

    /// Whether it belongs to another account. A reader then has the lake's commits, as on another host.
    pub fn is_forbidden(&self) -> bool {
        fs::read_dir(&self.path).is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
    }

    /// Oldest first.
    pub(super) fn names(&self) -> Result<Vec<Name>> {
        let parse = |entry: fs::DirEntry| {
            let name = entry.file_name();
            let (generation, number) = name.to_str()?.strip_suffix(".journal")?.split_once('-')?;
            let name = Name { generation: generation.parse().ok()?, number: number.parse().ok()? };
            (name.generation.max(name.number) < 1 << 62).then_some(name)
        };
        let mut names: Vec<Name> = match fs::read_dir(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                return Err(Error::refused(format!("cannot read {self}: {error}"))
                    .hint("A journal is private to the account that wrote it. Run as that account, or give the folder to this one."));
            }
            other => other.context(|| format!("cannot read {self}"))?.flatten().filter_map(parse).collect(),
        };
        names.sort_unstable();
        Ok(names)
    }

    pub(super) fn open(&self, name: Name) -> Result<Found> {
        let path = self.file(name);
        let failed = || format!("cannot read {}", path.display());
        let file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Found::Nothing),
            other => other.context(failed)?,
        };
        let mut header = [0; FIXED];
        if !read_at(&file, &mut header, 0).context(failed)? || header == [0; FIXED] {
            return Ok(Found::Nothing);
        }
        let [magic, format, lake, _salt, timeline, start, seed] = words(&header);
        if magic != MAGIC || seed != XxHash64::oneshot(0, &header[..FIXED - 8]) {
            Ok(Found::Damaged)
        } else if format > FORMAT {
            let message = format!("{self} has format {format}, and this pg_arrow reads up to {FORMAT}");
            Err(Error::refused(message).hint("Upgrade pg_arrow."))
        } else if lake != self.lake {
            Ok(Found::Nothing)
        } else {
            Ok(Found::Segment(Segment { name, file, start: Lsn(start), timeline: timeline as u32, seed }))
        }
    }

    /// The newest of these segments that has what follows `position`.
    pub(super) fn covering(&self, names: &[Name], position: Lsn) -> Result<Option<Segment>> {
        for &name in names.iter().rev() {
            match self.open(name)? {
                Found::Segment(segment) if segment.start <= position => return Ok(Some(segment)),
                _ => {}
            }
        }
        Ok(None)
    }

    pub(super) fn create(&self, name: Name, start: Lsn, timeline: u32) -> io::Result<Segment> {
        let salt = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
        let mut header =
            [MAGIC, FORMAT, self.lake, salt, timeline.into(), start.0].map(u64::to_be_bytes).concat();
        let seed = XxHash64::oneshot(0, &header);
        header.extend(seed.to_be_bytes());
        header.resize(HEADER, 0);
        let file = private::create_file(&self.file(name))?;
        file.write_all_at(&header, 0)?;
        Ok(Segment { name, file, start, timeline, seed })
    }

    pub(super) fn remove(&self, name: Name) -> io::Result<()> {
        match fs::remove_file(self.file(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }

    /// Removes every segment. They must be of no more use.
    pub fn clear(&self) -> Result<()> {
        let removed = self.names()?.into_iter().try_for_each(|name| self.remove(name));
        removed.context(|| format!("cannot clear {self}"))
    }
}

impl std::fmt::Display for JournalFolder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the journal in {}", self.path.display())
    }
}

impl Segment {
    pub fn first(&self) -> Chain {
        Chain { offset: HEADER as u64, checksum: self.seed }
    }

    /// Records the synced length in the header. That is itself synced only by the next sync, so after a power loss it
    /// can say too little, never too much.
    pub fn note_synced(&self, length: u64) -> io::Result<()> {
        let note = [length, XxHash64::oneshot(self.seed, &length.to_be_bytes())];
        self.file.write_all_at(note.map(u64::to_be_bytes).as_flattened(), FIXED as u64)
    }

    pub fn synced(&self) -> io::Result<u64> {
        let mut note = [0; HEADER - FIXED];
        read_at(&self.file, &mut note, FIXED as u64)?;
        let [length, checksum] = words(&note);
        Ok(if checksum == XxHash64::oneshot(self.seed, &length.to_be_bytes()) { length } else { 0 })
    }
}

fn words<const N: usize>(bytes: &[u8]) -> [u64; N] {
    std::array::from_fn(|at| bytes.as_chunks().0.get(at).copied().map_or(0, u64::from_be_bytes))
}
