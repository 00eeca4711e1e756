//! Output in a bucket. Each file is uploaded as it is written, and its upload is completed only when all are there.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use rayon::prelude::*;

use super::manifest::{self, Manifest, NAME, SeriesOwner};
use super::replace::Replacement;
use crate::model::{Result, Stop};
use crate::store::{ObjectWriter, Store};

/// A folder or one file in a bucket.
#[derive(Clone, Debug)]
pub struct BucketPlace {
    pub store: Store,
    /// The name of the one file; `None` for a folder.
    pub file: Option<String>,
}

/// By their names in the manifest. One that is dropped is taken back.
pub type Uploads = Arc<Mutex<HashMap<String, ObjectWriter>>>;

impl BucketPlace {
    pub fn new(url: &str, like_a_file: bool, stop: &Stop) -> Result<Self> {
        let store = Store::at(url.as_ref(), stop)?;
        let split = url
            .rsplit_once('/')
            .filter(|(folder, name)| like_a_file && !name.is_empty() && !folder.ends_with('/'));
        Ok(match split {
            Some((folder, name)) => {
                Self { store: Store::at(folder.as_ref(), stop)?, file: Some(name.into()) }
            }
            None => Self { store, file: None },
        })
    }

    /// Refuses what is no place for output. Returns whose changes are added there.
    pub fn check(&self) -> Result<Option<SeriesOwner>> {
        let store = &self.store;
        match &self.file {
            Some(name) => {
                let beside =
                    || store.exists(name).ok().filter(|&exists| exists).and_then(|_| store.get(NAME).ok()?);
                Ok(manifest::owner_of_file(name, beside))
            }
            None => {
                let is_lake = store.to_string().split('/').any(|part| part == "_pg_arrow")
                    || !store.list("_pg_arrow")?.is_empty();
                manifest::check(self, is_lake, store.get(NAME)?.as_deref())
            }
        }
    }

    pub fn create(&self, name: &str) -> Result<ObjectWriter> {
        self.store.create(self.file.as_deref().unwrap_or(name))
    }

    /// Makes the manifest's files appear.
    pub fn complete(&self, uploads: &Uploads, manifest: &Manifest) -> Result<()> {
        let listed: HashSet<&String> = manifest.files().map(|file| &file.path).collect();
        let mut uploads = std::mem::take(&mut *uploads.lock());
        uploads.retain(|name, _| listed.contains(name));
        self.store
            .spread(|| uploads.into_par_iter().try_for_each(|(_, mut upload)| upload.finish().map(drop)))
    }

    pub fn publish(&self, uploads: &Uploads, manifest: &Manifest) -> Result<()> {
        if self.file.is_some() {
            return self.complete(uploads, manifest);
        }
        Replacement::plan(&self.store, manifest)?
            .carry_out(|name, bytes| self.store.put(name, bytes), || self.complete(uploads, manifest))
    }
}

impl std::fmt::Display for BucketPlace {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.store, self.file.as_deref().unwrap_or_default())
    }
}
