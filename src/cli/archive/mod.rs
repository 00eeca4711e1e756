//! The `archive` command, and the other commands where their path is an archive.

pub mod reports;

use std::time::{Duration, Instant};

use super::args::Command;
use super::outcome::{Outcome, show, summarize};
use super::reports::print_json;
use super::shutdown::end_soon_after;
use crate::admin::archive;
use crate::archive::Archive;
use crate::archive::service::{self, ArchiveRequest};
use crate::model::{Progress, Result, Stop};
use crate::options::{ArchiveOptions, DetachOptions, Interval, LogOptions, Size};
use crate::source::{archive_at, store};

/// How long WAL waits to be committed, unless `--interval` says otherwise.
const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);

pub fn run(args: ArchiveOptions, stop: &Stop, progress: &Progress) -> Result<Outcome> {
    let ArchiveOptions { follow, interval, new_base, base_age, base_wal, checkpoint, keep, slot, .. } = args;
    let started = Instant::now();
    let endpoint = args.server.endpoint()?;
    let store = store(&args.archive, stop)?;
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
        interval: interval.map_or(DEFAULT_INTERVAL, |Interval(time)| time),
        new_base,
        checkpoint: checkpoint.unwrap_or_default(),
        base_age,
        base_wal: base_wal.map(|Size(bytes)| bytes),
        keep,
        max_rate: Default::default(),
    };
    let report = service::archive(&request, stop, progress)?;
    if args.report.json {
        print_json(&report)?;
    }
    Ok(Outcome::Done(Some(reports::summary(&report, started.elapsed()))))
}

/// Runs `status`, `log`, `expire` or `detach` if its path is an archive.
pub fn inspect(command: &Command, stop: &Stop) -> Result<Option<Outcome>> {
    let path = match command {
        Command::Status(args) => &args.lake,
        Command::Expire(args) => &args.path,
        Command::Log(LogOptions { lake, .. }) | Command::Detach(DetachOptions { lake: Some(lake), .. }) => {
            lake
        }
        _ => return Ok(None),
    };
    let Some(store) = archive_at(path, stop)? else { return Ok(None) };
    match command {
        Command::Status(args) => {
            let report = archive::status(&Archive::open(&store)?, args.endpoint()?.as_ref(), stop)?;
            show(args.report.json, &report, reports::status)?;
            return Ok(Some(Outcome::of_lag(args.max_lag.and_then(|limit| report.exceeds(limit)))));
        }
        Command::Log(LogOptions { transactions: true, report, .. }) => {
            reports::print_transactions(&Archive::open(&store)?, report.json, stop)?
        }
        Command::Log(LogOptions { report, .. }) => {
            show(report.json, &archive::log(&Archive::open(&store)?), |lines| reports::log(lines))?
        }
        Command::Expire(args) => {
            let report = archive::expire(&store, args.keep, args.dry_run, stop)?;
            summarize(args.report.json, args.dry_run, &report, reports::expiry)?
        }
        Command::Detach(DetachOptions { server, slot, dry_run, report, .. }) => {
            let done = archive::detach(&server.endpoint()?, &store, slot.as_ref(), *dry_run, stop)?;
            show(report.json, &done, |done| {
                super::reports::detach(done).replace("this lake", "this archive")
            })?;
        }
        _ => return Ok(None),
    }
    Ok(Some(Outcome::Done(None)))
}
