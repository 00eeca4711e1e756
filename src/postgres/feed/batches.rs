//! Follows a busy slot in batches through SQL, while nobody needs its changes at once.
//!
//! A WAL sender wakes for each commit, and writes each message by itself. A batch does neither, but reads the WAL again
//! from the slot's restart position, which is usually 15 to 30 seconds back.

use std::time::{Duration, Instant};

use super::bulk::{Bulk, ChunkEnd, SMALL_BACKLOG};
use super::reader::{Reader, Way};
use super::volume::{Load, Volume};
use super::{Batching, Orders, stream};
use crate::model::{Lsn, Result};
use crate::postgres::system::has_decoding_fixes;

/// With changes needed more often than this, too much would be read again.
const SHORTEST_PERIOD: Duration = Duration::from_secs(1);
/// A batch is read after this long even if nobody asks for it, so that it stays small.
const LONGEST_PERIOD: Duration = Duration::from_secs(10);
/// A load is judged after this long.
const SAMPLE_TIME: Duration = Duration::from_secs(1);
/// How long a busy slot keeps to the protocol after batches have not paid, or were not possible.
const RETRY_PAUSE: Duration = Duration::from_secs(30);
/// Each call of a decoding function leaves some memory behind in its session. Old minor releases also register
/// callbacks anew, and fail after a few calls, so there each batch has its own session.
const BATCHES_PER_SESSION: u32 = 100;
/// Keeps most batches out of the server's temporary files.
const BATCH_SETTINGS: &str = "SET LOCAL work_mem = '32MB';";

/// Measures the load on a slot, one sample after another.
pub(super) struct Meter {
    since: Instant,
    volume: Volume,
    read: Lsn,
}

impl Meter {
    pub fn start(reader: &Reader) -> Self {
        Self { since: Instant::now(), volume: reader.volume, read: reader.read }
    }

    /// `None` until the sample is long enough.
    fn take_sample(&mut self, reader: &Reader) -> Option<Load> {
        let time = Some(self.since.elapsed()).filter(|time| *time >= SAMPLE_TIME)?;
        let start = std::mem::replace(self, Self::start(reader));
        Some(Load {
            time,
            volume: reader.volume.since(start.volume),
            wal_bytes: reader.read.since(start.read),
        })
    }

    /// For a stream, which asks again and again.
    pub fn would_batches_pay(&mut self, reader: &Reader, batching: Option<Batching>) -> bool {
        let Some((load, Batching { interval, held_bytes })) = self.take_sample(reader).zip(batching) else {
            return false;
        };
        let batches = load.time.div_duration_f64(interval.min(LONGEST_PERIOD));
        interval >= SHORTEST_PERIOD
            && reader.batches_from.is_some_and(|from| from <= Instant::now())
            && load.do_batches_pay((held_bytes as f64 * batches) as u64)
    }
}

/// The state of a feed that reads in batches.
pub(super) struct Batches {
    meter: Meter,
    /// The WAL that the batches of the meter's sample have read again.
    reread_bytes: u64,
    /// When the next is read at the latest.
    pub due: Instant,
    /// The server's settings have been found to allow them.
    is_allowed: bool,
    read_in_session: u32,
}

impl Batches {
    pub fn new(reader: &Reader) -> Self {
        Self {
            meter: Meter::start(reader),
            reread_bytes: 0,
            due: Instant::now(),
            is_allowed: false,
            read_in_session: 0,
        }
    }

    /// Confirms the slot or reads a batch, and says how to go on.
    pub fn step(mut self, bulk: &mut Bulk, reader: &mut Reader, orders: Orders) -> Result<Way> {
        if !self.is_allowed {
            return self.begin(bulk, reader);
        }
        let flushed = bulk.flushed(reader)?;
        let slot = reader.unmoved_slot(bulk.connection(reader)?)?;
        if orders.batching.is_none() {
            return Ok(Way::Chunks);
        } else if orders.durable > reader.confirmed {
            return confirm(bulk, reader, orders).map(|()| Way::Batches(self));
        }
        let goal = if orders.goal > reader.read { orders.goal } else { flushed };
        // A peek gives again all that the lake has yet to commit.
        let is_mostly_repeated =
            reader.read.since(reader.confirmed) > goal.since(reader.read).max(SMALL_BACKLOG);
        if is_mostly_repeated
            && !bulk.is_ahead()
            && !(may_keep_copy(bulk, reader)? && bulk.go_ahead(reader)?)
        {
            return Ok(give_up(reader));
        }
        self.reread_bytes += reader.read.since(bulk.restart_ahead(reader)?.unwrap_or(slot.restart));
        match bulk.read(reader, goal, BATCH_SETTINGS)? {
            ChunkEnd::TooLarge => return Ok(give_up(reader)),
            _ if reader.read < goal => return Ok(Way::Chunks),
            _ => self.due = Instant::now() + LONGEST_PERIOD,
        }
        self.read_in_session += 1;
        if self.read_in_session >= BATCHES_PER_SESSION || !has_decoding_fixes(bulk.connection(reader)?) {
            self.read_in_session = 0;
            *bulk = Bulk::default();
        }
        Ok(match self.meter.take_sample(reader) {
            Some(load) if !load.is_busy() => Way::Stream,
            Some(load) if !load.do_batches_pay(std::mem::take(&mut self.reread_bytes)) => give_up(reader),
            _ => Way::Batches(self),
        })
    }

    fn begin(self, bulk: &mut Bulk, reader: &mut Reader) -> Result<Way> {
        // A batch would wait for those standbys, and the server drops a slot that stays idle for its timeout.
        let unfit = format!(
            "SELECT FROM pg_settings WHERE CASE name WHEN 'synchronized_standby_slots' THEN setting <> ''
             WHEN 'idle_replication_slot_timeout' THEN setting::int8 BETWEEN 1 AND {} END",
            6 * LONGEST_PERIOD.as_secs()
        );
        if !bulk.connection(reader)?.query(&unfit)?.is_empty() {
            reader.batches_from = None;
            return Ok(Way::Stream);
        }
        reader.has_left_slot_inactive = true;
        Ok(Way::Batches(Self { due: Instant::now() + LONGEST_PERIOD, is_allowed: true, ..self }))
    }
}

fn give_up(reader: &mut Reader) -> Way {
    reader.batches_from = Some(Instant::now() + RETRY_PAUSE);
    Way::Stream
}

/// The protocol confirms without reading WAL, and the next peek moves the restart position on its way.
fn confirm(bulk: &mut Bulk, reader: &mut Reader, orders: Orders) -> Result<()> {
    if orders.may_report && !bulk.is_ahead() && stream::confirm(reader, orders.durable).is_ok() {
        reader.confirmed = orders.durable;
        return Ok(());
    }
    bulk.confirm(reader, orders.durable)
}

/// A copy of the slot lasts as long as its session, and must leave a slot free for a table's snapshot.
fn may_keep_copy(bulk: &mut Bulk, reader: &Reader) -> Result<bool> {
    let statement =
        "SELECT current_setting('max_replication_slots')::int - count(*) >= 2 FROM pg_replication_slots";
    let connection = bulk.connection(reader)?;
    Ok(has_decoding_fixes(connection) && connection.query_one(statement)?.flag(0)?)
}
