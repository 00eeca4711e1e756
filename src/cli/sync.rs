//! The `sync` command.

use std::time::Instant;

use super::outcome::Outcome;
use super::reports;
use super::shutdown::end_soon_after;
use crate::api::run_sync;
use crate::model::{Control, Result};
use crate::options::SyncOptions;

pub fn run(args: &SyncOptions, control: &Control) -> Result<Outcome> {
    let started = Instant::now();
    if args.follow {
        end_soon_after(
            control.stop.clone(),
            0,
            "stopping before the last commit is done; the next run goes on from there",
        );
    }
    let report = run_sync(args, control)?;
    if args.report.json {
        reports::print_json(&report)?;
    }
    Ok(Outcome::unless(&report.faults, reports::sync_summary(&report, started.elapsed())))
}
