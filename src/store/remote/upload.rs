//! Streams an object into a bucket: in one request if it is small, and otherwise in parts, sent while the next is
//! being written. The memory that all uploads hold together is bounded.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use object_store::ObjectStoreExt;
use object_store::multipart::PartId;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::JoinHandle;

use super::requests::absent_is_none;
use super::{Bucket, Client};
use crate::model::{Context, Error, Result, using_temporary_file};

const PART_BYTES: usize = 8 << 20;
/// Any upload may hold this much.
const SMALL_BYTES: usize = 128 << 10;
/// The parts that are being filled in memory. Further ones are filled in temporary files.
static FILLING: Semaphore = Semaphore::const_new(8);
/// The parts that are being sent. A writer waits for its turn.
static SENDING: Semaphore = Semaphore::const_new(8);
const ABORT_PATIENCE: Duration = Duration::from_secs(1);

/// An object on its way into a bucket. Nothing is visible before `finish`, and dropping it aborts the upload.
pub struct Upload {
    bucket: Arc<Bucket>,
    key: String,
    bytes: u64,
    part: Part,
    id: Option<String>,
    sent: Vec<PartId>,
    sent_bytes: u64,
    /// The parts after those, in order.
    sending: Vec<JoinHandle<Result<(PartId, usize)>>>,
}

#[derive(Default)]
struct Part {
    length: usize,
    memory: Vec<u8>,
    room: Option<SemaphorePermit<'static>>,
    /// What follows `memory`.
    file: Option<File>,
}

impl Part {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        self.length += bytes.len();
        if self.length > SMALL_BYTES && self.room.is_none() && self.file.is_none() {
            self.room = FILLING.try_acquire().ok();
            match self.room {
                Some(_) => self.memory.reserve_exact(PART_BYTES - self.memory.len()),
                None => self.file = Some(tempfile::tempfile()?),
            }
        }
        match &mut self.file {
            Some(file) => file.write_all(bytes),
            None => self.memory.write_all(bytes),
        }
    }

    fn into_bytes(mut self) -> std::io::Result<Bytes> {
        if let Some(file) = self.file {
            let start = self.memory.len();
            self.memory.resize(self.length, 0);
            file.read_exact_at(&mut self.memory[start..], 0)?;
        }
        Ok(self.memory.into())
    }
}

impl Upload {
    pub fn new(bucket: &Arc<Bucket>, key: &str) -> Self {
        let bucket = Arc::clone(bucket);
        let key = key.to_owned();
        Self {
            bucket,
            key,
            bytes: 0,
            part: Part::default(),
            id: None,
            sent: Vec::new(),
            sent_bytes: 0,
            sending: Vec::new(),
        }
    }

    /// S3 takes 10,000 parts, so they grow after the first 32 GiB. Until then they are equal, as R2 demands.
    fn part_bytes(&self) -> usize {
        PART_BYTES << ((self.sent.len() + self.sending.len()) / 1024).saturating_sub(3)
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        if self.part.length == self.part_bytes() {
            self.send_part()?;
        }
        let taken = bytes.len().min(self.part_bytes() - self.part.length);
        self.part.write(&bytes[..taken]).context(using_temporary_file)?;
        self.bytes += taken as u64;
        Ok(taken)
    }

    fn take_part(&mut self) -> Result<(Bytes, SemaphorePermit<'static>)> {
        let turn =
            self.bucket.requests.wait(async { SENDING.acquire().await.map_err(Error::refused_from) })?;
        Ok((std::mem::take(&mut self.part).into_bytes().context(using_temporary_file)?, turn))
    }

    fn send_part(&mut self) -> Result<()> {
        let bucket = Arc::clone(&self.bucket);
        let key = self.key.clone();
        let start = |client: Arc<dyn Client>, path| async move { client.create_multipart(&path).await };
        let id =
            self.id.clone().map_or_else(|| bucket.requests.wait(bucket.request("write", &key, start)), Ok)?;
        self.id = Some(id.clone());
        while self.sending.first().is_some_and(JoinHandle::is_finished) {
            self.await_part()?;
        }
        let (bytes, turn) = self.take_part()?;
        let index = self.sent.len() + self.sending.len();
        self.sending.push(self.bucket.requests.runtime.spawn(async move {
            let _turn = turn;
            let id = &id;
            let bytes = &bytes;
            let send = |client: Arc<dyn Client>, path| async move {
                client.put_part(&path, id, index, bytes.clone().into()).await
            };
            Ok((bucket.request("write", &key, send).await?, bytes.len()))
        }));
        Ok(())
    }

    fn await_part(&mut self) -> Result<()> {
        let part = self.sending.remove(0);
        let abort = part.abort_handle();
        let sent = self.bucket.requests.wait(async { part.await.map_err(Error::refused_from)? });
        let (part, bytes) = sent.inspect_err(|_| abort.abort())?;
        self.sent.push(part);
        self.sent_bytes += bytes as u64;
        Ok(())
    }

    /// Sends everything, so that it holds no memory and `finish` is one small request. No write may follow.
    pub fn send_all(&mut self) -> Result<()> {
        if self.part.length > 0 {
            self.send_part()?;
        }
        (0..self.sending.len()).try_for_each(|_| self.await_part())
    }

    pub fn finish(&mut self) -> Result<()> {
        let Some(id) = &self.id.clone() else {
            let (bytes, _turn) = match self.part.length > SMALL_BYTES {
                true => self.take_part().map(|(bytes, turn)| (bytes, Some(turn)))?,
                false => (std::mem::take(&mut self.part).memory.into(), None),
            };
            return self.bucket.put(&self.key, bytes);
        };
        self.send_all()?;
        // A store would join whatever parts it is given, were a caller to go on after an error.
        if self.sent_bytes != self.bytes {
            return Err(Error::refused(format!(
                "a part of {}/{} was not written",
                self.bucket.url(),
                self.key
            )));
        }
        let parts = &self.sent;
        let bytes = self.bytes;
        let tried = &AtomicBool::new(false);
        let complete = |client: Arc<dyn Client>, path| async move {
            let again = tried.swap(true, Relaxed);
            let Err(error) = client.complete_multipart(&path, id, parts.clone()).await else { return Ok(()) };
            // If the reply to an earlier attempt was lost, the store may no longer know the upload.
            let unknown = again && error.to_string().contains("NoSuchUpload");
            let done =
                unknown && absent_is_none(client.head(&path).await)?.is_some_and(|found| found.size == bytes);
            if done { Ok(()) } else { Err(error) }
        };
        self.bucket.requests.wait(self.bucket.request("write", &self.key, complete))?;
        self.id = None;
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.sending.iter().for_each(JoinHandle::abort);
        let Some(id) = &self.id else { return };
        let abort = |client: Arc<dyn Client>, path| async move { client.abort_multipart(&path, id).await };
        let abort = self.bucket.request("remove", &self.key, abort);
        // Also after a signal, so not through `wait`. What stays behind is for the bucket's lifecycle rule.
        let _ = self
            .bucket
            .requests
            .runtime
            .block_on(async { tokio::time::timeout(ABORT_PATIENCE, abort).await });
    }
}
