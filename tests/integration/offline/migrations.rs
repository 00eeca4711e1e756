//! Rows that were changed under another catalog than their transaction, or their range, ends with.

use super::{Archived, assert_replays, changes};
use crate::harness::*;

#[test]
fn rows_that_a_migration_deletes_are_not_told_by_its_new_key_or_without_their_default() {
    let source = Archived::of(Db::private(
        "CREATE TABLE twins (id int, v text); INSERT INTO twins VALUES (1, 'a'), (1, 'b'), (2, 'c');
         CREATE TABLE narrowed (LIKE twins, PRIMARY KEY (id, v)); INSERT INTO narrowed TABLE twins;
         CREATE TABLE renewed (LIKE twins, PRIMARY KEY (id)); INSERT INTO renewed VALUES (1, 'a');
         CREATE TABLE clustered AS TABLE twins; CREATE INDEX c ON clustered (id); ALTER TABLE clustered ADD d int DEFAULT 42;
         CREATE TABLE widened AS TABLE twins; CREATE INDEX w ON widened (id)",
    ));
    let (db, lake) = (&source.db, source.lake());
    lake.sync();
    let keyed =
        |table: &str| format!("DELETE FROM {table} WHERE v = 'b'; ALTER TABLE {table} ADD PRIMARY KEY (id)");
    db.commit(&format!("CREATE TABLE born AS TABLE twins; {}", keyed("born")));
    db.commit(&keyed("twins"));
    db.commit(&format!("ALTER TABLE narrowed DROP CONSTRAINT narrowed_pkey; {}", keyed("narrowed")));
    db.commit(&format!(
        "ALTER TABLE renewed DROP CONSTRAINT renewed_pkey; INSERT INTO renewed VALUES (1, 'b'); {}",
        keyed("renewed")
    ));
    db.commit("DELETE FROM clustered WHERE id = 2; CLUSTER clustered USING c");
    db.commit("ALTER TABLE widened ADD d int DEFAULT 42; CLUSTER widened USING w");
    source.catch_up(&[]);
    lake.sync();
    assert_same_tables(db, &lake);
    ["born", "twins", "clustered", "widened"]
        .iter()
        .for_each(|table| assert_replays(db, source.archive.path(), table));
}

#[test]
fn a_table_that_is_gone_has_the_columns_that_it_had_last() {
    let source = Archived::of(Db::private("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)"));
    source.db.run(
        "ALTER TABLE t ADD note text; ALTER TABLE t ALTER id TYPE bigint; INSERT INTO t VALUES (2, 'kept')",
    );
    source.db.run("DROP TABLE t");
    source.catch_up(&[]);
    let last = changes(source.archive.path(), "t", &[]).pop().unwrap();
    assert_eq!((&last["id"], &last["note"]), (&2.into(), &"kept".into()));
}

#[test]
fn a_partition_that_comes_back_brings_the_large_values_that_it_got_meanwhile() {
    let source = Archived::of(Db::private(
        "CREATE TABLE t (id int PRIMARY KEY, body text) PARTITION BY RANGE (id); CREATE TABLE p PARTITION OF t DEFAULT;
         INSERT INTO t VALUES (1, incompressible(5000))",
    ));
    source.db.run("ALTER TABLE t DETACH PARTITION p; INSERT INTO p VALUES (2, incompressible(5000))");
    source.db.run("ALTER TABLE t ATTACH PARTITION p DEFAULT");
    source.catch_up(&[]);
    assert_replays(&source.db, source.archive.path(), "t");
}
