//! More tables than the server's lock table has room for.

use super::*;

const TABLES: u32 = 300;

/// The server lets its lock table grow into spare memory, so a trigger fails the DDL that takes more than its share.
fn crowded_database() -> Db {
    let server =
        Server::builder().setting("max_locks_per_transaction", "10").setting("max_connections", "20");
    server.start().db().with(&format!(
        "DO $$ BEGIN FOR n IN 1..{TABLES} LOOP EXECUTE format('CREATE TABLE t%s (id int PRIMARY KEY)', n); COMMIT; END LOOP; END $$;
         CREATE FUNCTION count_locks() RETURNS event_trigger LANGUAGE plpgsql AS
         $$ BEGIN ASSERT (SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid()) <= 64, 'too many locks'; END $$;
         CREATE EVENT TRIGGER count_locks ON ddl_command_end EXECUTE FUNCTION count_locks()"
    ))
}

#[track_caller]
fn assert_gone_without_many_locks(db: &Db) {
    assert!(!db.server().log().contains("too many locks"));
    assert!(db.slots().is_empty() && db.publications().is_empty());
}

#[test]
fn they_are_synced_and_detached() {
    let db = crowded_database();
    db.run("INSERT INTO t300 VALUES (1)");
    let lake = Lake::new(&db);
    assert_eq!(lake.sync_with(&["--formats", "delta", "--json"]).json()["tables"], TABLES);
    assert_same_rows(&db, &lake, "t300");
    pg_arrow(&["detach", &db.url(), lake.path()]).run().succeeds();
    assert_gone_without_many_locks(&db);
}

#[test]
fn their_publication_is_dropped_after_its_slot_has_gone_and_while_some_are_locked() {
    let db = crowded_database();
    let home = Folder::new();
    pg_arrow(&["changes", &db.url(), "out/", "--slot", "s"]).home(&home).run().succeeds();
    assert_eq!(db.value("SELECT count(*) FROM pg_publication_rel"), TABLES.to_string());
    db.run("SELECT pg_drop_replication_slot('s')");
    let mut migration = db.session();
    migration.run("BEGIN; LOCK t7, t70");
    pg_arrow(&["detach", &db.url(), "--slot", "s"]).home(&home).run().succeeds();
    assert_gone_without_many_locks(&db);
}
