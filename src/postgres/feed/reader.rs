//! The feed's thread: it waits for orders, and chooses a transport for each stretch.

use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use super::batches::Batches;
use super::bulk::{Bulk, SMALL_BACKLOG};
use super::stream::{self, StreamEnd};
use super::volume::{ChunkSize, Volume};
use super::{BLOCK_BYTES, FeedHandle, FeedSettings, Orders, QUEUED_BYTES, Transport, wal2json};
use crate::journal::{Frame, push_record};
use crate::model::{Error, ErrorKind, Lsn, Result, Stop, Transient, sql};
use crate::postgres::Slot;
use crate::postgres::connection::{Connection, Notice};
use crate::schema::{Plugin, pgoutput};

/// How the next stretch is read.
pub(super) enum Way {
    /// A backlog, through SQL.
    Chunks,
    Batches(Batches),
    Stream,
}

/// The state of the feed's thread, which both transports work on.
pub(super) struct Reader {
    pub settings: FeedSettings,
    /// Everything up to here has been delivered.
    pub read: Lsn,
    pub confirmed: Lsn,
    pub closing: Stop,
    /// From when on a follower that falls behind may go back to SQL.
    pub bulk_from: Option<Instant>,
    /// From when on it may read in batches.
    pub batches_from: Option<Instant>,
    /// It has read in batches, between which nothing keeps another program from the slot.
    pub has_left_slot_inactive: bool,
    /// All that the server has sent.
    pub volume: Volume,
    pub chunk_size: ChunkSize,
    shared: Arc<FeedHandle>,
    frames: Sender<Frame>,
    block: Vec<u8>,
}

impl Reader {
    pub fn new(
        mut settings: FeedSettings,
        read: Lsn,
        confirmed: Lsn,
        shared: Arc<FeedHandle>,
        frames: Sender<Frame>,
        closing: Stop,
    ) -> Self {
        if settings.subscription.plugin == Plugin::Wal2json {
            // What it skips or cannot print shows only in notices, whose place among the changes SQL does not keep.
            settings.transport = Transport::Replication;
            settings.binary = false;
        }
        let sql_from = (settings.transport == Transport::Auto).then(Instant::now);
        Self {
            settings,
            read,
            confirmed,
            closing,
            bulk_from: sql_from,
            batches_from: sql_from,
            has_left_slot_inactive: false,
            volume: Volume::default(),
            chunk_size: ChunkSize::default(),
            shared,
            frames,
            block: Vec::new(),
        }
    }

    pub fn run(mut self) -> Result<()> {
        let mut bulk = Bulk::default();
        let mut way = if self.settings.transport == Transport::Auto { Way::Chunks } else { Way::Stream };
        while let Some(orders) = self.wait_for_work(&way) {
            self.settings.binary &= !orders.text;
            let by_sql = !matches!(way, Way::Stream);
            way = match self.step(way, &mut bulk, orders) {
                Ok(next) => next,
                Err(error) if error.kind() == ErrorKind::Interrupted => {
                    bulk = Bulk::default();
                    break;
                }
                Err(error) => {
                    bulk = Bulk::default();
                    self.find_other_way(error, by_sql)?
                }
            };
            self.note_batches(matches!(way, Way::Batches(_)));
        }
        let durable = self.orders().durable;
        if durable > self.confirmed { bulk.confirm(&mut self, durable) } else { Ok(()) }
    }

    /// Reads one stretch or confirms the slot, and says how to go on.
    fn step(&mut self, way: Way, bulk: &mut Bulk, orders: Orders) -> Result<Way> {
        let must_confirm = orders.durable > self.confirmed;
        match way {
            Way::Batches(batches) => batches.step(bulk, self, orders),
            Way::Chunks if !must_confirm => self.catch_up(bulk, orders),
            Way::Stream if !must_confirm || (orders.follow && orders.may_report) => {
                *bulk = Bulk::default();
                self.log_transport(false);
                match stream::run(self)? {
                    StreamEnd::Backlog => Ok(Way::Chunks),
                    StreamEnd::Batches => Ok(Way::Batches(Batches::new(self))),
                    StreamEnd::Reopen => Ok(Way::Stream),
                }
            }
            way => bulk.confirm(self, orders.durable).map(|()| way),
        }
    }

    fn find_other_way(&mut self, error: Error, by_sql: bool) -> Result<Way> {
        let way = if self.settings.binary && error.sqlstate() == Some("42883") {
            // An array of a type that has no binary form, perhaps in a table that we do not even take.
            self.settings.binary = false;
            if by_sql { Way::Chunks } else { Way::Stream }
        } else if by_sql && rules_out_sql(&error) {
            self.bulk_from = None;
            self.batches_from = None;
            Way::Stream
        } else {
            return Err(self.explain(error));
        };
        tracing::debug!("reading the slot another way: {}", error.message());
        self.restart();
        Ok(way)
    }

    fn catch_up(&mut self, bulk: &mut Bulk, orders: Orders) -> Result<Way> {
        let goal = if orders.follow { bulk.flushed(self)? } else { orders.goal };
        if orders.follow && goal.since(self.read) < SMALL_BACKLOG {
            return Ok(Way::Stream);
        }
        self.log_transport(orders.follow);
        bulk.catch_up(self, goal)
    }

    fn note_batches(&self, in_batches: bool) {
        if std::mem::replace(&mut self.shared.orders.lock().in_batches, in_batches) != in_batches {
            let way = if in_batches { "reading in batches" } else { "leaving batches" };
            tracing::debug!("{way} from {}", self.read);
        }
    }

    fn log_transport(&self, in_bulk: bool) {
        if std::mem::replace(&mut self.shared.orders.lock().in_bulk, in_bulk) != in_bulk {
            let way = if in_bulk { "catching up in bulk" } else { "following the stream" };
            tracing::info!("{way} from {}", self.read);
        }
    }

    fn wait_for_work(&self, way: &Way) -> Option<Orders> {
        let mut orders = self.shared.orders.lock();
        while !self.closing.requested() {
            let is_asked = orders.goal > self.read || orders.durable > self.confirmed;
            match way {
                _ if is_asked => return Some(*orders),
                Way::Batches(Batches { due, .. }) if orders.batching.is_some() && Instant::now() < *due => {
                    self.shared.changed.wait_until(&mut orders, *due);
                }
                _ if orders.follow => return Some(*orders),
                _ => self.shared.changed.wait(&mut orders),
            }
        }
        None
    }

    pub fn orders(&self) -> Orders {
        *self.shared.orders.lock()
    }

    /// The server would go on from where another program has left the slot, without a word.
    pub fn unmoved_slot(&self, connection: &mut Connection) -> Result<Slot> {
        let gap = |why: String| Err(Error::new(ErrorKind::Gap, why));
        let delivered = self.read.max(self.confirmed).max(self.orders().durable);
        match self.settings.subscription.slot()?.inspect(connection)? {
            None => gap("it has been dropped".into()),
            Some(Slot { confirmed, .. }) if confirmed > delivered => {
                gap(format!("something else has moved it on to {confirmed}"))
            }
            Some(slot) => Ok(slot),
        }
    }

    /// To be called before each attempt to take the slot. A program that has it now can move it before it lets go.
    pub fn check_slot(&self, connection: &mut Connection) -> Result<()> {
        if self.has_left_slot_inactive
            && let Some(process) = self.unmoved_slot(connection)?.user
        {
            let in_use = Error::refused(format!("it is in use by server process {process}"));
            return Err(in_use.with_transient(Transient::InUse));
        }
        Ok(())
    }

    /// The plugin's options, as names and values. With `streaming`, large transactions come while they are open.
    pub fn options(&self, streaming: bool) -> Vec<(&'static str, String)> {
        if self.settings.subscription.plugin == Plugin::Wal2json {
            return wal2json::OPTIONS.map(|(name, value)| (name, value.to_owned())).into();
        }
        let names: Vec<_> =
            self.settings.subscription.publications().iter().map(|name| sql::identifier(name)).collect();
        vec![
            ("proto_version", "2".into()),
            ("streaming", streaming.to_string()),
            ("publication_names", names.join(",")),
            ("binary", self.settings.binary.to_string()),
        ]
    }

    /// The parts make one message. Says whether the block is now full.
    #[inline]
    pub fn push(&mut self, parts: &[&[u8]]) -> bool {
        if self.block.is_empty() {
            self.block.reserve(BLOCK_BYTES + (8 << 10));
        }
        push_record(&mut self.block, parts);
        self.block.len() >= BLOCK_BYTES
    }

    /// Hands the block over unless the consumer stays too far behind for a tenth of a second.
    pub fn offer(&mut self) -> Result<bool> {
        self.closing.check()?;
        if self.block.is_empty() {
            return Ok(true);
        }
        let mut orders = self.shared.orders.lock();
        if orders.queued_bytes > QUEUED_BYTES {
            self.shared.changed.wait_for(&mut orders, Duration::from_millis(100));
            return Ok(false);
        }
        // A few messages do not take a whole block's memory along.
        let block = if self.block.len() < BLOCK_BYTES / 2 {
            self.block.drain(..).collect()
        } else {
            std::mem::take(&mut self.block)
        };
        orders.queued_bytes += block.capacity();
        drop(orders);
        self.send(Frame::Part(block));
        Ok(true)
    }

    /// The block must have been handed over.
    pub fn reach(&mut self, position: Lsn) {
        self.read = self.read.max(position);
        self.send(Frame::Commit(Vec::new(), position));
    }

    /// Voids the open transaction, and what has not been handed over.
    pub fn restart(&mut self) {
        self.block.clear();
        self.send(Frame::Void);
    }

    fn send(&self, frame: Frame) {
        // The receiver outlives this thread.
        let _ = self.frames.send(frame);
    }

    fn explain(&self, error: Error) -> Error {
        let Ok(slot) = self.settings.subscription.slot() else { return error };
        let error = error.context(format!("the slot {slot} cannot be read"));
        match error.sqlstate() {
            Some("42704") => error.with_kind(ErrorKind::Gap),
            Some("55000") => error.hint("Run the command again, which says whether that is a gap."),
            _ if error.kind() == ErrorKind::Connection => {
                error.hint("Nothing is lost: run the command again.")
            }
            _ if error.kind() == ErrorKind::Malformed => error.hint(pgoutput::AFTER_MALFORMED),
            _ => error,
        }
    }
}

/// There is no free slot to read ahead with, a limit on temporary files, disk, memory, sessions or rights, or a
/// statement has been cancelled.
fn rules_out_sql(error: &Error) -> bool {
    matches!(error.sqlstate(), Some("53400" | "53100" | "53200" | "53300" | "54000" | "42501"))
        || error.transient() == Some(Transient::Cancelled)
}

/// The server would refuse to convert one stray byte of a SQL_ASCII database, and the slot would never get past it.
pub(super) fn verbatim(mut connection: Connection) -> Result<Connection> {
    if connection.has_unchecked_text() {
        connection.execute("SET client_encoding = SQL_ASCII")?;
    }
    Ok(connection)
}

/// From 18 on, a publication that did not exist at some point gets a warning, and its changes are skipped.
/// The wait for a standby has the same code.
pub(super) fn refuse_skipping(notices: Vec<Notice>) -> Result<()> {
    for notice in notices.into_iter().filter(|notice| notice.sqlstate == "55000") {
        if !notice.message.contains("synchronized_standby_slots") {
            return Err(Error::new(ErrorKind::Gap, notice.message));
        }
        tracing::warn!("the server holds changes back until a standby has them: {}", notice.message);
    }
    Ok(())
}
