//! The `verify` command, and its report as text.

use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::HumanCount;

use super::archive;
use super::outcome::{Outcome, show};
use super::reports::count;
use crate::api::run_sync;
use crate::archive::audit;
use crate::model::{Control, Error, Result, Stop, sql};
use crate::options::{SyncOptions, VerifyOptions, endpoint};
use crate::source::{archive_at, store};
use crate::verify::{
    self, ComparisonOutcome, Example, RowFault, SyncFrom, TableComparison, VerifyReport, VerifyRequest,
    VerifySource,
};

pub fn run(args: &VerifyOptions, control: &Control) -> Result<Outcome> {
    let started = Instant::now();
    let control = &args.throttle.over(control);
    let stop = &control.stop;
    let source = args.lake.is_some().then(|| source_to_compare(args, stop)).transpose()?;
    let path = args.lake.as_deref().unwrap_or(Path::new(&args.source));
    let outcome = |ok| if ok { Outcome::Done(None) } else { Outcome::FoundSomething };
    if let Some(store) = archive_at(path, stop)? {
        if source.is_some() {
            return Err(Error::usage(format!("{store} is an archive, and only a lake is compared with a source"))
                .hint("Give the archive alone, to check its checksums and its continuity; or first, and then its lake."));
        }
        let report = audit(&store, stop, &control.progress)?;
        show(args.report.json, &report, |report| archive::reports::audit(report, started.elapsed()))?;
        return Ok(outcome(report.ok));
    }
    let request = VerifyRequest {
        source,
        lake: store(path, stop)?,
        selection: args.tables.selection(),
        run_sync: &|from| run_sync(&sync_options(args, from, path), control).map(drop),
    };
    let report = verify::verify(&request, control)?;
    show(args.report.json, &report, |report| text(report, request.source.is_some(), started.elapsed()))?;
    Ok(outcome(report.ok))
}

fn source_to_compare(args: &VerifyOptions, stop: &Stop) -> Result<VerifySource> {
    match archive_at(Path::new(&args.source), stop)? {
        Some(store) => Ok(VerifySource::Archive(store)),
        None => match endpoint(&args.source, &args.password) {
            Ok(endpoint) => Ok(VerifySource::Server(endpoint.into())),
            Err(error) => Err(error.hint("SOURCE is a server, or the archive that feeds the lake.")),
        },
    }
}

/// A sync that changes none of the lake's settings.
fn sync_options(args: &VerifyOptions, from: SyncFrom<'_>, lake: &Path) -> SyncOptions {
    let plain = SyncOptions { lake: lake.into(), ..SyncOptions::default() };
    match from {
        SyncFrom::Server => {
            SyncOptions { source: args.source.clone(), password: args.password.clone(), ..plain }
        }
        SyncFrom::Archive(archive) => SyncOptions { source: archive.to_string(), ..plain },
    }
}

fn text(report: &VerifyReport, has_source: bool, took: Duration) -> String {
    let audit = &report.audit;
    let took = format!("in {:.2} s", took.as_secs_f64());
    let checked = format!("{} and {}", count(audit.version, "commit"), count(audit.files as u64, "file"));
    if !audit.damage.is_empty() {
        let found: String = audit.damage.iter().map(|damage| format!("{}\n", damage.problem)).collect();
        let untouched = if has_source { ", so it was neither synced nor compared" } else { "" };
        let all_in = |folder: &str| audit.damage.iter().all(|damage| damage.path.contains(folder));
        let way_out = if all_in("/_delta_log/") {
            "Delete that table's _delta_log, and the next sync writes it again."
        } else if all_in("/_iceberg/") || all_in("/iceberg.json") {
            "Run sync, which writes what a killed run has left out. If that is not enough, first delete that table's _iceberg."
        } else {
            "Restore these files from a backup, or sync into a new lake."
        };
        let problems = count(audit.damage.len() as u64, "problem");
        return format!("{found}the lake is damaged{untouched}: {problems} in {checked}\n  {way_out}");
    }
    let faults: String = report.faults.iter().map(|fault| format!("fault: {fault}\n")).collect();
    let Some(position) = report.position else {
        let moved = report
            .moved_from
            .as_ref()
            .map(|place| format!("\n  It has moved from {place}. Run sync before Iceberg readers open it."));
        return format!("{faults}the lake is whole: checked {checked} {took}{}", moved.unwrap_or_default());
    };
    let with = |result| report.tables.iter().filter(|table| table.result == result).count() as u64;
    let rows = count(report.tables.iter().map(|table| table.source_rows).sum(), "row");
    let details: String = report.tables.iter().map(table).collect();
    let others = [
        (ComparisonOutcome::Different, "different"),
        (ComparisonOutcome::Behind, "behind"),
        (ComparisonOutcome::Skipped, "skipped"),
    ];
    let others = others.into_iter().filter(|(result, _)| with(*result) > 0);
    let others: String = others.map(|(result, word)| format!(", {} {word}", with(result))).collect();
    format!(
        "{details}{faults}compared {rows} at {position} {took}: {} equal{others}",
        count(with(ComparisonOutcome::Equal), "table")
    )
}

fn table(table: &TableComparison) -> String {
    let name = &table.name;
    let [changed, missing, extra] = [table.changed, table.missing, table.extra].map(HumanCount);
    match (table.result, &table.reason) {
        (ComparisonOutcome::Equal, _) if table.extra > 0 => {
            format!(
                "{name} takes inserts only, and keeps {} that the source has lost\n",
                count(table.extra, "row")
            )
        }
        (ComparisonOutcome::Equal, _) => String::new(),
        (ComparisonOutcome::Different, Some(reason)) => format!("{name} differs: {reason}\n"),
        (ComparisonOutcome::Behind, Some(reason)) => {
            format!("{name} is behind, and was not compared: {reason}\n")
        }
        (_, Some(reason)) => format!("{name} was skipped: {reason}\n"),
        (_, None) => {
            let mut text = format!(
                "{name} differs: {changed} changed, {missing} missing from the lake, {extra} only in the lake (the source has {})\n",
                count(table.source_rows, "row")
            );
            text.extend(table.examples.iter().map(example));
            let faults = table.changed + table.missing + if table.append_only { 0 } else { table.extra };
            let unshown = faults.saturating_sub(table.examples.iter().map(|example| example.rows).sum());
            if unshown > 0 {
                text += &format!("  and {} more\n", HumanCount(unshown));
            }
            if table.append_only {
                text += "  It takes inserts only, so an update in the source does not reach it.\n";
            }
            text
        }
    }
}

fn example(example: &Example) -> String {
    let value =
        |text: Option<&str>| text.map_or("NULL".into(), |text| sql::literal(text).replace('\n', "\\n"));
    let key: Vec<_> =
        example.key.iter().map(|(name, text)| format!("{name} = {}", value(text.as_str()))).collect();
    let copies =
        if example.rows > 1 { format!(" ({} times)", HumanCount(example.rows)) } else { String::new() };
    let what = match example.kind {
        RowFault::Changed => "changed",
        RowFault::Missing => "missing from the lake",
        RowFault::Extra => "only in the lake",
    };
    let columns = example.columns.iter().map(|column| {
        let source = value(column.source.as_deref());
        let lake = value(column.lake.as_deref());
        format!("    {}: {source} in the source, {lake} in the lake\n", column.name)
    });
    format!("  {}: {what}{copies}\n{}", key.join(", "), columns.collect::<String>())
}
