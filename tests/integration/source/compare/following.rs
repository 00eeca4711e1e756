//! A follower compares beside the stream, while the application goes on.

use serde_json::json;

use super::{LOG, assert_refused, changes, mark, table_status};
use crate::harness::*;
use crate::slots::lines;

#[test]
fn a_follower_finds_updates_and_its_readers_get_them_and_it_is_quiet_while_nothing_changes() {
    let db = Server::builder().setting("log_statement", "all").start().db().with(LOG);
    let lake = Lake::new(&db);
    lake.sync();
    let start = lake.position();
    let mut follower = lake.spawn_sync(&["--follow", "--interval=50ms"]);
    let mut reader = lake.command("changes", &["-", "--follow", "--format=jsonl", "--from", &start]).spawn();
    for (sql, count) in [
        ("INSERT INTO log VALUES (3, 'c')", 1),
        ("UPDATE log SET n = 4 WHERE n = 3", 3),
        ("DELETE FROM log WHERE n = 1", 6),
    ] {
        db.run(sql);
        reader.wait_until(sql, |reader| reader.stdout().matches('\n').count() == count);
    }
    assert_eq!(lines(&reader.stop("TERM").stdout).len(), 6);
    db.run("UPDATE log SET note = 'verified'");
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
    assert_same_tables(&db, &lake);

    let count = |text: &str| db.server().log().matches(text).count();
    let mut idle_for_some_rounds = || {
        let before = (lake.commits().len(), count("hashtextextended"));
        let rounds = count("pg_stat_get_tuples_updated") + 5;
        follower.wait_until("it had read the statistics again", |_| {
            count("pg_stat_get_tuples_updated") >= rounds
        });
        before == (lake.commits().len(), count("hashtextextended"))
    };
    wait_until("it neither committed nor read the table", &mut idle_for_some_rounds);
    follower.stop("TERM").succeeds();
}

#[test]
fn inserts_around_the_snapshots_are_taken_for_no_change_and_history_stays_whole() {
    let db = Db::private(LOG);
    let lake = Lake::new(&db);
    lake.sync();
    let start = lake.position();
    let script = Folder::new();
    let script =
        script.write("insert.sql", "BEGIN; INSERT INTO log VALUES (7, 'same');\n\\sleep 3 ms\nCOMMIT;");
    let mut load = db.pgbench(&["--no-vacuum", "--client=3", "--rate=300", "--time=600", "-f", &script]);
    (0..3).for_each(|_| _ = lake.sync());
    let mut follower = lake.spawn_sync(&["--follow", "--interval=50ms", "--refresh-interval=1ms"]);
    for _ in 0..2 {
        pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
    }
    assert!(follower.is_running() && load.is_running());
    load.signal("KILL");
    follower.stop("TERM").succeeds();
    db.wait_for("SELECT count(*) = 0 FROM pg_stat_activity WHERE application_name = 'pgbench'");
    lake.sync();

    assert_same_tables(&db, &lake);
    let found = changes(&lake, "log", &start, &["_op", "_xid"]);
    assert!(found.as_array().unwrap().iter().all(|change| change[0] == "I" && change[1] != json!(null)));
    assert_eq!(table_status(&lake, "public.log")["history"].as_array().unwrap().len(), 1);
}

#[test]
fn a_point_after_the_last_comparison_is_compared_first_or_refused() {
    let db = Db::private(LOG);
    let lake = Lake::new(&db);
    lake.sync();
    let start = lake.position();
    // It compares only when it begins and when it is asked to.
    let follower = lake.spawn_sync(&["--follow", "--interval=1h"]);
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
    let mut reader = lake.command("changes", &["-", "--follow", "--format=jsonl", "--from", &start]).spawn();
    let mut streamed_mark = |sql: &str| {
        let before = reader.stdout().matches("marks").count();
        let marked = mark(&db, sql);
        reader.wait_until(sql, |reader| reader.stdout().matches("marks").count() > before);
        marked
    };
    let (inserted, rows) = streamed_mark("INSERT INTO log VALUES (3, 'c')");
    lake.dump_at(&inserted).assert_is(&rows);
    let (updated, _) = streamed_mark("UPDATE log SET n = 4 WHERE n = 3");
    follower.stop("TERM").succeeds();
    assert_refused(&lake, "log", &updated);
}

#[test]
fn a_locked_table_lags_until_it_is_compared() {
    let db = Db::private(LOG);
    let lake = Lake::new(&db);
    lake.sync();
    let mut migration = db.session();
    migration.run(r"DELETE FROM log \; COMMIT \; BEGIN \; LOCK TABLE log");
    let mut follower = lake.spawn_sync(&["--follow", "--interval=50ms"]);
    let log = || table_status(&lake, "public.log");
    follower.wait_until("the table lagged", |_| log()["lag_seconds"].is_number());
    lake.command("status", &[]).run().prints(&["public.log", "overdue"]);
    migration.run("COMMIT");
    follower.wait_until("it was compared", |_| log()["lag_seconds"].is_null() && log()["rows"] == 0);
    follower.stop("TERM").succeeds();
}
