//! The commands of `service::archive`.

mod reports;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Args, Subcommand};

use super::args::{Command as Any, Report, Server};
use super::commands::{Outcome, end_soon_after, show};
use super::reports::print_json;
use crate::admin::archive;
use crate::archive::service::{self, ArchiveRequest};
use crate::archive::{Archive, audit};
use crate::model::{Error, Keep, Progress, Result, Stop};
use crate::options::{duration, endpoint, size};
use crate::postgres::{Checkpoint, SlotName};
use crate::source::store;
use crate::store::Store;

#[derive(Subcommand)]
pub enum Command {
    /// Keep base backups and WAL of a whole server, from which any transaction can be restored
    #[command(after_help = "The archive remembers --slot, --base-age, --base-wal and --keep. With \
        synchronous_standby_names = 'pg_arrow_archive' and --follow, a commit returns only once it is in the archive.")]
    Archive(Archiving),
}

#[derive(Args)]
pub struct Archiving {
    #[command(flatten)]
    server: Server,
    /// A folder, or one in s3://, gs:// or az://: new, empty, or an archive
    archive: PathBuf,
    /// Keep archiving until stopped
    #[arg(short, long)]
    follow: bool,
    /// The longest that WAL waits to be committed, unless the server's commits wait for it
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = duration)]
    interval: Duration,
    /// Take a base now, or have the running archiver take one
    #[arg(long)]
    new_base: bool,
    /// Take a base when the last one is this old, or never with `forever` [default: 7d]
    #[arg(long, value_name = "DURATION", value_parser = base_age)]
    base_age: Option<Keep>,
    /// Take a base after this much WAL [default: the last one's size, but at least 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    base_wal: Option<u64>,
    /// How the server takes the checkpoint that starts a base
    #[arg(long, value_enum, default_value_t)]
    checkpoint: Checkpoint,
    /// Give up what no point in this much time needs [default: forever]
    #[arg(long, value_name = "DURATION")]
    keep: Option<Keep>,
    /// The name of the slot to create [default: pg_arrow_archive_ and a random suffix]
    #[arg(long, value_name = "NAME")]
    slot: Option<SlotName>,
    #[command(flatten)]
    report: Report,
}

fn base_age(text: &str) -> Result<Keep> {
    let age = Keep::erasing_nothing(text)?;
    match age.duration() {
        Some(age) if age < Duration::from_secs(1) => {
            Err(Error::usage("write 1s or more; --new-base takes one now"))
        }
        _ => Ok(age),
    }
}

pub fn run(Command::Archive(args): Command, stop: &Stop, progress: &Progress) -> Result<Outcome> {
    let Archiving { follow, interval, new_base, base_age, base_wal, checkpoint, keep, slot, .. } = args;
    let (started, endpoint, store) = (Instant::now(), args.server.endpoint()?, store(&args.archive, stop)?);
    if follow {
        end_soon_after(
            stop.clone(),
            0,
            "stopping before the last commit is done; the next run goes on from there",
        );
    }
    let request = ArchiveRequest {
        endpoint,
        store,
        slot,
        follow,
        interval,
        new_base,
        checkpoint,
        base_age,
        base_wal,
        keep,
    };
    let report = service::archive(&request, stop, progress)?;
    if args.report.json {
        print_json(&report)?;
    }
    Ok(Outcome::Done(Some(reports::summary(&report, started.elapsed()))))
}

#[cfg(test)]
pub fn schemas() -> Vec<(&'static str, serde_json::Value)> {
    use super::schemas::schema;
    use crate::archive::{Action, ArchiveState, Audit};

    vec![
        ("archive", schema::<service::ArchiveReport>()),
        ("archive-expire", schema::<archive::ArchiveExpiry>()),
        ("archive-horizon", schema::<crate::store::Sealed<ArchiveState>>()),
        ("archive-log", schema::<Vec<archive::LogLine>>()),
        ("archive-log-entry", schema::<crate::store::Sealed<Vec<Action>>>()),
        ("archive-log-transactions", schema::<Vec<archive::ArchivedTransaction>>()),
        ("archive-status", schema::<archive::ArchiveStatus>()),
        ("archive-verify", schema::<Audit>()),
    ]
}

/// Whatever is wrong with a path that is no archive is left to the lake's command to say.
fn archive_at(path: &Path, stop: &Stop) -> Result<Option<Store>> {
    let Ok(store) = store(path, stop) else { return Ok(None) };
    // A lake has a folder for each schema, whatever that is called.
    Ok((Archive::is_at(&store)? && store.list("_pg_arrow/log")?.is_empty()).then_some(store))
}

/// Runs `status`, `log`, `verify`, `expire` or `detach` if its path is an archive.
pub fn inspect(command: &Any, stop: &Stop, progress: &Progress) -> Result<Option<Outcome>> {
    let path = match command {
        Any::Status(args) => &args.lake,
        Any::Expire(args) => &args.path,
        Any::Verify(args) => args.lake.as_deref().unwrap_or(Path::new(&args.source)),
        Any::Log { lake, .. } | Any::Detach { lake: Some(lake), .. } => lake,
        _ => return Ok(None),
    };
    let Some(store) = archive_at(path, stop)? else { return Ok(None) };
    let (started, mut is_fine) = (Instant::now(), true);
    match command {
        Any::Status(args) => {
            let source = args.source.as_ref().map(|source| endpoint(source, &args.password)).transpose()?;
            let report = archive::status(&Archive::open(&store)?, source.as_ref(), stop)?;
            show(args.report.json, &report, reports::status)?;
            let excess = args.max_lag.and_then(|limit| report.exceeds(limit));
            is_fine = excess.inspect(|excess| tracing::warn!("{excess}")).is_none();
        }
        Any::Verify(args) if args.lake.is_some() => {
            return Err(Error::usage(format!(
                "{store} is an archive, which cannot be compared with a server"
            ))
            .hint("Leave SOURCE out, to check its checksums and its continuity."));
        }
        Any::Verify(args) => {
            let report = audit(&store, stop, progress)?;
            show(args.report.json, &report, |report| reports::audit(report, started.elapsed()))?;
            is_fine = report.ok;
        }
        Any::Log { transactions: true, report, .. } => {
            reports::print_transactions(&Archive::open(&store)?, report.json, stop)?
        }
        Any::Log { report, .. } => {
            show(report.json, &archive::log(&Archive::open(&store)?), |lines| reports::log(lines))?
        }
        Any::Expire(args) => {
            let report = archive::expire(&store, args.keep, args.dry_run, stop)?;
            super::commands::summarize(args.report.json, args.dry_run, &report, reports::expiry)?
        }
        Any::Detach { server, slot, dry_run, report, .. } => {
            let done = archive::detach(&server.endpoint()?, &store, slot.as_ref(), *dry_run, stop)?;
            show(report.json, &done, |done| {
                super::reports::detach(done).replace("this lake", "this archive")
            })?;
        }
        _ => return Ok(None),
    }
    Ok(Some(if is_fine { Outcome::Done(None) } else { Outcome::FoundSomething }))
}
