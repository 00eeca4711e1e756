//! The pages that `--listen` serves: Prometheus's text format, and a health check.

use std::fmt::{Display, Write};
use std::time::Duration;

use super::http::Answer;
use super::{Activity, Shared};
use crate::lake::FaultKind;

/// Even with nothing to do, a follower commits more often than this.
const STALLED: Duration = Duration::from_secs(360);

pub(super) fn answer(path: &str, shared: &Shared) -> Answer {
    let vitals = shared.current_vitals();
    match path {
        "/metrics" => Answer { status: "200 OK", body: page(shared) },
        "/health" | "/healthz" => {
            let is_well = matches!(vitals.activity, Activity::Following | Activity::CatchingUp);
            let stood = shared.progress.map(|(_, since)| since.elapsed()).unwrap_or_default();
            if is_well && stood > if vitals.journal_full { STALLED / 10 } else { STALLED + shared.interval } {
                let body = format!("stalled: the lake has not moved for {} s\n", stood.as_secs());
                return Answer { status: "503 Service Unavailable", body };
            }
            let trouble = vitals.trouble.as_ref().map(|trouble| format!(": {trouble}")).unwrap_or_default();
            let faults: String = shared.all_faults().iter().map(|fault| format!("{fault}\n")).collect();
            let status = if is_well && faults.is_empty() { "200 OK" } else { "503 Service Unavailable" };
            Answer { status, body: format!("{}{trouble}\n{faults}", vitals.activity.name()) }
        }
        _ => Answer { status: "404 Not Found", body: "There are /metrics and /health.\n".into() },
    }
}

#[derive(Default)]
struct Page(String);

impl Page {
    /// A name that ends in `_total` is a counter's. With no sample, nothing is written.
    fn family<V: Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, V)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        for (at, (labels, value)) in samples.into_iter().enumerate() {
            if at == 0 {
                let _ = writeln!(self.0, "# HELP pg_arrow_{name} {help}\n# TYPE pg_arrow_{name} {kind}");
            }
            let _ = writeln!(self.0, "pg_arrow_{name}{labels} {value}");
        }
    }

    fn one(&mut self, name: &str, help: &str, value: Option<impl Display>) {
        self.family(name, help, value.map(|value| (String::new(), value)));
    }
}

fn label(name: &str, value: &str) -> String {
    format!("{{{name}=\"{}\"}}", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

fn page(shared: &Shared) -> String {
    let vitals = shared.current_vitals();
    let tables = &shared.tables;
    let faults = shared.all_faults();
    let (mut page, counts) = (Page::default(), vitals.counts);
    let states =
        Activity::ALL.map(|state| (label("state", state.name()), u8::from(state == vitals.activity)));
    page.family("state", "What the sync is doing.", states);
    let seconds = vitals.complete.map(|complete| complete.time.seconds_ago());
    page.one("lag_seconds", "The time since the lake was last complete.", seconds);
    for (name, help, value) in [
        ("lag_bytes", "The WAL written since the lake was last complete.", vitals.lag_bytes()),
        (
            "slot_wal_held_bytes",
            "The WAL that the server keeps for the slot.",
            vitals.slot.and_then(|slot| slot.wal_held_bytes),
        ),
        (
            "slot_wal_room_bytes",
            "The room left under max_slot_wal_keep_size.",
            vitals.slot.and_then(|slot| slot.wal_room_bytes),
        ),
        ("faults", "What was asked for and is not current.", Some(faults.len() as u64)),
        ("journal_bytes", "The size of the journal.", Some(vitals.journal_bytes)),
        ("journal_full", "Whether reading waits for room in the journal.", Some(vitals.journal_full.into())),
        ("commits_total", "Commits to the lake.", Some(counts.commits)),
        ("transactions_total", "Source transactions in them.", Some(counts.transactions)),
        ("rows_changed_total", "Changed rows in them.", Some(counts.changes)),
        ("rows_copied_total", "Rows of bases in them.", Some(counts.rows_copied)),
        ("rescued_values_total", "Values that only _rescued holds.", Some(counts.rescued_values)),
        ("reconnects_total", "Attempts to reach the server again.", Some(counts.reconnects)),
    ] {
        page.one(name, help, value);
    }
    let tables =
        || tables.iter().flatten().map(|(name, rows, behind)| (label("table", name), *rows, *behind));
    page.family(
        "table_rows",
        "The rows of a table in the lake.",
        tables().map(|(name, rows, _)| (name, rows)),
    );
    page.family(
        "table_behind",
        "Whether a table awaits a copy.",
        tables().map(|(name, _, behind)| (name, u8::from(behind))),
    );
    let of_source = faults.iter().filter(|fault| fault.kind != FaultKind::Catalog);
    page.family(
        "table_fault",
        "A selected table that is left out, gone, or behind after a failed copy.",
        of_source.filter_map(|fault| Some((label("table", fault.table.as_ref()?), 1))),
    );
    page.0
}
