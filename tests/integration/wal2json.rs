//! A wal2json slot gives the batches that a pgoutput slot does, and what it cannot tell is never guessed.

use serde_json::{Value, json};

use crate::harness::*;
use crate::slots::{Slot, gap_end, pick};

const PLUGIN: &str = "--plugin=wal2json";

const ACCEPTED: [&str; 2] = ["--keyless=skip", "--exclude-column=kinds.twice"];

const TABLES: &str = r#"
    CREATE TYPE mood AS ENUM ('ok'); CREATE DOMAIN blob AS bytea;
    CREATE TABLE kinds (id int8 PRIMARY KEY, n numeric(30, 8), f float8, yes bool, raw bytea, boxed blob, t timestamptz,
                        l text[], j jsonb, m mood, body text, twice int8 GENERATED ALWAYS AS (id * 2) STORED);
    ALTER TABLE kinds ALTER body SET STORAGE EXTERNAL;
    CREATE TABLE "we""ird.\" ("a""b" int, c text); ALTER TABLE "we""ird.\" REPLICA IDENTITY FULL;
    CREATE TABLE events (id int PRIMARY KEY, what text) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF events FOR VALUES FROM (0) TO (10);
    CREATE TABLE high (what text, id int NOT NULL); ALTER TABLE events ATTACH PARTITION high FOR VALUES FROM (10) TO (20);
    CREATE TABLE keyless (n int)"#;

const WORK: [&str; 5] = [
    r#"INSERT INTO kinds VALUES (9007199254740993, 1234567890123456789.00000001, 1e-300, true, '\x00ff', '\x5c', now(),
                                 '{"a\"b",NULL}', '{"k": "\n"}', 'ok', repeat('é"\', 4000));
       INSERT INTO kinds (id, n, f, yes, raw, body) VALUES (1, 'NaN', '-Infinity', false, '', ''), (2, NULL, NULL, NULL, NULL, 'null')"#,
    "UPDATE kinds SET yes = NOT yes; UPDATE kinds SET id = 3 WHERE id > 9; DELETE FROM kinds WHERE id = 2",
    r#"INSERT INTO "we""ird.\" VALUES (1, NULL), (1, NULL), (2, 'x'); UPDATE "we""ird.\" SET c = 'y' WHERE c = 'x';
       DELETE FROM "we""ird.\" WHERE ctid = '(0,1)'"#,
    "INSERT INTO events VALUES (1, 'a'), (11, 'b'); TRUNCATE events; INSERT INTO events VALUES (2, 'c'); UPDATE events SET id = 12",
    "INSERT INTO keyless VALUES (1); UPDATE keyless SET n = 2; SELECT pg_logical_emit_message(true, 'x', '\\xff'::bytea)",
];

pub fn database(setup: &str) -> Db {
    let db = Server::builder().wal2json().start().db();
    // Newer servers load only the plugins that are listed.
    if db.value("SELECT current_setting('output_plugin_libraries', true) IS NOT NULL") == "t" {
        db.run("ALTER SYSTEM SET output_plugin_libraries = pgoutput, wal2json");
        db.run("SELECT pg_reload_conf()");
    }
    db.with(setup)
}

#[test]
fn the_batches_are_those_of_pgoutput() {
    let slot = Slot::of(database(TABLES), &[PLUGIN, ACCEPTED[0], ACCEPTED[1]]);
    assert_eq!(slot.db.publications(), [""; 0]);
    let native = || {
        pg_arrow(&["changes", &slot.db.url(), "native/", "--slot=native", "--format=jsonl", "--json"])
            .args(&ACCEPTED)
            .home(&slot.home)
            .run()
            .succeeds()
            .json()
    };
    native();
    WORK.iter().for_each(|sql| drop(slot.db.commit(sql)));
    let twin = native();
    let manifest = slot.command("json/", &["--format=jsonl", "--json"]).run().succeeds().json();
    let tables = manifest["tables"].as_array().unwrap();
    assert_eq!(tables.iter().map(|table| table["rows"].clone()).collect::<Value>(), json!([6, 9, 6]));
    for name in tables.iter().map(|table| table["name"].as_str().unwrap()) {
        let read = |out: &str, report: &Value| slot.home.read(&slot.files(out, report, name)[0]);
        assert_eq!(read("json/", &manifest), read("native/", &twin));
    }
}

#[test]
fn a_lake_stays_equal_to_the_source_and_copies_what_wal2json_cannot_describe() {
    let db = database(TABLES);
    let lake = Lake::new(&db);
    lake.sync_with(&[PLUGIN, "--keyless=keyless=append"]);
    let sync = |sql: &str| {
        db.commit(sql);
        let copied = lake.sync_with(&["--json"]).json()["rows_copied"].as_u64().unwrap();
        ["kinds", "events"].iter().for_each(|table| assert_same_rows(&db, &lake, table));
        copied
    };
    assert_eq!(sync(&WORK.join(";")), 0);
    assert_eq!(db.column("SELECT plugin FROM pg_replication_slots"), ["wal2json"]);
    // From 2.6 on, it can tell NaN from NULL.
    let folder = db.value("SHOW dynamic_library_path").replace("$libdir:", "");
    let plugin = std::fs::read(format!("{folder}/wal2json.so")).unwrap();
    let can_tell = String::from_utf8_lossy(&plugin).contains("numeric-data-types-as-string");
    assert_eq!(sync("UPDATE kinds SET n = NULL, f = 'NaN' WHERE id = 3") == 0, can_tell);
    for sql in [
        "ALTER TABLE kinds RENAME TO other; DELETE FROM other WHERE id = 1; ALTER TABLE other RENAME TO kinds",
        "ALTER TABLE kinds REPLICA IDENTITY NOTHING; UPDATE kinds SET yes = NULL; ALTER TABLE kinds REPLICA IDENTITY DEFAULT",
        "UPDATE kinds SET f = 1; ALTER TABLE kinds DROP l, ADD note text DEFAULT 'n'; UPDATE kinds SET f = 2",
        "CREATE TABLE top PARTITION OF events FOR VALUES FROM (20) TO (30); INSERT INTO events VALUES (21)",
    ] {
        assert!(sync(sql) > 0, "{sql}");
    }
    assert_eq!(sync("UPDATE kinds SET f = 3; DELETE FROM events"), 0);
    lake.try_sync(&["--plugin=pgoutput"]).exits_with(2).says(&["wal2json"]);
    pg_arrow(&["detach", &db.url(), lake.path()]).run().succeeds();
    assert_eq!(db.slots(), [""; 0]);
}

#[test]
fn a_follower_goes_on_with_a_table_that_is_made_anew_under_its_name() {
    let db = database("CREATE TABLE t (id int PRIMARY KEY)");
    let lake = Lake::new(&db);
    lake.sync_with(&[PLUGIN]);
    let follower = lake.spawn_sync(&["--follow", "--interval=50ms"]);
    for sql in [
        "INSERT INTO t VALUES (1)",
        "DROP TABLE t; CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (2)",
        "INSERT INTO t VALUES (3)",
    ] {
        db.commit(sql);
        let ids = db.column("SELECT id FROM t ORDER BY id").join("\n");
        wait_until(sql, || {
            lake.command("export", &["-", "--format=csv"]).run().stdout == format!("id\n{ids}\n")
        });
    }
    follower.stop("TERM").succeeds();
}

#[test]
fn what_wal2json_leaves_untold_stops_the_changes_with_the_way_out() {
    let slot = Slot::of(database("CREATE TABLE t (id int PRIMARY KEY, a float8, b float8)"), &[PLUGIN]);
    slot.db.run("INSERT INTO t VALUES (1, NULL, 'NaN')");
    // Debian's may be new enough to tell.
    match slot.piped(&[]) {
        told if told.stdout.is_empty() => {
            drop(told.fails_with(&["NULL, NaN or infinite", "2.6", "--exclude-column"]))
        }
        _ => assert_eq!(pick(&slot.peek(&[]), &["a", "b"]), json!([[null, "NaN"]])),
    }
    assert_eq!(pick(&slot.peek(&["--exclude-column=t.(a|b)", "--ack=written"]), &["id"]), json!([[1]]));

    slot.db
        .run("ALTER TABLE t REPLICA IDENTITY NOTHING; DELETE FROM t; ALTER TABLE t REPLICA IDENTITY DEFAULT");
    slot.piped(&[]).exits_with(3).says(&["skipped a change of public.t", "--accept-gap"]);
}

#[test]
fn a_server_without_it_is_left_as_it_was() {
    let (db, home) = (Db::new("CREATE TABLE t (id int PRIMARY KEY)"), Folder::new());
    let run = pg_arrow(&["changes", &db.url(), "out/", "--slot", db.name(), PLUGIN]).home(&home).run();
    run.fails_with(&["Install wal2json"]);
    assert_eq!(db.slots(), [""; 0]);
}

#[test]
fn a_table_that_is_attached_while_following_counts_from_its_first_change() {
    let events = "CREATE TABLE events (id int PRIMARY KEY) PARTITION BY RANGE (id); CREATE TABLE late (LIKE events INCLUDING ALL);
                  CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (10)";
    let slot = Slot::of(database(events), &[PLUGIN, "-t", "events"]);
    let mut follower = slot.command("-", &["--follow", "--format=jsonl", "-t", "events"]).spawn();
    slot.db.run("INSERT INTO late VALUES (11); INSERT INTO events VALUES (1)");
    follower.wait_until("a change", |follower| follower.stdout().contains(r#""id":1,"#));
    slot.db.run("ALTER TABLE events ATTACH PARTITION late FOR VALUES FROM (10) TO (20); INSERT INTO events VALUES (12)");
    let stopped = follower.wait().exits_with(3).says(&["public.late", "rows that were not sent"]);
    let rest = slot.peek(&["--accept-gap", &gap_end(&stopped)]);
    assert!(stopped.stdout.contains(r#""id":12,"#) || pick(&rest, &["id"]) == json!([[12]]));
}

#[test]
fn a_table_without_a_key_and_an_unlogged_one_are_kept_by_comparison() {
    let db =
        database("CREATE TABLE log (n int); CREATE UNLOGGED TABLE cache (n int); INSERT INTO log VALUES (1)");
    let lake = Lake::new(&db);
    lake.sync_with(&[PLUGIN, "-t", "log", "-t", "cache"]);
    db.run("INSERT INTO log VALUES (2), (3); UPDATE log SET n = 4 WHERE n = 2; DELETE FROM log WHERE n = 1");
    db.run("INSERT INTO cache VALUES (1)");
    assert_eq!(lake.sync_with(&["--json"]).json()["rows_copied"], 0);
    assert_same_tables(&db, &lake);
}
