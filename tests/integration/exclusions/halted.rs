//! A new `--exclude-column` reaches the tables that are retired or behind.

use super::{assert_no_secret, csv};
use crate::harness::*;

const PEOPLE: &str = "
    CREATE TABLE people (id int PRIMARY KEY, ssn text DEFAULT 'SECRET', n int); CREATE TABLE other (id int PRIMARY KEY);
    COMMENT ON COLUMN people.ssn IS 'A SECRET'; COMMENT ON COLUMN people.n IS 'A number';
    INSERT INTO people (id, n) VALUES (1, 1), (2, 2), (3, 3)";
const KEPT: &str = "SELECT id, n FROM people";

/// Also that the lake is whole before and after its history has expired, and that no byte of the column is then left.
#[track_caller]
fn assert_excluded(lake: &Lake, rows: &Rows) {
    let status = lake.status().to_string();
    assert!(!status.contains("SECRET") && status.contains("A number"), "{status}");
    lake.command("verify", &[]).run().prints(&["the lake is whole"]);
    lake.command("expire", &["--keep=0s"]).run().succeeds();
    assert_no_secret(lake);
    lake.command("verify", &[]).run().prints(&["the lake is whole"]);
    lake.delta("people").assert_rows_in(&[Reader::DuckDb], rows);
    lake.iceberg("people").assert_rows_in(&[Reader::DuckDb], rows);
}

#[test]
fn a_dropped_table_loses_the_column_and_its_comment() {
    let (db, lake) = synced(PEOPLE);
    db.run("DELETE FROM people WHERE id = 2");
    let rows = db.rows(KEPT);
    db.run("DROP TABLE people");
    lake.sync();
    lake.sync_with(&["--exclude-column=people.ssn"]);
    assert_eq!(csv(lake.path(), &["-t", "people"]).succeeds().stdout, "id,n\n1,1\n3,3\n");
    assert_excluded(&lake, &rows);
    assert_eq!(csv(lake.path(), &["-t", "people"]).succeeds().stdout, "id,n\n1,1\n3,3\n");
}

#[test]
fn a_rule_with_the_new_names_reaches_the_table_that_is_retired_under_the_old() {
    let db = Db::new(PEOPLE);
    let lake = Lake::new(&db);
    lake.sync_with(&["--partition-by=people=ssn"]);
    let rows = db.rows(KEPT);
    db.run("ALTER TABLE people RENAME TO persons");
    lake.sync();
    db.run("ALTER TABLE persons RENAME ssn TO tax");
    lake.sync();
    lake.try_sync(&["--exclude-column=people.ssn"]).fails_with(&["matches people.ssn"]);
    lake.sync_with(&["--exclude-column=persons.tax"]);
    assert_excluded(&lake, &rows);
}

#[test]
fn a_table_that_is_behind_loses_the_column_and_goes_on() {
    // Without later changes its last state is its live files. With them, and a rename, it is not.
    for later in [
        "",
        "UPDATE people SET n = 9 WHERE id = 1; INSERT INTO people (id) VALUES (4); ALTER TABLE people RENAME id TO k;",
    ] {
        let db = Db::new(PEOPLE).with("CREATE PUBLICATION theirs FOR ALL TABLES");
        let role = db.role("REPLICATION");
        db.run(&format!("GRANT SELECT ON people, other TO {role}"));
        let lake = Lake::from_url(&db.url_as(role));
        lake.sync_with(&["--publication=theirs"]);
        db.run("DELETE FROM people WHERE id = 2");
        lake.sync();
        let rows = db.rows(KEPT);
        db.run(&format!("{later} REVOKE SELECT ON people FROM {role}; ALTER TABLE people ALTER n TYPE text"));
        lake.try_sync(&[]).exits_with(3);
        lake.try_sync(&["--exclude-column=people.ssn"]).exits_with(3);
        assert!(!csv(lake.path(), &["-t", "people"]).stdout.contains("SECRET"));
        assert_excluded(&lake, &rows);

        db.run(&format!("UPDATE people SET n = 'x'; GRANT SELECT ON people TO {role}"));
        lake.sync();
        db.run("ALTER TABLE people DROP ssn");
        assert_same_rows(&db, &lake, "people");
        lake.command("verify", &[]).run().succeeds();
    }
}

#[test]
fn a_dropped_table_also_loses_what_was_generated_from_the_column() {
    let (db, lake) = synced(&format!(
        "{PEOPLE}; ALTER TABLE people ADD tail text GENERATED ALWAYS AS (ssn || '!') STORED"
    ));
    let rows = db.rows(KEPT);
    db.run("DROP TABLE people");
    lake.sync();
    lake.sync_with(&["--exclude-column=people.ssn"]);
    assert_excluded(&lake, &rows);
}
