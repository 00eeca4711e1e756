//! A sync from an archive: one session after another, and the loop within each.

use std::time::{Duration, Instant};

use super::feeder::Feeder;
use super::resume_point::ResumePoint;
use super::selection::{Selected, select};
use crate::archive::restore::require_newest_base;
use crate::archive::{Archive, Generation};
use crate::lake::{Lake, LakeMetadata, StateDir, WriteOptions, Writer, location};
use crate::model::{Control, Error, ErrorKind, Result};
use crate::monitor::{Activity, Monitor};
use crate::physical::Capture;
use crate::schema::Watermark;
use crate::source::physical::PhysicalSource;
use crate::store::Pin;
use crate::supervisor::{Backoff, Service, Supervisor, supervise};
use crate::sync::committer::{Committer, close_writer, end_iceberg_wait};
use crate::sync::known_lake::KnownLake;
use crate::sync::report::SyncReport;
use crate::sync::request::{ArchiveSource, SyncRequest};
use crate::sync::startup::{Handover, Inbox, Request, apply_settings, hand_over, is_request};

/// A session begins by replaying from a base backup, so it is not tried again at once.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
/// Between two rounds, a follower wakes this often to look for a request.
const REQUEST_POLL: Duration = Duration::from_millis(200);

struct ArchiveSync<'a> {
    request: &'a SyncRequest<ArchiveSource>,
    control: &'a Control,
    monitor: Monitor,
    known: KnownLake,
    inbox: Inbox,
    /// While no writer is open, it shows `verify` that the lake is being synced.
    pin: Option<Pin>,
    report: SyncReport,
}

/// How a session has ended, if not with an error.
enum SessionEnd {
    Complete,
    /// The archive has come to have a better resume point, or a table must be copied from the start of a session.
    Restart,
    /// The next session is to carry it out.
    Request(Box<Request>),
}

/// Brings a lake up to date with an archive. A follower keeps it so until it is stopped.
pub fn sync_archive(request: &SyncRequest<ArchiveSource>, control: &Control) -> Result<SyncReport> {
    let (monitor, _threads) = Monitor::start(request.listen, request.follow.then_some(request.interval))?;
    let mut sync = ArchiveSync {
        request,
        control,
        inbox: Inbox::new(request, control, &monitor),
        monitor,
        known: KnownLake::default(),
        pin: None,
        report: SyncReport::default(),
    };
    match sync.ask_follower()? {
        Some(Handover::Done(report)) => return Ok(report),
        Some(Handover::Abandoned(rest)) => sync.inbox.asked = rest,
        None => {}
    }
    let outcome = match supervise(&mut sync, &control.stop) {
        Ok(()) => Archive::open(&request.source.store).and_then(|archive| require_newest_base(&archive)),
        // A signal is how following ends.
        Err(error) if error.kind() == ErrorKind::Interrupted && request.follow && sync.has_committed() => {
            Ok(())
        }
        Err(error) => Err(error),
    };
    sync.monitor.stop(outcome.as_ref().err());
    outcome.map(|()| sync.report.finish(&sync.known, sync.monitor.counts()))
}

impl Service for ArchiveSync<'_> {
    type Output = ();

    fn backoff(&self) -> Backoff {
        BACKOFF
    }

    fn run_session(&mut self, supervisor: &mut Supervisor) -> Result<()> {
        loop {
            match (self.session(supervisor)?, &self.known.lake) {
                (SessionEnd::Complete, _) => return Ok(()),
                (SessionEnd::Request(request), Some(lake)) => self.inbox.accept(*request, lake)?,
                _ => {}
            }
        }
    }

    fn recover(&mut self, error: Error, supervisor: &mut Supervisor) -> Result<()> {
        if self.known.has_lost_race(&error) || self.inbox.blame_request(&error) {
            return Ok(());
        }
        if !(self.request.follow && self.known.was_opened() && error.kind() == ErrorKind::Io) {
            return Err(error);
        }
        let is_lake_away = self.known.lake.as_ref().is_some_and(|lake| !lake.is_writable());
        let activity = if is_lake_away { Activity::LakeUnreachable } else { Activity::Reconnecting };
        self.monitor.note_outage(activity, &error);
        supervisor.wait_out(&error, "trying again")
    }
}

impl ArchiveSync<'_> {
    fn has_committed(&self) -> bool {
        self.monitor.counts().commits > 0 && self.known.holds_anything()
    }

    /// `None` unless this run has a request, and another run has the lake. Nothing else would keep it from fencing that.
    fn ask_follower(&self) -> Result<Option<Handover>> {
        let Self { request, control, .. } = *self;
        let asked = &self.inbox.asked;
        let Some(lake) = Lake::find(&request.lake)?.filter(|lake| is_request(request, asked, lake)) else {
            return Ok(None);
        };
        let is_other_database =
            request.source.database.as_ref().is_some_and(|name| *name != lake.state.metadata.database);
        if is_other_database || lake.writers()? == 0 {
            return Ok(None);
        }
        // It refuses an archive that is not the lake's.
        ResumePoint::find(Some(&lake), &Archive::open(&request.source.store)?, request.on_gap)?;
        hand_over(request, asked, &lake, control, || Ok(lake.writers()? > 0)).map(Some)
    }

    fn session(&mut self, supervisor: &mut Supervisor) -> Result<SessionEnd> {
        let Self { request, control, .. } = *self;
        control.stop.check()?;
        let lake = self.find_lake()?;
        let archive = Archive::open(&request.source.store)?;
        let resume_point = ResumePoint::find(lake.as_ref(), &archive, request.on_gap)?;
        let source =
            PhysicalSource::Archive { archive: archive.into(), generation: Some(resume_point.generation) };
        let selected =
            select(request, &self.inbox.asked.choices, lake.as_ref(), &source, &resume_point, control)?;
        let (mut writer, state_dir) = self.open_writer(lake, &selected, &resume_point)?;
        let from = resume_point.from.lsn;
        let Selected { options, tables, .. } = selected;
        let capture = Capture::new(&source.base_backup(Some(from))?, options, (&tables, &tables), from)
            .or_earlier(|base_backup| source.base_backup_before(base_backup));

        let committer = Committer::new(&self.monitor, request.follow, state_dir.path, &control.stop);
        let resync = self.inbox.asked.resync.clone();
        let commits_before = self.monitor.counts().commits;
        let mut feeder = Feeder::new(&mut writer, committer, request, &resync, control, &resume_point);
        let outcome = self.feed(capture, &mut feeder, &resume_point, supervisor);
        self.report.left_out = feeder.into_left_out();

        let outcome = match outcome {
            Ok(end) => close_writer(&mut writer, &self.monitor, request.follow, &control.stop).map(|()| end),
            Err(error) => {
                // A commit's changes can be in the lake though the compaction's entry after them has failed.
                self.monitor.count_commit(&mut writer);
                end_iceberg_wait(&mut writer, &error);
                // The next session's first commit removes whatever stays.
                let _ = writer.abandon();
                Err(error)
            }
        };
        if self.monitor.counts().commits > commits_before {
            self.inbox.note_commit();
        }
        self.report.note_session(&writer);
        self.hold_pin(&writer.lake);
        self.known.lake = Some(writer.lake);
        outcome
    }

    fn find_lake(&mut self) -> Result<Option<Lake>> {
        let Some(lake) = Lake::find(&self.request.lake)? else { return Ok(None) };
        self.known.refuse_if_taken_over(&lake)?;
        if self.known.lake.is_none() {
            self.report.base_lsn = lake.state.reached().map(|reached| reached.lsn);
        }
        self.monitor.observe_lake(&lake);
        self.hold_pin(&lake);
        self.known.lake = Some(lake.clone());
        Ok(Some(lake))
    }

    /// The pin only saves a follower from being fenced by a `verify`, so it can do without one.
    fn hold_pin(&mut self, lake: &Lake) {
        self.pin = self.request.follow.then(|| lake.pin_writer().ok().flatten()).flatten();
    }

    fn open_writer(
        &mut self,
        lake: Option<Lake>,
        selected: &Selected,
        resume_point: &ResumePoint,
    ) -> Result<(Writer, StateDir)> {
        let request = self.request;
        let metadata =
            self.metadata(lake.as_ref().map(|lake| &lake.state.metadata), selected, resume_point)?;
        let state_dir = StateDir::of(&request.lake, &metadata, None);
        state_dir.create()?;
        let options = WriteOptions {
            strict: request.strict,
            stop: self.control.stop.clone(),
            ..WriteOptions::default()
        };
        let mut writer = Writer::create(&request.lake, lake, metadata, options)?;
        self.pin = None;
        self.known.accept_writer(&writer);
        // A folder with files and no log would not pass for a lake.
        if writer.lake.state.version() == 0 {
            writer.commit(None, &[])?;
        }
        self.monitor.begin_session(&writer, &state_dir);
        Ok((writer, state_dir))
    }

    fn metadata(
        &self,
        remembered: Option<&LakeMetadata>,
        selected: &Selected,
        resume_point: &ResumePoint,
    ) -> Result<LakeMetadata> {
        let Selected { subscription, tables, .. } = selected;
        let metadata = LakeMetadata {
            server: location(&self.request.source.store)?,
            generation: Some(resume_point.generation),
            system_id: resume_point.system.clone(),
            server_version: resume_point.major_version * 10_000,
            database: tables.database.name.clone(),
            database_oid: tables.database.oid,
            subscription: subscription.clone(),
            detached: false,
            journal: None,
            ..remembered.cloned().map_or_else(|| LakeMetadata::new(subscription.clone()), Ok)?
        };
        apply_settings(self.request, remembered, metadata, |_| {
            Ok(tables.tables.iter().map(|table| (table.name.clone(), table.columns())).collect())
        })
    }

    /// Reads the archive to its end and commits. A follower does that again after each interval.
    fn feed(
        &mut self,
        mut capture: Capture<'_>,
        feeder: &mut Feeder<'_>,
        resume_point: &ResumePoint,
        supervisor: &mut Supervisor,
    ) -> Result<SessionEnd> {
        let Self { request, control, .. } = *self;
        self.monitor.note_working(Activity::CatchingUp);
        // Only the first round shows its progress.
        let mut progress = control.progress.clone();
        loop {
            let archive = Archive::open(&request.source.store)?;
            let is_ours = |generation: &&Generation| generation.number == resume_point.generation;
            let Some(generation) = archive.generations().iter().find(is_ours) else {
                return Ok(SessionEnd::Restart);
            };
            self.monitor.update(|status| status.archive_end = Some(generation.end));
            let phase = std::mem::take(&mut progress)
                .begin_bytes("catching up", generation.end.since(capture.position()));
            feeder.history = generation.history()?;
            capture.advance(
                &mut archive.wal(generation)?,
                generation.end,
                (&control.stop, &phase),
                feeder,
            )?;
            drop(phase);

            let end = Watermark { lsn: generation.end, time: generation.time };
            feeder.commit_at_end(end)?;
            self.monitor.note_complete(end);
            self.monitor.note_working(Activity::Following);
            supervisor.note_progress();

            let newest = archive.generations().iter().rfind(|other| !other.bases.is_empty());
            // The next session copies a table whose numeric is to become text.
            if !newest.is_some_and(|newest| is_ours(&newest)) || feeder.has_outgrown_decimals() {
                return Ok(SessionEnd::Restart);
            } else if !request.follow {
                return Ok(SessionEnd::Complete);
            }
            let (writer, left_out) = feeder.outcome();
            self.inbox.finish_requests(writer, left_out)?;
            // A session keeps its base backup from expiring, and its temporary files grow with the WAL since.
            if generation.bases.last().is_some_and(|base| base.end > resume_point.newest_base) {
                return Ok(SessionEnd::Restart);
            }
            drop(archive);
            if let Some(request) = self.wait_for_request(&writer.lake)? {
                return Ok(SessionEnd::Request(request.into()));
            }
        }
    }

    /// Waits for one interval at most. The request's choices are checked by the session that carries it out.
    fn wait_for_request(&mut self, lake: &Lake) -> Result<Option<Request>> {
        let started = Instant::now();
        while let Some(rest) = self.request.interval.checked_sub(started.elapsed()) {
            self.control.stop.sleep(rest.min(REQUEST_POLL))?;
            if let Some(request) = self.inbox.look()
                && self.inbox.examine(&request, lake, Ok(lake.state.metadata.subscription.clone()))?
            {
                return Ok(Some(request));
            }
        }
        Ok(None)
    }
}
