//! Reads a slot through the replication protocol.

use std::time::{Duration, Instant};

use super::FeedSettings;
use super::batches::Meter;
use super::bulk::SMALL_BACKLOG;
use super::reader::{Reader, refuse_skipping, verbatim};
use super::streamed::{Sorted, Streamed, StreamedTransactions};
use super::volume::{SPARSE, Volume};
use super::wal2json::{self, Translator};
use crate::model::{Context, Cursor, Error, ErrorKind, Lsn, Result, Stop, Time};
use crate::postgres::connection::CopyBoth;
use crate::postgres::setup::{replication_session, session};
use crate::postgres::slot::when_free;
use crate::schema::Plugin;
use crate::schema::pgoutput::commit_end;

/// Well within any `wal_sender_timeout` that people set. Each status also asks how far the server has read.
const STATUS_EVERY: Duration = Duration::from_millis(250);
/// After this long without an answer to any status, another connection asks whether the sender is only busy.
const SILENCE: Duration = Duration::from_secs(5);
/// A follower that is this far behind goes back to SQL.
const BACKLOG: u64 = 4 * SMALL_BACKLOG;
/// How long a stream that may not report runs, before it is closed so that the slot can be moved.
const UNREPORTED: Duration = Duration::from_secs(5);

/// Why a stream has been closed though its feed has not.
pub(super) enum StreamEnd {
    /// It has fallen so far behind that SQL pays.
    Backlog,
    /// It is so busy that batches pay.
    Batches,
    /// It must turn to text, or the slot must be moved through SQL.
    Reopen,
}

struct Stream {
    copy: CopyBoth,
    received: Lsn,
    reported: Instant,
    streamed: StreamedTransactions,
    translator: Option<Translator>,
    /// Where the last transaction in the reader's block ends.
    committed: Lsn,
    /// What had come when the stream was last near the server, or its rows were last too wide for SQL.
    before_backlog: Volume,
    meter: Meter,
}

impl Stream {
    fn start(reader: &Reader, from: Lsn, stop: &Stop) -> Result<Self> {
        let FeedSettings { endpoint, subscription, .. } = &reader.settings;
        let slot = subscription.slot()?;
        let is_json = subscription.plugin == Plugin::Wal2json;
        let open = |more: &[(&str, String)], setup: &str| {
            // The replication grammar has no escapes but the doubled quote.
            let option =
                |(name, value): &(&str, String)| format!("\"{name}\" '{}'", value.replace('\'', "''"));
            let options = reader.options(true).iter().chain(more).map(option).collect::<Vec<_>>().join(", ");
            let command = format!("START_REPLICATION SLOT \"{slot}\" LOGICAL {from} ({options})");
            when_free(|| {
                let mut connection = verbatim(replication_session(endpoint, stop)?)?;
                reader.check_slot(&mut connection)?;
                if is_json {
                    connection.execute(setup)?;
                    connection.keep_all_notices();
                }
                connection.copy_both(&command)
            })
        };
        let exact = is_json.then(|| (wal2json::EXACT_NUMBERS, "true".to_owned()));
        let copy = match open(exact.as_slice(), "") {
            Err(error) if is_json && error.sqlstate() == Some("22023") => {
                open(&[], wal2json::LOG_SPECIAL_NUMBERS)?
            }
            other => other?,
        };
        let translator = is_json.then(|| Translator::new(endpoint, stop));
        let streamed = StreamedTransactions::new(reader.settings.scratch.clone());
        Ok(Self {
            copy,
            received: from,
            reported: Instant::now(),
            streamed,
            translator,
            committed: from,
            before_backlog: reader.volume,
            meter: Meter::start(reader),
        })
    }

    /// A `flushed` of zero confirms nothing.
    fn report(&mut self, flushed: Lsn, ask: bool) -> Result<()> {
        let positions = [self.received.max(flushed).0, flushed.0, flushed.0].map(u64::to_be_bytes).concat();
        self.reported = Instant::now();
        self.copy.send(
            &[b"r", &positions[..], &Time::now().to_postgres().to_be_bytes(), &[u8::from(ask)]].concat(),
        )
    }

    fn report_if_due(&mut self, reader: &Reader) -> Result<()> {
        if self.reported.elapsed() < STATUS_EVERY { Ok(()) } else { self.report(reportable(reader), true) }
    }

    fn hand_over(&mut self, reader: &mut Reader) -> Result<()> {
        let mut notices = self.copy.take_notices();
        if let Some(translator) = &mut self.translator {
            translator.take_notices(&mut notices);
            translator.drain(|message| {
                reader.push(&[message]);
                commit_end(message).map(|end| self.committed = end.unwrap_or(self.committed))
            })?;
        }
        refuse_skipping(notices)?;
        while !reader.offer()? {
            self.report_if_due(reader)?;
        }
        reader.read = reader.read.max(self.committed);
        self.report_if_due(reader)
    }

    #[inline]
    fn push(&mut self, reader: &mut Reader, parts: &[&[u8]]) -> Result<()> {
        if reader.push(parts) { self.hand_over(reader) } else { Ok(()) }
    }

    fn push_streamed(
        &mut self,
        reader: &mut Reader,
        mut streamed: Streamed,
        xid: u32,
        [begin, commit]: [Vec<u8>; 2],
    ) -> Result<()> {
        let closing = reader.closing.clone();
        if streamed.has_subtransactions() {
            streamed.find_unreported_aborts(&mut session(&reader.settings.endpoint, &closing)?)?;
        }
        self.push(reader, &[&begin])?;
        streamed.drain(xid, &closing, |parts| self.push(reader, parts))?;
        self.committed = commit_end(&commit)?.unwrap_or(self.committed);
        self.push(reader, &[&commit])
    }

    /// A stream with open transactions is kept if it can be, since those would have to come again.
    fn reason_to_end(&mut self, reader: &mut Reader, started: Instant) -> Option<StreamEnd> {
        let orders = reader.orders();
        if orders.goal.max(orders.flushed).since(reader.read) < BACKLOG {
            self.before_backlog = reader.volume;
        }
        let must_confirm_by_sql = !orders.may_report && orders.durable > reader.confirmed;
        if orders.text && reader.settings.binary {
            Some(StreamEnd::Reopen)
        } else if !self.streamed.is_empty() {
            None
        } else if self.would_chunks_pay(reader) {
            Some(StreamEnd::Backlog)
        } else if self.meter.would_batches_pay(reader, orders.batching) {
            Some(StreamEnd::Batches)
        } else {
            (must_confirm_by_sql && started.elapsed() > UNREPORTED).then_some(StreamEnd::Reopen)
        }
    }

    fn would_chunks_pay(&mut self, reader: &mut Reader) -> bool {
        let backlog = reader.volume.since(self.before_backlog);
        if backlog.messages < SPARSE || reader.bulk_from.is_none_or(|from| from > Instant::now()) {
            return false;
        }
        self.before_backlog = reader.volume;
        reader.chunk_size.fit(backlog)
    }

    fn read_messages(&mut self, reader: &mut Reader) -> Result<StreamEnd> {
        let started = Instant::now();
        let mut silent = Duration::ZERO;
        let mut suspect = false;
        loop {
            if !self.copy.buffered() {
                self.hand_over(reader)?;
                if let Some(end) = self.reason_to_end(reader, started) {
                    return Ok(end);
                }
            }
            let Some(payload) = self.copy.receive(STATUS_EVERY)? else {
                // A long run of changes that wal2json skips comes as notices alone.
                if self.translator.is_some() && self.copy.has_notices() {
                    continue;
                }
                silent += STATUS_EVERY;
                if suspect {
                    return Err(Error::new(ErrorKind::Connection, "the stream has gone silent"));
                }
                if silent > SILENCE {
                    silent = Duration::ZERO;
                    suspect = !is_sender_busy(reader);
                }
                continue;
            };
            silent = Duration::ZERO;
            suspect = false;
            match parse(payload).context(|| "the server sent a malformed replication message")? {
                Payload::Data(message) if self.translator.is_some() => {
                    let message = message.to_vec();
                    let mut notices = self.copy.take_notices();
                    let is_full = self
                        .translator
                        .as_mut()
                        .is_some_and(|translator| translator.hold_record(&mut notices, message));
                    refuse_skipping(notices)?;
                    if is_full {
                        self.hand_over(reader)?;
                    }
                }
                Payload::Data(message) => match self.streamed.sort(message)? {
                    Sorted::Ordinary => {
                        self.committed = reader.volume.count(message)?.unwrap_or(self.committed);
                        if reader.push(&[message]) {
                            self.hand_over(reader)?;
                        }
                    }
                    Sorted::Kept => {}
                    Sorted::Committed(streamed, xid, ends) => {
                        self.push_streamed(reader, *streamed, xid, ends)?
                    }
                },
                Payload::Keepalive { sent, urgent } => {
                    self.received = self.received.max(sent);
                    self.hand_over(reader)?;
                    reader.reach(sent);
                    // A server that is shutting down waits until we have flushed all, or say that we never flush.
                    if urgent {
                        self.report(Lsn::default(), false)?;
                    }
                }
            }
        }
    }
}

/// A sender that decodes a huge transaction says nothing meanwhile. One that waits, or is gone, would have answered.
fn is_sender_busy(reader: &Reader) -> bool {
    let Ok(slot) = reader.settings.subscription.slot() else { return false };
    let statement = format!(
        "SELECT FROM pg_replication_slots JOIN pg_stat_activity ON pid = active_pid
         WHERE slot_name = '{slot}' AND coalesce(wait_event, '') NOT LIKE 'WalSender%'"
    );
    let asked = session(&reader.settings.endpoint, &reader.closing.within(SILENCE))
        .and_then(|mut connection| connection.query(&statement));
    // A server that has no connection to spare is at least there.
    asked.map_or_else(|error| error.sqlstate() == Some("53300"), |rows| !rows.is_empty())
}

enum Payload<'a> {
    Data(&'a [u8]),
    Keepalive { sent: Lsn, urgent: bool },
}

#[inline]
fn parse(payload: &[u8]) -> Result<Payload<'_>> {
    let mut body = Cursor::new(payload);
    match body.u8()? {
        b'w' => body.bytes(24).map(|_| Payload::Data(body.rest())),
        b'k' => {
            let sent = body.lsn()?;
            let _time = body.i64()?;
            let urgent = body.u8()? == 1;
            body.end().map(|()| Payload::Keepalive { sent, urgent })
        }
        _ => Err(Error::malformed("it is neither data nor a keepalive")),
    }
}

fn reportable(reader: &Reader) -> Lsn {
    let orders = reader.orders();
    // Some servers would move the slot back for a position behind it.
    if orders.may_report { orders.durable.max(reader.confirmed) } else { Lsn::default() }
}

/// Streams until the feed is closed, or the slot must be read or moved another way.
pub(super) fn run(reader: &mut Reader) -> Result<StreamEnd> {
    let mut stream = Stream::start(reader, reader.read, &reader.closing.clone())?;
    let ended = stream.read_messages(reader);
    if ended.is_ok() || reader.closing.requested() {
        reader.restart();
        let flushed = reportable(reader);
        // A run that has caught up goes on to release the WAL, which one confirmation at the end does not.
        if stream.report(flushed, false).and_then(|()| stream.copy.finish()).is_ok() && reader.orders().follow
        {
            reader.confirmed = reader.confirmed.max(flushed);
        }
    }
    ended
}

/// Confirms at once, without waiting for the server to read the WAL up to there.
pub(super) fn confirm(reader: &Reader, durable: Lsn) -> Result<()> {
    let mut stream = Stream::start(reader, durable, &reader.settings.stop)?;
    stream.report(durable, false)?;
    stream.copy.finish()
}
