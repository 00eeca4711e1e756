//! A data directory or a plain backup, read in place.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{Files, Reader};
use crate::model::{Context, Error, Result};

pub struct Folder {
    pub root: PathBuf,
    /// The sizes that a backup's manifest gives.
    listed: HashMap<String, u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Manifest {
    files: Vec<Listed>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listed {
    path: Option<String>,
    size: u64,
}

impl Folder {
    /// A server that has run on a backup has made its manifest wrong, and has taken its label away.
    pub fn open(root: &Path) -> Result<Self> {
        let (path, mut listed) = (root.join("backup_manifest"), HashMap::new());
        if root.join("backup_label").is_file() && path.is_file() {
            let file = File::open(&path).context(|| format!("cannot read {}", path.display()))?;
            let manifest: Manifest = serde_json::from_reader(std::io::BufReader::new(file))
                .map_err(|error| Error::malformed(format!("{} is damaged: {error}", path.display())))?;
            listed.extend(
                manifest
                    .files
                    .into_iter()
                    .filter_map(|file| Some((file.path.filter(|path| path.contains('/'))?, file.size))),
            );
        }
        Ok(Self { root: root.to_owned(), listed })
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
        match self.listed.get(path) {
            Some(&listed) if size != Some(listed) => {
                let has = size.map_or("is missing".into(), |size| format!("has {size} bytes"));
                Err(Error::malformed(format!(
                    "{} {has}, and the backup's manifest gives it {listed} bytes",
                    self.name(path)
                )))
            }
            _ => Ok(size),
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
