//! Reads a slot in chunks through SQL, which costs the server a quarter of what the replication protocol does.

use std::time::{Duration, Instant};

use super::reader::{Reader, Way, refuse_skipping, verbatim};
use super::stream;
use super::temp_files::{Decoding, Growing, TempFileWatch};
use super::volume::Volume;
use crate::model::{Context, Cursor, Error, Lsn, Result, Stop, Transient, sql};
use crate::postgres::connection::Connection;
use crate::postgres::setup::session;
use crate::postgres::slot::when_free;
use crate::postgres::system::{FLUSHED, has_decoding_fixes};
use crate::schema::SlotName;
use crate::types::skip_copy_header;

/// So little WAL that reading it twice does not matter.
pub(super) const SMALL_BACKLOG: u64 = 16 << 20;
const CHUNK_WAL: u64 = 2 << 30;
/// How long a follower keeps to the protocol after chunks have not paid.
const BULK_PAUSE: Duration = Duration::from_secs(300);
/// The session can have been idle for long, and its connection have gone silent meanwhile.
const SILENCE: Duration = Duration::from_secs(10);
/// A follower whose consumer takes nothing for this long turns to the protocol.
const STALLED: Duration = Duration::from_secs(60);

/// The SQL transport's session.
#[derive(Default)]
pub(super) struct Bulk {
    connection: Option<Connection>,
    /// A temporary copy of the slot. Consuming it confirms nothing, so the next chunk can be decoded while
    /// the last is still being stored.
    ahead: Option<SlotName>,
    temp_files: TempFileWatch,
}

/// How a chunk has ended.
pub(super) enum ChunkEnd {
    /// At the goal, or after as much WAL as a chunk may have.
    Position(Volume),
    /// After as many messages as it may have.
    Count(Volume),
    /// It has been cancelled for the size of its temporary file.
    TooLarge,
}

/// Connects if `known` is not yet.
fn connect<'c>(
    known: &'c mut Option<Connection>,
    reader: &Reader,
    stop: &Stop,
) -> Result<&'c mut Connection> {
    let connection = match known {
        Some(connection) => connection,
        none => none.insert(verbatim(session(&reader.settings.endpoint, stop)?)?),
    };
    connection.set_stop(stop);
    Ok(connection)
}

impl Bulk {
    pub fn connection(&mut self, reader: &Reader) -> Result<&mut Connection> {
        connect(&mut self.connection, reader, &reader.closing)
    }

    pub fn flushed(&mut self, reader: &Reader) -> Result<Lsn> {
        let rows = self.connection(reader)?.query_within(&format!("SELECT {FLUSHED}"), SILENCE)?;
        rows.first().ok_or_else(|| Error::malformed("the server gave no row"))?.get(0)
    }

    /// Reads one chunk towards `goal`, which has been flushed, and says how to go on.
    pub fn catch_up(&mut self, reader: &mut Reader, goal: Lsn) -> Result<Way> {
        if !self.is_ahead() && goal.since(reader.confirmed) > SMALL_BACKLOG && !self.go_ahead(reader)? {
            return Ok(give_up(reader));
        }
        let pays = match self.read(reader, goal, "")? {
            // The stream shows how wide the rows are, and comes back if they allow it.
            ChunkEnd::TooLarge => return Ok(Way::Stream),
            // A peek starts at the same place each time, so one that was cut short would get no further.
            ChunkEnd::Count(_) if !self.is_ahead() => false,
            _ if reader.read >= goal => true,
            ChunkEnd::Position(volume) | ChunkEnd::Count(volume) => {
                // Each chunk reads again from the slot's restart position, which an old open transaction holds back.
                let again = self.restart_ahead(reader)?.map_or(0, |restart| reader.read.since(restart));
                reader.chunk_size.fit(volume) && again < 2 * CHUNK_WAL
            }
        };
        Ok(if pays { Way::Chunks } else { give_up(reader) })
    }

    pub fn is_ahead(&self) -> bool {
        self.ahead.is_some()
    }

    /// Copies the slot, and moves the copy to where the reader is. Says whether the server allows that.
    pub fn go_ahead(&mut self, reader: &Reader) -> Result<bool> {
        let connection = self.connection(reader)?;
        // A copy would not wait for those standbys, and the lake could get ahead of the next primary.
        let guarded = "SELECT coalesce(current_setting('synchronized_standby_slots', true), '') <> ''";
        if connection.query_one(guarded)?.flag(0)? {
            return Ok(false);
        }
        let slot = reader.settings.subscription.slot()?;
        let copy = SlotName::random("pg_arrow_ahead")?;
        connection.execute(&format!("SELECT pg_copy_logical_replication_slot('{slot}', '{copy}', true)"))?;
        if reader.has_left_slot_inactive {
            reader.unmoved_slot(connection)?;
        }
        // Where advancing is not safe, the copy gives those transactions again.
        if reader.read > reader.confirmed && has_decoding_fixes(connection) {
            connection
                .execute(&format!("SELECT pg_replication_slot_advance('{copy}', '{}')", reader.read))?;
        }
        self.ahead = Some(copy);
        Ok(true)
    }

    /// The restart position of the slot's copy, if there is one.
    pub fn restart_ahead(&mut self, reader: &Reader) -> Result<Option<Lsn>> {
        let Some(copy) = self.ahead.clone() else { return Ok(None) };
        Ok(copy.inspect(self.connection(reader)?)?.map(|slot| slot.restart))
    }

    /// Delivers one chunk. `settings` are statements that go before it, in its transaction.
    pub fn read(&mut self, reader: &mut Reader, goal: Lsn, settings: &str) -> Result<ChunkEnd> {
        let (verb, slot) = match &self.ahead {
            Some(copy) => ("get", copy.clone()),
            None => ("peek", reader.settings.subscription.slot()?.clone()),
        };
        let until = goal.min(Lsn(reader.read.0.saturating_add(CHUNK_WAL)));
        let most_messages = reader.chunk_size.0;
        let options = arguments(reader);
        let statement = format!(
            "{settings}COPY (SELECT data FROM pg_logical_slot_{verb}_binary_changes('{slot}', '{until}', {most_messages}{options}))
             TO STDOUT (FORMAT binary)"
        );
        let decoding =
            Decoding { slot: &slot, wal_bytes: until.since(reader.confirmed), stop: &reader.closing.clone() };
        let connection = connect(&mut self.connection, reader, decoding.stop)?;
        let before = reader.volume;
        let copied = when_free(|| {
            if self.ahead.is_none() {
                reader.check_slot(connection)?;
            }
            self.temp_files.guard(connection, &decoding, |connection, growing| {
                copy_messages(connection, &statement, reader, growing)
            })
        })?;
        let Some(last_commit) = copied else {
            tracing::debug!("the chunk after {} would take too much of the server's disk", reader.read);
            *self = Self::default();
            reader.chunk_size.shrink();
            reader.restart();
            return Ok(ChunkEnd::TooLarge);
        };
        refuse_skipping(connection.take_notices())?;
        while !reader.offer()? {}
        let volume = reader.volume.since(before);
        let is_cut_short = volume.messages >= most_messages;
        reader.reach(if is_cut_short { last_commit } else { until.max(last_commit) });
        Ok(if is_cut_short { ChunkEnd::Count(volume) } else { ChunkEnd::Position(volume) })
    }

    /// Moves the slot to `durable`, and lets it release the WAL before that.
    pub fn confirm(&mut self, reader: &mut Reader, durable: Lsn) -> Result<()> {
        let slot = reader.settings.subscription.slot()?.clone();
        let done_ahead = self.ahead.take_if(|_| durable >= reader.read);
        // The end of a run must not cut this short.
        let connection = connect(&mut self.connection, reader, &reader.settings.stop)?;
        if let Some(copy) = done_ahead {
            copy.drop(connection)?;
        }
        // The restart position moves freely only through WAL that was confirmed before it is read. The protocol
        // confirms without reading, so one pass after it releases all that can be released.
        let safe = has_decoding_fixes(connection);
        if !safe || (durable.since(reader.confirmed) > SMALL_BACKLOG && reader.orders().may_report) {
            stream::confirm(reader, durable).or_else(|error| if safe { Ok(()) } else { Err(error) })?;
        }
        let options = arguments(reader);
        let statement = match safe {
            true => format!("SELECT pg_replication_slot_advance('{slot}', '{durable}')"),
            false => {
                format!("SELECT FROM pg_logical_slot_peek_binary_changes('{slot}', '{durable}', 1{options})")
            }
        };
        match when_free(|| reader.check_slot(connection).and_then(|()| connection.execute(&statement))) {
            Err(error) if error.sqlstate() == Some("42501") => stream::confirm(reader, durable)?,
            other => other
                .context(|| format!("the changes are stored, but the slot {slot} could not be moved on"))?,
        }
        reader.confirmed = durable;
        Ok(())
    }
}

fn give_up(reader: &mut Reader) -> Way {
    reader.bulk_from = Some(Instant::now() + BULK_PAUSE);
    Way::Stream
}

fn arguments(reader: &Reader) -> String {
    reader.options(false).iter().map(|(name, value)| format!(", '{name}', {}", sql::literal(value))).collect()
}

/// Returns where the last transaction among the messages ends.
fn copy_messages(
    connection: &mut Connection,
    statement: &str,
    reader: &mut Reader,
    growing: Growing,
) -> Result<Lsn> {
    let mut last_commit = Lsn::default();
    let mut before_first_row = Some(growing);
    connection.copy_out(statement, |row| {
        let mut row = Cursor::new(row);
        if before_first_row.take().is_some() {
            skip_copy_header(&mut row)?;
        }
        let message = match row.u16()? {
            1 => row.value().ok().flatten().filter(|_| row.rest().is_empty()),
            0xFFFF => return row.end(),
            _ => None,
        };
        let message =
            message.ok_or_else(|| Error::malformed("the server sent a malformed row of changes"))?;
        last_commit = reader.volume.count(message)?.unwrap_or(last_commit);
        if reader.push(&[message]) {
            let started = Instant::now();
            while !reader.offer()? {
                // The statement holds a snapshot and a temporary file on the server, and a stream does not.
                if started.elapsed() > STALLED && reader.orders().follow {
                    return Err(Error::refused("the journal is full").with_transient(Transient::Cancelled));
                }
            }
        }
        Ok(())
    })?;
    Ok(last_commit)
}
