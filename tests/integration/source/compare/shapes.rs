//! Every kind of value, table and migration comes out right.

use serde_json::json;

use super::{LOG, changes, table_status};
use crate::harness::*;

/// Two thousand rows, so that there are many buckets.
const VALUES: &str = r#"
    CREATE TYPE mood AS ENUM ('ok', 'not ok'); CREATE TYPE pair AS (a numeric, b text);
    CREATE TABLE odd (id int, j json, p point, f float8, r float4, n numeric, d numeric(6, 2), s text, hash bytea,
                      at timestamptz, day date, list int[], m mood, x xml, span interval, during int4range, yes bool,
                      twice int GENERATED ALWAYS AS (id * 2) STORED);
    INSERT INTO odd SELECT i, '{"a":  1}', point(i, 0.5), i / 7.0, 0.1, 1.50, i, 'a "b", (c) \ é' || chr(9), '\x00',
                           '2024-01-02 03:04:05.6+02', '2024-01-02', '{1,NULL}', 'not ok', '<a/>', '1 month 2 s', '[1,5)', true
    FROM generate_series(1, 2000) i;
    INSERT INTO odd (id, f, n, d, s, day, list) VALUES (-1, 'NaN', 'NaN', 'NaN', '', 'infinity', '{{1},{2}}'),
        (-1, 'NaN', 'NaN', 'NaN', '', 'infinity', '{{1},{2}}'), (-2, 0, 1, 1, NULL, NULL, NULL)"#;

#[test]
fn values_without_equality_nulls_floats_and_rescued_ones_are_compared_and_only_what_differs_is_fetched() {
    on_every_version(|_| {
        let db = Db::new(VALUES);
        let proxy = Proxy::start(&db);
        let lake = Lake::from_url(&proxy.url());
        lake.sync();
        let start = lake.position();
        db.run(
            r#"UPDATE odd SET j = '{"a": 1}' WHERE id = 5; UPDATE odd SET f = '-0', s = '' WHERE id = -2;
               DELETE FROM odd WHERE ctid = (SELECT min(ctid) FROM odd WHERE id = -1)"#,
        );
        let fetched = std::sync::Arc::new(std::sync::atomic::AtomicUsize::new(0));
        let counter = fetched.clone();
        proxy.tamper(move |message| {
            let rows = message.windows(4).filter(|bytes| bytes == b"<a/>").count();
            counter.fetch_add(rows, std::sync::atomic::Ordering::Relaxed);
            Fault::None
        });
        lake.sync();
        let fetched = fetched.load(std::sync::atomic::Ordering::Relaxed);
        assert!((1..600).contains(&fetched), "{fetched} rows were fetched");
        let found = changes(&lake, "odd", &start, &["_op", "id"]);
        assert_eq!(found, json!([["D", 5], ["D", -1], ["D", -2], ["I", 5], ["I", -2]]));
        assert_same_rows(&db, &lake, "odd");

        db.run("UPDATE odd SET n = 0.123456789012345678901234 WHERE id = 7");
        lake.sync();
        pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
    });
}

#[test]
fn casts_and_excluded_columns_make_no_change_of_their_own() {
    let db = Db::new(
        "CREATE TABLE t (id int, price numeric, amounts numeric[], token uuid, secret text); CREATE TABLE bare ();
         INSERT INTO t SELECT i, i / 3.0, '{1.50}', gen_random_uuid(), 'SECRET' FROM generate_series(1, 300) i",
    );
    let lake = Lake::new(&db);
    lake.sync_with(&["--cast=t.price=float64", "--cast=uuid=text", "--exclude-column=t.secret"]);
    let start = lake.position();
    db.run("UPDATE t SET secret = 'SECRET too'; UPDATE t SET price = 2.50 WHERE id = 1; INSERT INTO bare DEFAULT VALUES");
    lake.sync().says(&["public.bare", "no columns"]);
    assert_eq!(
        changes(&lake, "t", &start, &["_op", "id", "secret"]),
        json!([["D", 1, null], ["I", 1, null]])
    );
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
}

#[test]
fn partitions_children_and_deferrable_keys_are_compared_whether_or_not_a_leaf_has_a_key() {
    let db = Db::new(
        "CREATE TABLE parted (id int, part int) PARTITION BY LIST (part);
         CREATE TABLE keyed PARTITION OF parted (PRIMARY KEY (id)) FOR VALUES IN (0);
         CREATE TABLE loose (part int, id int); ALTER TABLE parted ATTACH PARTITION loose FOR VALUES IN (1);
         CREATE TABLE parent (id int PRIMARY KEY, v text); CREATE TABLE child (more int) INHERITS (parent);
         CREATE TABLE deferred (id int PRIMARY KEY DEFERRABLE, v text);
         INSERT INTO parted VALUES (1, 0), (2, 0), (1, 1); INSERT INTO deferred VALUES (1, 'a'), (2, 'b');
         INSERT INTO parent VALUES (1, 'a'); INSERT INTO child VALUES (1, 'a', 5)",
    );
    let lake = Lake::new(&db);
    lake.sync_with(&["-t", "parted", "-t", "parent", "-t", "deferred"]);
    let start = lake.position();
    for sql in [
        "INSERT INTO parted VALUES (3, 0); UPDATE parted SET part = 1 WHERE id = 2; UPDATE deferred SET id = 3 - id;
         UPDATE parent SET v = 'b'; UPDATE child SET more = 6",
        "CREATE TABLE born PARTITION OF parted FOR VALUES IN (2); INSERT INTO parted VALUES (7, 2), (8, 2);
         DELETE FROM parted WHERE id IN (1, 7); TRUNCATE child",
        "TRUNCATE keyed; ALTER TABLE parted DETACH PARTITION loose; UPDATE parted SET id = 9",
    ] {
        db.run(sql);
        assert_eq!(lake.sync_with(&["--json"]).json()["rows_copied"], 0);
        let tables = ["parted", "parent", "deferred"].map(|table| ["-t", table]).concat();
        lake.dump().assert_is(&Dump::export(&db.url(), &tables));
    }
    lake.command("changes", &[Folder::new().path(), "--net", "--from", &start]).run().succeeds();
}

#[test]
fn a_table_is_compared_through_migrations_and_while_it_gains_and_loses_a_key() {
    let (db, lake) = synced(LOG);
    for (sql, is_compared) in [
        (
            "UPDATE log SET n = 3 WHERE n = 2; ALTER TABLE log ADD c int DEFAULT 5; UPDATE log SET c = 6 WHERE n = 3",
            true,
        ),
        (
            "DELETE FROM log WHERE ctid = '(0,1)'; ALTER TABLE log DROP note; INSERT INTO log VALUES (7, 7)",
            true,
        ),
        ("ALTER TABLE log RENAME c TO d; UPDATE log SET d = 0 WHERE n = 7; VACUUM FULL log", true),
        ("ALTER TABLE log ALTER n TYPE text; UPDATE log SET n = 'x' || ctid", true),
        ("DELETE FROM log WHERE d = 6; ALTER TABLE log ADD PRIMARY KEY (n); UPDATE log SET d = 1", false),
        ("UPDATE log SET d = 2; ALTER TABLE log DROP CONSTRAINT log_pkey; INSERT INTO log TABLE log", true),
        ("UPDATE log SET d = 3", true),
    ] {
        db.run(sql);
        lake.sync();
        assert_same_tables(&db, &lake);
        assert_eq!(table_status(&lake, "public.log")["last_compared"].is_string(), is_compared, "{sql}");
    }
}

#[test]
fn more_differences_than_fit_in_memory_at_once_are_all_written() {
    let (db, lake) = synced("CREATE TABLE t AS SELECT i % 50000 AS n FROM generate_series(1, 80000) i");
    db.run("UPDATE t SET n = n + 40000");
    assert_eq!(lake.sync_with(&["--json"]).json()["rows_copied"], 0);
    assert_same_tables(&db, &lake);
}
