//! How many requests and bytes the work takes.

use super::{LARGE, SHOP, assert_verifies, synced};
use crate::harness::{Bucket, Request};

fn requests_of(bucket: &Bucket, work: impl FnOnce()) -> Vec<Request> {
    bucket.proxy.take();
    work();
    bucket.proxy.take()
}

fn shown(requests: &[Request]) -> String {
    requests
        .iter()
        .map(|request| format!("\n{} {} {}", request.method, request.target, request.replied))
        .collect()
}

#[test]
fn a_commit_that_touches_one_table_costs_the_same_among_ten_and_among_a_hundred() {
    let cost = |tables: u32| {
        let others = format!(
            "SELECT format('CREATE TABLE t%s (id int PRIMARY KEY)', i) FROM generate_series(2, {tables}) i \\gexec"
        );
        let (db, bucket) = synced(&format!("{SHOP}; {others}"));
        bucket.sync(&db);
        db.run("UPDATE t SET n = 1 WHERE id = 1");
        let requests = requests_of(&bucket, || drop(bucket.sync(&db)));
        bucket.dump(&["-t", "t"]).assert_is(&db.dump().only(&["public.t"]));
        // The first copy may have taken one commit or several.
        requests.into_iter().filter(|request| !request.is("GET", "/_pg_arrow/log/")).collect::<Vec<_>>()
    };
    let (few, many) = (cost(10), cost(100));
    // The tables that a run checks by chance may or may not include this one.
    assert!(many.len() <= few.len() + 8, "{}\n{}", shown(&few), shown(&many));
}

#[test]
fn a_table_that_changes_gets_its_deleted_metadata_back_however_many_there_are() {
    let (db, bucket) = synced(
        "SELECT format('CREATE TABLE t%s (id int PRIMARY KEY)', i) FROM generate_series(1, 12) i \\gexec",
    );
    bucket.sync(&db);
    for table in 1..=12 {
        bucket.remove(&format!("lake/public/t{table}/_delta_log"));
        bucket.remove(&format!("lake/public/t{table}/_iceberg"));
    }
    db.run("SELECT format('INSERT INTO t%s VALUES (1)', i) FROM generate_series(1, 12) i \\gexec");
    bucket.sync(&db);
    bucket.command(&["verify", &bucket.lake()]).run().succeeds();
}

#[test]
fn opening_a_lake_reads_only_what_follows_its_checkpoint() {
    let (db, bucket) = synced("CREATE TABLE t (id int PRIMARY KEY)");
    db.run("SELECT format('INSERT INTO t VALUES (%s)', i) FROM generate_series(1, 105) i \\gexec");
    bucket.syncing(&db).args(&["--batch-rows", "1", "--formats", "delta"]).run().succeeds();
    let mut commits = 0;
    let requests = requests_of(&bucket, || {
        commits = bucket.command(&["status", &bucket.lake(), "--json"]).run().succeeds().json()["version"]
            .as_u64()
            .unwrap() as usize;
    });
    assert!(commits > 105 && requests.len() <= 5 + commits - 100, "{commits}{}", shown(&requests));
    let listing = requests.iter().find(|request| request.is("GET", "%2Flog%2F")).unwrap();
    assert!(listing.target.contains("start-after="), "{}", listing.target);
}

#[test]
fn a_lookup_fetches_keys_and_a_few_rows_fetch_their_pages_in_few_requests() {
    let (db, bucket) = synced(LARGE);
    let base_reads = |work: &dyn Fn()| {
        let mut requests = requests_of(&bucket, work);
        requests.retain(|request| request.is("GET", "/base/"));
        (requests.len(), requests.iter().map(|request| request.replied).sum::<usize>(), shown(&requests))
    };
    let position =
        bucket.command(&["status", &bucket.lake(), "--json"]).run().succeeds().json()["position"].take();
    let size = bucket
        .keys()
        .iter()
        .filter(|key| key.contains("/base/"))
        .map(|key| bucket.read(key).len())
        .sum::<usize>();

    db.run("UPDATE large SET n = 1 WHERE id IN (1, 19000)");
    let (count, bytes, all) = base_reads(&|| drop(bucket.sync(&db)));
    assert!(count <= 4 && bytes < size / 50, "{all}");

    let (count, bytes, all) = base_reads(&|| {
        let args = [
            "changes",
            &bucket.lake(),
            "-",
            "--before",
            "--format",
            "jsonl",
            "--from",
            position.as_str().unwrap(),
        ];
        let noise = db.value("SELECT encode(noise, 'hex') FROM large WHERE id = 19000");
        assert_eq!(bucket.command(&args).run().succeeds().stdout.matches(&noise).count(), 2);
    });
    assert!(count <= 8 && bytes < size / 2, "{all}");

    let (count, bytes, all) =
        base_reads(&|| drop(bucket.command(&["export", &bucket.lake(), "-"]).run().succeeds()));
    assert!(count <= 4 && bytes < size * 11 / 10, "{all}");
    assert_verifies(&db, &bucket);
}
