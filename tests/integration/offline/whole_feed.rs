//! Every change in the WAL is in the feed, whatever then becomes of its table.

use super::{Archived, assert_replays, changes, ops};
use crate::harness::*;

#[test]
fn changes_come_before_the_reload_rename_or_drop_that_follows_them() {
    let cases = [
        ("retyped", "ALTER TABLE retyped ALTER n TYPE bigint", "I2 U2 D1 T R2"),
        ("widened", "ALTER TABLE widened ADD c int DEFAULT 5; UPDATE widened SET c = 6", "I2 U2 D1 T R2"),
        ("renamed", "ALTER TABLE renamed RENAME TO other", "I2 U2 D1"),
        ("dropped", "DROP TABLE dropped", "I2 U2 D1"),
        ("renewed", "DROP TABLE renewed; CREATE TABLE renewed AS SELECT 3 AS id, 0 AS n", "I2 U2 D1 T I3"),
    ];
    for ending in ["", "COMMIT; BEGIN;"] {
        let db = Db::private("");
        for (table, ..) in cases {
            db.run(&format!(
                "CREATE TABLE {table} (id int PRIMARY KEY, n int); INSERT INTO {table} VALUES (1, 1)"
            ));
        }
        let source = Archived::of(db);
        let (db, lake) = (&source.db, source.lake());
        lake.sync();
        let from = lake.position();
        for (table, migration, _) in cases {
            db.commit(&format!(
                "INSERT INTO {table} VALUES (2, 2); UPDATE {table} SET n = 7 WHERE id = 2;
                 DELETE FROM {table} WHERE id = 1; {ending} {migration}"
            ));
        }
        source.catch_up(&[]);
        lake.sync();
        for feed in [source.archive.path(), lake.path()] {
            for (table, _, expected) in cases {
                let rows = changes(feed, table, &["--from", &from]);
                assert_eq!(ops(&rows), expected, "{table} in {feed}, with {ending:?}");
                assert_eq!(rows[1]["n"], 7);
                assert!(rows.is_sorted_by_key(|row| (row["_lsn"].as_i64(), row["_seq"].as_i64())));
            }
        }
        ["retyped", "widened", "other", "renewed"]
            .iter()
            .for_each(|table| assert_same_rows(db, &lake, table));
        lake.command("verify", &[]).run().succeeds();
    }
}

#[test]
fn changes_to_a_partition_come_before_its_removal_in_the_same_transaction() {
    let db = Db::private("CREATE TABLE p (id int PRIMARY KEY, body text) PARTITION BY RANGE (id)");
    for n in 1..=5 {
        db.run(&format!(
            "CREATE TABLE p{n} PARTITION OF p FOR VALUES FROM ({n}0) TO ({n}9);
             INSERT INTO p VALUES ({n}0, incompressible(5000))"
        ));
    }
    let source = Archived::of(db);
    let (db, lake) = (&source.db, source.lake());
    lake.sync_with(&["-t", "p"]);
    let from = lake.position();
    let insert = |id: u32| format!("INSERT INTO p VALUES ({id}, incompressible(5000))");
    db.commit(&format!("{}; DROP TABLE p1", insert(11)));
    db.commit(&format!("{}; ALTER TABLE p DETACH PARTITION p2", insert(21)));
    db.commit(&format!("{}; TRUNCATE p3; {}; TRUNCATE p3; {}", insert(31), insert(32), insert(33)));
    db.commit("ALTER TABLE p DETACH PARTITION p4; DELETE FROM p4");
    db.commit(&format!("{}; ALTER TABLE p DETACH PARTITION p5; DELETE FROM p5", insert(51)));
    source.catch_up(&[]);
    lake.sync();
    assert_same_rows(db, &lake, "p");
    assert_replays(db, source.archive.path(), "p");
    for feed in [source.archive.path(), lake.path()] {
        let given = ops(&changes(feed, "p", &["--from", &from]));
        assert!(given.starts_with("I11 D10 D11 I21 D20 D21 I31 D30 D31 I32 D32 I33 D40 I51 "), "{given}");
        assert!(given.ends_with(" T R33"), "{given}");
    }
}

#[test]
fn a_table_that_comes_and_goes_within_the_range_has_its_changes() {
    let source = Archived::of(Db::private("CREATE TABLE t (id int)"));
    source.db.run("CREATE TABLE brief (id int PRIMARY KEY); INSERT INTO brief VALUES (1); DELETE FROM brief; DROP TABLE brief");
    source.catch_up(&[]);
    assert_eq!(ops(&changes(source.archive.path(), "brief", &[])), "I1 D1");
    let out = Folder::new();
    pg_arrow(&["changes", source.archive.path(), out.path(), "--format=csv"]).run().succeeds();
    assert_eq!(out.read("public.brief.csv").lines().count(), 3);

    source.db.run("CREATE UNLOGGED TABLE scratch AS SELECT 1 AS id; DROP TABLE scratch");
    source.catch_up(&[]);
    let all = || pg_arrow(&["changes", source.archive.path(), Folder::new().path()]);
    all().run().succeeds().says(&["public.scratch", "unlogged"]);
}

#[test]
fn a_truncation_before_the_range_in_a_transaction_that_ends_in_it_is_one() {
    let source = Archived::of(Db::private("CREATE TABLE t (id int PRIMARY KEY)"));
    let mut open = source.db.session();
    open.run("BEGIN; INSERT INTO t VALUES (1); TRUNCATE t; INSERT INTO t VALUES (2)");
    let from = source.db.lsn();
    open.run("COMMIT");
    source.catch_up(&[]);
    assert_eq!(ops(&changes(source.archive.path(), "t", &["--from", &from])), "I1 T I2");
}

#[test]
fn a_transaction_that_was_open_through_the_last_base_is_read_from_the_one_before() {
    let source = Archived::of(Db::private("CREATE TABLE t (id int PRIMARY KEY, n int)"));
    let lake = source.lake();
    let mut open = source.db.session();
    open.run(
        "BEGIN; INSERT INTO t VALUES (1), (2); UPDATE t SET n = 1 WHERE id = 1; DELETE FROM t WHERE id = 2",
    );
    source.catch_up(&["--new-base"]);
    lake.sync();
    let from = lake.position();
    open.run("COMMIT");
    source.catch_up(&[]);
    assert!(!lake.sync().stderr.contains("began before the base"));
    for feed in [source.archive.path(), lake.path()] {
        assert_eq!(ops(&changes(feed, "t", &["--from", &from])), "I1 I2 U1 D2");
    }
}

#[test]
fn changes_keep_their_values_when_their_column_gets_another_type() {
    let source = Archived::of(Db::private("CREATE TABLE t (id text PRIMARY KEY, n text)"));
    source.db.run("INSERT INTO t VALUES ('1', 'many'); UPDATE t SET n = '5'");
    source.db.run("ALTER TABLE t ALTER id TYPE int USING id::int, ALTER n TYPE int USING n::int");
    source.catch_up(&[]);
    let rows = changes(source.archive.path(), "t", &[]);
    assert_eq!(ops(&rows), "I1 U1 T R1");
    assert!(rows[0]["n"].is_null() && rows[0]["_rescued"].to_string().contains("many"), "{rows:?}");
    assert_eq!(rows[1]["n"], 5);
}

#[test]
fn a_numeric_is_a_decimal_that_widens() {
    let source = Archived::of(Db::private(
        "CREATE TABLE t (id int PRIMARY KEY, total numeric); INSERT INTO t VALUES (1, 999.99), (2, 1500)",
    ));
    let (db, lake) = (&source.db, source.lake());
    lake.sync();
    for value in ["0.123456789012", "1e50"] {
        db.run(&format!("UPDATE t SET total = {value} WHERE id = 1"));
        source.catch_up(&[]);
        lake.sync();
        let out = Folder::new();
        for (at, (command, feed)) in
            [("export", lake.path()), ("export", source.archive.path()), ("changes", source.archive.path())]
                .iter()
                .enumerate()
        {
            let file = out.join(&format!("{at}.parquet"));
            pg_arrow(&[command, feed, &file]).run().succeeds();
            let exact = db.value("SELECT total FROM t WHERE id = 1");
            let found = duckdb_value(&format!(
                "SELECT min(typeof(total)) FROM '{file}' WHERE id = 1 AND total::varchar = '{exact}'"
            ));
            assert_eq!(found, if value == "1e50" { "VARCHAR" } else { "DECIMAL(38,12)" }, "{command} {feed}");
        }
    }
}
