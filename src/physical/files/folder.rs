//! A data directory or a plain backup, read in place.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::{Files, Reader};
use crate::model::{Context, Result};

/// The files below one folder.
pub struct Folder {
    pub root: PathBuf,
}

impl Files for Folder {
    fn name(&self, path: &str) -> String {
        self.root.join(path).components().collect::<PathBuf>().display().to_string()
    }

    fn size(&self, path: &str) -> Result<Option<u64>> {
        match fs::metadata(self.root.join(path)) {
            Ok(found) => Ok(found.is_file().then_some(found.len())),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error).context(|| format!("cannot read {}", self.name(path))),
        }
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
