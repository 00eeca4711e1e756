//! Turns the options of `sync` into the engine's request, for a server or for an archive.

use std::path::Path;
use std::time::Duration;

use super::shared::endpoint;
use super::sync::SyncOptions;
use super::values::{Address, DEFAULT_INTERVAL, Interval, Listed, Size};
use crate::archive::Archive;
use crate::journal::Fsync;
use crate::lake::Confirm;
use crate::model::{Error, Result, Stop};
use crate::physical::Backup;
use crate::postgres::Endpoint;
use crate::source::{archive_at, store};
use crate::sync::{ArchiveSource, BaseSource, JournalSettings, SyncRequest};

const DEFAULT_REFRESH_INTERVAL: Duration = Duration::from_secs(3600);
const DEFAULT_JOURNAL_LIMIT: u64 = 1_000_000_000;

/// A sync of either kind.
pub enum AnySync {
    Server(Box<SyncRequest>),
    Archive(Box<SyncRequest<ArchiveSource>>),
}

impl SyncOptions {
    pub fn request(&self, stop: &Stop) -> Result<AnySync> {
        if self.executors.is_some() && (self.base.is_some() || !Endpoint::recognizes(&self.source)) {
            return Err(Error::usage(
                "Spark's executors scan a server, and this sync reads PostgreSQL's files",
            )
            .hint("Leave spark out."));
        }
        if let Some(archive) = archive(self, stop)? {
            return Ok(AnySync::Archive(request(archive, self, stop)?.into()));
        }
        let request = request(endpoint(&self.source, &self.password)?, self, stop)?;
        if self.confirm == Some(Confirm::Journal) && self.fsync == Some(Fsync::Off) {
            tracing::warn!("with --confirm journal and --fsync off, a power loss makes a gap");
        }
        Ok(AnySync::Server(request.into()))
    }
}

/// `None` for what is no archive, and so must be a server.
fn archive(options: &SyncOptions, stop: &Stop) -> Result<Option<ArchiveSource>> {
    let source = &options.source;
    let path = Path::new(source);
    if Endpoint::recognizes(source) {
        return Ok(None);
    } else if Backup::is_at(path) {
        return Err(Error::usage(format!(
            "{} is a backup or a data directory, which a lake cannot follow",
            source
        ))
        .hint(
            "Give a server, or the archive that `pg_arrow archive` keeps. `pg_arrow export` reads this one.",
        ));
    }
    Ok(archive_at(path, stop)?.map(|store| ArchiveSource { store, database: options.database.clone() }))
}

fn base(options: &SyncOptions, stop: &Stop) -> Result<Option<BaseSource>> {
    let Some(base) = &options.base else { return Ok(None) };
    if base == Path::new("physical") {
        let kept = options.keep_archive.then(|| store(&options.lake.join("_pg_arrow/archive"), stop));
        return Ok(Some(BaseSource::Backup(kept.transpose()?)));
    }
    match store(base, stop)? {
        store if Archive::is_at(&store)? => Ok(Some(BaseSource::Archive(store))),
        store => {
            Err(Error::usage(format!("--base takes physical or an archive, and there is none at {store}"))
                .hint("`pg_arrow archive SOURCE ARCHIVE` makes one."))
        }
    }
}

fn request<S>(source: S, options: &SyncOptions, stop: &Stop) -> Result<SyncRequest<S>> {
    Ok(SyncRequest {
        source,
        base: base(options, stop)?,
        lake: store(&options.lake, stop)?,
        choices: options.subscription.choices(),
        max_file_bytes: options.max_file_size.map(|Size(bytes)| bytes),
        formats: options.format_choices(),
        partition_by: Listed::items(&options.partition_by),
        deletes: options.deletes,
        keep: options.keep,
        batch_rows: options.batch_rows.map(|rows| rows.get() as u64),
        resync: options.resync.clone(),
        copy_from: options.copy_from.as_ref().map(|url| endpoint(url, &options.password)).transpose()?,
        executors: options.executors.clone(),
        strict: options.strict,
        follow: options.follow,
        interval: options.interval.map_or(DEFAULT_INTERVAL, |Interval(time)| time),
        refresh_interval: options.refresh_interval.map_or(DEFAULT_REFRESH_INTERVAL, |Interval(time)| time),
        transport: options.transport.unwrap_or_default(),
        state_dir: options.state.state_dir.clone(),
        journal: JournalSettings {
            fsync: options.fsync.unwrap_or_default(),
            confirm: options.confirm.unwrap_or_default(),
            limit: options.journal_limit.map_or(DEFAULT_JOURNAL_LIMIT, |Size(bytes)| bytes),
        },
        on_gap: options.on_gap.unwrap_or_default(),
        reattach: options.reattach,
        listen: options.listen.map(|Address(address)| address),
        stated: options.stated(),
    })
}
