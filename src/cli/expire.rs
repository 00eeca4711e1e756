//! The `expire` command.

use std::path::PathBuf;

use clap::Args;
use indicatif::DecimalBytes;

use super::args::Report;
use super::commands::{Outcome, summarize};
use super::reports::count;
use crate::admin::{self, ExpireReport};
use crate::model::{Control, Keep, Result};
use crate::options::{Parallelism, StateDir};
use crate::source::store;

#[derive(Args)]
pub struct Expire {
    /// A lake or an archive
    pub path: PathBuf,
    /// How much history stays this time, such as 7d, 6mo or 0s [default: what it remembers; else 7d, and of an archive all]
    #[arg(long, value_name = "DURATION")]
    pub keep: Option<Keep>,
    /// Only say what would be removed
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    state: StateDir,
    #[command(flatten)]
    pub parallelism: Parallelism,
    #[command(flatten)]
    pub report: Report,
}

pub fn run(args: &Expire, control: &Control) -> Result<Outcome> {
    let (lake, state_dir) = (store(&args.path, &control.stop)?, args.state.state_dir.as_deref());
    let report = admin::expire(&lake, state_dir, args.keep, args.dry_run, control)?;
    if report.held {
        tracing::warn!(
            "a running sync or reader still needs some of that history; run this again when it has gone on"
        );
    }
    summarize(args.report.json, args.dry_run, &report, text)?;
    Ok(if report.held && !args.dry_run { Outcome::FoundSomething } else { Outcome::Done(None) })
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
    let (files, bytes, from) =
        (count(report.files_removed as u64, "file"), DecimalBytes(report.bytes_removed), report.history_from);
    text + &format!("{removed} {files} ({bytes}); history {starts} at {} ({})", from.lsn, from.time)
}
