//! Runs one session after another, and decides for each whether it continues a generation or starts one.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::continuity::{self, Resumed};
use super::receiver::Tap;
use super::session::{Shared, Source};
use super::settings::{check_move, settings};
use super::{ArchiveReport, ArchiveRequest, OTHER_NAME, STREAM_NAME, base_request, maintenance};
use crate::archive::format::{Action, Archive, ArchiveState};
use crate::model::{Error, ErrorKind, Progress, Result, Stop, Transient};
use crate::postgres::{Endpoint, Sender, SlotName, note_new_slot};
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
    id: String,
    has_claimed: bool,
    /// The server and the slot of the last session.
    slot: Option<(Endpoint, SlotName)>,
    /// Whether the generation has a base, as far as is known.
    has_base: bool,
    needs_snapshot: bool,
    /// Why the last session's generation cannot go on.
    doubt: Option<String>,
    /// Since when every session has found the slot or the archive in use.
    in_use_since: Option<Instant>,
    report: ArchiveReport,
}

pub fn archive(request: &ArchiveRequest, stop: &Stop, progress: &Progress) -> Result<ArchiveReport> {
    Archive::check_place(&request.store)?;
    let id = format!("{:016x}", getrandom::u64().map_err(Error::refused)?);
    let mut archiver = Archiver {
        request,
        stop,
        progress,
        id,
        has_claimed: false,
        slot: None,
        has_base: false,
        needs_snapshot: request.new_base,
        doubt: None,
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

    fn run_session(&mut self, _: &mut Supervisor) -> Result<()> {
        self.session()
    }

    fn recover(&mut self, error: Error, supervisor: &mut Supervisor) -> Result<()> {
        if error.kind() != ErrorKind::Fenced {
            self.stop.check()?;
        }
        if error.kind() == ErrorKind::Gap && self.has_base {
            self.doubt = Some(error.message().to_owned());
            return Ok(());
        }
        let is_in_use = error.transient() == Some(Transient::InUse);
        if is_in_use && self.in_use_since.get_or_insert_with(Instant::now).elapsed() < RELEASE {
            return self.stop.sleep(RELEASE_POLL);
        }
        self.in_use_since = None;
        if is_in_use && self.oust() {
            return Ok(());
        }
        if self.waits_out(&error) { supervisor.wait_out(&error, "trying again") } else { Err(error) }
    }
}

impl Archiver<'_> {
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

    fn oust(&self) -> bool {
        let Some((endpoint, slot)) = &self.slot else { return false };
        let is_ousted = slot.oust_silent_stream(endpoint, STREAM_NAME, self.stop).unwrap_or(false);
        if is_ousted {
            tracing::warn!("taking the slot {slot} over from a pg_arrow that has stopped answering");
        }
        is_ousted
    }

    fn yield_to_other(&mut self, error: Error) -> Result<()> {
        let needs_snapshot = self.request.new_base && !self.request.follow;
        if needs_snapshot {
            super::settings::check_unchanged(self.request)?;
        }
        if needs_snapshot && base_request::ask_for_base(&self.request.store, self.stop)? {
            self.report.bases += 1;
            self.note(&Archive::open(&self.request.store)?.state);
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
                || archive.state.current().is_some_and(|last| !last.bases.is_empty() && self.doubt.is_none())
        };
        if !Archive::open(&self.request.store).is_ok_and(is_needed) {
            let sender =
                Sender::connect(endpoint, OTHER_NAME, &Stop::default().within(Duration::from_secs(3)));
            if let Err(error) = sender.and_then(|mut sender| sender.drop_slot(slot)) {
                tracing::warn!("the slot {slot} may be left, and hold WAL: {}", error.message());
            }
        }
    }

    fn note(&mut self, state: &ArchiveState) {
        self.has_base = state.current().is_some_and(|last| !last.bases.is_empty());
        if let Some(last) = state.current() {
            let report = &mut self.report;
            (report.generation, report.timeline) = (last.number, last.line.timeline);
            (report.position, report.time) = (last.end, last.time);
        }
    }

    fn open(&mut self) -> Result<Archive> {
        let archive = Archive::for_writing(&self.request.store)?;
        if self.has_claimed && archive.state.writer != self.id {
            return Err(archive.fenced());
        }
        self.note(&archive.state);
        Ok(archive)
    }

    fn session(&mut self) -> Result<()> {
        let (request, stop) = (self.request, self.stop.child());
        let exists = Archive::is_at(&request.store)?;
        if self.has_claimed && !exists {
            return Err(Error::new(ErrorKind::Io, format!("the archive {} has gone", request.store)));
        }
        // Nothing is created for a server that cannot be reached.
        let opened = exists.then(|| self.open()).transpose()?;
        let mut source = Source::connect(&request.endpoint, &stop)?;
        let archive = opened.map_or_else(|| self.open(), Ok)?;
        let settings = settings(request, &archive.state, &mut source)?;
        let (endpoint, slot) = (source.sender.endpoint().clone(), settings.slot.clone());
        let is_first = !self.has_claimed;
        let is_lasting = !slot.to_string().starts_with(super::BACKUP_SLOT_PREFIX);
        if !self.has_claimed {
            check_move(&archive, &settings, &mut source)?;
        }
        self.slot = Some((endpoint.clone(), slot.clone()));
        let resumed = match (archive.state.current(), &self.doubt) {
            (None, _) => Err(None),
            (Some(last), _) if last.bases.is_empty() => Err(last.reason.clone()),
            (_, Some(doubt)) => Err(Some(doubt.clone())),
            (Some(last), None) => match continuity::resume(&mut source, &archive, last, &slot, &stop) {
                Err(error) if error.kind() == ErrorKind::Gap => Err(Some(error.message().to_owned())),
                other => Ok(other?),
            },
        };
        if resumed.is_err() {
            // This fails while another archiver has it, so a healthy one is not fenced.
            source.sender.drop_slot(&slot)?;
        }
        let contested = || Error::refused("its log has grown meanwhile").with_transient(Transient::InUse);
        let writer = archive.claim(&self.id, settings.clone())?.ok_or_else(contested)?;
        self.has_claimed = true;
        let (identity, history, synchronous) =
            (source.identity.clone(), source.history.clone(), source.synchronous);
        let (tap, surplus, first) = match resumed {
            Ok(Resumed { tap, surplus, fork }) => {
                drop(source);
                if let Some(fork) = fork {
                    self.announce(fork.reason.clone(), "that shares what came before");
                    writer.commit(&[Action::Begin(fork.into())])?;
                }
                (tap, surplus, None)
            }
            Err(reason) => {
                self.announce(reason.clone(), "with a new base");
                if synchronous {
                    tracing::warn!(
                        "commits that wait for the archive cannot be restored from it until this base is done"
                    );
                }
                (self.has_base, self.doubt) = (false, reason.clone());
                source.sender.create_slot(&slot)?;
                // The role need not be able to log in to a database.
                if is_first && is_lasting {
                    let _ = endpoint
                        .connect(&stop)
                        .and_then(|mut connection| note_new_slot(&mut connection, &slot));
                }
                let backup = source.begin(&writer, reason, request.checkpoint)?;
                self.doubt = None;
                let start = writer.state().current().map_or(backup.start, |last| last.start);
                (Tap::open(&endpoint, &slot, &history, start, &stop)?, Vec::new(), Some(backup))
            }
        };
        let (base_waits, clock, goal, wal_bytes, bases) = Default::default();
        let shared = Shared {
            request,
            settings,
            endpoint,
            identity,
            history,
            writer,
            stop,
            progress: self.progress,
            synchronous: synchronous.into(),
            needs_snapshot: self.needs_snapshot.into(),
            base_waits,
            clock,
            goal,
            wal_bytes,
            bases,
        };
        let ended = shared.run(tap, &surplus, first);
        self.needs_snapshot = shared.needs_snapshot.load(Relaxed);
        self.report.wal_bytes += shared.wal_bytes.load(Relaxed);
        self.report.bases += shared.bases.load(Relaxed);
        self.note(&shared.writer.state());
        ended.and_then(|()| maintenance::tolerate(maintenance::round(&shared, true, self.stop)).map(drop))
    }

    fn announce(&mut self, reason: Option<String>, how: &str) {
        if let Some(reason) = reason {
            tracing::warn!("starting a new generation {how}: {reason}");
            self.report.new_generation = Some(reason);
        }
    }
}
