//! Tables and changes that are read from pages and WAL are those that PostgreSQL had.

mod bad_input;
mod checksums;
mod choices;
mod feeding;
mod migrations;
mod segments;
pub mod sources;
mod swaps;
pub mod values;
mod whole_feed;
mod workload;

use std::collections::HashMap;

use serde_json::Value;

use self::workload::{TABLES, Workload};
use crate::harness::*;

/// A database on a server of its own, and its archive.
struct Archived {
    db: Db,
    archive: Folder,
}

impl Archived {
    fn of(db: Db) -> Self {
        let archived = Self { db, archive: Folder::new() };
        archived.catch_up(&[]);
        archived
    }

    #[track_caller]
    fn catch_up(&self, args: &[&str]) {
        pg_arrow(&["archive", &self.db.url(), self.archive.path()]).args(args).run().succeeds();
    }

    #[track_caller]
    fn dump(&self, args: &[&str]) -> Dump {
        Dump::export(self.archive.path(), args)
    }

    fn lake(&self) -> Lake {
        Lake::from_url(self.archive.path())
    }
}

fn run_changes(source: &str, table: &str, args: &[&str]) -> Output {
    pg_arrow(&["changes", source, "-", "--format=jsonl", "--before", "-t", table]).args(args).run()
}

fn parse_changes(output: &Output) -> Vec<Value> {
    output.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
fn changes(source: &str, table: &str, args: &[&str]) -> Vec<Value> {
    parse_changes(&run_changes(source, table, args).succeeds())
}

/// Each change as its `_op` and its `id`, such as `I2 T R1`.
fn ops(changes: &[Value]) -> String {
    let op = |row: &Value| {
        let id = row["id"].as_i64().map(|id| id.to_string());
        format!("{}{}", row["_op"].as_str().unwrap(), id.unwrap_or_default())
    };
    changes.iter().map(op).collect::<Vec<_>>().join(" ")
}

/// Applies a table's changes from the start by their before-images, and holds the result to the server's rows.
#[track_caller]
fn assert_replays(db: &Db, source: &str, table: &str) {
    assert_add_up(db, table, changes(source, table, &[]));
}

#[track_caller]
fn assert_add_up(db: &Db, table: &str, all: Vec<Value>) {
    let own = |row: &Value| {
        Value::from_iter(
            row.as_object().unwrap().clone().into_iter().filter(|(name, _)| !name.starts_with('_')),
        )
        .to_string()
    };
    let mut rows = HashMap::<String, i64>::new();
    for change in all {
        match change["_op"].as_str().unwrap() {
            "T" => rows.clear(),
            op => {
                let steps = [(["U", "D"].contains(&op), &change["_before"], -1), (op != "D", &change, 1)];
                steps
                    .into_iter()
                    .filter(|step| step.0)
                    .for_each(|(_, row, step)| *rows.entry(own(row)).or_default() += step);
            }
        }
    }
    let exported =
        pg_arrow(&["export", &db.url(), "-", "--format=jsonl", "-t", table]).run().succeeds().stdout;
    exported
        .lines()
        .for_each(|line| *rows.entry(own(&serde_json::from_str(line).unwrap())).or_default() -= 1);
    rows.retain(|_, count| *count != 0);
    assert!(rows.is_empty(), "{table}: {:.2000}", format!("{rows:?}"));
}

fn steps(default: u32) -> u32 {
    std::env::var("PG_ARROW_TEST_STEPS").map_or(default, |steps| steps.parse().unwrap())
}

#[test]
fn a_random_workload_is_read_at_every_point_as_postgresql_had_it() {
    on_every_version(|version| {
        let server = Server::builder().setting("wal_level", "replica").setting("wal_compression", "on");
        let server = server.setting("full_page_writes", if version % 2 == 0 { "off" } else { "on" }).start();
        let (source, mut workload) = (Archived::of(server.db().with(TABLES)), Workload::new(version, true));
        let (db, lake) = (&source.db, source.lake());
        lake.sync_with(&["--formats=none"]);
        let history: Vec<_> = (0..steps(16))
            .map(|step| (workload.step(db), (step % 3 == 2).then(|| (db.lsn(), db.dump()))))
            .collect();
        db.run("BEGIN; DELETE FROM a; PREPARE TRANSACTION 'unfinished'");
        source.catch_up(&[]);
        lake.sync();
        let points: Vec<_> =
            history.iter().filter_map(|(xid, dump)| Some((format!("xid:{xid}"), dump.as_ref()?))).collect();
        for (point, (lsn, dump)) in &points {
            source.dump(&["--at", point]).assert_is(dump);
            lake.dump_at(lsn).assert_is(dump);
            db.on(&Server::restored(source.archive.path(), &["--at", point])).dump().assert_is(dump);
        }
        source.dump(&[]).assert_is(&db.dump());
        assert_same_tables(db, &lake);
        ["a", "twins", "parts"].iter().for_each(|table| assert_replays(db, source.archive.path(), table));
        lake.command("verify", &[]).run().succeeds();
    });
}

#[test]
fn the_changes_in_the_wal_are_those_of_a_slot() {
    on_every_version(|version| {
        let source = Archived::of(Db::private(TABLES).with("ALTER TABLE twins REPLICA IDENTITY FULL"));
        let (db, lake, mut workload) = (&source.db, Lake::new(&source.db), Workload::new(version, false));
        // A rewrite that the catalog shows makes a lake copy the table, if it has not seen what came before.
        lake.sync_with(&["--formats=none"]);
        let from = lake.position();
        for _ in 0..steps(6) {
            workload.step(db);
            lake.sync();
        }
        source.catch_up(&[]);
        let files = |source: &str| {
            let out = Folder::new();
            pg_arrow(&["changes", source, out.path(), "--format=jsonl", "--before", "--from", &from])
                .run()
                .succeeds();
            ["a", "twins", "parts"].map(|table| out.read(&format!("public.{table}.jsonl")))
        };
        for (ours, slots) in files(source.archive.path()).iter().zip(files(lake.path())) {
            ours.lines().zip(slots.lines()).for_each(|(ours, slots)| assert_eq!(ours, slots));
            assert_eq!(ours.lines().count(), slots.lines().count());
        }
    });
}

#[test]
fn a_dropped_table_and_a_dropped_database_can_be_had_back() {
    let source = Archived::of(Db::private(TABLES));
    let (db, admin) = (&source.db, source.db.server().admin());
    db.run("UPDATE a SET n = 7 WHERE id < 100");
    let strategies =
        if db.server().version() >= 15 { ["STRATEGY file_copy", "STRATEGY wal_log"] } else { ["", ""] };
    for (copy, strategy) in ["one", "two"].into_iter().zip(strategies) {
        admin.run(&format!("CREATE DATABASE {copy} TEMPLATE {} {strategy}", db.name()));
    }
    let (then, time) = (db.dump(), db.value("SELECT clock_timestamp()"));
    let xid = db.commit("DELETE FROM a; DROP TABLE a, parts");
    admin.run("DROP DATABASE two");
    source.catch_up(&[]);
    pg_arrow(&["log", source.archive.path(), "--transactions"]).run().succeeds().prints(&[&xid]);
    source.dump(&["--database", db.name(), "--at", &format!("before-xid:{xid}")]).assert_is(&then);
    source.dump(&["--database", db.name()]).assert_is(&db.dump());
    source.dump(&["--database", "one"]).assert_is(&then);
    source.dump(&["--database", "two", "--at", &time]).assert_is(&then);
    let export = || pg_arrow(&["export", source.archive.path(), "-"]);
    export().run().exits_with(2).says(&["--database", "one", db.name()]);
    export().args(&["--database=two"]).run().fails_with(&["has no database two"]);
}

#[test]
fn a_transaction_that_was_open_all_through_the_base_is_given_as_its_result() {
    let db = Db::private(TABLES);
    let mut open = db.session();
    open.run("BEGIN; UPDATE a SET n = 5 WHERE id < 50; DELETE FROM parts WHERE id > 90; INSERT INTO twins VALUES (1)");
    let source = Archived::of(db);
    let lake = source.lake();
    lake.sync();
    assert_same_tables(&source.db, &lake);
    open.run("UPDATE a SET n = 6 WHERE id BETWEEN 40 AND 60; COMMIT");
    source.catch_up(&[]);
    lake.sync().says(&["began before the base"]);
    assert_same_tables(&source.db, &lake);
    for table in ["a", "twins", "parts"] {
        for feed in [source.archive.path(), lake.path()] {
            let output = run_changes(feed, table, &[]).exits_with(3).says(&["gap", "began before the base"]);
            assert_add_up(&source.db, table, parse_changes(&output));
            run_changes(feed, table, &["--accept-gap", &lake.position()]).succeeds();
        }
    }
    changes(source.archive.path(), "a", &["--from", &lake.position()]);
}

#[test]
fn a_table_that_comes_into_the_selection_brings_what_was_written_to_it_before() {
    let source = Archived::of(Db::private(TABLES).with("CREATE TABLE staged (LIKE parts INCLUDING ALL)"));
    let (db, lake) = (&source.db, source.lake());
    lake.sync_with(&["-t", "parts"]);
    db.run("UPDATE parts SET n = 0; INSERT INTO staged SELECT generate_series(1, 40), 1; DELETE FROM staged WHERE id < 5");
    db.run("BEGIN; DROP TABLE low; ALTER TABLE parts ATTACH PARTITION staged FOR VALUES FROM (0) TO (50); COMMIT");
    db.run("UPDATE parts SET n = 2 WHERE id % 4 = 1");
    source.catch_up(&[]);
    lake.sync();
    assert_same_rows(db, &lake, "parts");
    assert_replays(db, source.archive.path(), "parts");
}
