//! Before a session's work: checks that the lake and the source belong together, and brings both to one position.

use super::first_run::begin;
use super::settings::{layout, selected_columns};
use super::signature::sign_on_server;
use crate::apply::Replay;
use crate::journal::Recovered;
use crate::lake::{Commit, Lake, LakeMetadata, StateDir, WriteOptions, Writer};
use crate::model::{Control, Error, ErrorKind, Result, Stop};
use crate::postgres::{
    self, Connection, Endpoint, Evaluator, PublicationOwner, Watermark, create_own, publish,
};
use crate::source::server::{self, checked_choices, other_database, require_slot, same_database};
use crate::store::Store;
use crate::sync::connections::Session;
use crate::sync::recovery::{self, Remedies};
use crate::sync::snapshot::FirstSnapshot;
use crate::sync::{OnGap, SyncRequest};

/// A session, and the lake that it feeds.
pub struct Opened {
    pub session: Session,
    pub writer: Writer,
    pub state_dir: StateDir,
    pub journal: Recovered,
    /// A gap that is to be mended.
    pub gap: Option<String>,
}

/// Marks the error of a gap that is not to be mended, and that already gives the ways out.
#[derive(Debug)]
pub struct GapStays;

/// How a session is to begin.
#[derive(Clone)]
pub struct Opening<'a> {
    pub request: &'a SyncRequest,
    pub endpoint: &'a Endpoint,
    /// The writers, by epoch and nonce, whose commit may be the lake's last. Any will do if there are none.
    pub heirs_of: &'a [(u32, u32)],
    /// `--reattach`, which holds only until a session has got under way.
    pub reattach: bool,
    /// A gap that an earlier session has run into.
    pub gap: Option<String>,
    pub stop: &'a Stop,
    /// For what must go on a little after a signal.
    pub patience: &'a Stop,
}

impl Opening<'_> {
    /// Changes nothing in the source, but for clearing away an earlier first run that died.
    pub fn open(self) -> Result<Opened> {
        loop {
            let mut seen = None;
            match self.clone().attempt(&mut seen) {
                Err(error)
                    if seen.is_some_and(|(version, writer)| {
                        is_overtaken(&self.request.lake, &error, version, &[writer])
                    }) => {}
                other => return other,
            }
        }
    }

    /// `seen` gets the version and the writer of the lake that it goes by.
    fn attempt(self, seen: &mut Option<(u64, (u32, u32))>) -> Result<Opened> {
        let Self { request, stop, .. } = self;
        let mut lake =
            if self.reattach { Some(Lake::open(&request.lake)?) } else { Lake::find(&request.lake)? };
        lake.iter().try_for_each(|lake| self.check_heir(lake).and_then(|()| require_slot(lake)))?;
        let endpoint = match lake.is_none() && request.choices.publication.is_none() {
            true => self.endpoint.preferring_primary(),
            false => self.endpoint.clone(),
        };
        let mut session =
            match Session::connect(&endpoint, lake.as_ref().map(|lake| &lake.state.metadata), stop) {
                Ok(session) => session,
                Err(error) if request.follow && lake.is_some() && error.kind() == ErrorKind::Connection => {
                    return Err(error);
                }
                Err(error) => return Err(diagnose(request, lake.is_some(), error, stop)),
            };
        if let Some(lake) = &lake {
            let metadata = &lake.state.metadata;
            let may_replace = (self.reattach || request.on_gap == OnGap::Resync) && metadata.start.is_some();
            if !(may_replace && metadata.database == session.system.database) {
                same_database(lake, &session.system)?;
            }
            session.slot = metadata.subscription.slot.claim(&mut session.connection, stop)?;
        }
        // The run that we may have waited for may have committed.
        if lake.as_ref().map(Lake::is_outdated).transpose()? == Some(true) {
            lake = Lake::find(&request.lake)?;
            lake.iter().try_for_each(|lake| self.check_heir(lake))?;
        }
        *seen = lake.as_ref().map(|lake| (lake.state.version(), lake.state.writer));
        match lake {
            Some(lake) if lake.state.metadata.start.is_some() => self.resume(session, lake),
            unstarted => {
                let writer = begin(&self, unstarted, session.system.clone(), &mut session.connection)?;
                let state_dir = StateDir::of(&request.lake, &writer.metadata, None);
                Ok(Opened { session, writer, state_dir, journal: Recovered::default(), gap: None })
            }
        }
    }

    /// A writer that has been fenced stays so, even if its successor has ended.
    fn check_heir(&self, lake: &Lake) -> Result<()> {
        let is_ours = self.heirs_of.is_empty() || self.heirs_of.contains(&lake.state.writer);
        if is_ours { Ok(()) } else { Err(lake.taken_over()) }
    }

    fn resume(self, mut session: Session, lake: Lake) -> Result<Opened> {
        let Self { request, stop, .. } = self;
        let remembered = &lake.state.metadata;
        let is_copied = lake.state.tables.iter().any(|table| !table.header.spans.is_empty());
        if is_copied && remembered.scanned && request.base.is_some() && request.resync.is_empty() {
            return Err(Error::usage(format!(
                "--base would have no effect: {} has its first copy",
                lake.store
            ))
            .hint("Leave it out, or name the tables to copy again with --resync."));
        }
        let state_dir = StateDir::of(&lake.store, remembered, request.state_dir.as_deref());
        state_dir.create()?;
        let (journal, gap) = session.examine(&lake, &state_dir, (request.transport, true), stop)?;
        let gap = gap.or(self.gap);
        if let Some(reason) = &gap {
            recovery::permit(
                &lake,
                &session,
                &journal,
                &state_dir,
                reason,
                Remedies { reattach: self.reattach, on_gap: request.on_gap },
            )
            .map_err(|error| error.with_kind(ErrorKind::Gap).with_report(GapStays))?;
        }
        let mut subscription = request
            .choices
            .over(&remembered.subscription, || postgres::search_path(&mut session.connection))?;
        // Another server may have given the same numbers to other tables and columns.
        if other_database(&lake, &session.system).is_some() {
            subscription.followed.match_by_name();
            subscription.excluded.clear();
        }
        let subscription = checked_choices(&lake, subscription, &mut session.connection)?;
        let metadata = LakeMetadata {
            layout: layout(request, &remembered.layout, || {
                selected_columns(&mut session.connection, &subscription)
            })?,
            scanned: if is_copied { remembered.scanned } else { request.base.is_none() },
            deletes_stated: request.deletes.is_some() || remembered.deletes_stated,
            keep: request.keep.unwrap_or(remembered.keep),
            subscription,
            max_file_bytes: request.max_file_bytes.unwrap_or(remembered.max_file_bytes),
            state_dir: state_dir_text(request)?.or(remembered.state_dir.clone()),
            formats: request.formats.over(Some(&remembered.formats))?,
            ..remembered.clone()
        };
        let writer =
            Writer::open(lake, metadata, write_options(request, &session.connection, self.patience))?;
        Ok(Opened { session, writer, state_dir, journal, gap })
    }
}

/// Whether an error only means that a commit has followed `version` which leaves the lake with one of the `writers`.
///
/// Upkeep takes the number of a commit but not the lake, as does a commit of our own that arrives late. Its sweep takes
/// the files that we have not committed, which then seem to be missing.
pub fn is_overtaken(store: &Store, error: &Error, version: u64, writers: &[(u32, u32)]) -> bool {
    matches!(error.kind(), ErrorKind::Fenced | ErrorKind::Malformed)
        && Lake::open(store)
            .is_ok_and(|lake| lake.state.version() > version && writers.contains(&lake.state.writer))
}

pub fn state_dir_text<S>(request: &SyncRequest<S>) -> Result<Option<String>> {
    let text = |path: &std::path::PathBuf| {
        let absolute = std::path::absolute(path)?.into_os_string().into_string();
        absolute.map_err(|_| Error::usage("the name of --state-dir is not UTF-8").hint("Choose another."))
    };
    request.state_dir.as_ref().map(text).transpose()
}

pub(super) fn write_options(request: &SyncRequest, connection: &Connection, stop: &Stop) -> WriteOptions {
    WriteOptions {
        strict: request.strict,
        unchecked_text: connection.has_unchecked_text(),
        evaluator: Evaluator::new(connection.endpoint(), stop),
        stop: stop.clone(),
    }
}

impl Opened {
    /// Commits what the journal has up to its last mark, since readers may have seen that.
    pub fn recover(&mut self, stop: &Stop) -> Result<Option<Commit>> {
        let (writer, state_dir) = (&mut self.writer, &self.state_dir);
        let Some(mark) = self.journal.mark.filter(|mark| mark.version <= writer.lake.state.version()) else {
            return Ok(None);
        };
        let Some(mut replay) = Replay::new(writer, &state_dir.journal, &state_dir.path, stop)? else {
            return Ok(None);
        };
        if !replay.advance(writer, mark)? {
            return writer
                .pending_commits
                .iter_mut()
                .try_for_each(|pending_commit| pending_commit.roll_back())
                .map(|()| None);
        }
        writer.metadata.timeline = self.journal.timeline.unwrap_or(0).max(writer.metadata.timeline);
        let time = mark.time.max(writer.lake.state.reached().unwrap_or_default().time);
        writer.commit(Some(Watermark { lsn: mark.position, time }), &replay.applier.transactions).map(Some)
    }

    /// Makes the slot where there is none that will do, and says where the lake stands.
    pub fn start(
        &mut self,
        remedies: Remedies,
        control: &Control,
    ) -> Result<(Watermark, Option<FirstSnapshot>)> {
        let replication = self.session.replication.take();
        if let Some(reason) = self.gap.take() {
            recovery::mend(self, reason, remedies, control)?;
        }
        let Self { session, writer, journal, .. } = self;
        session.describe(&mut writer.metadata);
        let Some(mut replication) = replication.filter(|_| writer.metadata.start.is_none()) else {
            sign_on_server(&writer.lake, &mut session.connection)?;
            return Ok((writer.lake.state.reached().unwrap_or_default(), None));
        };
        let (connection, subscription) = (&mut session.connection, &writer.metadata.subscription);
        if subscription.has_own_publications() {
            create_own(connection, &subscription.slot, PublicationOwner::Lake(&writer.metadata.id))?;
        }
        sign_on_server(&writer.lake, connection)?;
        publish::patiently(connection, subscription, &control.stop)?;
        tracing::info!(
            "creating the slot {}, which holds WAL on the server until the next sync or `pg_arrow detach`",
            subscription.slot
        );
        postgres::tell_of_held_wal(connection, &subscription.slot)?;
        let created = subscription.slot.create(&mut replication, Some(subscription.plugin), connection)?;
        let from = Watermark { lsn: created.position, time: postgres::now(connection)?.0.time };
        session.slot = subscription.slot.inspect(connection)?;
        (writer.metadata.start, journal.end) = (Some(from), from.lsn);
        Ok((from, Some(FirstSnapshot { exporter: replication, created })))
    }
}

/// An ordinary connection tells better why a replication connection fails.
fn diagnose(request: &SyncRequest, has_lake: bool, error: Error, stop: &Stop) -> Error {
    if error.kind() == ErrorKind::Interrupted || (error.sqlstate()).is_some_and(|code| code == "28P01") {
        return error;
    }
    let examined = request.source.connect(stop).and_then(|mut connection| {
        let mut subscription = request.choices.fresh(&mut connection)?;
        if has_lake {
            subscription.slot = postgres::SlotName::random("pg_arrow")?;
        }
        let mut report = server::examine(&mut connection, &subscription, Some(error))?;
        report.errors.truncate(if has_lake { 1 } else { usize::MAX });
        report.into_result("sync")
    });
    examined.err().unwrap_or_else(|| Error::refused("a replication connection failed"))
}
