//! A table that is altered, truncated or locked during a copy holds no other back, and nor does a large one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{BIG, ROWS, SLOW, assert_whole, copy_some, rows_in_chunks, rows_read_by, table_status};
use crate::harness::*;

fn is_current(lake: &Lake, table: &str) -> bool {
    table_status(lake, table)["state"] == "current"
}

/// Runs the statements in turn, again and again, for as long as `work` takes.
fn while_repeating(db: &Db, statements: &[&str], work: impl FnOnce()) {
    /// Ends the statements even if `work` fails.
    struct Ends<'a>(&'a AtomicBool);
    impl Drop for Ends<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let has_ended = AtomicBool::new(false);
    let mut session = db.session();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            statements
                .iter()
                .cycle()
                .take_while(|_| !has_ended.load(Relaxed))
                .for_each(|sql| session.run(sql))
        });
        let _ends = Ends(&has_ended);
        work();
    });
}

#[test]
fn a_table_that_is_truncated_faster_than_it_can_be_read_is_synced_with_the_others() {
    let db = Db::new(&format!(
        "{BIG}; CREATE TABLE staging (LIKE big INCLUDING ALL); CREATE TABLE log (LIKE big)"
    ));
    let lake = Lake::new(&db);
    let reload = "BEGIN; TRUNCATE staging, log; INSERT INTO staging TABLE big LIMIT 1500; INSERT INTO log TABLE big LIMIT 5;
        COMMIT; SELECT pg_sleep(0.25)";
    while_repeating(&db, &[reload], || drop(lake.sync_with(&SLOW)));
    assert!(["big", "staging", "log"].iter().all(|table| is_current(&lake, table)));
    lake.sync();
    assert_whole(&db, &lake, "staging");
}

#[test]
fn a_copy_ends_although_columns_come_and_go_all_the_time() {
    let db = Db::new(BIG);
    let lake = Lake::new(&db);
    let migrations = [
        "ALTER TABLE big ADD extra int DEFAULT 3; UPDATE big SET n = n + 1 WHERE id = 5; SELECT pg_sleep(1)",
        "ALTER TABLE big DROP extra; UPDATE big SET n = n + 1 WHERE id = 3995; SELECT pg_sleep(1)",
    ];
    while_repeating(&db, &migrations, || {
        let mut follower = lake.spawn_sync(&[&SLOW[..], &["--follow"]].concat());
        follower
            .wait_until("the table was copied", |_| lake.data_files().len() > 1 && is_current(&lake, "big"));
        follower.stop("KILL");
    });
    lake.sync();
    assert_whole(&db, &lake, "big");
}

#[test]
fn a_large_table_without_a_key_is_copied_once_although_it_gains_a_column() {
    let db = Db::new(&format!("{BIG}; ALTER TABLE big DROP CONSTRAINT big_pkey, REPLICA IDENTITY FULL"));
    let lake = Lake::new(&db);
    let read = rows_read_by(&db, || {
        let mut sync = lake.spawn_sync(&["--max-rate=150kB", "--interval=300ms"]);
        sync.wait_until("the copy had begun", |_| !table_status(&lake, "big")["copy"].is_null());
        db.run("INSERT INTO big VALUES (0, 0, '')");
        db.run("ALTER TABLE big ADD extra int DEFAULT 3");
        sync.wait().succeeds();
    });
    assert!(read < ROWS + 20, "{read}");
    lake.sync();
    assert_whole(&db, &lake, "big");
}

#[test]
fn a_locked_table_holds_back_no_other_copy() {
    let db = Db::private(&format!(
        "{BIG}; CREATE TABLE later (LIKE big INCLUDING ALL); INSERT INTO later TABLE big"
    ));
    let (lake, mut migration) = (Lake::new(&db), db.session());
    copy_some(&lake, "big", &[]).stop("KILL");
    migration.run("BEGIN; LOCK big");
    db.run("UPDATE later SET n = 1 WHERE id = 1");
    let mut sync = lake.spawn_sync(&["--interval=300ms"]);
    sync.wait_until("the other table was copied", |_| is_current(&lake, "later"));
    assert!(!is_current(&lake, "big"));
    migration.run("UPDATE big SET n = 2 WHERE id = 2; COMMIT");
    sync.wait().succeeds();
    assert_whole(&db, &lake, "big");
}

#[test]
fn a_follower_takes_a_new_table_in_the_middle_of_a_long_copy() {
    let db = Db::new(BIG);
    let lake = Lake::new(&db);
    let mut follower = copy_some(&lake, "big", &["--follow"]);
    let copied = rows_in_chunks(&lake, "big");
    db.run("CREATE TABLE small (id int PRIMARY KEY); INSERT INTO small VALUES (1)");
    follower.wait_until("the new table was copied", |_| is_current(&lake, "small"));
    assert!(!is_current(&lake, "big") && rows_in_chunks(&lake, "big") >= copied);
    follower.stop("TERM").exits_with(3);
    lake.sync();
    assert_whole(&db, &lake, "big");
}

#[test]
fn a_table_that_is_renamed_for_a_moment_loses_no_change_from_its_copy() {
    let db = Db::new(&format!(
        "{BIG}; ALTER TABLE big RENAME TO part; CREATE TABLE big (LIKE part INCLUDING ALL) PARTITION BY RANGE (id);
         ALTER TABLE big ATTACH PARTITION part DEFAULT; CREATE TABLE other (word text PRIMARY KEY);
         CREATE PUBLICATION theirs FOR ALL TABLES"
    ));
    let proxy = Proxy::start(&db);
    let lake = Lake::from_url(&proxy.url());
    lake.sync_with(&["--publication=theirs", "-t=big", "-t=other"]);
    copy_some(&lake, "big", &["--resync=big"]).stop("KILL");
    db.run("UPDATE big SET n = 1 WHERE id = 1");
    copy_some(&lake, "big", &[]).stop("KILL");

    db.run("INSERT INTO other VALUES ('rename it back'); ALTER TABLE big RENAME TO gone");
    let mut session = db.session();
    proxy.pause_at("rename it back", move || session.run("ALTER TABLE gone RENAME TO big"));
    lake.sync();
    assert_same_rows(&db, &lake, "big");
}
