//! Whole objects, created once and durable when the call returns, in a folder or in a bucket.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::folder::Folder;
use super::object::{damaged, missing};
use super::overlay::Overlay;
use super::remote::{Bucket, Ranges, Upload};
use super::{Object, ObjectWriter};
use crate::model::{Context, Result};

/// How much is fetched to open an object of a bucket: all of a small object, and the footer of most others.
const FIRST_FETCH_BYTES: u64 = 32 << 10;
/// Work that mostly waits for a bucket gets at least this many threads.
const WAITING_THREADS: usize = 16;

/// A folder or a prefix of a bucket that holds objects.
///
/// Keys are relative paths with `/` between their components. In a bucket, each call is at least one request.
#[derive(Clone)]
pub struct Store {
    home: Home,
    overlay: Option<Overlay>,
}

#[derive(Clone)]
enum Home {
    Folder(Arc<Folder>),
    Bucket(Arc<Bucket>),
}

/// An object's path, size and checksum, as a log records them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Stored {
    /// Its path below the lake's root.
    pub path: String,
    pub bytes: u64,
    pub crc32: u32,
}

impl Store {
    pub fn new(root: &Path) -> Self {
        Self {
            home: Home::Folder(Arc::new(Folder { root: root.into(), anchor: OnceLock::new() })),
            overlay: None,
        }
    }

    pub(super) fn in_bucket(bucket: Bucket) -> Self {
        Self { home: Home::Bucket(Arc::new(bucket)), overlay: None }
    }

    /// A view in which `create` writes to memory, and `open` and `remove` look there first. It removes nothing else.
    pub fn overlay(&self) -> Self {
        Self { overlay: Some(Overlay::default()), ..self.clone() }
    }

    /// `None` unless the store is a folder on this host.
    pub fn local_root(&self) -> Option<&Path> {
        match &self.home {
            Home::Folder(folder) => Some(&folder.root),
            Home::Bucket(_) => None,
        }
    }

    pub fn is_remote(&self) -> bool {
        self.local_root().is_none()
    }

    /// Notes a folder that exists. If it goes, as with an unmounted disk, nothing is written in its place.
    pub fn anchor(&self, key: &str) {
        match &self.home {
            Home::Folder(folder) => _ = folder.anchor.get_or_init(|| folder.root.join(key)),
            Home::Bucket(bucket) => _ = bucket.anchor.get_or_init(|| key.to_owned()),
        }
    }

    /// From now on a request to a bucket is repeated for as long as its failure may pass, with a warning each minute.
    /// This is for a follower that cannot restart its current step.
    pub fn wait_out_outages(&self) {
        if let Home::Bucket(bucket) = &self.home {
            bucket.wait_out_outages();
        }
    }

    /// The last error of a request to a bucket that is still being retried.
    pub fn trouble(&self) -> Option<String> {
        match &self.home {
            Home::Folder(_) => None,
            Home::Bucket(bucket) => bucket.trouble(),
        }
    }

    /// Runs parallel iterators on more threads than there are cores, if they will spend their time on requests.
    pub fn spread<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        static POOL: OnceLock<Option<rayon::ThreadPool>> = OnceLock::new();
        let start = || rayon::ThreadPoolBuilder::new().num_threads(WAITING_THREADS).build().ok();
        let waits = self.is_remote() && rayon::current_num_threads() < WAITING_THREADS;
        match waits.then(|| POOL.get_or_init(start)) {
            Some(Some(pool)) => pool.install(work),
            _ => work(),
        }
    }

    fn place(&self, key: &str) -> String {
        self.local_root().map_or_else(|| format!("{self}/{key}"), |root| root.join(key).display().to_string())
    }

    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.get_many(&[key.to_owned()])?.pop().flatten())
    }

    /// From a bucket, the objects are fetched concurrently.
    pub fn get_many(&self, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>> {
        match &self.home {
            Home::Folder(folder) => keys.iter().map(|key| folder.get(key)).collect(),
            Home::Bucket(bucket) => bucket.get_many(keys),
        }
    }

    pub fn exists(&self, key: &str) -> Result<bool> {
        Ok(self.exist(&[key.to_owned()])?.contains(&true))
    }

    /// Whether each key exists. A bucket is asked concurrently.
    pub fn exist(&self, keys: &[String]) -> Result<Vec<bool>> {
        match &self.home {
            Home::Folder(folder) => keys.iter().map(|key| folder.exists(key)).collect(),
            Home::Bucket(bucket) => bucket.exist(keys),
        }
    }

    /// Opens an object that the log names, so its absence is damage.
    pub fn open(&self, key: &str) -> Result<Object> {
        self.open_with(key, 0..FIRST_FETCH_BYTES)
    }

    fn open_with(&self, key: &str, first_needed: std::ops::Range<u64>) -> Result<Object> {
        if let Some(bytes) = self.overlay.as_ref().and_then(|overlay| overlay.get(key)) {
            return Ok(Object::Memory(bytes));
        }
        match &self.home {
            Home::Folder(folder) => {
                let (file, length) = folder.open(key)?.ok_or_else(|| missing(self.place(key)))?;
                Ok(Object::File(Arc::new(file), length))
            }
            Home::Bucket(bucket) => Ranges::open(bucket, key, first_needed).map(Object::Remote),
        }
    }

    /// Opens an object after checking its size, and with `thorough`, every byte, for which a bucket's is fetched whole.
    pub fn open_stored(&self, stored: &Stored, thorough: bool) -> Result<Object> {
        let start = if thorough { 0 } else { stored.bytes.saturating_sub(FIRST_FETCH_BYTES) };
        let object = self.open_with(&stored.path, start..stored.bytes.max(1))?;
        self.compare(&object, stored, thorough || (object.is_remote() && start == 0))?;
        Ok(object)
    }

    /// Checks every byte, in little memory.
    pub fn check(&self, stored: &Stored) -> Result<()> {
        self.compare(&self.open(&stored.path)?, stored, true)
    }

    fn compare(&self, object: &Object, stored: &Stored, thorough: bool) -> Result<()> {
        let crc = || object.crc32().context(|| format!("cannot read {}", self.place(&stored.path)));
        match object.length() != stored.bytes || (thorough && crc()? != stored.crc32) {
            true => Err(damaged(self.place(&stored.path))),
            false => Ok(()),
        }
    }

    /// The names in a folder, sorted; none if there is no such folder.
    pub fn list(&self, key: &str) -> Result<Vec<String>> {
        match &self.home {
            Home::Folder(folder) => folder.list(key),
            Home::Bucket(bucket) => bucket.list(&inside(key), false).map(|keys| names(&inside(key), &keys)),
        }
    }

    /// The names in a folder that sort after `after`. `None` where that would take as long as listing them all.
    pub fn list_after(&self, key: &str, after: &str) -> Result<Option<Vec<String>>> {
        let Home::Bucket(bucket) = &self.home else { return Ok(None) };
        let start = inside(key);
        Ok(bucket.list_after(&start, &format!("{start}{after}"))?.map(|keys| names(&start, &keys)))
    }

    /// The keys of all objects below a folder whose paths from there begin with `start`.
    pub fn walk(&self, key: &str, start: &str) -> Result<Vec<String>> {
        Ok(self.walk_sized(key, start)?.into_iter().map(|(key, _)| key).collect())
    }

    /// As [`walk`](Self::walk), with the size of each object.
    pub fn walk_sized(&self, key: &str, start: &str) -> Result<Vec<(String, u64)>> {
        let start = inside(key) + start;
        match &self.home {
            Home::Folder(folder) => {
                Ok(folder.walk(key)?.into_iter().filter(|(key, _)| key.starts_with(&start)).collect())
            }
            Home::Bucket(bucket) => bucket.list(&start, true),
        }
    }

    /// Streams a new object under a key that nobody else uses and nothing names yet.
    pub fn create(&self, key: &str) -> Result<ObjectWriter> {
        Ok(match (&self.overlay, &self.home) {
            (Some(overlay), _) => ObjectWriter::to_memory(key, overlay.clone()),
            (None, Home::Folder(folder)) => {
                folder.create(key).map(|(file, path)| ObjectWriter::to_file(key, file, path))?
            }
            (None, Home::Bucket(bucket)) => ObjectWriter::to_bucket(key, Upload::new(bucket, key)),
        })
    }

    /// Creates the object in one step unless the key is taken, and says whether it did. In a bucket, one that
    /// has the same bytes counts as created, and after an error it may yet appear.
    pub fn put_if_absent(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        match &self.home {
            Home::Folder(folder) => folder.put_if_absent(key, bytes),
            Home::Bucket(bucket) => bucket.put_if_absent(key, Bytes::copy_from_slice(bytes)),
        }
    }

    /// Refuses a store on which `put_if_absent` would replace. It uses the key to find out.
    pub fn check_put_if_absent(&self, key: &str) -> Result<()> {
        match (&self.overlay, &self.home) {
            (None, Home::Bucket(bucket)) => bucket.check_create_if_absent(key),
            _ => Ok(()),
        }
    }

    /// Creates or replaces the object in one step.
    pub fn put(&self, key: &str, bytes: &[u8]) -> Result<()> {
        match &self.home {
            Home::Folder(folder) => folder.put(key, bytes),
            Home::Bucket(bucket) => bucket.put(key, Bytes::copy_from_slice(bytes)),
        }
    }

    /// Moves an object to a key that nobody else uses. A bucket copies it, so the old key stays.
    pub fn bring(&self, from: &str, to: &str) -> Result<()> {
        match &self.home {
            Home::Folder(folder) => folder.rename(from, to),
            Home::Bucket(bucket) => bucket.copy(from, to),
        }
    }

    /// Whether the key is the staged file of a `put` whose process has crashed.
    pub fn is_stale_put(&self, key: &str) -> bool {
        matches!(&self.home, Home::Folder(folder) if folder.is_stale_put(key))
    }

    pub fn remove(&self, key: &str) -> Result<()> {
        self.remove_many(&[key.to_owned()])
    }

    pub fn remove_many(&self, keys: &[String]) -> Result<()> {
        match (&self.overlay, &self.home) {
            (Some(overlay), _) => keys.iter().for_each(|key| overlay.remove(key)),
            (None, Home::Folder(folder)) => keys.iter().try_for_each(|key| folder.remove(key))?,
            (None, Home::Bucket(bucket)) => bucket.remove(keys)?,
        }
        Ok(())
    }

    /// Removes a folder if it is empty.
    pub fn prune(&self, key: &str) {
        if let Home::Folder(folder) = &self.home {
            folder.prune(key);
        }
    }

    pub fn remove_folder(&self, key: &str) -> Result<()> {
        match &self.home {
            Home::Folder(folder) => folder.remove_folder(key),
            Home::Bucket(bucket) => bucket.remove(&self.walk(key, "")?),
        }
    }
}

fn names(start: &str, keys: &[(String, u64)]) -> Vec<String> {
    keys.iter().map(|(key, _)| key[start.len()..].to_owned()).collect()
}

/// What the keys in a folder start with.
fn inside(folder: &str) -> String {
    folder.split_terminator('/').flat_map(|name| [name, "/"]).collect()
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.home {
            Home::Folder(folder) => folder.root.display().fmt(f),
            Home::Bucket(bucket) => f.write_str(bucket.url()),
        }
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
