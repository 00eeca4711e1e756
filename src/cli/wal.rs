//! The `wal` command, and its reports as text.

use std::io::{self, Write};
use std::num::NonZeroU64;

use indicatif::HumanCount;

use super::listing::Listing;
use super::outcome::{Outcome, show};
use super::reports::{count, table};
use crate::admin::wal::{
    BlockReport, EventReport, RecordReport, WalExtent, WalRequest, WalStats, WalSums, list_wal, sum_wal,
};
use crate::model::{Result, Stop};
use crate::options::WalOptions;
use crate::source::store;

pub fn run(args: &WalOptions, stop: &Stop) -> Result<Outcome> {
    let request = WalRequest {
        path: args.path.clone(),
        store: (!args.path.is_file()).then(|| store(&args.path, stop)).transpose()?,
        timeline: args.timeline,
        generation: args.generation,
        from: args.from,
        to: args.to,
        xid: args.xid.map(|xid| xid as u32),
        limit: args.limit.map(NonZeroU64::get),
    };
    if args.stats {
        let stats = sum_wal(&request, stop)?;
        show(args.report.json, &stats, stats_text)?;
        return Ok(Outcome::Done(Some(summary(&stats.extent))));
    }
    let mut listing = Listing::new(args.report.json);
    let listed = list_wal(&request, args.save_images.as_deref(), stop, |record| {
        listing.print(record, |out| write_record(out, record))
    });
    let extent = listing.finish(listed)?;
    Ok(Outcome::Done(Some(summary(&extent))))
}

fn summary(extent: &WalExtent) -> String {
    let range = extent.start.zip(extent.end).map(|(start, end)| format!(" from {start} to {end}"));
    let torn = if extent.torn { ", before a record that is not whole" } else { "" };
    let ending = extent.end_of_log.map(|end| format!("; the log ends at {end}{torn}"));
    format!(
        "{} of PostgreSQL {}, timeline {}{}{}",
        count(extent.records, "record"),
        extent.version,
        extent.timeline,
        range.map(|range| format!(",{range}")).unwrap_or_default(),
        ending.unwrap_or_default()
    )
}

fn stats_text(stats: &WalStats) -> String {
    let bytes = |sums: &WalSums| sums.record_bytes + sums.image_bytes;
    let row = |name: String, sums: &WalSums| {
        let numbers = [sums.count, sums.record_bytes, sums.image_bytes, bytes(sums)];
        let share = format!("{:.1}%", 100.0 * bytes(sums) as f64 / bytes(&stats.total).max(1) as f64);
        [name]
            .into_iter()
            .chain(numbers.map(|number| HumanCount(number).to_string()))
            .chain([share])
            .collect()
    };
    let types = stats.types.iter().map(|one| row(format!("{}/{}", one.manager, one.name), &one.sums));
    table(
        &["type", "records", "record bytes", "image bytes", "all bytes", "share"],
        &[1, 2, 3, 4, 5],
        types.chain([row("total".into(), &stats.total)]),
    )
}

fn write_record(out: &mut impl Write, record: &RecordReport<'_>) -> io::Result<()> {
    let RecordReport { lsn, bytes, xid, manager, name, .. } = record;
    write!(out, "{lsn:<11} {bytes:>6} B  xid {xid:<7} {manager}/{name}")?;
    record.event.iter().try_for_each(|event| write_event(out, event, *xid))?;
    record.blocks.iter().try_for_each(|block| write_block(out, block))?;
    writeln!(out)
}

fn write_block(out: &mut impl Write, block: &BlockReport) -> io::Result<()> {
    let fork = if block.fork == "main" { "block" } else { block.fork };
    write!(out, "  {} {fork} {}", block.relation, block.block)?;
    match &block.image {
        Some(image) => write!(out, " ({} image of {} B)", image.compression.unwrap_or("plain"), image.bytes),
        None => Ok(()),
    }
}

/// Names are escaped, since they come from the database and must not drive the terminal.
fn write_event(out: &mut impl Write, event: &EventReport, own_xid: u32) -> io::Result<()> {
    match event {
        EventReport::Commit(ending) | EventReport::Abort(ending) => {
            write!(out, "  {}", ending.time)?;
            if ending.xid != own_xid {
                write!(out, "  of xid {}", ending.xid)?;
            }
            if !ending.subtransactions.is_empty() {
                write!(out, "  with {}", count(ending.subtransactions.len() as u64, "subtransaction"))?;
            }
            if !ending.dropped.is_empty() {
                write!(out, "  drops {}", ending.dropped.join(" "))?;
            }
            Ok(())
        }
        EventReport::Prepare { time, .. } => write!(out, "  {time}"),
        EventReport::Checkpoint { redo, timeline, next_xid, time, .. } => {
            write!(out, "  {time}  redo {redo}  timeline {timeline}  next xid {next_xid}")
        }
        EventReport::Parameters { wal_level } => write!(out, "  wal_level {wal_level}"),
        EventReport::BackupEnd { start } => write!(out, "  started at {start}"),
        EventReport::EndOfRecovery { timeline, previous_timeline, time } => {
            write!(out, "  {time}  timeline {previous_timeline} to {timeline}")
        }
        EventReport::RestorePoint { name, time } => write!(out, "  {time}  {name:?}"),
        EventReport::CreateTablespace { oid, path } => write!(out, "  {oid} at {path:?}"),
    }
}
