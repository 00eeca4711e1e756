//! Rights on single columns, and event triggers.

use super::*;

#[test]
fn a_role_that_may_read_only_the_columns_that_are_taken_can_sync() {
    let db = Db::new(T).with(
        "CREATE TABLE p (id int PRIMARY KEY, n int) PARTITION BY HASH (id);
         CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO p SELECT n, n FROM generate_series(1, 9) n; CREATE PUBLICATION pub FOR TABLE t, p",
    );
    let role = db.role("REPLICATION");
    db.run(&format!("GRANT SELECT (id) ON t, p TO {role}"));
    let lake = Lake::from_url(&db.url_as(role));
    lake.try_sync(&["--publication", "pub"]).fails_with(&[
        "column n",
        "--exclude-column",
        "GRANT SELECT (n)",
    ]);
    lake.sync_with(&["--publication", "pub", "--exclude-column", "*.n"]);
    db.run("DELETE FROM t WHERE id = 1; UPDATE p SET id = id + 10 WHERE id < 5");
    lake.sync();
    db.run("ALTER TABLE t DROP n; ALTER TABLE p DROP n");
    lake.dump().assert_is(&db.dump().only(&["public.p", "public.t"]));
}

#[test]
fn an_event_trigger_finds_its_tables_when_we_publish_and_detach() {
    let db = Db::new(T).with(
        "CREATE TABLE keyless (n int); CREATE TABLE audit (tag text);
         CREATE FUNCTION log_ddl() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO audit VALUES (tg_tag); END $$;
         CREATE EVENT TRIGGER log_ddl ON ddl_command_end EXECUTE FUNCTION log_ddl()",
    );
    let lake = Lake::new(&db);
    lake.sync_with(&["-T", "audit", "--keyless", "full"]);
    pg_arrow(&["detach", &db.url(), lake.path()]).run().succeeds();
    let tags = ["ALTER PUBLICATION", "ALTER TABLE", "COMMENT", "CREATE PUBLICATION", "DROP PUBLICATION"];
    assert_eq!(db.column("SELECT DISTINCT tag FROM audit ORDER BY 1"), tags);

    let home = Folder::new();
    pg_arrow(&["changes", &db.url(), "out/", "--slot", db.name(), "-t", "t"]).home(&home).run().succeeds();
    pg_arrow(&["detach", &db.url(), "--slot", db.name()]).home(&home).run().succeeds();
}
