//! Moves WAL from the receiver into the archive, and confirms it once it is committed there.
//!
//! Commits that wait for us are served on this one thread, and those that come meanwhile share the next entry. A
//! backlog is packed and uploaded on others.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use super::batch::{Batch, WholeRecords};
use super::receiver::WalReceiver;
use super::session::{Clock, Session};
use crate::archive::format::{Action, Line};
use crate::model::{ErrorKind, Lsn, Result, Time};

const RANGE_BYTES: u64 = 8 << 20;
const UPLOADS: usize = 3;
/// How often the archive of an idle server learns that time has passed.
const HEARTBEAT: Duration = Duration::from_secs(10);
/// A commit that did not wait for its flush has had it after three rounds of the WAL writer, by default 600 ms.
const SETTLING_MICROSECONDS: i64 = 900_000;

/// Receives, stores and confirms the WAL of one session.
pub(super) struct Shipper<'scope, 'env> {
    scope: &'scope Scope<'scope, 'env>,
    session: &'env Session<'env>,
    receiver: WalReceiver,
    batch: Batch,
    first_base: Lsn,
    uploads: VecDeque<ScopedJoinHandle<'scope, Result<Action>>>,
    /// WAL has left the batch or the uploads, and is not committed. Nothing after it can be, nor any later time.
    has_lost_wal: bool,
    /// The archive's end and timeline, and when it last got an entry from here.
    end: Lsn,
    timeline: u32,
    committed: Instant,
    /// The most WAL that the server has been known to have.
    known: Lsn,
    /// A time at which all of that WAL had been received.
    caught_up_at: Option<Time>,
    /// An earlier time, by which every commit has been received.
    complete: Option<Time>,
}

impl<'scope, 'env> Shipper<'scope, 'env> {
    pub fn new(
        scope: &'scope Scope<'scope, 'env>,
        session: &'env Session<'env>,
        receiver: WalReceiver,
        first_base: Lsn,
    ) -> Result<Self> {
        let (batch, end, timeline) =
            session.current(|last| (Batch::after(last), last.end, last.line.timeline))?;
        Ok(Self {
            scope,
            session,
            receiver,
            batch: batch?,
            first_base,
            uploads: VecDeque::new(),
            has_lost_wal: false,
            end,
            timeline,
            committed: Instant::now(),
            known: session.identity.flushed,
            caught_up_at: None,
            complete: None,
        })
    }

    /// Returns at the goal, if the run gets one.
    pub fn run(mut self, surplus: &[u8]) -> Result<()> {
        self.receiver.confirm(self.end)?;
        let shipped = self.batch.feed(surplus, self.first_base).and_then(|()| self.ship());
        let Err(error) = shipped else { return self.receiver.finish() };
        // What has come is sound, and the server may never send it again.
        let kept = match error.kind() {
            _ if self.has_lost_wal => Ok(()),
            ErrorKind::Gap | ErrorKind::Connection | ErrorKind::Server | ErrorKind::Interrupted => {
                self.commit_all()
            }
            _ => Ok(()),
        };
        let _ = self.receiver.finish();
        Err(kept.err().filter(|error| error.kind() == ErrorKind::Fenced).unwrap_or(error))
    }

    fn ship(&mut self) -> Result<()> {
        let session = self.session;
        loop {
            let is_due = self.is_due();
            let wait =
                if is_due { Duration::ZERO } else { session.request.interval.min(Duration::from_millis(20)) };
            match self.receiver.receive(wait)? {
                Some(sent) => {
                    let time = sent.time;
                    let asks = sent.asks;
                    *session.clock.lock() = Some(Clock { time, at: Instant::now() });
                    self.known = self.known.max(sent.end);
                    self.batch.feed(sent.wal, self.first_base)?;
                    self.note_time(time);
                    // A server that shuts down asks until all that it has sent is confirmed.
                    if asks {
                        self.commit_all()?;
                    } else if self.batch.ready_bytes() >= RANGE_BYTES {
                        self.upload()?;
                    }
                }
                None if is_due => self.commit_all()?,
                None => {}
            }
            let goal = (*session.goal.lock()).filter(|goal| self.receiver.position >= goal.flushed);
            if let Some((goal, clock)) = goal.zip(*session.clock.lock()) {
                let base = session.current(|last| last.bases.last().map(|base| base.time))?;
                self.complete = Some(clock.when(goal.asked)).max(base).filter(|_| !session.identity.standby);
                return self.commit_all();
            }
        }
    }

    fn is_due(&self) -> bool {
        let session = self.session;
        let has_wal = self.batch.since.is_some() || !self.uploads.is_empty();
        let is_awaited =
            (self.batch.is_awaited && session.synchronous.load(Relaxed)) || session.base_waits.load(Relaxed);
        match has_wal {
            true if is_awaited && self.receiver.position >= self.known => true,
            true => self.batch.since.unwrap_or(self.committed).elapsed() >= session.request.interval,
            false => {
                self.complete.is_some() && self.committed.elapsed() >= HEARTBEAT.max(session.request.interval)
            }
        }
    }

    /// A standby's clock does not tell how far its primary has come.
    fn note_time(&mut self, now: Time) {
        if self.receiver.position < self.known || self.session.identity.standby {
            return;
        }
        let caught_up_at = *self.caught_up_at.get_or_insert(now);
        if now.0 - caught_up_at.0 >= SETTLING_MICROSECONDS {
            self.complete = Some(caught_up_at);
            self.caught_up_at = Some(now);
        }
    }

    fn upload(&mut self) -> Result<()> {
        let session = self.session;
        if let Some(cut) = self.batch.cut() {
            self.uploads.push_back(
                std::thread::Builder::new().spawn_scoped(self.scope, move || pack(session, &cut))?,
            );
        }
        self.has_lost_wal = true;
        let done = self.uploads.iter().take_while(|upload| upload.is_finished()).count();
        let actions = self.await_uploads(done.max(self.uploads.len().saturating_sub(UPLOADS)))?;
        self.commit(actions)
    }

    fn await_uploads(&mut self, count: usize) -> Result<Vec<Action>> {
        let joined = self.uploads.drain(..count).map(|upload| upload.join());
        joined.map(|action| action.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    }

    fn commit_all(&mut self) -> Result<()> {
        self.has_lost_wal = true;
        let last = self.batch.cut().map(|cut| pack(self.session, &cut)).transpose()?;
        let mut actions = self.await_uploads(self.uploads.len())?;
        actions.extend(last.into_iter().chain(self.complete.take().map(Action::Time)));
        self.batch.is_awaited = false;
        self.commit(actions)
    }

    fn commit(&mut self, mut actions: Vec<Action>) -> Result<()> {
        let end = actions.iter().fold(self.end, |end, action| match action {
            Action::Wal { range, .. } => range.end,
            _ => end,
        });
        let timeline = self.receiver.history.timeline_at(end.previous());
        if end > self.end && timeline != self.timeline {
            actions.push(Action::Line(Line::of(&self.receiver.history, end)));
        }
        if !actions.is_empty() {
            self.session.writer.commit(&actions)?;
            self.committed = Instant::now();
        }
        if end > self.end && std::mem::replace(&mut self.timeline, timeline) != timeline {
            tracing::info!("following the server onto timeline {timeline}");
        }
        self.session.wal_bytes.fetch_add(end.since(self.end), Relaxed);
        self.end = end;
        self.has_lost_wal = false;
        self.receiver.confirm(end)
    }
}

fn pack(session: &Session<'_>, cut: &WholeRecords) -> Result<Action> {
    let range = session.writer.pack(cut.start, &cut.wal, cut.latest_commit)?;
    Ok(Action::Wal { range, last_record: cut.last_record })
}
