//! Runs one session after another, and decides for each whether it continues a generation or starts one.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::continuity::{self, Resumed};
use super::receiver::WalReceiver;
use super::session::{Session, Stream, Upstream};
use super::settings::{check_move, settings};
use super::{
    ArchiveReport, ArchiveRequest, BACKUP_SLOT_PREFIX, OTHER_NAME, STREAM_NAME, base_request, maintenance,
};
use crate::archive::format::{Action, Archive, ArchiveState};
use crate::model::{Error, ErrorKind, Progress, Result, Stop, Transient};
use crate::postgres::{Endpoint, WalSender, record_new_slot};
use crate::schema::SlotName;
use crate::supervisor::{Backoff, Service, Supervisor, supervise};

/// Shorter than the usual, since the server's commits may be waiting for the archive.
const RECONNECT: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
/// How long the stream of a run that has just died may take to let go of the slot.
const RELEASE: Duration = Duration::from_secs(1);
const RELEASE_POLL: Duration = Duration::from_millis(100);
const UNDEFINED_OBJECT: &str = "42704";
const INTERNAL_ERROR: &str = "XX000";

/// What a run of `archive` carries from one session to the next.
struct Archiver<'a> {
    request: &'a ArchiveRequest,
    stop: &'a Stop,
    progress: &'a Progress,
    /// The name of this run as the writer of the archive.
    id: String,
    /// It has been the writer, so finding another there means that it is fenced.
    has_claimed: bool,
    /// The server and the slot of the last session.
    slot: Option<(Endpoint, SlotName)>,
    /// Whether the generation has a base, as far as is known.
    has_base: bool,
    wants_base: bool,
    /// Why the last session's generation cannot go on.
    gap: Option<String>,
    /// Since when every session has found the slot or the archive in use.
    in_use_since: Option<Instant>,
    report: ArchiveReport,
}

/// How a session begins.
enum Plan {
    Resume(Box<Resumed>),
    /// With why the last generation cannot go on, if there is one.
    NewGeneration {
        reason: Option<String>,
    },
}

/// Archives up to the server's present position, or with `follow` until a stop.
pub fn archive(request: &ArchiveRequest, stop: &Stop, progress: &Progress) -> Result<ArchiveReport> {
    Archive::check_place(&request.store)?;
    let id = format!("{:016x}", getrandom::u64().map_err(Error::refused_from)?);
    let mut archiver = Archiver {
        request,
        stop,
        progress,
        id,
        has_claimed: false,
        slot: None,
        has_base: false,
        wants_base: request.new_base,
        gap: None,
        in_use_since: None,
        report: ArchiveReport::default(),
    };
    let ended = match supervise(&mut archiver, stop) {
        Err(error) if error.transient() == Some(Transient::InUse) => archiver.yield_to_other(error),
        // A signal is how following ends.
        Err(error) if error.kind() == ErrorKind::Interrupted && request.follow && archiver.has_base => Ok(()),
        other => other,
    };
    if ended.is_err() {
        archiver.release_useless_slot();
    }
    ended.map(|()| archiver.report)
}

impl Service for Archiver<'_> {
    type Output = ();

    fn backoff(&self) -> Backoff {
        RECONNECT
    }

    fn run_session(&mut self, supervisor: &mut Supervisor) -> Result<()> {
        let (session, stream) = self.start_session()?;
        supervisor.end_outage();
        let ended = session.run(stream);
        self.wants_base = session.wants_base.load(Relaxed);
        self.report.wal_bytes += session.wal_bytes.load(Relaxed);
        self.report.bases += session.bases.load(Relaxed);
        self.note_state(&session.writer.state());
        ended.and_then(|()| maintenance::tolerate(maintenance::round(&session, true, self.stop)).map(drop))
    }

    fn recover(&mut self, error: Error, supervisor: &mut Supervisor) -> Result<()> {
        if error.kind() != ErrorKind::Fenced {
            self.stop.check()?;
        }
        if error.kind() == ErrorKind::Gap && self.has_base {
            self.gap = Some(error.message().to_owned());
            return Ok(());
        }
        let is_in_use = error.transient() == Some(Transient::InUse);
        if is_in_use && self.in_use_since.get_or_insert_with(Instant::now).elapsed() < RELEASE {
            return self.stop.sleep(RELEASE_POLL);
        }
        self.in_use_since = None;
        if is_in_use && self.take_over_slot() {
            return Ok(());
        }
        if self.waits_out(&error) { supervisor.wait_out(&error, "trying again") } else { Err(error) }
    }
}

impl<'a> Archiver<'a> {
    /// Whether the run waits for the error to go away.
    fn waits_out(&self, error: &Error) -> bool {
        let has_worked = self.has_claimed && self.has_base;
        let is_outage = match (error.kind(), error.sqlstate()) {
            // A base backup that an outage of the bucket has cut off is taken again.
            (ErrorKind::Io, _) if self.request.store.is_remote() => self.has_claimed,
            // A disk can be cleared, and the next session finds out what became of the slot or of its WAL.
            (ErrorKind::Full, _) | (_, Some(UNDEFINED_OBJECT | INTERNAL_ERROR)) => has_worked,
            _ => error.is_outage(has_worked),
        };
        is_outage && self.request.follow && (self.has_base || self.has_claimed)
    }

    /// Ends the stream of an archiver that has stopped answering, and returns whether there was one.
    fn take_over_slot(&self) -> bool {
        let Some((endpoint, slot)) = &self.slot else { return false };
        let is_taken_over = slot.terminate_stalled_stream(endpoint, STREAM_NAME, self.stop).unwrap_or(false);
        if is_taken_over {
            tracing::warn!("taking the slot {slot} over from a pg_arrow that has stopped answering");
        }
        is_taken_over
    }

    /// Another archiver is at work. A run that only wants a base backup asks for one, and any other fails.
    fn yield_to_other(&mut self, error: Error) -> Result<()> {
        let wants_base = self.request.new_base && !self.request.follow;
        if wants_base {
            super::settings::check_unchanged(self.request)?;
        }
        if wants_base && base_request::ask_for_base(&self.request.store, self.stop)? {
            self.report.bases += 1;
            self.note_state(&Archive::open(&self.request.store)?.state);
            return Ok(());
        }
        Err(error.without_hints().context(format!("another program is archiving into {}", self.request.store)).hint(
            "An archive has one writer. Stop the other; if it has died, the server lets go after wal_sender_timeout.",
        ))
    }

    /// WAL without a base is of no use, so a run that fails before it has one leaves nothing that holds it.
    fn release_useless_slot(&self) {
        let Some((endpoint, slot)) = self.slot.as_ref().filter(|_| self.has_claimed && !self.has_base) else {
            return;
        };
        // A commit that seemed to fail may have counted, and another run may have taken over.
        let is_needed = |archive: Archive| {
            archive.state.writer != self.id
                || archive.state.current().is_some_and(|last| !last.bases.is_empty() && self.gap.is_none())
        };
        if !Archive::open(&self.request.store).is_ok_and(is_needed) {
            let sender =
                WalSender::connect(endpoint, OTHER_NAME, &Stop::default().within(Duration::from_secs(3)));
            if let Err(error) = sender.and_then(|mut sender| sender.drop_slot(slot)) {
                tracing::warn!("the slot {slot} may be left, and hold WAL: {}", error.message());
            }
        }
    }

    fn note_state(&mut self, state: &ArchiveState) {
        self.has_base = state.current().is_some_and(|last| !last.bases.is_empty());
        if let Some(last) = state.current() {
            let report = &mut self.report;
            report.generation = last.number;
            report.timeline = last.line.timeline;
            report.position = last.end;
            report.time = last.time;
        }
    }

    fn open(&mut self) -> Result<Archive> {
        let archive = Archive::for_writing(&self.request.store)?;
        if self.has_claimed && archive.state.writer != self.id {
            return Err(archive.fenced());
        }
        self.note_state(&archive.state);
        Ok(archive)
    }

    /// Connects, claims the archive, and continues its generation or starts another.
    fn start_session(&mut self) -> Result<(Session<'a>, Stream)> {
        let request = self.request;
        let stop = self.stop.child();
        let exists = Archive::is_at(&request.store)?;
        if self.has_claimed && !exists {
            return Err(Error::new(ErrorKind::Io, format!("the archive {} has gone", request.store)));
        }
        // Nothing is created for a server that cannot be reached.
        let opened = exists.then(|| self.open()).transpose()?;
        let mut source = Upstream::connect(&request.endpoint, &stop)?;
        let archive = opened.map_or_else(|| self.open(), Ok)?;
        let settings = settings(request, &archive.state, &mut source)?;
        let endpoint = source.sender.endpoint().clone();
        let slot = settings.slot.clone();
        let is_first = !self.has_claimed;
        if is_first {
            check_move(&archive, &settings, &mut source)?;
        }
        self.slot = Some((endpoint.clone(), slot.clone()));
        let plan = self.plan(&mut source, &archive, &slot, &stop)?;
        if let Plan::NewGeneration { .. } = plan {
            // This fails while another archiver has the slot, so a healthy one is not fenced.
            source.sender.drop_slot(&slot)?;
        }
        let contested = || Error::refused("its log has grown meanwhile").with_transient(Transient::InUse);
        let writer = archive.claim(&self.id, settings.clone())?.ok_or_else(contested)?;
        self.has_claimed = true;
        let session = Session::new(request, settings, &source, writer, stop, self.progress);
        session.wants_base.store(self.wants_base, Relaxed);
        let stream = match plan {
            Plan::Resume(resumed) => {
                let Resumed { receiver, surplus, fork } = *resumed;
                tracing::debug!("the server's WAL continues the archive's");
                drop(source);
                if let Some(fork) = fork {
                    self.announce_generation(fork.reason.clone(), "that shares what came before");
                    session.writer.commit(&[Action::Begin(fork.into())])?;
                }
                Stream { receiver, surplus, first_base: None }
            }
            Plan::NewGeneration { reason } => self.start_generation(&session, source, reason, is_first)?,
        };
        Ok((session, stream))
    }

    fn plan(&self, source: &mut Upstream, archive: &Archive, slot: &SlotName, stop: &Stop) -> Result<Plan> {
        let reason = match (archive.state.current(), &self.gap) {
            (None, _) => None,
            (Some(last), _) if last.bases.is_empty() => last.reason.clone(),
            (_, Some(gap)) => Some(gap.clone()),
            (Some(last), None) => match continuity::resume(source, archive, last, slot, stop) {
                Err(error) if error.kind() == ErrorKind::Gap => Some(error.message().to_owned()),
                resumed => return Ok(Plan::Resume(resumed?.into())),
            },
        };
        Ok(Plan::NewGeneration { reason })
    }

    /// Makes a new slot, and starts the generation's first base backup. `is_first` holds for the run's first claim.
    fn start_generation(
        &mut self,
        session: &Session<'_>,
        mut source: Upstream,
        reason: Option<String>,
        is_first: bool,
    ) -> Result<Stream> {
        let Session { endpoint, history, writer, stop, .. } = session;
        let slot = &session.settings.slot;
        self.announce_generation(reason.clone(), "with a new base");
        if source.synchronous {
            tracing::warn!(
                "commits that wait for the archive cannot be restored from it until this base is done"
            );
        }
        self.has_base = false;
        self.gap.clone_from(&reason);
        source.sender.create_slot(slot)?;
        if is_first && !slot.to_string().starts_with(BACKUP_SLOT_PREFIX) {
            // The role need not be able to log in to a database.
            let _ = endpoint.connect(stop).and_then(|mut connection| record_new_slot(&mut connection, slot));
        }
        let backup = source.begin_generation(writer, reason, self.request.checkpoint)?;
        self.gap = None;
        let start = writer.state().current().map_or(backup.start, |last| last.start);
        let receiver = WalReceiver::open(endpoint, slot, history, start, stop)?;
        Ok(Stream { receiver, surplus: Vec::new(), first_base: Some(backup) })
    }

    fn announce_generation(&mut self, reason: Option<String>, how: &str) {
        if let Some(reason) = reason {
            tracing::warn!("starting a new generation {how}: {reason}");
            self.report.new_generation = Some(reason);
        }
    }
}
