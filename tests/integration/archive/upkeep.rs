//! Merging, expiry and `verify`.

use std::io::Read;
use std::process::Stdio;

use super::*;

#[test]
fn small_ranges_are_merged_and_the_log_is_trimmed_while_expire_gets_its_turn() {
    let db = Db::private(TABLE);
    let archive = Archive::of(&db);
    archive.add(&db, &["--new-base"]);
    let follower = archive.follow(&db, &[]);
    db.run("ALTER SYSTEM SET synchronous_standby_names = 'pg_arrow_archive'; SELECT pg_reload_conf()");
    let load = db.spawn(&format!("{SMALL};\n").repeat(100_000));
    wait_until("it had committed often", || archive.status()["version"].as_u64() > Some(200));
    assert_eq!(archive.report("expire", &["--keep", "0s"])["bases"], 1);
    wait_until("it had merged", || {
        let status = archive.status();
        archive.report("verify", &[]);
        let files = ["_pg_arrow_archive/log/", "wal/"].map(|folder| archive.files(folder).len());
        status["version"].as_u64() > Some(600)
            && status["generations"][0]["ranges"].as_u64() < Some(200)
            && files[0] < 300
            && files[1] < 6
    });
    drop(load);
    db.wait_for("SELECT count(*) = 1 FROM pg_stat_activity WHERE backend_type = 'client backend'");
    await_archived(&db);
    assert!(!follower.stop("TERM").succeeds().stderr.contains("warning"));
    archive.assert_has(&db);
}

#[test]
fn expire_keeps_what_a_kept_point_or_a_running_reader_needs() {
    let db = Db::private(TABLE);
    let archive = Archive::of(&db);
    let early =
        db.commit(&format!("{LARGE}; INSERT INTO t (body) SELECT 'many' FROM generate_series(1, 3000)"));
    archive.add(&db, &["--new-base"]);
    let (kept, rows, time) = (db.commit(LARGE), db.dump(), std::time::Instant::now());
    // That leaves room for the time that `expire` takes to start.
    std::thread::sleep(std::time::Duration::from_secs(3));
    archive.add(&db, &["--new-base"]);
    assert_eq!(archive.report("expire", &["--keep", "1h"])["files"], 0);
    let files = archive.files("bases/");
    let planned = archive.report("expire", &["--keep", "0s", "--dry-run"]);
    assert_eq!((&planned["bases"], archive.files("bases/")), (&json!(2), files.clone()));

    // It stops when its pipe is full.
    let mut reader = archive
        .command("wal", &[])
        .into_command()
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut printed = reader.stdout.take().unwrap();
    printed.read_exact(&mut [0; 100]).unwrap();
    let report = archive.report("expire", &["--keep", &format!("{}ms", time.elapsed().as_millis())]);
    assert!(report["held_files"].as_u64() >= Some(3) && archive.files("bases/") == files, "{report}");
    assert_eq!(archive.bases(), [2]);
    assert!(std::io::read_to_string(printed).unwrap().contains(&early) && reader.wait().unwrap().success());
    assert_eq!(archive.report("expire", &[])["files"], report["held_files"]);
    archive.boot(&db, &["--at", &format!("xid:{kept}")]).dump().assert_is(&rows);
    archive
        .command("restore", &[&Folder::new().join("data"), "--at", &format!("xid:{early}")])
        .run()
        .fails_with(&[]);

    archive.add(&db, &["--keep", "0s"]);
    assert_eq!((archive.bases(), archive.files("bases/").len()), (vec![1], 3));
    archive.assert_has(&db);
}

#[test]
fn verify_names_each_object_that_is_missing_short_or_flipped() {
    let db = Db::private(TABLE);
    let archive = Archive::of(&db);
    db.run(LARGE);
    archive.add(&db, &[]);
    let objects = [archive.files("bases/"), archive.files("wal/")].concat();
    let entry = archive.files("_pg_arrow_archive/log/").remove(2);
    assert!(objects.len() >= 4);
    for file in objects.iter().chain([&entry]) {
        let (path, mut flipped) =
            (archive.folder.join(file), std::fs::read(archive.folder.join(file)).unwrap());
        let (whole, middle) = (flipped.clone(), flipped.len() / 2);
        flipped[middle] ^= 1;
        for damaged in [None, Some(&whole[..middle]), Some(&flipped)] {
            damaged
                .map_or_else(|| std::fs::remove_file(&path), |bytes| std::fs::write(&path, bytes))
                .unwrap();
            let report = archive.command("verify", &["--json"]).run().exits_with(3).prints(&[file]).json();
            assert_eq!(report["damage"].as_array().unwrap().len(), 1, "{report}");
        }
        std::fs::write(path, whole).unwrap();
    }
    archive.command("verify", &[]).run().succeeds().prints(&["the archive is whole"]);
    // Nothing is chained onto an end that cannot be read.
    std::fs::remove_file(archive.folder.join(objects.last().unwrap())).unwrap();
    archive.add(&db, &[]).says(&["new generation", "is missing"]);
    archive.boot(&db, &[]).dump().assert_is(&db.dump());
}

#[test]
fn in_a_bucket_expire_removes_bases_and_entries() {
    let (db, bucket) = (Db::private(TABLE), Bucket::s3());
    let archive = Archive::in_bucket(&bucket);
    archive.add(&db, &[]);
    db.run(LARGE);
    archive.add(&db, &["--new-base"]);
    assert_eq!(archive.report("expire", &["--keep", "0s"])["bases"], 1);
    let count = |part: &str| bucket.keys().iter().filter(|key| key.contains(part)).count();
    assert_eq!(["/bases/", "/log/", "/pins/"].map(count), [3, 1, 0]);
    db.run(SMALL);
    archive.add(&db, &[]);
    archive.assert_has(&db);
}

#[test]
fn a_backlog_and_a_record_longer_than_a_range_are_committed_in_order() {
    let db = Db::private(TABLE);
    let archive = Archive::of(&db);
    let message = |megabytes: u32| {
        format!("SELECT pg_logical_emit_message(true, 'x', repeat('x', {megabytes} << 20)); {SMALL};")
    };
    db.run(&format!("{} {LARGE}; {} {}", message(3).repeat(5), message(20), message(3).repeat(4)));
    archive.add(&db, &[]);
    assert!(archive.status()["generations"][0]["ranges"].as_u64() > Some(4));
    archive.assert_has(&db);
}
