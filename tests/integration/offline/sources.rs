//! Backups in each form, and the data directory of a server in each state.

use std::time::Duration;

use super::workload::{TABLES, Workload};
use super::{Archived, assert_replays};
use crate::harness::*;

#[track_caller]
pub fn back_up(db: &Db, args: &[&str]) -> Folder {
    let folder = Folder::new();
    let mut backup = db.server().client("pg_basebackup");
    Process::spawn(backup.args(["--pgdata", folder.path(), "--checkpoint=fast", "--no-sync"]).args(args))
        .wait()
        .succeeds();
    folder
}

/// A copy of all the server's WAL so far.
pub fn archived_wal(db: &Db) -> Folder {
    db.run("SELECT pg_switch_wal()");
    let (folder, own) = (Folder::new(), format!("{}/pg_wal", db.server().data_folder()));
    let current = db.value("SELECT pg_walfile_name(pg_current_wal_insert_lsn())");
    for name in db.column("SELECT name FROM pg_ls_waldir()").iter().filter(|name| **name < current) {
        std::fs::copy(format!("{own}/{name}"), folder.join(name)).unwrap();
    }
    folder
}

#[test]
fn a_backup_in_any_form_is_read_at_its_end_and_with_later_wal() {
    let (server, room) = (Server::builder().setting("wal_keep_size", "1GB").start(), Server::vacant());
    let db = server.db().with(TABLES);
    let plain = back_up(&db, &[]);
    db.run(&format!(
        "CREATE TABLESPACE other LOCATION '{}'; ALTER TABLE a SET TABLESPACE other",
        room.data_folder()
    ));
    let forms = [
        &["-Ft"][..],
        &["-Ft", "-Xfetch", "--gzip"],
        &["-Ft", "--compress=zstd"],
        &["-Ft", "--compress=lz4"],
    ];
    let tars: Vec<_> =
        forms[..if server.version() >= 15 { 4 } else { 2 }].iter().map(|form| back_up(&db, form)).collect();
    let (then, mut workload) = (db.dump(), Workload::new(1, true));
    let (first, after_first) = (workload.step(&db), db.dump());
    let time = db.value("SELECT clock_timestamp() FROM pg_sleep(1)");
    workload.step(&db);
    let wal = archived_wal(&db);
    let newest = wal.join(wal.files().last().unwrap());
    Process::spawn(std::process::Command::new("gzip").arg(newest)).wait().succeeds();
    for backup in tars.iter().chain([&plain]) {
        let before = backup.files();
        Dump::export(backup.path(), &[]).assert_is(&then);
        Dump::export(backup.path(), &["--wal", wal.path()]).assert_is(&db.dump());
        assert_eq!(backup.files(), before);
    }
    for point in [format!("xid:{first}"), time] {
        Dump::export(plain.path(), &["--wal", wal.path(), "--at", &point]).assert_is(&after_first);
    }
    Dump::export(&tars[0].join("base.tar"), &["--wal", wal.path(), "--at", &format!("before-xid:{first}")])
        .assert_is(&then);
    let changes = pg_arrow(&["changes", plain.path(), "-", "--format=csv", "-t", "a", "--wal", wal.path()])
        .run()
        .succeeds();
    assert!(changes.stdout.matches(",R,").count() >= 300);
}

#[test]
fn the_directory_of_a_running_a_crashed_and_a_stopped_server_is_read() {
    let bank = Bank::open();
    let (db, server, folder) = (&bank.db, bank.db.server(), bank.db.server().data_folder());
    pg_arrow(&["export", &folder, "-", "-t", "ledger"]).run().fails_with(&["full_page_writes off"]);
    db.run("ALTER SYSTEM SET full_page_writes = on");
    server.restart();
    db.run("CHECKPOINT");
    bank.while_busy(Duration::from_secs(2), || {
        (0..3).for_each(|_| _ = bank.audit(&Dump::export(&folder, &[])))
    });
    pg_arrow(&["export", &folder, "-", "--at", &db.lsn()]).run().fails_with(&["a server is running"]);
    let mut open = db.session();
    open.run("BEGIN; DELETE FROM ledger");
    db.run("CHECKPOINT; UPDATE tellers SET balance = 1");
    let now = db.dump();
    Dump::export(&folder, &[]).assert_is(&now);
    server.crash();
    Dump::export(&folder, &[]).assert_is(&now);
    server.start();
    server.stop();
    Dump::export(&folder, &[]).assert_is(&now);
}

#[test]
fn a_crashed_directory_is_read_with_later_wal_only_if_that_continues_it() {
    let server = Server::builder().setting("wal_keep_size", "1GB").setting("full_page_writes", "on").start();
    let db = server.db().with("CREATE TABLE t AS SELECT 1 AS id");
    let (standby, copy) = (server.standby(), Folder::new());
    standby.catch_up_with(&server);
    standby.promote();
    db.run("INSERT INTO t VALUES (2)");
    let lock = std::fs::read(format!("{}/postmaster.pid", server.data_folder())).unwrap();
    let export = |path: &str, wal: &Folder| pg_arrow(&["export", path, "-", "--wal", wal.path()]).run();
    export(&server.data_folder(), &copy).exits_with(2).says(&["a server is running", "Leave --wal out"]);
    server.crash();
    let crashed = copy.join("data");
    Process::spawn(std::process::Command::new("cp").args(["-R", &server.data_folder(), &crashed]))
        .wait()
        .succeeds();
    copy.write("data/postmaster.pid", lock);
    server.start();
    db.run("INSERT INTO t VALUES (3)");
    Dump::export(&crashed, &["--wal", archived_wal(&db).path()]).assert_is(&db.dump());
    let heir = db.on(&standby).with("INSERT INTO t SELECT generate_series(1, 5000)");
    export(&crashed, &archived_wal(&heir)).fails_with(&["does not continue", "timeline 1"]);
}

#[test]
fn a_base_that_was_taken_under_load_gives_whole_transactions() {
    let bank = Bank::open();
    let (archive, url) = (Folder::new(), bank.db.url());
    let catch_up = || pg_arrow(&["archive", &url, archive.path()]).run().succeeds();
    bank.while_busy(Duration::from_secs(2), catch_up);
    bank.while_busy(Duration::from_millis(100), || ());
    catch_up();
    for row in bank.db.query("SELECT number, xid FROM ledger WHERE number > 60 AND number % 20 = 1") {
        assert_eq!(
            bank.audit(&Dump::export(archive.path(), &["--at", &format!("xid:{}", row[1])])).to_string(),
            row[0]
        );
    }
    assert_replays(&bank.db, archive.path(), "accounts");
}

#[test]
fn rows_are_read_across_a_wraparound_of_transaction_ids() {
    let db = Db::private(TABLES);
    let server = db.server();
    server.admin().run("ALTER DATABASE template0 ALLOW_CONNECTIONS true");
    Process::spawn(server.client("vacuumdb").args(["--all", "--freeze", "--quiet"])).wait().succeeds();
    server.stop();
    let (last, folder) = (u32::MAX - 9, server.data_folder());
    let mut reset = server.tool("pg_resetwal");
    Process::spawn(reset.args([
        "--wal-segsize=1",
        "-x",
        &last.to_string(),
        "-u",
        &(last - 100).to_string(),
        &folder,
    ]))
    .wait()
    .succeeds();
    server.write("pg_xact/0FFF", [0; 256 << 10]);
    server.start();
    db.run("UPDATE a SET n = 1 WHERE id % 2 = 0; BEGIN; DELETE FROM a; ROLLBACK");
    let source = Archived::of(db);
    let xids: Vec<_> =
        (0..12).map(|n| source.db.commit(&format!("UPDATE a SET n = {n} WHERE id % 12 = {n}"))).collect();
    source.catch_up(&[]);
    source.dump(&[]).assert_is(&source.db.dump());
    let last =
        super::changes(source.archive.path(), "a", &["--from", &format!("xid:{}", xids[10])]).remove(0);
    assert_eq!(last["_xid"].as_u64().filter(|&xid| xid > u32::MAX.into()), Some(xids[11].parse().unwrap()));
}
