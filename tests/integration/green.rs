//! Exit 0 means that every selected table is there and current.

mod options;
mod paths;
mod points;

use serde_json::{Value, json};

use crate::harness::*;
use crate::service::monitoring::{get, metric};
use crate::source::compare::{forget_default_keyless, synced_without_comparing};

const TWO: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0);
                   CREATE TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (1)";
const LOSE_KEY: &str =
    "ALTER TABLE t DROP CONSTRAINT t_pkey; INSERT INTO t VALUES (3, 0); INSERT INTO u VALUES (2)";

fn faults(report: &Value) -> Value {
    report["faults"].as_array().unwrap().iter().map(|fault| json!([fault["kind"], fault["table"]])).collect()
}

/// Every report tells of the fault, on this run and the next, and `u` is synced all the same.
#[track_caller]
fn assert_red(db: &Db, lake: &Lake, kind: &str, table: &str, words: &[&str]) {
    let expected = json!([[kind, table]]);
    for _ in 0..2 {
        let report = lake.try_sync(&["--json", "-q"]).exits_with(3).says(&[table]).says(words).json();
        assert_eq!(faults(&report), expected);
    }
    assert_eq!(
        duckdb_value(&format!("SELECT count(*) FROM delta_scan('{}')", lake.table("u"))),
        db.value("SELECT count(*) FROM u")
    );
    assert_eq!(faults(&lake.status()), expected);
    lake.command("status", &["--max-lag=1h"]).run().exits_with(3).prints(&[table]).prints(words);
    lake.command("verify", &[]).run().exits_with(3).prints(&[table]).prints(words);
}

#[track_caller]
fn assert_green(db: &Db, lake: &Lake) {
    assert_eq!(faults(&lake.sync_with(&["--json"]).json()), json!([]));
    lake.command("status", &["--max-lag=1h"]).run().succeeds();
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
}

#[test]
fn a_table_that_loses_its_key_is_a_fault_until_it_has_one_again() {
    let db = Db::new(TWO);
    let lake = Lake::new(&db);
    lake.sync_with(&["-t", "t", "-t", "u"]);
    forget_default_keyless(&lake);
    db.run(LOSE_KEY);
    assert_red(&db, &lake, "left_out", "public.t", &["primary key", "REPLICA IDENTITY FULL"]);
    let verify = |args: &[&str]| pg_arrow(&["verify", &db.url(), lake.path(), "--json"]).args(args).run();
    for args in [&[][..], &["-t", "t"]] {
        assert_eq!(faults(&verify(args).exits_with(3).json()), json!([["left_out", "public.t"]]));
    }
    verify(&["-t", "u"]).succeeds();
    db.run("ALTER TABLE t ADD PRIMARY KEY (id)");
    assert_green(&db, &lake);
    assert_same_rows(&db, &lake, "t");
}

#[test]
fn readers_of_a_lake_name_a_table_that_it_has_never_held() {
    let (db, lake) = synced_without_comparing(TWO);
    db.run("CREATE TABLE \"Log\" (line text)");
    lake.try_sync(&[]).exits_with(3);
    for command in ["export", "changes"] {
        let names_it = |args: &[&str]| {
            let out = Folder::new();
            let output = lake.command(command, &[out.path()]).args(args).run().succeeds();
            output.stderr.contains("leaving out public.\"Log\"")
        };
        assert!(names_it(&[]) && names_it(&["-t", "public.*"]));
        assert!(!names_it(&["-T", "\"Log\""]) && !names_it(&["-t", "t"]));
    }
}

#[test]
fn a_job_that_asks_for_the_changes_of_a_table_that_has_ended_learns_of_it() {
    let (db, lake) = synced_without_comparing(TWO);
    let start = lake.position();
    db.run("INSERT INTO u VALUES (7)");
    db.run("ALTER TABLE u RENAME TO v");
    db.run("INSERT INTO t VALUES (9, 0)");
    db.run("ALTER TABLE t DROP CONSTRAINT t_pkey");
    lake.try_sync(&[]).exits_with(3);
    let changes =
        |table, from| lake.command("changes", &["-", "--format=csv", "-t", table, "--from", from]).run();
    changes("u", &start).succeeds().prints(&["7,I"]).says(&["no longer synced"]);
    let next = lake.position();
    db.run("INSERT INTO v VALUES (8)");
    lake.try_sync(&[]).exits_with(3);
    changes("u", &next).exits_with(3).says(&["leaving out public.u", "renamed"]);
    changes("t", &start).exits_with(3).prints(&["9,0,I"]).says(&["primary key"]);
}

#[test]
fn an_omission_is_accepted_by_name_or_with_keyless_skip() {
    for accept in [["-T", "log"], ["--keyless", "skip"], ["--keyless", "log=skip"]] {
        let (db, lake) = synced_without_comparing(TWO);
        db.run("CREATE TABLE log (line text)");
        lake.try_sync(&[]).exits_with(3).says(&["leaving out public.log"]);
        lake.sync_with(&accept);
        assert_green(&db, &lake);
    }
}

#[test]
fn keyless_skip_does_not_accept_an_unlogged_partition() {
    let db = Db::new(TWO).with(
        "CREATE TABLE cache (id int PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE kept PARTITION OF cache DEFAULT;
         CREATE UNLOGGED TABLE fleeting PARTITION OF cache FOR VALUES IN (0)",
    );
    let lake = Lake::new(&db);
    lake.try_sync(&["--keyless=skip"]).exits_with(3);
    assert_red(&db, &lake, "left_out", "public.cache", &["unlogged", "SET LOGGED"]);
}

#[test]
fn a_table_that_falls_out_of_a_publication_by_being_unlogged_is_a_fault() {
    let db = Db::new(TWO).with("CREATE PUBLICATION theirs FOR ALL TABLES");
    let lake = Lake::new(&db);
    lake.sync_with(&["--publication=theirs"]);
    db.run("ALTER TABLE t SET UNLOGGED");
    assert_red(&db, &lake, "left_out", "public.t", &["unlogged"]);
}

#[test]
fn a_truncate_does_not_hide_rows_that_were_loaded_unlogged() {
    let tables = ["indexed", "bare", "toasted"];
    let db = Db::new(
        "CREATE TABLE indexed (id int PRIMARY KEY); CREATE TABLE toasted (id int PRIMARY KEY, s text);
         CREATE TABLE bare (id int); ALTER TABLE bare REPLICA IDENTITY FULL; CREATE PUBLICATION p FOR ALL TABLES",
    );
    let lake = Lake::new(&db);
    lake.sync_with(&["--publication", "p"]);
    let run = |steps: &[&str]| {
        tables.iter().for_each(|t| steps.iter().for_each(|sql| db.run(&sql.replace('$', t))))
    };
    let load = "ALTER TABLE $ SET UNLOGGED; INSERT INTO $ VALUES (1), (2); ALTER TABLE $ SET LOGGED";
    for steps in [
        &["TRUNCATE $", load][..],
        &[&format!("TRUNCATE $; {load}"), "GRANT SELECT ON $ TO PUBLIC"],
        &[&format!("TRUNCATE $; {load}")],
    ] {
        run(steps);
        lake.sync();
        tables.iter().for_each(|table| assert_same_rows(&db, &lake, table));
    }
    run(&["TRUNCATE $", "INSERT INTO $ VALUES (3); TRUNCATE $; INSERT INTO $ VALUES (4)"]);
    assert_eq!(lake.sync_with(&["--json"]).json()["rows_copied"], 0);
    tables.iter().for_each(|table| assert_same_rows(&db, &lake, table));
}

#[test]
fn a_dropped_table_is_a_fault_only_if_it_was_named() {
    let db = Db::new(TWO);
    let [named, matched, all] = [&["-t", "t", "-t", "u"][..], &["-t", "?"], &[]].map(|args| {
        let lake = Lake::new(&db);
        lake.sync_with(args);
        lake
    });
    db.run("DROP TABLE t; INSERT INTO u VALUES (2)");
    assert_red(&db, &named, "gone", "public.t", &["dropped", "-T 'public.t'"]);
    named.try_sync(&["-t", "t", "-t", "u"]).exits_with(3);
    named.sync_with(&["-T", "public.t"]);
    [named, matched, all].iter().for_each(|lake| assert_green(&db, lake));
}

#[test]
fn a_table_that_cannot_be_read_or_copied_is_a_fault() {
    let db = Db::new(TWO).with("CREATE PUBLICATION theirs FOR ALL TABLES");
    let role = db.role("REPLICATION");
    db.run(&format!("GRANT SELECT ON t, u TO {role}"));
    let lake = Lake::from_url(&db.url_as(role));
    lake.sync_with(&["--publication=theirs"]);
    db.run("CREATE TABLE private (id int PRIMARY KEY)");
    assert_red(&db, &lake, "left_out", "public.private", &["GRANT SELECT"]);
    db.run(&format!("DROP TABLE private; REVOKE SELECT ON t FROM {role}; ALTER TABLE t ALTER n TYPE text"));
    assert_red(&db, &lake, "behind", "public.t", &["GRANT SELECT"]);
    db.run(&format!("GRANT SELECT ON t TO {role}"));
    assert_green(&db, &lake);
}

#[test]
fn a_copy_that_the_server_fails_leaves_its_reason_in_the_lake() {
    let db = Server::shared().db_with("ENCODING 'WIN1252' LOCALE 'C' TEMPLATE template0").with(TWO);
    let lake = Lake::new(&db);
    lake.sync();
    // This byte has no character, so the server cannot send it as UTF-8.
    db.run(r"CREATE TABLE odd (id int PRIMARY KEY, s text); INSERT INTO odd VALUES (1, E'\x81'); INSERT INTO u VALUES (2)");
    assert_red(&db, &lake, "behind", "public.odd", &["0x81"]);
    lake.sync_with(&["-T", "odd"]);
}

#[test]
fn a_follower_is_unhealthy_while_a_table_is_frozen() {
    let (db, lake) = synced_without_comparing(TWO);
    let mut follower = lake.spawn_sync(&["--follow", "--interval=50ms", "--listen=127.0.0.1:0"]);
    follower.wait_until("it listened", |follower| follower.stderr().contains('\n'));
    let address = follower.stderr().split("http://").nth(1).unwrap().lines().next().unwrap().to_owned();
    let await_health = |status: &str| wait_until(status, || get(&address, "/health").starts_with(status));
    await_health("HTTP/1.1 200");
    db.run(LOSE_KEY);
    await_health("HTTP/1.1 503");
    assert!(get(&address, "/health").contains("public.t"));
    assert_eq!(
        ["faults", "table_fault{table=\"public.t\"}"].map(|name| metric(&address, name)),
        [Some(1.0); 2]
    );
    db.run("ALTER TABLE t ADD PRIMARY KEY (id)");
    await_health("HTTP/1.1 200");
    assert_same_rows(&db, &lake, "t");
    db.run("CREATE TABLE log (line text)");
    await_health("HTTP/1.1 503");
    follower.stop("TERM").exits_with(3).says(&["public.log"]);
}

#[test]
fn a_sync_from_an_archive_has_the_same_faults() {
    let (db, archive) = (Db::private(TWO), Folder::new());
    let ship = || pg_arrow(&["archive", &db.url(), archive.path()]).run().succeeds();
    let lake = Lake::from_url(archive.path());
    ship();
    lake.sync_with(&["-t", "t", "-t", "u"]);
    db.run("ALTER TABLE t SET UNLOGGED; INSERT INTO u VALUES (2)");
    ship();
    assert_red(&db, &lake, "left_out", "public.t", &["unlogged"]);
    db.run("DROP TABLE t");
    ship();
    assert_red(&db, &lake, "gone", "public.t", &["dropped"]);
    lake.sync_with(&["-T", "t"]);
    lake.command("verify", &[]).run().succeeds();
    lake.try_sync(&["--transport=replication"]).exits_with(2).says(&["--transport", "archive"]);
}

#[tokio::test]
async fn the_library_gives_an_error_that_has_the_report() {
    let (db, lake) = synced_without_comparing(TWO);
    db.run("CREATE TABLE log (line text)");
    lake.try_sync(&[]).exits_with(3);
    db.run("INSERT INTO u VALUES (2)");
    let error = pg_arrow::sync(db.url(), lake.path()).run().await.unwrap_err();
    assert_eq!((error.kind(), error.is_retryable()), (pg_arrow::ErrorKind::Incomplete, false));
    let report = error.sync_report().unwrap();
    assert_eq!((report.changes, report.faults[0].table.as_deref()), (1, Some("public.log")));
    let idle = pg_arrow::sync(db.url(), lake.path()).option("fsync", "off").run().await.unwrap_err();
    assert_eq!(idle.kind(), pg_arrow::ErrorKind::Usage);
}

#[test]
fn python_raises_an_error_that_has_the_report() {
    let db = Db::new(TWO).with(
        "CREATE TABLE log (line text) PARTITION BY LIST (line); CREATE TABLE kept PARTITION OF log DEFAULT;
         CREATE UNLOGGED TABLE fleeting PARTITION OF log FOR VALUES IN ('')",
    );
    crate::python::case(&db, "faults", "a_fault_is_raised", &[]);
}

#[test]
fn a_gap_is_in_the_report_of_the_sync_that_goes_past_it() {
    let (db, lake) = synced(TWO);
    let before = lake.position();
    db.run(&format!("SELECT pg_drop_replication_slot('{}')", db.slots()[0]));
    assert_eq!(lake.try_sync(&["--json"]).exits_with(1).json()["error"]["kind"], "gap");
    assert_eq!(lake.sync_with(&["--on-gap=resync", "--json"]).json()["gaps"][0]["after"], before);
    assert_eq!(lake.sync_with(&["--json"]).json()["gaps"], json!([]));
}

#[tokio::test]
async fn the_library_reads_no_stale_table_as_if_it_were_current() {
    use futures_util::TryStreamExt;
    use pg_arrow::ErrorKind::Incomplete;

    let db = Db::new(TWO);
    let role = db.role("REPLICATION");
    db.run(&format!("GRANT SELECT ON t, u TO {role}; CREATE PUBLICATION theirs FOR TABLE t, u"));
    let lake = Lake::from_url(&db.url_as(role));
    lake.sync_with(&["--publication", "theirs"]);
    db.run(&format!("REVOKE SELECT ON t FROM {role}; ALTER TABLE t ALTER id TYPE bigint"));
    lake.try_sync(&[]).exits_with(3);
    assert_eq!(pg_arrow::read(lake.path(), "t").start().await.unwrap_err().kind(), Incomplete);
    let deltas = pg_arrow::changes(lake.path()).start().await.unwrap();
    assert_eq!(deltas.try_collect::<Vec<_>>().await.unwrap_err().kind(), Incomplete);
    assert!(pg_arrow::read(lake.path(), "u").start().await.is_ok());
}
