//! A reader gives way to the application.
//!
//! No test here measures a wait. A reader is stalled or slowed for longer than any test lasts, and a migration must get
//! through meanwhile.

mod migrations;

use std::time::{Duration, Instant};

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use futures_util::TryStreamExt;
use pg_arrow::Read;

use crate::harness::*;

/// Far more than a stream reads ahead of its consumer.
const BIG: &str = "CREATE UNLOGGED TABLE big (id int, pad text);
                   INSERT INTO big SELECT n, repeat('x', 1500) FROM generate_series(1, 30000) n";

const OURS: &str =
    "FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'pg_arrow'";

fn migrate(db: &Db, migration: &str) {
    db.run(&format!("SET lock_timeout = '30s'; {migration}"));
}

fn ids(batches: &[RecordBatch]) -> Vec<i32> {
    batches.iter().flat_map(|batch| batch.column(0).as_primitive::<Int32Type>().values().to_vec()).collect()
}

/// Takes one batch, lets `meanwhile` run, and takes the rest.
async fn read_around(read: Read, meanwhile: impl FnOnce()) -> pg_arrow::Result<Vec<i32>> {
    let mut rows = read.jobs(1).rescued(false).start().await?;
    let mut batches = Vec::from_iter(rows.try_next().await?);
    meanwhile();
    batches.extend(rows.try_collect::<Vec<_>>().await?);
    Ok(ids(&batches))
}

#[tokio::test]
async fn a_half_read_stream_keeps_no_migration_waiting_and_never_gives_wrong_rows() {
    let db = Db::private(BIG);
    let read = || pg_arrow::read(db.url(), "big");
    let harmless =
        || migrate(&db, "ALTER TABLE big ADD note text DEFAULT 'n'; ALTER TABLE big RENAME id TO number");
    assert!(read_around(read(), harmless).await.unwrap().into_iter().eq(1..=30000));

    let error = read_around(read(), || migrate(&db, "TRUNCATE big")).await.unwrap_err();
    assert!(error.is_retryable() && error.to_string().contains("public.big has been altered"), "{error}");
}

#[tokio::test]
async fn a_long_query_gives_way_and_then_gives_each_row_once() {
    let db = Db::private(BIG);
    // The last row waits for a lock that the test holds, so the statement lasts for as long as it is told to.
    let query = "SELECT id, pad, CASE WHEN id = 30000 THEN pg_sleep(gate())::text END FROM big";
    db.run(
        "CREATE FUNCTION gate() RETURNS int LANGUAGE sql AS
            'SELECT CASE WHEN pg_try_advisory_xact_lock_shared(1) THEN 0 ELSE 600 END'",
    );
    let mut gate = db.session();
    gate.run("SELECT pg_advisory_lock(1)");
    let meanwhile = || {
        db.wait_for(&format!("SELECT count(*) = 1 {OURS} AND wait_event = 'PgSleep'"));
        drop(gate);
        migrate(&db, "ALTER TABLE big ADD note text");
    };
    let found = read_around(pg_arrow::read_query(db.url(), query), meanwhile).await.unwrap();
    assert!(found.into_iter().eq(1..=30000));
}

/// The `v` of [`GATED_VIEW`] sleeps at its last row for as long as this session lasts.
fn close_gate(db: &Db) -> Session {
    let mut gate = db.session();
    gate.run("SELECT pg_advisory_lock(1)");
    gate
}

const GATED_VIEW: &str = "CREATE TABLE a AS SELECT generate_series(1, 9) AS id; CREATE TABLE b AS TABLE a; CREATE TABLE c AS TABLE a;
    CREATE VIEW v AS SELECT id FROM a
    WHERE pg_sleep(CASE WHEN id < 9 OR pg_try_advisory_xact_lock_shared(1) THEN 0 ELSE 600 END) IS NOT NULL";

fn await_sleep(db: &Db) {
    db.wait_for(&format!("SELECT count(*) = 1 {OURS} AND wait_event = 'PgSleep'"));
}

#[test]
fn a_view_gives_way_to_a_migration_that_a_standby_replays() {
    let primary = Server::private();
    let db = primary.db().with(GATED_VIEW);
    let standby = Server::builder().standby_of(&primary).setting("max_standby_streaming_delay", "-1").start();
    standby.catch_up_with(&primary);
    let (replica, expected, out) = (db.on(&standby), db.rows("TABLE v"), Folder::new());
    let gate = close_gate(&replica);
    let export = pg_arrow(&["export", &replica.url(), &out.join("v.parquet"), "-t", "v"]).spawn();
    await_sleep(&replica);
    drop(gate);
    db.run("BEGIN; LOCK a; COMMIT");
    export.wait().succeeds();
    assert_file_rows(&out.join("v.parquet"), &expected);
}

#[test]
fn the_watcher_gets_the_last_connection_of_a_pool() {
    let db = Db::private(GATED_VIEW);
    let (pooler, out, mut migration) = (PgBouncer::start(&db, 2), Folder::new(), db.session());
    let gate = close_gate(&db);
    // Whoever connects to read these tables stays.
    migration.run("BEGIN; LOCK b, c");
    let tables = ["-t", "v", "-t", "b", "-t", "c", "-j", "3"];
    let export = pg_arrow(&["export", &pooler.url(), out.path()]).args(&tables).spawn();
    await_sleep(&db);
    drop(gate);
    migrate(&db, "ALTER TABLE a ADD note text");
    migration.run("COMMIT");
    export.wait().succeeds();
    assert_file_rows(&out.join("public.v.parquet"), &db.rows("TABLE v"));
}

#[test]
fn ctrl_z_leaves_no_table_locked() {
    let db = Db::private(GATED_VIEW);
    let (gate, out) = (close_gate(&db), Folder::new());
    let mut export = pg_arrow(&["export", &db.url(), &out.join("v.parquet"), "-t", "v"]).spawn();
    await_sleep(&db);
    export.signal("TSTP");
    let status = format!("/proc/{}/status", export.pid());
    wait_until("it had stopped", || std::fs::read_to_string(&status).unwrap().contains("(stopped)"));
    drop(gate);
    migrate(&db, "ALTER TABLE a ADD note text");
    export.signal("CONT");
    export.wait().succeeds();
    assert_file_rows(&out.join("v.parquet"), &db.rows("TABLE v"));
}

#[test]
fn hash_partitions_that_would_fill_the_lock_table_are_not_read_through_their_root() {
    let server =
        Server::builder().setting("max_locks_per_transaction", "10").setting("max_connections", "20");
    let db = server.start().db();
    let (role, out) = (db.role(""), Folder::new());
    for (table, count) in [("few", 30), ("many", 110)] {
        db.run(&format!(
            r"CREATE TABLE {table} (id int PRIMARY KEY) PARTITION BY HASH (id); GRANT SELECT ON {table} TO {role};
              SELECT format('CREATE TABLE {table}%s PARTITION OF {table} FOR VALUES WITH (MODULUS {count}, REMAINDER %1$s)', n)
              FROM generate_series(0, {count} - 1) n \gexec
              INSERT INTO {table} SELECT generate_series(1, 20)"
        ));
    }
    let file = out.join("rows.parquet");
    let export = |url: &str, table: &str| pg_arrow(&["export", url, &file, "-t", table, "-j", "8"]).run();
    export(&db.url_as(role), "few").succeeds();
    assert_file_rows(&file, &db.table("few"));
    export(&db.url_as(role), "many").fails_with(&["through public.many", "221 locks", "room for 200"]);
    export(&db.url(), "many").succeeds();
}

#[test]
fn a_slow_policy_keeps_no_migration_waiting() {
    let db = Db::private(
        "CREATE TABLE t AS SELECT n AS id FROM generate_series(1, 600) n; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
         CREATE FUNCTION slow(id int) RETURNS bool LANGUAGE sql AS
             'SELECT pg_sleep(CASE WHEN id = 300 AND NOT pg_try_advisory_xact_lock_shared(1) THEN 600 ELSE 0 END) IS NOT NULL';
         CREATE POLICY slow ON t USING (slow(id))",
    );
    let (expected, out, mut gate) = (db.table("t"), Folder::new(), db.session());
    gate.run("SELECT pg_advisory_lock(1)");
    let url = db.url_as(db.role("IN ROLE pg_read_all_data"));
    let export = pg_arrow(&["export", &url, &out.join("t.parquet"), "--enable-row-security"]).spawn();
    // Only a statement that is left to the watcher lasts so long.
    db.wait_for(&format!(
        "SELECT count(*) = 1 {OURS} AND wait_event = 'PgSleep' AND now() - query_start > '1 s'"
    ));
    drop(gate);
    migrate(&db, "ALTER TABLE t ADD note text");
    export.wait().succeeds();
    assert_file_rows(&out.join("t.parquet"), &expected);
}

#[test]
fn a_locked_table_is_put_off_while_the_others_are_read() {
    let db = Db::private(
        "CREATE TABLE a AS SELECT 1 AS id; CREATE TABLE b AS SELECT 'of b' AS s FROM generate_series(1, 999)",
    );
    let (expected, proxy, mut migration) = (db.dump(), Proxy::start(&db), db.session());
    migration.run("BEGIN; LOCK a");
    proxy.pause_at("of b", move || migration.run("COMMIT"));
    Dump::export(&proxy.url(), &["-j", "1"]).assert_is(&expected);
}

#[test]
fn the_locks_do_not_grow_with_the_partitions() {
    let db = Db::private(
        r"CREATE TABLE parted (id int) PARTITION BY LIST (id);
          SELECT format('CREATE TABLE p%s PARTITION OF parted FOR VALUES IN (%1$s)', n) FROM generate_series(1, 300) n \gexec
          INSERT INTO parted SELECT generate_series(1, 300)",
    );
    let role = db.role("");
    db.run(&format!("GRANT SELECT ON parted TO {role}"));
    let (out, mut watcher) = (Folder::new(), db.session());
    let file = out.join("parted.parquet");
    // The role reads each partition through the root.
    for url in [db.url(), db.url_as(role)] {
        let mut export = pg_arrow(&["export", &url, &file, "-j", "2"]).spawn();
        wait_until("the export had ended", || {
            let held = format!(
                "SELECT count(*) < 30 FROM pg_locks WHERE relation >= 16384 AND pid IN (SELECT pid {OURS})"
            );
            assert_eq!(watcher.value(&held), "t");
            !export.is_running()
        });
        export.wait().succeeds();
        assert_file_rows(&file, &db.table("parted"));
    }
}

#[test]
fn far_from_the_server_several_pieces_share_a_round_trip() {
    let db = Server::builder().setting("log_statement", "all").start().db().with(BIG);
    let proxy = Proxy::start(&db);
    proxy.tamper(|message| {
        if message[0] == b'Z' {
            std::thread::sleep(Duration::from_millis(150));
        }
        Fault::None
    });
    let out = Folder::new();
    let file = out.join("big.parquet");
    pg_arrow(&["export", &proxy.url(), &file, "-j", "1"]).run().succeeds();
    let in_place = "count(*) FILTER (id = file_row_number + 1)";
    let found =
        duckdb(&format!("SELECT count(*), {in_place} FROM read_parquet('{file}', file_row_number = true)"));
    assert_eq!(found, [["30000", "30000"]]);
    assert!(db.server().log().split("statement:").any(|request| request.matches("COPY (").count() > 1));
}

#[test]
fn the_rate_holds_for_all_connections_together() {
    let db = Db::new(
        "CREATE TABLE a (id int PRIMARY KEY, pad text); INSERT INTO a SELECT n, repeat('x', 1000) FROM generate_series(1, 250) n;
         CREATE TABLE b (LIKE a INCLUDING ALL); INSERT INTO b TABLE a",
    );
    let (lake, out) = (Lake::new(&db), Folder::new());
    let (url, file) = (db.url(), out.join("query.csv"));
    for command in [
        &["export", &url, out.path()][..],
        &["export", &url, &file, "--query", "TABLE a UNION ALL TABLE b"],
        &["sync", &url, lake.path()],
        &["verify", &url, lake.path()],
    ] {
        let started = Instant::now();
        pg_arrow(command).args(&["-j", "2", "--max-rate", "500kB"]).run().succeeds();
        assert!(started.elapsed() >= Duration::from_secs(1), "{command:?}");
    }
    pg_arrow(&["verify", lake.path(), "--max-rate", "1MB"]).run().exits_with(2).says(&["--max-rate"]);
}

#[test]
fn a_standby_whose_default_is_serializable_is_read() {
    on_versions_from(16, |_| {
        let primary = Server::private();
        let db = primary.db().with(
            "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); CREATE PUBLICATION p FOR TABLE t",
        );
        let role = db.role("SUPERUSER");
        db.run(&format!("ALTER ROLE {role} SET default_transaction_isolation = serializable"));
        let standby = primary.standby();
        standby.catch_up_with(&primary);
        let url = db.on(&standby).url_as(role);
        Dump::export(&format!("{url}?target_session_attrs=standby"), &[]).assert_is(&db.dump());
        pg_arrow(&["check", &url, "--publication", "p"]).run().succeeds();
        let lake = Lake::from_url(&url);
        let mut sync = lake.spawn_sync(&["--publication", "p"]);
        wait_until("the sync had ended", || {
            db.run("SELECT pg_log_standby_snapshot()");
            !sync.is_running()
        });
        sync.wait().succeeds();
        assert_same_tables(&db, &lake);
    });
}

#[test]
fn invalid_text_is_named_by_its_table_column_and_row() {
    let db = Server::shared().db_with("TEMPLATE template0 ENCODING SQL_ASCII");
    db.run(
        r"CREATE TABLE t (id int PRIMARY KEY, fine text, s text); SET client_encoding = SQL_ASCII;
          INSERT INTO t VALUES (6, 'a', 'plain'), (7, 'b', E'caf\xe9')",
    );
    let export = |args: &[&str]| pg_arrow(&["export", &db.url(), "-"]).args(args).run().exits_with(1);
    export(&[]).says(&["public.t", "column s", "id = 7, ctid = (0,2)", "--cast public.t.s=bytes"]);
    export(&["--query", "TABLE t"]).says(&["column s", "row number 2"]);
}
