//! Every source can be followed, into a pipe or a folder, for one table or many.

use std::time::Duration;

use serde_json::json;

use super::{ARCHIVE, EverySource, LAKE, SLOT};
use crate::harness::*;
use crate::slots::{lines, pick};

const TWO: &str = "CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int PRIMARY KEY, _table text)";

#[test]
fn a_pipe_has_many_tables_in_order_and_follows_their_columns() {
    let sources = EverySource::new(TWO);
    let db = sources.db();
    let follow =
        |source, format| sources.command(source, "-", &["--follow", format, "--from", &sources.start]);
    for source in [LAKE, ARCHIVE, SLOT] {
        follow(source, "--format=arrow").run().exits_with(2).says(&["2 tables", "arrow", "--format jsonl"]);
    }
    let mut followers = [LAKE, ARCHIVE, SLOT].map(|source| follow(source, "--format=jsonl").spawn());
    let mut step = |sql: &str, rows: usize| {
        db.run(sql);
        sources.stored.catch_up();
        for follower in &mut followers {
            follower
                .wait_until("it had the rows", |follower| follower.stdout().matches('\n').count() == rows);
        }
    };
    step(
        "BEGIN; INSERT INTO b VALUES (1, 'own'); INSERT INTO a VALUES (2); DELETE FROM b; COMMIT; INSERT INTO a VALUES (3)",
        4,
    );
    step("ALTER TABLE a ADD n int; UPDATE a SET n = 9 WHERE id = 2", 5);
    for follower in followers {
        let rows = lines(&follower.stop("TERM").succeeds().stdout);
        assert_eq!(
            pick(&rows, &["_table", "_op", "id", "_table_", "n"]),
            json!([
                ["public.b", "I", 1, "own", null],
                ["public.a", "I", 2, null, null],
                ["public.b", "D", 1, null, null],
                ["public.a", "I", 3, null, null],
                ["public.a", "U", 2, null, 9]
            ])
        );
    }
}

#[test]
fn an_archive_is_followed_through_new_tables_and_a_new_base() {
    let sources = EverySource::new(TWO);
    let db = sources.db();
    let archive = |args: &[&str]| {
        pg_arrow(&["archive", &db.url(), sources.stored.archive.path()]).args(args).run().succeeds()
    };
    let mut all = sources.command(ARCHIVE, "-", &["--follow", "--format=jsonl"]).spawn();
    let mut csv = sources.command(ARCHIVE, "-", &["--follow", "--format=csv", "-t", "a"]).spawn();
    let mut open = db.session();
    let xid = open.query("BEGIN; INSERT INTO b VALUES (1); SELECT txid_current()").remove(0).remove(0);
    let bounded =
        sources.command(ARCHIVE, "out/", &["--follow", "--json", "--to", &format!("xid:{xid}")]).spawn();
    csv.wait_until("it had begun", |csv| csv.stdout().starts_with("id,_op"));

    open.run("COMMIT");
    db.run("INSERT INTO a VALUES (2); CREATE TABLE c AS SELECT 3 AS id");
    archive(&["--new-base"]);
    all.wait_until("it had the new table", |all| all.stdout().contains("public.c"));
    assert_eq!(bounded.wait().succeeds().json()["rows"], 1);
    csv.wait_until("it had the row", |csv| csv.stdout().contains("\n2,I,"));

    db.run("ALTER TABLE a ADD n int DEFAULT 5; DROP TABLE c");
    archive(&[]);
    csv.wait().fails_with(&["columns of public.a", "--from"]);
    all.wait_until("it had the reload", |all| all.stdout().contains("\"n\":5"));
    assert_eq!(
        pick(&lines(&all.stop("TERM").succeeds().stdout), &["_table", "_op", "id"]),
        json!([
            ["public.b", "I", 1],
            ["public.a", "I", 2],
            ["public.c", "I", 3],
            ["public.a", "T", null],
            ["public.a", "R", 2]
        ])
    );
}

#[test]
fn a_folder_of_a_lake_or_an_archive_gets_each_change_once_however_often_its_follower_is_killed() {
    let sources = EverySource::new(&format!("{TWO}; INSERT INTO a VALUES (0)"));
    let db = sources.db();
    let sync = sources.stored.lake.spawn_sync(&["--follow", "--interval=50ms"]);
    let archiver =
        pg_arrow(&["archive", &db.url(), sources.stored.archive.path(), "--follow", "--interval=50ms"])
            .spawn();
    let both = "BEGIN; INSERT INTO a SELECT max(id) + 1 FROM a; INSERT INTO b SELECT max(id) FROM a; COMMIT;";
    let script = sources.home.write("load.sql", both.replace("; ", ";\n"));
    let load = db.pgbench(&["--no-vacuum", "--transactions=300", "--rate=60", "-f", &script]);
    let follow = |source| sources.command(source, &format!("{source}/"), &["--follow", "--interval=20ms"]);
    let mut random = fastrand::Rng::with_seed(8);
    for _ in 0..6 {
        let followers = [LAKE, ARCHIVE].map(|source| follow(source).spawn());
        std::thread::sleep(Duration::from_millis(random.u64(300..1200)));
        followers.into_iter().for_each(|follower| drop(follower.stop("KILL")));
    }
    load.wait().succeeds();
    let last = format!("xid:{}", db.commit("INSERT INTO a VALUES (-1)"));
    for source in [LAKE, ARCHIVE] {
        follow(source).args(&["--to", &last]).run().succeeds();
        for table in ["a", "b"] {
            let files = sources.home.join(&format!("{source}/public.{table}.*.parquet"));
            let ids = |from: &str| format!("SELECT id FROM {from} ORDER BY id");
            assert_eq!(duckdb(&ids(&format!("'{files}'"))), db.query(&ids(table)), "{table} from {source}");
        }
    }
    sync.stop("TERM").succeeds();
    archiver.stop("TERM").succeeds();
}

#[test]
fn a_follower_of_a_lake_reports_a_table_that_the_sync_has_lost() {
    let (db, lake) = crate::source::compare::synced_without_comparing(TWO);
    db.run("ALTER TABLE b DROP CONSTRAINT b_pkey");
    lake.try_sync(&[]).exits_with(3);
    db.run("INSERT INTO a VALUES (1)");
    lake.try_sync(&[]).exits_with(3);
    let follow = || lake.command("changes", &["-", "--follow", "--format=jsonl", "--to", &lake.position()]);
    follow().run().exits_with(3).says(&["public.b"]).prints(&["public.a"]);
    follow().args(&["-T", "b"]).run().succeeds();
}

#[test]
fn a_folder_of_an_archive_keeps_out_what_was_renamed_before_a_restart() {
    let sources = EverySource::new("CREATE TABLE users (id int PRIMARY KEY, card text)");
    let db = sources.db();
    let run = |sql: &str| {
        db.run(sql);
        let xid = db.query("INSERT INTO users (id) SELECT max(id) + 1 FROM users RETURNING txid_current()");
        pg_arrow(&["archive", &db.url(), sources.stored.archive.path()]).run().succeeds();
        let to = format!("--to=xid:{}", xid[0][0]);
        let args = ["--follow", "--format=csv", "--json", "--exclude-column=users.card", &to];
        sources.command(ARCHIVE, "out/", &args).run().succeeds().json()["rows"].as_u64().unwrap()
    };
    run("INSERT INTO users VALUES (10, 'hidden')");
    run("ALTER TABLE users RENAME card TO card_old; ALTER TABLE users ADD card text");
    assert_eq!(run("INSERT INTO users VALUES (20, 'hidden', 'hidden')"), 2);
    let out = &sources.home;
    assert!(
        out.files()
            .iter()
            .filter(|name| name.ends_with(".csv"))
            .all(|name| !out.read(name).contains("hidden"))
    );
}
