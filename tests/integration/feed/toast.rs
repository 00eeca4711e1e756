//! A TOAST value that an update left out is given as the source had it, or not at all.

use super::*;

#[track_caller]
fn assert_refused(lake: &Lake, from: &str) {
    let changes = lake.command("changes", &[Folder::new().path(), "--from", from]).run();
    changes.fails_with(&["lack values of the column body", "--accept-gap"]);
}

#[test]
fn an_update_of_a_row_that_no_copy_has_brought_yet_is_left_to_the_copy_with_a_warning() {
    let (db, lake) = synced(
        "CREATE TABLE p (id int, k int, n int, body text, PRIMARY KEY (id, k)) PARTITION BY LIST (k);
         ALTER TABLE p ALTER body SET STORAGE EXTERNAL; CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1)",
    );
    let start = lake.position();
    db.run("CREATE TABLE p2 (LIKE p INCLUDING ALL); INSERT INTO p2 VALUES (1, 2, 1, incompressible(3000))");
    run_each(&db, &["ALTER TABLE p ATTACH PARTITION p2 FOR VALUES IN (2)", "UPDATE p SET n = 2"]);
    lake.sync();
    assert_eq!(feed(&lake, "p", &start, "_op, n, length(body)"), ["R 2 3000"]);
    let changes = lake.command("changes", &[Folder::new().path(), "--from", &start]).run();
    changes.succeeds().says(&["warning", "public.p", "without their TOAST values"]);
    assert_whole(&db, &lake);
}

#[test]
fn a_rewrite_makes_a_hole_only_for_the_column_that_it_may_have_changed() {
    let (db, lake) = synced(DOCS);
    let start = lake.position();
    run_each(&db, &["ALTER TABLE t ALTER n TYPE bigint", "UPDATE t SET n = 2"]);
    lake.sync();
    assert_eq!(feed(&lake, "t", &start, "_op, n, length(body)"), ["U 2 3000", "T", "R 2 3000"]);

    // The stream describes the first as before, so its update is applied. That of the second is parked.
    for rewrite in ["text USING body || 'x'", "varchar USING body || 'y'"] {
        let start = lake.position();
        db.run(&format!("ALTER TABLE t ALTER body TYPE {rewrite}"));
        db.run("UPDATE t SET n = n + 1");
        lake.sync();
        assert_refused(&lake, &start);
    }
    let start = lake.position();
    run_each(&db, &["UPDATE t SET n = 9", "ALTER TABLE t ALTER body TYPE text USING body || 'z'"]);
    lake.sync();
    assert_eq!(feed(&lake, "t", &start, "_op, n, length(body)"), ["U 9 3002", "T", "R 9 3003"]);
    assert_whole(&db, &lake);
}
