//! Publishing tables and reading the catalog hold nobody up.

mod churn;
mod locked;
mod many;
mod rewrites;
mod rights;

use crate::harness::*;

const T: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 1), (2, 2);";

/// What `status` says of one table: `current`, `behind` or `retired`.
fn condition(lake: &Lake, table: &str) -> String {
    let status = lake.status();
    let found =
        status["tables"].as_array().unwrap().iter().find(|one| one["name"] == format!("public.{table}"));
    found.map(|table| table["state"].as_str().unwrap().to_owned()).unwrap_or_default()
}

/// Inserts a row into `t`, and waits until the follower has committed it.
#[track_caller]
fn assert_follows_on(db: &Db, lake: &Lake, follower: &mut Process) {
    let xid: u64 = db.commit("INSERT INTO t SELECT max(id) + 1, 0 FROM t").parse().unwrap();
    follower.wait_until("the row was committed", |_| lake.transactions().iter().any(|one| one["xid"] == xid));
}

#[test]
fn a_first_sync_from_a_standby_says_how_to_wake_an_idle_primary() {
    on_versions_from(18, |_| {
        let primary = Server::private();
        let db = primary.db().with(T).with("CREATE PUBLICATION p FOR TABLE t");
        let standby = primary.standby();
        standby.catch_up_with(&primary);
        let copy = db.on(&standby);
        // The primary logs its transactions by itself now and then, which must not come in between.
        copy.run("SELECT pg_wal_replay_pause()");
        let lake = Lake::new(&copy);
        let mut sync = lake.spawn_sync(&["--publication", "p"]);
        sync.wait_until("it named the way out", |sync| sync.stderr().contains("pg_log_standby_snapshot()"));
        copy.run("SELECT pg_wal_replay_resume()");
        db.run("SELECT pg_log_standby_snapshot()");
        sync.wait().succeeds();
        assert_same_tables(&copy, &lake);
    });
}
