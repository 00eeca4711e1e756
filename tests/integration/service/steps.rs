//! Killed at each step between receiving a message and confirming it, with and without a loss of power.

use super::*;

/// Two transactions for each step, and every one must be in the lake once.
fn kill_at_every_step(args: &[&str], lose_power: bool) {
    let (db, state) = (Db::private(ONE_TABLE), Folder::new());
    let lake = Lake::new(&db);
    let (disk, url) = (Disk::under(&[lake.path(), state.path()]), db.url());
    let sync = |more: &[&str]| {
        disk.serve(pg_arrow(&["sync", &url, lake.path(), "--state-dir", state.path()]).args(more))
    };
    sync(&[]).run().succeeds();
    let (mut session, mut round, mut step) = (db.session(), 0, 0);
    // Each is another thread's work, and so counted by itself.
    let mut places = vec!["socket", lake.path(), state.path()];
    while let Some(place) = places.last() {
        (round, step) = (round + 1, step + 1);
        let mut follower = sync(&["--follow", "--interval=20ms"]).args(args).spawn();
        let mut change = |sql: &str| {
            session.query(sql);
            slot_is_past(&session.query("SELECT pg_current_wal_flush_lsn()")[0][0])
        };
        let (confirmed, commits) = (change("UPDATE t SET n = n + 1 WHERE id = 1"), 2 * round - 1);
        follower.wait_until("it had recovered", |_| {
            lake.transactions().len() == commits && db.value(&confirmed) == "t"
        });
        disk.kill_at_step(place, step);
        let confirmed = change(&format!(
            "UPDATE t SET n = n + 1 WHERE id < 3 \\; INSERT INTO t VALUES (10 + {round}, 0)"
        ));
        wait_until("it died or was done", || {
            !follower.is_running() || (db.value(&confirmed) == "t" && lake.transactions().len() > commits)
        });
        follower.stop("KILL");
        if disk.victims().len() + 3 - places.len() < round {
            (_, step) = (places.pop(), 0);
        }
        disk.heal();
        if lose_power {
            disk.lose_power();
        }
    }
    sync(&[]).run().succeeds();
    assert_same_rows(&db, &lake, "t");
    assert_eq!(lake.transactions().len(), 2 * round);
    lake.command("verify", &[]).run().succeeds();
    let victims = disk.victims();
    for kind in [
        "pwrite .journal",
        "write /changes/",
        "sync /changes",
        "write /log/",
        "sync /log",
        "sync _delta_log",
        "confirm socket",
    ] {
        let (verb, part) = kind.split_once(' ').unwrap();
        assert!(
            victims.iter().any(|victim| victim.starts_with(verb) && victim.contains(part)),
            "no {kind} in {victims:#?}"
        );
    }
}

#[test]
fn killed_while_confirming_from_the_lake() {
    kill_at_every_step(&["--formats=delta"], false);
}

#[test]
fn power_lost_while_confirming_from_the_journal() {
    kill_at_every_step(&["--confirm=journal"], true);
}

#[test]
fn power_lost_just_after_the_slot_was_confirmed() {
    let ((db, lake), state) = (synced(ONE_TABLE), Folder::new());
    let (disk, url) = (Disk::under(&[lake.path(), state.path()]), db.url());
    let sync = |more: &[&str]| {
        disk.serve(pg_arrow(&["sync", &url, lake.path(), "--state-dir", state.path()]).args(more))
    };
    for args in [
        [QUICK, "--confirm=lake", "--fsync=off"],
        [NEVER, "--confirm=journal", "--fsync=normal"],
        [NEVER, "--confirm=journal", "--fsync=full"],
        [NEVER, "--confirm=journal", "--fsync=off"],
    ] {
        let mut follower = sync(&["--follow"]).args(&args).spawn();
        db.run("UPDATE t SET n = n + 1");
        await_rows(&mut follower, &db, &lake);
        if args[0] == NEVER {
            settle(&mut follower, &db, &lake);
        }
        db.run("UPDATE t SET n = n + 1");
        db.wait_for(&slot_is_past(&db.value("SELECT pg_current_wal_flush_lsn()")));
        follower.stop("KILL");
        disk.lose_power();
        if args[1..] == ["--confirm=journal", "--fsync=off"] {
            sync(&[]).run().fails_with(&["gap"]);
        } else {
            sync(&[]).run().succeeds();
            assert_same_tables(&db, &lake);
        }
    }
}
