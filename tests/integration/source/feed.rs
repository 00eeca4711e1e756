//! What following costs the server, and the requests that reach a running follower.

mod batches;
mod requests;
mod temp_files;

use crate::harness::*;

/// Returns once the follower has committed. It logs its decisions.
#[track_caller]
fn follow(lake: &Lake, args: &[&str]) -> Process {
    let mut follower = lake.spawn_sync(&[&["--follow", "-v"], args].concat());
    await_log(&mut follower, "committing", 1);
    follower
}

#[track_caller]
fn await_log(process: &mut Process, words: &str, times: usize) {
    process.wait_until(words, |process| process.stderr().matches(words).count() >= times);
}

/// Waits until the lake's own commits have all that the server has now.
#[track_caller]
fn await_commit(follower: &mut Process, db: &Db, lake: &Lake) {
    let now = db.value("SELECT pg_current_wal_flush_lsn()");
    follower.wait_until("it had committed", |_| {
        db.value(&format!("SELECT '{}'::pg_lsn >= '{now}'", lake.position())) == "t"
    });
}

#[test]
fn a_consumer_does_not_start_inside_a_migration() {
    let (db, lake) = synced(
        "CREATE TABLE t (id int PRIMARY KEY, x numeric(5, 2)) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (1000);
         CREATE TABLE high PARTITION OF t FOR VALUES FROM (1000) TO (2000);
         INSERT INTO t SELECT generate_series(1, 999), 1; INSERT INTO t VALUES (1000, 'NaN')",
    );
    // The table's `T` and the rows of one partition are committed, and the other is copied later.
    lake.try_sync(&["--strict", "--resync=t", "-j1"]).fails_with(&["NaN"]);
    db.run("UPDATE t SET x = 2 WHERE id = 1");
    let inside = db.lsn();
    db.run("UPDATE t SET x = 3 WHERE id = 1");
    lake.sync();
    for how in [&[][..], &["--follow", "--to", &lake.position()]] {
        let changes = lake.command("changes", &["-", "--from", &inside]).args(how);
        changes.run().fails_with(&["public.t was being migrated", "Start before the migration"]);
    }
}
