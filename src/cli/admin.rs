//! The commands that report on a lake or its server, and maintain them.

use std::path::Path;

use super::outcome::{Outcome, show, summarize};
use super::reports;
use crate::admin;
use crate::lake::{FaultKind, Lake};
use crate::model::{Control, Result, Stop};
use crate::options::{CheckOptions, CompactOptions, DetachOptions, LogOptions, StatusOptions};
use crate::source::server::{self, DetachRequest};
use crate::source::store;

pub fn status(args: &StatusOptions, stop: &Stop) -> Result<Outcome> {
    let source = args.endpoint()?;
    let lake = Lake::open(&store(&args.lake, stop)?)?;
    let report = admin::status(&lake, args.state.state_dir.as_deref(), source.as_ref(), stop)?;
    show(args.report.json, &report, reports::status)?;
    Ok(Outcome::of_lag(args.max_lag.and_then(|limit| report.exceeds(limit))))
}

pub fn log(args: &LogOptions, stop: &Stop) -> Result<Outcome> {
    let lake = Lake::open_pinned(&store(&args.lake, stop)?)?;
    if args.transactions {
        reports::print_transactions(&lake, args.report.json)?;
    } else {
        show(args.report.json, &admin::commits(&lake)?, |commits| reports::commits(commits))?;
    }
    Ok(Outcome::Done(None))
}

pub fn check(args: &CheckOptions, stop: &Stop) -> Result<Outcome> {
    let found = server::check(&args.server.endpoint()?, &args.subscription.choices(), stop)?;
    show(args.report.json, &found, reports::check)?;
    let is_fine = found.errors.is_empty() && found.warnings.is_empty();
    Ok(if is_fine { Outcome::Done(None) } else { Outcome::FoundSomething })
}

pub fn compact(args: &CompactOptions, control: &Control) -> Result<Outcome> {
    let lake = store(&args.lake, &control.stop)?;
    let done = admin::compact(&lake, args.state.state_dir.as_deref(), &args.tables.selection(), control)?;
    summarize(args.report.json, false, &done, reports::compact)?;
    after_compaction(&args.lake, &control.stop)
}

pub fn detach(args: &DetachOptions, stop: &Stop) -> Result<Outcome> {
    let lake = args.lake.as_ref().map(|lake| store(lake, stop)).transpose()?;
    let request = DetachRequest {
        endpoint: &args.server.endpoint()?,
        store: lake.as_ref(),
        slot: args.slot.as_ref(),
        dry_run: args.dry_run,
        force: args.force,
    };
    show(args.report.json, &server::detach(&request, stop)?, reports::detach)?;
    Ok(Outcome::Done(None))
}

/// Exits with 3 if the catalog has not been told of the new files. It would go on naming the old files, which expire.
pub fn after_compaction(lake: &Path, stop: &Stop) -> Result<Outcome> {
    let faults = Lake::open(&store(lake, stop)?)?.faults()?;
    let of_catalog = faults.iter().filter(|fault| fault.kind == FaultKind::Catalog);
    let faults: Vec<_> = of_catalog.map(ToString::to_string).collect();
    Ok(if faults.is_empty() { Outcome::Done(None) } else { Outcome::Incomplete { summary: None, faults } })
}
