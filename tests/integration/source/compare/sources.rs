//! Views and their kin, and the sources that are not our own publications on a primary.

use serde_json::json;

use super::{LOG, MARK, assert_refused, changes, mark};
use crate::harness::*;

const RELATIONS: &str = "
    CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 1), (2, 1); CREATE TABLE marks (id serial PRIMARY KEY);
    CREATE VIEW v AS SELECT n, count(*) AS rows, '2024-01-02'::timestamptz AS at FROM t GROUP BY n;
    CREATE MATERIALIZED VIEW m AS TABLE t; CREATE UNIQUE INDEX ON m (id);
    CREATE UNLOGGED TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (1)";

#[test]
fn views_materialized_views_foreign_and_unlogged_tables_that_are_named_are_kept() {
    let db = Db::private(RELATIONS);
    db.server().write("f.csv", "1\n2\n");
    db.run(
        "CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
         CREATE FOREIGN TABLE f (n int) SERVER files OPTIONS (filename 'f.csv', format 'csv')",
    );
    let tables = ["marks", "v", "m", "u", "f"].map(|table| ["-t", table]).concat();
    let lake = Lake::new(&db);
    let sync = || {
        lake.sync_with(&tables);
        let dump = lake.dump();
        dump.assert_is(&Dump::export(&db.url(), &tables));
        (lake.position(), dump)
    };
    let mut known = vec![sync()];
    let (between, _) =
        mark(&db, "UPDATE t SET n = 2 WHERE id = 2; REFRESH MATERIALIZED VIEW m; INSERT INTO u VALUES (2)");
    db.run(MARK);
    known.push(sync());
    assert_eq!(changes(&lake, "m", &known[0].0, &["_op", "id", "n"]), json!([["D", 2, 1], ["I", 2, 2]]));
    assert_refused(&lake, "v", &between);

    // This writes no WAL.
    db.server().write("f.csv", "2\n3\n");
    known.push(sync());
    db.run(
        "DELETE FROM t WHERE id = 1; REFRESH MATERIALIZED VIEW CONCURRENTLY m; TRUNCATE u; INSERT INTO u VALUES (3);
         CREATE OR REPLACE VIEW v AS SELECT n, count(*) AS rows, now() - (now() - '2024-01-02') AS at, 7 AS more FROM t GROUP BY n",
    );
    known.push(sync());
    db.server().crash();
    db.server().start();
    sync();
    known.iter().for_each(|(point, dump)| lake.dump_at(point).assert_is(dump));
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
    assert_eq!(db.column("SELECT tablename FROM pg_publication_tables"), ["marks"]);
}

#[test]
fn an_unlogged_table_that_is_not_named_is_listed_and_is_no_fault() {
    let db = Db::new(RELATIONS).with("CREATE PUBLICATION theirs FOR TABLES IN SCHEMA public");
    for args in [&["--json"][..], &["--json", "--publication=theirs"]] {
        let report = Lake::new(&db).sync_with(args).says(&["public.u", "unlogged", "-t"]).json();
        assert_eq!((&report["left_out"], &report["faults"]), (&json!(["public.u"]), &json!([])));
    }
}

#[test]
fn a_view_that_fails_is_a_fault_and_the_rest_is_committed() {
    let db = Db::new(RELATIONS).with("CREATE VIEW inverse AS SELECT 10 / n AS n FROM t");
    let tables = ["t", "inverse"].map(|table| ["-t", table]).concat();
    let lake = Lake::new(&db);
    lake.sync_with(&tables);
    db.run("UPDATE t SET n = 0");
    lake.try_sync(&[]).exits_with(3).says(&["public.inverse", "division by zero"]);
    Dump::export(lake.path(), &["-t", "t"]).assert_is(&db.dump().only(&["public.t"]));
    lake.command("status", &["--max-lag=1h"]).run().exits_with(3);
    assert_eq!(super::table_status(&lake, "public.inverse")["state"], "behind");
    let export = lake.command("export", &["-", "--format=csv", "-t", "inverse"]);
    export.run().exits_with(3).says(&["public.inverse", "compared only up to"]);
    db.run("UPDATE t SET n = 5");
    lake.sync();
    lake.dump().assert_is(&Dump::export(&db.url(), &tables));
}

#[test]
fn a_view_is_not_compared_once_it_shows_an_excluded_column() {
    let db = Db::new("CREATE TABLE t (id int PRIMARY KEY, ssn text); INSERT INTO t VALUES (1, 'SECRET')");
    db.run("CREATE TABLE other AS SELECT 'open' AS word; CREATE VIEW v AS SELECT word FROM other");
    let lake = Lake::new(&db);
    lake.sync_with(&["-t", "t", "-t", "v", "--exclude-column=t.ssn"]);
    db.run("CREATE OR REPLACE VIEW v AS SELECT ssn AS word FROM t");
    lake.try_sync(&[]).exits_with(3).says(&["public.v"]);
    let files = format!("read_parquet('{}/**/*.parquet', union_by_name = true)", lake.table("v"));
    assert_eq!(duckdb(&format!("SELECT word FROM {files}")), [["open"]]);
}

#[test]
fn a_standby_is_compared_through_a_publication_of_inserts_with_a_row_filter() {
    let db = Db::private(LOG);
    db.run("CREATE PUBLICATION theirs FOR TABLE marks, log WHERE (n < 5) WITH (publish = 'insert')");
    let standby = db.server().standby();
    let lake = Lake::new(&db.on(&standby));
    lake.try_sync(&["--publication=theirs"]).fails_with(&["--keyless compare"]);
    let sync = || {
        standby.catch_up_with(db.server());
        let mut sync = lake.spawn_sync(&["--publication=theirs", "--keyless=compare"]);
        wait_until("the sync ended", || {
            db.run("SELECT pg_log_standby_snapshot()");
            !sync.is_running()
        });
        sync.wait().succeeds();
    };
    sync();
    db.run("INSERT INTO log VALUES (3, 'c'), (8, 'out'); UPDATE log SET n = 9 WHERE n = 2; TRUNCATE marks");
    sync();
    db.run("DELETE FROM log WHERE n > 5");
    assert_same_tables(&db, &lake);
}

#[test]
fn a_slot_with_no_lake_has_nothing_to_compare_with() {
    let db = Db::new(LOG);
    let slot = ["changes", &db.url(), "-", "--format=csv", "--slot", db.name()];
    pg_arrow(&slot).args(&["--keyless=compare"]).run().exits_with(2).says(&["needs a lake"]);
    assert!(db.slots().is_empty());
}

#[test]
fn a_first_copy_from_a_backup_leaves_views_and_unlogged_tables_to_the_server() {
    let db = Db::private(RELATIONS).with("CREATE TABLE log AS SELECT 1 AS n");
    let tables = ["log", "v", "m", "u"].map(|table| ["-t", table]).concat();
    let lake = Lake::new(&db);
    lake.sync_with(&[&tables[..], &["--base=physical"]].concat());
    db.run("UPDATE log SET n = 2; UPDATE t SET n = 2");
    lake.sync();
    lake.dump().assert_is(&Dump::export(&db.url(), &tables));
}

#[test]
fn a_role_that_may_read_only_some_columns_compares_those_in_any_encoding() {
    let db = Server::shared().db_with("ENCODING LATIN1 LOCALE 'C' TEMPLATE template0").with(
        "CREATE TABLE log (n int, note text, secret text); INSERT INTO log VALUES (1, chr(233), 'x'), (2, 'b', 'y');
         CREATE PUBLICATION theirs FOR TABLE log WITH (publish = 'insert, truncate')",
    );
    let role = db.role("REPLICATION");
    db.run(&format!("GRANT SELECT (n, note) ON log TO {role}"));
    let lake = Lake::from_url(&db.url_as(role));
    lake.sync_with(&["--publication=theirs", "--keyless=compare", "--exclude-column=log.secret"]);
    let start = lake.position();
    db.run("UPDATE log SET note = chr(252) WHERE n = 2");
    lake.sync();
    assert_eq!(changes(&lake, "log", &start, &["_op", "note"]), json!([["D", "b"], ["I", "ü"]]));
}
