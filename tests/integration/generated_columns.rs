//! Generated columns, whether the server sends them or computes them for us.

mod settings;

use crate::harness::*;

#[track_caller]
fn sync_without_copying(lake: &Lake) {
    assert_eq!(lake.sync_with(&["--json"]).json()["rows_copied"], 0);
}

#[test]
fn stored_columns_are_right_on_every_version() {
    on_every_version(|_| {
        let (db, lake) = synced(
            r#"CREATE TABLE t (
                 id int PRIMARY KEY, "the price" numeric(8,2), body text, word text COLLATE "C", tags text[],
                 total numeric(9,1) GENERATED ALWAYS AS ("the price" * 1.19) STORED,
                 size int GENERATED ALWAYS AS (length(body)) STORED,
                 early bool GENERATED ALWAYS AS (word < 'a') STORED,
                 listed text[] GENERATED ALWAYS AS (tags || word) STORED,
                 one int GENERATED ALWAYS AS (1) STORED
               ) PARTITION BY RANGE (id);
               CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
               CREATE TABLE high PARTITION OF t DEFAULT;
               INSERT INTO t VALUES (1, 1, (SELECT string_agg(md5(n::text), '') FROM generate_series(1, 900) n), 'b', '{}')"#,
        );
        db.run(
            r#"INSERT INTO t VALUES (2, 'NaN', NULL, 'Z', '{NULL,"a b"}'), (3, 0.55, '', E'"\\''{,}', NULL), (11, NULL, 'x', 'NULL', '{}');
               UPDATE t SET "the price" = 3 WHERE id = 1; UPDATE t SET id = 4 WHERE id = 1; DELETE FROM t WHERE id = 11"#,
        );
        sync_without_copying(&lake);
        assert_same_rows(&db, &lake, "t");
        db.run(
            "ALTER TABLE t ADD twice int GENERATED ALWAYS AS (id * 2) STORED; INSERT INTO t (id) VALUES (5)",
        );
        lake.sync();
        db.run("UPDATE t SET id = id + 20 WHERE id < 4");
        sync_without_copying(&lake);
        assert_same_rows(&db, &lake, "t");
    });
}

#[test]
fn virtual_columns_are_computed() {
    on_versions_from(18, |_| {
        let (db, lake) = synced(
            "CREATE TABLE t (id int PRIMARY KEY, a int GENERATED ALWAYS AS (id + 1) VIRTUAL); INSERT INTO t VALUES (1)",
        );
        db.run("INSERT INTO t VALUES (2); UPDATE t SET id = 7 WHERE id = 1");
        sync_without_copying(&lake);
        assert_same_rows(&db, &lake, "t");
    });
}

#[test]
fn a_generated_key_needs_full_until_the_server_sends_it() {
    on_every_version(|version| {
        let db = Db::new(
            "CREATE TABLE t (n int, id int GENERATED ALWAYS AS (n * 2) STORED PRIMARY KEY); INSERT INTO t VALUES (1), (2)",
        );
        let lake = Lake::new(&db);
        if version < 18 {
            lake.try_sync(&["-t", "t"]).fails_with(&["generated column id", "REPLICA IDENTITY FULL"]);
            db.run("ALTER TABLE t REPLICA IDENTITY FULL");
        }
        lake.sync();
        db.run("DELETE FROM t WHERE n = 1; UPDATE t SET n = 5");
        sync_without_copying(&lake);
        assert_same_rows(&db, &lake, "t");
    });
}

#[test]
fn a_table_whose_updates_a_virtual_column_would_break_is_not_published() {
    on_versions_from(18, |_| {
        let db = Db::new(
            "CREATE TABLE fine (id int PRIMARY KEY);
             CREATE TABLE t (n int, a int GENERATED ALWAYS AS (n + 1) VIRTUAL); INSERT INTO t VALUES (1)",
        );
        Lake::new(&db)
            .try_sync(&["--keyless", "full"])
            .exits_with(3)
            .says(&["leaving out public.t", "generated column a"]);
        db.run("UPDATE t SET n = 2");
        assert_eq!(db.value("SELECT relreplident FROM pg_class WHERE relname = 't'"), "d");
    });
}

#[test]
fn a_function_that_is_gone_by_the_time_of_the_sync_costs_a_copy() {
    on_every_version(|_| {
        let (db, lake) = synced(
            "CREATE FUNCTION f(int) RETURNS int IMMUTABLE RETURN $1 + 1;
             CREATE TABLE t (id int PRIMARY KEY, a int GENERATED ALWAYS AS (f(id)) STORED)",
        );
        db.run("INSERT INTO t VALUES (1); DROP FUNCTION f CASCADE; INSERT INTO t VALUES (2)");
        lake.sync();
        assert_same_rows(&db, &lake, "t");
    });
}

#[test]
fn functions_of_the_database_give_what_the_source_has_stored() {
    on_every_version(|_| {
        let db = Db::new(
            "CREATE EXTENSION unaccent;
             CREATE FUNCTION day_of(timestamptz) RETURNS date IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1::date; END';
             CREATE FUNCTION plain(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN unaccent($1); END';
             CREATE TABLE t (id int PRIMARY KEY, at timestamptz, word text,
                             day date GENERATED ALWAYS AS (day_of(at)) STORED, bare text GENERATED ALWAYS AS (plain(word)) STORED);
             CREATE TABLE keyless (LIKE t INCLUDING GENERATED); ALTER TABLE keyless REPLICA IDENTITY FULL",
        );
        db.run(&format!("ALTER DATABASE {} SET TimeZone = 'Asia/Tokyo'", db.name()));
        let lake = Lake::new(&db);
        lake.sync();
        for table in ["t", "keyless"] {
            db.run(&format!(
                "SET TimeZone = 'America/Lima'; INSERT INTO {table} VALUES (1, '2026-01-01 02:00+00', 'é'), (2, now(), 'è');
                 UPDATE {table} SET word = 'ü' WHERE id = 2"
            ));
        }
        db.run("CREATE OR REPLACE FUNCTION plain(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN upper(unaccent($1)); END'");
        sync_without_copying(&lake);
        assert_same_rows(&db, &lake, "t");
        assert_same_rows(&db, &lake, "keyless");
    });
}

#[test]
fn only_a_change_of_what_a_function_computes_refuses_a_version_that_the_source_no_longer_has() {
    on_every_version(|version| {
        let (db, lake) = synced(
            "CREATE FUNCTION f(int) RETURNS int IMMUTABLE RETURN coalesce($1, 7);
             CREATE TABLE t (id int PRIMARY KEY, n int, a int GENERATED ALWAYS AS (f(n)) STORED)",
        );
        let harmless = "GRANT EXECUTE ON FUNCTION f TO pg_monitor; ALTER FUNCTION f COST 5 PARALLEL SAFE;
                        ALTER FUNCTION f OWNER TO pg_monitor";
        let cases = [
            (harmless, true),
            ("ALTER FUNCTION f SET work_mem = '5MB'", false),
            ("ALTER FUNCTION f RESET ALL", false),
            ("REVOKE EXECUTE ON FUNCTION f FROM PUBLIC", true),
            ("ALTER FUNCTION f STRICT", false),
        ];
        for (id, (alteration, is_same)) in cases.into_iter().enumerate() {
            let from = lake.position();
            db.run(&format!("INSERT INTO t VALUES ({id}, NULL)"));
            let stored = db.value(&format!("SELECT a FROM t WHERE id = {id}"));
            db.run(&format!("UPDATE t SET n = 1 WHERE id = {id}"));
            db.run(alteration);
            sync_without_copying(&lake);
            let changes = lake.command("changes", &["-", "--format=csv", "--from", &from]).run();
            if is_same || version >= 18 {
                changes.succeeds().prints(&[&format!("{id},,{stored}")]);
            } else {
                changes.fails_with(&["column a", "function has been altered"]);
            }
        }
        assert_same_rows(&db, &lake, "t");
    });
}

#[test]
fn a_version_that_the_source_no_longer_has_is_right_or_refused() {
    const DEFINE: &str = "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS";
    on_every_version(|version| {
        let (db, lake) = synced(&format!(
            "CREATE FUNCTION h(int) RETURNS int IMMUTABLE RETURN $1 * 2; {DEFINE} 'BEGIN RETURN h($1); END';
             CREATE TABLE t (id int PRIMARY KEY, n int, a int GENERATED ALWAYS AS (f(n)) STORED)"
        ));
        let changes = |from: &str, args: &[&str]| {
            lake.command("changes", &["-", "--format=csv", "--from", from]).args(args).run()
        };
        let alter = |name: &str, body: &str| {
            format!("{} 'BEGIN RETURN {body}; END'", DEFINE.replace(" f(", &format!(" {name}(")))
        };
        let update = "UPDATE t SET n = 6 WHERE n = 5";
        let cases = [
            (update.to_owned(), true),
            (format!("{update}; COMMIT; {}", alter("f", "h($1) + 1")), false),
            (format!("{}; COMMIT; {update}", alter("h", "$1 * 3")), false),
            (format!("{}; COMMIT; UPDATE t SET n = n", alter("h", "$1 * 4")), false),
        ];
        for (id, (afterwards, is_same)) in cases.into_iter().enumerate() {
            let from = lake.position();
            db.run(&format!("INSERT INTO t VALUES ({id}, 5)"));
            let (between, stored) = (db.lsn(), db.value(&format!("SELECT a FROM t WHERE id = {id}")));
            db.run(&afterwards);
            lake.sync_with(if id == 2 { &["--batch-rows=1"] } else { &[] });
            assert_same_rows(&db, &lake, "t");
            let export = lake.command("export", &["-", "--format=csv", "--at", &between]).run();
            for output in [changes(&from, &[]), export] {
                if is_same || version >= 18 {
                    output.succeeds().prints(&[&format!("{id},5,{stored}")]);
                } else {
                    output.fails_with(&["column a", "function has been altered"]);
                }
            }
            changes(&from, &["--net"]).succeeds();
            changes(&from, &["--exclude-column=t.a"]).succeeds();
        }
    });
}
