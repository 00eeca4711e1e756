//! The cache that finds rows by their keys saves reading, and is never needed.

use crate::harness::*;

const TABLE: &str = "
    CREATE TABLE t (id uuid PRIMARY KEY, n int, body text);
    INSERT INTO t SELECT md5(n::text)::uuid, 0, md5((-n)::text) || md5((n / 2.0)::text) FROM generate_series(1, 40000) n";

fn scatter(db: &Db, round: u32) {
    let id = format!("md5((n * 397 + {round})::text)::uuid");
    db.run(&format!("UPDATE t SET n = {round} WHERE id IN (SELECT {id} FROM generate_series(1, 50) n)"));
}

#[test]
fn a_damaged_or_deleted_index_changes_no_result_and_goes_with_its_file() {
    let (db, lake) = synced(TABLE);
    let indexes = || {
        lake.files()
            .into_iter()
            .filter(|file| file.starts_with("_pg_arrow/keys/"))
            .map(|file| lake.join(&file))
    };
    let damages: [fn(&mut Vec<u8>); 4] = [
        |_| {},
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes[16..].fill(0xFF),
        // Each entry then names another row.
        |bytes| bytes.rchunks_exact_mut(16).take(16_000).for_each(|entry| entry[8] ^= 1),
    ];
    for (round, damage) in (1..).zip(damages) {
        assert!(indexes().count() > 0);
        for index in indexes() {
            let mut bytes = std::fs::read(&index).unwrap();
            damage(&mut bytes);
            std::fs::write(index, bytes).unwrap();
        }
        for round in [2 * round, 2 * round + 1] {
            scatter(&db, round);
            assert!(!lake.sync().stderr.contains("copied"));
        }
    }
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
    db.run("TRUNCATE t");
    lake.sync();
    assert_eq!(indexes().count(), 0);
}

#[test]
fn integer_keys_get_an_index_only_in_a_run_that_keeps_reading_them() {
    let (db, lake) = synced(
        "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT generate_series(1, 40000), 0",
    );
    let update = |round: u32| format!("UPDATE t SET n = {round} WHERE id % 800 = {round};");
    let has_index = || lake.files().iter().any(|file| file.starts_with("_pg_arrow/keys/"));
    db.run(&update(1));
    lake.sync();
    assert!(!has_index());
    db.run(&(2..9).map(update).collect::<String>());
    assert_eq!(lake.sync_with(&["--batch-rows=1", "--json"]).json()["rows_copied"], 0);
    assert!(has_index());
    assert_same_tables(&db, &lake);
}

#[test]
fn in_a_bucket_the_key_column_is_fetched_once_and_then_not_at_all() {
    let (db, bucket, state) = (Db::new(TABLE), Bucket::s3(), Folder::new());
    let fetched = |round: u32| {
        scatter(&db, round);
        bucket.proxy.take();
        bucket.syncing(&db).args(&["--state-dir", state.path()]).run().succeeds();
        bucket
            .proxy
            .take()
            .iter()
            .filter(|request| request.is("GET", "/base/"))
            .map(|request| request.replied)
            .sum()
    };
    let [_, cold, warm]: [usize; 3] = [0, 1, 2].map(fetched);
    let size: usize =
        bucket.keys().iter().filter(|key| key.contains("/base/")).map(|key| bucket.read(key).len()).sum();
    assert!(cold < size / 2 && warm < cold / 10, "{size} {cold} {warm}");
    bucket.dump(&[]).assert_is(&db.dump());
}
