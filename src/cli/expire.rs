//! The `expire` command.

use indicatif::DecimalBytes;

use super::admin::after_compaction;
use super::outcome::{Outcome, summarize};
use super::reports::count;
use crate::admin::{self, ExpireReport};
use crate::model::{Control, Result};
use crate::options::ExpireOptions;
use crate::source::store;

pub fn run(args: &ExpireOptions, control: &Control) -> Result<Outcome> {
    let lake = store(&args.path, &control.stop)?;
    let state_dir = args.state.state_dir.as_deref();
    let report = admin::expire(&lake, state_dir, args.keep, args.dry_run, control)?;
    if report.held {
        tracing::warn!(
            "a running sync or reader still needs some of that history; run this again when it has gone on"
        );
    }
    summarize(args.report.json, args.dry_run, &report, text)?;
    if args.dry_run {
        Ok(Outcome::Done(None))
    } else if report.held {
        Ok(Outcome::FoundSomething)
    } else {
        after_compaction(&args.path, &control.stop)
    }
}

fn text(report: &ExpireReport) -> String {
    let [rewrote, removed, starts] = if report.dry_run {
        ["would rewrite", "would remove", "would start"]
    } else {
        ["rewrote", "removed", "starts"]
    };
    let mut text: String = report.paths.iter().map(|path| format!("{path}\n")).collect();
    if report.files_rewritten > 0 {
        text += &format!(
            "{rewrote} {} without deleted rows{}\n",
            count(report.files_rewritten as u64, "file"),
            if report.dry_run { ", which can free more" } else { "" }
        );
    }
    for table in &report.retired {
        text += &format!("{} is retired, and keeps its {}\n", table.name, count(table.rows, "row"));
    }
    for table in &report.behind {
        text += &format!(
            "{} is behind, and keeps its {} until it is copied\n",
            table.name,
            count(table.rows, "row")
        );
    }
    let files = count(report.files_removed as u64, "file");
    let bytes = DecimalBytes(report.bytes_removed);
    let from = report.history_from;
    text + &format!("{removed} {files} ({bytes}); history {starts} at {} ({})", from.lsn, from.time)
}
