//! An archive's reports as text for people.

use std::io::{BufWriter, Write};
use std::time::Duration;

use indicatif::{DecimalBytes, HumanDuration};

use crate::admin::archive::{self, ArchiveExpiry, ArchiveStatus, LogLine};
use crate::archive::service::ArchiveReport;
use crate::archive::{Archive, Audit};
use crate::cli::reports::{count, table};
use crate::model::{Result, Stop};

pub fn summary(report: &ArchiveReport, took: Duration) -> String {
    let bases =
        if report.bases > 0 { format!("{} and ", count(report.bases, "base")) } else { String::new() };
    let (wal, took) = (DecimalBytes(report.wal_bytes), took.as_secs_f64());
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
        let (number, postgres, timeline) = (generation.number, generation.postgres, generation.timeline);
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

/// There can be millions, so they are printed as they are read.
pub fn print_transactions(archive: &Archive, json: bool, stop: &Stop) -> Result<()> {
    let (mut out, mut separator) = (BufWriter::new(std::io::stdout().lock()), "");
    if json {
        write!(out, "[")?;
    } else {
        writeln!(out, "{:17}  {:>12}  {:27}  generation", "lsn", "xid", "time")?;
    }
    archive::transactions(archive, stop, |one| {
        if json {
            writeln!(out, "{}", std::mem::replace(&mut separator, ","))?;
            Ok(serde_json::to_writer(&mut out, one).map_err(std::io::Error::from)?)
        } else {
            Ok(writeln!(out, "{:17}  {:>12}  {:27}  {:>10}", one.lsn, one.xid, one.time, one.generation)?)
        }
    })?;
    out.write_all(if json { b"\n]\n" } else { b"" })?;
    Ok(out.flush()?)
}

pub fn audit(report: &Audit, took: Duration) -> String {
    if report.ok {
        let (bases, records) = (count(report.bases as u64, "base"), count(report.records, "record"));
        let (wal, took) = (DecimalBytes(report.wal_bytes), took.as_secs_f64());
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
    let (bases, files) = (count(report.bases as u64, "base"), count(report.files as u64, "file"));
    let mut text =
        format!("{verb} {bases} and {files}, with old log entries {} in all\n", DecimalBytes(report.bytes));
    if report.held_files > 0 {
        text += &format!("left for a running reader: {}\n", count(report.held_files as u64, "file"));
    }
    text.extend(report.history_from.map(|from| format!("restorable from {} ({})\n", from.lsn, from.time)));
    text
}
