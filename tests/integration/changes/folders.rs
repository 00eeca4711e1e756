//! A folder that changes are added to stays one source's, keeps its exclusions, and can be read as a whole.

use serde_json::{Value, json};

use crate::harness::*;
use crate::slots::Slot;

const USERS: &str =
    "CREATE TABLE users (id int PRIMARY KEY, ssn text); INSERT INTO users VALUES (1, 'hidden')";

#[test]
fn a_lakes_folder_goes_on_from_its_manifest_and_takes_nothing_else() {
    let (db, lake) = synced(USERS);
    let out = Folder::new();
    let changes = |args: &[&str]| lake.command("changes", &[out.path(), "--format=csv"]).args(args).run();
    let exclusion = "--exclude-column=users.ssn";
    changes(&["--follow", "--to", &lake.position(), exclusion]).succeeds();
    // As a run leaves it that is killed before it has moved the manifest.
    let position: pg_arrow::Lsn = lake.position().parse().unwrap();
    out.write(&format!("public.users.{:016X}.v2.csv", position.0), "id\n9\n");
    db.run("INSERT INTO users VALUES (2, 'hidden')");
    lake.sync();
    changes(&[]).exits_with(2).says(&["--exclude-column users.ssn", "none"]);
    changes(&[exclusion]).succeeds();
    changes(&[exclusion]).succeeds();
    let files = out.join("*.csv");
    assert_eq!(
        duckdb(&format!("SELECT id FROM '{files}' ORDER BY id")),
        db.query("SELECT id FROM users ORDER BY id")
    );
    assert!(!out.files().iter().any(|name| out.read(name).contains("hidden")));

    changes(&[exclusion, "--from=0/1"]).exits_with(2).says(&["another position"]);
    lake.command("export", &[out.path()]).run().fails_with(&["a follower adds to"]);
    pg_arrow(&["changes", &db.url(), out.path(), "--slot", db.name()])
        .run()
        .fails_with(&["changes of the lake"]);
    let other = Lake::new(&db);
    other.sync();
    other.command("changes", &[out.path(), "--follow", exclusion]).run().exits_with(1);
    let range = Folder::new();
    lake.command("changes", &[range.path()]).run().succeeds();
    lake.command("changes", &[range.path(), "--follow"]).run().fails_with(&["one range", "new folder"]);
}

#[test]
fn a_wider_numeric_widens_the_earlier_files_so_that_no_reader_rounds_it() {
    let slot = Slot::new("CREATE TABLE t (id serial PRIMARY KEY, n numeric, list numeric[])");
    for (value, scale) in [("1.5", 9), ("0.123456789012", 12), ("0.12345678901234", 14)] {
        slot.db.run(&format!("INSERT INTO t (n, list) VALUES ({value}, '{{{value}}}')"));
        slot.command("first/", &[]).run().succeeds();
        let sums = format!("sum(n)::numeric(38,{scale})::text, sum(list[1])::numeric(38,{scale})::text");
        for by_name in [false, true] {
            let files =
                format!("read_parquet('{}', union_by_name = {by_name})", slot.home.join("first/*.parquet"));
            assert_eq!(
                duckdb(&format!("SELECT {sums} FROM {files}")),
                slot.db.query(&format!("SELECT {sums} FROM t"))
            );
        }
    }
}

/// A run in a container that starts afresh each time.
fn on_a_new_host(db: &Db, args: &[&str]) -> Output {
    let command =
        pg_arrow(&["changes", &db.url(), "-", "--format=jsonl", "--slot", db.name(), "--publication=theirs"]);
    command.args(args).home(&Folder::new()).run()
}

#[test]
fn a_gap_between_the_first_two_runs_is_found_on_a_new_host() {
    let db = Db::new(USERS).with("CREATE PUBLICATION theirs FOR ALL TABLES");
    on_a_new_host(&db, &[]).succeeds();
    db.run("ALTER TABLE users ADD c int DEFAULT 5");
    on_a_new_host(&db, &[]).exits_with(3).says(&["public.users", "--accept-gap"]);
}

#[test]
fn lost_statistics_do_not_make_a_slot_pass_for_unread() {
    let db = Db::new(USERS).with("CREATE PUBLICATION theirs FOR ALL TABLES");
    on_a_new_host(&db, &["--state-dir=state", "--exclude-column=users.ssn"]).succeeds();
    db.run(&format!(
        "SELECT pg_stat_reset_replication_slot('{}'); INSERT INTO users VALUES (2, 'hidden')",
        db.name()
    ));
    on_a_new_host(&db, &["--state-dir=state"]).fails_with(&["been read before", "--exclude-column none"]);
}

#[test]
fn a_key_that_a_rescued_value_has_made_null_is_not_offered_for_a_merge() {
    let slot = Slot::new("CREATE TABLE t (id numeric PRIMARY KEY, n numeric)");
    for (row, key) in [("1, 'NaN'", json!(["id"])), ("'NaN', 1", json!([])), ("2, 2", json!([]))] {
        slot.db.run(&format!("INSERT INTO t VALUES ({row})"));
        slot.command("first/", &[]).run().succeeds();
        let manifest: Value = serde_json::from_str(&slot.home.read("first/_manifest.json")).unwrap();
        assert_eq!(manifest["tables"][0]["key"], key, "{row}");
    }
}
