//! Reports as text for people.

use std::io::Write;
use std::time::Duration;

use indicatif::{DecimalBytes, HumanCount, HumanDuration};
use serde::Serialize;

use super::listing::Listing;
use super::logging::printable;
use crate::admin::{self, CommitReport, CompactReport, StatusReport, TableCondition};
use crate::lake::{CopyProgress, Lake};
use crate::model::Result;
use crate::monitor::Activity;
use crate::output::Manifest;
use crate::postgres::TableCost;
use crate::source::server::{CheckReport, DetachReport};
use crate::sync::SyncReport;

pub fn print(text: &str) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{}", printable(text.trim_end()))?)
}

pub fn print_json(report: &impl Serialize) -> Result<()> {
    let json = serde_json::to_string_pretty(report).map_err(std::io::Error::from)?;
    Ok(writeln!(std::io::stdout(), "{json}")?)
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(number), if number == 1 { "" } else { "s" })
}

/// Columns of numbers are set to the right.
pub fn table(head: &[&str], numeric: &[usize], rows: impl Iterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<String>> =
        [head.iter().map(|&name| name.to_owned()).collect()].into_iter().chain(rows).collect();
    let widths: Vec<usize> =
        (0..head.len()).map(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0)).collect();
    let cell = |(at, (text, &width)): (usize, (&String, &usize))| {
        if numeric.contains(&at) { format!("{text:>width$}") } else { format!("{text:width$}") }
    };
    let line = |row: &Vec<String>| {
        row.iter().zip(&widths).enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end().to_owned()
            + "\n"
    };
    rows.iter().map(line).collect()
}

pub fn sync_summary(report: &SyncReport, took: Duration) -> String {
    let copied = (report.rows_copied > 0 || report.base_lsn.is_none())
        .then(|| format!("{} copied", count(report.rows_copied, "row")));
    let changed = (report.changes > 0).then(|| {
        let changes = count(report.changes, "change");
        // The truncation before a new copy is of none.
        match report.transactions {
            0 => changes,
            transactions => format!("{changes} from {}", count(transactions, "transaction")),
        }
    });
    let what: Vec<_> = copied.into_iter().chain(changed).collect();
    let what = if what.is_empty() { "nothing new".into() } else { what.join(", ") };
    format!(
        "synced {} to {} in {:.2} s: {what}",
        count(report.tables as u64, "table"),
        report.position,
        took.as_secs_f64()
    )
}

/// `range` says at or between which positions.
pub fn output_summary(
    manifest: &Manifest,
    noun: &str,
    range: &str,
    target: impl std::fmt::Display,
    took: Duration,
) -> String {
    let what = match manifest.tables.as_slice() {
        [only] => only.name.clone(),
        several => count(several.len() as u64, "table"),
    };
    let bytes = DecimalBytes(manifest.files().map(|file| file.bytes).sum());
    format!(
        "wrote {} of {what}{range} to {target} ({bytes}) in {:.2} s",
        count(manifest.rows, noun),
        took.as_secs_f64()
    )
}

/// What an output lacks of that which was asked for.
pub fn shortfalls(manifest: &Manifest) -> Vec<String> {
    let tables =
        manifest.left_out.iter().map(|table| format!("leaving out {}: {}", table.table, table.reason));
    let gaps = manifest.gaps.iter().map(|gap| {
        let table = gap.table.as_ref().map(|table| format!(" in {table}")).unwrap_or_default();
        format!("there is a gap{table} from {} to {}: {}", gap.after, gap.until, gap.reason)
    });
    tables.chain(gaps).map(|text| text.replace('\n', "\n  ")).collect()
}

pub fn status(report: &StatusReport) -> String {
    let mut text = format!("source    {}\n", report.source);
    text.extend((!report.slot.is_empty()).then(|| format!("slot      {}\n", report.slot)));
    if let (Some(position), Some(time), Some(lag), Some(from)) =
        (report.position, report.time, report.lag_seconds, report.history_from)
    {
        text += &format!("position  {position} (commit {})\n", report.version);
        let bytes =
            report.lag_bytes.map(|bytes| format!(", {} of WAL", DecimalBytes(bytes))).unwrap_or_default();
        text += &format!(
            "lag       {}{bytes} (complete up to {time})\n",
            HumanDuration(Duration::from_secs_f64(lag))
        );
        if let Some(held) = report.wal_held_bytes {
            let room = report
                .wal_room_bytes
                .map_or("no limit".into(), |room| format!("room for {} more", DecimalBytes(room)));
            text += &format!("WAL held  {}, with {room}\n", DecimalBytes(held));
        }
        text += &match &report.sync {
            Some(sync) if sync.state == Activity::Stopped => {
                format!("sync      not running, last seen {}\n", sync.seen)
            }
            // A follower of an archive has no slot, and no journal.
            Some(sync) if report.slot.is_empty() => {
                format!("sync      {}\n", sync.state.name().replace('_', " "))
            }
            Some(sync) => format!(
                "sync      {}, with a journal of {}\n",
                sync.state.name().replace('_', " "),
                DecimalBytes(sync.journal_bytes)
            ),
            None => String::new(),
        };
        let rows = [
            (report.rows_copied, "copied"),
            (report.changes, "changed"),
            (report.rescued_rows, "with rescued values"),
        ];
        text += &format!(
            "rows      {}\n",
            rows.map(|(rows, what)| format!("{} {what}", HumanCount(rows))).join(", ")
        );
        text += &format!(
            "history   from {} ({}), kept {}{}\n",
            from.lsn,
            from.time,
            if report.keep == "forever" { "" } else { "for " },
            report.keep
        );
        text.extend(report.gaps.iter().map(|gap| {
            format!(
                "gap       from {} to {} ({}): {}\n",
                gap.after.lsn, gap.until.lsn, gap.until.time, gap.reason
            )
        }));
        text.push('\n');
    }
    let rows = report.tables.iter().map(|table| {
        let state = match (table.state, table.position) {
            (TableCondition::Behind, position) if table.copy.is_some() => {
                let shown = position.map(|position| format!("behind, at {position}"));
                shown.into_iter().chain(table.copy.map(copy_progress)).collect::<Vec<_>>().join(", ")
            }
            (TableCondition::Current, _) => match table.last_compared {
                Some(time) => {
                    format!(
                        "current, compared {} ago",
                        HumanDuration(Duration::from_secs_f64(time.seconds_ago()))
                    )
                }
                None => (if table.append_only { "current, inserts only" } else { "current" }).to_owned(),
            },
            (_, None) => "not copied".into(),
            (TableCondition::Behind, Some(position)) => format!("behind, at {position}"),
            (TableCondition::Retired, Some(position)) => format!("retired at {position}"),
        };
        vec![
            table.name.clone(),
            HumanCount(table.rows).to_string(),
            table.files.to_string(),
            DecimalBytes(table.bytes).to_string(),
            state,
            table.path.clone(),
        ]
    });
    text += &table(&["table", "rows", "files", "size", "state", "path"], &[1, 2, 3], rows);
    for table in &report.tables {
        text.extend(
            table.partition_by.as_ref().map(|by| format!("note: {} is partitioned by {by}\n", table.name)),
        );
        text.extend(
            table
                .renamed_columns
                .iter()
                .map(|(from, to)| format!("note: the column {from} of {} is {to} in the lake\n", table.name)),
        );
    }
    text.extend(report.warnings.iter().map(|warning| format!("warning: {warning}\n")));
    text.extend(report.faults.iter().map(|fault| format!("fault: {fault}\n")));
    text
}

fn copy_progress(copy: CopyProgress) -> String {
    let percent = (100 * u128::from(copy.bytes) / u128::from(copy.total_bytes.max(1))).min(99);
    let left =
        copy.seconds_left.map(|seconds| format!(", {} left", HumanDuration(Duration::from_secs(seconds))));
    format!("{percent}% copied of {}{}", DecimalBytes(copy.total_bytes), left.unwrap_or_default())
}

pub fn compact(report: &CompactReport) -> String {
    let size = |files: usize, bytes| format!("{} ({})", count(files as u64, "file"), DecimalBytes(bytes));
    let before = size(report.files_before, report.bytes_before);
    let after = size(report.files_after, report.bytes_after);
    if before == after {
        format!("nothing to merge in {before}")
    } else {
        format!("merged {before} into {after}")
    }
}

pub fn commits(commits: &[CommitReport]) -> String {
    let rows = commits.iter().map(|commit| {
        let counts = [commit.transactions, commit.changes, commit.rows_copied]
            .map(|number| HumanCount(number).to_string());
        [commit.version.to_string(), commit.position.to_string(), commit.time.to_string()]
            .into_iter()
            .chain(counts)
            .chain([commit.gap.as_ref().map(|reason| format!("after a gap: {reason}")).unwrap_or_default()])
            .collect()
    });
    table(&["commit", "position", "time", "transactions", "changes", "rows copied", ""], &[0, 3, 4, 5], rows)
}

/// There can be millions, so they are printed as they are read.
pub fn print_transactions(lake: &Lake, json: bool) -> Result<()> {
    let mut listing = Listing::new(json);
    listing.print_heading(&format!("{:17}  {:>12}  {:27}  {:>9}", "lsn", "xid", "time", "changes"))?;
    let listed = admin::transactions(lake, |one| {
        listing.print(one, |out| {
            writeln!(out, "{:17}  {:>12}  {:27}  {:>9}", one.lsn, one.xid, one.time, one.changes)
        })
    });
    listing.finish(listed)
}

pub fn check(report: &CheckReport) -> String {
    let mut text = String::new();
    if !report.costs.is_empty() {
        let row = |cost: &TableCost| {
            let rows = cost.rows.map(|rows| HumanCount(rows).to_string());
            vec![cost.table.clone(), rows.unwrap_or_default(), cost.cost.clone()]
        };
        text +=
            &(table(&["table", "rows", "after its first copy"], &[1], report.costs.iter().map(row)) + "\n");
    }
    for TableCost { table, sql, .. } in &report.costs {
        text.extend(
            sql.as_ref().map(|sql| format!("note: to have all changes of {table} streamed, run: {sql}\n")),
        );
    }
    for (level, findings) in [("error", &report.errors), ("warning", &report.warnings)] {
        for finding in findings {
            text += &format!(
                "{level}: {}: {}\n  {}\n",
                finding.subject,
                finding.problem,
                finding.way_out().replace('\n', "\n  ")
            );
        }
    }
    text.extend(report.notes.iter().map(|note| format!("note: {note}\n")));
    text + &match report.errors.len() as u64 {
        0 => format!("{} can be synced", count(report.tables.len() as u64, "table")),
        errors => format!("a sync cannot start: {}", count(errors, "error")),
    }
}

pub fn detach(report: &DetachReport) -> String {
    let verb = if report.dry_run { "would drop" } else { "dropped" };
    let slots = report.slots.iter().map(|name| format!("{verb} the slot {name}\n"));
    let text: String = slots
        .chain(report.publications.iter().map(|name| format!("{verb} the publication {name}\n")))
        .collect();
    if text.is_empty() { "nothing of this lake is left on the server".into() } else { text }
}
