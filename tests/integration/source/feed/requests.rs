//! A second sync hands `--resync` and a changed selection to the follower, and ends as if it had done the work.

use super::{await_commit, await_log, follow};
use crate::harness::*;

const TABLES: &str =
    "CREATE TABLE t (id int PRIMARY KEY, n int, secret text); INSERT INTO t VALUES (1, 1, 'a'), (2, 2, 'b');
                      CREATE TABLE u (id int PRIMARY KEY, n int); INSERT INTO u VALUES (1, 1)";
/// No commit comes by itself.
const NEVER: &str = "--interval=1h";
const HANDED: &str = "handing the request to the follower";
const CARRIED_OUT: &str = "carrying out the request";

/// Returns once a second sync would find the follower.
#[track_caller]
fn followed(db: Db, args: &[&str]) -> (Db, Lake, Process) {
    let lake = Lake::new(&db);
    lake.sync_with(&["-t", "t"]);
    let follower = follow(&lake, &[&["-t", "t"], args].concat());
    await_heartbeat(&db);
    (db, lake, follower)
}

fn await_heartbeat(db: &Db) {
    db.wait_for(
        "SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'EXECUTE heartbeat%'",
    );
}

#[test]
fn a_follower_copies_a_table_again_and_takes_another_selection() {
    let (db, lake, follower) = followed(Db::new(TABLES), &[NEVER]);
    db.run("UPDATE t SET n = 3");
    let report = lake.sync_with(&["--resync=t", "--json"]).says(&[HANDED]).json();
    assert_eq!([&report["rows_copied"], &report["tables"]], [2, 1]);
    assert_same_rows(&db, &lake, "t");

    let report = lake.sync_with(&["-t", "t", "-t", "u", "--exclude-column=t.secret", "--json"]).json();
    assert_eq!([&report["rows_copied"], &report["tables"]], [1, 2]);
    assert_delta_rows(&lake, "t", &db.rows("SELECT id, n FROM t"));
    assert_same_rows(&db, &lake, "u");
    assert!(!follower.stop("TERM").succeeds().stderr.contains("reconnecting"));
}

#[test]
fn a_request_ends_with_the_tables_that_have_no_key_compared() {
    let db = Db::new(&format!("{TABLES}; CREATE TABLE log AS SELECT generate_series(1, 3) AS n"));
    db.run("CREATE TABLE notes AS SELECT n, 'a' AS secret FROM log");
    let (db, lake, follower) = followed(db, &[NEVER]);
    lake.sync_with(&["-t", "t", "-t", "log"]).says(&[HANDED]);
    db.run("DELETE FROM log WHERE n = 2");
    lake.sync_with(&["--resync=t"]).says(&[HANDED]);
    assert_same_rows(&db, &lake, "log");
    // These tables cannot be in the round with which a session begins.
    lake.sync_with(&["-t", "t", "-t", "log", "-t", "notes"]).says(&[HANDED]);
    lake.sync_with(&["--resync=notes"]).says(&[HANDED]);
    db.run("DELETE FROM notes WHERE n = 2");
    lake.sync_with(&["--exclude-column=notes.secret"]).says(&[HANDED]);
    assert_delta_rows(&lake, "notes", &db.rows("SELECT n FROM notes"));
    follower.stop("TERM").succeeds();
}

#[test]
fn its_own_options_do_not_undo_a_request_when_it_reconnects() {
    let (db, lake, mut follower) = followed(Db::new(TABLES), &["--interval=50ms", "--cast=t.n=text"]);
    lake.sync_with(&["-t", "t", "-t", "u", "--cast=none"]);
    let copied = lake.status()["rows_copied"].clone();
    db.run(
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
         WHERE datname = current_database() AND application_name = 'pg_arrow';
         UPDATE u SET n = 2; UPDATE t SET n = 5",
    );
    await_commit(&mut follower, &db, &lake);
    follower.stop("TERM").succeeds().says(&["reconnecting"]);
    assert_same_rows(&db, &lake, "t");
    assert_same_rows(&db, &lake, "u");
    assert_eq!(lake.status()["rows_copied"], copied);
}

#[test]
fn a_bad_request_is_refused_as_a_sync_would_and_leaves_the_follower_alone() {
    let bad: [&[&str]; 6] = [
        &["--resync=missing"],
        &["-t", "t", "-t", "missing"],
        &["-t", "u"],
        &["--exclude-column=t.id"],
        &["--cast=t.missing=text"],
        &["--resync=t", "--slot=other"],
    ];
    let (_db, lake, follower) = followed(Db::new(TABLES), &[NEVER]);
    let error = |args: &[&str]| {
        let output = lake.try_sync(&[args, &["--json"]].concat()).fails_with(&[]);
        (output.code, output.json())
    };
    let beside = bad.map(error);
    lake.try_sync(&["--resync=t", "--strict"]).exits_with(2).says(&["--strict would have no effect"]);
    lake.try_sync(&["--resync=t", "--keep=1d"]).exits_with(2).says(&["has a follower", "stop it first"]);
    assert!(!follower.stop("TERM").succeeds().stderr.contains(CARRIED_OUT));
    assert_eq!(beside, bad.map(error));
}

#[test]
fn an_option_that_the_follower_would_pass_over_is_refused_unless_a_settings_file_has_it() {
    let (_db, lake, follower) = followed(Db::new(TABLES), &[NEVER, "--jobs=2"]);
    for option in ["--jobs=3", "--interval=1s", "--refresh-interval=1s", "--on-gap=resync"] {
        let flag = option.split('=').next().unwrap();
        lake.try_sync(&["--resync=t", option]).exits_with(2).says(&[flag, "would have no effect"]);
    }
    let settings = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(settings.path(), "interval = '1s'").unwrap();
    lake.sync_with(&["--resync=t", "--jobs=2", "--config", settings.path().to_str().unwrap()])
        .says(&[HANDED]);
    follower.stop("TERM").succeeds();
}

#[test]
fn a_table_that_is_left_out_makes_the_request_exit_with_3() {
    let db = Db::new(&format!("{TABLES}; CREATE TABLE gone (id int PRIMARY KEY)"));
    let (db, lake, follower) = followed(db, &[NEVER]);
    lake.sync_with(&["-t", "t", "-t", "gone"]);
    db.run("DROP TABLE gone");
    lake.try_sync(&["--resync=t"]).exits_with(3).says(&[HANDED, "public.gone", "dropped or renamed"]);
    lake.sync_with(&["-T", "gone"]);
    follower.stop("TERM").succeeds();
}

#[test]
fn a_request_outlives_its_follower() {
    for successor in [true, false] {
        let (db, lake, mut follower) = followed(Db::private(TABLES), &[NEVER]);
        // A snapshot waits for this transaction, so the copy cannot end.
        let mut blocker = db.session();
        blocker.run("BEGIN; SELECT pg_current_xact_id()");
        let requester = lake.spawn_sync(&["-t", "t", "-t", "u"]);
        await_log(&mut follower, CARRIED_OUT, 1);
        follower.stop("KILL");
        let successor = successor.then(|| lake.spawn_sync(&["--follow", NEVER]));
        blocker.run("COMMIT");
        let said = requester.wait().succeeds().stderr;
        assert_same_rows(&db, &lake, "u");
        match successor {
            Some(follower) => drop(follower.stop("TERM").succeeds()),
            None => assert!(said.contains("goes on by itself"), "{said}"),
        }
    }
}

#[test]
fn requests_reach_a_follower_through_a_bucket_and_take_turns() {
    let (db, bucket) = (Db::new(TABLES), Bucket::s3());
    bucket.sync(&db);
    let follower = bucket.syncing(&db).args(&["--follow", NEVER]).spawn();
    await_heartbeat(&db);
    let requesters =
        ["--resync=t", "--resync=u"].map(|arg| bucket.syncing(&db).args(&[arg, "--json"]).spawn());
    for requester in requesters {
        assert!(requester.wait().succeeds().json()["rows_copied"].as_u64() > Some(0));
    }
    assert_eq!(follower.stop("TERM").succeeds().stderr.matches(CARRIED_OUT).count(), 2);
    bucket.dump(&[]).assert_is(&db.dump());
    assert!(!bucket.keys().iter().any(|key| key.contains("/requests/")));
}

#[test]
fn the_follower_of_an_archive_takes_requests_too() {
    let (db, archive) = (Db::private(TABLES), Folder::new());
    pg_arrow(&["archive", &db.url(), archive.path()]).run().succeeds();
    let lake = Lake::from_url(archive.path());
    let mut follower = lake.spawn_sync(&["--follow", NEVER, "-t", "t"]);
    await_log(&mut follower, "committed", 1);
    lake.try_sync(&["-t", "t", "-t", "missing"]).fails_with(&[HANDED, "missing"]);
    lake.try_sync(&["--resync=missing"]).fails_with(&[HANDED, "missing"]);
    assert_eq!(lake.sync_with(&["-t", "t", "-t", "u", "--resync=t", "--json"]).json()["rows_copied"], 3);
    follower.stop("TERM").succeeds();
    assert_same_tables(&db, &lake);
}
