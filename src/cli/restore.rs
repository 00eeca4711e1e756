//! The `restore` command, and its summary.

use std::time::{Duration, Instant};

use indicatif::DecimalBytes;

use super::outcome::Outcome;
use super::reports::print_json;
use crate::archive::restore::{RestoreReport, RestoreRequest, restore};
use crate::model::{Control, Error, Progress, Result, Stop};
use crate::options::RestoreOptions;
use crate::postgres::Endpoint;
use crate::source::{Source, store};

pub fn run(args: &RestoreOptions, stop: &Stop, progress: &Progress) -> Result<Outcome> {
    let started = Instant::now();
    let text = args.datadir.to_string_lossy();
    if text.is_empty() || text.contains("://") || Endpoint::recognizes(&text) {
        return Err(Error::usage("DATADIR must be a folder on this machine"));
    }
    let request = RestoreRequest {
        archive: store(&args.archive, stop)?,
        folder: args.datadir.clone(),
        at: args.at.map(|point| point.0),
        generation: args.generation,
        mappings: args.tablespace_mapping.clone(),
        is_durable: !args.no_sync,
    };
    let mut source = Source::from(&args.archive);
    source.files.generation = args.generation;
    source.check_point("--at", args.at, stop)?;
    let control = Control::new(args.parallelism.jobs(), stop, progress);
    let report = restore(&request, &control)?;
    if args.report.json {
        print_json(&report)?;
    }
    Ok(Outcome::Done(Some(summary(&report, started.elapsed()))))
}

fn summary(report: &RestoreReport, took: Duration) -> String {
    let RestoreReport { folder, version, generation, position, timeline, .. } = report;
    let mut lines = vec![format!(
        "restored generation {generation} up to {position} into {folder} in {:.2} s: a base of {}, and {} of WAL",
        took.as_secs_f64(),
        DecimalBytes(report.base_bytes),
        DecimalBytes(report.wal_bytes)
    )];
    lines.extend(
        report
            .last_commit
            .iter()
            .map(|last| format!("The last commit is xid {} at {}.", last.xid, last.time)),
    );
    lines
        .extend(report.tablespaces.iter().map(|one| format!("Tablespace {} is in {}.", one.oid, one.folder)));
    if !report.settings_turned_off.is_empty() {
        lines.push(format!("Turned off: {}.", report.settings_turned_off.join(", ")));
    }
    let is_plain = folder.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    let quoted = if is_plain { folder.clone() } else { format!("'{}'", folder.replace('\'', r"'\''")) };
    lines.push(format!("PostgreSQL {version} starts it on timeline {timeline}: pg_ctl start -D {quoted}"));
    lines.join("\n  ")
}
