//! Keeps a lake, from a server or from an archive.

use std::fmt;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;

use clap::{Args, Command, FromArgMatches};
use futures_util::future::{Either, select};

use super::worker::{self, Worker};
use super::{Error, Result, strings};
use crate::archive::Archive;
use crate::journal::Fsync;
use crate::lake::Confirm;
use crate::model::{self, Control, Stop};
use crate::options::{Invocation, SyncOptions, endpoint};
use crate::physical::Backup;
use crate::postgres::Endpoint;
use crate::source::{Source, refuse_connection_string, store};
use crate::sync::{self, ArchiveSource, BaseSource, Executors, JournalSettings, SyncReport, SyncRequest};

/// Prepares to copy a database into a lake, or to add to that lake what has changed since its last sync.
///
/// The source is a server or an archive, and the lake a folder or a bucket's URL.
///
/// ```no_run
/// # async fn example() -> pg_arrow::Result<()> {
/// let report = pg_arrow::sync("postgres://localhost/shop", "lake").tables(["orders"]).run().await?;
/// println!("{} changes, up to {}", report.changes, report.position);
/// # Ok(()) }
/// ```
pub fn sync(source: impl Into<Source>, lake: impl Into<PathBuf>) -> SyncJob {
    SyncJob {
        source: source.into(),
        lake: lake.into(),
        options: Vec::new(),
        follow: false,
        executors: None,
        control: worker::control(),
    }
}

/// What [`sync`] is to do. For whatever is not said, an existing lake goes by what it remembers.
#[derive(Clone)]
#[must_use = "nothing is done before `run`"]
pub struct SyncJob {
    source: Source,
    lake: PathBuf,
    options: Vec<(String, Option<String>)>,
    follow: bool,
    pub(crate) executors: Option<Arc<Executors>>,
    pub(crate) control: Control,
}

impl SyncJob {
    /// Takes the tables that match these patterns, as in pg_dump, instead of all.
    pub fn tables(self, patterns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        strings(patterns).fold(self, |job, pattern| job.option("table", pattern))
    }

    /// Leaves out the tables that match these patterns.
    pub fn exclude_tables(self, patterns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        strings(patterns).fold(self, |job, pattern| job.option("exclude-table", pattern))
    }

    /// Keeps applying changes until it is stopped; see [`run_until`](Self::run_until).
    pub fn follow(mut self, follow: bool) -> Self {
        self.follow = follow;
        self
    }

    /// Any other option of `pg_arrow sync`, by its long name: `.option("keep", "30d")`.
    pub fn option(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.options.push((name.into(), Some(value.into())));
        self
    }

    /// The same for one that takes no value: `.flag("strict")`.
    pub fn flag(mut self, name: impl Into<String>) -> Self {
        self.options.push((name.into(), None));
        self
    }

    /// Runs the sync. Dropping the future stops it, and the lake stays whole at its last commit.
    ///
    /// If a selected table or the Iceberg catalog cannot be kept current, the rest is committed, and the error is
    /// [incomplete](crate::ErrorKind::Incomplete) and has the [report](Error::sync_report).
    pub async fn run(self) -> Result<SyncReport> {
        self.run_until(std::future::pending()).await
    }

    /// The same, until `stop` is ready. A follower then commits what it has and reports; any other run is
    /// [interrupted](crate::ErrorKind::Interrupted). Either has let go of the slot on return.
    pub async fn run_until(self, stop: impl Future<Output = ()>) -> Result<SyncReport> {
        let control = self.control.clone();
        // Parsing can ask a bucket what it holds, so it is done on the worker too.
        let work = move |control: &Control| {
            let options = self.parse()?;
            let control = Control { jobs: options.parallelism.jobs(), ..control.clone() };
            run_sync(&self.source.location.to_string_lossy(), &self.lake, &options, &control)?.into_result()
        };
        let mut worker = Worker::once(&control, work).map_err(Error)?;
        if let Either::Left((report, _)) = select(pin!(worker.take()), pin!(stop)).await {
            return report.map_err(Error);
        }
        worker.stop();
        worker.take().await.map_err(Error)
    }

    pub(crate) fn parse(&self) -> model::Result<SyncOptions> {
        let Source { location, password_command, files, state_dir } = self.source.clone();
        let of_source = [("password-command".to_owned(), password_command)]
            .into_iter()
            .filter(|(_, value)| value.is_some());
        let follow = self.follow.then(|| ("follow".to_owned(), None));
        let arguments = of_source.chain(follow).chain(self.options.clone()).map(|(name, value)| {
            let name = name.trim_start_matches('-').replace('_', "-");
            value.map_or_else(|| format!("--{name}"), |value| format!("--{name}={value}"))
        });
        let command =
            Command::new("sync").no_binary_name(true).disable_help_flag(true).args_override_self(true);
        let unparsed = |error: clap::Error| {
            let text = error.to_string();
            let lines = text.trim_start_matches("error: ").split("\n\nUsage").next().unwrap_or_default();
            model::Error::usage(lines.trim().replace("\n\n", "\n"))
                .hint("`pg_arrow sync --help` lists the options.")
        };
        let matches = SyncOptions::augment_args(command).try_get_matches_from(arguments).map_err(unparsed)?;
        let mut options = SyncOptions::from_arg_matches(&matches).map_err(unparsed)?;
        if let Some(idle) = Invocation::new("sync", &matches, &location).idle_options().first() {
            return Err(idle.error());
        }
        if options.subscription.columns.config.is_some() || files.wal.is_some() || files.generation.is_some()
        {
            return Err(model::Error::usage(
                "a sync from the library takes neither config, wal nor generation",
            )
            .hint("Leave it out."));
        }
        options.executors.clone_from(&self.executors);
        options.database = options.database.or(files.database);
        options.state.state_dir = options.state.state_dir.or(state_dir);
        options.state.state_dir.iter().try_for_each(|path| refuse_connection_string(path, "a folder"))?;
        Ok(options)
    }
}

impl fmt::Debug for SyncJob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SyncJob")
            .field("source", &self.source)
            .field("lake", &self.lake)
            .finish_non_exhaustive()
    }
}

pub(crate) fn warn_of_rescues(count: u64, what: &str) {
    if count > 0 {
        tracing::warn!(
            "{count} rescued {what}(s): where a column cannot hold a value, _rescued has its text"
        );
    }
}

pub(crate) fn run_sync(
    source: &str,
    lake: &Path,
    options: &SyncOptions,
    control: &Control,
) -> model::Result<SyncReport> {
    sync_from(source, lake, options, control)
        .inspect(|report| warn_of_rescues(report.rescued_values, "value"))
}

fn sync_from(
    source: &str,
    lake: &Path,
    options: &SyncOptions,
    control: &Control,
) -> model::Result<SyncReport> {
    let stop = &control.stop;
    if options.executors.is_some() && (options.base.is_some() || !Endpoint::recognizes(source)) {
        return Err(model::Error::usage(
            "Spark's executors scan a server, and this sync reads PostgreSQL's files",
        )
        .hint("Leave spark out."));
    }
    if let Some(archive) = archive(source, options, stop)? {
        return sync::sync_archive(&request(archive, lake, options, stop)?, control);
    }
    let request = request(endpoint(source, &options.password)?, lake, options, stop)?;
    if options.database.is_some() {
        return Err(model::Error::usage("--database is for an archive")
            .hint("A server's database is named in SOURCE."));
    }
    if options.follow && (options.confirm, options.fsync) == (Confirm::Journal, Fsync::Off) {
        tracing::warn!("with --confirm journal and --fsync off, a power loss makes a gap");
    }
    sync::sync(&request, control)
}

/// `None` for what is no archive, and so must be a server.
fn archive(source: &str, options: &SyncOptions, stop: &Stop) -> model::Result<Option<ArchiveSource>> {
    let path = Path::new(source);
    if Endpoint::recognizes(source) {
        return Ok(None);
    } else if Backup::is_at(path) {
        return Err(model::Error::usage(format!(
            "{} is a backup or a data directory, which a lake cannot follow",
            source
        ))
        .hint(
            "Give a server, or the archive that `pg_arrow archive` keeps. `pg_arrow export` reads this one.",
        ));
    }
    let Some(store) = store(path, stop)
        .ok()
        .map(|store| Archive::is_at(&store).map(|is| is.then_some(store)))
        .transpose()?
        .flatten()
    else {
        return Ok(None);
    };
    let choices = options.subscription.choices();
    let idle = [
        ("--slot", choices.slot.is_some()),
        ("--publication", choices.publication.is_some()),
        ("--keyless", !choices.keyless.is_empty()),
        ("--base", options.base.is_some()),
        ("--reattach", options.reattach),
    ];
    match idle.iter().find(|(_, is_given)| *is_given) {
        Some((option, _)) => {
            Err(model::Error::usage(format!("{option} is for a server, and {store} is an archive"))
                .hint("Leave it out, on the command line and in any settings file."))
        }
        None => Ok(Some(ArchiveSource { store, database: options.database.clone() })),
    }
}

fn base(lake: &Path, options: &SyncOptions, stop: &Stop) -> model::Result<Option<BaseSource>> {
    let Some(base) = &options.base else { return Ok(None) };
    if base == Path::new("physical") {
        let kept = options.keep_archive.then(|| store(&lake.join("_pg_arrow/archive"), stop));
        return Ok(Some(BaseSource::Backup(kept.transpose()?)));
    }
    match store(base, stop)? {
        store if Archive::is_at(&store)? => Ok(Some(BaseSource::Archive(store))),
        store => Err(model::Error::usage(format!(
            "--base takes physical or an archive, and there is none at {store}"
        ))
        .hint("`pg_arrow archive SOURCE ARCHIVE` makes one.")),
    }
}

fn request<S>(source: S, lake: &Path, options: &SyncOptions, stop: &Stop) -> model::Result<SyncRequest<S>> {
    Ok(SyncRequest {
        source,
        base: base(lake, options, stop)?,
        lake: store(lake, stop)?,
        choices: options.subscription.choices(),
        max_file_bytes: options.max_file_size,
        formats: options.formats.clone(),
        partition_by: options.partition_by(),
        deletes: options.deletes,
        keep: options.keep,
        batch_rows: options.batch_rows.map(|rows| rows.get() as u64),
        resync: options.resync.clone(),
        executors: options.executors.clone(),
        strict: options.strict,
        follow: options.follow,
        interval: options.interval,
        transport: options.transport,
        state_dir: options.state.state_dir.clone(),
        journal: JournalSettings {
            fsync: options.fsync,
            confirm: options.confirm,
            limit: options.journal_limit,
        },
        on_gap: options.on_gap,
        reattach: options.reattach,
        listen: options.listen,
    })
}
