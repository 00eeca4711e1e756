//! An archive's reports as text for people.

use std::io::Write;
use std::time::Duration;

use indicatif::{DecimalBytes, HumanDuration};

use crate::admin::archive::{self, ArchiveExpiry, ArchiveStatus, LogLine};
use crate::archive::service::ArchiveReport;
use crate::archive::{Archive, Audit};
use crate::cli::listing::Listing;
use crate::cli::reports::{count, table};
use crate::model::{Result, Stop};

pub fn summary(report: &ArchiveReport, took: Duration) -> String {
    let bases =
        if report.bases > 0 { format!("{} and ", count(report.bases, "base")) } else { String::new() };
    let wal = DecimalBytes(report.wal_bytes);
    let took = took.as_secs_f64();
    format!("archived {bases}{wal} of WAL in {took:.2} s, up to {}", report.position)
}

pub fn status(report: &ArchiveStatus) -> String {
    let running = if report.running { "running" } else { "not running" };
    let mut text = format!("source    {}\nslot      {}\narchiver  {running}\n", report.source, report.slot);
    if let (Some(position), Some(time), Some(lag)) = (report.position, report.time, report.lag_seconds) {
        let bytes =
            report.lag_bytes.map(|bytes| format!(", {} of WAL", DecimalBytes(bytes))).unwrap_or_default();
        let lag = HumanDuration(Duration::from_secs_f64(lag));
        text += &format!(
            "position  {position} (commit {})\nlag       {lag}{bytes} (complete up to {time})\n",
            report.version
        );
    }
    text += &format!("keep      {}\n", report.keep);
    for generation in &report.generations {
        let number = generation.number;
        let postgres = generation.postgres;
        let timeline = generation.timeline;
        text += &format!(
            "\ngeneration {number}: PostgreSQL {postgres}, system {}, timeline {timeline}\n",
            generation.system
        );
        text.extend(generation.reason.iter().map(|reason| format!("  begun because {reason}\n")));
        if let Some((from, to)) = generation.from.zip(generation.to) {
            text += &format!("  restorable from {} ({}) to {} ({})\n", from.lsn, from.time, to.lsn, to.time);
        }
        text += &format!(
            "  {} in {}, and {} of WAL in {}\n",
            count(generation.bases.len() as u64, "base"),
            DecimalBytes(generation.bases.iter().map(|base| base.stored_bytes).sum()),
            DecimalBytes(generation.wal_bytes),
            DecimalBytes(generation.stored_wal_bytes)
        );
    }
    text.extend(report.warnings.iter().map(|warning| format!("warning: {warning}\n")));
    text
}

pub fn log(lines: &[LogLine]) -> String {
    let rows = lines.iter().map(|line| {
        let points = [line.from, line.to]
            .into_iter()
            .flat_map(|point| [point.lsn.to_string(), point.time.to_string()]);
        let sizes =
            [line.base.bytes, line.to.lsn.since(line.from.lsn)].map(|bytes| DecimalBytes(bytes).to_string());
        let gap = line.gap.as_ref().map(|reason| format!("begun because {reason}")).unwrap_or_default();
        [line.generation.to_string()].into_iter().chain(points).chain(sizes).chain([gap]).collect()
    });
    table(&["generation", "from", "", "to", "", "base", "WAL", ""], &[0, 5, 6], rows)
}

/// There can be millions of transactions, so each is printed as it is read.
pub fn print_transactions(archive: &Archive, json: bool, stop: &Stop) -> Result<()> {
    let mut listing = Listing::new(json);
    listing.print_heading(&format!("{:17}  {:>12}  {:27}  generation", "lsn", "xid", "time"))?;
    let listed = archive::transactions(archive, stop, |one| {
        listing.print(one, |out| {
            writeln!(out, "{:17}  {:>12}  {:27}  {:>10}", one.lsn, one.xid, one.time, one.generation)
        })
    });
    listing.finish(listed)
}

pub fn audit(report: &Audit, took: Duration) -> String {
    if report.ok {
        let bases = count(report.bases as u64, "base");
        let records = count(report.records, "record");
        let wal = DecimalBytes(report.wal_bytes);
        let took = took.as_secs_f64();
        return format!(
            "the archive is whole: checked {bases} and {wal} of WAL with {records} in {took:.2} s"
        );
    }
    let found: String = report.damage.iter().map(|damage| format!("{}\n", damage.problem)).collect();
    // Without its log, no version has been read.
    let otherwise = match report.version {
        0 => "move them and the later entries away: the archive then ends before them",
        _ => "take a base now: pg_arrow archive SOURCE ARCHIVE --new-base",
    };
    format!(
        "{found}the archive is damaged: {}\n  Put these files back from a copy, or {otherwise}",
        count(report.damage.len() as u64, "problem")
    )
}

pub fn expiry(report: &ArchiveExpiry) -> String {
    let verb = if report.dry_run { "would remove" } else { "removed" };
    let bases = count(report.bases as u64, "base");
    let files = count(report.files as u64, "file");
    let mut text =
        format!("{verb} {bases} and {files}, with old log entries {} in all\n", DecimalBytes(report.bytes));
    if report.held_files > 0 {
        text += &format!("left for a running reader: {}\n", count(report.held_files as u64, "file"));
    }
    text.extend(report.history_from.map(|from| format!("restorable from {} ({})\n", from.lsn, from.time)));
    text
}
