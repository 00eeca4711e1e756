//! An inheritance parent that is selected without its children has their rows, as `SELECT` gives them.

use serde_json::{Value, json};

use crate::harness::*;
use crate::slots::{Slot, lines, pick};
use crate::source::compare::forget_default_keyless;

/// The children differ in schema, columns, order and key, and all have a row 1.
const FAMILY: &str = "
    CREATE TABLE parent (id int PRIMARY KEY, v text); CREATE SCHEMA chunks;
    CREATE TABLE chunks.plain (PRIMARY KEY (id)) INHERITS (parent);
    CREATE TABLE wide (extra date, v text, gone int, id int PRIMARY KEY); ALTER TABLE wide DROP gone;
    ALTER TABLE wide INHERIT parent;
    CREATE TABLE diamond (more bool) INHERITS (chunks.plain, wide); ALTER TABLE diamond REPLICA IDENTITY FULL;
    INSERT INTO parent VALUES (1, 'own'); INSERT INTO chunks.plain VALUES (1, 'plain'), (2, 'plain');
    INSERT INTO wide VALUES ('2024-01-01', 'wide', 1); INSERT INTO diamond VALUES (1, 'diamond'), (1, 'diamond')";

#[track_caller]
fn assert_whole(db: &Db, lake: &Lake) {
    assert_delta_rows(lake, "parent", &db.rows("SELECT * FROM parent"));
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds().prints(&["1 table equal"]);
}

#[test]
fn an_export_has_each_row_once() {
    let db = Db::new(FAMILY);
    let of_parent = |url: &str, args: &[&str], query: &str| {
        let out = Folder::new();
        pg_arrow(&["export", url, out.path()]).args(args).run().succeeds();
        assert_file_rows(&out.join("public.parent.parquet"), &db.rows(query));
    };
    let lake = Lake::new(&db);
    lake.sync();
    for source in [&db.url(), lake.path()] {
        of_parent(source, &["-t", "parent"], "TABLE parent");
        of_parent(source, &[], "SELECT * FROM ONLY parent");
        of_parent(source, &["-t", "parent", "-T", "diamond"], "SELECT * FROM parent WHERE v <> 'diamond'");
        of_parent(
            source,
            &["-t", "parent", "-t", "wide"],
            "SELECT * FROM parent WHERE v IN ('own', 'plain')",
        );
        of_parent(source, &["-t", "parent", "--exclude-column=wide.v"], "SELECT id FROM parent");
    }

    // A right on the parent is enough for SELECT.
    let role = db.role("");
    db.run(&format!("GRANT SELECT ON parent TO {role}"));
    of_parent(&db.url_as(role), &["-t", "parent"], "TABLE parent");
}

#[test]
fn a_lake_that_keeps_the_children_apart_gives_the_parent_as_it_was() {
    let (db, lake) = synced(
        "CREATE TABLE parent (id int PRIMARY KEY, n numeric); INSERT INTO parent VALUES (1, 1.5);
         CREATE TABLE early (PRIMARY KEY (id)) INHERITS (parent); INSERT INTO early VALUES (2, 0.123456789012);
         CREATE TABLE late (LIKE parent INCLUDING ALL); INSERT INTO late VALUES (3, 3)",
    );
    let (then, rows_then) = (lake.position(), db.query("SELECT id FROM parent ORDER BY id"));
    db.run("INSERT INTO parent VALUES (4)");
    let between = db.lsn();
    db.run("DROP TABLE early; ALTER TABLE late INHERIT parent");
    lake.sync();
    let (later, rows_later) = (lake.position(), db.query("SELECT id FROM parent ORDER BY id"));
    db.run("INSERT INTO late VALUES (5)");
    lake.sync();
    let export =
        |args: &[&str]| lake.command("export", &["-", "--format=jsonl", "-t", "parent"]).args(args).run();
    let rows = |args: &[&str]| lines(&export(args).succeeds().stdout);
    let ids = |rows: &[Value]| {
        let mut ids: Vec<_> = rows.iter().map(|row| vec![row["id"].to_string()]).collect();
        ids.sort();
        ids
    };
    let old = rows(&["--at", &then]);
    assert_eq!(ids(&old), rows_then);
    assert!(old[1]["n"].to_string().contains("0.123456789012"), "{old:?}");
    assert_eq!(ids(&rows(&["--at", &later])), rows_later);
    assert_eq!(ids(&rows(&[])), db.query("SELECT id FROM parent ORDER BY id"));
    export(&["--at", &between]).fails_with(&["public.parent is not known", "its child"]);

    let changes =
        |args: &[&str]| lake.command("changes", &["-", "--format=jsonl", "-t", "parent"]).args(args).run();
    changes(&[]).exits_with(3).says(&["public.late", "child of public.parent", "-T"]);
    changes(&["--follow"]).exits_with(3).says(&["public.late"]);
    changes(&["-T", "late"]).succeeds();
    changes(&["-T", "late", "--from", &then]).exits_with(3).says(&["public.early"]);

    lake.try_sync(&["-t", "parent"]).exits_with(2).says(&["public.late", "would be lost"]);
    forget_default_keyless(&lake);
    db.run("CREATE TABLE keyless () INHERITS (parent); INSERT INTO keyless VALUES (6)");
    lake.try_sync(&[]).exits_with(3);
    export(&[]).exits_with(3).says(&["public.keyless"]);
    export(&["-T", "keyless"]).succeeds();
}

#[test]
fn a_parent_is_not_given_without_a_new_child_that_the_lake_copied_only_later() {
    let (db, lake) = synced(
        "CREATE TABLE parent (id int PRIMARY KEY); INSERT INTO parent VALUES (1); CREATE TABLE other (id int PRIMARY KEY); CREATE TABLE third (id int PRIMARY KEY)",
    );
    let before = lake.position();
    db.run("CREATE TABLE child (PRIMARY KEY (id)) INHERITS (parent); INSERT INTO child VALUES (2)");
    let between = format!("xid:{}", db.commit("INSERT INTO parent VALUES (3)"));
    lake.sync();
    let run = |command: &str, args: &[&str]| {
        lake.command(command, &["-", "--format=jsonl", "-t", "parent"]).args(args).run()
    };
    let ids = |args: &[&str]| pick(&lines(&run("export", args).succeeds().stdout), &["id"]);
    run("export", &["--at", &between]).fails_with(&["public.parent is not known whole", "public.child"]);
    let out = Folder::new();
    let beside = lake.command("export", &[out.path(), "-t", "parent", "-t", "other"]);
    let manifest = beside.args(&["--json", "--at", &between]).run().exits_with(3).json();
    assert_eq!(manifest["left_out"][0]["table"], "public.child");
    assert_eq!(ids(&["--at", &between, "-T", "child"]), json!([[1], [3]]));
    assert_eq!(ids(&["--at", &before]), json!([[1]]));
    assert_eq!(ids(&[]), json!([[1], [3], [2]]));
    run("changes", &["--from", &before]).succeeds().says(&["public.child", "child of public.parent"]);
    run("changes", &["--from", &lake.position()]).exits_with(3).says(&["public.child"]);
}

#[test]
fn a_lake_follows_the_children_as_they_change_come_and_go() {
    on_every_version(|_| {
        let db = Db::new(FAMILY);
        let lake = Lake::new(&db);
        lake.sync_with(&["-t", "parent"]);
        for (step, copies) in [
            (
                "UPDATE parent SET v = v || '!'; DELETE FROM ONLY wide; INSERT INTO wide VALUES (NULL, 'new', 2)",
                false,
            ),
            (
                "TRUNCATE ONLY parent; INSERT INTO parent VALUES (7, 'after'); UPDATE diamond SET more = true",
                false,
            ),
            ("ALTER TABLE parent ADD n int; UPDATE parent SET n = 6 WHERE id = 2", false),
            ("ALTER TABLE parent ADD more bool; UPDATE parent SET n = 7", true),
            (
                "CREATE TABLE chunks.late (x int, PRIMARY KEY (id)) INHERITS (parent); INSERT INTO chunks.late VALUES (1, 'late')",
                true,
            ),
            (
                "UPDATE wide SET n = 1; ALTER TABLE wide DROP extra; ALTER TABLE wide ADD other int; UPDATE wide SET n = 2",
                true,
            ),
            ("ALTER TABLE chunks.late NO INHERIT parent; UPDATE chunks.late SET v = 'away'", false),
            ("ALTER TABLE chunks.late INHERIT parent; DROP TABLE diamond", true),
            ("TRUNCATE parent; INSERT INTO chunks.plain VALUES (3, 'last')", false),
        ] {
            db.run(step);
            let report = lake.sync_with(&["--json"]).json();
            assert_eq!(report["rows_copied"] != 0, copies, "{step}");
            assert_whole(&db, &lake);
        }
    });
}

#[test]
fn a_child_that_publishing_would_harm_is_not_published() {
    let db = Db::new(FAMILY);
    let lake = Lake::new(&db);
    lake.sync_with(&["-t", "parent"]);
    forget_default_keyless(&lake);
    db.run("CREATE TABLE keyless () INHERITS (parent); INSERT INTO keyless VALUES (1, 'keyless')");
    db.run("CREATE TABLE odd (own serial PRIMARY KEY) INHERITS (parent); INSERT INTO odd VALUES (1, 'odd'), (1, 'odd')");
    lake.try_sync(&[]).exits_with(3).says(&["its child public.keyless has no primary key"]);
    db.run("UPDATE parent SET v = v || '!'");
    pg_arrow(&["changes", &db.url(), "-", "--slot", db.name(), "-t", "parent", "-T", "keyless"])
        .run()
        .fails_with(&["public.odd", "its parent lacks"]);

    lake.sync_with(&["--keyless", "parent=full"]);
    db.run("UPDATE parent SET v = v || '?'; DELETE FROM odd WHERE own = 2");
    assert_eq!(lake.sync_with(&["--json"]).json()["rows_copied"], 0);
    assert_whole(&db, &lake);
}

#[test]
fn a_child_of_two_selected_parents_is_exported_with_both_and_synced_by_itself() {
    let db = Db::new(
        "CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int PRIMARY KEY);
         CREATE TABLE c (PRIMARY KEY (id)) INHERITS (a, b); INSERT INTO c VALUES (1)",
    );
    let dump = Dump::export(&db.url(), &["-t", "a", "-t", "b"]);
    assert_eq!([dump.numbers("public.a", "id"), dump.numbers("public.b", "id")], [[1], [1]]);
    let lake = Lake::new(&db);
    lake.try_sync(&["-t", "a", "-t", "b"]).fails_with(&["also a child of", "-t 'public.c'"]);
    lake.sync_with(&["-t", "a", "-t", "b", "-t", "c"]);
    assert_same_tables(&db, &lake);
}

#[test]
fn a_child_that_is_missing_from_a_publication_is_named() {
    let db = Db::new(FAMILY).with("CREATE PUBLICATION theirs FOR TABLE parent");
    let lake = Lake::new(&db);
    lake.sync_with(&["-t", "parent", "--publication", "theirs"]);
    db.run("UPDATE parent SET v = 'changed'");
    lake.sync();
    assert_whole(&db, &lake);
    db.run("CREATE TABLE late (PRIMARY KEY (id)) INHERITS (parent); INSERT INTO late VALUES (1)");
    lake.try_sync(&[]).exits_with(3).says(&["its child public.late is not in the publication"]);
    db.run("ALTER PUBLICATION theirs ADD TABLE late");
    lake.sync();
    assert_whole(&db, &lake);
}

#[test]
fn a_slot_gives_the_childrens_changes_in_the_parents_columns() {
    let slot = Slot::of(Db::new(FAMILY), &["-t", "parent"]);
    slot.db.run(
        "INSERT INTO wide VALUES ('2024-02-02', 'new', 2); UPDATE chunks.plain SET v = 'x' WHERE id = 2",
    );
    let changes = slot.peek(&[]);
    assert_eq!(pick(&changes, &["_op", "id", "v"]), json!([["I", 2, "new"], ["U", 2, "x"]]));
    assert!(changes.iter().all(|change| change.get("extra").is_none()), "{changes:?}");
}

#[test]
fn an_archive_gives_the_childrens_rows_too() {
    let (db, archive, out) = (Db::private(FAMILY), Folder::new(), Folder::new());
    let lake = Lake::from_url(archive.path());
    for step in [
        "UPDATE parent SET v = v || '!'",
        "TRUNCATE ONLY parent; DELETE FROM ONLY wide; INSERT INTO wide VALUES (NULL, 'new', 2)",
        "CREATE TABLE late (x int) INHERITS (parent); INSERT INTO late VALUES (1, 'late'); ALTER TABLE chunks.plain NO INHERIT parent",
    ] {
        db.run(step);
        pg_arrow(&["archive", &db.url(), archive.path()]).run().succeeds();
        lake.sync_with(&["-t", "parent"]);
        assert_delta_rows(&lake, "parent", &db.rows("TABLE parent"));
    }
    pg_arrow(&["export", archive.path(), &out.join("parent.parquet"), "-t", "parent"]).run().succeeds();
    assert_file_rows(&out.join("parent.parquet"), &db.rows("TABLE parent"));
}
