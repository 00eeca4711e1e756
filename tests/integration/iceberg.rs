//! Iceberg readers find the source's rows: of every type, through statistics, migrations and older snapshots.

mod catalog;
mod costs;
mod description;
mod foreign;
mod history;
mod repairs;
mod v3;

use serde_json::{Value, json};

use crate::harness::*;
use crate::samples;

#[track_caller]
fn assert_iceberg_rows(db: &Db, lake: &Lake, table: &str) {
    lake.iceberg(table).assert_rows(&db.table(table));
}

/// Evaluates Python in which `t` is PyIceberg's view of the table `t`.
#[track_caller]
fn pyiceberg(lake: &Lake, expression: &str) -> Value {
    python(
        &format!("t = StaticTable.from_metadata(args[0])\n{expression}"),
        &[&lake.join("public/t/_iceberg")],
    )
}

#[test]
fn every_reader_finds_what_postgres_prints_for_every_type() {
    let db = samples::wide();
    let (lake, tables) = (Lake::new(&db), samples::WIDE);
    lake.sync_with(&["-t", "wide*"]);
    db.run(&tables.map(|table| format!("UPDATE {table} SET id = -id WHERE id % 2 = 0;")).concat());
    lake.sync();
    for table in tables {
        assert!(lake.data_files().iter().any(|file| file.contains(&format!("{table}/changes/"))));
        assert_iceberg_rows(&db, &lake, table);
        assert_same_rows(&db, &lake, table);
    }
}

#[test]
fn bounds_are_exact_and_let_a_reader_skip_files() {
    let (db, lake) = synced(
        "CREATE TABLE t (id smallint PRIMARY KEY, big bigint, s text, at timestamp, zoned timestamptz, day date,
                         price numeric(10, 2), wide numeric(30, 10))",
    );
    // A file for each row. The decimals lie where their bounds gain a byte.
    db.run(
        "INSERT INTO t VALUES (1, -5, 'a', '1969-12-31 23:59:59.999999', '2024-01-01 00:00:00.000001Z', '0001-01-01', 1.27, -0.0000000129);
         INSERT INTO t VALUES (2, 9007199254740993, 'é', '2024-01-01', '2024-01-01 00:00:00.000002Z', '2024-01-01', 1.28, 0);
         INSERT INTO t VALUES (3, 7, 'z', '9999-12-31 23:59:59.999999', '1900-01-01Z', '9999-12-31', -1.28, 12345678901234567890.0000000002);
         INSERT INTO t (id) VALUES (4)",
    );
    lake.sync_with(&["--batch-rows", "1"]);
    for filter in [
        "id = 2",
        "big > 9007199254740992",
        "big < 0",
        "s > 'z'",
        "s IS NULL",
        "\"at\" < '1970-01-01T00:00:00'",
        "\"at\" > '9999-12-31T23:59:59.999998'",
        "zoned = '2024-01-01T00:00:00.000001+00:00'",
        "day <= '2024-01-01'",
        "price = 1.28",
        "price < 1.28",
        "wide < 0.0000000000",
        "wide >= 12345678901234567890.0000000002",
    ] {
        let scan = format!("scan = t.scan(row_filter={})", json!(filter));
        let found = pyiceberg(
            &lake,
            &format!("{scan}\n[len(scan.plan_files()), sorted(scan.to_arrow()['id'].to_pylist())]"),
        );
        let expected =
            format!("SELECT json_build_array(count(*), json_agg(id ORDER BY id)) FROM t WHERE {filter}");
        assert_eq!(found, db.value(&expected).parse::<Value>().unwrap(), "{filter}");
    }
}

#[test]
fn every_snapshot_keeps_its_own_columns_and_rows_through_migrations() {
    let (db, lake) = synced(
        "CREATE TYPE pair AS (x int, y text[]);
         CREATE TABLE t (id int, k int, a int, p pair, b text, n numeric(8, 2), PRIMARY KEY (id, k)) PARTITION BY LIST (k);
         CREATE TABLE p1 PARTITION OF t FOR VALUES IN (1);
         INSERT INTO t SELECT i, 1, -i, (i, ARRAY['y' || i])::pair, 'b' || i, i FROM generate_series(1, 30) i",
    );
    let steps = [
        "ALTER TABLE t ADD c interval",
        "ALTER TABLE t DROP a",
        "ALTER TABLE t ADD a int8range DEFAULT '[1,5)'",
        // The columns' ids have gaps by now, and this base is of one partition.
        "CREATE TABLE p2 (LIKE t INCLUDING ALL); INSERT INTO p2 SELECT id, 2, p, b, n, '1 day', a FROM t;
         ALTER TABLE t ATTACH PARTITION p2 FOR VALUES IN (2)",
        "ALTER TABLE t RENAME b TO x; ALTER TABLE t RENAME c TO b; ALTER TABLE t RENAME x TO c",
        "ALTER TABLE t ALTER n TYPE numeric(20, 2)",
        "ALTER TABLE t ALTER id TYPE bigint, ALTER c TYPE int USING length(c)",
        "ALTER TYPE pair ADD ATTRIBUTE z date",
        "TRUNCATE t",
    ];
    let mut history = vec![(1, db.table("t"))];
    for (step, n) in steps.iter().zip(1..) {
        db.run(&format!("{step}; DELETE FROM t WHERE id = {n}; UPDATE t SET n = n + 1 WHERE id = {n} + 10"));
        lake.sync();
        let (snapshot, rows) =
            (lake.status()["tables"][0]["iceberg_snapshot_id"].as_u64().unwrap(), db.table("t"));
        lake.iceberg("t").assert_rows(&rows);
        history.push((snapshot, rows));
    }
    for (snapshot, rows) in history.iter().step_by(2) {
        lake.iceberg("t").at_version(*snapshot).assert_rows(rows);
    }
    // An id means one thing for good, or a type that the specification lets it widen to.
    let retyped = "
fields = {(id, type(s.find_type(id)).__name__) for s in t.schemas().values() for id in s._lazy_id_to_field}
sorted(kind for id, kind in fields if sum(id == other for other, _ in fields) > 1)";
    assert_eq!(pyiceberg(&lake, retyped), json!(["IntegerType", "LongType"]));
    lake.command("verify", &[]).run().succeeds();
}

#[test]
fn status_gives_the_versions_that_belong_together() {
    let (db, lake) = synced(
        "CREATE TABLE t (id int PRIMARY KEY, n int); CREATE TABLE u (LIKE t INCLUDING ALL);
         INSERT INTO t VALUES (1, 0), (2, 0); INSERT INTO u TABLE t",
    );
    let transfer = "BEGIN; UPDATE t SET n = n - 1 WHERE id = 1; UPDATE u SET n = n + 1 WHERE id = 2; COMMIT;";
    db.run(&format!("UPDATE t SET n = 5; {transfer}"));
    lake.sync_with(&["--batch-rows", "1"]);
    let (status, then) = (lake.status(), ["t", "u"].map(|table| db.table(table)));
    let last_change = lake.commits().into_iter().rfind(|commit| commit["changes"] != 0).unwrap();
    db.run(transfer);
    lake.sync();
    for (table, rows) in status["tables"].as_array().unwrap().iter().zip(&then) {
        let [folder, metadata] =
            ["path", "iceberg_metadata"].map(|key| lake.join(table[key].as_str().unwrap()));
        let [delta, iceberg] =
            ["delta_version", "iceberg_snapshot_id"].map(|key| table[key].as_u64().unwrap());
        Data::delta(&folder).at_version(delta).assert_rows(rows);
        Data::iceberg(&metadata).assert_rows(rows);
        let positions = format!(
            "[list(deltalake.DeltaTable(args[0]).history())[1]['pg_arrow.lsn'],
              StaticTable.from_metadata(args[0] + '/_iceberg').snapshot_by_id({iceberg}).summary['pg_arrow.lsn']]"
        );
        assert_eq!(python(&positions, &[&folder]), json!([last_change["position"], last_change["position"]]));
    }
}
