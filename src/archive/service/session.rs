//! One connection's worth of archiving: the server, the session's threads, and what they share.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use parking_lot::Mutex;

use super::receiver::WalReceiver;
use super::ship::Shipper;
use super::{ArchiveRequest, OTHER_NAME, STREAM_NAME, bases, maintenance};
use crate::archive::format::{Action, Cluster, Generation, Line, Settings, Writer};
use crate::model::{Context, Error, ErrorKind, Lsn, Progress, Result, Stop, Time, first_cause};
use crate::physical::History;
use crate::postgres::{BaseBackupStream, Checkpoint, Endpoint, SenderIdentity, WalSender};

/// The server that is archived, and a connection to it.
pub(super) struct Upstream {
    pub sender: WalSender,
    pub identity: SenderIdentity,
    pub cluster: Cluster,
    pub history: History,
    pub synchronous: bool,
}

/// What the threads of one session share.
pub(super) struct Session<'a> {
    pub request: &'a ArchiveRequest,
    pub settings: Settings,
    /// Leads to the very server whose WAL is taken.
    pub endpoint: Endpoint,
    pub identity: SenderIdentity,
    pub history: History,
    pub writer: Writer,
    pub stop: Stop,
    pub progress: &'a Progress,
    /// The server's commits may wait for us.
    pub synchronous: AtomicBool,
    /// `--new-base` has yet to be served.
    pub wants_base: AtomicBool,
    /// A base is done but for the WAL up to its end.
    pub base_waits: AtomicBool,
    pub clock: Mutex<Option<Clock>>,
    pub goal: Mutex<Option<Goal>>,
    pub wal_bytes: AtomicU64,
    pub bases: AtomicU64,
}

/// The stream of WAL with which a session starts.
pub(super) struct Stream {
    pub receiver: WalReceiver,
    /// The WAL that has already been received past the archive's end.
    pub surplus: Vec<u8>,
    /// The base backup of a generation that has just begun.
    pub first_base: Option<BaseBackupStream>,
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

impl Upstream {
    pub fn connect(endpoint: &Endpoint, stop: &Stop) -> Result<Self> {
        let mut sender = WalSender::connect(endpoint, OTHER_NAME, stop)?;
        let identity = sender.identify()?;
        let SenderIdentity { system, version, segment_size, page_size, timeline, .. } = identity;
        let cluster =
            Cluster { system: system.to_string(), version: version / 10_000, segment_size, page_size };
        cluster.format()?;
        let history = History::parse(timeline, sender.history(timeline)?.as_bytes())?;
        Ok(Self { synchronous: sender.may_wait_for(STREAM_NAME)?, sender, identity, cluster, history })
    }

    /// Starts a generation with the checkpoint of its first base.
    pub fn begin_generation(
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
            line: Line::of(&self.history, start.next()),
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

impl<'a> Session<'a> {
    pub fn new(
        request: &'a ArchiveRequest,
        settings: Settings,
        source: &Upstream,
        writer: Writer,
        stop: Stop,
        progress: &'a Progress,
    ) -> Self {
        Self {
            request,
            settings,
            endpoint: source.sender.endpoint().clone(),
            identity: source.identity.clone(),
            history: source.history.clone(),
            writer,
            stop,
            progress,
            synchronous: source.synchronous.into(),
            wants_base: false.into(),
            base_waits: false.into(),
            clock: Mutex::default(),
            goal: Mutex::default(),
            wal_bytes: 0.into(),
            bases: 0.into(),
        }
    }

    /// Looks at the archive's current generation.
    pub fn current<T>(&self, look: impl FnOnce(&Generation) -> T) -> Result<T> {
        self.writer
            .state()
            .current()
            .map(look)
            .ok_or_else(|| Error::malformed("the archive has no generation"))
    }

    /// Runs the threads until the goal is reached or one of them fails.
    pub fn run(&self, stream: Stream) -> Result<()> {
        let Stream { receiver, surplus, first_base: first } = stream;
        let first_base = first.as_ref().map_or(Lsn(0), |backup| backup.start);
        let stop_on_error = |result: Result<()>| result.inspect_err(|_| self.stop.request());
        let failed_base = Mutex::new(Ok(()));
        let ended = std::thread::scope(|scope| {
            let bases = scope.spawn(|| stop_on_error(bases::run(self, first, &failed_base)));
            let maintenance = scope.spawn(|| stop_on_error(maintenance::run(self)));
            let shipped =
                Shipper::new(scope, self, receiver, first_base).and_then(|shipper| shipper.run(&surplus));
            let is_done = shipped.is_ok();
            self.stop.request();
            first_cause(shipped, vec![bases, maintenance]).or_else(|error| match error.kind() {
                ErrorKind::Interrupted if is_done => Ok(()),
                _ => Err(error),
            })
        });
        ended.and(failed_base.into_inner())
    }
}
