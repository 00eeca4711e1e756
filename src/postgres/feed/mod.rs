//! Reads a slot on a thread of its own, and confirms what has become durable.
//!
//! - `reader`: the thread, which chooses between the two transports. Both give the same frames of pgoutput messages.
//! - `bulk`: catches up through SQL, in chunks whose `temp_files` on the server are bounded.
//! - `batches`: follows through SQL, while that is fresh enough and costs the server less.
//! - `volume`: the counts by which chunks are sized, and batches are chosen.
//! - `stream`: follows through the replication protocol.
//! - `streamed`: makes a transaction that came while it was still open look like any other.
//! - `wal2json`: translates that plugin's output.

mod batches;
mod bulk;
mod reader;
mod stream;
mod streamed;
mod temp_files;
mod volume;
mod wal2json;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Endpoint;
use crate::journal::Frame;
use crate::model::{Durable, Error, Lsn, Result, Stop};
use crate::schema::Subscription;

/// A block is handed over when it has this much.
const BLOCK_BYTES: usize = 256 << 10;
/// What may wait for the consumer: enough for the server to decode one chunk while the last is applied.
const QUEUED_BYTES: usize = 48 << 20;

/// How changes are read from the server: `--transport`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    #[default]
    Auto,
    Replication,
}

/// Which slot a feed reads, and how.
#[derive(Clone)]
pub struct FeedSettings {
    pub endpoint: Endpoint,
    pub subscription: Subscription,
    pub binary: bool,
    pub transport: Transport,
    /// The folder in which open transactions wait.
    pub scratch: PathBuf,
    /// Cuts short even the last confirmation.
    pub stop: Stop,
}

/// Says that nobody needs a follower's changes at once.
#[derive(Clone, Copy)]
struct Batching {
    interval: Duration,
    held_bytes: u64,
}

/// What the feed's thread has been told, and what it shares with its consumer.
#[derive(Clone, Copy, Default)]
struct Orders {
    goal: Lsn,
    follow: bool,
    /// Where the server's WAL was last known to end.
    flushed: Lsn,
    batching: Option<Batching>,
    durable: Lsn,
    /// The stream may report what it has flushed.
    may_report: bool,
    text: bool,
    queued_bytes: usize,
    /// A backlog is being read through SQL.
    in_bulk: bool,
    in_batches: bool,
}

/// What any thread can tell a feed.
#[derive(Default)]
pub struct FeedHandle {
    orders: Mutex<Orders>,
    changed: Condvar,
}

impl FeedHandle {
    fn change(&self, change: impl FnOnce(&mut Orders)) {
        change(&mut self.orders.lock());
        self.changed.notify_all();
    }

    /// `goal` must be a position that the server has flushed.
    pub fn read_to(&self, goal: Lsn) {
        if self.orders.lock().goal < goal {
            self.change(|orders| orders.goal = orders.goal.max(goal));
        }
    }

    /// Tells a follower how far behind it is.
    pub fn note_flushed(&self, flushed: Lsn) {
        self.orders.lock().flushed = flushed;
    }

    /// Lets a follower read in batches where that costs the server less. Changes will be asked for with
    /// [`read_to`](Self::read_to), about once in each `interval`. Each batch reads again the WAL that the slot holds.
    pub fn allow_batches(&self, interval: Duration, held_bytes: u64) {
        self.orders.lock().batching = Some(Batching { interval, held_bytes });
    }

    /// Makes a follower deliver each change as it commits.
    pub fn forbid_batches(&self) {
        self.change(|orders| orders.batching = None);
    }

    /// Only a stream that reports a flush position can be a synchronous standby. If that is not allowed, the stream
    /// is closed now and then, and the slot is moved through SQL.
    pub fn allow_reports(&self, allowed: bool) {
        self.change(|orders| orders.may_report = allowed);
    }

    /// Reads on without a goal.
    pub fn follow(&self) {
        self.change(|orders| orders.follow = true);
    }

    /// What has been read already stays binary.
    pub fn turn_to_text(&self) {
        self.change(|orders| orders.text = true);
    }

    /// Lets the server recycle WAL up to `position`.
    pub fn confirm_up_to(&self, position: Durable) {
        self.change(|orders| orders.durable = orders.durable.max(position.lsn()));
    }

    pub fn is_in_bulk(&self) -> bool {
        self.orders.lock().in_bulk
    }

    /// Whether changes come only when they are asked for, or every ten seconds.
    pub fn is_in_batches(&self) -> bool {
        self.orders.lock().in_batches
    }
}

/// A slot that is being read. Dropping it releases the slot.
pub struct Feed {
    pub handle: Arc<FeedHandle>,
    frames: Receiver<Frame>,
    closing: Stop,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Feed {
    /// Delivers what commits after `from`, once told how far to read. `confirmed` is where the slot stands.
    pub fn start(settings: FeedSettings, from: Lsn, confirmed: Lsn) -> Result<Self> {
        let handle = Arc::<FeedHandle>::default();
        let closing = Stop::default();
        let (sender, frames) = mpsc::channel();
        let reader =
            reader::Reader::new(settings, from, confirmed, Arc::clone(&handle), sender, closing.clone());
        let thread = std::thread::Builder::new().name("feed".into()).spawn(move || reader.run())?;
        Ok(Self { handle, frames, closing, thread: Some(thread) })
    }

    /// Messages come as `Part`s, cut anywhere, and transactions that were delivered before can come again.
    /// A `Commit` has only a position, which inside a transaction means nothing.
    pub fn next(&mut self, wait: Duration) -> Result<Option<Frame>> {
        match self.frames.recv_timeout(wait) {
            Ok(frame) => {
                if let Frame::Part(block) = &frame {
                    self.handle.change(|orders| orders.queued_bytes -= block.capacity());
                }
                Ok(Some(frame))
            }
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => self.close().and(Err(Error::interrupted())),
        }
    }

    /// Stops reading, and returns once the slot has been confirmed and released.
    pub fn close(&mut self) -> Result<()> {
        self.closing.request();
        self.handle.change(|_| {});
        let joined = self.thread.take().map(JoinHandle::join);
        joined.map_or(Ok(()), |joined| joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let _ = self.close();
    }
}
