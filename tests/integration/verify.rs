//! `verify SOURCE LAKE`: it passes what is equal, and names what is not.

mod archives;
mod damage;
pub mod forge;
mod live;

use std::sync::Arc;

use arrow_array::{Date32Array, Int32Array, StringArray};
use serde_json::{Value, json};

use crate::harness::{Db, Folder, Lake, Output, on_every_version, on_versions_from, pg_arrow, synced};
use crate::samples;

fn verify(db: &Db, lake: &Lake, args: &[&str]) -> Output {
    pg_arrow(&["verify", &db.url()]).args(args).args(&[lake.path()]).run()
}

#[track_caller]
fn report(db: &Db, lake: &Lake, code: i32) -> Value {
    let report = verify(db, lake, &["--json"]).exits_with(code).json();
    assert_eq!((&report["ok"], &report["damage"]), (&json!(code == 0), &json!([])));
    report
}

#[track_caller]
fn table<'a>(report: &'a Value, name: &str) -> &'a Value {
    report["tables"]
        .as_array()
        .unwrap()
        .iter()
        .find(|table| table["name"] == format!("public.{name}"))
        .unwrap()
}

/// Changed, missing and extra rows.
fn totals(table: &Value) -> [u64; 3] {
    ["changed", "missing", "extra"].map(|name| table[name].as_u64().unwrap())
}

/// Commits `sql` with no table in any publication, and leaves the catalog as it was.
pub fn behind_the_slots_back(db: &Db, sql: &str) {
    db.run(&format!(
        "BEGIN;
         CREATE TEMP TABLE listed AS SELECT * FROM pg_publication_rel;
         DELETE FROM pg_publication_rel;
         COMMIT;
         {sql};
         INSERT INTO pg_publication_rel SELECT * FROM listed"
    ));
}

#[test]
fn every_kind_of_value_compares_equal_from_the_base_and_from_the_stream() {
    let rows = r#"
        INSERT INTO t VALUES
        (DEFAULT, true, 1.5, 1e23, 12.30, 1.500, -1234567.89, E'a\tb\nc\\d\r\b\f\x0b\x01é', 'x', '\x005c', '2024-02-29',
         '2024-01-01 01:02:03.5+02', '1 year -3 days 04:05:06', '{{1,NULL},{2,3}}', '{"a b","\\N",NULL}', '[1,5)', ROW('a "b"', 2),
         '{"a": [1, 2.0]}', '10.0.0.0/8', 'sad', (-100)::"char", '24:00'),
        (DEFAULT, false, 'NaN', '-0', 'NaN', 'Infinity', 0, '\N', '', '', 'infinity', '0044-03-15 BC', '0', '{1}', '[0:0]={a}',
         'empty', ROW(NULL, NULL), 'null', '::1', 'ok', 'a', '00:00');
        INSERT INTO t DEFAULT VALUES"#;
    on_every_version(|_| {
        let (db, lake) = synced(&format!(
            r#"CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE TYPE pair AS (a text, b int);
               CREATE TABLE t (id serial PRIMARY KEY, b bool, f float4, d float8, n numeric(9,2), u numeric, m money, place text,
                   c char(3), y bytea, day date, at timestamptz, i interval, a int[][], s text[], r int4range, p pair,
                   j jsonb, net inet, e mood, ch "char", "_rescued" time);
               CREATE TABLE empty (id int PRIMARY KEY); {rows}"#
        ));
        db.run(&format!("{rows}; CREATE TABLE shapes (id int PRIMARY KEY, b box[]); INSERT INTO shapes VALUES (1, ARRAY[box '(1,1),(0,0)'])"));
        db.run(&format!(
            "ALTER DATABASE {0} SET DateStyle = 'German'; ALTER DATABASE {0} SET TimeZone = 'Asia/Tokyo'",
            db.name()
        ));
        let report = report(&db, &lake, 0);
        assert_eq!(table(&report, "t")["lake_rows"], 6);
        assert_eq!(table(&report, "shapes")["lake_rows"], 1);
        assert_eq!(table(&report, "empty")["result"], "equal");
        db.wait_for("SELECT count(*) = 1 FROM pg_replication_slots WHERE database = current_database()");
    });
}

#[test]
fn the_samples_of_every_type_print_as_postgresql_prints_them() {
    let db = samples::filled();
    let lake = Lake::new(&db);
    lake.sync_with(&["-T", "maker.*"]);
    verify(&db, &lake, &[]).succeeds().prints(&[&format!("{} tables equal", samples::tables(&db).len())]);
}

#[test]
fn rows_changed_behind_the_slots_back_are_named_by_key_and_column() {
    let (db, lake) = synced(
        "CREATE TABLE t (note text, a int, n int, b text, PRIMARY KEY (b, a));
         INSERT INTO t SELECT 'same', i, i, 'k' FROM generate_series(1, 100) i;
         CREATE TABLE other (id int PRIMARY KEY); INSERT INTO other VALUES (1)",
    );
    behind_the_slots_back(
        &db,
        r"UPDATE t SET note = E'two\nlines', n = NULL WHERE a = 7; DELETE FROM t WHERE a = 8; INSERT INTO t VALUES ('', 101, 0, 'k')",
    );
    let report = report(&db, &lake, 3);
    assert_eq!(table(&report, "other")["result"], "equal");
    assert_eq!(totals(table(&report, "t")), [1, 1, 1]);
    let columns = json!([
        {"name": "note", "source": "two\nlines", "lake": "same"},
        {"name": "n", "source": null, "lake": "7"},
    ]);
    assert_eq!(
        table(&report, "t")["examples"],
        json!([
            {"kind": "extra", "key": {"a": "8", "b": "k"}, "rows": 1, "columns": []},
            {"kind": "changed", "key": {"a": "7", "b": "k"}, "rows": 1, "columns": columns},
            {"kind": "missing", "key": {"a": "101", "b": "k"}, "rows": 1, "columns": []},
        ])
    );
    verify(&db, &lake, &[]).exits_with(3).prints(&[
        "public.t differs: 1 changed, 1 missing from the lake, 1 only in the lake",
        "a = '7', b = 'k': changed",
        "n: NULL in the source, '7' in the lake",
    ]);
    let folder = Folder::new();
    verify(&db, &lake, &["--config", &folder.write("verify.toml", "table = ['other']")]).succeeds();
    verify(&db, &lake, &["-T", "t"]).succeeds().prints(&["1 table equal"]);
    verify(&db, &lake, &["-t", "othre"]).exits_with(1).says(&["Did you mean"]);
}

#[test]
fn many_differences_are_all_counted_and_a_few_are_shown() {
    let (db, lake) = synced(
        "CREATE TABLE t (id int PRIMARY KEY, body text); INSERT INTO t SELECT i, 'a' FROM generate_series(1, 70000) i",
    );
    behind_the_slots_back(
        &db,
        "UPDATE t SET body = repeat('é', 500) WHERE id % 10 = 0; DELETE FROM t WHERE id % 1000 = 1",
    );
    verify(&db, &lake, &["-j", "2"])
        .exits_with(3)
        .prints(&["7,000 changed, 0 missing from the lake, 70 only in the lake", "and 7,050 more"]);
}

#[test]
fn values_forged_in_the_lake_are_found_though_every_checksum_fits() {
    let (db, lake) = synced(
        "CREATE TABLE t (id int PRIMARY KEY, n int, day date);
         INSERT INTO t VALUES (1, 10, '1970-01-01'), (2, 20, '1970-01-01'), (3, 30, 'infinity'), (4, 40, 'infinity')",
    );
    let last_day = db.value("SELECT date '9999-12-31' - date '1970-01-01'").parse().unwrap();
    let texts = StringArray::from(vec![None, None, Some(r#"{"day":"infinity"}"#), None]);
    forge::columns(
        &lake,
        &lake.data_files()[0],
        &[
            ("n", Arc::new(Int32Array::from(vec![20, 10, 30, 40]))),
            ("day", Arc::new(Date32Array::from(vec![0, 0, 0, last_day]))),
            ("_rescued", Arc::new(texts)),
        ],
    );
    for derived in ["public/t/_delta_log", "public/t/_iceberg"] {
        std::fs::remove_dir_all(lake.join(derived)).unwrap();
    }
    lake.sync();
    lake.command("verify", &[]).run().succeeds();
    verify(&db, &lake, &[]).exits_with(3).prints(&[
        "4 changed",
        "n: '10' in the source, '20' in the lake",
        "n: '20' in the source, '10' in the lake",
        "day: 'infinity' in the source, 'infinity in _rescued, beside 1970-01-01' in the lake",
        "day: 'infinity' in the source, '9999-12-31' in the lake",
    ]);
}

#[test]
fn copies_of_a_row_without_a_key_are_counted() {
    let db = Db::new(
        "CREATE TABLE t (a int, b text); INSERT INTO t SELECT i % 2, NULL FROM generate_series(1, 8) i",
    );
    let lake = Lake::new(&db);
    lake.sync_with(&["--keyless", "full"]);
    db.run("DELETE FROM t WHERE ctid = '(0,1)'");
    assert_eq!(table(&report(&db, &lake, 0), "t")["lake_rows"], 7);
    behind_the_slots_back(&db, "UPDATE t SET a = 1 WHERE ctid IN ('(0,2)', '(0,4)')");
    verify(&db, &lake, &[]).exits_with(3).prints(&[
        "a = '1', b = NULL: missing from the lake (2 times)",
        "a = '0', b = NULL: only in the lake (2 times)",
    ]);
}

#[test]
fn a_table_of_inserts_may_hold_more_than_the_source_but_not_less() {
    let db = Db::new("CREATE TABLE t (n int); INSERT INTO t VALUES (1), (1), (2)");
    let lake = Lake::new(&db);
    lake.sync_with(&["--keyless", "append"]);
    db.run("DELETE FROM t WHERE n = 1; INSERT INTO t VALUES (3)");
    assert_eq!(totals(table(&report(&db, &lake, 0), "t")), [0, 0, 2]);
    behind_the_slots_back(&db, "INSERT INTO t VALUES (2)");
    let report = report(&db, &lake, 3);
    assert_eq!(
        table(&report, "t")["examples"],
        json!([{"kind": "missing", "key": {"n": "2"}, "rows": 1, "columns": []}])
    );
}

#[test]
fn partitions_are_one_table_whatever_their_order_of_columns() {
    let (db, lake) = synced(
        "CREATE TABLE t (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
         CREATE TABLE gone PARTITION OF t FOR VALUES FROM (20) TO (30);
         CREATE TABLE high (v text, id int NOT NULL); ALTER TABLE t ATTACH PARTITION high FOR VALUES FROM (10) TO (20);
         INSERT INTO t SELECT i, 'v' FROM generate_series(0, 29) i",
    );
    db.run("DROP TABLE gone; DELETE FROM t WHERE id = 1; UPDATE t SET id = 1 WHERE id = 11");
    assert_eq!(table(&report(&db, &lake, 0), "t")["source_rows"], 19);
    behind_the_slots_back(&db, "UPDATE t SET v = 'w' WHERE id = 15");
    verify(&db, &lake, &[])
        .exits_with(3)
        .prints(&["id = '15': changed", "v: 'w' in the source, 'v' in the lake"]);
}

#[test]
fn nothing_that_a_sync_does_to_a_lake_is_taken_for_damage() {
    let (db, lake) = synced(
        "CREATE TABLE t (id int PRIMARY KEY, n int) PARTITION BY RANGE (id);
         CREATE TABLE a PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE TABLE b PARTITION OF t FOR VALUES FROM (10) TO (20);
         INSERT INTO t SELECT i, 0 FROM generate_series(0, 19) i",
    );
    for step in [
        "ALTER TABLE t DETACH PARTITION b; UPDATE b SET n = 0",
        "ALTER TABLE t ATTACH PARTITION b FOR VALUES FROM (10) TO (20)",
        "TRUNCATE a; INSERT INTO t VALUES (3, 3)",
        "ALTER TABLE t RENAME n TO m",
        "ALTER TABLE t ADD c int DEFAULT 5",
        "ALTER TABLE t ALTER m TYPE text",
        "TRUNCATE t; INSERT INTO t VALUES (3, 3)",
    ] {
        db.run(&format!(
            "UPDATE t SET id = id WHERE id % 3 = 0; {step}; UPDATE t SET id = id WHERE id % 2 = 1"
        ));
        assert_eq!(table(&report(&db, &lake, 0), "t")["result"], "equal", "{step}");
    }
    lake.command("verify", &[]).run().succeeds();
}

#[test]
fn a_publications_row_filter_and_column_list_apply_to_the_source() {
    on_versions_from(15, |_| {
        let db = Db::new(
            "CREATE TABLE t (id int PRIMARY KEY, secret text, v int); INSERT INTO t SELECT i, 's', i FROM generate_series(1, 10) i;
             CREATE PUBLICATION theirs FOR TABLE t (id, v) WHERE (id > 6)",
        );
        let lake = Lake::new(&db);
        lake.sync_with(&["--publication", "theirs"]);
        behind_the_slots_back(&db, "UPDATE t SET secret = 'other'; UPDATE t SET v = 0 WHERE id = 1");
        assert_eq!(table(&report(&db, &lake, 0), "t")["source_rows"], 4);
        behind_the_slots_back(&db, "UPDATE t SET v = 0");
        assert_eq!(totals(table(&report(&db, &lake, 3), "t")), [4, 0, 0]);
    });
}

#[test]
fn casts_and_excluded_and_generated_columns_compare_as_the_lake_holds_them() {
    let rows = "INSERT INTO t (f, g, d, i, span, secret) VALUES
        (0.1234567890123456789012, 16777217, 1.50, 1e15, '1 day', 'a'), (1e400, 1e39, 'NaN', 1.5, NULL, 'b'),
        (1e-400, 'NaN', 100, '-0', '0', 'c'), (NULL, '-Infinity', 0.00001, 1e300, '1 mon', 'd')";
    let db = Db::new(&format!(
        "CREATE TABLE t (id serial PRIMARY KEY, f numeric, g float8, d numeric, i float8, span interval, secret text,
             twice int GENERATED ALWAYS AS (id * 2) STORED); {rows}"
    ));
    let lake = Lake::new(&db);
    let casts = ["t.f=float64", "t.g=float32", "t.d=decimal(9,4)", "t.i=int64", "t.span=text"]
        .map(|cast| ["--cast", cast]);
    lake.sync_with(&[casts.as_flattened(), &["--exclude-column", "t.secret"]].concat());
    db.run(rows);
    behind_the_slots_back(
        &db,
        "UPDATE t SET secret = 'other'; UPDATE t SET f = f + 1e-22, d = 1.5 WHERE id = 1",
    );
    assert_eq!(table(&report(&db, &lake, 0), "t")["lake_rows"], 8);
    behind_the_slots_back(
        &db,
        "UPDATE t SET f = 0.25, d = 10 WHERE id = 3; UPDATE t SET f = 1e401 WHERE id = 2",
    );
    verify(&db, &lake, &[]).exits_with(3).prints(&[
        "2 changed",
        "f: '0.25' in the source, '0' in the lake",
        "d: '10' in the source, '100' in the lake",
    ]);
}

#[test]
fn migrations_are_followed_first_and_what_is_not_synced_is_said() {
    let db = Db::new(
        "CREATE TABLE retyped (id int PRIMARY KEY, n int); CREATE TABLE widened (LIKE retyped INCLUDING ALL);
         CREATE TABLE dropped (LIKE retyped INCLUDING ALL); CREATE TABLE keyless (n int);
         INSERT INTO retyped VALUES (1, 1); INSERT INTO widened VALUES (1, 1); INSERT INTO dropped VALUES (1, 1)",
    );
    let lake = Lake::new(&db);
    lake.sync_with(&["--keyless", "skip"]);
    db.run("ALTER TABLE retyped ALTER n TYPE text USING n + 1; ALTER TABLE widened ADD c int DEFAULT 5; DROP TABLE dropped");
    let report = report(&db, &lake, 0);
    let results = ["retyped", "widened", "dropped", "keyless"]
        .map(|name| table(&report, name)["result"].as_str().unwrap());
    assert_eq!(results, ["equal", "equal", "skipped", "skipped"]);
    verify(&db, &lake, &["-t", "dropped"]).exits_with(1).says(&["public.dropped is retired"]);
}

#[test]
fn a_table_that_cannot_be_copied_is_behind_and_the_others_are_compared() {
    let db = Db::new(
        "CREATE TABLE fine (id int PRIMARY KEY); CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 1);
         CREATE PUBLICATION theirs FOR TABLE fine, t",
    );
    let role = db.name();
    db.run(&format!("CREATE ROLE {role} LOGIN REPLICATION; GRANT SELECT ON fine, t TO {role}"));
    let lake = Lake::from_url(&db.url_as(role));
    lake.sync_with(&["--publication", "theirs"]);
    db.run(&format!("ALTER TABLE t ALTER n TYPE text; REVOKE SELECT ON t FROM {role}"));
    pg_arrow(&["verify", &db.url_as(role), lake.path()])
        .run()
        .exits_with(3)
        .prints(&["public.t is behind", "1 table equal, 1 behind"]);
}

#[test]
fn wrong_arguments_are_refused() {
    let (db, lake) = synced("CREATE TABLE t (id int PRIMARY KEY)");
    let other = Db::new("");
    verify(&other, &lake, &[]).exits_with(1).says(&["another database"]);
    assert_eq!(other.slots(), [""; 0]);
    verify(&db, &Lake::new(&db), &[]).exits_with(1).says(&["there is no lake"]);
    pg_arrow(&["verify", &db.url()]).run().exits_with(2).says(&["a lake is wanted"]);
    pg_arrow(&["verify", lake.path(), &db.url()]).run().exits_with(2).says(&["is not a server"]);
    lake.command("verify", &["-t", "t"]).run().exits_with(2).says(&["no SOURCE"]);
}
