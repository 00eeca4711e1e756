//! Reads scans on one connection, in pieces that each keep their lock for a moment.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::decode::decode;
use super::guard::{Names, Verdict, guard_without_names};
use super::pace::{PIECE_TIMEOUT, Pace};
use super::parcel::{Messages, Parcel};
use super::setback::{Setback, with_read_hint};
use super::statement::{Format, Pages, Scan, ScanSource};
use super::suspension;
use super::watcher::Watcher;
use crate::model::{Error, ErrorKind, RateLimit, Result, Stop, Transient};
use crate::postgres::snapshot::{LOCK_BRIEFLY, LockWait, RELEASE_LOCKS, is_lock_conflict};
use crate::postgres::{Connection, Row};
use crate::types::Rows;

/// How often a statement that cannot be made shorter gives way to other sessions, before the read fails.
const MOST_CANCELLATIONS: u32 = 20;
/// A round trip up to this costs nothing beside a piece.
const NEAR: Duration = Duration::from_millis(2);
/// How often a name may lead nowhere although the guard, a moment later, finds it in place.
const MOST_MISSES: u32 = 3;
/// A server process that waits to send notices no timeout of its own. So if we are suspended or cut off in the middle of a
/// piece, its system ends the connection, and with it the lock.
const END_IF_SILENT: &str = "SET LOCAL tcp_user_timeout = '10s';";

/// Reads scans on a connection that sees their snapshot.
pub struct Reader<'a> {
    pub(super) connection: &'a mut Connection,
    pub(super) watcher: &'a Watcher,
    /// The server process.
    pub(super) pid: u32,
    pub(super) rate: RateLimit,
    /// Ends the present scan, and leaves the connection usable.
    pub(super) stop: Stop,
    /// A locked table fails at once, since the caller has been given nothing and has other work.
    pub(super) can_put_off: bool,
    lock_patience: Option<Duration>,
    pace: Pace,
    /// The source of the last scan, which `names` are for.
    source: Option<Arc<ScanSource>>,
    pub(super) names: Names,
    /// Their memory serves one piece after another.
    parcels: [Parcel; 2],
}

/// How one try of a statement has ended, unless it has failed for good.
#[derive(PartialEq)]
pub(super) enum Attempt {
    Done,
    /// It took too long, or another session was waiting for it.
    Cancelled,
    /// It can be tried again as it is.
    Again,
}

/// What the tries of one statement have met with.
#[derive(Default)]
pub(super) struct Retries {
    lock_wait: LockWait,
    cancellations: u32,
    misses: u32,
}

impl<'a> Reader<'a> {
    /// The connection must be past the savepoint of [`RELEASE_LOCKS`].
    pub(in crate::postgres) fn new(
        connection: &'a mut Connection,
        watcher: &'a Watcher,
        rate: RateLimit,
        lock_patience: Option<Duration>,
    ) -> Result<Self> {
        let asked = Instant::now();
        let pid = connection.query_one(&format!("{RELEASE_LOCKS} SELECT pg_backend_pid()"))?.get(0)?;
        let mut round_trip = asked.elapsed();
        if round_trip > NEAR {
            // A new or busy server process is slow to answer once.
            let asked = Instant::now();
            connection.execute("")?;
            round_trip = round_trip.min(asked.elapsed());
        }
        Ok(Self {
            stop: connection.stop().clone(),
            connection,
            watcher,
            pid,
            pace: Pace::new(round_trip, rate.burst()),
            rate,
            can_put_off: false,
            lock_patience,
            source: None,
            names: Names::default(),
            parcels: Default::default(),
        })
    }

    /// Passes the rows to `each`, in batches and in the order in which they are stored. No table is locked while it
    /// waits for `each`. An error may be a [`Setback`].
    pub fn read(&mut self, scan: &Scan, each: impl FnMut(Rows) -> Result<()>) -> Result<()> {
        decode(&scan.label, &scan.columns, each, |messages| self.receive(scan, Format::Binary, messages))
            .map_err(|error| self.explain_invalid_text(scan, error))
    }

    /// As [`Self::read`], but gives lines of `COPY`'s text, without their ends.
    pub fn read_text(&mut self, scan: &Scan, each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.receive_lines(scan, each).map_err(|error| self.explain_invalid_text(scan, error))
    }

    pub(super) fn receive_lines(
        &mut self,
        scan: &Scan,
        mut each: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let partial = || Error::malformed(format!("cannot read {}: its COPY sent part of a row", scan.label));
        self.receive(scan, Format::Text, &mut |message| {
            message.map_or(Ok(()), |line| each(line.strip_suffix(b"\n").ok_or_else(partial)?))
        })
    }

    fn receive(&mut self, scan: &Scan, format: Format, each: Messages<'_>) -> Result<()> {
        if self.source.as_ref().is_none_or(|source| !Arc::ptr_eq(source, &scan.source)) {
            self.source = Some(Arc::clone(&scan.source));
            self.names = Names::of(scan);
            self.pace.begin_table();
        }
        scan.leaf().map_or(Ok(()), |leaf| leaf.lock_use.check(&scan.label, &leaf.root_name))?;
        self.names.check_columns(scan)?;
        if scan.is_streamed() {
            return self.stream(scan, format, each);
        }
        let [mut ready, mut next] = std::mem::take(&mut self.parcels);
        let mut rest = match scan.pages.filter(|_| !scan.is_brief) {
            Some(pages) => self.fetch_pages(scan, format, pages, &mut ready)?,
            None => self.fetch_brief(scan, format, &mut ready).map(|()| None)?,
        };
        while let Some(pages) = rest {
            rest = self.beside(
                |reader| reader.fetch_pages(scan, format, pages, &mut next),
                |stop| ready.deliver(stop, each),
            )?;
            std::mem::swap(&mut ready, &mut next);
        }
        ready.deliver(&self.stop, each)?;
        self.parcels = [ready, next];
        Ok(())
    }

    /// Runs `fetch` on a thread of its own, so that the socket is read however long `deliver` takes.
    pub(super) fn beside<T: Send>(
        &mut self,
        fetch: impl FnOnce(&mut Self) -> Result<T> + Send,
        deliver: impl FnOnce(&Stop) -> Result<()>,
    ) -> Result<T> {
        let abandoned = self.stop.child();
        let stop = std::mem::replace(&mut self.stop, abandoned.clone());
        let outcome = std::thread::scope(|scope| {
            let fetching = scope.spawn(|| fetch(self));
            let delivered = deliver(&stop).inspect_err(|_| abandoned.request());
            let fetched = fetching.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            delivered.and(fetched)
        });
        self.stop = stop;
        outcome
    }

    /// Fills the parcel with the rows of a scan that is one short statement.
    fn fetch_brief(&mut self, scan: &Scan, format: Format, parcel: &mut Parcel) -> Result<()> {
        let mut retries = Retries::default();
        loop {
            let started = Instant::now();
            let copy = scan.copy(&self.names, scan.pages, format);
            match self.try_pieces(scan, &[copy], true, parcel, &mut retries)? {
                Attempt::Done => return self.stop.sleep(self.rate.charge(parcel.bytes, started)),
                Attempt::Cancelled => retries.note_cancellation(scan)?,
                Attempt::Again => {}
            }
        }
    }

    /// Fills the parcel with the rows of some of `pages`, from their start. Gives the pages that are left.
    fn fetch_pages(
        &mut self,
        scan: &Scan,
        format: Format,
        mut pages: Pages,
        parcel: &mut Parcel,
    ) -> Result<Option<Pages>> {
        let size = scan.size();
        let mut retries = Retries::default();
        loop {
            let left = size.count(pages);
            let request = self.pace.request(size.page_weight(), left);
            let rest =
                (request.pages < left).then_some(Pages { start: pages.start + request.pages, ..pages });
            let asked = Pages { end: rest.map(|rest| rest.start).or(pages.end), ..pages };
            let copy = |piece| scan.copy(&self.names, Some(piece), format);
            let copies: Vec<String> = size.divide(asked, request.pieces).map(copy).collect();
            let started = Instant::now();
            match self.try_pieces(scan, &copies, self.pace.needs_watcher(), parcel, &mut retries)? {
                Attempt::Done => {
                    self.pace.note_success(request, parcel.bytes, started.elapsed());
                    // The server may have read much more than it has sent.
                    let read = parcel.bytes.max(request.pages * size.page_bytes);
                    return self.stop.sleep(self.rate.charge(read, started)).map(|()| rest);
                }
                Attempt::Cancelled => {
                    if request.is_least() && self.pace.needs_watcher() {
                        retries.note_cancellation(scan)?;
                    }
                    self.pace.note_cancelled(request);
                    if asked.end.is_none() {
                        pages = self.closed(scan, pages)?;
                    }
                }
                Attempt::Again => self.pace.note_interrupted(),
            }
        }
    }

    /// Gives an end to pages that reach the table's, which may lie far beyond the one that was planned. No row of the
    /// snapshot comes later. If the table has another file by now, the guard of the next piece says so.
    fn closed(&mut self, scan: &Scan, pages: Pages) -> Result<Pages> {
        let Some(&(oid, _)) = scan.leaf().and_then(|leaf| leaf.files.first()) else { return Ok(pages) };
        let query = format!("{LOCK_BRIEFLY} SELECT coalesce(pg_relation_size({oid}), 0); {RELEASE_LOCKS}");
        match self.connection.query_one(&query) {
            Err(error) if is_lock_conflict(&error) => self.connection.execute(RELEASE_LOCKS).map(|()| pages),
            row => {
                let end = row?.get::<u64>(0)? / scan.size().page_bytes.max(1);
                Ok(Pages { end: Some(end.max(pages.start)), ..pages })
            }
        }
    }

    /// Runs each `COPY`, checks it and releases its locks, all in one round trip.
    fn try_pieces(
        &mut self,
        scan: &Scan,
        copies: &[String],
        is_watched: bool,
        parcel: &mut Parcel,
        retries: &mut Retries,
    ) -> Result<Attempt> {
        self.stop.check()?;
        let timeout = if is_watched { 0 } else { PIECE_TIMEOUT.as_millis() };
        let limits = format!("{LOCK_BRIEFLY} SET LOCAL statement_timeout = {timeout}; {END_IF_SILENT}");
        let guard = self.names.guard(scan);
        let piece = |copy: &String| format!("{limits} {} {copy} {guard} {RELEASE_LOCKS}", scan.settings);
        let statements: String = copies.iter().map(piece).collect();
        parcel.clear();
        let running = suspension::put_off();
        let started = Instant::now();
        let watch = is_watched.then(|| self.watcher.watch(self.pid));
        let answer = self.connection.copy_out_with_rows(&statements, |message| parcel.push(message));
        let may_be_cancelled = watch.map_or_else(|| started.elapsed() >= PIECE_TIMEOUT, |watch| watch.end());
        drop(running);
        self.judge(scan, answer, may_be_cancelled, retries)
    }

    /// Judges statements whose rows are those of their guards. If the table is locked, this pauses before the next try.
    pub(super) fn judge(
        &mut self,
        scan: &Scan,
        answer: Result<Vec<Row>>,
        may_be_cancelled: bool,
        retries: &mut Retries,
    ) -> Result<Attempt> {
        let error = match answer {
            Ok(rows) => {
                if rows.is_empty() {
                    return Err(Error::malformed("the server answered with no row"));
                }
                for guard in &rows {
                    if self.names.judge(scan, guard)? == Verdict::Renamed {
                        return Ok(Attempt::Again);
                    }
                }
                self.can_put_off = false;
                return Ok(Attempt::Done);
            }
            Err(error) => error,
        };
        let failure = |error: Error| match Setback::of(&error) {
            Some(_) => error,
            None => with_read_hint(error.context(format!("cannot read {}", scan.label))),
        };
        if self.connection.execute(RELEASE_LOCKS).is_err() || error.kind() != ErrorKind::Server {
            return Err(failure(error));
        }
        if is_lock_conflict(&error) {
            if self.can_put_off || retries.lock_wait.has_lasted(self.lock_patience) {
                return Err(Setback::locked(&scan.label));
            }
            return self.stop.sleep(retries.lock_wait.next_pause(&scan.label)).map(|()| Attempt::Again);
        }
        if may_be_cancelled && error.sqlstate() == Some("57014") {
            return Ok(Attempt::Cancelled);
        }
        let guard = self.connection.query_one(&guard_without_names(scan));
        // Also if the guard has failed, as without the right to use the schema, since other tables are read next.
        let released = self.connection.execute(RELEASE_LOCKS);
        let guard = guard.and_then(|guard| released.map(|()| guard)).map_err(failure)?;
        if self.names.judge(scan, &guard)? == Verdict::Renamed {
            return Ok(Attempt::Again);
        }
        // No such table, schema or column.
        let is_miss = scan.is_shared() && matches!(error.sqlstate(), Some("42P01" | "3F000" | "42703"));
        retries.misses += 1;
        if is_miss && retries.misses < MOST_MISSES { Ok(Attempt::Again) } else { Err(failure(error)) }
    }
}

impl Retries {
    /// Counts a cancellation of a statement that cannot be made shorter.
    pub fn note_cancellation(&mut self, scan: &Scan) -> Result<()> {
        self.cancellations += 1;
        self.lock_wait = LockWait::default();
        if self.cancellations < MOST_CANCELLATIONS {
            tracing::info!("the read of {} has given way, and starts again", scan.label);
            return Ok(());
        }
        Err(Error::refused(format!(
            "cannot read {}: it takes longer than the time between other sessions' exclusive locks, and has given way to {MOST_CANCELLATIONS}",
            scan.label
        ))
        .hint("Try again when the migrations have ended.")
        .with_transient(Transient::Blocked))
    }
}
