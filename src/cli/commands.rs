//! Runs the job that a command asks for, and prints its report.

use std::path::Path;
use std::time::{Duration, Instant};

use super::args::{Changes, Command, Export, Output, Status, endpoint};
use super::{archive, demo, expire, physical, reports, sync, verify};
use crate::jobs::physical::{FileChoices, Source, changes_of_files};
use crate::jobs::{self, ChangesRequest, Control, Exported, ServerExport};
use crate::lake::Lake;
use crate::model::{Error, Progress, Result, Stop};
use crate::output::Target;
use crate::server::{Endpoint, redact};
use crate::store::Store;

pub enum Outcome {
    /// With a line that sums it up, if the report does not.
    Done(Option<String>),
    FoundSomething,
}

pub fn run(command: Command, stop: &Stop, progress: &Progress) -> Result<Outcome> {
    let control = |jobs| Control { jobs, stop: stop.clone(), progress: progress.clone() };
    if let Some(outcome) = archive::inspect(&command, stop, progress)? {
        return Ok(outcome);
    }
    match command {
        Command::Sync(args) => return sync::run(&args, &control(args.parallelism.jobs())),
        Command::Export(args) => return export(&args, &control(args.output.parallelism.jobs())),
        Command::Changes(args) => return changes(&args, &control(args.output.parallelism.jobs())),
        Command::Verify(args) => return verify::run(&args, &control(args.parallelism.jobs())),
        Command::Archive(command) => return archive::run(command, stop, progress),
        Command::Physical(command) => return physical::run(command, stop, progress),
        Command::Expire(args) => return expire::run(&args, &control(args.parallelism.jobs())),
        Command::Status(args) => return status(&args, stop),
        Command::Log { lake, transactions: true, report } => {
            reports::print_transactions(&open(&lake, stop)?, report.json)?
        }
        Command::Log { lake, report, .. } => {
            show(report.json, &jobs::commits(&open(&lake, stop)?)?, |commits| reports::commits(commits))?
        }
        Command::Check { server, subscription, report } => {
            let found = jobs::check(&server.endpoint()?, &subscription.choices(), stop)?;
            show(report.json, &found, reports::check)?;
            if !(found.errors.is_empty() && found.warnings.is_empty()) {
                return Ok(Outcome::FoundSomething);
            }
        }
        Command::Compact { lake, tables, state, parallelism, report } => {
            let (state_dir, control) = (state.state_dir.as_deref(), control(parallelism.jobs()));
            let done = jobs::compact(&store(&lake, stop)?, state_dir, &tables.selection(), &control)?;
            summarize(report.json, false, &done, reports::compact)?;
        }
        Command::Detach { server, lake, slot, dry_run, report } => {
            let lake = lake.map(|lake| store(&lake, stop)).transpose()?;
            show(
                report.json,
                &jobs::detach(&server.endpoint()?, lake.as_ref(), slot.as_ref(), dry_run, stop)?,
                reports::detach,
            )?;
        }
        Command::Demo { folder } => demo::run(folder, stop)?,
    }
    Ok(Outcome::Done(None))
}

pub fn show<T: serde::Serialize>(json: bool, report: &T, text: impl Fn(&T) -> String) -> Result<()> {
    if json { reports::print_json(report) } else { reports::print(&text(report)) }
}

/// The same for what a command has done, which `--quiet` leaves out. What it would do is still shown.
pub fn summarize<T: serde::Serialize>(
    json: bool,
    dry_run: bool,
    report: &T,
    text: impl Fn(&T) -> String,
) -> Result<()> {
    if json || dry_run || tracing::event_enabled!(tracing::Level::INFO) {
        show(json, report, text)
    } else {
        Ok(())
    }
}

/// A connection string in a lake's place would end up, password and all, in a message or a folder's name.
pub fn store(lake: &Path, stop: &Stop) -> Result<Store> {
    let text = lake.to_string_lossy();
    match Endpoint::recognizes(&text) || redact(&text) != text {
        true => Err(Error::usage(format!("a lake is wanted where {} stands", redact(&text)))
            .hint("A lake is the folder that `pg_arrow sync SOURCE LAKE` writes; a server is postgres://… or 'host=… dbname=…'.")),
        false => Store::at(lake, stop),
    }
}

fn open(lake: &Path, stop: &Stop) -> Result<Lake> {
    Lake::open_pinned(&store(lake, stop)?)
}

/// A source that is no server.
enum Stored {
    Lake(Box<Lake>),
    Files(Source),
}

fn open_source(source: &str, choices: &FileChoices, stop: &Stop) -> Result<Stored> {
    let path = Path::new(source);
    if let Some(source) = Source::find(path, || store(path, stop), choices, stop)? {
        return Ok(Stored::Files(source));
    }
    let lake = open(path, stop)?;
    choices.refuse("a lake").map(|()| Stored::Lake(lake.into()))
}

pub fn warn_of_rescues(count: u64, what: &str) {
    if count > 0 {
        tracing::warn!(
            "{count} rescued {what}(s): where a column cannot hold a value, _rescued has its text"
        );
    }
}

fn status(args: &Status, stop: &Stop) -> Result<Outcome> {
    let source = args.source.as_ref().map(|source| endpoint(source, &args.password)).transpose()?;
    let lake = Lake::open(&store(&args.lake, stop)?)?;
    let report = jobs::status(&lake, args.state.state_dir.as_deref(), source.as_ref(), stop)?;
    show(args.report.json, &report, reports::status)?;
    let excess =
        args.max_lag.and_then(|limit| report.exceeds(limit)).inspect(|excess| tracing::warn!("{excess}"));
    Ok(if excess.is_some() { Outcome::FoundSomething } else { Outcome::Done(None) })
}

/// Ending at any moment loses nothing, so following that a signal has not ended in time is not waited for.
pub fn end_soon_after(stop: Stop, status: i32, last_words: &'static str) {
    std::thread::spawn(move || {
        while !stop.requested() {
            std::thread::sleep(Duration::from_millis(400));
        }
        std::thread::sleep(Duration::from_millis(4200));
        tracing::warn!("{last_words}");
        std::process::exit(status);
    });
}

fn export(args: &Export, control: &Control) -> Result<Outcome> {
    let (started, target, selection) =
        (Instant::now(), args.output.target(&control.stop)?, args.tables.selection());
    let styling = args.output.styling(&target);
    let (exported, range) = if Endpoint::recognizes(&args.source) {
        args.files.refuse("a server")?;
        if args.at.is_some() {
            return Err(Error::usage(
                "--at needs a lake, an archive or a backup: a server has only its present rows",
            )
            .hint(
                "Keep a lake with `pg_arrow sync SOURCE LAKE`, then run: pg_arrow export LAKE OUT --at POINT",
            ));
        }
        let endpoint = Endpoint::parse(&args.source, args.password.password_command.as_deref())?;
        let request = ServerExport {
            endpoint,
            selection,
            query: args.query.clone(),
            styling,
            row_security: args.enable_row_security,
        };
        (jobs::export_server(&request, &target, control)?, String::new())
    } else {
        if args.query.is_some() {
            return Err(Error::usage("--query needs a server").hint(
                "Query a lake with a Delta reader: duckdb -c \"FROM delta_scan('LAKE/SCHEMA/TABLE')\"",
            ));
        }
        let exported = match open_source(&args.source, &args.files, &control.stop)? {
            Stored::Files(source) => {
                jobs::export_files((source, &args.files), &selection, args.at, &styling, &target, control)?
            }
            Stored::Lake(mut lake) => {
                if args.at.is_none_or(|point| lake.resolve(point).is_err()) {
                    *lake = jobs::with_journal(
                        *lake,
                        args.state.state_dir.as_deref(),
                        &selection,
                        &control.stop,
                    )?;
                }
                jobs::export_lake(&lake, &selection, args.at, &styling, &target, control)?
            }
        };
        let range = format!(" at {}", exported.manifest.target_lsn);
        (exported, range)
    };
    written(&args.output, &target, &exported, ("row", &range), started.elapsed())
}

fn changes(args: &Changes, control: &Control) -> Result<Outcome> {
    let (started, target) = (Instant::now(), args.output.target(&control.stop)?);
    let request = ChangesRequest {
        selection: args.tables.selection(),
        from: args.from,
        to: args.to,
        styling: args.output.styling(&target),
        before: args.before,
        net: args.net,
    };
    let state_dir = args.state.state_dir.as_deref();
    let exported = match open_source(&args.source, &args.files, &control.stop)? {
        Stored::Files(_) if args.follow || args.net => {
            return Err(Error::usage(format!(
                "{} needs a lake",
                if args.net { "--net" } else { "--follow" }
            ))
            .hint("Keep one with `pg_arrow sync ARCHIVE LAKE`, and read the changes from that."));
        }
        Stored::Files(source) => changes_of_files(source, &args.files, &request, &target, control)?,
        Stored::Lake(lake) if args.follow => {
            end_soon_after(
                control.stop.clone(),
                1,
                "stopping, perhaps inside a transaction: nobody reads the output",
            );
            jobs::follow_changes(*lake, state_dir, &request, &target, &control.stop)?
        }
        Stored::Lake(mut lake) => {
            if [args.from, args.to].into_iter().flatten().any(|point| lake.resolve(point).is_err()) {
                *lake = jobs::with_journal(*lake, state_dir, &request.selection, &control.stop)?;
            }
            jobs::changes(&lake, &request, &target, control)?
        }
    };
    let from = exported.manifest.base_lsn.map(|from| format!(" after {from}")).unwrap_or_default();
    written(
        &args.output,
        &target,
        &exported,
        ("change", &format!("{from} up to {}", exported.manifest.target_lsn)),
        started.elapsed(),
    )
}

fn written(
    output: &Output,
    target: &Target,
    exported: &Exported,
    (noun, range): (&str, &str),
    took: Duration,
) -> Result<Outcome> {
    // CSV shows the text in its own cell.
    if target.style.format.extension() != "csv" {
        warn_of_rescues(exported.rescued_rows, "row");
    }
    if output.report.json {
        reports::print_json(&exported.manifest)?;
    }
    Ok(Outcome::Done(Some(reports::output_summary(&exported.manifest, noun, range, target, took))))
}
