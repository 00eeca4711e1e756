//! Runs one session after another, and waits out what passes: a server that is away, a lake that is out of reach.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::committer::end_iceberg_wait;
use super::connections::Session;
use super::engine::{self, Setting};
use super::expiry::expire_if_due;
use super::message_source::MessageSource;
use super::recorder::{Policy, Recording};
use super::recovery::{self, Remedies};
use super::startup::{self, GapStays, Opened, Opening, is_overtaken, sign_on_host};
use super::{OnGap, SyncReport, SyncRequest};
use crate::journal::{Journal, Recovered};
use crate::lake::{Confirm, Lake, LakeMetadata, StateDir};
use crate::model::{Control, Error, ErrorKind, Pattern, Result, Stop};
use crate::monitor::{Activity, Monitor};
use crate::postgres::{CatalogDigest, Endpoint, Feed, FeedSettings};
use crate::supervisor::{Backoff, is_passing};

const MEND_EVERY: Duration = Duration::from_secs(600);
/// After a signal, whatever still hangs is cut short.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Service<'a> {
    pub request: &'a SyncRequest,
    pub control: &'a Control,
    pub endpoint: Endpoint,
    monitor: Monitor,
    /// The lake as the last session left it.
    pub known: Option<Lake>,
    /// The writers whose commit may be its last.
    writers: Vec<(u32, u32)>,
    /// What the last session's recording went by.
    pub policy: Option<Arc<Policy>>,
    pub calm: Option<(CatalogDigest, u64)>,
    /// What is to be done once, and has not been yet.
    reattach: bool,
    resync: &'a [Pattern],
    /// A session that goes on filling the journal while the lake is out of reach.
    pub bridge: Option<(Recording, Session)>,
    gap: Option<String>,
    /// When a session last ran into one.
    mended: Option<Instant>,
    pause: Backoff,
    /// The last trouble that was told, and when.
    told: Option<(String, Instant)>,
    report: SyncReport,
}

pub fn sync(request: &SyncRequest, control: &Control) -> Result<SyncReport> {
    let (monitor, _threads) = Monitor::start(request.listen, request.follow.then_some(request.interval))?;
    let (known, writers, policy, calm, bridge, gap, mended, told, report) = Default::default();
    let (endpoint, pause, reattach, resync) =
        (request.source.tagged()?, Backoff::default(), request.reattach, &request.resync[..]);
    let mut service = Service {
        request,
        control,
        endpoint,
        monitor,
        known,
        writers,
        policy,
        calm,
        reattach,
        resync,
        bridge,
        gap,
        mended,
        pause,
        told,
        report,
    };
    let ended = service.run();
    service.bridge = None;
    if let Some(lake) = service
        .known
        .as_ref()
        .filter(|lake| request.follow && lake.state.metadata.journal == Some(Confirm::Journal))
    {
        let journal = StateDir::of(&lake.store, &lake.state.metadata, None).journal;
        if !service.writers.is_empty()
            && ended.as_ref().err().is_none_or(|error| error.kind() != ErrorKind::Fenced)
        {
            tracing::warn!("keep {journal}: it may have changes that neither the lake nor the server has");
        }
    }
    let holds_anything = service.known.as_ref().is_some_and(Lake::holds_anything);
    match ended {
        // A signal is how following ends.
        Err(error) if error.kind() == ErrorKind::Interrupted && request.follow && holds_anything => {}
        Err(error) if control.stop.requested() && holds_anything && service.would_pass(&error) => {
            tracing::warn!("{}; the next run goes on from the last commit", error.message())
        }
        Err(error) => {
            service.monitor.stop(Some(error.message()).filter(|_| error.kind() != ErrorKind::Fenced));
            return Err(error);
        }
        Ok(()) => {}
    }
    service.monitor.stop(None);
    let (mut report, counts) = (service.report, service.monitor.counts());
    if let Some(Lake { state, .. }) = &service.known {
        report.position = state.position();
        if service.writers.is_empty() {
            report.faults.clone_from(&state.metadata.faults);
        }
        report.tables = state.tables.iter().filter(|table| table.header.halt.is_none()).count();
    }
    (report.commits, report.transactions, report.changes) =
        (counts.commits, counts.transactions, counts.changes);
    (report.rows_copied, report.rescued_values) = (counts.rows_copied, counts.rescued_values);
    Ok(report)
}

impl Service<'_> {
    fn run(&mut self) -> Result<()> {
        if self.request.follow {
            self.known = Lake::find(&self.request.lake)?.filter(Lake::holds_anything);
            self.known.iter().for_each(|lake| self.monitor.know(lake, None));
        }
        loop {
            let started = Instant::now();
            let Err(error) = self.session() else { return Ok(()) };
            if self.told.is_none() && started.elapsed() > Duration::from_secs(1) {
                self.pause = Backoff::default();
            }
            match (error.kind(), &self.known) {
                _ if error.report::<GapStays>().is_some() => return Err(error),
                (ErrorKind::Gap, Some(_)) if self.will_mend() => {
                    (self.gap, self.mended) = (Some(error.message().to_owned()), Some(Instant::now()))
                }
                (ErrorKind::Gap, Some(lake)) => {
                    return Err(recovery::refusal(lake, error.message())
                        .hint(recovery::WAYS_OUT)
                        .with_kind(ErrorKind::Gap));
                }
                _ if self.has_only_lost_a_race(&error) => {
                    tracing::info!("upkeep has committed first; going on from there")
                }
                (ErrorKind::Io, _) if self.passes(&error) => self.outlast(&error)?,
                _ if self.passes(&error) => {
                    self.monitor.note(|vitals| vitals.counts.reconnects += 1);
                    self.rest(Activity::Reconnecting, &error)?;
                }
                _ => return Err(error),
            }
        }
    }

    fn has_only_lost_a_race(&self, error: &Error) -> bool {
        let version = self.known.as_ref().map(|known| known.state.version());
        version.is_some_and(|version| is_overtaken(&self.request.lake, error, version, &self.writers))
    }

    /// What comes back at once is not mended by copying, which would only load the server.
    fn will_mend(&self) -> bool {
        let is_rested = |at: Instant| self.request.follow && at.elapsed() > MEND_EVERY;
        self.request.on_gap == OnGap::Resync && self.mended.is_none_or(is_rested)
    }

    /// Whether a follower waits and tries again.
    pub(super) fn passes(&self, error: &Error) -> bool {
        self.would_pass(error) && !self.control.stop.requested()
    }

    fn would_pass(&self, error: &Error) -> bool {
        is_passing(error, !self.writers.is_empty()) && self.request.follow && self.known.is_some()
    }

    /// Says what the trouble is, unless it just has, and waits a little longer each time.
    pub(super) fn rest(&mut self, activity: Activity, error: &Error) -> Result<()> {
        let message = error.message();
        self.monitor.note(|vitals| (vitals.activity, vitals.trouble) = (activity, Some(message.to_owned())));
        if !self
            .told
            .as_ref()
            .is_some_and(|(told, at)| told == message && at.elapsed() < Duration::from_secs(60))
        {
            let next =
                if activity == Activity::Reconnecting { "reconnecting" } else { "waiting for the lake" };
            tracing::warn!("{message}; {next}");
            self.told = Some((message.to_owned(), Instant::now()));
        }
        self.pause.take(&self.control.stop)
    }

    fn session(&mut self) -> Result<()> {
        let (request, control) = (self.request, self.control);
        let (gap, patience) = (self.gap.clone(), control.stop.delayed(PATIENCE));
        let opening = Opening {
            request,
            endpoint: &self.endpoint,
            heirs_of: &self.writers,
            reattach: self.reattach,
            gap,
            stop: &control.stop,
            patience: &patience,
        };
        let mut opened = opening.open()?;
        if self.writers.is_empty() {
            self.report.base_lsn = opened.writer.lake.state.reached().map(|reached| reached.lsn);
        }
        self.writers.drain(..self.writers.len().saturating_sub(16));
        self.writers.extend([opened.writer.lake.state.writer, opened.writer.id()]);
        self.monitor.know(&opened.writer.lake, Some(&opened.state_dir));
        self.monitor.watch_catalog(opened.writer.catalog_faults());

        let mut recording = None;
        let ended = self.work(&mut opened, &mut recording, &patience);
        let Opened { session, mut writer, state_dir, .. } = opened;
        if let Some(state) = recording
            .as_ref()
            .map(|recording| recording.live.state.lock())
            .filter(|state| state.policy.is_some())
        {
            (self.policy, self.calm) = (state.policy.clone(), state.calm.clone());
        }
        let first_run = !writer.lake.holds_anything();
        let ended = match ended {
            Ok(()) if first_run && request.follow => Err(Error::interrupted()),
            other => other,
        };
        let Err(error) = ended else {
            recording.iter_mut().for_each(Recording::end);
            match (&recording, writer.lake.state.metadata.journal) {
                (Some(recording), None) => recording.live.journal.discard()?,
                (None, None) => state_dir.journal.clear()?,
                (_, Some(_)) => {}
            }
            if !request.follow {
                let version = writer.lake.state.version();
                expire_if_due(&mut writer, &control.stop)?;
                let has_purged = writer.lake.state.version() > version;
                if has_purged {
                    self.monitor.count_commit(&mut writer);
                }
            }
            writer.close()?;
            sign_on_host(&writer.lake)?;
            self.report.note_lake(&writer);
            self.known = Some(writer.lake);
            return Ok(());
        };
        // A commit's changes can be in the lake though the entry of upkeep after them has failed.
        self.monitor.count_commit(&mut writer);
        self.known = Some(writer.lake.clone());
        self.report.note_lake(&writer);
        if error.kind() == ErrorKind::Io && self.passes(&error) {
            self.bridge = recording.map(|recording| (recording, session));
            return Err(error);
        }
        drop(recording);
        end_iceberg_wait(&mut writer, &error);
        if self.has_only_lost_a_race(&error) {
            let _ = writer.abandon();
            return Err(error);
        }
        // What was garbled on its way would fail the next run too, and the slot still has it.
        let is_spare =
            request.journal.confirm == Confirm::Lake && session.confirmed() <= writer.lake.state.position();
        if error.kind() == ErrorKind::Malformed && is_spare {
            state_dir.journal.clear()?;
        }
        if self.passes(&error) || (error.kind() == ErrorKind::Gap && self.will_mend()) {
            let _ = writer.abandon();
            return Err(error);
        }
        Err(startup::clean_up(session, &writer, error))
    }

    /// A recording that fails requests `stop`, since the engine may be waiting for the same server.
    fn work(&mut self, opened: &mut Opened, recording: &mut Option<Recording>, stop: &Stop) -> Result<()> {
        let (request, control) = (self.request, self.control);
        if opened.recover(&control.stop)?.is_some() {
            self.monitor.count_commit(&mut opened.writer);
        }
        let start = opened.start(Remedies { reattach: self.reattach, on_gap: request.on_gap }, control)?;
        self.reattach = false;
        self.gap = None;
        let Opened { session, writer, state_dir, journal, .. } = &*opened;
        state_dir.sign(&writer.lake.store, &writer.metadata);
        sign_on_host(&writer.lake)?;
        let message_source = if request.follow {
            let version = writer.lake.state.version();
            let started = self.record(session, &writer.metadata, (state_dir, journal), version, stop)?;
            MessageSource::from_live(&recording.insert(started).live)
        } else {
            let settings = self.feed_settings(session, &writer.metadata, state_dir, stop);
            MessageSource::from_feed(
                Feed::start(settings, journal.end, session.confirmed())?,
                &state_dir.journal,
                journal.end,
            )
        };
        if request.follow {
            let again = if self.told.take().is_some() { "all is well again; " } else { "" };
            tracing::info!("{again}following from {}", journal.end);
        }
        self.monitor.note(|vitals| (vitals.activity, vitals.trouble) = (Activity::Following, None));
        let setting = Setting { request, control, monitor: &self.monitor, resync: self.resync, stop };
        let commits = self.monitor.counts().commits;
        let ended = engine::run(setting, opened, start, message_source);
        if self.monitor.counts().commits > commits {
            self.resync = &[];
        }
        let failure = recording.as_ref().and_then(|recording| recording.live.failure());
        self.report.left_out = match (ended, failure) {
            (Err(error), Some(failure)) if error.kind() == ErrorKind::Interrupted => return Err(failure),
            (ended, _) => ended?,
        };
        Ok(())
    }

    fn feed_settings(
        &self,
        session: &Session,
        metadata: &LakeMetadata,
        state_dir: &StateDir,
        stop: &Stop,
    ) -> FeedSettings {
        FeedSettings {
            endpoint: session.connection.endpoint().clone(),
            subscription: metadata.subscription.clone(),
            binary: true,
            transport: self.request.transport,
            scratch: state_dir.path.clone(),
            stop: stop.clone(),
        }
    }

    pub(super) fn record(
        &self,
        session: &Session,
        metadata: &LakeMetadata,
        (state_dir, recovered): (&StateDir, &Recovered),
        version: u64,
        stop: &Stop,
    ) -> Result<Recording> {
        let settings = self.request.journal;
        if settings.confirm == Confirm::Journal && state_dir.is_inside_lake() && self.policy.is_none() {
            tracing::warn!(
                "the journal is inside the lake, and so of no help when that is out of reach; see --state-dir"
            );
        }
        let journal =
            Journal::resume(&state_dir.journal, recovered, version, session.system.timeline, settings.fsync)?;
        let feed = self.feed_settings(session, metadata, state_dir, stop);
        Recording::start(
            journal,
            (recovered.end, session.confirmed()),
            feed,
            settings,
            self.request.interval,
            &self.monitor,
        )
    }
}
