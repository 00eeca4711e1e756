//! The objects below one prefix of a bucket.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStoreExt, PutMode};

use super::Client;
use super::address::Address;
use super::http::{Failure, causes};
use super::requests::{Access, Requests, absent_is_none, attempt_failed};
use crate::model::{Context, Error, ErrorKind, Result, Stop};

/// How many requests one call has under way.
const AT_ONCE: usize = 16;

/// A store in a bucket.
pub struct Bucket {
    pub(super) address: Address,
    pub(super) requests: Requests,
    /// A folder that has held objects. If it is found empty, the store has been removed or replaced.
    pub anchor: OnceLock<String>,
    /// The store lists only whole folders, as S3's directory buckets do.
    pub(super) lists_only_folders: AtomicBool,
    /// The store refuses or ignores the key at which a listing is to start.
    pub(super) cannot_skip: AtomicBool,
}

impl Bucket {
    /// Makes no request yet.
    pub fn new(url: &str, stop: &Stop) -> Result<Self> {
        let address = Address::parse(url)?;
        Ok(Self {
            requests: Requests::new(&address, stop)?,
            anchor: OnceLock::new(),
            lists_only_folders: address.is_directory_bucket().into(),
            cannot_skip: address.is_directory_bucket().into(),
            address,
        })
    }

    pub fn wait_out_outages(&self) {
        self.requests.wait_out_outages();
    }

    pub fn trouble(&self) -> Option<String> {
        self.requests.trouble()
    }

    pub fn url(&self) -> &str {
        &self.address.url
    }

    pub(super) fn path(&self, key: &str) -> Result<Path> {
        let path =
            Path::parse(format!("{}{key}", self.address.prefix)).ok().filter(|_| !key.starts_with('/'));
        path.ok_or_else(|| Error::malformed(format!("the path {key:?} leads out of {}", self.url())))
    }

    /// Runs `request` on `key`, with retries. `verb` is for messages, and tells reading from writing.
    pub(super) async fn request<T, F>(
        &self,
        verb: &str,
        key: &str,
        request: impl Fn(Arc<dyn Client>, Path) -> F,
    ) -> Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let path = self.path(key)?;
        let access = if matches!(verb, "read" | "list") { Access::Read } else { Access::Write };
        let started = Instant::now();
        let done = self.requests.repeat(access, |client| request(client, path.clone())).await;
        tracing::trace!(failed = done.is_err(), "{verb} {}/{key} took {:.1?}", self.url(), started.elapsed());
        done.context(|| format!("cannot {verb} {}/{key}", self.url()))
    }

    /// Some of an object, or all of it, and its whole size.
    async fn read(&self, key: &str, range: Option<Range<u64>>) -> Result<Option<(Bytes, u64)>> {
        let options = &GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        let read = |client: Arc<dyn Client>, path| async move {
            match absent_is_none(client.get_opts(&path, options.clone()).await) {
                Ok(Some(found)) => {
                    let size = found.meta.size;
                    Ok(Some((found.bytes().await?, size)))
                }
                // The object ends before the range starts.
                Err(error) if status(&error) == Some(416) => {
                    Ok(Some((Bytes::new(), client.head(&path).await?.size)))
                }
                other => other.map(|_| None),
            }
        };
        self.request("read", key, read).await
    }

    pub fn get_many(&self, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>> {
        let reads = stream::iter(keys).map(|key| self.read(key, None)).buffered(AT_ONCE);
        self.requests.wait(reads.map_ok(|found| found.map(|(bytes, _)| bytes.into())).try_collect())
    }

    pub(super) fn get_ranges(&self, key: &str, ranges: &[Range<u64>]) -> Result<Vec<Option<(Bytes, u64)>>> {
        let reads = stream::iter(ranges).map(|range| self.read(key, Some(range.clone())));
        self.requests.wait(reads.buffered(AT_ONCE).try_collect())
    }

    /// Whether each key exists. Many are looked for in listings first, and the rest are asked about at the same time.
    pub fn exist(&self, keys: &[String]) -> Result<Vec<bool>> {
        let listed = self.find_in_listings(keys)?;
        let unknown: Vec<&String> = keys.iter().filter(|key| !listed.contains_key(key.as_str())).collect();
        let head = |client: Arc<dyn Client>, path| async move { absent_is_none(client.head(&path).await) };
        let heads = stream::iter(unknown).map(|key| self.request("read", key, head)).buffered(AT_ONCE);
        let asked: Vec<bool> = self.requests.wait(heads.map_ok(|found| found.is_some()).try_collect())?;
        let mut asked = asked.into_iter();
        let exists = |key: &String| listed.get(key.as_str()).copied().or_else(|| asked.next());
        Ok(keys.iter().filter_map(exists).collect())
    }

    pub fn put(&self, key: &str, bytes: Bytes) -> Result<()> {
        let bytes = &bytes;
        let put =
            |client: Arc<dyn Client>, path| async move { client.put(&path, bytes.clone().into()).await };
        self.requests.wait(self.request("write", key, put)).map(drop)
    }

    /// The store copies the bytes by itself.
    pub fn copy(&self, from: &str, to: &str) -> Result<()> {
        let new = &self.path(to)?;
        let copy = |client: Arc<dyn Client>, old| async move { client.copy(&old, new).await };
        self.requests.wait(self.request("copy", from, copy))
    }

    /// An object that has these very bytes is ours: an earlier attempt made it, and the reply was lost.
    pub fn put_if_absent(&self, key: &str, bytes: Bytes) -> Result<bool> {
        let bytes = &bytes;
        let tried = &AtomicBool::new(false);
        let put = |client: Arc<dyn Client>, path| async move {
            let is_ours = || async {
                let Some(found) = absent_is_none(client.get(&path).await)? else { return Ok(None) };
                found.bytes().await.map(|found| Some(found == bytes))
            };
            // A retry reads first, since a store may refuse a large write by hanging up.
            if tried.swap(true, Relaxed)
                && let Some(ours) = is_ours().await?
            {
                return Ok(ours);
            }
            if create(&*client, &path, bytes.clone()).await? {
                return Ok(true);
            }
            // S3 turns a write away while another is under way, and that one may fail.
            is_ours()
                .await?
                .ok_or_else(|| attempt_failed(Error::new(ErrorKind::Io, "another write to it is under way")))
        };
        self.requests.wait(self.request("write", key, put))
    }

    /// Refuses a store that would let two writers both commit. The object stays, which saves the next run a request.
    pub fn check_create_if_absent(&self, key: &str) -> Result<()> {
        let probe = |client: Arc<dyn Client>, path| async move {
            let create = || create(&*client, &path, Bytes::from_static(b"Tests create-if-absent.\n"));
            match async { Ok(create().await? && create().await?) }.await {
                Err(error) if status(&error) == Some(501) => Ok(true),
                ignored => ignored,
            }
        };
        if !self.requests.wait(self.request("write", key, probe))? {
            return Ok(());
        }
        let _ = self.remove(&[key.to_owned()]);
        Err(Error::refused(format!("{} cannot hold a lake: its store ignores create-if-absent", self.url()))
            .hint("Two writers could then overwrite each other's commits, and rows would be lost.")
            .hint("Use a store, or a version of it, that honours If-None-Match: * on a PUT."))
    }

    pub fn remove(&self, keys: &[String]) -> Result<()> {
        keys.chunks(256).try_for_each(|keys| {
            let paths = &keys.iter().map(|key| self.path(key)).collect::<Result<Vec<_>>>()?;
            let remove = |client: Arc<dyn Client>, _| async move {
                let removed = client.delete_stream(stream::iter(paths.clone()).map(Ok).boxed());
                removed.map(absent_is_none).try_collect::<Vec<_>>().await
            };
            self.requests.wait(self.request("remove", &keys[0], remove)).map(drop)
        })
    }
}

async fn create(client: &dyn Client, path: &Path, bytes: Bytes) -> object_store::Result<bool> {
    match client.put_opts(path, bytes.into(), PutMode::Create.into()).await {
        Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
        other => other.map(|_| true),
    }
}

fn status(error: &object_store::Error) -> Option<u16> {
    causes(error).find_map(|cause| cause.downcast_ref::<Failure>())?.status
}
