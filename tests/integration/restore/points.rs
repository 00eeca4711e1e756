//! Each way to name a point leads to exactly the transactions up to it.

use serde_json::Value;

use super::Source;
use crate::harness::*;

fn now(db: &Db) -> String {
    db.value("SELECT clock_timestamp()")
}

/// What a restore says of itself, for points whose rows another has shown.
#[track_caller]
fn report(source: &Source, point: &str) -> Value {
    source.restore(Folder::new().path(), &["--at", point, "--json"]).run().succeeds().json()
}

#[test]
fn positions_transactions_and_times_choose_the_commit_and_the_base() {
    let server = Server::private();
    server.stop();
    Process::spawn(server.tool("pg_resetwal").args(["--epoch=3", &server.data_folder()])).wait().succeeds();
    server.start();
    let source = Source::of(server.db().with("CREATE TABLE t (id int)"));
    let db = &source.db;
    let mut long = db.session();
    let long_xid = long.value("BEGIN; INSERT INTO t VALUES (0); SELECT txid_current()");
    let first = db.commit("INSERT INTO t VALUES (1)");
    let (position, time, rows) = (db.lsn(), now(db), db.dump());
    let second = db.commit("SAVEPOINT s; INSERT INTO t VALUES (2); RELEASE s");
    source.archive(&["--new-base"]);
    long.run("COMMIT");
    let with_long = db.dump();
    db.run("INSERT INTO t VALUES (3)");
    let idle = now(db);
    source.archive(&[]);

    source.assert_at(&position, &rows);
    source.assert_at(&time, &rows);
    source.assert_at(&format!("xid:{long_xid}"), &with_long);
    source.assert_at(&idle, &db.dump());

    let short = first.parse::<u64>().unwrap() as u32;
    let early = report(&source, &format!("xid:{first}"));
    assert_eq!(early["last_commit"]["xid"], short);
    let end = early["position"].as_str().unwrap();
    let subtransaction = db.value("SELECT xmin FROM t WHERE id = 2");
    for point in
        [format!("xid:{short}"), format!("before-xid:{second}"), format!("before-xid:{subtransaction}")]
    {
        assert_eq!(report(&source, &point)["position"], end, "{point}");
    }
    assert_ne!(
        report(&source, &db.value(&format!("SELECT '{end}'::pg_lsn - 1")))["last_commit"]["xid"],
        short
    );
    assert_ne!(report(&source, &idle)["base"], early["base"]);
}

/// Commits so that its record, of 48 bytes, starts `before` bytes before the end of a segment.
fn commit_near_the_end_of_a_segment(db: &Db, before: u32) -> String {
    let fill = format!(
        "INSERT INTO t VALUES ({before});
         DO $$ DECLARE room int; BEGIN LOOP
             room := 1048576 - {before} - (pg_current_wal_insert_lsn() - '0/0') % 1048576;
             EXIT WHEN room <= 0;
             PERFORM pg_logical_emit_message(false, '', repeat('x', CASE WHEN room > 280 THEN (room - 200) / 2 ELSE room - 51 END));
         END LOOP; END $$"
    );
    let end = if before < 48 { 48 - before + 40 } else { (1_048_576 + 48 - before) % 1_048_576 };
    let offset = "SELECT (pg_current_wal_flush_lsn() - '0/0') % 1048576";
    // A background process can write a record in between.
    let mut attempts = (0..5).map(|_| db.commit(&fill));
    attempts.find(|_| db.value(offset) == end.to_string()).expect("no commit fell on the end of a segment")
}

#[test]
fn a_commit_may_straddle_end_on_or_end_just_before_the_end_of_a_segment() {
    let server = Server::builder().setting("autovacuum", "off").start();
    let source = Source::of(server.db().with("CREATE TABLE t (id int)"));
    let db = &source.db;
    let points = [16, 48, 64].map(|before| (commit_near_the_end_of_a_segment(db, before), db.dump()));
    db.run("DELETE FROM t");
    source.archive(&[]);
    points.iter().for_each(|(xid, rows)| source.assert_at(&format!("xid:{xid}"), rows));
}

#[test]
fn a_dropped_database_comes_back_and_a_prepared_transaction_stays_prepared() {
    let server = Server::builder().setting("autovacuum", "off").start();
    let source = Source::of(server.db().with("CREATE TABLE t (id int); CREATE DATABASE doomed"));
    let db = &source.db;
    let prepared =
        db.value("BEGIN; INSERT INTO t VALUES (1); SELECT txid_current(); PREPARE TRANSACTION 'p'");
    let (from, without) = (db.lsn(), db.dump());
    db.run("DROP DATABASE doomed; COMMIT PREPARED 'p'");
    source.archive(&[]);
    let listed = pg_arrow(&["wal", source.archive.path(), "--from", &from, "--json"]).run().succeeds().json();
    let drop = listed.as_array().unwrap().iter().find(|record| record["manager"] == "Database").unwrap();

    let restored = source.boot(&["--at", &format!("before-xid:{}", drop["xid"])]);
    restored.dump().assert_is(&without);
    restored.run("COMMIT PREPARED 'p';\n\\connect doomed\nCREATE TABLE works ()");
    restored.dump().assert_is(&db.dump());
    source.assert_at(&format!("xid:{prepared}"), &db.dump());
}

#[test]
fn each_generation_can_be_restored() {
    let first = Source::of(Db::private("CREATE TABLE t (id int)"));
    let (early, rows) = (first.db.commit("INSERT INTO t VALUES (1)"), first.db.dump());
    first.archive(&[]);
    first.db.run("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots");
    let lost = first.db.commit("INSERT INTO t VALUES (2)");
    first.db.run(&"SELECT pg_switch_wal(); CHECKPOINT;".repeat(3));
    first.archive(&[]);

    first.boot(&["--generation", "1"]).dump().assert_is(&rows);
    assert_eq!(report(&first, &format!("xid:{early}"))["generation"], 1);
    first.boot(&[]).dump().assert_is(&first.db.dump());
    let out = Folder::new();
    let refused = first.restore(out.path(), &["--at", &format!("xid:{lost}")]).run();
    refused.fails_with(&["outside the history", "Generation 1 reaches", "Generation 2 reaches"]);
}
