//! The journal takes what the lake cannot, and its loss or damage is never passed over.

use std::fs;

use super::*;

/// A follower that confirms from its journal was killed with three transactions there, and none in the lake.
fn killed_with_backlog(confirm: &str) -> (Db, Lake, Folder) {
    let ((db, lake), state) = (synced(ONE_TABLE), Folder::new());
    let mut follower =
        follow(&db, &lake, &[NEVER, "--confirm", confirm, "--fsync=full", "--state-dir", state.path()]);
    db.run("UPDATE t SET n = 1; INSERT INTO t VALUES (3, 0); DELETE FROM t WHERE id = 1");
    let end = db.value("SELECT pg_current_wal_flush_lsn()");
    await_rows(&mut follower, &db, &lake);
    if confirm == "journal" {
        db.wait_for(&slot_is_past(&end));
    }
    follower.stop("KILL");
    (db, lake, state)
}

/// Flips a bit in the first of those transactions.
fn damage(state: &Folder) {
    let segment = segments(state).pop().unwrap();
    let mut bytes = fs::read(&segment).unwrap();
    let at = bytes.windows(7).position(|some| some == b"public\0").unwrap();
    bytes[at] ^= 4;
    fs::write(segment, bytes).unwrap();
}

#[test]
fn a_plain_sync_takes_over_what_only_the_journal_has() {
    let (db, lake, state) = killed_with_backlog("journal");
    db.run("ALTER TABLE t ADD c int; UPDATE t SET c = 1");
    assert_eq!(lake.sync_with(&["--json"]).json()["transactions"], 4);
    assert_same_rows(&db, &lake, "t");
    assert!(segments(&state).is_empty());
}

#[test]
fn by_default_a_damaged_or_lost_journal_loses_nothing() {
    let (db, lake, state) = killed_with_backlog("lake");
    damage(&state);
    lake.command("export", &["-"]).run().succeeds().says(&["damaged"]);
    lake.sync().says(&["damaged", "nothing is lost"]);
    assert_same_tables(&db, &lake);
    assert_eq!(lake.transactions().len(), 3);

    let (db, lake, state) = killed_with_backlog("lake");
    drop(state);
    assert!(!lake.sync().stderr.contains("warning"));
    assert_same_tables(&db, &lake);
}

#[test]
fn with_confirmation_from_the_journal_its_damage_or_loss_is_a_gap() {
    let (db, lake, state) = killed_with_backlog("journal");
    lake.try_sync(&["--state-dir", Folder::new().path(), "--on-gap=resync"])
        .fails_with(&["gap", state.path()]);
    damage(&state);
    lake.try_sync(&[]).fails_with(&["gap", "damaged", ".journal"]);
    segments(&state).iter().for_each(|segment| fs::remove_file(segment).unwrap());
    lake.try_sync(&["--follow"]).fails_with(&["gap", "journal", "lost", "--on-gap resync"]);
    lake.sync_with(&["--on-gap=resync"]).says(&["gap"]);
    assert_same_rows(&db, &lake, "t");
}

#[test]
fn the_slot_is_confirmed_through_an_outage_of_the_lake_and_a_crash_of_the_server() {
    let (db, state) = (Db::private(ONE_TABLE), Folder::new());
    let lake = Lake::new(&db);
    let mut follower =
        lake.spawn_sync(&["--follow", QUICK, "--confirm=journal", "--state-dir", state.path()]);
    db.wait_for(STREAMING);
    await_commit(&mut follower, &db, &lake);
    let outage = Outage::of(&lake);
    for round in 0..2 {
        db.run("UPDATE t SET n = n + 1");
        follower.wait_until("it had noticed", |follower| follower.stderr().contains("waiting for the lake"));
        db.run("UPDATE t SET n = n + 1");
        db.wait_for(&slot_is_past(&db.value("SELECT pg_current_wal_flush_lsn()")));
        if round == 0 {
            db.server().crash();
            db.server().start();
        }
    }
    assert!(!fs::exists(lake.path()).unwrap(), "it has begun a new lake in the old one's place");
    drop(outage);
    await_commit(&mut follower, &db, &lake);
    assert_eq!(lake.transactions().len(), 4);
    follower.stop("TERM").succeeds();
    lake.command("verify", &[]).run().succeeds();
}

#[test]
fn a_full_journal_stops_reading_and_loses_nothing() {
    let ((db, lake), state) = (synced("CREATE TABLE t (id serial PRIMARY KEY, body text)"), Folder::new());
    let mut follower = lake.spawn_sync(&[
        "--follow",
        QUICK,
        "--confirm=journal",
        "--journal-limit=500kB",
        "--state-dir",
        state.path(),
    ]);
    db.run("INSERT INTO t DEFAULT VALUES");
    await_commit(&mut follower, &db, &lake);
    let outage = Outage::of(&lake);
    db.run(&"INSERT INTO t (body) VALUES (incompressible(20000));".repeat(150));
    let end = db.value("SELECT pg_current_wal_flush_lsn()");
    follower.wait_until("the journal was full", |follower| follower.stderr().contains("--journal-limit"));
    let size: u64 = segments(&state)
        .iter()
        .filter_map(|segment| fs::metadata(segment).ok())
        .map(|found| found.len())
        .sum();
    assert!((400_000..900_000).contains(&size), "{size}");
    assert_eq!(db.value(&slot_is_past(&end)), "f");
    drop(outage);
    // One transaction is larger than the limit, and a migration has to wait for the stream.
    db.run("INSERT INTO t (body) VALUES (incompressible(900000)); ALTER TABLE t ADD c int; UPDATE t SET c = 1 WHERE id = 1");
    await_commit(&mut follower, &db, &lake);
    assert_eq!(lake.transactions().len(), 153);
}

#[test]
fn a_full_disk_or_a_failed_sync_stops_it_cleanly() {
    let ((db, lake), state) = (synced(ONE_TABLE), Folder::new());
    let disk = Disk::under(&[lake.path(), state.path()]);
    let args =
        ["sync", &db.url(), lake.path(), "--follow", QUICK, "--confirm=journal", "--state-dir", state.path()];
    for (round, part) in
        [".journal", "/changes/", "/_pg_arrow/log/", "_delta_log", "sync"].into_iter().enumerate()
    {
        let mut follower = disk.serve(pg_arrow(&args)).spawn();
        db.run("UPDATE t SET n = n + 1");
        await_commit(&mut follower, &db, &lake);
        let cause = if part == "sync" { "Input/output error" } else { "No space left" };
        if part == "sync" {
            disk.fail_syncs(".journal")
        } else {
            disk.fill(part)
        }
        db.run("UPDATE t SET n = n + 1");
        follower.wait().exits_with(1).says(&["cannot write", cause]);
        disk.heal();
        disk.lose_power();
        disk.serve(pg_arrow(&args[..3])).run().succeeds();
        assert_same_tables(&db, &lake);
        assert_eq!(lake.transactions().len(), 2 * round + 2);
    }
    assert_eq!(disk.victims().len(), 1, "a failed sync was tried again");
    lake.command("verify", &[]).run().succeeds();
}

#[test]
fn nothing_is_confirmed_from_a_journal_that_has_been_deleted() {
    let ((db, lake), state) = (synced(ONE_TABLE), Folder::new());
    let mut follower = follow(&db, &lake, &[NEVER, "--state-dir", state.path()]);
    db.run("UPDATE t SET n = 1");
    await_rows(&mut follower, &db, &lake);
    segments(&state).iter().for_each(|segment| fs::remove_file(segment).unwrap());
    follower.wait_until("it had noticed", |follower| follower.stderr().contains("deleted"));
    db.run("UPDATE t SET n = 2");
    await_rows(&mut follower, &db, &lake);
    lake.command("export", &["-", "--state-dir", Folder::new().path()])
        .run()
        .succeeds()
        .says(&["is not there"]);
}

#[test]
fn a_lake_that_is_missing_or_an_older_copy_is_not_written_over() {
    let ((db, lake), state, older) = (synced(ONE_TABLE), Folder::new(), Folder::new());
    Process::spawn(std::process::Command::new("cp").args(["-a", lake.path(), &older.join("lake")]))
        .wait()
        .succeeds();
    let args = ["--follow", QUICK, "--state-dir", state.path()];
    let mut follower = lake.spawn_sync(&args);
    db.run("UPDATE t SET n = 1");
    await_commit(&mut follower, &db, &lake);
    follower.signal("STOP");
    let outage = Outage::of(&lake);
    fs::rename(older.join("lake"), lake.path()).unwrap();
    db.run("UPDATE t SET n = 2");
    follower.stop("CONT").exits_with(1);
    lake.command("verify", &[]).run().succeeds();
    fs::remove_dir_all(lake.path()).unwrap();
    lake.try_sync(&args).fails_with(&["is not there", "mount", "detach"]);
    lake.try_sync(&["--reattach"]).fails_with(&["no lake"]);
    drop(outage);
    lake.sync();
    assert_same_tables(&db, &lake);
    assert_eq!(db.slots().len(), 1);
}
