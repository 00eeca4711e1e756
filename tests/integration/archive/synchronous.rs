//! With `synchronous_standby_names`, a commit that has returned is in the archive.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use super::*;

const NAMED: &str =
    "ALTER SYSTEM SET synchronous_standby_names = 'pg_arrow_archive'; SELECT pg_reload_conf()";

fn make_synchronous(db: &Db) {
    db.run(NAMED);
    db.wait_for("SELECT count(*) = 1 FROM pg_stat_replication WHERE sync_state = 'sync'");
    // The checkpointer is what tells the sessions to wait, and it has read the setting when it has done this.
    db.run("CHECKPOINT");
}

/// Each prints the id of every row whose commit has returned.
fn writers(db: &Db) -> Vec<Process> {
    let script = "INSERT INTO t (body) VALUES (incompressible(300)) RETURNING id;\n".repeat(20_000);
    (0..3).map(|_| db.spawn(&script)).collect()
}

fn acknowledged(writers: &[Process]) -> Vec<String> {
    let whole_lines =
        |text: String| text[..text.rfind('\n').unwrap_or(0)].lines().map(str::to_owned).collect::<Vec<_>>();
    writers.iter().flat_map(|writer| whole_lines(writer.stdout())).collect()
}

#[test]
fn every_acknowledged_commit_outlives_the_servers_disk_and_the_archives_power() {
    let db = Db::private(TABLE);
    let archive = Archive::of(&db);
    let disk = Disk::under(&[&archive.place]);
    // No commit would return in time if it had to wait for the interval.
    let follow = || disk.serve(archive.archiving(&db, &["--follow", "--interval", "1h"])).spawn();
    let mut follower = follow();
    make_synchronous(&db);
    let writers = writers(&db);
    for round in 1..=3 {
        let before = acknowledged(&writers).len();
        follower.wait_until("commits returned", |_| acknowledged(&writers).len() > before + 150);
        follower.stop("KILL");
        disk.lose_power();
        if round == 3 {
            break;
        }
        follower = follow();
    }
    db.server().crash();
    std::fs::remove_dir_all(db.server().data_folder()).unwrap();
    archive.report("verify", &[]);
    let restored = archive.boot(&db, &[]).column("SELECT id FROM t");
    let lost: Vec<_> = acknowledged(&writers).into_iter().filter(|id| !restored.contains(id)).collect();
    assert!(lost.is_empty(), "{lost:?}");
}

#[test]
fn in_a_bucket_a_commit_is_one_request_also_during_a_base_and_waits_for_the_store() {
    let (db, bucket) = (Db::private(TABLE), Bucket::s3());
    let archive = Archive::in_bucket(&bucket);
    archive.add(&db, &[]);
    let is_stuck = Arc::new(AtomicBool::new(false));
    let stuck = Arc::clone(&is_stuck);
    bucket.proxy.treat(move |request| match request.method != "GET" && request.target.contains("/bases/") {
        true => {
            stuck.store(true, SeqCst);
            Treatment::Hang
        }
        false => Treatment::Pass,
    });
    let follower = archive.follow(&db, &["--new-base", "--interval", "1h"]);
    wait_until("the base was under way", || is_stuck.load(SeqCst));
    make_synchronous(&db);
    db.run(SMALL);
    bucket.proxy.take();
    db.run(&format!("{SMALL};").repeat(30));
    let requests = bucket.proxy.take();
    let entries = requests.iter().filter(|request| request.is("PUT", "/log/")).count();
    assert!((30..=32).contains(&entries) && requests.len() < 40, "{requests:?}");
    follower.stop("KILL");

    let count = AtomicU32::new(0);
    bucket.proxy.treat(move |request| {
        match count.fetch_add(u32::from(request.is("PUT", "/log/")), SeqCst) % 4 {
            1 if request.is("PUT", "/log/") => Treatment::LoseReply,
            2 if request.is("PUT", "/log/") => Treatment::Refuse(503, "SlowDown"),
            _ => Treatment::Pass,
        }
    });
    let follower = archive.archiving(&db, &["--follow"]).spawn();
    db.run(&format!("{SMALL}; {LARGE}; {SMALL}; {SMALL}"));
    let rows = db.dump();
    bucket.proxy.treat(|_| Treatment::Hang);
    let _waiting = db.spawn(SMALL);
    db.wait_for("SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
    follower.stop("KILL");
    bucket.proxy.heal();
    db.server().crash();
    archive.report("verify", &[]);
    archive.boot(&db, &[]).dump().assert_is(&rows);
}
