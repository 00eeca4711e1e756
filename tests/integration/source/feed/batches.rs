//! A busy follower reads in batches while nobody needs its changes at once, and keeps its promises meanwhile.

use super::{await_commit, await_log, follow};
use crate::harness::*;

const TABLE: &str = "CREATE TABLE t (id serial PRIMARY KEY, n int)";
const IN_BATCHES: &str = "reading in batches";
const IS_STREAMING: &str = "SELECT count(*) = 1 FROM pg_stat_replication WHERE state = 'streaming'";

/// Hundreds of transactions a second, however slow the machine, until it is dropped.
struct Busy<'a>(&'a Db, Option<Process>);

impl<'a> Busy<'a> {
    fn start(db: &'a Db) -> Self {
        db.run("CREATE SEQUENCE IF NOT EXISTS busy MINVALUE 0; SELECT setval('busy', 1)");
        let script = "SET synchronous_commit = local; DO $$ BEGIN WHILE (SELECT last_value FROM busy) = 1 LOOP
                          FOR n IN 1..10 LOOP INSERT INTO t (n) VALUES (n); COMMIT; END LOOP; PERFORM pg_sleep(0.015);
                      END LOOP; END $$";
        Self(db, Some(db.spawn(script)))
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.try_run("SELECT setval('busy', 0)");
        self.1.take().map(Process::wait);
    }
}

fn on(server: ServerBuilder) -> (Db, Lake) {
    let db = server.start().db().with(TABLE);
    let lake = Lake::new(&db);
    lake.sync();
    (db, lake)
}

#[track_caller]
fn assert_each_insert_came_once(db: &Db, lake: &Lake) {
    assert_same_tables(db, lake);
    assert_eq!(lake.transactions().len().to_string(), db.value("SELECT count(*) FROM t"));
}

#[test]
fn it_reads_in_batches_until_a_consumer_comes_and_again_when_that_has_gone() {
    on_every_version(|_| {
        let (db, lake) = on(Server::builder());
        let busy = Busy::start(&db);
        let mut follower = follow(&lake, &["--interval=2s"]);
        await_log(&mut follower, IN_BATCHES, 1);
        let written = db.lsn();
        db.wait_for(&format!(
            "SELECT confirmed_flush_lsn > '{written}' AND NOT active FROM pg_replication_slots"
        ));
        assert_eq!(lake.status()["sync"]["state"], "following");

        let mut consumer =
            lake.command("changes", &["-", "--follow", "--format=jsonl", "--from", &written]).spawn();
        db.wait_for(IS_STREAMING);
        let last = db.value("INSERT INTO t (n) VALUES (-7777) RETURNING n");
        consumer.wait_until("it had the row", |consumer| consumer.stdout().contains(&last));
        let times = follower.stderr().matches(IN_BATCHES).count();
        consumer.stop("TERM");
        await_log(&mut follower, IN_BATCHES, times + 1);

        drop(busy);
        db.wait_for(IS_STREAMING);
        assert!(!follower.stop("TERM").succeeds().stderr.contains("reconnecting"));
        assert_each_insert_came_once(&db, &lake);
    });
}

#[test]
fn nothing_that_needs_the_present_waits_for_a_long_interval() {
    let (db, lake) = on(Server::builder());
    let busy = Busy::start(&db);
    let mut follower = follow(&lake, &["--interval=1h"]);
    await_log(&mut follower, IN_BATCHES, 1);
    lake.command("verify", &[]).run().succeeds();
    db.run("ALTER TABLE t ADD c int");
    await_log(&mut follower, "added column c", 1);

    let id = db.value("INSERT INTO t (n) VALUES (0) RETURNING id").parse().unwrap();
    follower.wait_until("an export had the row", |_| lake.dump().numbers("public.t", "id").contains(&id));
    let times = follower.stderr().matches("leaving batches").count();
    await_log(&mut follower, IN_BATCHES, times + 1);
    drop(busy);
    follower.stop("TERM").succeeds();
    assert_each_insert_came_once(&db, &lake);
}

#[test]
fn a_long_interval_is_read_from_a_copy_of_the_slot_which_confirms_nothing() {
    let (db, lake) = on(Server::builder());
    let busy = Busy::start(&db);
    let mut follower = follow(&lake, &["--interval=1h"]);
    await_log(&mut follower, IN_BATCHES, 1);
    db.run("SELECT pg_logical_emit_message(false, 'padding', repeat('x', 17000000))");
    db.wait_for("SELECT count(*) = 1 FROM pg_replication_slots WHERE temporary");
    drop(busy);
    follower.stop("KILL");
    lake.sync();
    assert_each_insert_came_once(&db, &lake);
}

#[test]
fn the_slot_moves_from_the_journal_and_without_becoming_a_synchronous_standby() {
    let server =
        Server::builder().setting("synchronous_standby_names", "*").setting("synchronous_commit", "local");
    let (db, lake) = on(server.setting("log_replication_commands", "on"));
    let busy = Busy::start(&db);
    let mut follower = follow(&lake, &["--interval=2s", "--confirm=journal"]);
    await_log(&mut follower, IN_BATCHES, 1);
    let logged = db.server().log().len();
    db.wait_for(&format!("SELECT confirmed_flush_lsn > '{}' FROM pg_replication_slots", db.lsn()));
    let has_left = follower.stderr().contains("leaving batches");
    assert!(has_left || !db.server().log()[logged..].contains("START_REPLICATION"));

    drop(busy);
    db.server().restart();
    db.run("INSERT INTO t (n) VALUES (0)");
    await_commit(&mut follower, &db, &lake);
    follower.stop("TERM").succeeds();
    assert_each_insert_came_once(&db, &lake);
}

#[test]
fn a_slot_that_another_program_moves_between_two_batches_is_a_gap() {
    let (db, lake) = on(Server::builder());
    let _busy = Busy::start(&db);
    let mut follower = follow(&lake, &["--interval=1h"]);
    await_log(&mut follower, IN_BATCHES, 1);
    lake.try_sync(&[]).exits_with(1).says(&["in use by another pg_arrow"]);
    let advance = "INSERT INTO t (n) VALUES (0);
                   SELECT pg_replication_slot_advance(slot_name, pg_current_wal_flush_lsn()) FROM pg_replication_slots";
    wait_until("the slot was free", || db.try_run(advance).code == Some(0));
    follower.wait().fails_with(&["something else has moved it", "--on-gap"]);
}

#[test]
fn a_slot_that_another_program_moves_while_a_batch_waits_for_it_is_a_gap() {
    let (db, lake) = on(Server::builder().setting("log_statement", "all"));
    let _busy = Busy::start(&db);
    let mut follower = follow(&lake, &["--interval=1h"]);
    await_log(&mut follower, IN_BATCHES, 1);
    let (slot, publication) = (&db.slots()[0], &db.publications()[0]);
    // It confirms nothing before it ends there.
    let end = db.value("SELECT pg_current_wal_lsn() + 8000000");
    let mut command = db.client("pg_recvlogical");
    command.args(["--start", "-f/dev/null", "-F0", "-s0", "-d", db.name(), "-S", slot, "-E", &end]);
    command.args(["-o", "proto_version=1", "-o", &format!("publication_names={publication}")]);
    let _other = Process::spawn(&mut command);
    db.wait_for(
        "SELECT count(*) = 1 FROM pg_stat_replication WHERE application_name = 'pg_recvlogical' AND state = 'streaming'",
    );
    let taken_at = db.lsn();
    let looks = || db.server().log().matches("active_pid, restart_lsn").count();
    let looked = looks();
    // The signal asks for a last batch.
    follower.signal("TERM");
    wait_until("the follower had looked at the slot", || looks() > looked);
    db.run("SELECT pg_logical_emit_message(true, 'padding', repeat('x', 9000000))");
    follower.wait();
    assert_eq!(db.value(&format!("SELECT '{}'::pg_lsn < '{taken_at}'", lake.position())), "t");
}

#[test]
fn an_inactive_slot_is_still_the_follower_s() {
    let (db, lake) = on(Server::builder());
    let _busy = Busy::start(&db);
    let mut follower = follow(&lake, &["--interval=1h"]);
    await_log(&mut follower, IN_BATCHES, 1);
    pg_arrow(&["detach", &db.url()]).run().fails_with(&["(in use, "]);
    let neighbour = db.server().db().with(TABLE);
    assert!(!Lake::new(&neighbour).sync().stderr.contains("inactive now"));

    db.run(
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_locks WHERE locktype = 'advisory' AND mode = 'ExclusiveLock'",
    );
    pg_arrow(&["detach", &db.url(), "--slot", &db.slots()[0]]).run().fails_with(&["in use"]);
}

#[test]
fn a_short_interval_and_the_transport_keep_it_on_the_protocol() {
    let (db, lake) = on(Server::builder());
    let _busy = Busy::start(&db);
    for args in [&["--interval=500ms"][..], &["--interval=1s", "--transport=replication"]] {
        let mut follower = follow(&lake, args);
        let rows = db.value("SELECT count(*) FROM t");
        db.wait_for(&format!("SELECT count(*) > {rows} + 1500 FROM t"));
        await_commit(&mut follower, &db, &lake);
        assert!(!follower.stop("TERM").succeeds().stderr.contains(IN_BATCHES));
    }
}
