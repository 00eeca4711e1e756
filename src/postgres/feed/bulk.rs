//! Reads a slot in chunks through SQL, which costs the server a quarter of what the replication protocol does.

use std::time::{Duration, Instant};

use super::reader::{Reader, refuse_skipping, verbatim};
use super::stream;
use crate::model::{Context, Cursor, Error, Lsn, Result, Stop, Transient, sql};
use crate::postgres::connection::Connection;
use crate::postgres::setup::session;
use crate::postgres::slot::when_free;
use crate::postgres::system::{FLUSHED, has_decoding_fixes};
use crate::schema::SlotName;
use crate::schema::pgoutput::commit_end;
use crate::types::skip_copy_header;

/// So little WAL that reading it twice does not matter.
pub(super) const SMALL_BACKLOG: u64 = 16 << 20;
/// The server writes a chunk to a temporary file before it sends it, so both bound that file.
const CHUNK_MESSAGES: u64 = 1 << 20;
const CHUNK_WAL: u64 = 2 << 30;
/// A whole span of WAL with fewer messages holds a huge transaction, or other people's work. The protocol
/// then costs no more, and reads nothing twice.
pub(super) const SPARSE: u64 = 20_000;
/// A follower whose consumer takes nothing for this long turns to the protocol.
const STALLED: Duration = Duration::from_secs(60);

/// The SQL transport's session.
#[derive(Default)]
pub(super) struct Bulk {
    connection: Option<Connection>,
    /// A temporary copy of the slot. Consuming it confirms nothing, so the next chunk can be decoded while
    /// the last is still being stored.
    ahead: Option<SlotName>,
}

impl Bulk {
    fn connection(&mut self, reader: &Reader, stop: &Stop) -> Result<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => verbatim(session(&reader.settings.endpoint, stop)?)?,
        };
        let connection = self.connection.insert(connection);
        connection.set_stop(stop);
        Ok(connection)
    }

    pub fn flushed(&mut self, reader: &Reader) -> Result<Lsn> {
        self.connection(reader, &reader.closing)?.query_one(&format!("SELECT {FLUSHED}"))?.get(0)
    }

    /// Reads towards `goal`, which has been flushed, and says whether another chunk would pay.
    pub fn chunk(&mut self, reader: &mut Reader, goal: Lsn) -> Result<bool> {
        let slot = reader.settings.subscription.slot()?.clone();
        if self.ahead.is_none() && goal.since(reader.confirmed) > SMALL_BACKLOG {
            // A copy would not wait for those standbys, and the lake could get ahead of the next primary.
            let guarded = "SELECT coalesce(current_setting('synchronized_standby_slots', true), '') <> ''";
            if self.connection(reader, &reader.closing)?.query_one(guarded)?.flag(0)? {
                return Ok(false);
            }
            let copy = SlotName::random("pg_arrow_ahead")?;
            let statement = format!("SELECT pg_copy_logical_replication_slot('{slot}', '{copy}', true)");
            self.connection(reader, &reader.closing)?.execute(&statement)?;
            self.ahead = Some(copy);
        }
        let ahead = self.ahead.clone();
        let (verb, from) = ahead.as_ref().map_or(("peek", &slot), |copy| ("get", copy));
        let until = goal.min(Lsn(reader.read.0.saturating_add(CHUNK_WAL)));
        let options = arguments(reader);
        let statement = format!(
            "COPY (SELECT data FROM pg_logical_slot_{verb}_binary_changes('{from}', '{until}', {CHUNK_MESSAGES}{options}))
             TO STDOUT (FORMAT binary)"
        );
        let connection = self.connection(reader, &reader.closing)?;
        let (count, last_commit) = when_free(|| copy_messages(connection, &statement, reader))?;
        refuse_skipping(connection.take_notices())?;
        while !reader.offer()? {}
        let cut_short = count >= CHUNK_MESSAGES;
        reader.reach(if cut_short { last_commit } else { until.max(last_commit) });

        let Some(copy) = ahead.filter(|_| reader.read < goal) else {
            // A peek starts at the same place each time, so one that was cut short would get no further.
            return Ok(self.ahead.is_some() || !cut_short);
        };
        // Each chunk reads again from the slot's restart position, which an old open transaction holds back.
        let again = copy
            .inspect(self.connection(reader, &reader.closing)?)?
            .map_or(0, |slot| reader.read.since(slot.restart));
        Ok(count >= SPARSE && again < 2 * CHUNK_WAL)
    }

    /// Moves the slot to `durable`, and lets it release the WAL before that.
    pub fn confirm(&mut self, reader: &mut Reader, durable: Lsn) -> Result<()> {
        let slot = reader.settings.subscription.slot()?.clone();
        let done_ahead = self.ahead.take_if(|_| durable >= reader.read);
        // The end of a run must not cut this short.
        let connection = self.connection(reader, &reader.settings.stop)?;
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
        match when_free(|| connection.execute(&statement)) {
            Err(error) if error.sqlstate() == Some("42501") => stream::confirm(reader, durable)?,
            other => other
                .context(|| format!("the changes are stored, but the slot {slot} could not be moved on"))?,
        }
        reader.confirmed = durable;
        Ok(())
    }
}

fn arguments(reader: &Reader) -> String {
    reader.options(false).iter().map(|(name, value)| format!(", '{name}', {}", sql::literal(value))).collect()
}

/// Returns how many messages came, and where the last transaction among them ends.
fn copy_messages(connection: &mut Connection, statement: &str, reader: &mut Reader) -> Result<(u64, Lsn)> {
    let mut count = 0;
    let mut last_commit = Lsn::default();
    let mut has_header = true;
    connection.copy_out(statement, |row| {
        let mut row = Cursor::new(row);
        if std::mem::take(&mut has_header) {
            skip_copy_header(&mut row)?;
        }
        let message = match row.u16()? {
            1 => row.value().ok().flatten().filter(|_| row.rest().is_empty()),
            0xFFFF => return row.end(),
            _ => None,
        };
        let message =
            message.ok_or_else(|| Error::malformed("the server sent a malformed row of changes"))?;
        last_commit = commit_end(message)?.unwrap_or(last_commit);
        count += 1;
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
    Ok((count, last_commit))
}
