//! Tables that keep changing, seen from so far away that no two readings of the catalog agree.

use std::time::Duration;

use super::*;

/// A proxy that delays the end of every answer.
fn far_away(db: &Db) -> Proxy {
    let proxy = Proxy::start(db);
    proxy.tamper(|message| {
        if message[0] == b'Z' {
            std::thread::sleep(Duration::from_millis(10));
        }
        Fault::None
    });
    proxy
}

/// Runs the statements over and over, each in a transaction of its own and with `%1$s` for the round, until `calm`.
fn churn(db: &Db, statements: &[&str]) -> Process {
    let step =
        |statement: &&str| format!("EXECUTE format('{statement}', round); COMMIT; PERFORM pg_sleep(0.04);");
    db.run("CREATE SEQUENCE calm");
    db.spawn(&format!(
        "DO $$ DECLARE round int = 10; BEGIN WHILE NOT (SELECT is_called FROM calm) LOOP round = round + 1; {} END LOOP; END $$",
        statements.iter().map(step).collect::<String>()
    ))
}

fn calm(db: &Db, churn: Process) {
    db.run("SELECT nextval('calm')");
    churn.wait().succeeds();
}

#[test]
fn work_tables_that_come_and_go_hold_no_commit_back() {
    let db = Db::private(T);
    let proxy = far_away(&db);
    let lake = Lake::from_url(&proxy.url());
    let work = churn(
        &db,
        &[
            "CREATE TABLE work (id int PRIMARY KEY); CREATE TABLE work_%1$s (id int PRIMARY KEY)",
            "INSERT INTO work VALUES (1); INSERT INTO work_%1$s VALUES (1)",
            "DROP TABLE work, work_%1$s",
        ],
    );
    let mut follower = lake.spawn_sync(&["--follow", "--interval", "100ms"]);
    follower.wait_until("the first copy was made", |follower| follower.stderr().contains("committed"));
    (0..2).for_each(|_| assert_follows_on(&db, &lake, &mut follower));
    calm(&db, work);
    follower.stop("KILL");
    proxy.heal();
    lake.sync();
    Dump::export(lake.path(), &["-t", "t"]).assert_is(&db.dump());
}

#[test]
fn a_table_that_keeps_being_altered_falls_behind_alone_and_catches_up_without_a_copy() {
    let db =
        Db::private(T).with("CREATE TABLE wide (id int PRIMARY KEY, n int); INSERT INTO wide VALUES (1, 1)");
    let proxy = far_away(&db);
    let lake = Lake::from_url(&proxy.url());
    lake.sync();
    let start = lake.position();
    let migrations = churn(
        &db,
        &[
            "ALTER TABLE wide ADD c%1$s int DEFAULT %1$s; INSERT INTO wide VALUES (%1$s, 0); UPDATE wide SET n = %1$s WHERE id = 1",
        ],
    );
    let mut follower = lake.spawn_sync(&["--follow", "--interval", "100ms"]);
    (0..2).for_each(|_| assert_follows_on(&db, &lake, &mut follower));
    assert_eq!(condition(&lake, "wide"), "behind");
    Dump::export(lake.path(), &["-t", "t"]).assert_is(&db.dump().only(&["public.t"]));
    follower.stop("KILL");
    calm(&db, migrations);
    proxy.heal();
    assert!(!lake.sync().stderr.contains("copying"));
    assert_same_rows(&db, &lake, "wide");

    let out = Folder::new();
    let file = out.join("changes.parquet");
    lake.command("changes", &[&file, "-t", "wide", "--from", &start]).run().succeeds();
    let last_of_each_row = format!(
        "SELECT id, n FROM '{file}' WHERE _op <> 'T'
         QUALIFY row_number() OVER (PARTITION BY id ORDER BY _lsn DESC, _seq DESC) = 1 ORDER BY id"
    );
    assert_eq!(duckdb(&last_of_each_row), db.query("SELECT id, n FROM wide ORDER BY id"));
}

#[test]
fn a_partition_that_has_lost_its_key_is_copied_again_after_a_postponed_migration() {
    let db = Db::private(T).with(
        "CREATE TABLE parts (id int NOT NULL, n int) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF parts (PRIMARY KEY (id)) FOR VALUES FROM (0) TO (10);
         CREATE TABLE high PARTITION OF parts (PRIMARY KEY (id)) FOR VALUES FROM (10) TO (20);
         ALTER TABLE low REPLICA IDENTITY FULL; ALTER TABLE high REPLICA IDENTITY FULL;
         INSERT INTO parts VALUES (1, 1), (2, 2), (11, 11)",
    );
    let proxy = far_away(&db);
    let lake = Lake::from_url(&proxy.url());
    lake.sync();
    db.run(
        "ALTER TABLE low DROP CONSTRAINT low_pkey; INSERT INTO low VALUES (1, 100); DELETE FROM low WHERE n = 1",
    );
    // No column changes, so nothing calls for a copy of the whole table.
    let migrations = churn(&db, &["ALTER TABLE high DROP CONSTRAINT high_pkey, ADD PRIMARY KEY (id)"]);
    let mut follower = lake.spawn_sync(&["--follow", "--interval", "100ms"]);
    (0..2).for_each(|_| assert_follows_on(&db, &lake, &mut follower));
    assert_eq!(condition(&lake, "parts"), "behind");
    follower.stop("KILL");
    calm(&db, migrations);
    proxy.heal();
    lake.sync();
    assert_same_rows(&db, &lake, "parts");
}

#[test]
fn a_table_that_is_dropped_while_the_catalog_is_read_is_not_taken_for_a_forbidden_one() {
    let db = Db::new(T).with("CREATE TABLE work (id int PRIMARY KEY)");
    let proxy = Proxy::start(&db);
    let mut session = db.session();
    // The first query in the snapshot has a column of that name.
    proxy.pause_at("has_database_privilege", move || session.run("DROP TABLE work"));
    let lake = Lake::from_url(&proxy.url());
    lake.sync();
    assert_same_tables(&db, &lake);
}

#[test]
fn a_run_that_is_to_end_leaves_a_table_that_is_younger_than_itself_to_the_next() {
    let (db, lake) = synced(T);
    let proxy = Proxy::start(&db);
    db.run("UPDATE t SET n = 123456789 WHERE id = 1; ALTER TABLE t ADD note text");
    let mut session = db.session();
    proxy.pause_at("note", move || session.run("CREATE TABLE young (id int PRIMARY KEY)"));
    pg_arrow(&["sync", &proxy.url(), lake.path()]).run().succeeds();
    assert_eq!(condition(&lake, "young"), "");
    lake.sync();
    assert_same_tables(&db, &lake);
}
