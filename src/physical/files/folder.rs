//! A data directory or a plain backup, read in place.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::manifest::Manifest;
use super::{Files, Reader};
use crate::model::{Context, Result};

pub struct Folder {
    pub root: PathBuf,
    manifest: Manifest,
}

impl Folder {
    /// A server that has run on a backup has made its manifest wrong, and has taken its label away.
    pub fn open(root: &Path) -> Result<Self> {
        let path = root.join(Manifest::NAME);
        let holds = root.join("backup_label").is_file() && path.is_file();
        let manifest = holds.then(|| Manifest::read(&path)).transpose()?.unwrap_or_default();
        Ok(Self { root: root.to_owned(), manifest })
    }
}

impl Files for Folder {
    fn name(&self, path: &str) -> String {
        self.root.join(path).components().collect::<PathBuf>().display().to_string()
    }

    fn size(&self, path: &str) -> Result<Option<u64>> {
        let size = match fs::metadata(self.root.join(path)) {
            Ok(found) => found.is_file().then_some(found.len()),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(error).context(|| format!("cannot read {}", self.name(path))),
        };
        self.manifest.check(self, path, size)
    }

    fn open(&self, path: &str) -> Result<Reader<'_>> {
        let path = self.root.join(path);
        let file = File::open(&path).context(|| format!("cannot read {}", path.display()))?;
        Ok(Box::new(move |offset, out| {
            file.read_exact_at(out, offset)
                .context(|| format!("cannot read {} at byte {offset}", path.display()))
        }))
    }
}
