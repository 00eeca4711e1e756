//! A table that someone else has locked.

use super::*;

const GENERATED: &str =
    "CREATE TABLE g (id int PRIMARY KEY, n int, twice int GENERATED ALWAYS AS (n * 2) STORED);
                         INSERT INTO g VALUES (1, 1);";

#[test]
fn publishing_waits_for_a_partition_while_it_holds_no_other() {
    let db = Db::private(
        "CREATE TABLE p (id int PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
         CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2); CREATE TABLE p3 PARTITION OF p FOR VALUES IN (3);
         INSERT INTO p VALUES (1), (2), (3)",
    );
    let lake = Lake::new(&db);
    let mut analysis = db.session();
    analysis.run("BEGIN; ANALYZE p2");
    let sync = lake.spawn_sync(&[]);
    db.wait_for(
        "SELECT count(*) > 0 FROM pg_locks waiting WHERE NOT granted AND relation = 'p2'::regclass
         AND NOT EXISTS (SELECT FROM pg_locks WHERE pid = waiting.pid AND granted AND relation::int8 >= 16384)",
    );
    db.run("DROP TABLE p1; DROP TABLE p3");
    analysis.run("COMMIT");
    sync.wait().succeeds();
    assert_same_tables(&db, &lake);
    assert!(!db.server().log().contains("deadlock"));
}

#[test]
fn a_table_that_cannot_be_published_yet_is_behind_and_the_others_are_synced() {
    let db = Db::private(T).with("CREATE TABLE busy (id int PRIMARY KEY); INSERT INTO busy VALUES (1)");
    let lake = Lake::new(&db);
    let mut vacuum = db.session();
    vacuum.run("BEGIN; LOCK busy IN SHARE UPDATE EXCLUSIVE MODE");
    lake.try_sync(&[]).exits_with(3).says(&["cannot publish public.busy", "has a lock"]);
    Dump::export(lake.path(), &["-t", "t"]).assert_is(&db.dump().only(&["public.t"]));
    vacuum.run("COMMIT");
    lake.sync();
    assert_same_tables(&db, &lake);
}

#[test]
fn an_exclusive_lock_on_a_published_table_holds_no_sync_back() {
    on_every_version(|_| {
        let filter = if version() >= 15 { "WHERE (id > 0)" } else { "" };
        let db = Db::private(T).with(GENERATED).with(&format!(
            "CREATE TABLE other (LIKE g INCLUDING ALL); CREATE TABLE plain (id int PRIMARY KEY);
             CREATE PUBLICATION p FOR TABLE t, plain, g {filter}, other {filter}"
        ));
        let lake = Lake::new(&db);
        lake.sync_with(&["--publication", "p", "-t", "t", "-t", "g"]);
        db.run("ALTER TABLE g ADD note text; UPDATE g SET n = 5; UPDATE t SET n = 7");
        let expected = db.dump().only(&["public.g", "public.t"]);

        let mut migration = db.session();
        migration.run("BEGIN; LOCK other, plain, g");
        assert_eq!(lake.sync_with(&["--json"]).json()["rows_copied"], 0);
        lake.dump().assert_is(&expected);
        pg_arrow(&["check", &db.url(), "--publication", "p"]).run().succeeds();
        migration.run("COMMIT");
        assert_eq!(lake.sync_with(&["--json"]).json()["rows_copied"], 0);
    });
}

#[test]
fn an_expression_that_has_changed_is_not_recalled_while_its_table_is_locked() {
    on_versions_from(17, |_| {
        let db = Db::private(T).with(GENERATED);
        let lake = Lake::new(&db);
        lake.sync();
        db.run("ALTER TABLE g ALTER twice SET EXPRESSION AS (n * 3); UPDATE g SET n = 5");
        let mut migration = db.session();
        migration.run("BEGIN; LOCK g");
        let mut follower = lake.spawn_sync(&["--follow", "--interval", "100ms"]);
        assert_follows_on(&db, &lake, &mut follower);
        assert_eq!(condition(&lake, "g"), "behind");
        migration.run("COMMIT");
        follower.wait_until("the table was copied", |_| condition(&lake, "g") == "current");
        follower.stop("TERM").succeeds();
        assert_same_tables(&db, &lake);
    });
}

#[test]
fn a_locked_table_whose_stored_values_are_needed_is_copied_again_alone() {
    on_version(versions()[0], || {
        let db = Db::private(T).with(
            "CREATE FUNCTION day_of(timestamptz) RETURNS date IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1::date; END';
             CREATE TABLE g (id int PRIMARY KEY, at timestamptz, day date GENERATED ALWAYS AS (day_of(at)) STORED)",
        );
        let lake = Lake::new(&db);
        lake.sync();
        db.run("SET TimeZone = 'America/Lima'; INSERT INTO g VALUES (1, '2026-01-01 02:00+00')");
        let mut migration = db.session();
        migration.run("BEGIN; LOCK g");
        let mut follower = lake.spawn_sync(&["--follow", "--interval", "100ms"]);
        assert_follows_on(&db, &lake, &mut follower);
        migration.run("COMMIT");
        follower.wait_until("the table was current", |_| condition(&lake, "g") == "current");
        follower.stop("TERM").succeeds();
        assert_same_tables(&db, &lake);
    });
}

#[test]
fn the_tables_of_a_publication_are_those_that_the_server_lists() {
    on_every_version(|version| {
        let db = Db::new(T).with(
            "CREATE SCHEMA s; CREATE TABLE s.plain (id int PRIMARY KEY); CREATE TABLE p (id int PRIMARY KEY) PARTITION BY RANGE (id);
             CREATE TABLE s.low PARTITION OF p FOR VALUES FROM (0) TO (10) PARTITION BY LIST (id);
             CREATE TABLE one PARTITION OF s.low FOR VALUES IN (1); CREATE TABLE high PARTITION OF p DEFAULT;
             INSERT INTO p VALUES (1), (20); INSERT INTO s.plain VALUES (1)",
        );
        let by_schema = (version >= 15).then_some("TABLES IN SCHEMA s");
        for (at, what) in
            ["ALL TABLES", "TABLE p, one", "TABLE t, one"].into_iter().chain(by_schema).enumerate()
        {
            db.run(&format!(
                "CREATE PUBLICATION p{at} FOR {what} WITH (publish_via_partition_root = {})",
                at < 2
            ));
            let lake = Lake::new(&db);
            lake.sync_with(&["--publication", &format!("p{at}")]);
            let published: usize = db
                .column(&format!(
                    "SELECT DISTINCT coalesce(leaf.relid, listed)::text FROM pg_publication_tables,
                     CAST(format('%I.%I', schemaname, tablename) AS regclass) AS listed
                     LEFT JOIN pg_partition_tree(listed) AS leaf ON isleaf WHERE pubname = 'p{at}'"
                ))
                .iter()
                .map(|leaf| db.query(&format!("TABLE {leaf}")).len())
                .sum();
            let status = lake.status();
            let rows =
                status["tables"].as_array().unwrap().iter().map(|table| table["rows"].as_u64().unwrap());
            assert_eq!(rows.sum::<u64>(), published as u64, "{what}");
            pg_arrow(&["detach", &db.url(), lake.path()]).run().succeeds();
        }
    });
}

#[test]
fn an_exclusive_lock_holds_no_reader_of_a_slot_back() {
    let db = Db::private(T).with(GENERATED);
    let home = Folder::new();
    let changes = || {
        let args = ["changes", &db.url(), "out/", "--slot", "s", "--exclude-column", "g.twice", "--json"];
        pg_arrow(&args).home(&home).run().succeeds()
    };
    changes();
    db.run("UPDATE t SET n = 7 WHERE id = 1");
    let mut migration = db.session();
    migration.run("BEGIN; LOCK g");
    changes();
    migration.run("COMMIT");
    changes();
    assert_eq!(duckdb_value(&format!("SELECT n FROM '{}/out/**/*.parquet'", home.path())), "7");
}
