//! `check` finds what stands in a sync's way without touching anything, and its SQL clears it.

use serde_json::Value;

use crate::harness::*;

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0)";

fn check(url: &str, args: &[&str]) -> Output {
    pg_arrow(&["check", url]).args(args).run()
}

/// Checks that `sync` refuses too, and returns the SQL that is advised.
#[track_caller]
fn obstacle(db: &Db, url: &str, words: &[&str]) -> String {
    let (slots, lake) = (db.slots(), Lake::from_url(url));
    check(url, &["-t", "t"]).exits_with(3).prints(words);
    lake.try_sync(&["-t", "t"]).exits_with(1).says(words);
    assert!(db.slots() == slots && db.publications().is_empty() && lake.files().is_empty());
    let report = check(url, &["-t", "t", "--json"]).exits_with(3).json();
    let findings = report["errors"].as_array().unwrap().iter();
    findings
        .filter_map(|finding| finding["sql"].as_str())
        .filter(|sql| !sql.contains("PUBLICATION"))
        .collect()
}

#[test]
fn a_fit_database_passes_and_is_not_touched() {
    on_every_version(|_| {
        let db = Db::new(TABLE).with("CREATE TABLE keyless (n int)");
        check(&db.url(), &["-T", "keyless"]).succeeds().prints(&["1 table"]);
        let report = check(&db.url(), &["--keyless", "full", "--json"]).succeeds().json();
        assert_eq!(report["tables"], Value::from(["public.keyless", "public.t"]));
        check(&db.url(), &[]).succeeds().prints(&["keyless", "compared"]);
        assert!(db.slots().is_empty() && db.publications().is_empty());
        assert_eq!(db.value("SELECT relreplident FROM pg_class WHERE relname = 'keyless'"), "d");
    });
}

#[test]
fn a_low_wal_level_and_a_lack_of_slots_are_mended_by_the_advice() {
    let db =
        Server::builder().setting("wal_level", "replica").setting("max_replication_slots", "1").start().db();
    db.run(&format!("{TABLE}; SELECT pg_create_physical_replication_slot('taken')"));
    db.run(&obstacle(&db, &db.url(), &["wal_level", "logical", "restart", "max_replication_slots"]));
    db.server().restart();
    check(&db.url(), &[]).succeeds();
    Lake::new(&db).sync();
}

#[test]
fn missing_rights_and_row_security_are_mended_by_the_advice() {
    let db = Db::new(TABLE);
    let (role, url) = (db.role(""), db.url_as(db.name()));
    db.run(&obstacle(&db, &url, &["REPLICATION", "GRANT CREATE ON DATABASE", "GRANT SELECT"]));
    obstacle(&db, &url, &["public.t", "owner", "--publication"]);
    db.run(&format!("ALTER TABLE t OWNER TO {role}, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"));
    db.run(&obstacle(&db, &url, &["public.t", "row security"]));
    check(&url, &[]).succeeds();
    let lake = Lake::from_url(&url);
    lake.sync();
    assert_same_tables(&db, &lake);
}

#[test]
fn an_unlogged_partition_is_mended_by_the_advice() {
    let db = Db::new(
        "CREATE TABLE t (n int) PARTITION BY LIST (n); CREATE TABLE kept PARTITION OF t DEFAULT;
         CREATE UNLOGGED TABLE fleeting PARTITION OF t FOR VALUES IN (0)",
    );
    let report = check(&db.url(), &["--json"]).exits_with(3).json();
    db.run(report["errors"][0]["sql"].as_str().unwrap());
    check(&db.url(), &[]).succeeds();
}

#[test]
fn a_publication_is_called_harmful_exactly_when_the_application_cannot_update() {
    let full = "ALTER TABLE t REPLICA IDENTITY FULL";
    let parted = "DROP TABLE t; CREATE TABLE t (id int, n int) PARTITION BY LIST (id); ALTER TABLE t REPLICA IDENTITY FULL;
                  CREATE TABLE leaf PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, 0)";
    let keyed_leaf = &format!("{parted}; ALTER TABLE leaf ADD PRIMARY KEY (id)");
    let cases = [
        (14, "", "t"),
        (14, "ALTER TABLE t DROP CONSTRAINT t_pkey", "t"),
        (14, "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (id) DEFERRABLE", "t"),
        (
            14,
            "CREATE UNIQUE INDEX i ON t (id); ALTER TABLE t REPLICA IDENTITY USING INDEX i; DROP INDEX i",
            "t",
        ),
        (14, parted, "t"),
        (14, keyed_leaf, "t"),
        (15, "", "t WHERE (id > 0)"),
        (15, "", "t WHERE (n >= 0)"),
        (15, full, "t WHERE (n >= 0)"),
        (15, "", "t (id)"),
        (15, "", "t (n)"),
        (15, full, "t (id, n)"),
        (18, &format!("{full}, ADD g int GENERATED ALWAYS AS (n * 2) STORED"), "t"),
    ];
    on_every_version(|version| {
        let db = Db::new("");
        for (_, change, tables) in cases.iter().filter(|case| case.0 <= version) {
            db.run(&format!(
                "DROP PUBLICATION IF EXISTS p; DROP TABLE IF EXISTS t; {TABLE}; {change}; CREATE PUBLICATION p FOR TABLE {tables}"
            ));
            let harmful = db.try_run("UPDATE t SET n = 1").code != Some(0);
            let output = check(&db.url(), &["--publication", "p"]);
            assert_eq!(output.code, Some(if harmful { 3 } else { 0 }), "{change}; {tables}: {output:?}");
        }
    });
}
