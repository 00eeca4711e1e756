//! Files are merged by themselves and on request, and neither rows nor history show it.

use serde_json::Value;

use crate::harness::*;

pub const TABLES: &str = "
    CREATE TABLE t (id int PRIMARY KEY, n int, body text);
    INSERT INTO t SELECT id * 7919 % 1000, 0, incompressible(CASE id WHEN 1 THEN 9000 ELSE 9 END) FROM generate_series(1, 300) AS id;
    CREATE TABLE twins (n int); ALTER TABLE twins REPLICA IDENTITY FULL;
    CREATE TABLE parts (id int PRIMARY KEY, n numeric(3)) PARTITION BY HASH (id);
    CREATE TABLE even PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE odd PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1)";

pub fn step(round: u32) -> String {
    format!(
        "INSERT INTO t VALUES (2000 - {round}, 0, 'new'); UPDATE t SET n = {round} WHERE id % 17 = {round} % 17 OR id = 919;
         DELETE FROM t WHERE id = {round} * 31; INSERT INTO twins VALUES ({round} % 3), ({round} % 3);
         DELETE FROM twins WHERE ctid = (SELECT min(ctid) FROM twins);
         INSERT INTO parts VALUES (2 * {round}, 'NaN'), (2 * {round} + 1, 1); UPDATE parts SET n = 2 WHERE id = {round}"
    )
}

fn files(lake: &Lake, table: &str) -> u64 {
    let tables = lake.status()["tables"].as_array().unwrap().clone();
    tables.iter().find(|status| status["name"] == table).unwrap()["files"].as_u64().unwrap()
}

pub fn feed(lake: &Lake, args: &[&str]) -> String {
    lake.command("changes", &["-", "--format=jsonl", "--before", "-t", "t"])
        .args(args)
        .run()
        .succeeds()
        .stdout
}

#[test]
fn syncs_merge_their_files_and_every_transaction_stays_readable() {
    let (db, lake) = synced(TABLES);
    let (mut history, mut windows, mut from) = (Vec::new(), feed(&lake, &[]), lake.position());
    for round in 0..24 {
        history.push((db.commit(&step(2 * round)), db.dump()));
        history.push((db.commit(&step(2 * round + 1)), db.dump()));
        lake.sync();
        windows += &feed(&lake, &["--from", &std::mem::replace(&mut from, lake.position())]);
    }
    assert!(files(&lake, "public.t") <= 9 && files(&lake, "public.parts") <= 18, "{}", lake.status());
    for table in ["t", "twins", "parts"] {
        assert_same_rows(&db, &lake, table);
        Data::iceberg(&format!("{}/_iceberg", lake.table(table)))
            .assert_rows(&db.rows(&format!("TABLE {table}")));
    }
    let before = lake.data_files().len();
    lake.sync().says(&["nothing new"]);
    assert_eq!(lake.data_files().len(), before);

    lake.command("compact", &[]).run().succeeds().prints(&["into 4 files"]);
    lake.command("compact", &[]).run().succeeds().prints(&["nothing to merge"]);
    history.iter().for_each(|(xid, dump)| lake.dump_at(&format!("xid:{xid}")).assert_is(dump));
    assert_eq!(feed(&lake, &[]), windows);
    db.commit(&step(50));
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
}

#[test]
fn a_large_merge_is_ordered_by_key_split_at_the_size_and_rid_of_dead_rows() {
    let db = Db::new(
        "CREATE TABLE t (id text PRIMARY KEY, body text);
         INSERT INTO t SELECT md5(n::text), repeat(md5((-n)::text), 16) FROM generate_series(1, 80000) AS n",
    );
    let lake = Lake::new(&db);
    lake.sync();
    db.run("DELETE FROM t WHERE id LIKE '%0' OR id LIKE '%1' OR id LIKE '%2'");
    lake.sync_with(&["--max-file-size=1MB"]);
    let old = lake.data_files();
    let report: Value = lake.command("compact", &["--json"]).run().succeeds().json();
    let new: Vec<_> = lake
        .data_files()
        .into_iter()
        .filter(|file| !old.contains(file))
        .map(|file| lake.join(&file))
        .collect();
    assert!(
        new.len() > 1
            && report["files_after"] == new.len()
            && new.iter().all(|file| std::fs::metadata(file).unwrap().len() <= 1_000_000)
    );
    assert_eq!(
        duckdb(&format!("SELECT id FROM read_parquet({new:?})").replace('"', "'")),
        db.query("SELECT id FROM t ORDER BY id")
    );
    db.run("UPDATE t SET body = 'new' WHERE id LIKE '%ff'");
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
}

#[test]
fn rows_that_die_during_a_merge_stay_dead_whoever_commits_first() {
    let bank = Bank::open();
    let lake = Lake::new(&bank.db);
    lake.sync();
    let mut follower = lake.spawn_sync(&["--follow", "--interval=20ms"]);
    for _ in 0..3 {
        bank.while_busy(std::time::Duration::from_secs(2), || {
            for _ in 0..4 {
                lake.command("compact", &[]).run().succeeds();
                bank.audit(&lake.dump());
            }
        });
    }
    follower.wait_until("it had every transfer", |_| lake.transactions().len() as i64 == bank.transfers());
    follower.stop("TERM").succeeds();
    for (number, transaction) in (1..).zip(lake.transactions()).step_by(13) {
        assert_eq!(bank.audit(&lake.dump_at(transaction["lsn"].as_str().unwrap())), number);
    }
    assert_same_rows(&bank.db, &lake, "accounts");
    pg_arrow(&["verify", &bank.db.url(), lake.path()]).run().succeeds();
}

#[test]
fn the_state_does_not_grow_with_history_and_old_points_need_no_checkpoint() {
    let (db, lake) = synced("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)");
    db.run(&"UPDATE t SET n = n + 1;".repeat(320));
    lake.sync_with(&["--batch-rows=1", "--formats=delta"]);
    let checkpoints: Vec<_> =
        lake.files().into_iter().filter(|file| file.contains("/checkpoints/")).collect();
    let sizes: Vec<_> = checkpoints.iter().map(|file| lake.read(file).len()).collect();
    assert!(
        checkpoints.len() <= 5 && sizes.iter().all(|&size| size < sizes[0] * 11 / 10),
        "{checkpoints:?} {sizes:?}"
    );
    let transactions = lake.transactions();
    for with_checkpoints in [true, false] {
        for at in [0, 96, 97, 98, 99, 200, 319] {
            let points = [
                format!("xid:{}", transactions[at]["xid"]),
                transactions[at]["time"].as_str().unwrap().into(),
            ];
            points
                .iter()
                .for_each(|point| assert_eq!(lake.dump_at(point).numbers("public.t", "n"), [at as i64 + 1]));
        }
        checkpoints
            .iter()
            .filter(|_| with_checkpoints)
            .for_each(|file| std::fs::remove_file(lake.join(file)).unwrap());
    }
}

#[test]
fn a_compaction_killed_at_any_step_changes_nothing_and_leaves_nothing() {
    let (db, lake) = synced("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (0)");
    let disk = Disk::under(&[lake.path()]);
    for step in 1.. {
        db.run(&format!("INSERT INTO t VALUES ({step})"));
        disk.serve(pg_arrow(&["sync", &db.url(), lake.path(), "--formats=delta"])).run().succeeds();
        disk.kill_at_step(lake.path(), step);
        let ended = disk.serve(lake.command("compact", &[])).run();
        disk.heal();
        disk.lose_power();
        assert_same_tables(&db, &lake);
        if ended.code == Some(0) {
            assert!(step > 8);
            break;
        }
    }
    assert_same_rows(&db, &lake, "t");
    let checked = pg_arrow(&["verify", &db.url(), lake.path(), "--json"]).run().succeeds().json();
    let stored = lake
        .files()
        .iter()
        .filter(|file| {
            file.ends_with(".parquet") && !file.contains("_delta_log") && !file.contains("_iceberg")
        })
        .count();
    assert_eq!(checked["files"], stored);
}

#[test]
fn net_changes_without_a_key_cancel_across_a_merge() {
    let (db, lake) =
        synced("CREATE TABLE t (n int); ALTER TABLE t REPLICA IDENTITY FULL; INSERT INTO t VALUES (1)");
    let from = lake.position();
    db.run("INSERT INTO t VALUES (2), (2), (3), (4)");
    lake.sync();
    lake.command("compact", &[]).run().succeeds().prints(&["into 1 file"]);
    db.run("DELETE FROM t WHERE n IN (1, 2); UPDATE t SET n = n WHERE n = 3; UPDATE t SET n = 5 WHERE n = 4");
    lake.sync();
    let change =
        |line: &str| serde_json::from_str::<Value>(line).map(|row| format!("{} {}", row["_op"], row["n"]));
    let net: Vec<_> =
        feed(&lake, &["--net", "--from", &from]).lines().map(|line| change(line).unwrap()).collect();
    assert_eq!(net, [r#""D" 1"#, r#""I" 3"#, r#""I" 5"#]);
}

#[test]
fn a_moved_lake_is_compacted_and_expired_where_it_now_is() {
    let (db, lake) = synced("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    db.run("INSERT INTO t VALUES (2)");
    lake.sync();
    let elsewhere = Folder::new();
    let moved = elsewhere.join("lake");
    std::fs::rename(lake.path(), &moved).unwrap();
    pg_arrow(&["compact", &moved]).run().succeeds().prints(&["into 1 file"]);
    pg_arrow(&["expire", &moved, "--keep=0s"]).run().succeeds();
    Data::iceberg(&format!("{moved}/public/t/_iceberg")).assert_rows(&db.rows("TABLE t"));
    pg_arrow(&["verify", &db.url(), &moved]).run().succeeds();
}
