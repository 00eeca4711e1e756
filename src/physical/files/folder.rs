//! A data directory or a plain backup, read in place.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Files, Reader};
use crate::model::{Context, Result};
use crate::physical::ControlFile;

/// The files below one folder.
pub struct Folder {
    pub root: PathBuf,
    /// The folder that has each tablespace under its oid, if that is not `pg_tblspc`.
    pub tablespaces: Option<PathBuf>,
}

pub fn is_data_directory(path: &Path) -> bool {
    ["PG_VERSION", ControlFile::PATH].iter().any(|name| path.join(name).exists())
}

/// Of the wanted entries of a folder, which are named for their times, the last by name.
pub fn newest_in(folder: &Path, is_wanted: impl Fn(&Path) -> bool) -> Option<PathBuf> {
    fs::read_dir(folder).ok()?.flatten().map(|entry| entry.path()).filter(|path| is_wanted(path)).max()
}

impl Folder {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), tablespaces: None }
    }

    fn locate(&self, path: &str) -> PathBuf {
        match self.tablespaces.as_ref().zip(path.strip_prefix("pg_tblspc/")) {
            Some((tablespaces, within)) => tablespaces.join(within),
            None => self.root.join(path),
        }
    }
}

impl Files for Folder {
    fn name(&self, path: &str) -> String {
        self.locate(path).components().collect::<PathBuf>().display().to_string()
    }

    fn size(&self, path: &str) -> Result<Option<u64>> {
        match fs::metadata(self.locate(path)) {
            Ok(found) => Ok(found.is_file().then_some(found.len())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error).context(|| format!("cannot read {}", self.name(path))),
        }
    }

    fn open(&self, path: &str) -> Result<Reader<'_>> {
        let path = self.locate(path);
        let file = File::open(&path).context(|| format!("cannot read {}", path.display()))?;
        Ok(Box::new(move |offset, out| {
            file.read_exact_at(out, offset)
                .context(|| format!("cannot read {} at byte {offset}", path.display()))
        }))
    }
}
