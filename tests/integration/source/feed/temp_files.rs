//! A catch-up makes no temporary file on the server of over 512 MB, besides what one transaction needs.

use crate::harness::*;

/// The table that is wide is published and not selected, which spares the test our own work on its rows.
const TABLES: &str = "CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE wide (body text);
                      CREATE TABLE sample AS SELECT repeat('pg_arrow', 125000) AS body;
                      CREATE PUBLICATION p FOR TABLE t, wide";
const CHOICES: [&str; 3] = ["--publication=p", "-t", "t"];
/// 700 MB, in 10 MB of WAL, between narrow rows.
const BACKLOG: &str = "INSERT INTO t SELECT generate_series(1, 1000);
                       DO $$ BEGIN FOR n IN 1..700 LOOP INSERT INTO wide TABLE sample; COMMIT; END LOOP; END $$;
                       INSERT INTO t SELECT generate_series(1001, 2000)";

/// The database, and its URL for a role with the least rights.
fn source() -> (Db, String) {
    let db = Server::builder().setting("log_temp_files", "0").start().db().with(TABLES);
    let role = db.role("REPLICATION");
    db.run(&format!("GRANT SELECT ON t TO {role}"));
    let url = db.url_as(role);
    (db, url)
}

/// In bytes, by the server's log.
fn largest_temp_file(db: &Db) -> u64 {
    let log = db.server().log();
    let lines = log.lines().filter(|line| line.contains("temporary file: path"));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).max().unwrap()
}

#[test]
fn rows_that_turn_wide_within_a_backlog_are_left_to_the_protocol() {
    on_every_version(|version| {
        let (db, least_rights) = source();
        let lake = Lake::from_url(&if version == 14 { db.url() } else { least_rights });
        lake.sync_with(&CHOICES);
        db.run(BACKLOG);
        lake.sync();
        lake.dump().assert_is(&db.dump().only(&["public.t"]));
        assert!(largest_temp_file(&db) < 512_000_000, "{}", db.server().log());
    });
}

#[test]
fn the_changes_of_a_slot_have_the_same_bound() {
    let (db, _) = source();
    let url = db.url();
    let changes =
        || pg_arrow(&["changes", &url, "-", "--slot=feed", "--format=jsonl"]).args(&CHOICES).run().succeeds();
    changes();
    db.run(BACKLOG);
    assert_eq!(changes().stdout.lines().count(), 2000);
    assert!(largest_temp_file(&db) < 512_000_000, "{}", db.server().log());
}

#[test]
fn one_transaction_may_need_more_and_is_decoded_once() {
    on_versions_from(15, |_| {
        let (db, least_rights) = source();
        let lake = Lake::from_url(&least_rights);
        lake.sync_with(&CHOICES);
        db.commit(
            "INSERT INTO wide SELECT body FROM sample, generate_series(1, 600); INSERT INTO t VALUES (1)",
        );
        assert_eq!(lake.sync_with(&["--json"]).json()["changes"], 1);
        assert!(largest_temp_file(&db) > 600_000_000 && !db.server().log().contains("canceling"));
    });
}
