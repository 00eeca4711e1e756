//! A store that throttles, fails, loses replies or hangs.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::{LARGE, SHOP, TRADE, assert_verifies, synced};
use crate::harness::{Bucket, Db, Folder, Request, Treatment, wait_until};

const IMPATIENT: (&str, &str) = ("AWS_MAX_ATTEMPTS", "2");

fn is_commit(request: &Request) -> bool {
    request.is("PUT", "/_pg_arrow/log/")
}

fn slots(db: &Db) -> String {
    db.value("SELECT count(*) FROM pg_replication_slots WHERE database = current_database()")
}

fn change_files(bucket: &Bucket) -> Vec<String> {
    bucket.keys().into_iter().filter(|key| key.contains("/changes/")).collect()
}

#[test]
fn throttling_server_errors_and_broken_connections_are_ridden_out() {
    let (db, bucket) = (Db::new(&format!("{SHOP}; {LARGE}")), Bucket::s3());
    let faults = [
        Treatment::Refuse(503, "SlowDown"),
        Treatment::LoseReply,
        Treatment::Refuse(500, "InternalError"),
        Treatment::Drop,
        Treatment::Refuse(429, "TooManyRequests"),
        Treatment::CutReply,
        Treatment::Refuse(408, "RequestTimeout"),
    ];
    let mut turns = faults
        .into_iter()
        .cycle()
        .flat_map(|fault| [fault, Treatment::Pass, Treatment::Pass, Treatment::Pass]);
    bucket.proxy.treat(move |_| turns.next().unwrap());
    bucket.sync(&db);
    db.run(TRADE);
    bucket.sync(&db);
    assert_verifies(&db, &bucket);
}

#[test]
fn a_write_whose_reply_was_lost_is_recognised_as_ours() {
    let (db, bucket) = (Db::new(&format!("{SHOP}; {LARGE}")), Bucket::s3());
    let mut seen = HashSet::new();
    bucket.proxy.treat(move |request| {
        let writes = request.method == "PUT" || request.is("POST", "uploadId");
        if writes && seen.insert(request.target.clone()) { Treatment::LoseReply } else { Treatment::Pass }
    });
    bucket.sync(&db);
    db.run(TRADE);
    bucket.sync(&db);
    let sent = bucket.proxy.take().into_iter().filter(is_commit).count();
    let commits = bucket.command(&["log", &bucket.lake(), "--json"]).run().succeeds().json();
    // The entry that creates the lake is not listed.
    assert_eq!(sent, 1 + commits.as_array().unwrap().len());
    assert_verifies(&db, &bucket);
}

#[test]
fn a_commit_that_arrives_after_its_writer_gave_up_finds_its_files() {
    let (db, bucket) = synced(SHOP);
    db.run(TRADE);
    bucket.proxy.treat(|request| if is_commit(request) { Treatment::Drop } else { Treatment::Pass });
    bucket.syncing(&db).env(IMPATIENT.0, IMPATIENT.1).run().fails_with(&["cannot write", "no answer"]);
    bucket.proxy.heal();
    bucket.proxy.deliver(&bucket.proxy.take().into_iter().rfind(is_commit).unwrap());
    bucket.dump(&[]).assert_is(&db.dump());
    assert_verifies(&db, &bucket);
}

#[test]
fn a_killed_run_is_swept_away_by_the_next() {
    let (db, bucket) = synced(SHOP);
    db.run(TRADE);
    bucket.proxy.take();
    bucket.proxy.treat(|request| if is_commit(request) { Treatment::Hang } else { Treatment::Pass });
    let mut sync = bucket.syncing(&db).spawn();
    sync.wait_until("it committed", |_| bucket.proxy.take().iter().any(is_commit));
    sync.stop("KILL");
    let orphan = change_files(&bucket).pop().unwrap();
    let left = bucket.keys();

    bucket.proxy.heal();
    bucket.sync(&db);
    let keys = bucket.keys();
    let gone: Vec<_> = left.iter().filter(|key| !keys.contains(key)).collect();
    for kind in [&orphan, "deletion_vector_", "/links/", "/transactions/"] {
        assert!(gone.iter().any(|key| key.contains(kind)), "no {kind} among {gone:?}");
    }
    assert!(!keys.iter().any(|key| key.contains("/runs/")), "{keys:?}");
    assert_verifies(&db, &bucket);
}

#[test]
fn a_writer_whose_number_another_has_taken_is_fenced() {
    let (db, bucket) = synced(SHOP);
    bucket.proxy.treat(|request| if is_commit(request) { Treatment::Drop } else { Treatment::Pass });
    bucket.syncing(&db).env(IMPATIENT.0, "1").run().fails_with(&["no answer"]);
    let rival = bucket.proxy.take().into_iter().rfind(is_commit).unwrap();
    db.run(TRADE);
    bucket.proxy.treat(move |request| {
        if is_commit(request) && request.target == rival.target {
            *request = rival.clone();
            return Treatment::LoseReply;
        }
        Treatment::Pass
    });
    let mut sync = bucket.syncing(&db).spawn();
    sync.wait_until("its rival committed", |_| bucket.proxy.take().iter().any(is_commit));
    bucket.proxy.heal();
    sync.wait().fails_with(&["has taken over"]);
    assert_verifies(&db, &bucket);
}

#[test]
fn a_store_that_ignores_create_if_absent_is_refused_before_anything_is_made() {
    let (db, bucket) = (Db::new(SHOP), Bucket::s3());
    for answer in ["200 OK\r\netag: \"1\"", "501 Not Implemented"] {
        bucket.proxy.treat(move |request| match request.header("if-none-match") {
            Some(_) => Treatment::Answer(answer, String::new()),
            None => Treatment::Pass,
        });
        bucket.syncing(&db).run().fails_with(&[&bucket.lake(), "ignores create-if-absent"]);
        assert_eq!((slots(&db), bucket.keys()), ("0".into(), vec![]));
    }
}

#[test]
fn an_outage_is_an_error_and_no_damage() {
    let (_db, bucket) = synced(SHOP);
    bucket.proxy.treat(|request| match request.is("GET", "/base/") {
        true => Treatment::Refuse(503, "SlowDown"),
        false => Treatment::Pass,
    });
    for args in [&["verify", &bucket.lake()][..], &["export", &bucket.lake(), "-"]] {
        let failed = bucket.command(args).env(IMPATIENT.0, IMPATIENT.1).run();
        failed.exits_with(1).says(&["/base/", "503", "SlowDown", "attempt 2"]);
    }
}

#[test]
fn a_signal_ends_a_request_that_hangs() {
    let (db, bucket) = synced(SHOP);
    bucket.proxy.take();
    bucket.proxy.treat(|_| Treatment::Hang);
    let mut sync = bucket.syncing(&db).spawn();
    sync.wait_until("it asked", |_| !bucket.proxy.take().is_empty());
    let signalled = Instant::now();
    sync.stop("TERM").fails_with(&["interrupted"]);
    // Without the signal it would wait for 30 seconds, and then try again.
    assert!(signalled.elapsed() < Duration::from_secs(15));
}

#[test]
fn a_follower_stops_cleanly_and_writes_no_log_in_place_of_one_that_has_gone() {
    let (db, bucket) = synced(SHOP);
    let follow = || bucket.syncing(&db).args(&["--follow", "--interval", "100ms"]).spawn();
    let sync = follow();
    db.run(TRADE);
    wait_until("it caught up", || bucket.dump(&[]) == db.dump());
    sync.stop("TERM").succeeds();

    let mut sync = follow();
    db.run(TRADE);
    wait_until("it caught up", || bucket.dump(&[]) == db.dump());
    bucket.proxy.treat(|request| match request.is("HEAD", "/_pg_arrow/log/") {
        true => Treatment::Refuse(404, "NoSuchKey"),
        false => Treatment::Pass,
    });
    db.run(TRADE);
    sync.wait_until("it noticed", |sync| sync.stderr().contains("has gone"));
}

#[test]
fn a_follower_confirms_from_its_journal_while_the_store_is_down() {
    let (db, bucket, state) = (Db::new(SHOP), Bucket::s3(), Folder::new());
    bucket.sync(&db);
    let args = ["--follow", "--interval=50ms", "--confirm=journal", "--state-dir", state.path()];
    let mut follower = bucket.syncing(&db).args(&args).env(IMPATIENT.0, IMPATIENT.1).spawn();
    db.run(TRADE);
    follower.wait_until("it had committed", |follower| follower.stderr().contains("committed"));
    bucket.proxy.treat(|_| Treatment::Refuse(503, "ServiceUnavailable"));
    db.run("CREATE TABLE meanwhile AS SELECT 1 AS id; ALTER TABLE meanwhile ADD PRIMARY KEY (id)");
    follower.wait_until("it had noticed", |follower| follower.stderr().contains("waiting for the lake"));
    let end = db.value("SELECT pg_logical_emit_message(true, 'test', '')");
    db.wait_for(&format!("SELECT confirmed_flush_lsn > '{end}' FROM pg_replication_slots WHERE database = current_database() AND NOT temporary"));
    bucket.proxy.heal();
    follower.wait_until("it had copied", |follower| follower.stderr().contains("rows copied: 1"));
    follower.stop("TERM").succeeds();
    assert_verifies(&db, &bucket);
}
