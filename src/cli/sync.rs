//! The `sync` command, from a server or from an archive.

use std::path::Path;
use std::time::Instant;

use super::args::{Sync, endpoint};
use super::commands::{Outcome, end_soon_after, store, warn_of_rescues};
use super::reports;
use crate::archive::Archive;
use crate::jobs::{self, ArchiveSource, BaseSource, Control, JournalSettings, SyncRequest};
use crate::journal::Fsync;
use crate::lake::Confirm;
use crate::model::{Error, Result, Stop};
use crate::physical::Backup;
use crate::server::Endpoint;

pub fn run(args: &Sync, control: &Control) -> Result<Outcome> {
    let (started, stop) = (Instant::now(), &control.stop);
    if args.follow {
        end_soon_after(
            stop.clone(),
            0,
            "stopping before the last commit is done; the next run goes on from there",
        );
    }
    let report = match archive(args, stop)? {
        Some(source) => jobs::sync_archive(&request(args, source, stop)?, control)?,
        None => {
            let request = request(args, endpoint(&args.source, &args.password)?, stop)?;
            if args.database.is_some() {
                return Err(Error::usage("--database is for an archive")
                    .hint("A server's database is named in SOURCE."));
            }
            if args.follow && (args.confirm, args.fsync) == (Confirm::Journal, Fsync::Off) {
                tracing::warn!("with --confirm journal and --fsync off, a power loss makes a gap");
            }
            jobs::sync(&request, control)?
        }
    };
    warn_of_rescues(report.rescued_values, "value");
    if args.report.json {
        reports::print_json(&report)?;
    }
    Ok(Outcome::Done(Some(reports::sync_summary(&report, started.elapsed()))))
}

/// `None` for what is no archive, and so must be a server.
fn archive(args: &Sync, stop: &Stop) -> Result<Option<ArchiveSource>> {
    let path = Path::new(&args.source);
    if Endpoint::recognizes(&args.source) {
        return Ok(None);
    } else if Backup::is_at(path) {
        return Err(Error::usage(format!(
            "{} is a backup or a data directory, which a lake cannot follow",
            args.source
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
    let choices = args.subscription.choices();
    let idle = [
        ("--slot", choices.slot.is_some()),
        ("--publication", choices.publication.is_some()),
        ("--keyless", !choices.keyless.is_empty()),
        ("--base", args.base.is_some()),
        ("--reattach", args.reattach),
        ("--listen", args.listen.is_some()),
    ];
    match idle.iter().find(|(_, is_given)| *is_given) {
        Some((option, _)) => {
            Err(Error::usage(format!("{option} is for a server, and {store} is an archive"))
                .hint("Leave it out."))
        }
        None => Ok(Some(ArchiveSource { store, database: args.database.clone() })),
    }
}

fn base(args: &Sync, stop: &Stop) -> Result<Option<BaseSource>> {
    let Some(base) = &args.base else { return Ok(None) };
    if base == Path::new("physical") {
        let kept = args.keep_archive.then(|| store(&args.lake.join("_pg_arrow/archive"), stop));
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

fn request<S>(args: &Sync, source: S, stop: &Stop) -> Result<SyncRequest<S>> {
    Ok(SyncRequest {
        source,
        base: base(args, stop)?,
        lake: store(&args.lake, stop)?,
        choices: args.subscription.choices(),
        max_file_bytes: args.max_file_size,
        formats: args.formats.clone(),
        partition_by: args.partition_by(),
        deletes: args.deletes,
        keep: args.keep,
        batch_rows: args.batch_rows.map(|rows| rows.get() as u64),
        resync: args.resync.clone(),
        strict: args.strict,
        follow: args.follow,
        interval: args.interval,
        transport: args.transport,
        state_dir: args.state.state_dir.clone(),
        journal: JournalSettings { fsync: args.fsync, confirm: args.confirm, limit: args.journal_limit },
        on_gap: args.on_gap,
        reattach: args.reattach,
        listen: args.listen,
    })
}
