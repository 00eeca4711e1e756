//! One table's trouble stays that table's, and is never passed over in silence.

use super::ONE_TABLE;
use crate::harness::*;

const OTHER_TABLE: &str = "CREATE TABLE u (id int PRIMARY KEY, x numeric(5,2)); INSERT INTO u VALUES (1, 1)";

fn state(lake: &Lake, table: usize) -> String {
    let table = &lake.status()["tables"][table];
    format!("{} with {}", table["state"].as_str().unwrap(), table["rows"])
}

#[test]
fn a_table_that_cannot_be_copied_keeps_its_last_state_and_the_others_are_copied() {
    let (db, lake) = synced(&format!("{OTHER_TABLE}; CREATE TABLE v (id int PRIMARY KEY)"));
    db.run("UPDATE u SET x = 'NaN'");
    lake.sync();
    let before = db.table("u");
    db.run("INSERT INTO v VALUES (1)");
    lake.try_sync(&["--strict", "--resync", "*", "-j", "1"]).fails_with(&["public.u", "NaN", "behind"]);
    assert_eq!([state(&lake, 0), state(&lake, 1)], ["behind with 1", "current with 1"]);
    assert_delta_rows(&lake, "u", &before);
    assert_same_rows(&db, &lake, "v");
}

#[test]
fn a_window_of_changes_does_not_pass_a_table_that_awaits_its_first_base() {
    let (db, lake) = synced(ONE_TABLE);
    let (start, out) = (lake.position(), Folder::new());
    db.run(&format!("{OTHER_TABLE}; UPDATE u SET x = 'NaN'; INSERT INTO t VALUES (3, 0)"));
    lake.try_sync(&["--strict"]).fails_with(&["public.u"]);
    lake.command("changes", &[out.path(), "--to", &lake.position()])
        .run()
        .fails_with(&["public.u", "not known"]);
    let manifest = lake.command("changes", &[out.path(), "--json"]).run().exits_with(3).json();
    assert_eq!(manifest["target_lsn"], start);
}

#[test]
fn readers_are_told_of_a_table_that_has_lost_its_key() {
    let (db, lake) = crate::source::compare::synced_without_comparing(&format!("{ONE_TABLE}; {OTHER_TABLE}"));
    let (start, out) = (lake.position(), Folder::new());
    db.run("ALTER TABLE t DROP CONSTRAINT t_pkey; INSERT INTO t VALUES (3, 0)");
    assert_eq!(lake.try_sync(&["--json"]).exits_with(3).json()["left_out"][0], "public.t");
    let words = ["public.t", "no primary key"];
    lake.command("changes", &[out.path(), "--from", &start, "-t", "t"]).run().fails_with(&words);
    lake.command("changes", &[out.path(), "--from", &start]).run().exits_with(3).says(&words);
    lake.command("export", &[Folder::new().path()]).run().exits_with(3).says(&words);
}

#[test]
fn commits_never_wait_for_a_follower_and_its_slot_still_moves() {
    let server = Server::builder()
        .setting("synchronous_standby_names", "*")
        .setting("synchronous_commit", "local")
        .start();
    let (standby, db) = (server.standby(), server.db().with(ONE_TABLE));
    let lake = Lake::new(&db);
    lake.sync();
    let follower = lake.spawn_sync(&["--follow", "--interval", "50ms"]);
    db.wait_for("SELECT count(*) = 2 FROM pg_stat_replication WHERE state = 'streaming'");
    db.run("SET synchronous_commit = on; INSERT INTO t VALUES (3, 0)");
    let written = db.lsn();
    wait_until("the slot had moved", || {
        assert_eq!(
            db.value("SELECT count(flush_lsn) FROM pg_stat_replication WHERE application_name = 'pg_arrow'"),
            "0"
        );
        db.value(&format!(
            "SELECT confirmed_flush_lsn >= '{written}' FROM pg_replication_slots WHERE database IS NOT NULL"
        )) == "t"
    });
    follower.stop("TERM").succeeds();
    assert_same_rows(&db, &lake, "t");
    standby.stop();
}

#[test]
fn a_lake_goes_on_after_the_standby_that_it_follows_is_promoted() {
    on_versions_from(18, |_| {
        let primary = Server::private();
        let db = primary.db().with(ONE_TABLE).with("CREATE PUBLICATION p FOR TABLE t");
        let standby = primary.standby();
        standby.catch_up_with(&primary);
        let (copy, lake) = (db.on(&standby), Lake::new(&db.on(&standby)));
        let mut follower = lake.spawn_sync(&["--publication", "p", "--follow", "--interval", "50ms"]);
        follower.wait_until("the copy was made", |follower| {
            db.run("SELECT pg_log_standby_snapshot()");
            follower.stderr().contains("committed")
        });
        copy.wait_for("SELECT count(*) = 1 FROM pg_stat_replication WHERE state = 'streaming'");
        standby.promote();
        copy.run("INSERT INTO t VALUES (3, 0)");
        follower.wait_until("the row had come", |follower| follower.stderr().contains("changes: 1"));
        follower.stop("TERM").succeeds();
        lake.sync();
        assert_same_rows(&copy, &lake, "t");
    });
}

#[test]
fn a_signal_ends_a_sync_that_waits_for_a_lock() {
    let db = Db::private(ONE_TABLE);
    let (lake, mut migration) = (Lake::new(&db), db.session());
    lake.sync();
    migration.run("BEGIN; LOCK pg_catalog.pg_publication");
    let sync = lake.spawn_sync(&[]);
    db.wait_for("SELECT count(*) = 1 FROM pg_locks WHERE NOT granted");
    sync.stop("TERM").fails_with(&["interrupted"]);
}
