//! The pages that `--listen` serves: Prometheus's text format, and a health check.

use std::fmt::{Display, Write};
use std::time::Duration;

use super::http::Answer;
use super::observed::Observed;
use super::status::Activity;
use crate::lake::FaultKind;

/// Even with nothing to do, a follower commits more often than this.
const STALLED: Duration = Duration::from_secs(360);
/// One whose journal is full should be committing all the time.
const STALLED_WITH_FULL_JOURNAL: Duration = Duration::from_secs(36);

pub(super) fn answer(path: &str, observed: &Observed) -> Answer {
    match path {
        "/metrics" => Answer { status: "200 OK", body: page(observed) },
        "/health" | "/healthz" => health(observed),
        _ => Answer { status: "404 Not Found", body: "There are /metrics and /health.\n".into() },
    }
}

fn health(observed: &Observed) -> Answer {
    let status = observed.current_status();
    let standstill = observed.last_advance.map(|last| last.at.elapsed()).unwrap_or_default();
    let patience = STALLED + observed.interval.unwrap_or_default();
    let limit = if status.journal_full { STALLED_WITH_FULL_JOURNAL } else { patience };
    if status.activity.is_working() && standstill > limit {
        let body = format!("stalled: the lake has not moved for {} s\n", standstill.as_secs());
        return Answer { status: "503 Service Unavailable", body };
    }
    if let Some((since, table)) = &observed.most_overdue
        && status.activity.is_working()
        && since.seconds_ago() > patience.as_secs_f64()
    {
        let body = format!("stalled: the comparison of {table} has been overdue since {since}\n");
        return Answer { status: "503 Service Unavailable", body };
    }
    let trouble = status.trouble.as_ref().map(|trouble| format!(": {trouble}")).unwrap_or_default();
    let faults: String = observed.all_faults().iter().map(|fault| format!("{fault}\n")).collect();
    let is_healthy = status.activity.is_working() && faults.is_empty();
    Answer {
        status: if is_healthy { "200 OK" } else { "503 Service Unavailable" },
        body: format!("{}{trouble}\n{faults}", status.activity.name()),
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

    fn single(&mut self, name: &str, help: &str, value: Option<impl Display>) {
        self.family(name, help, value.map(|value| (String::new(), value)));
    }
}

fn label(name: &str, value: &str) -> String {
    format!("{{{name}=\"{}\"}}", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

fn page(observed: &Observed) -> String {
    let status = observed.current_status();
    let faults = observed.all_faults();
    let counts = status.counts;
    let has_journal = status.archive_end.is_none();
    let mut page = Page::default();
    let states =
        Activity::ALL.map(|state| (label("state", state.name()), u8::from(state == status.activity)));
    page.family("state", "What the sync is doing.", states);
    let seconds = status.complete.map(|complete| complete.time.seconds_ago());
    page.single("lag_seconds", "The time since the lake was last complete.", seconds);
    for (name, help, value) in [
        ("lag_bytes", "The WAL written since the lake was last complete.", status.lag_bytes()),
        (
            "slot_wal_held_bytes",
            "The WAL that the server keeps for the slot.",
            status.slot.and_then(|slot| slot.wal_held_bytes),
        ),
        (
            "slot_wal_room_bytes",
            "The room left under max_slot_wal_keep_size.",
            status.slot.and_then(|slot| slot.wal_room_bytes),
        ),
        ("faults", "What was asked for and is not current.", Some(faults.len() as u64)),
        ("journal_bytes", "The size of the journal.", has_journal.then_some(status.journal_bytes)),
        (
            "journal_full",
            "Whether reading waits for room in the journal.",
            has_journal.then_some(status.journal_full.into()),
        ),
        ("commits_total", "Commits to the lake.", Some(counts.commits)),
        ("transactions_total", "Source transactions in them.", Some(counts.transactions)),
        ("rows_changed_total", "Changed rows in them.", Some(counts.changes)),
        ("rows_copied_total", "Copied rows in them.", Some(counts.rows_copied)),
        ("rescued_values_total", "Values that only _rescued holds.", Some(counts.rescued_values)),
        ("reconnects_total", "Attempts to reach the source again.", Some(counts.reconnects)),
    ] {
        page.single(name, help, value);
    }
    let tables = || observed.tables.iter().flatten();
    page.family(
        "table_rows",
        "The rows of a table in the lake.",
        tables().map(|table| (label("table", &table.name), table.rows)),
    );
    page.family(
        "table_behind",
        "Whether a table awaits a copy.",
        tables().map(|table| (label("table", &table.name), u8::from(table.is_behind))),
    );
    let of_source = faults.iter().filter(|fault| fault.kind != FaultKind::Catalog);
    page.family(
        "table_fault",
        "A selected table that is left out, gone, or behind after a failed copy.",
        of_source.filter_map(|fault| Some((label("table", fault.table.as_ref()?), 1))),
    );
    page.0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Time;

    #[test]
    fn a_comparison_that_is_long_overdue_is_unhealthy() {
        let mut observed = Observed::default();
        observed.status.activity = Activity::Following;
        for (seconds, status) in [(10, "200"), (400, "503")] {
            observed.most_overdue = Some((Time(Time::now().0 - seconds * 1_000_000), "public.log".into()));
            assert!(health(&observed).status.starts_with(status));
        }
    }
}
