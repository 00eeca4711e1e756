//! `export` from a server takes the tables, views or query that it is asked for.

mod access;
mod every_source;
mod output;
mod snapshot;

use crate::harness::*;

const SHOP: &str = "
    CREATE TABLE orders (id int PRIMARY KEY, total numeric(10, 2), placed timestamptz, note text);
    INSERT INTO orders SELECT n, n * 1.25, timestamptz '2024-01-01Z' + n * interval '1.5 s', nullif('n' || n, 'n7')
    FROM generate_series(1, 100) n;
    CREATE SCHEMA sales;
    CREATE TABLE sales.leads (name text);
    INSERT INTO sales.leads VALUES ('Ann'), ('Ann'), (NULL);
    CREATE TABLE nothing (id bigint, day date);";

fn export(source: &str, out: &str, args: &[&str]) -> Output {
    pg_arrow(&["export", source, out]).args(args).run()
}

#[test]
fn every_table_becomes_a_file_even_with_no_rows_and_nothing_is_left_in_the_server() {
    on_every_version(|_| {
        let (db, out) = (Db::new(SHOP), Folder::new());
        export(&db.url(), out.path(), &[]).succeeds();
        let tables = ["public.nothing", "public.orders", "sales.leads"];
        assert_eq!(out.files()[1..], tables.map(|table| format!("{table}.parquet")));
        for table in tables {
            assert_file_rows(&out.join(&format!("{table}.parquet")), &db.table(table));
        }
        assert!(db.slots().is_empty() && db.publications().is_empty());
    });
}

#[test]
fn patterns_choose_the_tables_that_pg_dump_chooses() {
    let db = Db::new(
        r#"CREATE SCHEMA sales; CREATE TABLE orders (n int); CREATE TABLE order_lines (n int);
           CREATE TABLE "Users" (n int); CREATE TABLE log1 (n int); CREATE TABLE log22 (n int);
           CREATE TABLE sales.orders (n int); CREATE TABLE sales.leads (n int)"#,
    );
    for args in [
        &["-t", "orders"][..],
        &["-t", "ORDER*"],
        &["-t", "*.orders"],
        &["-t", "sales.*", "-t", "log?"],
        &["-t", "\"Users\""],
        &["-t", "log[0-9]+"],
        &["-t", "(orders|log1)"],
        &["-T", "public.orders"],
        &["-T", "sales.*", "-T", "absent*"],
        &["-t", "*.*ord*", "-T", "*lines"],
    ] {
        let script = Process::spawn(db.client("pg_dump").arg("--schema-only").args(args)).wait().succeeds();
        let created =
            script.stdout.lines().filter_map(|line| line.strip_prefix("CREATE TABLE ")?.strip_suffix(" ("));
        let mut expected: Vec<_> = created.map(|name| name.replace('"', "")).collect();
        expected.sort();
        assert_eq!(Dump::export(&db.url(), args).tables(), expected, "{args:?}");
    }
}

#[test]
fn a_view_is_exported_when_it_is_asked_for() {
    let db = Db::new(SHOP).with(
        "CREATE VIEW large AS SELECT id, note FROM orders WHERE total > 100;
         CREATE MATERIALIZED VIEW counted AS SELECT count(*) FROM orders; DELETE FROM orders WHERE id = 99",
    );
    let out = Folder::new();
    export(&db.url(), out.path(), &["-t", "large", "-t", "counted"]).succeeds();
    assert_file_rows(&out.join("public.large.parquet"), &db.rows("TABLE large"));
    assert_file_rows(&out.join("public.counted.parquet"), &db.rows("TABLE counted"));
    Dump::export(&db.url(), &[]).assert_is(&db.dump());
}

#[test]
fn a_query_is_exported_as_psql_would_run_it() {
    let (db, out) = (Db::new(SHOP), Folder::new());
    for query in [
        "SELECT o.id, l.name, o.total::numeric(12, 3) AS \"the total\" FROM orders o, sales.leads l WHERE id < 4;",
        "-- first\nWITH few AS (SELECT placed FROM orders WHERE false) TABLE few -- last",
    ] {
        export(&db.url(), &out.join("q.parquet"), &["--query", query]).succeeds();
        assert_file_rows(&out.join("q.parquet"), &db.rows(query));
    }
    let sorted = ["--format", "csv", "--query", "SELECT id FROM orders ORDER BY id DESC LIMIT 3"];
    assert_eq!(export(&db.url(), "-", &sorted).succeeds().stdout, "id\n100\n99\n98\n");
}

#[test]
fn a_query_cannot_write_and_its_mistakes_are_named() {
    let (db, out) = (Db::new(SHOP), Folder::new());
    let query = |sql| export(&db.url(), &out.join("q.parquet"), &["--query", sql]);
    query("SELECT totl FROM orders").fails_with(&["totl"]);
    query("DELETE FROM orders RETURNING id").fails_with(&[]);
    query("SELECT 1; COMMIT; DELETE FROM orders").fails_with(&[]);
    assert_eq!(db.value("SELECT count(*) FROM orders"), "100");
    assert_eq!(out.files(), [""; 0]);
}

#[test]
fn children_are_not_copied_twice_and_partitions_make_one_table() {
    let db = Db::new(
        "CREATE TABLE parent (id int); CREATE TABLE child (extra text) INHERITS (parent);
         INSERT INTO parent VALUES (1); INSERT INTO child VALUES (2, 'x');
         CREATE TABLE parted (id int, s text) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (10);
         CREATE TABLE high (s text, id int); ALTER TABLE parted ATTACH PARTITION high DEFAULT;
         INSERT INTO parted VALUES (1, 'a'), (50, 'b');
         CREATE TABLE leafless (id int) PARTITION BY LIST (id)",
    );
    Dump::export(&db.url(), &[]).assert_is(&db.dump());
    assert_eq!(export(&db.url(), "-", &["--format", "csv", "-t", "high"]).succeeds().stdout, "s,id\nb,50\n");
}

#[test]
fn the_manifest_names_no_key_that_a_rescued_value_has_left_null() {
    let db = Db::new(
        "CREATE TABLE whole (n numeric(4, 1) PRIMARY KEY); INSERT INTO whole VALUES (1);
         CREATE TABLE with_nan (LIKE whole INCLUDING ALL); INSERT INTO with_nan VALUES (1), ('NaN')",
    );
    let manifest = export(&db.url(), Folder::new().path(), &["--json"]).succeeds().json();
    let tables = manifest["tables"].as_array().unwrap();
    let keyed = tables.iter().filter(|table| table["key"][0] == "n").map(|table| &table["name"]);
    assert_eq!(keyed.collect::<Vec<_>>(), ["public.whole"], "{manifest}");
}

#[test]
fn a_point_in_time_is_refused_on_a_server_with_a_word_on_lakes() {
    let (db, out) = (Db::new(SHOP), Folder::new());
    export(&db.url(), out.path(), &["--at", "10m ago"]).exits_with(2).says(&[
        "--at",
        "lake",
        "pg_arrow sync",
    ]);
    assert_eq!(out.files(), [""; 0]);
}
