//! A sync from a server: one session after another, and what follows when one fails.

use std::time::{Duration, Instant};

use super::committer::{close_writer, end_iceberg_wait};
use super::connections::Connections;
use super::engine::{Engine, EngineSetup};
use super::follower::follow;
use super::known_lake::KnownLake;
use super::message_source::MessageSource;
use super::outage::{OutageRecorder, Reconnection};
use super::recorder::{Recording, RecordingSetup};
use super::recovery::{self, GapRefused, Remedies};
use super::report::SyncReport;
use super::request::{OnGap, SyncRequest};
use super::session::Session;
use super::startup::{self, Handover, Inbox, Opening, Request, hand_over, is_request};
use crate::lake::{Confirm, Lake, StateDir};
use crate::model::{Control, Error, ErrorKind, Result, Stop, Transient};
use crate::monitor::{Activity, Monitor};
use crate::postgres::{Endpoint, Feed};
use crate::source::server::same_database;
use crate::supervisor::{Service, Supervisor, supervise};

/// A gap that comes back sooner than this is not answered by copying again, which would only load the server.
const GAP_RECOVERY_PAUSE: Duration = Duration::from_secs(600);
/// After a signal, whatever still hangs is cut short.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(3);

struct SlotSync<'a> {
    request: &'a SyncRequest,
    control: &'a Control,
    endpoint: Endpoint,
    monitor: Monitor,
    known: KnownLake,
    to_do: ToDo,
    inbox: Inbox,
    /// When a running session last found a gap.
    last_gap: Option<Instant>,
    outage_recorder: OutageRecorder,
    report: SyncReport,
}

/// What a run does once, and no session has done yet.
struct ToDo {
    reattach: bool,
    /// A gap that the last session has run into.
    gap: Option<String>,
}

/// Brings a lake up to date with a server. A follower keeps it so until it is stopped.
pub fn sync(request: &SyncRequest, control: &Control) -> Result<SyncReport> {
    let (monitor, _threads) = Monitor::start(request.listen, request.follow.then_some(request.interval))?;
    let mut sync = SlotSync {
        request,
        control,
        endpoint: request.source.tagged()?,
        inbox: Inbox::new(request, control, &monitor),
        monitor,
        known: KnownLake::default(),
        to_do: ToDo { reattach: request.reattach, gap: None },
        last_gap: None,
        outage_recorder: OutageRecorder::default(),
        report: SyncReport::default(),
    };
    // A follower whose lake has rows waits for a server that is down at its start.
    if request.follow
        && let Some(lake) = Lake::find(&request.lake)?.filter(Lake::holds_anything)
    {
        sync.monitor.observe_lake(&lake);
        sync.known.lake = Some(lake);
    }
    loop {
        let outcome = supervise(&mut sync, &control.stop);
        let is_turned_away = !sync.known.was_opened()
            && outcome.as_ref().is_err_and(|error| error.transient() == Some(Transient::InUse));
        match is_turned_away.then(|| sync.ask_follower()).transpose()?.flatten() {
            Some(Handover::Done(report)) => return Ok(report),
            Some(Handover::Abandoned(rest)) => sync.inbox.asked = rest,
            None => return sync.finish(outcome),
        }
    }
}

impl Service for SlotSync<'_> {
    type Output = ();

    fn run_session(&mut self, supervisor: &mut Supervisor) -> Result<()> {
        let mut kept = None;
        loop {
            let deadline = self.control.stop.delayed(SHUTDOWN_GRACE);
            let mut session = self.open_session(kept, &deadline)?;
            let mut recording = None;
            let outcome = self.stream(&mut session, &mut recording, &deadline, supervisor);
            if let Some(instructions) =
                recording.as_ref().and_then(|recording| recording.recorder.instructions())
            {
                self.outage_recorder.instructions = Some(instructions);
            }
            let next_request = match outcome {
                Ok(_) if self.request.follow && !session.writer.lake.holds_anything() => {
                    return Err(self.abort_session(session, recording, Error::interrupted()));
                }
                Ok(next_request) => next_request,
                Err(error) => return Err(self.abort_session(session, recording, error)),
            };
            // With the claim on the slot, so that no other sync comes between this session and the next.
            kept = Some(self.close_session(session, recording)?);
            let Some((request, lake)) = next_request.zip(self.known.lake.as_ref()) else { return Ok(()) };
            self.inbox.accept(request, lake)?;
        }
    }

    fn recover(&mut self, error: Error, supervisor: &mut Supervisor) -> Result<()> {
        if error.report::<GapRefused>().is_some() {
            Err(error)
        } else if self.inbox.blame_request(&error) {
            Ok(())
        } else if error.kind() == ErrorKind::Gap
            && let Some(lake) = &self.known.lake
        {
            if !self.may_cross_gap() {
                return Err(recovery::gap_error(lake, error.message()));
            }
            self.to_do.gap = Some(error.message().to_owned());
            self.last_gap = Some(Instant::now());
            Ok(())
        } else if self.known.was_opened() && self.known.has_lost_race(&error) {
            tracing::info!("a compaction has committed first; going on from there");
            Ok(())
        } else if !self.will_wait_out(&error) {
            Err(error)
        } else if error.kind() == ErrorKind::Io {
            self.wait_for_lake(&error, supervisor)
        } else {
            self.monitor.note_outage(Activity::Reconnecting, &error);
            supervisor.wait_out(&error, "reconnecting")
        }
    }
}

impl SlotSync<'_> {
    /// For a run that has found the slot in use. `None` unless it has a request, and a follower has the slot.
    fn ask_follower(&self) -> Result<Option<Handover>> {
        let Self { request, control, .. } = *self;
        let asked = &self.inbox.asked;
        let Some(lake) = Lake::find(&request.lake)?.filter(|lake| is_request(request, asked, lake)) else {
            return Ok(None);
        };
        let Connections { ordinary: mut connection, system, .. } =
            Connections::open(&self.endpoint, Some(&lake.state.metadata), &control.stop)?;
        same_database(&lake, &system)?;
        let slot = lake.state.metadata.subscription.slot()?;
        if slot.has_heartbeat(&mut connection)?.is_none() && lake.state.metadata.journal.is_none() {
            return Ok(None);
        }
        // Between two sessions a follower has only its claim.
        let is_running =
            || slot.has_heartbeat(&mut connection)?.map_or_else(|| slot.is_claimed(&mut connection), Ok);
        hand_over(request, asked, &lake, control, is_running).map(Some)
    }

    fn open_session(&mut self, kept: Option<Connections>, deadline: &Stop) -> Result<Session> {
        let opening = Opening {
            request: self.request,
            asked: &self.inbox.asked,
            endpoint: &self.endpoint,
            known: &self.known,
            remedies: self.remedies(),
            gap: self.to_do.gap.as_deref(),
            stop: &self.control.stop,
            deadline,
        };
        let session = opening.open(kept)?;
        if !self.known.was_opened() {
            self.report.base_lsn = session.writer.lake.state.reached().map(|reached| reached.lsn);
        }
        self.known.accept_writer(&session.writer);
        self.monitor.begin_session(&session.writer, &session.state_dir);
        Ok(session)
    }

    /// Runs an engine on the session. A follower's `recording` outlives it, whatever the outcome. Returns the request
    /// for which a follower has ended the session.
    fn stream(
        &mut self,
        session: &mut Session,
        recording: &mut Option<Recording>,
        deadline: &Stop,
        supervisor: &mut Supervisor,
    ) -> Result<Option<Request>> {
        let Self { request, control, .. } = *self;
        if recovery::commit_marked_journal(session, &control.stop)? {
            self.monitor.count_commit(&mut session.writer);
        }
        let start = startup::prepare_slot(session, self.remedies(), control)?;
        self.to_do.reattach = false;
        self.to_do.gap = None;

        let messages = if request.follow {
            let recording = recording.insert(self.start_recording(session, deadline)?);
            let recovered = if supervisor.end_outage() { "all is well again; " } else { "" };
            tracing::info!("{recovered}following from {}", session.journal.end);
            MessageSource::from_recorder(&recording.recorder)
        } else {
            let Session { connections, writer, state_dir, journal, .. } = &*session;
            let settings =
                connections.feed_settings(&writer.metadata, request.transport, state_dir, deadline);
            let feed = Feed::start(settings, journal.end, connections.confirmed())?;
            MessageSource::from_slot(feed, &state_dir.journal, journal.end)
        };
        self.monitor.note_working(Activity::Following);

        let commits_before = self.monitor.counts().commits;
        let recorder = recording.as_ref().map(|recording| &*recording.recorder);
        let setup = EngineSetup { request, control, monitor: &self.monitor, deadline, start, messages };
        let mut next_request = None;
        let outcome = Engine::new(session, setup).and_then(|mut engine| {
            let outcome = engine.begin(&self.inbox.asked.resync).and_then(|()| match recorder {
                Some(recorder) => follow(&mut engine, recorder, &self.monitor, &mut self.inbox)
                    .map(|found| next_request = found),
                None => engine.run_to_goal(),
            });
            engine.end(outcome)
        });
        if self.monitor.counts().commits > commits_before {
            self.inbox.note_commit();
        }
        // A recorder that fails interrupts the engine.
        self.report.left_out =
            outcome.map_err(|error| match recorder.and_then(|recorder| recorder.failure()) {
                Some(failure) if error.kind() == ErrorKind::Interrupted => failure,
                _ => error,
            })?;
        Ok(next_request)
    }

    fn start_recording(&self, session: &Session, deadline: &Stop) -> Result<Recording> {
        let is_first = self.outage_recorder.instructions.is_none();
        if is_first && self.request.journal.confirm == Confirm::Journal && session.state_dir.is_inside_lake()
        {
            tracing::warn!(
                "the journal is inside the lake, and so of no help when that is out of reach; see --state-dir"
            );
        }
        Recording::start(RecordingSetup {
            request: self.request,
            monitor: &self.monitor,
            connections: &session.connections,
            metadata: &session.writer.metadata,
            state_dir: &session.state_dir,
            recovered: &session.journal,
            version: session.writer.lake.state.version(),
            stop: deadline,
        })
    }

    fn close_session(
        &mut self,
        mut session: Session,
        mut recording: Option<Recording>,
    ) -> Result<Connections> {
        recording.iter_mut().for_each(Recording::end);
        let writer = &mut session.writer;
        if writer.lake.state.metadata.journal.is_none() {
            match &recording {
                Some(recording) => recording.recorder.journal.discard()?,
                None => session.state_dir.journal.clear()?,
            }
        }
        close_writer(writer, &self.monitor, self.request.follow, &self.control.stop)?;
        startup::sign_on_host(&writer.lake)?;
        self.report.note_session(writer);
        self.known.lake = Some(session.writer.lake);
        Ok(session.connections)
    }

    /// Removes what the session has not committed, and returns the error with what the user needs to know of that.
    fn abort_session(&mut self, session: Session, recording: Option<Recording>, error: Error) -> Error {
        let Session { connections, mut writer, state_dir, .. } = session;
        // A commit's changes can be in the lake though the compaction's entry after them has failed.
        self.monitor.count_commit(&mut writer);
        self.known.lake = Some(writer.lake.clone());
        self.report.note_session(&writer);
        if error.kind() == ErrorKind::Io && self.will_wait_out(&error) {
            if let Some(recording) = recording {
                self.outage_recorder.take_over(recording, connections);
            }
            return error;
        }
        drop(recording);
        end_iceberg_wait(&mut writer, &error);
        let has_lost_race = self.known.has_lost_race(&error);
        // What was garbled on its way would fail the next run too, and the slot still has it.
        let does_slot_have_journal = self.request.journal.confirm == Confirm::Lake
            && connections.confirmed() <= writer.lake.state.position();
        if error.kind() == ErrorKind::Malformed
            && !has_lost_race
            && does_slot_have_journal
            && let Err(failure) = state_dir.journal.clear()
        {
            return failure;
        }
        if has_lost_race
            || self.will_wait_out(&error)
            || (error.kind() == ErrorKind::Gap && self.may_cross_gap())
        {
            // The next session's first commit removes whatever stays.
            let _ = writer.abandon();
            return error;
        }
        startup::clean_up(connections, &writer, error)
    }

    /// Returns when the lake is back. Until then the journal takes what comes.
    fn wait_for_lake(&mut self, outage: &Error, supervisor: &mut Supervisor) -> Result<()> {
        let Some(lake) = &self.known.lake else { return Ok(()) };
        let stop = &self.control.stop;
        let mut last_warning = String::new();
        loop {
            let reconnection = Reconnection {
                request: self.request,
                endpoint: &self.endpoint,
                monitor: &self.monitor,
                lake,
                stop,
                deadline: &stop.delayed(SHUTDOWN_GRACE),
            };
            if let Err(failure) = self.outage_recorder.keep_recording(&reconnection) {
                // What a gap means is decided with the lake at hand.
                if failure.kind() != ErrorKind::Gap && !self.will_wait_out(&failure) {
                    return Err(failure);
                }
                if last_warning != failure.message() {
                    last_warning = failure.message().to_owned();
                    tracing::warn!("the journal cannot be filled for now: {last_warning}");
                }
            }
            self.monitor.note_outage(Activity::LakeUnreachable, outage);
            supervisor.wait_out(outage, "waiting for the lake")?;
            if lake.is_writable() {
                self.outage_recorder.end();
                return Ok(());
            }
        }
    }

    /// Turns the outcome of the last session into that of the run.
    fn finish(mut self, outcome: Result<()>) -> Result<SyncReport> {
        self.outage_recorder.end();
        if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Fenced) {
            self.warn_of_needed_journal();
        }
        let may_stop_quietly = self.request.follow && self.known.holds_anything();
        match outcome {
            Ok(()) => {}
            // A signal is how following ends.
            Err(error) if may_stop_quietly && error.kind() == ErrorKind::Interrupted => {}
            Err(error) if may_stop_quietly && self.control.stop.requested() && self.is_outage(&error) => {
                tracing::warn!("{}; the next run goes on from the last commit", error.message())
            }
            Err(error) => {
                self.monitor.stop(Some(&error));
                return Err(error);
            }
        }
        self.monitor.stop(None);
        Ok(self.report.finish(&self.known, self.monitor.counts()))
    }

    fn warn_of_needed_journal(&self) {
        let Some(Lake { store, state, .. }) = &self.known.lake else { return };
        if self.request.follow && self.known.was_opened() && state.metadata.journal == Some(Confirm::Journal)
        {
            let journal = StateDir::of(store, &state.metadata, None).journal;
            tracing::warn!("keep {journal}: it may have changes that neither the lake nor the server has");
        }
    }

    fn remedies(&self) -> Remedies {
        Remedies { reattach: self.to_do.reattach, on_gap: self.request.on_gap }
    }

    fn may_cross_gap(&self) -> bool {
        let is_long_ago = |last_gap: Instant| self.request.follow && last_gap.elapsed() > GAP_RECOVERY_PAUSE;
        self.request.on_gap == OnGap::Resync && self.last_gap.is_none_or(is_long_ago)
    }

    fn is_outage(&self, error: &Error) -> bool {
        self.request.follow && self.known.lake.is_some() && error.is_outage(self.known.was_opened())
    }

    fn will_wait_out(&self, error: &Error) -> bool {
        self.is_outage(error) && !self.control.stop.requested()
    }
}
