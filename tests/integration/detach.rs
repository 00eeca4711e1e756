//! `detach` removes what a lake has on the server, and nothing else.

use crate::harness::*;

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)";

fn detach(db: &Db, args: &[&str]) -> Output {
    pg_arrow(&["detach", &db.url()]).args(args).run()
}

#[test]
fn one_lakes_slot_and_publications_go_and_its_data_stays() {
    let (db, other) = synced(&format!("{TABLE}; CREATE PUBLICATION theirs FOR TABLE t"));
    let (on_server, lake) = (|| [db.slots(), db.publications()].concat(), Lake::new(&db));
    let without = on_server();
    lake.sync();
    let (with, files) = (on_server(), lake.files());
    let ours: Vec<&str> = with.iter().filter(|name| !without.contains(name)).map(String::as_str).collect();

    detach(&db, &[lake.path(), "--dry-run"]).succeeds().prints(&["would"]).prints(&ours);
    assert_eq!((on_server(), lake.files()), (with.clone(), files));
    detach(&db, &[lake.path()]).succeeds().prints(&ours);
    assert_eq!(on_server(), without);
    detach(&db, &[lake.path()]).succeeds();

    assert_same_rows(&db, &lake, "t");
    lake.command("status", &[]).run().succeeds().prints(&["detached"]);
    lake.try_sync(&[]).exits_with(1).says(&["detached", "new folder"]);
    other.sync();
    assert_eq!(on_server(), without);
}

#[test]
fn a_slot_whose_lake_is_gone_is_listed_and_removed_by_name() {
    let db = Db::new(TABLE);
    let slot = db.name();
    Lake::new(&db).sync_with(&["--slot", slot]);
    detach(&db, &[]).exits_with(2).says(&[&format!("--slot {slot}")]);
    detach(&db, &["--slot", "absent"]).exits_with(1).says(&["absent"]);
    let planned = detach(&db, &["--slot", slot, "--dry-run", "--json"]).succeeds().json();
    assert_eq!(
        (&planned["slots"], &planned["publications"]),
        (&db.slots().into(), &db.publications().into())
    );
    detach(&db, &["--slot", slot]).succeeds();
    assert!(db.slots().is_empty() && db.publications().is_empty());
}

#[test]
fn another_databases_slot_and_another_lakes_are_left_alone() {
    let (db, elsewhere) = (Db::new(TABLE), Db::new(""));
    let (old, new, slot) = (Lake::new(&db), Lake::new(&db), db.name());
    old.sync_with(&["--slot", slot]);
    detach(&elsewhere, &["--slot", slot]).exits_with(1).says(&[slot, "database"]);
    detach(&elsewhere, &[old.path()]).exits_with(1).says(&["another database"]);
    detach(&db, &["--slot", slot]).succeeds();
    new.sync_with(&["--slot", slot]);
    detach(&db, &[old.path()]).exits_with(1).says(&["another lake"]);
    new.sync();
}

#[test]
fn another_programs_slot_needs_force_though_we_have_read_it_and_remember_it() {
    let db =
        Db::new(&format!("{TABLE}; ALTER TABLE t ADD secret text; CREATE PUBLICATION theirs FOR TABLE t"));
    let slot = db.name();
    db.run(&format!("SELECT pg_create_logical_replication_slot('{slot}', 'pgoutput')"));
    let read = pg_arrow(&[
        "changes",
        &db.url(),
        "-",
        "--slot",
        slot,
        "--publication=theirs",
        "--exclude-column=t.secret",
    ]);
    read.home(&Folder::new()).run().succeeds();
    assert!(db.publications().contains(&format!("{slot}_memory")));
    let other_host = Folder::new();
    let detach = || pg_arrow(&["detach", &db.url(), "--slot", slot]).home(&other_host);
    detach().run().fails_with(&["--force"]);
    detach().args(&["--force"]).run().succeeds();
    assert_eq!((db.slots(), db.publications()), (vec![], vec!["theirs".to_owned()]));
}
