//! `--copy-from`.

use super::{BIG, ROWS, SLOW, assert_whole, rows_in_chunks, rows_read_by};
use crate::harness::*;

#[test]
fn pages_come_from_a_replica_that_is_waited_for_and_may_cancel_them() {
    on_versions_from(14, |_| {
        let primary = Server::private();
        let db = primary
            .db()
            .with(BIG)
            .with("CREATE TABLE keyless AS SELECT 1 AS a; CREATE TABLE small (id int PRIMARY KEY)");
        let settings = Server::builder()
            .setting("max_standby_streaming_delay", "0")
            .setting("hot_standby_feedback", "off");
        let standby = settings.standby_of(&primary).start();
        standby.catch_up_with(&primary);
        let (replica, lake) = (db.on(&standby), Lake::new(&db));
        let url = format!(
            "{}{}password=sesame",
            replica.url(),
            if replica.url().contains('?') { '&' } else { '?' }
        );
        standby.admin().run("SELECT pg_wal_replay_pause()");

        let on_primary = rows_read_by(&db, || {
            let mut sync = lake.spawn_sync(&[&SLOW[..], &["--copy-from", &url]].concat());
            sync.wait_until("it waited", |sync| sync.stderr().contains("waiting for the replica"));
            db.run("UPDATE big SET n = 1 WHERE id = 1; INSERT INTO small VALUES (1)");
            standby.admin().run("SELECT pg_wal_replay_resume()");
            sync.wait_until("a chunk was committed", |_| {
                rows_in_chunks(&lake, "big") > 0 || lake.data_files().len() > 8
            });
            db.run("UPDATE big SET id = 0 WHERE id = 4000; UPDATE small SET id = 2");
            db.run("VACUUM small");
            let said = sync.wait().succeeds().stderr;
            assert!(!said.contains("sesame"), "{said}");
        });
        assert!(on_primary < ROWS / 100, "{on_primary}");
        assert!(lake.files().iter().all(|file| !lake.read(file).contains("sesame")));
        lake.sync();
        assert_whole(&db, &lake, "big");
    });
}

#[test]
fn what_is_no_replica_of_the_database_is_refused() {
    let primary = Server::private();
    let db = primary.db().with(BIG);
    let standby = primary.standby();
    standby.catch_up_with(&primary);
    let stranger = Server::builder().own_identity().start();
    for (url, why) in [
        (db.url(), "not in recovery"),
        (standby.admin().url(), "another database"),
        (stranger.admin().url(), "another cluster"),
    ] {
        Lake::new(&db).try_sync(&["--copy-from", &url]).fails_with(&["--copy-from", why]);
        assert!(db.slots().is_empty());
    }
}
