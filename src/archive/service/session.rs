//! One connection's worth of archiving: takes the slot and the archive, and runs the threads.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use parking_lot::Mutex;

use super::receiver::Tap;
use super::ship::Shipper;
use super::{ArchiveRequest, OTHER_NAME, STREAM_NAME, bases, maintenance};
use crate::archive::format::{Action, Cluster, Generation, Line, Settings, Writer};
use crate::model::{Context, Error, ErrorKind, Lsn, Progress, Result, Stop, Time, first_cause};
use crate::physical::History;
use crate::postgres::{BaseBackupStream, Checkpoint, Endpoint, Identity, Sender};

/// A server, and what it is.
pub(super) struct Source {
    pub sender: Sender,
    pub identity: Identity,
    pub cluster: Cluster,
    pub history: History,
    pub synchronous: bool,
}

/// What a session's threads share.
pub(super) struct Shared<'a> {
    pub request: &'a ArchiveRequest,
    pub settings: Settings,
    /// Leads to the very server whose WAL is taken.
    pub endpoint: Endpoint,
    pub identity: Identity,
    pub history: History,
    pub writer: Writer,
    pub stop: Stop,
    pub progress: &'a Progress,
    /// The server's commits may wait for us.
    pub synchronous: AtomicBool,
    pub needs_snapshot: AtomicBool,
    /// A base is done but for the WAL up to its end.
    pub base_waits: AtomicBool,
    pub clock: Mutex<Option<Clock>>,
    pub goal: Mutex<Option<Goal>>,
    pub wal_bytes: AtomicU64,
    pub bases: AtomicU64,
}

/// A reading of the server's clock, and when it arrived.
#[derive(Clone, Copy)]
pub(super) struct Clock {
    pub time: Time,
    pub at: Instant,
}

/// Where a run that does not follow ends: the WAL with everything that had committed when it asked.
#[derive(Clone, Copy)]
pub(super) struct Goal {
    pub asked: Instant,
    pub flushed: Lsn,
}

impl Clock {
    /// The server's time at an instant, or a little before.
    pub fn when(self, instant: Instant) -> Time {
        let [after, before] = [instant - self.at, self.at - instant].map(|span| span.as_micros() as i64);
        Time(self.time.0 + after - before)
    }
}

impl Source {
    pub fn connect(endpoint: &Endpoint, stop: &Stop) -> Result<Self> {
        let mut sender = Sender::connect(endpoint, OTHER_NAME, stop)?;
        let identity = sender.identify()?;
        let Identity { system, version, segment_size, page_size, timeline, .. } = identity;
        let cluster =
            Cluster { system: system.to_string(), version: version / 10_000, segment_size, page_size };
        cluster.format()?;
        let history = History::parse(timeline, sender.history(timeline)?.as_bytes())?;
        Ok(Self { synchronous: sender.may_wait_for(STREAM_NAME)?, sender, identity, cluster, history })
    }

    /// Starts a generation with the checkpoint of its first base.
    pub fn begin(
        self,
        writer: &Writer,
        reason: Option<String>,
        checkpoint: Checkpoint,
    ) -> Result<BaseBackupStream> {
        // No WAL flows until then.
        let checkpoint = if self.synchronous { Checkpoint::Fast } else { checkpoint };
        let backup = self.sender.base_backup(checkpoint).context(|| "cannot take a base")?;
        let start = self.cluster.format()?.segment_start(backup.start);
        let number =
            writer.state().current().map_or(1, |last| last.number + u32::from(!last.bases.is_empty()));
        let generation = Generation {
            number,
            reason,
            cluster: self.cluster,
            line: Line::of(&self.history, Lsn(start.0 + 1)),
            start,
            end: start,
            last_record: None,
            time: Time::default(),
            bases: Vec::new(),
            ranges: Vec::new(),
        };
        writer.commit(&[Action::Begin(generation.into())]).map(|()| backup)
    }
}

impl Shared<'_> {
    pub fn current<T>(&self, look: impl FnOnce(&Generation) -> T) -> Result<T> {
        self.writer
            .state()
            .current()
            .map(look)
            .ok_or_else(|| Error::malformed("the archive has no generation"))
    }

    /// `surplus` is the WAL that the tap has given past the archive's end.
    pub fn run(&self, tap: Tap, surplus: &[u8], first: Option<BaseBackupStream>) -> Result<()> {
        let first_base = first.as_ref().map_or(Lsn(0), |backup| backup.start);
        let stop_on_error = |result: Result<()>| result.inspect_err(|_| self.stop.request());
        let failed_base = Mutex::new(Ok(()));
        let ended = std::thread::scope(|scope| {
            let bases = scope.spawn(|| stop_on_error(bases::keep(self, first, &failed_base)));
            let upkeep = scope.spawn(|| stop_on_error(maintenance::run(self)));
            let shipped = Shipper::new(scope, self, tap, first_base).and_then(|shipper| shipper.run(surplus));
            let is_done = shipped.is_ok();
            self.stop.request();
            first_cause(shipped, vec![bases, upkeep]).or_else(|error| match error.kind() {
                ErrorKind::Interrupted if is_done => Ok(()),
                _ => Err(error),
            })
        });
        ended.and(failed_base.into_inner())
    }
}
