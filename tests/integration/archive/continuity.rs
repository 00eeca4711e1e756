//! Promotions are followed, and nothing is chained across a doubt.

use super::*;

const RECYCLE: &str = "SELECT pg_switch_wal(); INSERT INTO t (body) VALUES ('later'); CHECKPOINT;";

/// A standby that keeps its WAL without a slot.
fn standby_of(db: &Db) -> Server {
    Server::builder().standby_of(db.server()).setting("wal_keep_size", "1GB").start()
}

#[test]
fn a_promotion_is_followed_and_a_lost_slot_starts_a_generation() {
    on_every_version(|_| {
        let db = Db::private(TABLE);
        let (standby, archive) = (standby_of(&db), Archive::of(&db));
        let (before, rows) = (db.commit(LARGE), db.dump());
        standby.catch_up_with(db.server());
        db.server().crash();
        standby.promote();
        let db = db.on(&standby).with(SMALL);
        archive.add(&db, &[]).says(&["onto timeline 2", "is made again"]);
        assert_eq!((archive.bases(), &archive.status()["generations"][0]["timeline"]), (vec![1], &json!(2)));
        archive.assert_has(&db);

        db.run("ALTER SYSTEM SET max_slot_wal_keep_size = 0; ALTER SYSTEM SET wal_keep_size = 0");
        standby.restart();
        db.run(&RECYCLE.repeat(3));
        assert_eq!(db.value("SELECT wal_status FROM pg_replication_slots"), "lost");
        db.run("ALTER SYSTEM RESET max_slot_wal_keep_size; SELECT pg_reload_conf()");
        archive.add(&db, &[]).says(&["new generation", "no longer has the WAL"]);
        assert_eq!(archive.bases(), [1, 1]);
        archive.boot(&db, &["--at", &format!("xid:{before}")]).dump().assert_is(&rows);
    });
}

#[test]
fn a_standby_is_archived_through_its_own_promotion() {
    let db = Db::private(TABLE);
    db.run("ALTER SYSTEM SET full_page_writes = on");
    db.server().restart();
    let standby = db.server().standby();
    let (replica, archive) = (db.on(&standby), Archive::of(&db.on(&standby)));
    let follower = archive.follow(&replica, &["--interval", "20ms"]);
    db.run(LARGE);
    standby.catch_up_with(db.server());
    standby.promote();
    await_archived(&replica);
    follower.stop("TERM").succeeds().says(&["onto timeline 2"]);
    assert_eq!(archive.bases(), [1]);
    archive.assert_has(&replica);
}

#[test]
fn commits_that_a_failover_lost_stay_in_a_generation_of_their_own() {
    let db = Db::private(TABLE);
    let (standby, archive) = (standby_of(&db), Archive::of(&db));
    db.run(SMALL);
    standby.catch_up_with(db.server());
    standby.promote();
    db.run(&format!("{LARGE}; INSERT INTO t (body) VALUES ('lost')"));
    archive.add(&db, &[]);
    let heir = db.on(&standby).with("INSERT INTO t (body) VALUES ('new')");
    let report = archive.add(&heir, &["--json"]).says(&["new generation", "timeline 2 leaves"]).json();
    assert_eq!((&report["bases"], archive.bases()), (&json!(0), vec![1, 1]));
    archive.boot(&db, &["--generation", "1"]).dump().assert_is(&db.dump());
    // The two share a base, and a range that goes on past the fork.
    archive.report("expire", &["--keep", "0s"]);
    assert_eq!(archive.bases(), [1]);
    archive.assert_has(&heir);
}

#[test]
fn a_point_just_after_a_fork_has_all_that_came_before_it() {
    let db = Db::private(TABLE);
    let (standby, archive) = (standby_of(&db), Archive::of(&db));
    archive.add(&db, &[]);
    db.run(SMALL);
    archive.add(&db, &[]);
    // The next range starts before the fork, and has commits only after it.
    db.run("CHECKPOINT");
    standby.catch_up_with(db.server());
    standby.promote();
    db.run("INSERT INTO t (body) VALUES ('lost')");
    let time = db.value("SELECT clock_timestamp()");
    db.run(SMALL);
    archive.add(&db, &[]);
    let heir = db.on(&standby);
    let (then, xid) = (heir.dump(), heir.commit(SMALL));
    archive.add(&heir, &[]).says(&["new generation", "was last fed from"]);
    for point in [&format!("before-xid:{xid}"), &time] {
        archive.boot(&db, &["--at", point, "--generation=2"]).dump().assert_is(&then);
    }
    let export =
        |args: &[&str]| archive.command("export", &["-", "--format=csv", "--at", &time]).args(args).run();
    export(&[]).fails_with(&["is ambiguous", "--generation 2", "--generation 1"]);
    export(&["--generation=1"]).succeeds().prints(&["lost"]);
}

#[test]
fn a_mistaken_source_does_not_fence_a_healthy_follower() {
    let db = Db::private(TABLE);
    let archive = Archive::of(&db);
    let follower = archive.follow(&db, &["--interval=20ms"]);
    for other in [Server::builder().own_identity().start(), Server::restored(&archive.place, &[])] {
        archive
            .archiving(&other.admin(), &[])
            .run()
            .fails_with(&["another pg_arrow is archiving", "Check SOURCE"]);
        assert!(slots(&other.admin()).is_empty());
    }
    await_archived(&db);
    follower.stop("TERM").succeeds();
    assert_eq!(archive.bases(), [1]);
}

#[test]
fn a_twin_with_other_wal_a_restored_server_and_another_cluster_each_start_a_generation() {
    let db = Db::private(TABLE);
    let archive = Archive::of(&db);
    let (server, snapshot) = (db.server(), Folder::new());
    let copy = |from: &str, to: &str| {
        let _ = std::fs::remove_dir_all(to);
        Process::spawn(std::process::Command::new("cp").args(["-Rp", from, to])).wait().succeeds();
    };
    let go_back = || {
        server.stop();
        copy(&snapshot.join("data"), &server.data_folder());
        server.start();
    };
    server.stop();
    copy(&server.data_folder(), &snapshot.join("data"));
    server.start();
    db.run("INSERT INTO t (body) VALUES ('one')");
    archive.add(&db, &[]);
    // Records of the same sizes, at the same positions.
    go_back();
    db.run(&format!("INSERT INTO t (body) VALUES ('two'); {LARGE}"));
    archive.add(&db, &[]).says(&["new generation", "is not the archive's"]);
    archive.assert_has(&db);
    go_back();
    archive.add(&db, &[]).says(&["new generation", "before the archive's"]);
    let other = Server::builder().own_identity().start().admin();
    archive.add(&other, &[]).says(&["new generation", "another cluster"]);
    assert_eq!(archive.bases(), [1; 4]);
    archive.command("status", &[]).run().succeeds().prints(&["generation 4", "another cluster"]);
}

#[test]
fn a_spell_of_minimal_wal_starts_a_generation_although_the_wal_is_all_there() {
    let db = Server::builder().setting("wal_keep_size", "1GB").start().db().with(TABLE);
    let archive = Archive::of(&db);
    db.run(
        "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots;
         ALTER SYSTEM SET wal_level = minimal; ALTER SYSTEM SET max_wal_senders = 0; ALTER SYSTEM SET wal_skip_threshold = 0",
    );
    db.server().restart();
    db.run("CREATE TABLE unlogged_load AS SELECT generate_series(1, 1000) AS n");
    archive.archiving(&db, &[]).run().fails_with(&["max_wal_senders"]);
    db.run("ALTER SYSTEM RESET ALL");
    db.server().restart();
    archive.add(&db, &[]).says(&["new generation", "wal_level = minimal"]);
    assert_eq!(archive.bases(), [1, 1]);
    archive.assert_has(&db);
}

#[test]
fn the_segment_before_the_slots_is_not_needed() {
    let db = Db::private(TABLE);
    let archive = Archive::of(&db);
    // The first base ends with its segment, and a checkpoint removes that.
    let segments = "SELECT min(name) FROM pg_ls_waldir()";
    let before = db.value(segments);
    db.run(&format!("{SMALL}; CHECKPOINT; CHECKPOINT"));
    assert!(db.value(segments) > before);
    assert!(!archive.add(&db, &[]).stderr.contains("warning"));
    assert_eq!(archive.bases(), [1]);
    archive.assert_has(&db);
}

#[test]
fn its_changes_are_followed_onto_a_new_timeline() {
    let db = Db::private(TABLE);
    let standby = standby_of(&db);
    let archive = Archive::of(&db);
    let mut follower = archive.command("changes", &["-", "--follow", "--format=csv"]).spawn();
    let mut insert = |db: &Db, body: &str| {
        follower.wait_until("it had the row", |follower| {
            db.run(&format!("INSERT INTO t (body) VALUES ('{body}')"));
            archive.add(db, &[]);
            follower.stdout().contains(body)
        });
    };
    insert(&db, "before");
    standby.catch_up_with(db.server());
    db.server().crash();
    standby.promote();
    insert(&db.on(&standby), "after");
    follower.stop("TERM").succeeds();
}
