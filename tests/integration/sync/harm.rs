//! Publishing never makes the application's writes fail or wait, whatever its tables lack.

use super::ONE_TABLE;
use crate::harness::*;
use crate::source::compare::synced_without_comparing;

const KEYLESS: &str =
    "CREATE TABLE events (n int, s text); INSERT INTO events VALUES (1, 'a'), (1, 'a'), (2, NULL)";

#[test]
fn a_table_without_a_usable_identity_is_refused_by_name_and_left_out_by_pattern() {
    let (db, lake) = synced_without_comparing(ONE_TABLE);
    db.run(
        "CREATE TABLE keyless (id int); CREATE TABLE deferred (id int PRIMARY KEY DEFERRABLE);
         CREATE TABLE nothing (id int PRIMARY KEY); ALTER TABLE nothing REPLICA IDENTITY NOTHING;
         CREATE TABLE dropped (id int PRIMARY KEY); CREATE UNIQUE INDEX gone ON dropped (id);
         ALTER TABLE dropped REPLICA IDENTITY USING INDEX gone; DROP INDEX gone;
         CREATE TABLE parted (id int) PARTITION BY LIST (id); ALTER TABLE parted REPLICA IDENTITY FULL;
         CREATE TABLE good PARTITION OF parted (PRIMARY KEY (id)) FOR VALUES IN (0);
         CREATE TABLE bad PARTITION OF parted DEFAULT",
    );
    let unfit = ["keyless", "deferred", "nothing", "dropped", "parted"];
    for table in unfit {
        lake.try_sync(&["-t", "t", "-t", table]).exits_with(1).says(&[
            table,
            "UPDATE",
            "REPLICA IDENTITY FULL",
        ]);
        assert_eq!(db.column("SELECT tablename FROM pg_publication_tables"), ["t"]);
    }
    lake.try_sync(&["-t", "*"]).exits_with(3).says(&unfit);
    for table in unfit {
        db.run(&format!("INSERT INTO {table} VALUES (1); UPDATE {table} SET id = 2; DELETE FROM {table}"));
    }
    lake.dump().assert_is(&db.dump().only(&["public.t"]));
}

#[test]
fn a_keyless_child_of_a_synced_table_is_not_published_with_it() {
    let db = Db::new(ONE_TABLE).with("CREATE TABLE child () INHERITS (t); INSERT INTO child VALUES (1, 0)");
    let lake = Lake::new(&db);
    lake.sync_with(&["--keyless=skip"]);
    db.run("UPDATE t SET n = 1; DELETE FROM child");
    lake.sync();
    lake.dump().assert_is(&db.dump().only(&["public.t"]));
}

#[test]
fn keyless_full_sets_the_identity_of_those_tables_alone() {
    let db = Db::new(ONE_TABLE).with(KEYLESS);
    let lake = Lake::new(&db);
    lake.sync_with(&["--keyless", "full"]);
    let identities = "SELECT relreplident FROM pg_class WHERE relname IN ('events', 't') ORDER BY relname";
    assert_eq!(db.column(identities), ["f", "d"]);
    db.run("UPDATE events SET s = 'b' WHERE ctid = '(0,1)'; DELETE FROM events WHERE s IS NULL");
    lake.sync();
    assert_same_tables(&db, &lake);
}

#[test]
fn keyless_append_takes_inserts_only_and_alters_nothing() {
    on_every_version(|_| {
        let db = Db::new(ONE_TABLE).with(KEYLESS);
        let lakes = super::Lakes::new(&db.url(), &["--keyless", "append"]);
        db.run("INSERT INTO events VALUES (3, 'c'); UPDATE t SET n = 1");
        let inserted = db.dump();
        db.run("UPDATE events SET n = 0; DELETE FROM events");
        lakes.sync_to(&inserted);
        assert_eq!(db.value("SELECT relreplident FROM pg_class WHERE relname = 'events'"), "d");
    });
}

#[test]
fn a_new_partition_without_an_identity_can_be_written_before_and_after_the_next_run() {
    let db = Db::new(
        "CREATE TABLE parted (id int, n int) PARTITION BY LIST (id); CREATE TABLE one PARTITION OF parted FOR VALUES IN (1)",
    );
    let lake = Lake::new(&db);
    lake.sync_with(&["--keyless", "full"]);
    db.run(
        "CREATE TABLE two PARTITION OF parted FOR VALUES IN (2); INSERT INTO parted VALUES (1, 0), (2, 0)",
    );
    for _ in 0..2 {
        db.run("UPDATE parted SET n = n + 1");
        lake.sync();
        assert_same_tables(&db, &lake);
    }
}

#[test]
fn a_table_that_loses_its_key_is_unpublished_by_the_next_run() {
    let (db, lake) = synced_without_comparing(&format!(
        "{ONE_TABLE}; CREATE TABLE loser (id int PRIMARY KEY); INSERT INTO loser VALUES (1)"
    ));
    db.run("ALTER TABLE loser DROP CONSTRAINT loser_pkey; UPDATE t SET n = 1");
    lake.try_sync(&[]).exits_with(3).says(&["loser"]);
    db.run("UPDATE loser SET id = 2; DELETE FROM loser");
    Dump::export(lake.path(), &["-t", "t"]).assert_is(&db.dump().only(&["public.t"]));
    assert!(lake.status()["warnings"].to_string().contains("loser"));
}

#[test]
fn waiting_for_a_lock_does_not_queue_the_application_behind_us() {
    let db = Db::private(KEYLESS);
    let (lake, mut report) = (Lake::new(&db), db.session());
    report.run("BEGIN; SELECT count(*) FROM events");
    let sync = lake.spawn_sync(&["--keyless", "full"]);
    db.wait_for("SELECT count(*) > 0 FROM pg_locks WHERE NOT granted");
    db.run("SET lock_timeout = '5s'; UPDATE events SET n = 5");
    report.run("COMMIT");
    sync.wait().succeeds();
    assert_same_tables(&db, &lake);
}

#[test]
fn a_new_slot_names_the_transaction_it_waits_for_and_is_not_left_by_an_interrupt() {
    let db = Db::private(ONE_TABLE);
    let (lake, mut open) = (Lake::new(&db), db.session());
    let pid = open.value("BEGIN; INSERT INTO t VALUES (3, 0); SELECT pg_backend_pid()");
    let waiting = || {
        let mut sync = lake.spawn_sync(&[]);
        sync.wait_until("it named the transaction", |sync| sync.stderr().contains(&format!("process {pid}")));
        sync
    };
    waiting().stop("INT").exits_with(1);
    assert!(db.slots().is_empty() && db.publications().is_empty());
    let sync = waiting();
    open.run("COMMIT");
    sync.wait().succeeds();
    assert_same_tables(&db, &lake);
}
