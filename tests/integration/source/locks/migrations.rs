//! A migration between two pieces of a table is followed, or makes the read start again. It never leaves wrong rows.

use super::migrate;
use crate::harness::*;

/// `t` has a few pieces, and [`FIRST_ROW`] is in the first.
const TABLES: &str = "
    DROP SCHEMA IF EXISTS moved CASCADE; DROP SCHEMA public CASCADE; CREATE SCHEMA public;
    CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TYPE pair AS (a int, moods mood[]);
    CREATE TABLE t (id int PRIMARY KEY, s varchar(20), other text, at timestamp, p pair) WITH (fillfactor = 10);
    INSERT INTO t SELECT n, CASE n WHEN 1 THEN 'the first row' ELSE 's' || n END, 'o' || n, '2024-01-02', (n, '{sad}')::pair
    FROM generate_series(1, 1000) n;
    CREATE TABLE mark (id int PRIMARY KEY); INSERT INTO mark VALUES (1)";
const FIRST_ROW: &str = "the first row";

/// Runs a migration when `text` comes from the server. A new row in `mark` tells which snapshot a read has.
fn migrate_at(proxy: &Proxy, text: &'static str, db: &Db, migration: &str) {
    let (application, script) = (db.on(db.server()), format!("{migration}; INSERT INTO mark VALUES (2)"));
    proxy.pause_at(text, move || migrate(&application, &script));
}

#[test]
fn a_read_goes_on_after_a_harmless_migration() {
    let db = Db::private("");
    let proxy = Proxy::start(&db);
    for migration in [
        "ALTER TABLE t ADD note text DEFAULT 'n'; CREATE INDEX ON t (s); ALTER TYPE mood ADD VALUE 'mad'",
        "CREATE SCHEMA moved; ALTER TABLE t RENAME TO u; ALTER TABLE u SET SCHEMA moved",
        "ALTER TABLE t RENAME s TO x; ALTER TABLE t RENAME other TO s; ALTER TABLE t RENAME x TO other",
        "ALTER TABLE t ALTER s TYPE text, ALTER at SET NOT NULL",
        "BEGIN; ALTER TABLE t DROP s; ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'; ROLLBACK",
    ] {
        db.run(TABLES);
        let before = db.dump();
        migrate_at(&proxy, FIRST_ROW, &db, migration);
        Dump::export(&proxy.url(), &["-j", "1"]).assert_is(&before);
        assert_eq!(db.value("SELECT count(*) FROM mark"), "2");
    }
    db.run(TABLES);
    migrate_at(&proxy, FIRST_ROW, &db, "ALTER TABLE t DROP other");
    let exported = Dump::export(&proxy.url(), &["-j", "1", "--exclude-column", "t.other"]);
    db.run("DELETE FROM mark WHERE id = 2");
    exported.assert_is(&db.dump());
}

#[test]
fn all_tables_start_again_after_a_migration_that_spoils_one() {
    let db = Db::private("");
    let proxy = Proxy::start(&db);
    for migration in [
        "TRUNCATE t",
        "DROP TABLE t",
        "DELETE FROM t WHERE id < 500; VACUUM FULL t",
        "ALTER TABLE t DROP other; ALTER TABLE t ADD other text DEFAULT 'new'",
        "SET TimeZone = UTC; ALTER TABLE t ALTER at TYPE timestamptz",
        "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'",
        "ALTER TYPE pair ADD ATTRIBUTE b int",
        "CREATE TABLE u AS TABLE t LIMIT 3; ALTER TABLE t RENAME TO old; ALTER TABLE u RENAME TO t",
    ] {
        db.run(TABLES);
        migrate_at(&proxy, FIRST_ROW, &db, migration);
        Dump::export(&proxy.url(), &["-j", "1"]).assert_is(&db.dump());
    }
}

#[test]
fn a_view_a_query_and_a_hidden_partition_start_again_too() {
    let db = Db::private("");
    let (proxy, out, role) = (Proxy::start(&db), Folder::new(), db.role(""));
    let (url, file) = (proxy.url().replace("postgres@", &format!("{role}@")), out.join("rows.parquet"));
    let join = "SELECT * FROM parted, factor";
    for (args, query, migration) in [
        (["-t", "v"], "TABLE v", "TRUNCATE low; INSERT INTO low VALUES (3)"),
        (
            ["-t", "v"],
            "TABLE v",
            "CREATE OR REPLACE VIEW v AS SELECT -id AS id FROM parted; INSERT INTO low VALUES (3)",
        ),
        (
            ["-t", "parted"],
            "TABLE parted",
            "ALTER TABLE parted DETACH PARTITION low; INSERT INTO high VALUES (12)",
        ),
        (
            ["--query", "TABLE parted"],
            "TABLE parted",
            "ALTER TABLE parted ATTACH PARTITION spare DEFAULT; DELETE FROM high",
        ),
        (
            ["--query", join],
            join,
            "DROP TABLE factor; CREATE TABLE factor AS SELECT 7 AS n; GRANT SELECT ON factor TO PUBLIC",
        ),
    ] {
        db.run(TABLES);
        db.run(
            "CREATE TABLE parted (id int) PARTITION BY RANGE (id); CREATE TABLE factor AS SELECT 1 AS n;
             CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (10);
             CREATE TABLE high PARTITION OF parted FOR VALUES FROM (10) TO (20);
             INSERT INTO parted VALUES (1), (11); CREATE VIEW v AS TABLE parted; CREATE TABLE spare AS SELECT 20 AS id;
             GRANT USAGE ON SCHEMA public TO PUBLIC; GRANT SELECT ON parted, v, factor TO PUBLIC",
        );
        migrate_at(&proxy, "pg_export_snapshot", &db, migration);
        pg_arrow(&["export", &url, &file]).args(&args).run().succeeds();
        assert_file_rows(&file, &db.rows(query));
    }
}

#[test]
fn rows_that_move_from_a_default_partition_to_a_new_one_are_not_lost() {
    let db = Db::private("");
    let (proxy, out, role) = (Proxy::start(&db), Folder::new(), db.role(""));
    let (url, file) = (proxy.url().replace("postgres@", &format!("{role}@")), out.join("rows.parquet"));
    let split = "CREATE TABLE high (LIKE parted); INSERT INTO high SELECT * FROM rest WHERE id < 20;
                 DELETE FROM rest WHERE id < 20; ALTER TABLE parted ATTACH PARTITION high FOR VALUES FROM (10) TO (20)";
    let divided = "PARTITION BY LIST (id); CREATE TABLE one PARTITION OF rest FOR VALUES IN (11, 21);
                   CREATE TABLE others PARTITION OF rest DEFAULT";
    let moved = "SELECT * FROM parted WHERE id = 11";
    for (rest, grant, args, query) in [
        ("", "", ["-t", "parted"], "TABLE parted"),
        ("", "(id)", ["-t", "parted"], "TABLE parted"),
        (divided, "", ["-t", "parted"], "TABLE parted"),
        (divided, "(id)", ["-t", "parted"], "TABLE parted"),
        ("", "", ["--query", moved], moved),
    ] {
        db.run(&format!(
            "DROP TABLE IF EXISTS parted, mark; CREATE TABLE mark (id int); CREATE TABLE parted (id int) PARTITION BY RANGE (id);
             CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (10); CREATE TABLE rest PARTITION OF parted DEFAULT {rest};
             INSERT INTO parted VALUES (1), (11), (12), (21), (22), (NULL); GRANT SELECT {grant} ON parted TO PUBLIC"
        ));
        migrate_at(&proxy, "pg_export_snapshot", &db, split);
        pg_arrow(&["export", &url, &file]).args(&args).run().succeeds();
        assert_file_rows(&file, &db.rows(query));
    }
}

#[test]
fn a_table_that_is_truncated_in_every_snapshot_is_left_out_alone() {
    let db = Db::private(TABLES);
    let (proxy, out, mut application) = (Proxy::start(&db), Folder::new(), db.session());
    proxy.tamper(move |message| {
        if message.windows(18).any(|bytes| bytes == b"pg_export_snapshot") {
            application.run("TRUNCATE mark");
        }
        Fault::None
    });
    let export = pg_arrow(&["export", &proxy.url(), out.path(), "--json"]).run();
    assert_eq!(
        export.exits_with(3).says(&["public.mark", "truncated"]).json()["left_out"][0]["table"],
        "public.mark"
    );
    assert_eq!(out.files(), ["_manifest.json", "public.t.parquet"]);
    assert_eq!(duckdb(&format!("SELECT count(*) FROM '{}'", out.join("public.t.parquet"))), [["1000"]]);
}

#[test]
fn verify_compares_a_rewritten_table_again_alone() {
    let db = Db::private(TABLES);
    let (proxy, lake) = (Proxy::start(&db), Lake::new(&db));
    lake.sync();
    migrate_at(&proxy, FIRST_ROW, &db, "TRUNCATE t; INSERT INTO t VALUES (1)");
    let report =
        pg_arrow(&["verify", &proxy.url(), lake.path(), "--json", "-j", "1"]).run().succeeds().json();
    let [mark, t] = [0, 1].map(|at| &report["tables"][at]);
    assert!(mark["source_rows"] == 1 && mark["position"].is_null(), "{report}");
    assert!(t["source_rows"] == 1 && t["result"] == "equal" && t["position"].is_string(), "{report}");
}
