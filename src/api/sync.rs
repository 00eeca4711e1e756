//! Keeps a lake, from a server or from an archive.

use std::fmt;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{Either, select};

use super::worker::{self, Worker};
use super::{Error, Result, strings};
use crate::model::{self, Control};
use crate::options::{AnySync, CommandOptions, Fields, SyncOptions};
use crate::source::{Source, refuse_connection_string};
use crate::sync::{self, Executors, SyncReport};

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
    let source = source.into();
    let options = SyncOptions {
        source: source.location.to_string_lossy().into_owned(),
        lake: lake.into(),
        ..SyncOptions::default()
    };
    SyncJob { source, options: Ok(options), executors: None, control: worker::control() }
}

/// What [`sync`] is to do. For whatever is not said, an existing lake goes by what it remembers.
#[derive(Clone)]
#[must_use = "nothing is done before `run`"]
pub struct SyncJob {
    source: Source,
    /// The first option that could not be set is reported by `run`.
    options: model::Result<SyncOptions>,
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
        self.options = self.options.map(|options| SyncOptions { follow, ..options });
        self
    }

    /// Any other option of `pg_arrow sync`, by its long name: `.option("keep", "30d")`.
    pub fn option(self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.set(&name.into(), Some(&value.into()))
    }

    /// The same for one that takes no value: `.flag("strict")`.
    pub fn flag(self, name: impl Into<String>) -> Self {
        self.set(&name.into(), None)
    }

    /// Runs the sync. Dropping the future stops it, and the lake stays whole at its last commit.
    ///
    /// If a selected table or the Iceberg catalog cannot be kept current, the rest is committed, and the error is
    /// [incomplete](crate::model::ErrorKind::Incomplete) and has the [report](Error::sync_report).
    pub async fn run(self) -> Result<SyncReport> {
        self.run_until(std::future::pending()).await
    }

    /// The same, until `stop` is ready. A follower then commits what it has and reports; any other run is
    /// [interrupted](crate::model::ErrorKind::Interrupted). Either has let go of the slot on return.
    pub async fn run_until(self, stop: impl Future<Output = ()>) -> Result<SyncReport> {
        let control = self.control.clone();
        // Checking the options can ask a bucket what it holds, so it is done on the worker too.
        let work = move |control: &Control| {
            let options = self.checked_options()?;
            let control = Control { jobs: options.parallelism.jobs(), ..control.clone() };
            run_sync(&options, &control)?.into_result()
        };
        let mut worker = Worker::once(&control, work).map_err(Error)?;
        if let Either::Left((report, _)) = select(pin!(worker.receive()), pin!(stop)).await {
            return report.map_err(Error);
        }
        worker.stop();
        worker.receive().await.map_err(Error)
    }

    fn checked_options(self) -> model::Result<SyncOptions> {
        let mut options = self.options?;
        let Source { password_command, files, state_dir, .. } = self.source;
        let for_the_command = options.subscription.columns.config.is_some() || options.report.json;
        if for_the_command || files.wal.is_some() || files.generation.is_some() {
            return Err(model::Error::usage(
                "a sync from the library takes neither config, json, wal nor generation",
            )
            .hint("Leave it out."));
        }
        options.executors = self.executors;
        options.password.password_command = options.password.password_command.or(password_command);
        options.database = options.database.or(files.database);
        options.state.state_dir = options.state.state_dir.or(state_dir);
        options.state.state_dir.iter().try_for_each(|path| refuse_connection_string(path, "a folder"))?;
        options.refuse_ineffective()?;
        Ok(options)
    }

    fn set(mut self, name: &str, value: Option<&str>) -> Self {
        self.options = self.options.and_then(|mut options| options.set(name, value).map(|()| options));
        self
    }
}

impl fmt::Debug for SyncJob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SyncJob")
            .field("source", &self.source)
            .field("lake", &self.options.as_ref().ok().map(|options| &options.lake))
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

pub(crate) fn run_sync(options: &SyncOptions, control: &Control) -> model::Result<SyncReport> {
    let control = &options.throttle.over(control);
    let report = match options.request(&control.stop)? {
        AnySync::Server(request) => sync::sync(&request, control)?,
        AnySync::Archive(request) => sync::sync_archive(&request, control)?,
    };
    warn_of_rescues(report.rescued_values, "value");
    Ok(report)
}
