//! Output in a bucket. Each file is uploaded as it is written, and its upload is completed only when all are there.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use rayon::prelude::*;

use super::manifest::{self, CLAIMED, Manifest, NAME};
use crate::model::{Error, Result, Stop};
use crate::store::{ObjectWriter, Store};

#[derive(Clone, Debug)]
pub struct BucketPlace {
    store: Store,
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
        let place = match split {
            Some((folder, name)) => {
                Self { store: Store::at(folder.as_ref(), stop)?, file: Some(name.into()) }
            }
            None => Self { store, file: None },
        };
        if place.file.is_none() {
            let is_lake =
                url.split('/').any(|part| part == "_pg_arrow") || !place.store.list("_pg_arrow")?.is_empty();
            manifest::check(&place, is_lake, place.store.get(NAME)?)?;
        }
        Ok(place)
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

    /// In the same order of steps as in a local folder.
    pub fn publish(&self, uploads: &Uploads, manifest: &Manifest) -> Result<()> {
        if self.file.is_some() {
            return self.complete(uploads, manifest);
        }
        let new: HashSet<&String> = manifest.files().map(|file| &file.path).collect();
        let read = |name| self.store.get(name).map(Option::unwrap_or_default);
        let ours = manifest::claim(&read(CLAIMED)?, &read(NAME)?, manifest);
        self.store.put(CLAIMED, &serde_json::to_vec(&ours).map_err(Error::malformed)?)?;
        self.store.remove(NAME)?;
        self.complete(uploads, manifest)?;
        self.store.remove_many(&ours.into_iter().filter(|name| !new.contains(name)).collect::<Vec<_>>())?;
        self.store.put(NAME, &manifest.to_json()?)?;
        self.store.remove(CLAIMED)
    }
}

impl std::fmt::Display for BucketPlace {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.store, self.file.as_deref().unwrap_or_default())
    }
}
