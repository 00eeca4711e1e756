//! When a table is read again. A follower treats every table as a run that is to end treats a large one.

use super::{LOG, MARK};
use crate::harness::*;

/// Just over the size up to which a table is read in every run.
const LARGE: &str = "CREATE TABLE marks (id serial PRIMARY KEY);
    CREATE TABLE big WITH (autovacuum_enabled = off) AS SELECT true AS yes FROM generate_series(0, 1000000)";
const OTHER_SESSIONS: &str =
    "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()";

#[test]
fn a_large_table_is_read_only_if_it_may_have_changed_and_no_update_is_missed() {
    let db = Server::builder().setting("log_statement", "all").start().db().with(LARGE);
    let lake = Lake::new(&db);
    lake.sync();
    // Whether it has read the table, and the changes that it has found.
    let sync = |args: &[&str]| {
        let before = db.server().log().len();
        let report = lake.sync_with(&[args, &["--json"]].concat()).json();
        (db.server().log()[before..].contains("hashtextextended"), report["changes"].as_u64().unwrap())
    };
    let settle = || {
        let sessions = format!("SELECT count(*) = 0 FROM pg_stat_activity WHERE datname = '{}'", db.name());
        db.server().admin().wait_for(&sessions);
        // PostgreSQL 14 serves counts that are up to half a second old, which show nothing.
        std::thread::sleep(std::time::Duration::from_millis(600));
    };
    assert_eq!(sync(&[]), (false, 0));
    db.run(MARK);
    settle();
    assert_eq!(sync(&[]), (false, 1));
    assert_eq!(sync(&["--refresh-interval=1ms"]), (true, 0));
    db.run(&format!("SELECT pg_stat_reset(); {MARK}"));
    settle();
    assert_eq!(sync(&[]), (true, 1));

    // A session that is in a transaction has not reported the one before.
    let mut session = db.session();
    session.run(r"DELETE FROM big WHERE ctid = '(0,1)' \; COMMIT \; BEGIN");
    assert_eq!(db.value(&format!("SELECT count(*) {OTHER_SESSIONS} AND state = 'idle in transaction'")), "1");
    assert_eq!(db.value("SELECT n_tup_del FROM pg_stat_user_tables WHERE relname = 'big'"), "0");
    assert_eq!(sync(&[]), (true, 1));
}

#[test]
fn a_run_waits_for_no_open_transaction_and_does_not_take_its_changes() {
    let db = Db::private(LOG);
    let lake = Lake::new(&db);
    lake.sync();
    let mut stranger = db.session();
    stranger.run("BEGIN; UPDATE log SET n = 5 WHERE n = 2; INSERT INTO log VALUES (6, 'f')");
    db.run("DELETE FROM log WHERE ctid = '(0,1)'");
    lake.sync();
    let (then, rows) = (lake.position(), db.dump());
    stranger.run("COMMIT");
    lake.sync();
    assert_same_tables(&db, &lake);
    lake.dump_at(&then).assert_is(&rows);
}

#[test]
fn a_table_that_stays_locked_is_a_fault_and_the_rest_is_committed() {
    let db = Db::private(LOG);
    let lake = Lake::new(&db);
    lake.sync();
    db.run(&format!("DELETE FROM log; {MARK}"));
    let mut migration = db.session();
    migration.run("BEGIN; LOCK TABLE log");
    let report = lake.try_sync(&["--json"]).exits_with(3).says(&["public.log", "lock"]).json();
    assert_eq!(report["changes"], 1);
    migration.run("COMMIT");
    lake.sync();
    assert_same_tables(&db, &lake);
}
