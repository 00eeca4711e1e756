//! When the engine commits, and the commit itself.

use std::time::{Duration, Instant};

use super::engine::Engine;
use crate::lake::Writer;
use crate::model::{Error, ErrorKind, Lsn, Result};
use crate::postgres::Watermark;

/// The transactions of one commit are listed in memory.
pub(super) const MOST_TRANSACTIONS: usize = 1_000_000;
/// With nothing to store, a commit still lets the slot move on, and extends the history.
pub(super) const IDLE_INTERVAL: Duration = Duration::from_secs(60);
/// More WAL than an idle server writes by itself. It is let go sooner, but ever less often while it keeps coming.
const NEIGHBOURS_WAL: u64 = 8 << 10;
/// A follower commits when it has read this much of the journal, or a quarter of its limit.
const CHECKPOINT_BYTES: u64 = 256 << 20;

/// For a session that ends with an error: Iceberg is not to lack the lake's commits for as long as the source is away.
pub(super) fn end_iceberg_wait(writer: &mut Writer, error: &Error) {
    if error.kind() != ErrorKind::Fenced {
        // The error that is being reported matters more, and the next run makes up for this.
        let _ = writer.end_iceberg_wait();
    }
}

impl Engine<'_> {
    /// The position that a `verify` waits for.
    pub fn wanted(&mut self) -> Option<Lsn> {
        let is_local = self.writer.lake.store.local_root().is_some();
        if self.wanted.1.elapsed() >= Duration::from_millis(if is_local { 100 } else { 3000 }) {
            self.wanted = (self.writer.lake.wanted(), Instant::now());
        }
        self.wanted.0.filter(|&wanted| wanted > self.committed)
    }

    /// Whether a follower must commit before its time: for a `verify`, for a purge, or to make room in the journal.
    pub fn is_pressed(&mut self) -> bool {
        let Some(live) = self.message_source.live().cloned() else { return false };
        let position = self.applier.position;
        let mut state = live.state.lock();
        let is_last = position >= state.end;
        state.hungry = is_last
            && (!self.awaited.is_empty()
                || self.copies.results.iter().any(|result| result.position > position));
        let is_full = state.full && is_last && position > self.committed;
        drop(state);
        let is_large = self.message_source.bytes() - self.committed_bytes
            >= CHECKPOINT_BYTES.min(live.settings.limit / 4);
        let has_reason = position > self.committed
            && (is_full || is_large || self.wanted().is_some_and(|wanted| wanted <= position));
        self.awaited.is_empty() && (has_reason || self.compaction.wants_commit)
    }

    pub fn is_batch_full(&self) -> bool {
        let full = self.request.batch_rows.is_some_and(|most| self.applier.changes >= most)
            || self.applier.transactions.len() >= MOST_TRANSACTIONS;
        full && self.awaited.is_empty()
    }

    /// Where the stream stands, and the time up to which that is complete.
    pub fn reached(&mut self) -> Watermark {
        let lsn = self.applier.position;
        while let Some(moment) = self.ahead.pop_front_if(|moment| moment.lsn <= lsn) {
            self.passed.time = self.passed.time.max(moment.time);
        }
        Watermark { lsn, time: self.passed.time }
    }

    /// Checks the catalog, and commits unless a migration is awaited, or with `insist` off, nothing is worth it.
    /// Says whether everything up to the stream's position is in the lake.
    pub fn settle(&mut self, insist: bool) -> Result<bool> {
        self.check_catalog()?;
        // A column that is to become text makes the next check copy its table.
        while self.writer.note_outgrown_decimals()? {
            self.check_catalog()?;
        }
        self.last_check = Instant::now();
        if !self.awaited.is_empty() || !(insist || self.is_worth_a_commit()) {
            return Ok(false);
        }
        if !self.request.follow && self.applier.position >= self.shown {
            self.writer.metadata.journal = None;
        }
        self.commit()?;
        match self.copies.failure.take_if(|_| self.request.follow) {
            Some(failure) => Err(failure),
            None => Ok(true),
        }
    }

    pub fn has_news(&self) -> bool {
        let has_rows = || {
            self.writer
                .pending_commits
                .iter()
                .any(|pending_commit| !pending_commit.table.header.based.is_empty())
        };
        !self.applier.transactions.is_empty()
            || (self.writer.is_dirty() && (self.writer.lake.state.reached().is_some() || has_rows()))
    }

    pub fn is_worth_a_commit(&self) -> bool {
        self.has_news() || self.is_idle_commit_due()
    }

    pub fn is_idle_commit_due(&self) -> bool {
        self.last_commit.elapsed()
            >= match self.applier.position.since(self.committed) {
                0 => 5 * IDLE_INTERVAL,
                NEIGHBOURS_WAL.. if self.writer.lake.state.reached().is_some() => self.idle_pause,
                _ => IDLE_INTERVAL,
            }
    }

    /// The pending commits must be flushed, and known to fit the catalog.
    pub fn commit(&mut self) -> Result<()> {
        let reached = self.reached();
        let is_neighbours = !self.has_news() && reached.lsn.since(self.committed) >= NEIGHBOURS_WAL;
        self.idle_pause =
            if is_neighbours { IDLE_INTERVAL.min(2 * self.idle_pause) } else { Duration::from_secs(1) };
        let is_last = !self.request.follow && reached.lsn >= self.goal && self.copies.copier.is_none();
        self.compaction.deliver(self.writer, reached.lsn, is_last)?;
        let commit = self.writer.commit(Some(reached), &self.applier.transactions)?;
        if self.request.follow && commit.changes + commit.rows_copied > 0 {
            let (position, changes, rows_copied) = (reached.lsn, commit.changes, commit.rows_copied);
            tracing::info!(%position, changes, rows_copied, "committed {position} (changes: {changes}, rows copied: {rows_copied})");
        }
        self.message_source.confirm(reached.lsn);
        self.monitor.count_commit(self.writer);
        (self.committed, self.last_commit, self.committed_bytes) =
            (reached.lsn, Instant::now(), self.message_source.bytes());
        self.commits += 1;
        self.applier.committed();
        if (self.compaction.has_started || commit.changes > 0) && !is_last && !self.control.stop.requested() {
            self.compaction.start(self.writer)?;
        }
        Ok(())
    }
}
