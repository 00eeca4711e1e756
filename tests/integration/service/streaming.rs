//! Large transactions come while they are open, and a backlog is read in bulk.

use super::*;

const STREAMED: &str = "SELECT stream_bytes FROM pg_stat_replication_slots";

fn small_memory() -> Db {
    Server::builder().setting("logical_decoding_work_mem", "64kB").start().db().with(ONE_TABLE)
}

fn insert(from: u32, rows: u32) -> String {
    format!("INSERT INTO t SELECT generate_series({from}, {from} + {rows} - 1), 0;")
}

#[test]
fn open_transactions_are_streamed_and_only_what_commits_counts() {
    on_every_version(|_| {
        let db = small_memory();
        let lake = Lake::new(&db);
        let mut follower = follow(&db, &lake, &[NEVER]);
        let (mut kept, mut aborted) = (db.session(), db.session());
        kept.query(&format!(
            "BEGIN; {} SAVEPOINT a; {} SAVEPOINT b; {} RELEASE b;",
            insert(10_000, 2000),
            insert(20_000, 2000),
            insert(30_000, 2000)
        ));
        aborted.query(&format!("BEGIN; {}", insert(40_000, 3000)));
        db.run("UPDATE t SET n = 1 WHERE id = 1");
        db.wait_for(&format!("SELECT ({STREAMED}) > 500000"));
        await_rows(&mut follower, &db, &lake);
        aborted.query("ROLLBACK");
        kept.query(&format!(
            "ROLLBACK TO a; {} SAVEPOINT c; UPDATE t SET n = 2 WHERE id > 9999; RELEASE c; COMMIT",
            insert(20_500, 1000)
        ));
        await_rows(&mut follower, &db, &lake);
        db.run(&format!(
            "BEGIN; SAVEPOINT a; ALTER TABLE t ADD gone int; {} ROLLBACK TO a; {} COMMIT",
            insert(50_000, 2000),
            insert(60_000, 10)
        ));
        await_rows(&mut follower, &db, &lake);
        assert!(!follower.stop("TERM").succeeds().stderr.contains("again"));
        assert_same_tables(&db, &lake);
        assert_eq!(lake.transactions().len(), 3);
    });
}

/// After a new start the server spills what it has sent before, and then streams it without noting that it has.
#[test]
fn a_subtransaction_that_is_rolled_back_after_a_reconnection_leaves_no_rows() {
    on_every_version(|_| {
        let db = small_memory();
        let lake = Lake::new(&db);
        let mut follower = lake.spawn_sync(&["--follow", QUICK]);
        await_commit(&mut follower, &db, &lake);
        let mut open = db.session();
        open.query(&format!(
            "BEGIN; {} SAVEPOINT a; {} SAVEPOINT b; {}",
            insert(10, 1),
            insert(10_000, 9000),
            insert(20_000, 2000)
        ));
        db.run("UPDATE t SET n = 1 WHERE id = 1");
        db.wait_for(&slot_is_past(&db.value("SELECT pg_current_wal_flush_lsn()")));
        db.run("SELECT pg_terminate_backend(active_pid, 5000) FROM pg_replication_slots");
        open.query(&format!("{} ROLLBACK TO a; {} COMMIT", insert(30_000, 2000), insert(11, 1)));
        follower.wait_until("it had the transaction", |_| lake.transactions().len() == 2);
        assert_same_tables(&db, &lake);
    });
}

#[test]
fn a_follower_that_falls_behind_catches_up_in_bulk_and_comes_back() {
    let db = Db::private(ONE_TABLE);
    let lake = Lake::new(&db);
    let mut follower = follow(&db, &lake, &[NEVER]);
    follower.signal("STOP");
    db.run(&(1..=100).map(|some| insert(1000 * some, 1000)).collect::<String>());
    db.run(&"SELECT pg_logical_emit_message(false, 'padding', repeat('x', 1000000));".repeat(70));
    db.run("UPDATE t SET n = 1 WHERE id = 1");
    follower.signal("CONT");
    follower.wait_until("it was back", |follower| follower.stderr().contains("following the stream"));
    db.wait_for(STREAMING);
    db.run("UPDATE t SET n = 2 WHERE id = 1");
    follower.wait_until("it had the rows", |_| {
        lake.command("changes", &["-", "--from", &db.lsn()]).run().code == Some(0)
    });
    follower.stop("TERM").succeeds().says(&["catching up in bulk"]);
    lake.sync();
    assert_same_tables(&db, &lake);
    assert_eq!(lake.transactions().len(), 102);
}
