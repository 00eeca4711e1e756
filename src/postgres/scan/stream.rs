//! Reads a view, a query or a foreign table, which is one statement however long it takes.
//!
//! Its rows are handed over as they come. When the watcher cancels it, it runs again in the same snapshot, and the rows
//! that have been handed over are skipped, provided that they come again as they did.

use std::hash::Hasher;
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::time::{Duration, Instant};

use twox_hash::XxHash64;

use super::pace::PIECE_BYTES;
use super::parcel::{Messages, Parcel};
use super::reader::{Attempt, Reader, Retries};
use super::setback::Setback;
use super::statement::{Format, Scan, ScanSource};
use super::suspension;
use super::watcher::Watch;
use crate::model::{Error, RateLimit, Result, Stop};
use crate::postgres::Row;
use crate::postgres::snapshot::{LOCK_BRIEFLY, RELEASE_LOCKS};

/// The consumer and the rate limit are looked at after so many bytes.
const STRIDE_BYTES: u64 = 256 << 10;
/// With so much waiting for the consumer, the server is left to wait too.
const BACKLOG_BYTES: u64 = 32 << 20;
const POLL: Duration = Duration::from_millis(10);

/// The first messages of a result.
#[derive(Clone, Copy, Default, PartialEq)]
struct Prefix {
    messages: u64,
    hash: u64,
}

/// Passes the messages of all tries of a statement to the consumer's thread, each once.
struct Relay<'a> {
    scan: &'a Scan,
    sender: SyncSender<Parcel>,
    rate: RateLimit,
    stop: Stop,
    /// What the consumer has been sent.
    sent: Prefix,
    /// What has come after that.
    parcel: Parcel,
    /// Of all that the present try has brought.
    messages: u64,
    hasher: XxHash64,
    /// The bytes that the rate limit has not been told of, and when the first was asked for.
    unpaid: u64,
    unpaid_since: Instant,
}

impl Reader<'_> {
    pub(super) fn stream(&mut self, scan: &Scan, format: Format, each: Messages<'_>) -> Result<()> {
        let (sender, receiver) = mpsc::sync_channel::<Parcel>(1);
        self.beside(
            |reader| {
                let relay = Relay::new(scan, sender, reader);
                reader.run_statement(format, relay)
            },
            |stop| receiver.into_iter().try_for_each(|mut parcel| parcel.deliver(stop, each)),
        )
    }

    fn run_statement(&mut self, format: Format, mut relay: Relay<'_>) -> Result<()> {
        let scan = relay.scan;
        let mut retries = Retries::default();
        loop {
            self.stop.check()?;
            let running = suspension::put_off();
            let watch = self.watcher.watch(self.pid);
            let answer = self.try_statement(format, &mut relay, &watch);
            let was_cancelled = watch.end();
            drop(running);
            self.can_put_off &= relay.sent.messages == 0;
            match self.judge(scan, answer, was_cancelled, &mut retries)? {
                Attempt::Done => return relay.finish(),
                Attempt::Cancelled => retries.note_cancellation(scan)?,
                Attempt::Again => {}
            }
        }
    }

    /// The guard also runs first, since rows leave before the statement ends. Gives the last guard's row.
    fn try_statement(
        &mut self,
        format: Format,
        relay: &mut Relay<'_>,
        watch: &Watch<'_>,
    ) -> Result<Vec<Row>> {
        let scan = relay.scan;
        let settings = &scan.settings;
        if let ScanSource::Query { text, described } = &*scan.source {
            self.connection.execute(&format!("{LOCK_BRIEFLY} {settings}"))?;
            let columns = self.connection.describe(text).map_err(|error| match error.sqlstate() {
                // The query was understood when it was planned, so something that it names is gone.
                Some(code) if code.starts_with("42") => Setback::changed(&scan.label, error.message()),
                _ => error,
            })?;
            if !columns.starts_with(described) {
                return Err(Setback::changed(&scan.label, "it gives other columns"));
            }
        }
        let guard = self.names.guard(scan);
        let select = scan.select(&self.names, None);
        let rows =
            self.connection.query(&format!("{LOCK_BRIEFLY} {settings} ({select}) LIMIT 0; {guard}"))?;
        if !rows.first().is_some_and(|answer| self.names.is_confirmed_by(scan, answer)) {
            return self.connection.execute(RELEASE_LOCKS).map(|()| rows);
        }
        let statements =
            format!("{settings} {} {guard} {RELEASE_LOCKS}", scan.copy(&self.names, None, format));
        relay.begin_try();
        self.connection.copy_out_with_rows(&statements, |message| relay.push(message, watch))
    }
}

impl<'a> Relay<'a> {
    fn new(scan: &'a Scan, sender: SyncSender<Parcel>, reader: &Reader<'_>) -> Self {
        Self {
            scan,
            sender,
            rate: reader.rate.clone(),
            stop: reader.stop.clone(),
            sent: Prefix::default(),
            parcel: Parcel::default(),
            messages: 0,
            hasher: XxHash64::default(),
            unpaid: 0,
            unpaid_since: Instant::now(),
        }
    }

    fn begin_try(&mut self) {
        self.parcel.clear();
        self.messages = 0;
        self.hasher = XxHash64::default();
    }

    fn received(&self) -> Prefix {
        Prefix { messages: self.messages, hash: self.hasher.finish() }
    }

    #[inline]
    fn push(&mut self, message: Option<&[u8]>, watch: &Watch<'_>) -> Result<()> {
        // The end waits for the guard.
        let Some(message) = message else { return Ok(()) };
        self.messages += 1;
        self.hasher.write(message);
        if self.messages > self.sent.messages {
            self.parcel.push(Some(message))?;
        } else if self.messages == self.sent.messages && self.received() != self.sent {
            return Err(self.other_rows());
        }
        self.unpaid += message.len() as u64;
        if self.unpaid < STRIDE_BYTES.min(self.rate.burst()) { Ok(()) } else { self.keep_pace(watch) }
    }

    /// Offers the parcel to the consumer. Waits for the rate limit, and for a consumer that is far behind, but only
    /// while the watcher would end the wait for a migration.
    fn keep_pace(&mut self, watch: &Watch<'_>) -> Result<()> {
        let resume = Instant::now() + self.pay();
        loop {
            self.stop.check()?;
            if self.parcel.bytes >= PIECE_BYTES / 2 {
                self.offer()?;
            }
            let pause = match self.parcel.bytes >= BACKLOG_BYTES {
                true => POLL,
                false => resume.saturating_duration_since(Instant::now()).min(POLL),
            };
            if pause.is_zero() || watch.must_hurry() {
                return Ok(());
            }
            std::thread::sleep(pause);
        }
    }

    fn offer(&mut self) -> Result<()> {
        match self.sender.try_send(std::mem::take(&mut self.parcel)) {
            Ok(()) => self.sent = self.received(),
            Err(TrySendError::Full(parcel)) => self.parcel = parcel,
            Err(TrySendError::Disconnected(_)) => return Err(Error::interrupted()),
        }
        Ok(())
    }

    fn pay(&mut self) -> Duration {
        let since = std::mem::replace(&mut self.unpaid_since, Instant::now());
        self.rate.charge(std::mem::take(&mut self.unpaid), since)
    }

    /// The statement has ended, and has no locks.
    fn finish(mut self) -> Result<()> {
        if self.messages < self.sent.messages {
            return Err(self.other_rows());
        }
        let pause = self.pay();
        self.parcel.push(None)?;
        self.sender.send(self.parcel).map_err(|_| Error::interrupted())?;
        self.stop.sleep(pause)
    }

    fn other_rows(&self) -> Error {
        Setback::changed(
            &self.scan.label,
            "it gave way to a migration, and then gave other rows or another order",
        )
    }
}
