//! Tables that cannot be streamed are kept by comparison.

mod evidence;
mod following;
mod random;
mod shapes;
mod sources;

use serde_json::{Value, json};

use crate::harness::*;
use crate::slots::{lines, pick};
use crate::verify::forge;

const LOG: &str = "CREATE TABLE marks (id serial PRIMARY KEY);
    CREATE TABLE log (n int, note text); INSERT INTO log VALUES (1, 'a'), (1, 'a'), (1, 'a'), (2, NULL)";
const MARK: &str = "INSERT INTO marks DEFAULT VALUES";

/// As [`synced`], but the lake is like one from before `--keyless compare` was the default.
pub fn synced_without_comparing(setup: &str) -> (Db, Lake) {
    let (db, lake) = synced(setup);
    forget_default_keyless(&lake);
    (db, lake)
}

pub fn forget_default_keyless(lake: &Lake) {
    for entry in lake.files().iter().filter(|name| name.starts_with("_pg_arrow/log/")) {
        forge::sealed(lake, entry, |body| {
            if let Some(subscription) = body.pointer_mut("/origin/subscription") {
                subscription.as_object_mut().unwrap().remove("default_keyless").unwrap();
            }
        });
    }
}

/// Some columns of a table's changes after a position.
fn changes(lake: &Lake, table: &str, from: &str, columns: &[&str]) -> Value {
    let output = lake.command("changes", &["-", "--format=jsonl", "-t", table, "--from", from]).run();
    pick(&lines(&output.succeeds().stdout), columns)
}

fn table_status(lake: &Lake, name: &str) -> Value {
    lake.status()["tables"].as_array().unwrap().iter().find(|table| table["name"] == name).unwrap().clone()
}

#[track_caller]
fn assert_refused(lake: &Lake, table: &str, point: &str) {
    let export = lake.command("export", &["-", "--format=csv", "-t", table, "--at", point]);
    export.run().fails_with(&[table, "is not known", "comparison"]);
}

/// Commits a transaction that the lake lists, and returns it as a point with what PostgreSQL had there.
fn mark(db: &Db, sql: &str) -> (String, Dump) {
    (format!("xid:{}", db.commit(&format!("{sql}; {MARK}"))), db.dump())
}

#[test]
fn by_default_a_table_without_a_key_is_taken_whole_and_not_altered() {
    let (db, lake) = synced(LOG);
    let start = lake.position();
    db.run(
        "INSERT INTO log VALUES (3, 'c'); UPDATE log SET note = 'b' WHERE n = 2;
         DELETE FROM log WHERE ctid IN ('(0,1)', '(0,2)')",
    );
    lake.sync();
    assert_same_tables(&db, &lake);
    assert_eq!(
        changes(&lake, "log", &start, &["_op", "n", "note"]),
        json!([["I", 3, "c"], ["D", 1, "a"], ["D", 1, "a"], ["D", 2, null], ["I", 2, "b"]])
    );
    assert_eq!(db.value("SELECT relreplident FROM pg_class WHERE relname = 'log'"), "d");
    assert_eq!(db.slots().len(), 1);
    assert!(table_status(&lake, "public.log")["last_compared"].is_string());
    assert!(table_status(&lake, "public.marks")["last_compared"].is_null());
    lake.command("status", &[]).run().succeeds().prints(&["compared"]);
}

#[test]
fn time_travel_refuses_the_stretch_with_an_update_and_only_that() {
    let (db, lake) = synced(LOG);
    let mut known = vec![mark(&db, "INSERT INTO log VALUES (3, 'c')"), mark(&db, "TRUNCATE log")];
    known.push(mark(&db, "SAVEPOINT s; INSERT INTO log VALUES (4, 'd'), (5, 'e')"));
    lake.sync();
    known.push((lake.position(), db.dump()));
    let (updated, _) = mark(&db, "UPDATE log SET note = 'x' WHERE n = 4");
    db.run(MARK);
    lake.sync();
    known.extend([(lake.position(), db.dump()), mark(&db, "INSERT INTO log VALUES (6, 'f')")]);
    lake.sync();

    known.iter().for_each(|(point, dump)| lake.dump_at(point).assert_is(dump));
    assert_refused(&lake, "log", &updated);
    lake.command("export", &["-", "--format=csv", "-t", "marks", "--at", &updated]).run().succeeds();
}

#[test]
fn an_update_that_is_undone_or_truncated_away_still_leaves_its_stretch_unknown() {
    // No other test's transaction may be older than the rows.
    let db = Db::private(LOG);
    let lake = Lake::new(&db);
    lake.sync();
    let start = lake.position();
    let (undone, _) = mark(&db, "UPDATE log SET n = 9 WHERE n = 2");
    db.run("UPDATE log SET n = 2 WHERE n = 9");
    lake.sync();
    assert_eq!(changes(&lake, "log", &start, &["_op"]), json!([]));
    assert_refused(&lake, "log", &undone);

    let (truncated, _) = mark(&db, "DELETE FROM log WHERE n = 2");
    db.run("TRUNCATE log");
    lake.sync();
    assert_refused(&lake, "log", &truncated);
}

#[test]
fn a_row_that_comes_and_goes_between_two_comparisons_leaves_its_stretch_unknown() {
    let db = Db::private(LOG).with("CREATE UNLOGGED TABLE cache (n int)");
    let lake = Lake::new(&db);
    let sync_when_counted = || {
        let sessions = format!("SELECT count(*) = 0 FROM pg_stat_activity WHERE datname = '{}'", db.name());
        db.server().admin().wait_for(&sessions);
        // PostgreSQL 14 serves counts that are up to half a second old.
        std::thread::sleep(std::time::Duration::from_millis(600));
        lake.sync_with(&["-t", "*.*", "-t", "cache"]);
    };
    sync_when_counted();
    let (point, _) = mark(
        &db,
        "INSERT INTO cache VALUES (1); INSERT INTO log VALUES (3, 'c'); UPDATE log SET n = 4 WHERE n = 3",
    );
    db.run("DELETE FROM cache; UPDATE log SET n = 3 WHERE n = 4");
    sync_when_counted();
    assert_refused(&lake, "log", &point);
    assert_refused(&lake, "cache", &point);
}

#[test]
fn a_stretch_stays_unknown_after_its_header_has_ceased_to_list_it() {
    let (db, lake) = synced(LOG);
    let mut points = Vec::new();
    for _ in 0..35 {
        let updated = db.value("UPDATE log SET n = n + 1; SELECT pg_current_wal_insert_lsn() - 1");
        let synced = lake.sync_with(&["--json"]).json()["position"].as_str().unwrap().to_owned();
        points.push((updated, synced));
    }
    for step in [0, 2, 34] {
        let (updated, synced) = &points[step];
        assert_refused(&lake, "log", updated);
        let export = lake.command("export", &["-", "--format=csv", "-t", "log", "--at", synced]);
        export.run().succeeds().prints(&[&format!("\n{},a\n", step + 2)]);
    }
}

#[test]
fn delta_iceberg_compaction_expiry_and_verify_are_right() {
    let (db, lake) = synced(LOG);
    for n in 10..14 {
        db.run(&format!("INSERT INTO log SELECT {n}, 'secret' FROM generate_series(1, 3); UPDATE log SET n = 0 WHERE n = {n} - 1"));
        lake.sync();
    }
    lake.command("compact", &[]).run().succeeds();
    db.run("DELETE FROM log WHERE note = 'secret'");
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
    assert_same_rows(&db, &lake, "log");
    lake.iceberg("log").assert_rows(&db.table("log"));

    pg_arrow(&["sync", &db.url(), lake.path()]).days_later(20).run().succeeds();
    pg_arrow(&["sync", &db.url(), lake.path()]).days_later(40).run().succeeds();
    let files = format!("read_parquet('{}/**/*.parquet', union_by_name = true)", lake.table("log"));
    assert_eq!(duckdb_value(&format!("SELECT count(*) FROM {files} WHERE note = 'secret'")), "0");
    db.run("UPDATE log SET note = 'last'");
    lake.sync();
    assert_same_rows(&db, &lake, "log");
}

#[test]
fn check_says_what_each_table_costs_and_its_advice_ends_the_comparing() {
    let db = Db::new(LOG).with(
        "CREATE TABLE pairs (a int NOT NULL, b int NOT NULL, c int UNIQUE, UNIQUE (a, b));
         CREATE UNIQUE INDEX partial ON log (n) WHERE n > 5; CREATE UNLOGGED TABLE cache (n int)",
    );
    let check = |args: &[&str]| pg_arrow(&["check", &db.url()]).args(args).run().succeeds();
    check(&[]).prints(&["public.log", "compared", "USING INDEX pairs_a_b_key", "public.cache", "unlogged"]);
    let costs = || check(&["--json"]).json()["costs"].as_array().unwrap().clone();
    let advice: Vec<String> =
        costs().iter().filter_map(|cost| Some(cost["sql"].as_str()?.to_owned())).collect();
    assert_eq!(advice.len(), 1);
    db.run(&advice[0]);
    assert_eq!(costs().iter().find(|cost| cost["table"] == "public.pairs").unwrap()["cost"], "streamed");
}

#[test]
fn an_older_lake_keeps_its_setting_until_it_is_told_to_compare() {
    let (db, lake) = synced_without_comparing("CREATE TABLE t (id int PRIMARY KEY)");
    db.run(&format!("ALTER PUBLICATION {} SET (publish = 'insert'); {LOG}", db.publications()[1]));
    lake.try_sync(&[]).exits_with(3).says(&["leaving out public.log", "--keyless compare"]);
    lake.sync_with(&["--keyless=compare"]);
    for sql in [
        "DELETE FROM log WHERE n = 1",
        "INSERT INTO log VALUES (3); TRUNCATE log; INSERT INTO log VALUES (4)",
    ] {
        db.run(sql);
        lake.sync();
        assert_same_tables(&db, &lake);
    }
}

#[test]
fn the_default_does_not_delete_the_rows_that_an_append_only_table_has_kept() {
    let db = Db::new(LOG).with("CREATE TABLE other (n int)");
    let lake = Lake::new(&db);
    lake.sync_with(&["--keyless=log=append"]);
    db.run("TRUNCATE log");
    lake.sync();
    lake.try_sync(&["--keyless=other=full"]).exits_with(3).says(&["leaving out public.log"]);
    assert_eq!(table_status(&lake, "public.log")["rows"], 4);
}
