//! What docs/sync.md says of a published table that loses or replaces its key.

use crate::harness::*;

const KEYED: &str =
    "CREATE TABLE t (id int PRIMARY KEY, code int NOT NULL, n int); INSERT INTO t VALUES (1, 1), (2, 2)";

#[test]
fn postgresql_fails_updates_and_deletes_of_a_published_table_that_has_lost_its_key() {
    on_every_version(|_| {
        let (db, lake) = synced(&format!("{KEYED}; CREATE TABLE other (id int PRIMARY KEY)"));
        db.run("ALTER TABLE t DROP CONSTRAINT t_pkey; INSERT INTO t VALUES (3, 3)");
        for write in ["UPDATE t SET n = 1", "DELETE FROM t"] {
            assert!(db.try_run(write).stderr.contains("does not have a replica identity"), "{write}");
        }
        lake.sync();
        db.run("UPDATE t SET n = 1; DELETE FROM t");
    });
}

#[test]
fn a_key_that_is_replaced_in_the_documented_ways_fails_no_write() {
    on_every_version(|_| {
        let (db, lake) = synced(KEYED);
        for step in [
            "CREATE UNIQUE INDEX CONCURRENTLY t_new ON t (code)",
            "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD CONSTRAINT t_pkey PRIMARY KEY USING INDEX t_new",
            "ALTER TABLE t REPLICA IDENTITY FULL",
            "ALTER TABLE t DROP CONSTRAINT t_pkey",
            "ALTER TABLE t ADD PRIMARY KEY (id)",
            "ALTER TABLE t REPLICA IDENTITY DEFAULT",
        ] {
            db.run(step);
            db.run("UPDATE t SET id = id + 10, code = code + 10; DELETE FROM t WHERE id % 10 = 2; INSERT INTO t VALUES (2, 2)");
            lake.sync();
        }
        assert_same_rows(&db, &lake, "t");
    });
}
