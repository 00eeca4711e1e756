//! `sync` from an archive: no slot, no publication, and nothing that the source does for it.
//!
//! Each session finds its `resume_point` in the archive, replays from a base up to the lake's position, and lets the `feeder`
//! take what follows.

mod feeder;
mod resume_point;

use std::time::{Duration, Instant};

use self::feeder::Feeder;
use self::resume_point::ResumePoint;
use super::committer::{IDLE_INTERVAL, end_iceberg_wait};
use super::expiry::expire_if_due;
use super::startup::{is_overtaken, layout, state_dir_text};
use super::{SyncReport, SyncRequest};
use crate::archive::Archive;
use crate::archive::restore::require_newest_base;
use crate::lake::{Lake, LakeMetadata, StateDir, WriteOptions, Writer};
use crate::model::{Control, Error, ErrorKind, Result};
use crate::physical::{Capture, TableOptions, Tables};
use crate::postgres::{Subscription, Watermark};
use crate::source::physical::PhysicalSource;
use crate::source::server::earlier;
use crate::store::Store;

const PAUSE: Duration = Duration::from_secs(5);

pub struct ArchiveSource {
    pub store: Store,
    pub database: Option<String>,
}

type Request = SyncRequest<ArchiveSource>;

struct Run<'a> {
    request: &'a Request,
    control: &'a Control,
    report: SyncReport,
    /// The writers whose commit may be the lake's last.
    writers: Vec<(u32, u32)>,
    /// The lake's, when the last session began.
    version: u64,
    /// A session has got as far as following, so the stores and the rights were right once.
    has_started: bool,
}

pub fn sync_archive(request: &Request, control: &Control) -> Result<SyncReport> {
    let mut run = Run {
        request,
        control,
        report: SyncReport::default(),
        writers: Vec::new(),
        version: 0,
        has_started: false,
    };
    loop {
        match run.session() {
            Ok(true) => {
                return require_newest_base(&Archive::open(&request.source.store)?).map(|()| run.report);
            }
            Ok(false) => {}
            Err(error)
                if error.kind() == ErrorKind::Interrupted && request.follow && run.report.tables > 0 =>
            {
                return Ok(run.report);
            }
            Err(error) if is_overtaken(&request.lake, &error, run.version, &run.writers) => {}
            Err(error) if error.kind() == ErrorKind::Io && request.follow && run.has_started => {
                tracing::warn!("{}; trying again", error.message());
                let _ = control.stop.sleep(PAUSE);
            }
            Err(error) => return Err(error),
        }
    }
}

impl Run<'_> {
    /// Says whether the run is complete. If not, the archive has come to have a better resume point.
    fn session(&mut self) -> Result<bool> {
        let (request, control) = (self.request, self.control);
        control.stop.check()?;
        let (lake, archive) = (Lake::find(&request.lake)?, Archive::open(&request.source.store)?);
        if let Some(lake) = lake
            .as_ref()
            .filter(|lake| !self.writers.is_empty() && !self.writers.contains(&lake.state.writer))
        {
            return Err(lake.taken_over());
        }
        if let Some(Lake { state, .. }) = &lake {
            if self.writers.is_empty() {
                self.report.base_lsn = state.reached().map(|reached| reached.lsn);
            }
            (self.writers, self.version) = (vec![state.writer], state.version());
        }
        let resume_point = ResumePoint::find(lake.as_ref(), &archive, request.on_gap)?;
        let source =
            PhysicalSource::Archive { archive: archive.into(), generation: Some(resume_point.generation) };
        let remembered = lake.as_ref().map(|lake| &lake.state.metadata);
        let (subscription, mut options) = self.options(remembered, &resume_point)?;
        let tables = source.read(Some(resume_point.from.lsn), &options, false, control)?.1;
        if let Some((lake, name)) = lake
            .as_ref()
            .zip(request.source.database.as_ref())
            .filter(|(_, name)| **name != tables.database.name)
        {
            return Err(Error::usage(format!(
                "{} is the lake of the database {}, not of {name}",
                lake.store, tables.database.name
            ))
            .hint("Leave --database out, or use a new folder."));
        }
        options.database_oid = Some(tables.database.oid);
        options.followed = tables.exclusions.followed().clone();
        check_choices(&source, &resume_point, &mut options, &tables, lake.as_ref(), control)?;
        let metadata = self.metadata(remembered, subscription, &resume_point, &tables)?;
        let state_dir = StateDir::of(&request.lake, &metadata, None);
        state_dir.create()?;
        let mut writer = Writer::create(
            &request.lake,
            lake,
            metadata,
            WriteOptions { strict: request.strict, stop: control.stop.clone(), ..WriteOptions::default() },
        )?;
        self.writers = vec![writer.lake.state.writer, writer.id()];
        // A folder with files and no log would not pass for a lake.
        if writer.lake.state.version() == 0 {
            writer.commit(None, &[])?;
        }
        let base_backup = source.base_backup(Some(resume_point.from.lsn))?;
        self.has_started = true;
        let capture = Capture::new(&base_backup, options, (&tables, &tables), resume_point.from.lsn)
            .or_earlier(|base_backup| source.base_backup_before(base_backup));
        let feeder =
            Feeder::new(&mut writer, request, control, &resume_point, state_dir.path, &mut self.report);
        match follow(capture, feeder, &resume_point, request, control) {
            Ok(is_complete) => {
                let version = writer.lake.state.version();
                if !request.follow {
                    expire_if_due(&mut writer, &control.stop)?;
                }
                self.report.commits += writer.lake.state.version() - version;
                writer.close()?;
                self.report.note_lake(&writer);
                Ok(is_complete)
            }
            Err(error) => {
                end_iceberg_wait(&mut writer, &error);
                let _ = writer.abandon();
                Err(error)
            }
        }
    }

    fn options(
        &self,
        remembered: Option<&LakeMetadata>,
        resume_point: &ResumePoint,
    ) -> Result<(Subscription, TableOptions)> {
        let has_other_server = remembered.is_some_and(|metadata| metadata.system_id != resume_point.system);
        let blank = || Ok::<_, Error>(Subscription::new("none".parse()?, TableOptions::search_path()));
        let old = remembered.map_or_else(blank, |metadata| Ok(metadata.subscription.clone()))?;
        let mut subscription = self.request.choices.over(&old, || Ok(TableOptions::search_path()))?;
        if has_other_server {
            subscription.followed.match_by_name();
        }
        let options = TableOptions {
            database: self
                .request
                .source
                .database
                .clone()
                .or(remembered.map(|metadata| metadata.database.clone())),
            database_oid: remembered
                .filter(|metadata| metadata.start.is_some() && resume_point.gap.is_none())
                .map(|metadata| metadata.database_oid),
            selection: subscription.selection.clone(),
            rules: subscription.columns.clone(),
            excluded: subscription.excluded.clone(),
            followed: subscription.followed.clone(),
            with_views: false,
        };
        Ok((subscription, options))
    }

    fn metadata(
        &self,
        old: Option<&LakeMetadata>,
        subscription: Subscription,
        resume_point: &ResumePoint,
        tables: &Tables,
    ) -> Result<LakeMetadata> {
        let (request, columns) = (self.request, || {
            Ok(tables.tables.iter().map(|table| (table.name.clone(), table.columns())).collect())
        });
        let known = old.cloned().map_or_else(|| LakeMetadata::new(subscription.clone()), Ok)?;
        Ok(LakeMetadata {
            server: request.source.store.to_string(),
            generation: Some(resume_point.generation),
            system_id: resume_point.system.clone(),
            server_version: resume_point.version * 10_000,
            database: tables.database.name.clone(),
            database_oid: tables.database.oid,
            subscription,
            max_file_bytes: request.max_file_bytes.unwrap_or(known.max_file_bytes),
            formats: request.formats.over(old.map(|old| &old.formats))?,
            layout: layout(request, &known.layout, columns)?,
            keep: request.keep.unwrap_or(known.keep),
            deletes_stated: request.deletes.is_some() || known.deletes_stated,
            detached: false,
            state_dir: state_dir_text(request)?.or(known.state_dir.clone()),
            journal: None,
            ..known
        })
    }
}

/// Fails on a new pattern or rule that names nothing. `tables` are those at the lake's position, but the user knows
/// today's names, so an exclusion also holds for what it matches at the archive's end.
fn check_choices(
    source: &PhysicalSource,
    resume_point: &ResumePoint,
    options: &mut TableOptions,
    tables: &Tables,
    lake: Option<&Lake>,
    control: &Control,
) -> Result<()> {
    let earlier = lake.map(earlier);
    let is_remembered = earlier.as_ref().is_some_and(|earlier| {
        earlier.subscription.selection == options.selection && earlier.subscription.columns == options.rules
    });
    if is_remembered {
        return Ok(());
    }
    let checked = tables.check_names(options, earlier.as_ref(), &source.place());
    if resume_point.from.lsn >= resume_point.end {
        return checked;
    }
    let latest = source.read(Some(resume_point.end), options, false, control)?.1;
    options.followed = latest.exclusions.followed().clone();
    let Err(error) = latest.check_names(options, earlier.as_ref(), &source.place()) else { return Ok(()) };
    // A cast may be for a column that has gone since. A table that would lose its changes is not excused.
    let mut without_casts = options.clone();
    without_casts.rules.casts.clear();
    match latest.check_names(&without_casts, earlier.as_ref(), &source.place()) {
        Err(error) if error.kind() == ErrorKind::Usage => Err(error),
        _ => checked.map_err(|_| error),
    }
}

/// Says whether the run is complete.
fn follow(
    mut capture: Capture<'_>,
    mut feeder: Feeder<'_>,
    resume_point: &ResumePoint,
    request: &Request,
    control: &Control,
) -> Result<bool> {
    let mut committed = None::<Instant>;
    loop {
        let archive = Archive::open(&request.source.store)?;
        let Some(generation) =
            archive.generations().iter().find(|generation| generation.number == resume_point.generation)
        else {
            return Ok(false);
        };
        let phase = committed
            .is_none()
            .then(|| control.progress.begin_bytes("catching up", generation.end.since(capture.position())));
        let phase = phase.unwrap_or_else(|| crate::model::Progress::default().begin("", 0));
        feeder.history = generation.history()?;
        capture.advance(
            &mut archive.wal(generation)?,
            generation.end,
            (&control.stop, &phase),
            &mut feeder,
        )?;
        drop(phase);
        let is_last = archive
            .generations()
            .iter()
            .rfind(|other| !other.bases.is_empty())
            .is_some_and(|last| last.number == generation.number);
        if feeder.has_news()
            || committed.is_none_or(|at| at.elapsed() >= IDLE_INTERVAL)
            || feeder.tend_history()?
        {
            feeder.commit_lake(Watermark { lsn: generation.end, time: generation.time }, !request.follow)?;
            committed = Some(Instant::now());
        }
        // The next session copies the table whose numeric is to become text.
        if feeder.has_outgrown_decimals() {
            return Ok(false);
        }
        // A session keeps its base from expiring, and its temporary files grow with the WAL since.
        if !request.follow
            || !is_last
            || generation.bases.last().is_some_and(|base| base.end > resume_point.newest_base)
        {
            return Ok(is_last && !request.follow);
        }
        drop(archive);
        control.stop.sleep(request.interval)?;
    }
}
