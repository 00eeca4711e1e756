//! `sync --follow` can be left alone: it is fresh, and safe through every fault.

mod failover;
mod faults;
mod gaps;
mod journal;
mod migrations;
pub mod monitoring;
mod readers;
mod soak;
mod steps;
mod streaming;

use std::collections::BTreeMap;

use serde_json::Value;

use crate::harness::*;

const ONE_TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0)";
const STREAMING: &str =
    "SELECT count(*) = 1 FROM pg_stat_replication JOIN pg_replication_slots ON pid = active_pid
                         WHERE database = current_database() AND state = 'streaming' AND NOT temporary";
const QUICK: &str = "--interval=50ms";
/// No commit comes by itself, so whatever a reader is given has come through the journal.
const NEVER: &str = "--interval=1h";

/// Returns once the follower marks its journal.
#[track_caller]
fn follow(db: &Db, lake: &Lake, args: &[&str]) -> Process {
    let mut follower = lake.spawn_sync(&[&["--follow"], args].concat());
    settle(&mut follower, db, lake);
    follower
}

/// Waits until the follower shows readers more than it has committed, which it does only while the catalog is calm.
#[track_caller]
fn settle(follower: &mut Process, db: &Db, lake: &Lake) {
    follower.wait_until("it marked its journal", |_| {
        let Some(committed) =
            try_status(lake).and_then(|status| Some(status["position"].as_str()?.to_owned()))
        else {
            return false;
        };
        db.try_run("SELECT pg_logical_emit_message(true, 'test', '')");
        let export = lake.command("export", &[Folder::new().path(), "--json"]).run();
        export.code == Some(0)
            && export.json()["target_lsn"] != committed
            && export.json()["target_lsn"] != lake.position()
    });
}

fn try_status(lake: &Lake) -> Option<Value> {
    Some(lake.command("status", &["--json"]).run())
        .filter(|status| status.code == Some(0))
        .map(|status| status.json())
}

/// Waits until an export, which reads the journal too, has PostgreSQL's rows.
#[track_caller]
fn await_rows(follower: &mut Process, db: &Db, lake: &Lake) {
    let expected = db.dump();
    // One export must do: a table can fall behind between two.
    follower.wait_until("an export had the rows", |_| {
        let out = Folder::new();
        let is_whole = lake.command("export", &[out.path(), "--format=csv"]).run().code == Some(0);
        let table =
            |file: &String| Some(format!("<table>{}\n{}", file.strip_suffix(".csv")?, out.read(file)));
        is_whole && Dump::parse(&out.files().iter().filter_map(table).collect::<String>()) == expected
    });
}

/// Waits until the lake's own commits have them.
#[track_caller]
fn await_commit(follower: &mut Process, db: &Db, lake: &Lake) {
    await_rows(follower, db, lake);
    let expected = db.dump();
    let at = |position: &str| {
        lake.command("export", &[Folder::new().path(), "--at", position]).run().code == Some(0)
    };
    follower.wait_until("the lake had the rows", |_| {
        Some(lake.position()).is_some_and(|position| at(&position) && lake.dump_at(&position) == expected)
    });
}

fn consume(lake: &Lake, args: &[&str]) -> Process {
    lake.command("changes", &["-", "--follow", "--format=jsonl"]).args(args).spawn()
}

/// The complete lines.
fn changes(jsonl: &str) -> Vec<Value> {
    let whole = &jsonl[..jsonl.rfind('\n').unwrap_or(0)];
    whole.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// What a consumer has that merges changes by `key`: one other column, as PostgreSQL would print the pairs.
fn merged(changes: &[Value], key: &str, column: &str) -> Vec<Vec<String>> {
    let mut rows = BTreeMap::new();
    for change in changes {
        match (change["_op"].as_str().unwrap(), change[key].as_i64()) {
            ("T", _) => rows.clear(),
            ("D", id) => drop(rows.remove(&id.unwrap())),
            (_, id) => drop(rows.insert(
                id.unwrap(),
                change[column].as_str().map_or(change[column].to_string(), str::to_owned),
            )),
        }
    }
    rows.into_iter().map(|(id, value)| vec![id.to_string(), value]).collect()
}

#[track_caller]
fn await_merged(consumer: &mut Process, db: &Db, table: &str, column: &str) {
    let expected = db.query(&format!("SELECT id, {column} FROM {table} ORDER BY id"));
    consumer.wait_until("it had been given the rows", |consumer| {
        merged(&changes(&consumer.stdout()), "id", column) == expected
    });
}

/// The journal's segments, by their whole path.
fn segments(state: &Folder) -> Vec<String> {
    state.files().iter().filter(|file| file.ends_with(".journal")).map(|file| state.join(file)).collect()
}

fn slot_is_past(position: &str) -> String {
    format!(
        "SELECT confirmed_flush_lsn >= '{position}' FROM pg_replication_slots WHERE database = current_database() AND NOT temporary"
    )
}

/// The lake's folder is away for as long as this lives.
struct Outage<'a>(&'a Lake);

impl<'a> Outage<'a> {
    fn of(lake: &'a Lake) -> Self {
        std::fs::rename(lake.path(), format!("{}.away", lake.path())).unwrap();
        Self(lake)
    }
}

impl Drop for Outage<'_> {
    fn drop(&mut self) {
        std::fs::rename(format!("{}.away", self.0.path()), self.0.path()).unwrap();
    }
}
