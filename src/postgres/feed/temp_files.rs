//! Bounds the temporary file in which the server collects a chunk before it sends it.
//!
//! No argument of the decoding functions does: a message can have any size, and a compressed value can be 250 times
//! its WAL. Few roles may set `temp_file_limit`, and that would also refuse one large transaction. So a second session
//! measures the file while it grows, and cancels the statement.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use crate::model::{Error, ErrorKind, Result, Stop, Transient};
use crate::postgres::connection::{Connection, Endpoint};
use crate::postgres::setup::session;
use crate::schema::SlotName;

/// What the file may have besides its largest transaction. It leaves room for the cancellation within 512 MB.
const MOST_BYTES: u64 = 440_000_000;
/// More than a server decodes and writes in a second.
const FASTEST_GROWTH: f64 = 1.5e9;
/// Most statements are done before the first reading, and then need no second session.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
/// A server that takes longer for a reading would also take long to let that session in.
const SLOW_READING: Duration = Duration::from_millis(10);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// So little WAL is not worth a reading beforehand.
const LITTLE_WAL: u64 = 1 << 20;

/// A statement that is about to decode a slot.
pub(super) struct Decoding<'a> {
    pub slot: &'a SlotName,
    pub wal_bytes: u64,
    pub stop: &'a Stop,
}

/// Dropping it says that the first row has come, so that the file no longer grows.
pub(super) struct Growing {
    _alive: Sender<()>,
}

/// Watches one statement after another.
#[derive(Default)]
pub(super) struct TempFileWatch {
    connection: Option<Connection>,
    gauge: Option<Gauge>,
}

/// How the file can be measured on this server, by this role.
#[derive(Clone, Copy)]
struct Gauge {
    /// Otherwise all growth of the tablespaces is taken for the file's, which any role may measure.
    may_list_files: bool,
    /// Before 15 the count of decoded transactions comes too late.
    counts_transactions: bool,
}

#[derive(Clone, Copy)]
struct Reading {
    bytes: u64,
    /// How many the slot has decoded.
    transactions: Option<u64>,
    took: Duration,
}

/// What the readings say of the file.
#[derive(Default)]
struct Growth {
    last: Option<Reading>,
    total: u64,
    /// Since a transaction last ended.
    current_transaction: u64,
    largest_transaction: u64,
    quickest_reading: Option<Duration>,
}

impl TempFileWatch {
    /// Has `decode` run the statement. `None` if that has been cancelled for the size of its file.
    pub fn guard<T>(
        &mut self,
        connection: &mut Connection,
        decoding: &Decoding<'_>,
        decode: impl FnOnce(&mut Connection, Growing) -> Result<T>,
    ) -> Result<Option<T>> {
        let endpoint = connection.endpoint().clone();
        let growth = self.prepare(connection, decoding).map_err(unwatched)?;
        let cancelled = decoding.stop.child();
        connection.set_stop(&cancelled);
        let (alive, growing) = mpsc::channel();
        std::thread::scope(|scope| {
            let watch = || {
                let fits = self.watch(&endpoint, decoding, growth, growing);
                if !matches!(fits, Ok(true)) {
                    cancelled.request();
                }
                fits
            };
            let watcher = std::thread::Builder::new().name("temp-files".into()).spawn_scoped(scope, watch)?;
            let decoded = decode(connection, Growing { _alive: alive });
            let fits = watcher.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            if fits.map_err(unwatched)? { decoded.map(Some) } else { Ok(None) }
        })
    }

    fn prepare(&mut self, connection: &mut Connection, decoding: &Decoding<'_>) -> Result<Growth> {
        let mut growth = Growth::default();
        if decoding.wal_bytes > LITTLE_WAL {
            let reading = Gauge::find(&mut self.gauge, connection)?.read(connection, decoding.slot)?;
            if reading.took > SLOW_READING && self.connection.is_none() {
                self.connection = Some(session(connection.endpoint(), decoding.stop)?);
            }
            growth.add(reading);
        }
        Ok(growth)
    }

    /// Says whether the file has stayed within its bound.
    fn watch(
        &mut self,
        endpoint: &Endpoint,
        decoding: &Decoding<'_>,
        mut growth: Growth,
        growing: Receiver<()>,
    ) -> Result<bool> {
        let Decoding { slot, stop, .. } = *decoding;
        let mut pause = FIRST_PAUSE;
        while growing.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let connection = match &mut self.connection {
                Some(connection) => connection,
                none => none.insert(session(endpoint, stop)?),
            };
            growth.add(Gauge::find(&mut self.gauge, connection)?.read(connection, slot)?);
            let Some(time_left) = growth.time_left() else {
                // Quicker than the cancellation from the statement's own connection, which follows in any case.
                let _ = connection.execute(&format!(
                    "SELECT pg_cancel_backend(active_pid) FROM pg_replication_slots WHERE slot_name = '{slot}'"
                ));
                return Ok(false);
            };
            pause = time_left.max(SHORTEST_PAUSE);
        }
        Ok(true)
    }
}

/// A statement that cannot be watched is not run, and the protocol takes over.
fn unwatched(error: Error) -> Error {
    if error.kind() == ErrorKind::Interrupted {
        return error;
    }
    Error::refused(format!("the server's temporary files cannot be measured: {}", error.message()))
        .with_transient(Transient::Cancelled)
}

impl Gauge {
    fn find(known: &mut Option<Self>, connection: &mut Connection) -> Result<Self> {
        if let Some(gauge) = known {
            return Ok(*gauge);
        }
        let row = connection.query_one("SELECT has_function_privilege('pg_ls_tmpdir(oid)', 'EXECUTE')")?;
        let counts_transactions = connection.server_version() >= 150_000;
        Ok(*known.insert(Self { may_list_files: row.flag(0)?, counts_transactions }))
    }

    fn read(self, connection: &mut Connection, slot: &SlotName) -> Result<Reading> {
        let (files, size) = match self.may_list_files {
            true => ("JOIN pg_ls_tmpdir(t.oid) ON name LIKE 'pgsql_tmp' || active_pid || '.%'", "size"),
            false => ("", "pg_tablespace_size(t.oid)"),
        };
        let transactions = match self.counts_transactions {
            true => "(pg_stat_get_replication_slot(slot_name)).total_txns",
            false => "NULL",
        };
        let statement = format!(
            "SELECT (SELECT coalesce(sum({size}), 0)::int8 FROM pg_tablespace AS t {files}
                     WHERE t.oid = (SELECT dattablespace FROM pg_database WHERE datname = current_database())
                        OR (current_setting('temp_tablespaces') <> '' AND spcname <> 'pg_global'
                            AND has_tablespace_privilege(t.oid, 'CREATE'))),
                    {transactions}
             FROM pg_replication_slots WHERE slot_name = '{slot}'"
        );
        let started = Instant::now();
        let rows = connection.query_within(&statement, ANSWER_TIMEOUT)?;
        let row = rows.first().ok_or_else(|| Error::refused(format!("the slot {slot} is missing")))?;
        Ok(Reading { bytes: row.get(0)?, transactions: row.optional(1)?, took: started.elapsed() })
    }
}

impl Growth {
    fn add(&mut self, reading: Reading) {
        self.quickest_reading =
            Some(self.quickest_reading.map_or(reading.took, |took| took.min(reading.took)));
        let Some(last) = self.last.replace(reading) else { return };
        // What others remove from a tablespace hides nothing that comes later.
        let grown = reading.bytes.saturating_sub(last.bytes);
        let is_same_transaction = reading.transactions.is_some() && reading.transactions == last.transactions;
        self.total += grown;
        self.current_transaction = if is_same_transaction { self.current_transaction + grown } else { 0 };
        self.largest_transaction = self.largest_transaction.max(self.current_transaction);
    }

    /// How long the file can go without a reading. `None` if it must not grow any more.
    fn time_left(&self) -> Option<Duration> {
        let room = MOST_BYTES.checked_sub(self.total - self.largest_transaction)?;
        Duration::from_secs_f64(room as f64 / FASTEST_GROWTH).checked_sub(self.quickest_reading?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a file may go on growing after readings of so many megabytes and transactions.
    fn may_grow(readings: &[(u64, Option<u64>)], took: Duration) -> bool {
        let mut growth = Growth::default();
        for &(megabytes, transactions) in readings {
            growth.add(Reading { bytes: megabytes * 1_000_000, transactions, took });
        }
        growth.time_left().is_some()
    }

    #[test]
    fn the_bound_is_for_what_a_file_has_besides_its_largest_transaction() {
        let may_grow = |readings: &[_]| may_grow(readings, Duration::ZERO);
        assert!(may_grow(&[(9000, Some(0)), (9400, Some(50))]));
        assert!(!may_grow(&[(9000, Some(0)), (9400, Some(50)), (9450, Some(60))]));
        assert!(may_grow(&[(0, Some(0)), (100, Some(5)), (900, Some(5)), (5000, Some(5)), (5200, Some(9))]));
        assert!(!may_grow(&[(0, Some(0)), (900, Some(0)), (1000, Some(1)), (1400, Some(1))]));
        assert!(!may_grow(&[(0, None), (450, None)]));
        assert!(!may_grow(&[(9000, None), (9300, None), (100, None), (300, None)]));
    }

    #[test]
    fn slow_readings_leave_less_room() {
        assert!(may_grow(&[(0, None), (250, None)], Duration::from_millis(100)));
        assert!(!may_grow(&[(0, None), (300, None)], Duration::from_millis(100)));
    }
}
