//! Tables whose rows Citus, TimescaleDB or an access method keeps elsewhere are read whole, or refused by name.
//!
//! The extensions are imitated by their catalogs. The moved rows lie in a child in `information_schema`, which pg_arrow
//! does not list, so that as with the extensions a query finds them, unless it says ONLY.

use crate::harness::*;
use crate::offline::sources::back_up;
use crate::slots::Slot;

const CITUS: &str = "
    SET allow_system_table_mods = on;
    CREATE TABLE pg_catalog.pg_dist_partition (logicalrelid regclass NOT NULL, partmethod \"char\" NOT NULL, partkey text);
    CREATE TABLE pg_catalog.pg_dist_shard (logicalrelid regclass NOT NULL, shardid int8 NOT NULL);
    CREATE TABLE other (id int PRIMARY KEY);
    CREATE TABLE t (id int PRIMARY KEY, secret text);
    INSERT INTO t VALUES (1, 'a'), (2, 'b');
    CREATE TABLE information_schema.shard (LIKE t);
    CREATE TABLE t_102008 (LIKE t INCLUDING ALL);
    INSERT INTO pg_dist_shard VALUES ('t', 102008)";
const DISTRIBUTE: &str = "
    SET allow_system_table_mods = on; BEGIN;
    INSERT INTO pg_dist_partition VALUES ('t', 'h');
    INSERT INTO information_schema.shard TABLE t;
    TRUNCATE t;
    ALTER TABLE information_schema.shard INHERIT t;
    COMMIT";

const HYPERTABLE: &str = "
    CREATE SCHEMA _timescaledb_catalog;
    CREATE SCHEMA _timescaledb_internal;
    CREATE TABLE _timescaledb_catalog.compression_settings (relid regclass NOT NULL, compress_relid regclass);
    CREATE TABLE other (id int PRIMARY KEY);
    CREATE TABLE t (id int PRIMARY KEY, secret text);
    CREATE TABLE _timescaledb_internal._hyper_1_1_chunk (PRIMARY KEY (id)) INHERITS (t);
    CREATE TABLE _timescaledb_internal._hyper_1_2_chunk (PRIMARY KEY (id)) INHERITS (t);
    CREATE TABLE _timescaledb_internal._compressed_hypertable_2 (secret text);
    INSERT INTO _timescaledb_internal._hyper_1_1_chunk VALUES (1, 'a'), (2, 'b');
    INSERT INTO _timescaledb_internal._hyper_1_2_chunk VALUES (3, 'c')";
/// Up to 2.28.
const CHUNKS_BY_NAME: &str = "
    CREATE TABLE _timescaledb_catalog.chunk
        (id int, hypertable_id int, schema_name name, table_name name, compressed_chunk_id int, status int);
    INSERT INTO _timescaledb_catalog.chunk
    SELECT n, 1, '_timescaledb_internal', format('_hyper_1_%s_chunk', n), NULL, 0 FROM generate_series(1, 2) n";
const CHUNKS_BY_OID: &str = "
    CREATE TABLE _timescaledb_catalog.chunk (id int, relid regclass, hypertable_id int, status int);
    INSERT INTO _timescaledb_catalog.chunk
    SELECT n, format('_timescaledb_internal._hyper_1_%s_chunk', n)::regclass, 1, 0 FROM generate_series(1, 2) n";
/// An extension's own tables are not selected.
const AS_AN_EXTENSION: &str = "
    ALTER EXTENSION plpgsql ADD TABLE _timescaledb_catalog.chunk;
    ALTER EXTENSION plpgsql ADD TABLE _timescaledb_catalog.compression_settings";
const COMPRESS: &str = "
    BEGIN;
    CREATE TABLE information_schema.packed AS TABLE _timescaledb_internal._hyper_1_1_chunk;
    ALTER TABLE information_schema.packed ALTER id SET NOT NULL;
    DELETE FROM _timescaledb_internal._hyper_1_1_chunk;
    ALTER TABLE information_schema.packed INHERIT _timescaledb_internal._hyper_1_1_chunk;
    UPDATE _timescaledb_catalog.chunk SET status = 1 WHERE id = 1;
    COMMIT";
const DECOMPRESS: &str = "
    BEGIN;
    INSERT INTO _timescaledb_internal._hyper_1_1_chunk TABLE information_schema.packed;
    DROP TABLE information_schema.packed;
    UPDATE _timescaledb_catalog.chunk SET status = 0 WHERE id = 1;
    COMMIT";

fn hypertable(chunks: &str) -> String {
    format!("{HYPERTABLE}; {chunks}; {AS_AN_EXTENSION}")
}

fn ids(db: &Db) -> Vec<i64> {
    db.column("SELECT id FROM t ORDER BY 1").iter().map(|id| id.parse().unwrap()).collect()
}

#[track_caller]
fn assert_exports_whole(db: &Db, source: &str) {
    let dump = Dump::export(source, &[]);
    assert_eq!(dump.tables(), ["public.other", "public.t"]);
    assert_eq!(dump.numbers("public.t", "id"), ids(db));
}

fn export(source: &str, args: &[&str]) -> Output {
    pg_arrow(&["export", source, Folder::new().path()]).args(args).run()
}

#[test]
fn rows_that_an_extension_has_moved_are_exported_and_their_table_is_refused_a_sync() {
    let moved = [
        (format!("{CITUS}; {DISTRIBUTE}"), "distributed by Citus"),
        (
            format!("{}; {COMPRESS}", hypertable(CHUNKS_BY_NAME)),
            "_hyper_1_1_chunk is compressed by TimescaleDB",
        ),
        (
            format!("{}; {COMPRESS}", hypertable(CHUNKS_BY_OID)),
            "_hyper_1_1_chunk is compressed by TimescaleDB",
        ),
    ];
    for (setup, why) in moved {
        let db = Db::new(&setup);
        assert_exports_whole(&db, &db.url());
        pg_arrow(&["check", &db.url()]).run().exits_with(3).prints(&["public.t", why]);
        Lake::new(&db).try_sync(&["-t", "t"]).fails_with(&["public.t", why]);

        // As when the extension is not loaded.
        db.run("DROP TABLE IF EXISTS information_schema.shard, information_schema.packed");
        export(&db.url(), &[]).fails_with(&["public.t", why, "not at work"]);
    }
}

#[test]
fn a_table_whose_rows_are_moved_after_the_first_sync_keeps_them_and_is_a_fault() {
    let cases =
        [(CITUS.to_owned(), DISTRIBUTE, "Citus"), (hypertable(CHUNKS_BY_NAME), COMPRESS, "TimescaleDB")];
    for (setup, moving, who) in cases {
        let (db, lake) = synced(&setup);
        assert_exports_whole(&db, lake.path());
        let slot = Slot::of(db, &[]);
        let db = &slot.db;
        db.run(moving);
        db.run("INSERT INTO other VALUES (1)");
        lake.try_sync(&[]).exits_with(3).says(&["public.t", who]);
        assert_eq!(
            duckdb(&format!("SELECT count(*) FROM delta_scan('{}')", lake.table("t"))),
            [[ids(db).len().to_string()]]
        );
        pg_arrow(&["verify", &db.url(), lake.path()]).run().exits_with(3);
        slot.command("feed/", &[]).run().exits_with(3).says(&["gap in public.t", who]);
        assert!(!slot.home.files().iter().any(|file| file.starts_with("feed/public.t.")));
        lake.sync_with(&["-T", "t"]);
    }
}

#[test]
fn a_follower_notices_a_change_that_only_an_extension_s_catalog_shows() {
    let (db, lake) = synced(CITUS);
    let mut follower = lake.spawn_sync(&["--follow", "--interval=50ms"]);
    db.run("INSERT INTO other VALUES (1)");
    follower.wait_until("it had committed", |follower| follower.stderr().contains("committed"));
    db.run("SET allow_system_table_mods = on; INSERT INTO pg_dist_partition VALUES ('t', 'h')");
    follower.wait_until("it had noticed", |follower| follower.stderr().contains("distributed by Citus"));
    follower.wait_until("it had stored the fault", |_| lake.status()["faults"][0]["table"] == "public.t");
}

#[test]
fn a_chunk_that_was_compressed_between_two_syncs_is_copied_again() {
    let (db, lake) = synced(&hypertable(CHUNKS_BY_OID));
    db.run(&format!("{COMPRESS}; DELETE FROM information_schema.packed WHERE id = 2; {DECOMPRESS}"));
    lake.sync().says(&["1 row copied"]);
    assert_exports_whole(&db, lake.path());
}

#[test]
fn files_and_archives_refuse_moved_rows_and_give_no_shard() {
    let server = Server::private();
    let cases =
        [(CITUS.to_owned(), DISTRIBUTE, "Citus"), (hypertable(CHUNKS_BY_NAME), COMPRESS, "TimescaleDB")];
    for (setup, moving, who) in cases {
        let (db, archive) = (server.db().with(&setup), Folder::new());
        let catch_up = || pg_arrow(&["archive", &db.url(), archive.path()]).run().succeeds();
        catch_up();
        assert_exports_whole(&db, archive.path());
        let lake = Lake::from_url(archive.path());
        lake.sync();
        db.run(moving);
        catch_up();
        export(archive.path(), &[]).fails_with(&["public.t", who]);
        pg_arrow(&["changes", archive.path(), Folder::new().path()]).run().fails_with(&["public.t", who]);
        lake.try_sync(&[]).exits_with(3).says(&["public.t", who]);
        assert_eq!(
            duckdb(&format!("SELECT count(*) FROM delta_scan('{}')", lake.table("t"))),
            [[ids(&db).len().to_string()]]
        );
        let backup = back_up(&db, &[]);
        export(backup.path(), &["-t", "t"]).fails_with(&["public.t", who]);
        assert_eq!(Dump::export(backup.path(), &["-T", "t"]).tables(), ["public.other"]);
    }
}

#[test]
fn a_table_of_another_access_method_is_exported_and_never_published() {
    let (db, lake) = synced(
        "CREATE FUNCTION handler(internal) RETURNS table_am_handler AS 'heap_tableam_handler' LANGUAGE internal;
         CREATE ACCESS METHOD columnar TYPE TABLE HANDLER handler;
         CREATE ACCESS METHOD heap_too TYPE TABLE HANDLER heap_tableam_handler;
         CREATE TABLE other (id int PRIMARY KEY) USING heap_too",
    );
    db.run("CREATE TABLE t (id int) USING columnar; INSERT INTO t VALUES (1)");
    assert_exports_whole(&db, &db.url());
    lake.try_sync(&["--keyless=append"]).exits_with(3).says(&["public.t", "access method columnar"]);
    assert_eq!(db.column("SELECT tablename FROM pg_publication_tables"), ["other"]);
}

#[test]
fn a_wildcard_that_excludes_the_chunks_does_not_empty_their_hypertable() {
    let db = Db::new(&hypertable(CHUNKS_BY_NAME));
    let (internal, words) = (["-T", "_timescaledb_*.*"], ["public.t", "excludes its chunk"]);
    export(&db.url(), &internal).fails_with(&words);
    pg_arrow(&["check", &db.url()]).args(&internal).run().exits_with(3).prints(&words);
    assert_eq!(Dump::export(&db.url(), &["-T", "_hyper_1_1_chunk"]).numbers("public.t", "id"), [3]);
}

/// Refuses what TimescaleDB's function refuses, and moves the rows into a chunk as its `migrate_data` does.
const CREATE_HYPERTABLE: &str = "
    CREATE FUNCTION create_hypertable(name regclass) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
        IF EXISTS (SELECT FROM pg_publication_rel WHERE prrelid = name) OR EXISTS (SELECT FROM pg_publication WHERE puballtables) THEN
            RAISE 'cannot create hypertable for table % because it is part of a publication', name;
        END IF;
        EXECUTE format('CREATE TABLE _timescaledb_internal._hyper_2_3_chunk (LIKE %1$s INCLUDING ALL) INHERITS (%1$s)', name);
        INSERT INTO _timescaledb_catalog.chunk VALUES (3, '_timescaledb_internal._hyper_2_3_chunk', 2, 0);
        EXECUTE format('INSERT INTO _timescaledb_internal._hyper_2_3_chunk TABLE ONLY %1$s; TRUNCATE ONLY %1$s', name);
    END $$";

#[test]
fn a_published_table_becomes_a_hypertable_in_the_way_that_the_first_sync_names() {
    let db = Db::new(&hypertable(CHUNKS_BY_OID)).with(CREATE_HYPERTABLE).with("INSERT INTO other VALUES (1)");
    pg_arrow(&["check", &db.url()]).run().succeeds().prints(&["create_hypertable fails", "DROP TABLE ONLY"]);
    let lake = Lake::new(&db);
    let first = lake.sync().says(&["create_hypertable fails"]).stderr;
    let safe_way = first.lines().find(|line| line.contains("BEGIN;")).unwrap();

    let assert_lake_is_right = || {
        let held = duckdb(&format!("SELECT id FROM delta_scan('{}') ORDER BY 1", lake.table("other")));
        assert_eq!(held, db.query("SELECT id FROM other ORDER BY 1"));
    };

    db.run("INSERT INTO other VALUES (2)");
    db.try_run("SELECT create_hypertable('other')").says(&["part of a publication"]);
    db.run(&safe_way.replace("your_table", "other").replace(", ...", ""));
    db.run("INSERT INTO _timescaledb_internal._hyper_2_3_chunk VALUES (3)");
    assert!(!lake.sync().stderr.contains("create_hypertable"));
    assert_lake_is_right();

    db.run("DELETE FROM other WHERE id = 1");
    assert_eq!(lake.sync_with(&["--json"]).json()["rows_copied"], 0);
    assert_lake_is_right();
}

#[test]
fn an_append_only_table_that_becomes_a_hypertable_has_each_row_once() {
    let db = Db::new(&hypertable(CHUNKS_BY_OID)).with(CREATE_HYPERTABLE);
    db.run("CREATE TABLE log (id int); INSERT INTO log VALUES (1), (2), (2)");
    let lake = Lake::new(&db);
    lake.sync_with(&["--keyless=append", "--slot", db.name()]);
    db.run("DELETE FROM log WHERE id = 1; INSERT INTO log VALUES (3)");
    db.run(&format!(
        "BEGIN; ALTER PUBLICATION {}_append DROP TABLE ONLY log; SELECT create_hypertable('log'); COMMIT;
         INSERT INTO _timescaledb_internal._hyper_2_3_chunk VALUES (4)",
        db.name()
    ));
    lake.sync();
    let held = duckdb(&format!("SELECT id FROM delta_scan('{}') ORDER BY 1", lake.table("log")));
    assert_eq!(held.concat(), ["1", "2", "2", "3", "4"]);
}

#[test]
fn a_new_chunk_is_no_gap_in_a_publication_of_all_tables() {
    let db = Db::new(&hypertable(CHUNKS_BY_OID)).with("CREATE PUBLICATION everything FOR ALL TABLES");
    let choices = ["--publication=everything", "-t", "t"];
    let slot = Slot::of(db, &choices);
    slot.db.run(
        "BEGIN; CREATE TABLE _timescaledb_internal._hyper_1_3_chunk (PRIMARY KEY (id)) INHERITS (t);
         INSERT INTO _timescaledb_catalog.chunk VALUES (3, '_timescaledb_internal._hyper_1_3_chunk', 1, 0);
         INSERT INTO _timescaledb_internal._hyper_1_3_chunk VALUES (4, 'd'); COMMIT",
    );
    assert_eq!(slot.peek(&choices).iter().map(|change| &change["id"]).collect::<Vec<_>>(), [4]);
}
