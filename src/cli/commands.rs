//! Runs the job that a command asks for, and prints its report.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::args::{Changes, Command, Export, Output, Status, Sync};
use super::{archive, demo, expire, manual, physical, reports, slot, verify};
use crate::api::{run_sync, warn_of_rescues};
use crate::lake::{FaultKind, Lake};
use crate::model::{Control, Error, Progress, Result, Stop};
use crate::options::endpoint;
use crate::output::Target;
use crate::source::lake::{self, ChangesRequest};
use crate::source::physical::changes_of_files;
use crate::source::server::{self, DetachRequest};
pub(super) use crate::source::store;
use crate::source::{Exported, Opened, ScanOptions, Source};
use crate::{admin, sink};

pub enum Outcome {
    /// With a line that sums it up, if the report does not.
    Done(Option<String>),
    FoundSomething,
    /// The rest is done, and these things that were asked for are not.
    Incomplete {
        summary: Option<String>,
        faults: Vec<String>,
    },
}

impl Outcome {
    pub fn unless(faults: impl IntoIterator<Item = impl ToString>, summary: String) -> Self {
        let faults: Vec<_> = faults.into_iter().map(|fault| fault.to_string()).collect();
        if faults.is_empty() {
            Self::Done(Some(summary))
        } else {
            Self::Incomplete { summary: Some(summary), faults }
        }
    }
}

pub fn run(command: Command, program: Option<PathBuf>, stop: &Stop, progress: &Progress) -> Result<Outcome> {
    let control = |jobs| Control { jobs, stop: stop.clone(), progress: progress.clone() };
    if let Some(outcome) = archive::inspect(&command, stop, progress)? {
        return Ok(outcome);
    }
    match command {
        Command::Sync(args) => return sync(&args, &control(args.options.parallelism.jobs())),
        Command::Export(args) => return export(&args, &control(args.output.parallelism.jobs())),
        Command::Changes(args) => return changes(&args, &control(args.output.parallelism.jobs())),
        Command::Verify(args) => return verify::run(&args, &control(args.parallelism.jobs())),
        Command::Archive(command) => return archive::run(command, stop, progress),
        Command::Physical(command) => return physical::run(command, stop, progress),
        Command::Expire(args) => {
            return match expire::run(&args, &control(args.parallelism.jobs()))? {
                Outcome::Done(None) if !args.dry_run => after_compaction(&args.path, stop),
                other => Ok(other),
            };
        }
        Command::Status(args) => return status(&args, stop),
        Command::Log { lake, transactions: true, report } => {
            reports::print_transactions(&open(&lake, stop)?, report.json)?
        }
        Command::Log { lake, report, .. } => {
            show(report.json, &admin::commits(&open(&lake, stop)?)?, |commits| reports::commits(commits))?
        }
        Command::Check { server, subscription, report } => {
            let found = server::check(&server.endpoint()?, &subscription.choices(), stop)?;
            show(report.json, &found, reports::check)?;
            if !(found.errors.is_empty() && found.warnings.is_empty()) {
                return Ok(Outcome::FoundSomething);
            }
        }
        Command::Compact { lake, tables, state, parallelism, report } => {
            let (state_dir, control) = (state.state_dir.as_deref(), control(parallelism.jobs()));
            let done = admin::compact(&store(&lake, stop)?, state_dir, &tables.selection(), &control)?;
            summarize(report.json, false, &done, reports::compact)?;
            return after_compaction(&lake, stop);
        }
        Command::Detach { server, lake, slot, dry_run, force, report } => {
            let lake = lake.map(|lake| store(&lake, stop)).transpose()?;
            let endpoint = &server.endpoint()?;
            let request =
                DetachRequest { endpoint, store: lake.as_ref(), slot: slot.as_ref(), dry_run, force };
            show(report.json, &server::detach(&request, stop)?, reports::detach)?;
        }
        Command::Demo { folder } => {
            demo::run(folder, &program.map_or_else(std::env::current_exe, Ok)?, stop)?
        }
        Command::Completions { shell } => manual::completions(shell)?,
        Command::Man { folder } => manual::pages(folder.as_deref())?,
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

fn open(lake: &Path, stop: &Stop) -> Result<Lake> {
    Lake::open_pinned(&store(lake, stop)?)
}

/// A catalog that has not been told of the new files goes on naming the old ones, which expire.
fn after_compaction(lake: &Path, stop: &Stop) -> Result<Outcome> {
    let faults = Lake::open(&store(lake, stop)?)?.faults()?;
    let of_catalog = faults.iter().filter(|fault| fault.kind == FaultKind::Catalog);
    let faults: Vec<_> = of_catalog.map(ToString::to_string).collect();
    Ok(if faults.is_empty() { Outcome::Done(None) } else { Outcome::Incomplete { summary: None, faults } })
}

fn status(args: &Status, stop: &Stop) -> Result<Outcome> {
    let source = args.source.as_ref().map(|source| endpoint(source, &args.password)).transpose()?;
    let lake = Lake::open(&store(&args.lake, stop)?)?;
    let report = admin::status(&lake, args.state.state_dir.as_deref(), source.as_ref(), stop)?;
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

fn sync(args: &Sync, control: &Control) -> Result<Outcome> {
    let started = Instant::now();
    if args.options.follow {
        end_soon_after(
            control.stop.clone(),
            0,
            "stopping before the last commit is done; the next run goes on from there",
        );
    }
    let report = run_sync(&args.source, &args.lake, &args.options, control)?;
    if args.report.json {
        reports::print_json(&report)?;
    }
    Ok(Outcome::unless(&report.faults, reports::sync_summary(&report, started.elapsed())))
}

fn export(args: &Export, control: &Control) -> Result<Outcome> {
    let (started, target) = (Instant::now(), args.output.target(&control.stop)?);
    let source = Source {
        location: args.source.clone().into(),
        password_command: args.password.password_command.clone(),
        files: args.files.clone(),
        state_dir: args.state.state_dir.clone(),
    };
    source.check_point("--at", args.at, &control.stop)?;
    target.refuse_replacing_slot_changes()?;
    let options = ScanOptions {
        selection: args.tables.selection(),
        at: args.at.map(|point| point.0),
        column_options: args.output.column_options(&target),
        query: args.query.clone(),
        row_security: args.enable_row_security,
    };
    let exported = source.export(options, &target, control)?;
    let range = if source.endpoint()?.is_some() {
        String::new()
    } else {
        format!(" at {}", exported.manifest.target_lsn)
    };
    written(&args.output, &target, &exported, ("row", &range), started.elapsed())
}

fn changes(args: &Changes, control: &Control) -> Result<Outcome> {
    let (started, target) = (Instant::now(), args.output.target(&control.stop)?);
    let request = ChangesRequest {
        selection: args.tables.selection(),
        from: args.from.map(|point| point.0),
        to: args.to.map(|point| point.0),
        column_options: args.output.column_options(&target),
        before: args.before,
        net: args.net,
        accept_gap: args.slot.accept_gap,
    };
    let source = Source {
        location: args.source.clone().into(),
        password_command: args.slot.password.password_command.clone(),
        files: args.files.clone(),
        state_dir: args.state.state_dir.clone(),
    };
    source.check_point("--from", args.from, &control.stop)?;
    source.check_point("--to", args.to, &control.stop)?;
    if args.slot.slot.is_none() {
        target.refuse_replacing_slot_changes()?;
    }
    if args.follow {
        end_soon_after(
            control.stop.clone(),
            1,
            "stopping, perhaps inside a transaction: nobody reads the output",
        );
    }
    let exported = match source.open(&control.stop)? {
        Opened::Server(_) => slot::changes(args, source, request, &target, control)?,
        Opened::Files(_) if args.follow || args.net => {
            return Err(Error::usage(format!(
                "{} needs a lake",
                if args.net { "--net" } else { "--follow" }
            ))
            .hint("Keep one with `pg_arrow sync ARCHIVE LAKE`, and read the changes from that."));
        }
        Opened::Files(files) => changes_of_files(files, &args.files, &request, &target, control)?,
        Opened::Lake(lake) if args.follow => {
            sink::follow_changes(*lake, source.state_dir.as_deref(), &request, &target, &control.stop)?
        }
        Opened::Lake(lake) => {
            let lake =
                source.reaching(*lake, [request.from, request.to], &request.selection, &control.stop)?;
            lake::changes(&lake, &request, &target, control)?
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
    let summary = reports::output_summary(&exported.manifest, noun, range, target, took);
    Ok(Outcome::unless(reports::shortfalls(&exported.manifest), summary))
}
