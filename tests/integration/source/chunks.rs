//! A copy goes on where it was, from the primary or from a replica.

mod alone;
mod random;
mod replica;

use serde_json::Value;

use crate::harness::*;

const ROWS: u64 = 4000;
/// About 600 kB, which takes two seconds at the pace of `SLOW`.
const BIG: &str = "CREATE TABLE big (id int PRIMARY KEY, n int, pad text) WITH (autovacuum_enabled = off);
    INSERT INTO big SELECT g, 0, repeat(md5(g::text), 4) FROM generate_series(1, 4000) g";
const SLOW: [&str; 3] = ["--max-rate=300kB", "--interval=300ms", "--jobs=2"];
/// Slow enough that no test sees the end.
const CRAWL: [&str; 3] = ["--max-rate=20kB", "--interval=300ms", "--jobs=2"];

fn table_status(lake: &Lake, table: &str) -> Value {
    let output = lake.command("status", &["--json"]).run();
    let status = if output.code == Some(0) { output.json() } else { Value::Null };
    let mut tables = status["tables"].as_array().into_iter().flatten();
    tables.find(|one| one["name"] == format!("public.{table}")).cloned().unwrap_or_default()
}

/// The rows in the table's committed chunks.
fn rows_in_chunks(lake: &Lake, table: &str) -> u64 {
    table_status(lake, table)["copy"]["rows"].as_u64().unwrap_or(0)
}

/// Starts a slow sync, and returns it once it has committed another chunk of the table.
#[track_caller]
fn copy_some(lake: &Lake, table: &str, args: &[&str]) -> Process {
    let before = rows_in_chunks(lake, table);
    let mut sync = lake.spawn_sync(&[&CRAWL, args].concat());
    sync.wait_until("a chunk was committed", |_| rows_in_chunks(lake, table) > before);
    sync
}

/// Gives how many rows of `big` the server has read for `work`.
#[track_caller]
fn rows_read_by(db: &Db, work: impl FnOnce()) -> u64 {
    let read_so_far = || {
        db.wait_for(
            "SELECT count(*) = 0 FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'pg_arrow'",
        );
        let sum =
            "SELECT seq_tup_read + coalesce(idx_tup_fetch, 0) FROM pg_stat_user_tables WHERE relname = 'big'";
        db.value(sum).parse::<u64>().unwrap()
    };
    let before = read_so_far();
    work();
    read_so_far() - before
}

/// Runs a sync to its end, which must read little more than the rows that no chunk has.
#[track_caller]
fn assert_resumes(db: &Db, lake: &Lake, args: &[&str]) {
    let kept = rows_in_chunks(lake, "big");
    let read = rows_read_by(db, || drop(lake.sync_with(args)));
    assert!(kept > 0 && read <= ROWS - kept + 20, "{read} rows were read, with {kept} in chunks");
    assert_whole(db, lake, "big");
}

#[track_caller]
fn assert_whole(db: &Db, lake: &Lake, table: &str) {
    assert_same_rows(db, lake, table);
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
    lake.command("verify", &[]).run().succeeds();
}

#[test]
fn a_first_copy_that_is_killed_six_times_goes_on_where_it_was() {
    let db = Db::new(BIG);
    let lake = Lake::new(&db);
    for run in 1..=6 {
        copy_some(&lake, "big", &[]).stop("KILL");
        db.run(&format!(
            "UPDATE big SET n = n + 1 WHERE id = {run}; UPDATE big SET id = -id WHERE id = 4001 - {run};
             DELETE FROM big WHERE id = 10 + {run}"
        ));
    }
    let copy = &table_status(&lake, "big")["copy"];
    assert!(copy["bytes"].as_u64() < copy["total_bytes"].as_u64() && copy["seconds_left"].as_u64() > Some(0));
    lake.command("status", &[]).run().succeeds().prints(&["% copied", "left"]);
    assert_resumes(&db, &lake, &[]);

    assert_eq!(lake.status()["rows_copied"], ROWS - 6);
    let out = Folder::new();
    lake.command("changes", &[out.path()]).run().succeeds();
    let feed = format!(
        "SELECT count(*), count(DISTINCT id), count(DISTINCT _lsn), sum(n), min(id) FROM '{}' WHERE _op = 'R'",
        out.join("public.big.parquet")
    );
    assert_eq!(duckdb(&feed), db.query("SELECT count(*), count(*), 1, sum(n), min(id) FROM big"));
    lake.iceberg("big").assert_rows(&db.table("big"));
}

#[test]
fn a_copy_outlives_a_signal_a_lost_connection_a_compaction_and_an_expiry() {
    let db = Db::new(BIG);
    let lake = Lake::new(&db);
    copy_some(&lake, "big", &[]).stop("TERM").fails_with(&["interrupted", "Run the sync again"]);
    let sync = copy_some(&lake, "big", &[]);
    db.run(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
         WHERE datname = current_database() AND application_name = 'pg_arrow'",
    );
    sync.wait().exits_with(1);
    db.run("UPDATE big SET n = 1 WHERE id < 4");
    copy_some(&lake, "big", &[]).stop("KILL");
    lake.command("compact", &[]).run().succeeds();
    lake.command("expire", &["--keep=0s"]).run().succeeds();
    assert_resumes(&db, &lake, &[]);
}

#[test]
fn a_slow_link_gets_smaller_chunks() {
    let db =
        Db::new("CREATE TABLE big (id int PRIMARY KEY); INSERT INTO big SELECT generate_series(1, 100000)");
    let proxy = Proxy::start(&db);
    let mut messages = 0u32;
    proxy.tamper(move |_| {
        messages += 1;
        if messages.is_multiple_of(100) {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        Fault::None
    });
    let lake = Lake::from_url(&proxy.url());
    let mut sync = lake.spawn_sync(&["--interval=1s"]);
    sync.wait_until("a chunk was committed", |_| rows_in_chunks(&lake, "big") > 0);
    sync.stop("KILL");
    proxy.heal();
    lake.sync().says(&["going on with the copy"]);
    assert_same_rows(&db, &lake, "big");
}

#[test]
fn a_resync_that_is_run_again_goes_on_and_the_old_rows_show_meanwhile() {
    let (db, lake) = synced(BIG);
    let before = db.table("big");
    copy_some(&lake, "big", &["--resync=big"]).stop("KILL");
    db.run("UPDATE big SET n = 7 WHERE id IN (1, 4000)");
    copy_some(&lake, "big", &["--resync=big"]).stop("KILL");
    assert_delta_rows(&lake, "big", &before);
    assert_resumes(&db, &lake, &["--resync=big"]);
}

#[test]
fn chunks_follow_the_migrations_that_rewrite_nothing() {
    for migrations in [
        &["ADD a int", "ADD b text"][..],
        &["ADD a int DEFAULT 5", "DROP n", "RENAME pad TO filler", "ADD n text DEFAULT 'new'"],
    ] {
        let db = Db::new(BIG);
        let lake = Lake::new(&db);
        for (id, migration) in migrations.iter().enumerate() {
            copy_some(&lake, "big", &[]).stop("KILL");
            db.run(&format!("ALTER TABLE big {migration}; UPDATE big SET a = 1 WHERE id = {id} + 1"));
        }
        assert_resumes(&db, &lake, &[]);
        lake.iceberg("big").assert_rows(&db.table("big"));
    }
}

#[test]
fn chunks_are_given_up_after_a_rewrite_an_exclusion_or_the_loss_of_a_file() {
    let db = Db::new(BIG);
    let lake = Lake::new(&db);
    copy_some(&lake, "big", &[]).stop("KILL");
    db.run("DELETE FROM big WHERE id % 3 = 0");
    db.run("VACUUM FULL big");
    lake.sync();
    assert_whole(&db, &lake, "big");

    let lake = Lake::new(&db);
    copy_some(&lake, "big", &[]).stop("KILL");
    lake.data_files().iter().for_each(|file| std::fs::remove_file(lake.join(file)).unwrap());
    lake.sync().says(&["starts again", "deleted"]);
    assert_whole(&db, &lake, "big");

    let lake = Lake::new(&db);
    copy_some(&lake, "big", &[]).stop("KILL");
    lake.sync_with(&["--exclude-column=big.pad"]);
    lake.command("expire", &["--keep=0s"]).run().succeeds();
    let columns = format!(
        "SELECT count(*) FROM parquet_schema('{}/base/*.parquet') WHERE name = 'pad'",
        lake.table("big")
    );
    assert_eq!(duckdb(&columns), [["0"]]);
    assert_delta_rows(&lake, "big", &db.rows("SELECT id, n FROM big"));
}

#[test]
fn touched_rows_are_read_again_by_keys_of_any_type() {
    let db = Db::new(
        r"CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN feeling AS mood NOT NULL;
        CREATE TYPE pair AS (a int, b text);
        CREATE TABLE big (name citext, m feeling, p pair, x numeric, at timestamptz, raw bytea, tags int[], c char(3),
                          n int, pad text, PRIMARY KEY (name, m, p, x, at, raw, tags, c));
        INSERT INTO big SELECT E'it''s \\ ' || g, 'sad', ROW(g, 'a,b')::pair, g / 8.0, to_timestamp(g), int4send(g), ARRAY[g], 'a',
                               g, repeat('x', 100) FROM generate_series(1, 1000) g",
    );
    let lake = Lake::new(&db);
    copy_some(&lake, "big", &[]).stop("KILL");
    db.run(
        "UPDATE big SET name = upper(name) WHERE n % 7 = 1; UPDATE big SET m = 'glad' WHERE n % 50 = 2;
         UPDATE big SET x = 'NaN', at = 'infinity' WHERE n = 3; UPDATE big SET pad = 'new' WHERE n % 9 = 4",
    );
    let said = lake.sync_with(&["--max-rate=2MB", "--interval=20ms"]).stderr;
    assert!(!said.contains("starts again"), "{said}");
    assert_whole(&db, &lake, "big");
}

#[test]
fn a_copy_under_concurrent_transactions_ends_at_one_position() {
    let bank = Bank::open();
    bank.db.run("ALTER TABLE accounts ADD pad text; UPDATE accounts SET pad = repeat('x', 300000 / (SELECT count(*)::int FROM accounts))");
    let lake = Lake::new(&bank.db);
    bank.while_busy(std::time::Duration::from_millis(100), || {
        copy_some(&lake, "accounts", &[]).stop("KILL");
        lake.sync_with(&["--interval=300ms"]);
    });
    bank.audit(&lake.dump());
    lake.sync();
    assert_whole(&bank.db, &lake, "accounts");
}
