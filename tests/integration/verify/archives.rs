//! A lake that an archive feeds is compared with that archive, and with the archive's server.

use std::sync::Arc;

use arrow_array::Int32Array;

use super::{forge, table, totals};
use crate::harness::{Bank, Db, Folder, Lake, Output, Server, pg_arrow};

fn verify(source: &str, lake: &Lake, args: &[&str]) -> Output {
    pg_arrow(&["verify", source, lake.path()]).args(args).run()
}

fn archive(db: &Db, folder: &Folder) {
    pg_arrow(&["archive", &db.url(), folder.path()]).run().succeeds();
}

#[test]
fn a_lake_is_brought_up_to_date_and_a_forged_value_is_found_with_no_logical_slot() {
    let db = Server::builder().setting("wal_level", "replica").start().db().with(
        "CREATE TABLE t (id int PRIMARY KEY, n int, total numeric, fee numeric(4, 1), secret text);
         INSERT INTO t VALUES (1, 10, 1.50, 'NaN', 'a'), (2, 20, NULL, 0.5, 'b');
         CREATE TABLE twins (day date); INSERT INTO twins VALUES ('infinity'), ('infinity')",
    );
    let folder = Folder::new();
    archive(&db, &folder);
    let lake = Lake::from_url(folder.path());
    lake.sync_with(&["--formats=none", "--exclude-column=t.secret", "--cast=t.fee=float64"]);
    let base = lake.data_files().into_iter().find(|file| file.starts_with("public/t/")).unwrap();

    db.run("INSERT INTO t VALUES (3, 30); DELETE FROM twins WHERE ctid = '(0,1)'");
    archive(&db, &folder);
    verify(folder.path(), &lake, &[]).succeeds().prints(&["compared 4 rows", "2 tables equal"]);

    forge::columns(&lake, &base, &[("n", Arc::new(Int32Array::from(vec![10, 21])))]);
    db.run("INSERT INTO t VALUES (4, 40)");
    for source in [&db.url(), folder.path()] {
        let report = verify(source, &lake, &["--json"]).exits_with(3).json();
        let forged = table(&report, "t");
        assert_eq!((totals(forged), forged["source_rows"].as_u64()), ([1, 0, 0], Some(4)), "{report}");
        assert_eq!(forged["examples"][0]["columns"][0]["source"], db.value("SELECT n FROM t WHERE id = 2"));
        assert_eq!(table(&report, "twins")["result"], "equal");
    }
}

#[test]
fn a_source_that_does_not_feed_the_lake_is_refused() {
    let db = Db::private("CREATE TABLE t (id int PRIMARY KEY)");
    let folder = Folder::new();
    archive(&db, &folder);
    let of_slot = Lake::new(&db);
    let of_archive = Lake::from_url(folder.path());
    of_slot.sync();
    of_archive.sync();
    verify(folder.path(), &of_slot, &[]).fails_with(&["is fed from the server"]);
    verify(&db.server().admin().url(), &of_archive, &[]).fails_with(&["another database"]);
    verify(folder.path(), &of_archive, &["--password-command=true"]).exits_with(2).says(&["a server"]);

    let stranger = Server::builder().own_identity().start().db();
    let other = Folder::new();
    archive(&stranger, &other);
    verify(other.path(), &of_archive, &[]).fails_with(&["the archive of another server"]);
}

#[test]
fn it_passes_under_load_and_leaves_the_followers_running() {
    let bank = Bank::open();
    let db = &bank.db;
    let folder = Folder::new();
    archive(db, &folder);
    let lake = Lake::from_url(folder.path());
    lake.sync();
    let commits = lake.commits().len();
    let mut archiver =
        pg_arrow(&["archive", &db.url(), folder.path(), "--follow", "--interval=50ms"]).spawn();
    let mut follower = lake.spawn_sync(&["--follow", "--interval=50ms"]);
    db.wait_for("SELECT count(*) > 0 FROM pg_stat_replication WHERE state = 'streaming'");
    follower.wait_until("it committed", |_| lake.commits().len() > commits);
    let verify_both = || {
        for source in [&db.url(), folder.path()] {
            verify(source, &lake, &[]).succeeds().prints(&["4 tables equal"]);
        }
    };
    bank.while_busy(std::time::Duration::from_secs(3), verify_both);
    // Now the follower has no change to commit, and must be asked to.
    db.run("CREATE SEQUENCE elsewhere");
    verify_both();
    assert!(archiver.is_running() && follower.is_running());
    follower.stop("TERM").succeeds();
    archiver.stop("TERM").succeeds();
}
