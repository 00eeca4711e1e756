//! The files of a running server.
//!
//! A file can be used only with the WAL up to where that ended after the file was read. So reading a file
//! fails until it has been copied, and the replay then begins again. The copies lie in one temporary file
//! that has no name, so no other account can read them and no kill leaves them behind.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;

use super::folder::Folder;
use super::tar::member_reader;
use super::{Files, Reader};
use crate::model::{Context, Error, Result, Stop, using_temporary_file};
use crate::physical::extent::Extent;
use crate::physical::oids::{FIRST_NORMAL_OBJECT_ID, PG_LARGEOBJECT};

/// Files that are copied together: those of one relation in a folder, or with `None` all the folder's
/// catalogs and logs.
type Group = (String, Option<u32>);

/// A running server's data directory, whose files are copied before they are read.
pub struct LiveFiles {
    original: Folder,
    spool: Arc<File>,
    copies: Mutex<HashMap<String, Extent>>,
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
            && (number >= FIRST_NORMAL_OBJECT_ID || number == PG_LARGEOBJECT)
    };
    Some((folder.to_owned(), number.filter(is_large)))
}

impl LiveFiles {
    /// Copies the shared catalogs and the commit logs. The control file must have been read before.
    pub fn new(original: Folder, stop: &Stop) -> Result<Self> {
        let wanted = ["global", "pg_xact", "pg_multixact/offsets", "pg_multixact/members"]
            .map(|folder| (folder.to_owned(), None));
        let live = Self {
            original,
            spool: Arc::new(tempfile::tempfile().context(using_temporary_file)?),
            copies: Mutex::default(),
            copied: Mutex::default(),
            wanted: Mutex::new(wanted.into()),
            stop: stop.clone(),
        };
        live.catch_up().map(|_| live)
    }

    fn copy(&self, path: &str) -> Option<Extent> {
        self.copies.lock().get(path).cloned()
    }

    /// False for a file that is read in place. Fails for a file that has yet to be copied, and marks it as
    /// wanted.
    fn is_copied(&self, path: &str) -> Result<bool> {
        match group(path) {
            None => Ok(false),
            Some(group) if self.copied.lock().contains(&group) => Ok(true),
            Some(group) => {
                self.wanted.lock().insert(group);
                Err(Error::refused(format!("{} has not been copied", self.name(path))))
            }
        }
    }

    /// Copies the folder's files that are in `groups`. A file that vanishes meanwhile is dropped by the WAL
    /// too.
    fn copy_folder(&self, folder: &str, groups: &BTreeSet<Group>) -> Result<()> {
        let gone = |error: &io::Error| error.kind() == ErrorKind::NotFound;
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
                    other => {
                        let copy = Extent::append(&self.spool, &mut other?)?;
                        self.copies.lock().insert(path, copy);
                    }
                }
            }
        }
        Ok(())
    }
}

impl Files for LiveFiles {
    fn name(&self, path: &str) -> String {
        self.original.name(path)
    }

    fn size(&self, path: &str) -> Result<Option<u64>> {
        if self.is_copied(path)? {
            Ok(self.copy(path).map(|copy| copy.size))
        } else {
            self.original.size(path)
        }
    }

    fn open(&self, path: &str) -> Result<Reader<'_>> {
        if self.is_copied(path)? {
            member_reader(self.copy(path), self.name(path))
        } else {
            self.original.open(path)
        }
    }

    fn catch_up(&self) -> Result<bool> {
        let wanted = std::mem::take(&mut *self.wanted.lock());
        for folder in wanted.iter().map(|(folder, _)| folder).collect::<BTreeSet<_>>() {
            self.copy_folder(folder, &wanted).context(|| {
                format!("cannot copy from {} to {}", self.name(folder), std::env::temp_dir().display())
            })?;
        }
        let any = !wanted.is_empty();
        self.copied.lock().extend(wanted);
        Ok(any)
    }
}
