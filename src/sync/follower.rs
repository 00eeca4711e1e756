//! Following while the catalog does not change, and the ways in and out of that.
//!
//! In a calm the watch marks the journal, readers go up to its marks, and so does the engine. It can therefore
//! commit at any time without asking the server, and when the catalog changes, it commits at the last mark
//! first. So nothing that a migration does to the lake lies before what a reader has been given.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::engine::Engine;
use super::recorder::Live;
use crate::model::{Lsn, Result};
use crate::monitor::Activity;
use crate::postgres::{CatalogDigest, Watermark};

/// The digest leaves out what no row depends on, such as rights, so the catalog is surveyed now and then anyway.
const CATALOG_READ_INTERVAL: Duration = Duration::from_secs(60);
const LEAST_REST: Duration = Duration::from_millis(100);
/// How long a follower goes on after a signal, to take in what had committed before it.
const LAST_CALL: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub(super) struct Weather {
    /// The version of the lake with which the calm began.
    calm: Option<u64>,
    /// The digest before the last check, if that left nothing to do.
    quiet: Option<CatalogDigest>,
    /// A position past every change that the lake has seen in the catalog.
    until: Option<Lsn>,
    /// When the catalog was last surveyed for a calm, and how long the next catalog snapshot must wait.
    catalog_read_at: Option<(Instant, Duration)>,
    /// When `until` was last set.
    armed: Option<Instant>,
    /// A commit is due, and waits for a mark since then.
    due: Option<Instant>,
}

impl Weather {
    pub fn is_calm(&self) -> bool {
        self.calm.is_some()
    }

    /// To be called by each check. `is_same` says that it has found the catalog as the lake knew it.
    pub fn note(&mut self, quiet: Option<CatalogDigest>, is_same: bool) {
        self.until = self.until.filter(|_| is_same && quiet.is_some());
        self.quiet = quiet;
    }

    fn is_rested(&self) -> bool {
        self.catalog_read_at.is_none_or(|(at, rest)| at.elapsed() >= rest)
    }

    /// Whether a check now may begin a calm.
    pub fn may_clear(&self, position: Lsn) -> bool {
        self.until.is_some_and(|until| until <= position) && self.is_rested()
    }
}

impl Engine<'_> {
    /// A calm begins with a check that finds nothing, once the lake is past all that earlier ones have found.
    pub(super) fn clear_up(&mut self) -> Result<()> {
        let Some((digest, live)) = self.weather.quiet.take().zip(self.message_source.live().cloned()) else {
            return Ok(());
        };
        match self.weather.until {
            Some(until) if until <= self.applier.position && !self.has_news() => {
                let version = self.writer.lake.state.version();
                (self.weather.calm, self.weather.until) = (Some(version), None);
                self.weather.catalog_read_at = Some((Instant::now(), Duration::ZERO));
                live.becalm(digest, version);
            }
            Some(_) => {}
            None => {
                // A catalog that keeps changing must not make a commit of each change.
                let rest = self.request.interval.min(Duration::from_secs(1));
                self.weather.catalog_read_at =
                    self.weather.armed.replace(Instant::now()).map(|before| (before, rest));
                self.weather.until = Some(self.extend_goal(Lsn::default())?);
            }
        }
        Ok(())
    }

    /// Applies one frame that lies before the last mark, or waits for a mark, and commits when that is due.
    pub(super) fn pump_calm(&mut self) -> Result<()> {
        let Some(live) = self.message_source.live().cloned() else { return Ok(()) };
        let (position, interval) = (self.applier.position, self.request.interval);
        let left = interval.saturating_sub(self.last_check.elapsed());
        let is_asking = self.weather.due.is_some();
        let wait = if is_asking { Duration::from_millis(10) } else { left.min(Duration::from_millis(100)) };
        live.wait(wait, |state| state.mark.position > position || (is_asking && !state.poked));
        let state = live.state.lock();
        let (mark, end, stirred, poked, failure) =
            (state.mark, state.end, state.stirred, state.poked, state.failure.clone());
        let is_full = state.full;
        drop(state);
        if self.ahead.back().is_none_or(|last| last.time < mark.time) {
            self.ahead.push_back(Watermark { lsn: mark.position, time: mark.time });
        }
        if position < mark.position {
            let frame = self.message_source.read(position)?;
            self.take(&frame)?;
            if !self.weather.is_calm() {
                return Ok(());
            }
        }
        let (reached, at_mark) = (self.reached(), self.applier.position >= mark.position);
        if self.applier.transactions.is_empty() {
            self.monitor.note(|vitals| vitals.complete = Some(reached));
        }
        if let Some(failure) = failure.filter(|_| at_mark) {
            return self.commit_calm(false).and(Err(failure));
        }
        let is_stale =
            self.weather.catalog_read_at.is_some_and(|(at, _)| at.elapsed() >= CATALOG_READ_INTERVAL);
        if at_mark && (stirred || is_stale) && self.weather.is_rested() {
            return self.reconsider(&live);
        }
        if at_mark && !poked && end > mark.position && (is_full || self.wanted().is_some()) {
            live.poke();
        }
        if self.is_pressed() || (at_mark && self.applier.transactions.is_empty() && self.is_idle_commit_due())
        {
            return self.commit_calm(true);
        }
        match self.weather.due {
            None if self.last_check.elapsed() >= interval => {
                self.last_check = Instant::now();
                if end > mark.position {
                    live.poke();
                }
                self.weather.due = Some(Instant::now());
            }
            Some(due)
                if (at_mark && !poked) || due.elapsed() >= (interval / 4).min(Duration::from_millis(250)) =>
            {
                self.weather.due = None;
                return self.commit_calm(false);
            }
            _ => {}
        }
        Ok(())
    }

    /// If the stream does not bear the marks out, the catalog is checked after all.
    pub(super) fn commit_calm(&mut self, insist: bool) -> Result<()> {
        if !self.applier.is_clean(self.writer)? || self.writer.note_outgrown_decimals()? {
            self.unsettle();
            return self.settle(insist).map(drop);
        }
        if insist || !self.applier.transactions.is_empty() || self.is_idle_commit_due() {
            self.commit()?;
        }
        Ok(())
    }

    fn unsettle(&mut self) {
        self.shown =
            self.shown.max(self.message_source.live().map(|live| live.unsettle()).unwrap_or_default());
        (self.weather.calm, self.weather.due) = (None, None);
    }

    /// Ends the calm with a commit at its last mark.
    fn end_calm(&mut self, live: &Arc<Live>) -> Result<()> {
        let last = live.unsettle();
        self.shown = self.shown.max(last);
        while self.weather.is_calm() && self.applier.position < last {
            let frame = self.message_source.read(self.applier.position)?;
            self.take(&frame)?;
        }
        if self.weather.is_calm() {
            self.commit_calm(self.applier.position > self.committed)?;
        }
        self.unsettle();
        Ok(())
    }

    /// Most changes of the catalog are to something that the lake does not take.
    fn reconsider(&mut self, live: &Arc<Live>) -> Result<()> {
        let (started, passed) = (Instant::now(), live.state.lock().passed);
        let unchanged = self.is_catalog_unchanged()?;
        self.weather.catalog_read_at = Some((Instant::now(), (10 * started.elapsed()).max(LEAST_REST)));
        if let Some((digest, version)) = unchanged.zip(self.weather.calm) {
            // The digest may have changed again by the next heartbeat, and so for ever.
            live.mark(&mut live.state.lock(), passed, version)?;
            live.becalm(digest, version);
            return Ok(());
        }
        self.end_calm(live)?;
        self.settle(false).map(drop)
    }

    /// Commits what had committed before the signal, as far as that can be done quickly.
    pub(super) fn finish_following(&mut self) -> Result<()> {
        let (Some(live), started) = (self.message_source.live().cloned(), Instant::now()) else {
            return Ok(());
        };
        self.monitor.note(|vitals| vitals.activity = Activity::Stopped);
        let goal = match self.extend_goal(Lsn::default()) {
            Err(error) if self.weather.is_calm() => return self.end_calm(&live).and(Err(error)),
            other => other?,
        };
        self.shown = self.shown.max(live.unsettle());
        while self.applier.position < goal && started.elapsed() < LAST_CALL {
            // The last mark is committed by itself only if the catalog has changed since.
            if self.weather.is_calm() && self.applier.position >= self.shown {
                match self.is_catalog_unchanged()? {
                    Some(_) => self.unsettle(),
                    None => self.end_calm(&live)?,
                }
            }
            if let Some(frame) = self.message_source.next(self.applier.position, Duration::from_millis(20))? {
                self.take(&frame)?;
            }
        }
        self.unsettle();
        self.poll_copier()?;
        // The slot may have been confirmed for more than the lake is about to have.
        let is_drained =
            live.stop_confirming() <= self.applier.position && self.shown <= self.applier.position;
        self.writer.metadata.journal.take_if(|_| is_drained);
        self.settle(true).map(drop)
    }
}
