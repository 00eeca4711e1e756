//! Stock PostgreSQL starts what `restore` writes, and has what the source had at the point.

mod apart;
mod points;
mod refusals;

use std::time::Duration;

use crate::harness::*;

/// A database on a server of its own, and its archive.
struct Source {
    db: Db,
    archive: Folder,
}

impl Source {
    /// With a first base.
    fn of(db: Db) -> Self {
        let source = Self { db, archive: Folder::new() };
        source.archive(&[]);
        source
    }

    #[track_caller]
    fn archive(&self, args: &[&str]) {
        pg_arrow(&["archive", &self.db.url(), self.archive.path()]).args(args).run().succeeds();
    }

    fn restore(&self, folder: &str, args: &[&str]) -> PgArrow {
        pg_arrow(&["restore", self.archive.path(), folder, "--no-sync"]).args(args)
    }

    #[track_caller]
    fn boot(&self, args: &[&str]) -> Db {
        self.db.on(&Server::restored(self.archive.path(), args))
    }

    #[track_caller]
    fn assert_at(&self, point: &str, expected: &Dump) {
        self.boot(&["--at", point]).dump().assert_is(expected);
    }
}

/// An empty folder that a server may write to.
fn room() -> (Server, String) {
    let vacant = Server::vacant();
    let folder = vacant.data_folder();
    (vacant, folder)
}

#[test]
fn a_restore_has_the_rows_of_its_point_through_several_lives_of_the_server() {
    on_every_version(|_| {
        let [(_first, first), (_second, second)] = [room(), room()];
        let db = Db::private(&format!(
            "CREATE TABLESPACE first LOCATION '{first}';
             CREATE TABLE t (id serial PRIMARY KEY, body text) TABLESPACE first;
             INSERT INTO t (body) SELECT incompressible(i * 50) FROM generate_series(1, 100) i"
        ));
        let source = Source::of(db);
        let (db, server) = (&source.db, source.db.server());
        db.run("UPDATE t SET body = 'changed' WHERE id % 3 = 0; VACUUM t");
        server.restart();
        db.run(&format!(
            "CREATE TABLESPACE second LOCATION '{second}'; CREATE TABLE u (id int) TABLESPACE second"
        ));
        source.archive(&[]);
        let mut unfinished = db.session();
        unfinished.run("BEGIN; INSERT INTO t (body) VALUES ('never')");
        let (xid, then) = (db.commit("INSERT INTO u SELECT generate_series(1, 30000)"), db.dump());
        server.crash();
        server.start();
        db.run("DELETE FROM u WHERE id > 5; ALTER TABLE t SET TABLESPACE second; DROP TABLESPACE first");
        source.archive(&[]);
        let now = db.dump();
        server.stop();
        let originals = || [&first, &second].map(|folder| apart::fingerprint(folder));
        let before = originals();

        source.assert_at(&format!("xid:{xid}"), &then);
        let restored = source.boot(&[]);
        restored.dump().assert_is(&now);
        assert_eq!(restored.value("SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8)"), "00000002");
        restored
            .run("INSERT INTO t (body) VALUES ('new'); SET enable_seqscan = off; DELETE FROM t WHERE id = 1");
        let later = restored.dump();
        restored.server().crash();
        restored.server().start();
        restored.dump().assert_is(&later);
        assert_eq!(originals(), before);
    });
}

#[test]
fn a_base_taken_under_load_without_full_page_writes_restores_to_any_transfer() {
    let (bank, archive) = (Bank::open(), Folder::new());
    assert_eq!(bank.db.value("SHOW full_page_writes"), "off");
    let catch_up = || pg_arrow(&["archive", &bank.db.url(), archive.path()]).run().succeeds();
    bank.while_busy(Duration::from_secs(1), catch_up);
    bank.while_busy(Duration::from_millis(100), || ());
    catch_up();
    for number in [61, 97] {
        let xid = bank.db.value(&format!("SELECT xid FROM ledger WHERE number = {number}"));
        let restored = Server::restored(archive.path(), &["--at", &format!("xid:{xid}")]);
        assert_eq!(bank.audit(&bank.db.on(&restored).dump()), number);
    }
}

#[test]
fn page_images_of_each_compression_are_replayed() {
    let server = Server::builder().setting("full_page_writes", "on").start();
    let source =
        Source::of(server.db().with("CREATE TABLE t AS SELECT generate_series(1, 2000) AS id, '' AS tag"));
    let methods = source.db.column("SELECT unnest(enumvals) FROM pg_settings WHERE name = 'wal_compression'");
    for method in methods.iter().map(String::as_str).chain(["on"]) {
        source.db.run(&format!(
            "CHECKPOINT; SET wal_compression = {method}; UPDATE t SET tag = tag || '{method}'"
        ));
    }
    source.archive(&[]);
    source.boot(&[]).dump().assert_is(&source.db.dump());
}

#[test]
fn a_restored_server_can_be_archived_and_restored_in_turn() {
    let (_room, place) = room();
    let first = Source::of(Db::private(&format!(
        "CREATE TABLESPACE space LOCATION '{place}'; CREATE TABLE t TABLESPACE space AS SELECT 1 AS id"
    )));
    let second = Source::of(first.boot(&[]));
    second.db.run("INSERT INTO t VALUES (2)");
    second.archive(&[]);
    let third = second.boot(&[]);
    third.dump().assert_is(&second.db.dump());
    assert_eq!(third.value("SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8)"), "00000003");
}

#[test]
fn a_base_from_a_standby_starts_as_a_server_of_its_own_on_either_side_of_a_promotion() {
    let db = Db::private(
        "CREATE TABLE t (id int); ALTER SYSTEM SET full_page_writes = on; SELECT pg_reload_conf()",
    );
    let standby = db.server().standby();
    let source = Source::of(db.on(&standby));
    let (xid, rows) = (db.commit("INSERT INTO t VALUES (1)"), db.dump());
    db.run("INSERT INTO t VALUES (2)");
    standby.catch_up_with(db.server());
    standby.promote();
    source.db.run("INSERT INTO t VALUES (3)");
    source.archive(&[]);
    source.assert_at(&format!("xid:{xid}"), &rows);
    let restored = source.boot(&[]);
    restored.dump().assert_is(&source.db.dump());
    assert_eq!(restored.value("SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8)"), "00000003");
}

#[test]
fn the_wal_of_an_archive_is_that_of_its_server() {
    let server = Server::builder().setting("wal_keep_size", "1GB").start();
    let source = Source::of(server.db());
    let from = source.db.lsn();
    source.db.run("CREATE TABLE t AS SELECT generate_series(1, 20000); SELECT pg_switch_wal(); DROP TABLE t");
    let to = source.db.value("SELECT pg_current_wal_flush_lsn()");
    source.archive(&[]);
    let [archived, own] = [source.archive.path(), &server.data_folder()]
        .map(|path| pg_arrow(&["wal", path, "--stats", "--from", &from, "--to", &to]).run().succeeds());
    assert_eq!(archived.stdout, own.prints(&["XLOG/SWITCH"]).stdout);
}
