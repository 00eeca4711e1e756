//! What cannot be read is named, and never gives fewer rows.

use std::fs;

use super::sources::{archived_wal, back_up};
use crate::harness::*;

#[test]
fn damage_and_what_is_missing_are_named_with_their_place() {
    let server = Server::builder().setting("wal_keep_size", "1GB").start();
    if server.version() < 18 {
        server.stop();
        Process::spawn(server.tool("pg_checksums").args(["--enable", "--no-sync", &server.data_folder()]))
            .wait()
            .succeeds();
        server.start();
    }
    let db = server.db().with("CREATE TABLE t (id int, body text); INSERT INTO t SELECT n, incompressible(3000) FROM generate_series(1, 500) n");
    let (early, backup) = (db.lsn(), back_up(&db, &[]));
    db.run("CREATE TABLE later AS SELECT generate_series(1, 60000) AS n");
    let (wal, out) = (archived_wal(&db), Folder::new());
    let export = |args: &[&str]| {
        pg_arrow(&["export", backup.path(), out.path(), "--wal", wal.path()]).args(args).run()
    };
    let spoiled = |path: &str, spoil: &dyn Fn(&mut Vec<u8>), words: &[&str]| {
        let (whole, mut bytes) = (fs::read(path).unwrap(), fs::read(path).unwrap());
        spoil(&mut bytes);
        if bytes.is_empty() { fs::remove_file(path) } else { fs::write(path, bytes) }.unwrap();
        export(&[]).fails_with(words).says(&[path.rsplit('/').next().unwrap()]);
        assert_eq!(out.files(), [""; 0]);
        fs::write(path, whole).unwrap();
    };
    let file = |of: &str| {
        backup
            .join(&db.value(&format!("SELECT pg_relation_filepath({of}) FROM pg_class WHERE relname = 't'")))
    };
    spoiled(&file("oid"), &|bytes| bytes[8192 + 8000] ^= 1, &["block 1 of", "checksum"]);
    spoiled(&file("reltoastrelid"), &|bytes| bytes[3 * 8192 + 100] ^= 1, &["block 3 of", "checksum"]);
    spoiled(&file("oid"), &|bytes| bytes.truncate(8192), &["manifest"]);
    spoiled(&file("oid"), &Vec::clear, &["is missing"]);
    spoiled(&backup.join("global/pg_control"), &|bytes| bytes[100] ^= 1, &["checksum"]);
    spoiled(&backup.join("PG_VERSION"), &|bytes| *bytes = b"13\n".into(), &["PostgreSQL 13"]);
    let segment = wal.join(&wal.files()[wal.files().len() - 2]);
    spoiled(&segment, &Vec::clear, &["is missing", wal.path()]);
    spoiled(&segment, &|bytes| bytes[500_000] ^= 1, &["not the end of the log"]);
    export(&["--at", &early]).fails_with(&["before", "is consistent"]);
    export(&["--at", "FF/0"]).fails_with(&["outside the history", "It reaches from"]);
    export(&["--at", "2001-01-01"]).fails_with(&["before"]);
    export(&["-t", "latter"]).fails_with(&["Did you mean 'public.later'"]);
    let (last, xid) = (wal.join(wal.files().last().unwrap()), db.value("SELECT xmin FROM later LIMIT 1"));
    export(&["--at", &format!("xid:{}", xid.parse::<u64>().unwrap() + (7 << 32))])
        .fails_with(&["outside the history"]);
    spoiled(&last, &|bytes| bytes[..8].copy_from_slice(b"\xFF\x06\0\0sNaP"), &["compressed with snappy"]);
    export(&[]).succeeds();
    let tars = back_up(&db, &["-Ft"]);
    let path = db.value("SELECT pg_relation_filepath('later')");
    let size = |more: u32| {
        format!("\"{path}\", \"Size\": {}", db.value(&format!("SELECT pg_relation_size('later') + {more}")))
    };
    tars.write("backup_manifest", tars.read("backup_manifest").replace(&size(0), &size(8192)));
    pg_arrow(&["export", tars.path(), "-", "-t", "later"]).run().fails_with(&[&path, "manifest"]);

    fs::remove_dir_all(backup.join("pg_wal")).unwrap();
    pg_arrow(&["export", backup.path(), "-"]).run().fails_with(&["--wal"]);
}

#[test]
fn tables_whose_rows_the_files_do_not_have_are_refused_by_name() {
    let db = Db::private(
        "CREATE TABLE t AS SELECT 1 AS id; CREATE UNLOGGED TABLE scratch (id int); CREATE VIEW v AS TABLE t;
         CREATE MATERIALIZED VIEW m AS TABLE t;
         CREATE ACCESS METHOD other TYPE TABLE HANDLER heap_tableam_handler; CREATE TABLE columnar (id int) USING other",
    );
    let backup = back_up(&db, &[]);
    let export = |args: &[&str]| pg_arrow(&["export", backup.path(), "-", "--format=csv"]).args(args).run();
    export(&["-t", "scratch"]).fails_with(&["public.scratch", "unlogged", "-T"]);
    export(&["-T", "scratch"]).fails_with(&["public.columnar", "access method"]);
    export(&["-t", "v"]).fails_with(&["public.v", "not in the database's files"]);
    assert_eq!(export(&["-t", "m"]).succeeds().stdout, "id\n1\n");
    pg_arrow(&["export", &db.url(), "-", "--wal", "x"]).run().exits_with(2).says(&["--wal", "a server"]);
    pg_arrow(&["sync", backup.path(), Folder::new().path()]).run().exits_with(2).says(&["archive"]);
}
