//! The sizes that a backup's manifest gives its files.

use std::collections::HashMap;
use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use serde::Deserialize;

use super::Files;
use crate::model::{Context, Error, Result};

#[derive(Default)]
pub struct Manifest(HashMap<String, u64>);

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Document {
    files: Vec<Listed>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listed {
    path: Option<String>,
    size: u64,
}

impl Manifest {
    pub const NAME: &str = "backup_manifest";

    /// It leaves out the files at the top, such as the settings, which users edit.
    pub fn read(path: &Path) -> Result<Self> {
        let file = File::open(path).context(|| format!("cannot read {}", path.display()))?;
        let document: Document = serde_json::from_reader(BufReader::new(file))
            .map_err(|error| Error::malformed(format!("{} is damaged: {error}", path.display())))?;
        let sized = |file: Listed| Some((file.path.filter(|path| path.contains('/'))?, file.size));
        Ok(Self(document.files.into_iter().filter_map(sized).collect()))
    }

    /// Gives back the size that a file has been found to have, unless it is wrong.
    pub fn check(&self, files: &dyn Files, path: &str, size: Option<u64>) -> Result<Option<u64>> {
        match self.0.get(path) {
            Some(&listed) if size != Some(listed) => {
                let has = size.map_or("is missing".into(), |size| format!("has {size} bytes"));
                Err(Error::malformed(format!(
                    "{} {has}, and the backup's manifest gives it {listed} bytes",
                    files.name(path)
                )))
            }
            _ => Ok(size),
        }
    }
}
