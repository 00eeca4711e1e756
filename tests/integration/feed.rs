//! Every change that the server sent is in the feed.

mod append_only;
mod toast;

use crate::harness::*;

const T: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 1), (2, 2);";
const P: &str = "CREATE TABLE p (id int, k int, n int, PRIMARY KEY (id, k)) PARTITION BY LIST (k);
                 CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1); CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2);
                 INSERT INTO p VALUES (1, 1, 1), (2, 2, 2);";
const DOCS: &str =
    "CREATE TABLE t (id int PRIMARY KEY, n int, body text); ALTER TABLE t ALTER body SET STORAGE EXTERNAL;
                    INSERT INTO t VALUES (1, 1, incompressible(3000));";

/// Some columns of a table's changes after a position, in the order of the file.
#[track_caller]
fn feed(lake: &Lake, table: &str, from: &str, columns: &str) -> Vec<String> {
    feed_with(lake, &["-t", table, "--from", from], columns)
}

#[track_caller]
fn feed_with(lake: &Lake, args: &[&str], columns: &str) -> Vec<String> {
    let out = Folder::new();
    let file = out.join("changes.parquet");
    lake.command("changes", &[&file]).args(args).run().succeeds();
    duckdb(&format!("SELECT concat_ws(' ', {columns}) FROM '{file}'")).concat()
}

fn run_each(db: &Db, statements: &[&str]) {
    statements.iter().for_each(|sql| db.run(sql));
}

#[track_caller]
fn assert_whole(db: &Db, lake: &Lake) {
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
}

#[test]
fn changes_on_both_sides_of_a_migration_come_before_the_new_copy() {
    let (db, lake) = synced(T);
    let start = lake.position();
    run_each(
        &db,
        &["INSERT INTO t VALUES (3, 3)", "UPDATE t SET n = 10 WHERE id = 1", "DELETE FROM t WHERE id = 2"],
    );
    run_each(&db, &["ALTER TABLE t ALTER n TYPE bigint", "UPDATE t SET n = 5000000000 WHERE id = 3"]);
    lake.sync();
    assert_eq!(
        feed(&lake, "t", &start, "_op, id, n"),
        ["I 3 3", "U 1 10", "D 2", "U 3 5000000000", "T", "R 1 10", "R 3 5000000000"]
    );
    let before = feed_with(&lake, &["-t", "t", "--from", &start, "--before"], "_op, _before.n");
    assert_eq!(before[..4], ["I", "U 1", "D 2", "U 3"]);
    assert_eq!(lake.transactions().len(), 4);
    assert_whole(&db, &lake);
}

#[test]
fn changes_keep_their_values_under_any_later_type_or_name() {
    let (db, lake) = synced(T);
    let start = lake.position();
    run_each(
        &db,
        &[
            "INSERT INTO t VALUES (3, 3)",
            "ALTER TABLE t ALTER n TYPE text; INSERT INTO t VALUES (4, 'four'), (5, '5'); DELETE FROM t WHERE id = 4",
            "ALTER TABLE t ALTER n TYPE numeric(9, 1) USING n::numeric",
        ],
    );
    lake.sync();
    let changes = feed(&lake, "t", &start, "_op, id, n, _rescued ->> 'n'");
    assert_eq!(changes[..5], ["I 3 3.0", "I 4 four", "I 5 5.0", "D 4", "T"]);

    let start = lake.position();
    run_each(
        &db,
        &[
            "UPDATE t SET n = 7 WHERE id = 1",
            "ALTER TABLE t RENAME n TO m; ALTER TABLE t ALTER id TYPE bigint",
        ],
    );
    lake.sync();
    assert_eq!(feed(&lake, "t", &start, "_op, id, m")[..2], ["U 1 7.0", "T"]);
    assert_whole(&db, &lake);
}

#[test]
fn changes_come_before_a_copy_that_was_asked_for() {
    let (db, lake) = synced(DOCS);
    let start = lake.position();
    run_each(&db, &["UPDATE t SET n = 2", "TRUNCATE t", "INSERT INTO t VALUES (2, 2, '')"]);
    lake.sync_with(&["--resync", "t"]);
    assert_eq!(feed(&lake, "t", &start, "_op, n, length(body)"), ["U 2 3000", "T", "I 2 0", "T", "R 2 0"]);
    assert_whole(&db, &lake);
}

#[test]
fn a_renamed_table_has_each_change_under_the_name_that_it_had_then() {
    let (db, lake) = synced(DOCS);
    let start = lake.position();
    run_each(&db, &["UPDATE t SET n = 2", "ALTER TABLE t RENAME TO u", "UPDATE u SET n = 3"]);
    lake.sync();
    assert_eq!(feed(&lake, "t", &start, "_op, n, length(body)"), ["U 2 3000"]);
    assert_eq!(feed(&lake, "u", &start, "_op, n, length(body)"), ["U 3 3000", "T", "R 3 3000"]);
    assert_whole(&db, &lake);
}

#[test]
fn a_dropped_partition_has_its_changes_and_then_its_deletes_from_any_earlier_position() {
    let (db, lake) = synced(P);
    let start = lake.position();
    db.run("INSERT INTO p VALUES (3, 1, 3)");
    let just_before = db.lsn();
    db.run("DROP TABLE p1");
    lake.sync();
    assert_eq!(feed(&lake, "p", &start, "_op, id"), ["I 3", "D 1", "D 3"]);
    assert_eq!(feed(&lake, "p", &just_before, "_op, id"), ["D 1", "D 3"]);
    assert_whole(&db, &lake);
}

#[test]
fn a_partition_that_came_and_went_has_its_changes_and_then_its_deletes() {
    let (db, lake) = synced(P);
    let start = lake.position();
    run_each(&db, &["CREATE TABLE p3 PARTITION OF p FOR VALUES IN (3)", "INSERT INTO p VALUES (3, 3, 3)"]);
    run_each(&db, &["UPDATE p SET n = 4 WHERE id = 3", "DROP TABLE p3"]);
    lake.sync();
    assert_eq!(feed(&lake, "p", &start, "_op, id, n"), ["I 3 3", "U 3 4", "D 3"]);
    assert_whole(&db, &lake);
}

#[test]
fn a_range_is_refused_where_nothing_tells_whose_partition_that_was() {
    let (db, lake) = synced(&format!("{P} CREATE TABLE q (LIKE p INCLUDING ALL) PARTITION BY LIST (k)"));
    let (start, out) = (lake.position(), Folder::new());
    run_each(
        &db,
        &[
            "CREATE TABLE p3 PARTITION OF p FOR VALUES IN (3); INSERT INTO p VALUES (3, 3, 3)",
            "DROP TABLE p3",
        ],
    );
    lake.sync();
    lake.command("changes", &[out.path(), "--from", &start]).run().fails_with(&[
        "p3",
        "came and went",
        "--net",
    ]);
    assert!(feed_with(&lake, &["-t", "p", "--from", &start, "--net"], "_op").is_empty());
    let after = lake.position();
    db.run("INSERT INTO p VALUES (4, 1, 4)");
    lake.sync();
    assert_eq!(feed(&lake, "p", &after, "_op, id"), ["I 4"]);
    lake.command("expire", &["--keep", "0s"]).run().succeeds();
    assert_eq!(feed_with(&lake, &["-t", "p"], "_op"), ["R"; 3]);
}

#[test]
fn an_attached_partition_has_its_changes_before_its_copy() {
    let (db, lake) = synced(P);
    let start = lake.position();
    db.run("CREATE TABLE p3 (LIKE p INCLUDING ALL); INSERT INTO p3 VALUES (3, 3, 3); ALTER TABLE p ATTACH PARTITION p3 FOR VALUES IN (3)");
    run_each(&db, &["INSERT INTO p VALUES (4, 3, 4)", "DELETE FROM p WHERE id = 4"]);
    lake.sync();
    assert_eq!(feed(&lake, "p", &start, "_op, id"), ["I 4", "D 4", "R 3"]);
    assert_whole(&db, &lake);
}

#[test]
fn changes_that_wait_for_a_copy_outlive_a_kill_without_their_excluded_values() {
    let db =
        Db::private(&format!("{T} ALTER TABLE t ADD secret text; CREATE TABLE other (id int PRIMARY KEY)"));
    let lake = Lake::new(&db);
    lake.sync_with(&["--exclude-column", "t.secret"]);
    let start = lake.position();
    // A new slot waits for this transaction, so the copy cannot begin.
    let mut blocker = db.session();
    blocker.run("BEGIN; SELECT pg_current_xact_id()");
    db.run("ALTER TABLE t ALTER n TYPE bigint");
    let mut sync = lake.spawn_sync(&["--interval=50ms"]);
    for id in 3..7 {
        let xid = db.commit(&format!("INSERT INTO t VALUES ({id}, {id}, 'hunter2')"));
        sync.wait_until("the insert was committed", |_| {
            lake.transactions().iter().any(|listed| listed["xid"].as_u64() == xid.parse().ok())
        });
    }
    sync.stop("KILL");
    let parked = lake.join("_pg_arrow/parked/*.parquet");
    assert_eq!(
        duckdb_value(&format!("SELECT count(*) FROM '{parked}' WHERE record::text LIKE '%hunter2%'")),
        "0"
    );
    lake.command("verify", &[]).run().succeeds();
    blocker.run("COMMIT");
    lake.sync();
    assert_eq!(feed(&lake, "t", &start, "_op, id")[..5], ["I 3", "I 4", "I 5", "I 6", "T"]);
    assert_whole(&db, &lake);
    lake.command("expire", &["--keep", "0s"]).run().succeeds();
    assert!(!lake.files().iter().any(|file| file.contains("/parked/")));
}

#[test]
fn what_a_run_has_been_told_to_exclude_is_not_taken_from_its_backlog() {
    let (db, lake) = synced(&format!("{T} {P} ALTER TABLE t ADD secret text"));
    let start = lake.position();
    db.run("UPDATE t SET secret = 'hunter2' WHERE id = 1; INSERT INTO p VALUES (777, 1, 1)");
    lake.sync_with(&["--exclude-column", "t.secret", "-T", "p1"]);
    assert_eq!(feed(&lake, "t", &start, "_op, id"), ["U 1"]);
    assert_eq!(feed(&lake, "p", &start, "_op, id"), ["D 1"]);
    let files = format!("read_parquet('{}/*/*.parquet', union_by_name = true)", lake.table("t"));
    assert_eq!(duckdb_value(&format!("SELECT count(secret) FROM {files}")), "0");
}

#[test]
fn a_retired_table_takes_no_other_back_in_time() {
    let (db, lake) =
        synced(&format!("{T} CREATE TABLE u (LIKE t INCLUDING ALL); INSERT INTO u VALUES (9, 9)"));
    let (last, out) = (db.table("u"), Folder::new());
    db.run("DROP TABLE u");
    lake.sync();
    db.run("INSERT INTO t VALUES (3, 3)");
    lake.sync();
    let exported = lake.command("export", &[out.path(), "-t", "t", "-t", "u", "--json"]).run().exits_with(3);
    assert_eq!(exported.json()["left_out"][0]["table"], "public.u");
    assert_file_rows(&out.join("public.t.parquet"), &db.table("t"));
    lake.command("export", &[&out.join("u.parquet"), "-t", "u"]).run().succeeds();
    assert_file_rows(&out.join("u.parquet"), &last);
}

#[test]
fn changes_between_migrations_follow_their_columns_through_renames() {
    let (db, lake) =
        synced("CREATE TABLE t (id int PRIMARY KEY, a text, b text, n int); INSERT INTO t VALUES (1)");
    let start = lake.position();
    run_each(
        &db,
        &["ALTER TABLE t ADD c int", "INSERT INTO t VALUES (2, 'a', 'b', 2, 3); DELETE FROM t WHERE id = 1"],
    );
    db.run("ALTER TABLE t RENAME a TO x; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME x TO b");
    db.run("ALTER TABLE t RENAME id TO ident; ALTER TABLE t ALTER n TYPE text");
    lake.sync();
    assert_eq!(
        feed(&lake, "t", &start, "_op, ident, a, b, n, c"),
        ["I 2 b a 2 3", "D 1", "T", "R 2 b a 2 3"]
    );
}

#[test]
fn a_table_that_was_altered_and_dropped_ends_with_all_that_was_sent() {
    let (db, lake) = synced(T);
    run_each(
        &db,
        &["DELETE FROM t WHERE id = 1", "ALTER TABLE t ADD c int", "INSERT INTO t VALUES (3, 3, 3)"],
    );
    let last = db.rows("SELECT id, n FROM t");
    db.run("DROP TABLE t");
    lake.sync();
    lake.command("expire", &["--keep", "0s"]).run().succeeds();
    assert_delta_rows(&lake, "t", &last);
    let files = format!("read_parquet('{}/[bc]*/*.parquet')", lake.table("t"));
    assert_eq!(duckdb_value(&format!("SELECT count(*) FROM {files} WHERE id = 1")), "0");
}
