//! A lake that takes its base from a physical backup, or all its rows from an archive.

use std::time::Duration;

use super::Archived;
use super::workload::TABLES;
use crate::harness::*;
use crate::service::monitoring::{get, metric};

fn scans(db: &Db) -> String {
    db.wait_for("SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database()");
    db.value("SELECT seq_scan FROM pg_stat_user_tables WHERE relname = 'ledger'")
}

fn all_slots(db: &Db) -> usize {
    db.column("SELECT slot_name FROM pg_replication_slots").len()
}

#[test]
fn a_physical_base_is_spliced_to_the_slot_under_load_with_no_scan() {
    let bank = Bank::open();
    let (db, archive) = (&bank.db, Folder::new());
    pg_arrow(&["archive", &db.url(), archive.path()]).run().succeeds();
    let (ways, before) = (
        [&["--base=physical"][..], &["--base=physical", "--keep-archive"], &["--base", archive.path()]],
        scans(db),
    );
    let lakes = ways.map(|way| {
        let lake = Lake::new(db);
        let synced = bank.while_busy(Duration::from_secs(2), || lake.sync_with(way));
        assert!(!synced.stderr.contains("warning"), "{synced:?}");
        lake
    });
    assert_eq!((scans(db), all_slots(db)), (before, 4));
    for (lake, way) in lakes.iter().zip(ways) {
        bank.audit(&lake.dump());
        pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
        assert_eq!(
            lake.files().iter().any(|file| file.ends_with(".tar.zst")),
            way.contains(&"--keep-archive")
        );
    }
    lakes[1].command("expire", &["--keep=0s"]).run().succeeds();
    bank.audit(&Dump::export(&lakes[1].join("_pg_arrow/archive"), &[]));
}

#[test]
fn what_the_pages_cannot_give_is_copied_from_the_server() {
    let db = Db::private(TABLES)
        .with("CREATE PUBLICATION theirs FOR TABLE a, parts WITH (publish_via_partition_root)");
    let lake = Lake::new(&db);
    lake.sync_with(&["--base=physical", "--publication=theirs", "--exclude-column=a.pad", "--cast=a.n=text"])
        .says(&["public.parts is copied from the server instead"]);
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
    lake.try_sync(&["--base", Folder::new().path()]).exits_with(2).says(&["there is none at"]);
}

#[test]
fn a_lake_follows_an_archive_with_no_slot_of_its_own() {
    let source = Archived::of(Db::private(TABLES));
    let (db, lake) = (&source.db, source.lake());
    let archiver =
        pg_arrow(&["archive", &db.url(), source.archive.path(), "--follow", "--interval=50ms"]).spawn();
    let mut follower = lake.spawn_sync(&["--follow", "--interval=50ms", "--exclude-column=a.pad"]);
    let mut after = |sql: &str| {
        db.run(sql);
        let lsn = db.value("SELECT pg_current_wal_flush_lsn()");
        follower.wait_until("it had that", |_| {
            lake.command("export", &["-", "-t", "a", "--at", &lsn]).run().code == Some(0)
        });
    };
    after("INSERT INTO twins VALUES (1), (1), (2)");
    source.catch_up(&["--new-base"]);
    after(
        "ALTER TABLE a RENAME pad TO padding; DELETE FROM twins WHERE ctid = '(0,1)'; CREATE TABLE new AS SELECT 1 AS n",
    );
    lake.command("compact", &[]).run().succeeds();
    after("UPDATE a SET n = 3; DROP TABLE parts; CREATE UNLOGGED TABLE scratch (n int)");
    follower.stop("TERM").says(&["public.parts is no longer synced", "public.scratch", "unlogged"]);
    archiver.stop("TERM").succeeds();
    assert_eq!((all_slots(db), db.publications().len()), (1, 0));
    assert_delta_rows(&lake, "a", &db.rows("SELECT id, n, body FROM a"));
    lake.iceberg("twins").assert_rows(&db.table("twins"));
    lake.sync().says(&["public.scratch"]);
    lake.sync_with(&["--resync=new", "-T", "scratch"]).says(&["1 row copied"]);
    assert_same_rows(db, &lake, "new");
    lake.command("verify", &[]).run().succeeds();
    pg_arrow(&["sync", &db.url(), lake.path()]).run().fails_with(&["is fed from the archive"]);
}

#[test]
fn a_follower_of_an_archive_has_metrics_a_status_and_a_log_of_schema_changes() {
    let source = Archived::of(Db::private("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)"));
    let (db, lake) = (&source.db, source.lake());
    let mut follower = lake.spawn_sync(&["--follow", "--interval=50ms", "--listen=127.0.0.1:0"]);
    follower.wait_until("it listened", |follower| follower.stderr().contains('\n'));
    let address = follower.stderr().split("http://").nth(1).unwrap().lines().next().unwrap().to_owned();
    follower.wait_until("it had copied", |_| metric(&address, "rows_copied_total") == Some(1.0));
    db.run("ALTER TABLE t ADD n int");
    db.run("INSERT INTO t VALUES (2), (3)");
    source.catch_up(&[]);
    follower.wait_until("it had counted", |_| metric(&address, "rows_changed_total") == Some(2.0));
    assert_eq!(metric(&address, "table_rows{table=\"public.t\"}"), Some(3.0));
    assert_eq!(metric(&address, "journal_bytes"), None);
    assert!(get(&address, "/health").starts_with("HTTP/1.1 200"));
    follower.wait_until("status showed it", |_| {
        let status = lake.status();
        status["sync"]["state"] == "following" && status["lag_bytes"] == 0
    });
    follower.stop("TERM").succeeds().says(&["schema change in public.t: added column n (integer)"]);
    assert_eq!(lake.status()["sync"]["state"], "stopped");
}

#[test]
fn history_that_the_archive_has_lost_is_a_gap() {
    let source = Archived::of(Db::private(TABLES));
    let (db, lake) = (&source.db, source.lake());
    lake.sync();
    db.run(
        "DELETE FROM a WHERE id > 100; SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots",
    );
    db.run("SELECT pg_switch_wal(); CHECKPOINT; SELECT pg_switch_wal(); CHECKPOINT");
    source.catch_up(&[]);
    lake.try_sync(&[]).fails_with(&["generation 2", "That is a gap", "--on-gap resync"]);
    lake.sync_with(&["--on-gap=resync"]);
    assert_same_tables(db, &lake);
    assert_eq!(lake.status()["gaps"].as_array().unwrap().len(), 1);
}
