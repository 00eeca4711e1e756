//! It goes on with a promoted standby if that has the slot and all that the lake has, and otherwise says so.

use super::*;

fn both(db: &Db, first: &Server, second: &Server) -> Lake {
    Lake::from_url(&format!(
        "postgres://postgres@127.0.0.1:{},127.0.0.1:{}/{}",
        first.port(),
        second.port(),
        db.name()
    ))
}

#[test]
fn a_failover_slot_carries_it_to_the_new_primary() {
    on_versions_from(17, |_| {
        let db = Server::builder().setting("autovacuum", "off").start().db().with(ONE_TABLE);
        db.run("SELECT pg_create_physical_replication_slot('standby')");
        let standby = Server::builder()
            .standby_of(db.server())
            .setting("primary_slot_name", "standby")
            .setting("hot_standby_feedback", "on")
            .start();
        let conninfo = format!("host=127.0.0.1 port={} user=postgres dbname=postgres", db.server().port());
        standby.admin().run(&format!(
            "ALTER SYSTEM SET primary_conninfo = '{conninfo}'; ALTER SYSTEM SET sync_replication_slots = on"
        ));
        standby.restart();
        db.run("ALTER SYSTEM SET synchronized_standby_slots = 'standby'; SELECT pg_reload_conf()");
        let lake = both(&db, &standby, db.server());
        let mut follower = lake.spawn_sync(&["--follow", QUICK]);
        await_commit(&mut follower, &db, &lake);
        // The copy is temporary until the primary's slot has caught up with it.
        wait_until("the standby had the slot", || {
            db.run("UPDATE t SET n = n + 1; SELECT pg_log_standby_snapshot()");
            standby.admin().value("SELECT count(*) FROM pg_replication_slots WHERE synced AND NOT temporary")
                == "1"
        });
        standby.stop();
        db.run("UPDATE t SET n = n + 1");
        follower.wait_until("it said why it waits", |follower| {
            follower.stderr().contains("until a standby has them")
        });
        standby.start();
        standby.catch_up_with(db.server());
        db.server().crash();
        follower.wait_until("it had tried both", |follower| follower.stderr().contains("cannot connect"));
        standby.promote();
        let promoted = db.on(&standby).with("UPDATE t SET n = n + 1");
        await_commit(&mut follower, &promoted, &lake);
        let status = lake.status();
        assert_eq!(
            (lake.transactions().len().to_string(), &status["gaps"]),
            (promoted.value("SELECT max(n) FROM t"), &serde_json::json!([]))
        );
        assert_eq!(status["rows_copied"], 2);
    });
}

#[test]
fn it_decodes_on_a_standby_through_its_restart_and_promotion() {
    on_versions_from(16, |_| {
        let db = Db::private(&format!("{ONE_TABLE}; CREATE PUBLICATION p FOR TABLE t"));
        let standby = Server::builder().standby_of(db.server()).setting("hot_standby_feedback", "on").start();
        let replica = db.on(&standby);
        let lake = Lake::new(&replica);
        let mut follower = lake.spawn_sync(&["--follow", QUICK, "--publication=p"]);
        follower.wait_until("it had copied", |_| {
            db.run("SELECT pg_log_standby_snapshot()");
            try_status(&lake).is_some_and(|status| status["tables"][0]["state"] == "current")
        });
        db.run("UPDATE t SET n = 1");
        await_commit(&mut follower, &db, &lake);
        standby.restart();
        db.run("UPDATE t SET n = 2");
        await_commit(&mut follower, &db, &lake);
        db.server().crash();
        standby.promote();
        replica.run("UPDATE t SET n = 3");
        await_commit(&mut follower, &replica, &lake);
        follower.stop("KILL");
        replica.run("UPDATE t SET n = 4");
        lake.sync();
        assert_same_tables(&replica, &lake);
        assert_eq!(lake.transactions().len(), 4);
    });
}

#[test]
fn a_failover_without_the_slot_is_a_gap_once_the_standby_is_promoted() {
    let db = Db::private(ONE_TABLE);
    let standby = db.server().standby();
    let lakes = [(); 2].map(|()| both(&db, db.server(), &standby));
    let mut stopping = lakes[0].spawn_sync(&["--follow", QUICK]);
    let mut mending = lakes[1].spawn_sync(&["--follow", QUICK, "--on-gap=resync"]);
    await_commit(&mut stopping, &db, &lakes[0]);
    await_commit(&mut mending, &db, &lakes[1]);
    standby.catch_up_with(db.server());
    db.server().stop();
    stopping.wait_until("it was waiting", |stopping| stopping.stderr().contains("cannot connect"));
    standby.promote();
    let promoted = db.on(&standby).with("UPDATE t SET n = 1");
    stopping.wait().fails_with(&["gap", "slot", "missing"]);
    await_commit(&mut mending, &promoted, &lakes[1]);
    assert_eq!(lakes[1].status()["gaps"].as_array().unwrap().len(), 1);
}

#[test]
fn a_standby_that_follows_a_promotion_further_up_is_no_gap() {
    on_versions_from(18, |_| {
        let db = Server::builder().setting("full_page_writes", "on").start().db();
        db.run(&format!("{ONE_TABLE}; CREATE PUBLICATION p FOR TABLE t"));
        let middle = Server::builder().standby_of(db.server()).setting("hot_standby_feedback", "on").start();
        let last = middle.standby();
        let lake = Lake::new(&db.on(&last));
        let mut follower = lake.spawn_sync(&["--follow", QUICK, "--publication=p"]);
        follower.wait_until("it had copied", |_| {
            db.run("SELECT pg_log_standby_snapshot()");
            try_status(&lake).is_some_and(|status| status["tables"][0]["state"] == "current")
        });
        db.server().stop();
        middle.promote();
        let promoted = db.on(&middle).with("UPDATE t SET n = 1");
        db.on(&last).wait_for(&slot_is_past(&promoted.value("SELECT pg_current_wal_flush_lsn()")));
        follower.stop("KILL");
        promoted.run("UPDATE t SET n = 2");
        last.catch_up_with(&middle);
        lake.sync();
        assert_same_tables(&promoted, &lake);
    });
}
