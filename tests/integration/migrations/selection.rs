//! Tables join and leave a lake, and their copies neither get lost nor hold the others up.

use std::time::Duration;

use crate::harness::{Db, Fault, Lake, Process, Proxy, assert_delta_rows, assert_same_rows};
use crate::source::compare::synced_without_comparing;

fn tables(names: &[&str]) -> String {
    let create = |name| {
        format!("CREATE TABLE {name} (id int PRIMARY KEY, v text); INSERT INTO {name} VALUES (1), (2);")
    };
    names.iter().map(create).collect()
}

/// Each table's state, as `name state, …`.
pub fn states(lake: &Lake) -> String {
    let status = lake.status();
    let state = |table: &serde_json::Value| {
        format!("{} {}", table["name"], table["state"]).replace('"', "").replace("public.", "")
    };
    status["tables"].as_array().unwrap().iter().map(state).collect::<Vec<_>>().join(", ")
}

fn published(db: &Db) -> Vec<String> {
    db.column("SELECT tablename FROM pg_publication_tables ORDER BY 1")
}

pub fn rows_copied(lake: &Lake, args: &[&str]) -> u64 {
    lake.sync_with(&[args, &["--json"]].concat()).json()["rows_copied"].as_u64().unwrap()
}

pub fn wait_for(follower: &mut Process, what: &str, mut condition: impl FnMut() -> bool) {
    follower.wait_until(what, |_| {
        std::thread::sleep(Duration::from_millis(50));
        condition()
    });
}

#[test]
fn a_new_table_joins_if_it_matches_the_patterns() {
    let db = Db::new(&tables(&["sales_a", "other_a"]));
    let lake = Lake::new(&db);
    lake.sync_with(&["-t", "sales_*", "-T", "*_tmp"]);
    db.run(&tables(&["sales_b", "sales_tmp", "other_b"]));
    assert_eq!(rows_copied(&lake, &[]), 2);
    assert_eq!(states(&lake), "sales_a current, sales_b current");
    assert_eq!(published(&db), ["sales_a", "sales_b"]);

    db.run("UPDATE sales_b SET v = 'later'; ALTER TABLE other_a RENAME TO sales_c; ALTER TABLE sales_a RENAME TO other_c");
    assert_eq!(rows_copied(&lake, &[]), 2);
    assert_eq!(states(&lake), "sales_a retired, sales_b current, sales_c current");
    assert_eq!(published(&db), ["sales_b", "sales_c"]);
    ["sales_b", "sales_c"].into_iter().for_each(|table| assert_same_rows(&db, &lake, table));
}

#[test]
fn changed_patterns_add_and_retire_tables() {
    let db = Db::new(&tables(&["a", "b", "c"]));
    let lake = Lake::new(&db);
    lake.sync_with(&["-t", "a", "-t", "b"]);
    let last_of_a = db.table("a");
    let write = |id: u32| {
        db.run(&["a", "b", "c"].map(|table| format!("INSERT INTO {table} VALUES ({id});")).concat())
    };

    write(3);
    lake.sync_with(&["-t", "b", "-t", "c", "-T", "a"]).says(&["public.a is no longer synced"]);
    write(4);
    assert_eq!(rows_copied(&lake, &[]), 0);
    assert_eq!(states(&lake), "a retired, b current, c current");
    assert_eq!(published(&db), ["b", "c"]);
    assert_delta_rows(&lake, "a", &last_of_a);
    let gap = lake.position();

    write(5);
    assert_eq!(rows_copied(&lake, &["-t", "*", "-T", "", "-T", "c"]), 5);
    assert_eq!(states(&lake), "a current, b current, c retired");
    ["a", "b"].into_iter().for_each(|table| assert_same_rows(&db, &lake, table));
    lake.command("export", &["-", "--format=csv", "-t", "a", "--at", &gap])
        .run()
        .fails_with(&["public.a is not known"]);
}

const IDENTITIES: &str = "
    CREATE TABLE keyed (id int PRIMARY KEY, v text);
    CREATE TABLE indexed (id int NOT NULL, v text);
    CREATE UNIQUE INDEX identity ON indexed (id);
    ALTER TABLE indexed REPLICA IDENTITY USING INDEX identity;
    CREATE TABLE parted (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
    CREATE TABLE part PARTITION OF parted DEFAULT;
    CREATE TABLE steady (id int PRIMARY KEY, v text);
    INSERT INTO keyed VALUES (1); INSERT INTO indexed VALUES (1); INSERT INTO parted VALUES (1);";
const LOSE: &str = "ALTER TABLE keyed DROP CONSTRAINT keyed_pkey; DROP INDEX identity; ALTER TABLE part REPLICA IDENTITY NOTHING";
const UPDATES: &str = "UPDATE keyed SET v = 'x'; UPDATE indexed SET v = 'x'; UPDATE parted SET v = 'x'";

#[test]
fn a_table_that_loses_its_identity_is_unpublished_until_it_has_one_again() {
    let (db, lake) = synced_without_comparing(IDENTITIES);
    db.run(LOSE);
    assert!(db.try_run(UPDATES).stderr.contains("replica identity"));
    lake.try_sync(&[]).exits_with(3).says(&[
        "public.keyed is no longer synced",
        "public.indexed is no longer",
        "public.parted is no longer",
    ]);
    db.run(UPDATES);
    assert_eq!(published(&db), ["steady"]);

    db.run("ALTER TABLE keyed ADD PRIMARY KEY (id); ALTER TABLE indexed REPLICA IDENTITY FULL; ALTER TABLE part REPLICA IDENTITY DEFAULT");
    lake.sync();
    ["keyed", "indexed", "parted"].into_iter().for_each(|table| assert_same_rows(&db, &lake, table));
}

#[test]
fn a_follower_unpublishes_a_table_that_loses_its_identity() {
    let (db, lake) = synced_without_comparing(IDENTITIES);
    let mut follower = lake.spawn_sync(&["--follow", "--interval=100ms"]);
    db.run("INSERT INTO steady VALUES (1)");
    wait_for(&mut follower, "it was following", || !lake.transactions().is_empty());
    db.run(LOSE);
    wait_for(&mut follower, "the updates worked", || db.try_run(UPDATES).code == Some(0));
    follower.stop("TERM").exits_with(3).says(&["public.keyed is no longer synced"]);
}

#[test]
fn a_copy_that_hangs_lets_the_slot_move_and_keeps_what_is_finished() {
    let db = Db::new(&format!(
        "{} CREATE TABLE parted (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
         CREATE TABLE quick PARTITION OF parted FOR VALUES FROM (0) TO (100);
         CREATE TABLE slow PARTITION OF parted DEFAULT;
         INSERT INTO parted SELECT i, 'fine' FROM generate_series(1, 10) i;
         INSERT INTO parted VALUES (100, 'hangs'), (101, 'fine'), (102, 'fine');",
        tables(&["small"])
    ));
    let proxy = Proxy::start(&db);
    proxy.tamper(|message| {
        if message[0] == b'd' && message.ends_with(b"hangs") {
            // The client waits for the rest of a message that seems longer.
            message[2] = 1;
        }
        Fault::None
    });
    let lake = Lake::from_url(&proxy.url());
    let mut sync = lake.spawn_sync(&["--interval=100ms", "--jobs=3"]);
    wait_for(&mut sync, "all else was copied", || {
        let status = lake.command("status", &["--json"]).run();
        let rows = || {
            status.json()["tables"]
                .as_array()
                .unwrap()
                .iter()
                .map(|table| table["rows"].as_u64().unwrap())
                .sum::<u64>()
        };
        status.code == Some(0) && rows() == 12
    });
    assert_eq!(states(&lake), "parted behind, small current");

    db.run("UPDATE small SET v = 'meanwhile'; UPDATE parted SET v = 'meanwhile' WHERE id IN (1, 101)");
    let passed = format!(
        "SELECT max(confirmed_flush_lsn) >= '{}' FROM pg_replication_slots WHERE database = current_database()",
        db.value("SELECT pg_current_wal_flush_lsn()")
    );
    wait_for(&mut sync, "the slot had moved on", || db.value(&passed) == "t");
    assert_same_rows(&db, &lake, "small");

    sync.stop("KILL");
    proxy.heal();
    assert_eq!(rows_copied(&lake, &[]), 3);
    assert_same_rows(&db, &lake, "parted");
}
