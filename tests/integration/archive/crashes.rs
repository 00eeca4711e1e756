//! Whenever a writer is killed, paused or cut off, the archive stays whole.

use super::*;

/// The kills of each kind. `PG_ARROW_TEST_KILLS=20` is the long run.
fn kills() -> u32 {
    std::env::var("PG_ARROW_TEST_KILLS").map_or(3, |kills| kills.parse().unwrap())
}

/// Kills a run at each step in turn on the paths that have `part`, and loses all that was not synced.
fn survives_kills(part: &str, first: u32, args: &[&str]) {
    let db = Db::private(TABLE);
    let archive = Archive::of(&db);
    let disk = Disk::under(&[&archive.place]);
    let mut step = first - 1;
    while disk.victims().len() < kills() as usize {
        step += 1;
        db.run(LARGE);
        disk.kill_at_step(part, step);
        let output = disk.serve(archive.archiving(&db, args)).run();
        if output.code.is_some() {
            assert!(step > first, "{output:?}");
            output.succeeds();
            step = first - 1;
        }
        if disk.victims().len().is_multiple_of(2) {
            disk.lose_power();
        }
        let position = archive.status()["position"].as_str().unwrap().to_owned();
        assert_eq!(db.value(&format!("SELECT restart_lsn <= '{position}' FROM pg_replication_slots")), "t");
    }
    archive.add(&db, &[]);
    assert_eq!(archive.bases().len(), 1);
    archive.report("expire", &[]);
    assert_eq!(archive.files("bases/").len(), 3 * archive.bases()[0]);
    let ranges = archive.status()["generations"][0]["ranges"].as_u64().unwrap();
    assert!(archive.files("wal/").len() as u64 <= ranges);
    archive.assert_has(&db);
}

#[test]
fn a_kill_during_an_upload_loses_nothing() {
    survives_kills("/wal", 1, &[]);
}

#[test]
fn a_kill_between_an_upload_and_its_commit_loses_nothing() {
    // The first three steps are those of the claim.
    survives_kills("/log", 4, &[]);
}

#[test]
fn a_kill_during_a_new_base_loses_nothing() {
    survives_kills("/bases/", 1, &["--new-base"]);
}

#[test]
fn a_first_run_that_is_killed_is_made_good_and_one_that_fails_leaves_no_slot() {
    let (db, archive) = (Db::private(TABLE), Archive::new());
    let disk = Disk::under(&[&archive.place]);
    disk.fill("/bases/");
    disk.serve(archive.archiving(&db, &["--slot", "mine"])).run().fails_with(&["No space left"]);
    assert_eq!((slots(&db), archive.files("bases/")), (vec![], vec![]));
    disk.kill_at_step("/bases/", 1);
    assert_eq!(disk.serve(archive.archiving(&db, &[])).run().code, None);
    archive.command("status", &[]).run().succeeds().prints(&["a base has yet to be finished"]);
    assert!(!archive.add(&db, &[]).stderr.contains("warning"));
    assert_eq!(
        (slots(&db), archive.bases(), archive.files("bases/").len()),
        (vec!["mine".into()], vec![1], 3)
    );
    archive.assert_has(&db);
}

#[test]
fn a_healthy_writer_is_left_alone_and_a_paused_one_is_fenced() {
    let db = Db::private(TABLE);
    let archive = Archive::of(&db);
    let mut first = archive.follow(&db, &["--interval", "20ms"]);
    archive.archiving(&db, &[]).run().fails_with(&["another program is archiving"]);
    await_archived(&db);
    first.signal("STOP");
    db.run(LARGE);
    archive.add(&db, &[]).says(&["has stopped answering"]);
    db.run(SMALL);
    archive.add(&db, &[]);
    archive.report("expire", &[]);
    let version = archive.status()["version"].clone();
    first.stop("CONT").fails_with(&["another pg_arrow has taken over"]);
    assert_eq!(archive.status()["version"], version);
    archive.report("expire", &[]);
    assert_eq!(archive.report("expire", &["--dry-run"])["files"], 0);
    archive.assert_has(&db);
}

#[test]
fn a_writer_that_still_has_its_old_primary_confirms_nothing_once_it_is_fenced() {
    let db = Db::private(TABLE);
    let standby = Server::builder().standby_of(db.server()).setting("wal_keep_size", "1GB").start();
    let archive = Archive::of(&db);
    let first = archive.follow(&db, &["--interval", "1h"]);
    standby.catch_up_with(db.server());
    standby.promote();
    let heir = db.on(&standby).with(SMALL);
    heir.run(&format!("SELECT pg_create_physical_replication_slot('{}', true)", slots(&db)[0]));
    archive.add(&heir, &[]);
    archive.report("expire", &[]);
    let (before, files) = (db.lsn(), archive.files("wal/"));
    db.run(LARGE);
    // On its way down it asks for all to be confirmed.
    db.server().restart();
    first.wait().fails_with(&["another pg_arrow has taken over"]);
    assert_eq!(db.value(&format!("SELECT restart_lsn <= '{before}' FROM pg_replication_slots")), "t");
    assert_eq!((&archive.report("expire", &[])["orphans"], archive.files("wal/")), (&json!(1), files));
    archive.assert_has(&heir);
}

#[test]
fn a_follower_waits_out_a_full_disk() {
    let db = Db::private(TABLE);
    let archive = Archive::of(&db);
    let disk = Disk::under(&[&archive.place]);
    let mut follower = disk.serve(archive.archiving(&db, &["--follow", "--interval", "20ms"])).spawn();
    await_archived(&db);
    disk.fill(&archive.place);
    db.run(LARGE);
    follower.wait_until("it said so", |follower| follower.stderr().contains("No space left"));
    disk.heal();
    await_archived(&db);
    follower.stop("KILL");
    disk.lose_power();
    archive.assert_has(&db);
}
