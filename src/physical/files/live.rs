//! The files of a running server. They can be used only with the WAL up to where it ended after they were read, so
//! each is refused until it has been copied, and the replay then begins again.

use std::collections::{BTreeSet, HashSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind};

use parking_lot::Mutex;
use tempfile::TempDir;

use super::folder::Folder;
use super::{Files, Reader};
use crate::model::{Context, Error, Result, Stop};

/// Relations with lower numbers are catalogs, and are copied together.
const FIRST_NORMAL_OID: u32 = 16384;
const PG_LARGEOBJECT: u32 = 2613;

/// A folder, and a relation in it or else all the rest that matters there.
type Group = (String, Option<u32>);

pub struct Live {
    original: Folder,
    copy: Folder,
    _room: TempDir,
    copied: Mutex<HashSet<Group>>,
    wanted: Mutex<BTreeSet<Group>>,
    stop: Stop,
}

fn group(path: &str) -> Option<Group> {
    let (folder, name) = path.rsplit_once('/')?;
    let number = name.split('.').next().and_then(|number| number.parse().ok());
    let is_large = |&number: &u32| {
        !folder.starts_with("pg_xact")
            && !folder.starts_with("pg_multixact")
            && (number >= FIRST_NORMAL_OID || number == PG_LARGEOBJECT)
    };
    Some((folder.to_owned(), number.filter(is_large)))
}

impl Live {
    /// The control file must have been read before.
    pub fn new(original: Folder, stop: &Stop) -> Result<Self> {
        let room = tempfile::tempdir()
            .context(|| format!("cannot make a folder in {}", std::env::temp_dir().display()))?;
        let wanted = ["global", "pg_xact", "pg_multixact/offsets", "pg_multixact/members"]
            .map(|folder| (folder.to_owned(), None));
        let live = Self {
            original,
            copy: Folder::open(room.path())?,
            _room: room,
            copied: Mutex::default(),
            wanted: Mutex::new(wanted.into()),
            stop: stop.clone(),
        };
        live.catch_up().map(|_| live)
    }

    fn holder(&self, path: &str) -> Result<&Folder> {
        match group(path) {
            None => Ok(&self.original),
            Some(group) if self.copied.lock().contains(&group) => Ok(&self.copy),
            Some(group) => {
                self.wanted.lock().insert(group);
                Err(Error::refused(format!("{} has not been copied", self.name(path))))
            }
        }
    }

    /// A file that goes meanwhile is dropped by the WAL too.
    fn copy_folder(&self, folder: &str, groups: &BTreeSet<Group>) -> Result<()> {
        let gone = |error: &io::Error| error.kind() == ErrorKind::NotFound;
        fs::create_dir_all(self.copy.root.join(folder))?;
        let entries = match fs::read_dir(self.original.root.join(folder)) {
            Err(error) if gone(&error) => return Ok(()),
            other => other?,
        };
        for entry in entries {
            self.stop.check()?;
            let name = entry?.file_name().to_string_lossy().into_owned();
            let path = format!("{folder}/{name}");
            let matters = name == "pg_filenode.map"
                || name.bytes().all(|letter| letter.is_ascii_hexdigit() || letter == b'.');
            if matters && group(&path).is_some_and(|group| groups.contains(&group)) {
                match File::open(self.original.root.join(&path)) {
                    Err(error) if gone(&error) => {}
                    other => _ = io::copy(&mut other?, &mut File::create(self.copy.root.join(&path))?)?,
                }
            }
        }
        Ok(())
    }
}

impl Files for Live {
    fn name(&self, path: &str) -> String {
        self.original.name(path)
    }

    fn size(&self, path: &str) -> Result<Option<u64>> {
        self.holder(path)?.size(path)
    }

    fn open(&self, path: &str) -> Result<Reader<'_>> {
        self.holder(path)?.open(path)
    }

    fn catch_up(&self) -> Result<bool> {
        let wanted = std::mem::take(&mut *self.wanted.lock());
        for folder in wanted.iter().map(|(folder, _)| folder).collect::<BTreeSet<_>>() {
            self.copy_folder(folder, &wanted)
                .context(|| format!("cannot copy from {} to {}", self.name(folder), self.copy.name("")))?;
        }
        let any = !wanted.is_empty();
        self.copied.lock().extend(wanted);
        Ok(any)
    }
}
